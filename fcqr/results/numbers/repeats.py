"""What repeats from one quantile level to the next."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from fcqr.results.numbers.estimates import Estimates
from fcqr.runtime import quiet, warn

Value = TypeVar("Value")

_OPENING_WORDS = 4  # enough to tell the package's warnings of one class apart


def same_groups(levels: Sequence[Estimates]) -> bool:
    """Whether every level has the same groups, under the same numbers."""
    first = levels[0].fit.grouping.labels
    return all(np.array_equal(each.fit.grouping.labels, first) for each in levels)


def at_levels(levels: Iterable[float], call: Callable[[float], Value]) -> list[Value]:
    """``call`` at each level, with one warning for all that differ only in figures and names."""
    values = []
    kinds: dict[tuple[type[Warning], str], dict[str, list[str]]] = {}
    for q in levels:
        with quiet() as held:
            values.append(call(q))
        for message, category in dict.fromkeys(held):
            texts = kinds.setdefault((category, _wording(message)), {})
            texts.setdefault(message, []).append(f"{q:g}")
    for (category, _), texts in kinds.items():
        (message, where), *others = texts.items()
        if len(where) < len(values):
            message = f"At q = {', '.join(where)}: {message}"
        if others:
            message += f" Likewise at q = {', '.join(q for _, qs in others for q in qs)}."
        warn(message, category)
    return values


def _wording(message: str) -> str:
    """The words that a message opens with, less quoted names, numbers and shares."""
    words = re.findall(r"[a-z_]+", re.sub(r"'[^' ]*'|under 1%", "", message.lower()))
    return " ".join(words[:_OPENING_WORDS])
