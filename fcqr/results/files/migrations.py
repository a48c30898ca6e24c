"""Brings the tree of a file from an earlier format version up to the current one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

Tree = dict[str, Any]

_PARTS_OF_KIND: dict[str, Tree] = {
    "quantile": {"loss": "check", "domain": "index"},
    "mean": {"loss": "squared", "domain": "index"},
    "linear": {"loss": "check", "domain": "level", "bias": None},
}


def migrate(tree: Tree) -> None:
    """Apply, in place, each step from the file's version on."""
    for step in _STEPS[tree["version"] - 1 :]:
        step(tree)


def _from_version_1(tree: Tree) -> None:
    """Version 1 named the model by a kind, and gave a bandwidth of NaN where there is no index.

    Its entity effects always varied, and it never corrected a lagged response.
    """
    for fit in tree["fits"]:
        fit["options"].update(_PARTS_OF_KIND[fit["options"].pop("kind")])
        fit["options"].update(entity_effects="varying", dynamic=False)
        first_steps = filter(None, (fit["preliminary"], fit["reported"].get("preliminary")))
        for choice in (*fit["bandwidths"], *(step["bandwidth"] for step in first_steps)):
            if math.isnan(choice["value"]):
                choice["value"] = math.inf


def _from_version_2(tree: Tree) -> None:
    """Version 3 only adds fields, whose defaults say what version 2 did."""


_STEPS: list[Callable[[Tree], None]] = [_from_version_1, _from_version_2]
