"""Modules that have moved since a release. Its pickles name them, so the old paths still import."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "fcqr.state": "fcqr.fitting.state",
    "fcqr.forming": "fcqr.fitting.forming",
    "fcqr.results.estimates": "fcqr.results.numbers.estimates",
    "fcqr.results.domain": "fcqr.results.numbers.domain",
    "fcqr.results.tables": "fcqr.results.summaries.tables",
    "fcqr.results.text": "fcqr.results.summaries.text",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


def forward_old_paths() -> None:
    sys.meta_path.append(_Forwarder())
