"""Finished replications on disk: a folder per design and a JSON file per replication."""

from __future__ import annotations

import json
import os
import re
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from fcqr._version import __version__
from fcqr.exceptions import FileFormatError, OptionError
from fcqr.simulation._design import name_key

Rows = list[dict[str, Any]]


class Store:
    """A directory that belongs to one study's settings.

    Designs and replications may be added later. Whatever would change a stored number is
    compared on opening.
    """

    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        self.path = Path(path)
        settings = {"version": __version__} | settings
        manifest = self.path / "study.json"
        if self.path.is_file() or (not manifest.exists() and any(self.path.glob("[!.]*"))):
            raise OptionError(
                f"store={str(path)!r} holds something other than a study. "
                "Give a new or empty directory."
            )
        self._require_same("the study", _read_or_write(manifest, settings), settings)

    def register(self, name: str, settings: dict[str, Any], trace: list[float]) -> None:
        """Check a design against the stored one. Its ``trace`` changes when its panels do."""
        stored = _read_or_write(
            self._folder(name) / "design.json", {"name": name, "settings": settings, "trace": trace}
        )
        self._require_same(repr(name), stored["settings"], settings)
        if not np.allclose(stored["trace"], trace, rtol=1e-9, atol=0):
            raise OptionError(
                f"The design {name!r} now draws other panels than those in {self.path}. Use a new "
                "store. If it is a Design of yours, take all its random numbers from `seed`."
            )

    def finished(self, name: str, replications: int) -> dict[int, Rows]:
        files = {number: self._file(name, number) for number in range(replications)}
        return {number: _read(file) for number, file in files.items() if file.exists()}

    def save(self, name: str, replication: int, rows: Rows) -> None:
        _write(self._file(name, replication), rows)

    def _folder(self, name: str) -> Path:
        readable = re.sub(r"[^A-Za-z0-9]+", "-", name)[:60].strip("-")
        return self.path / f"{readable}_{name_key(name):016x}"

    def _file(self, name: str, replication: int) -> Path:
        return self._folder(name) / f"{replication:05d}.json"

    def _require_same(self, what: str, stored: dict[str, Any], given: dict[str, Any]) -> None:
        given = json.loads(json.dumps(given))  # as it would be stored
        changes = [
            f"{name} was {stored.get(name)!r} and is now {given.get(name)!r}"
            for name in {**stored, **given}
            if stored.get(name) != given.get(name)
        ]
        if changes:
            raise OptionError(
                f"{self.path} holds results from other settings of {what}: "
                f"{'; '.join(changes)}. Restore them, or use a new store."
            )


def _read_or_write(file: Path, content: dict[str, Any]) -> Any:
    if not file.exists():
        _write(file, content)
    return _read(file)


def _read(file: Path) -> Any:
    try:
        return json.loads(file.read_text(encoding="utf-8"))
    except ValueError as error:
        raise FileFormatError(f"{file} is damaged. Delete it, and it is made again.") from error


def _write(file: Path, content: object) -> None:
    """Write all of ``content`` or nothing."""
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f".{uuid.uuid4().hex}")
    try:
        with draft.open("w", encoding="utf-8") as stream:
            json.dump(content, stream)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
