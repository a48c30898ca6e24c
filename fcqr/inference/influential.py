"""The few rows, or the one entity, on which an estimate rests."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fcqr._typing import Floats, Ints

# Rows are few if they are at most this share of those that the estimate stands for. With a normal
# regressor it takes over 12% of the rows to carry half.
_FEW = 0.02
# More than a handful must be rarer still, or any skewed regressor would be reported.
_HANDFUL, _RARE = 20, 0.001
_NEARLY = 4
_FEWEST_ENTITIES = 6  # among fewer, it is no surprise that one carries half
_LEAST_MASS = 0.01  # estimates for a thinner tail always rest on few rows, as their errors show


class Carriers(NamedTuple):
    """``rows`` make up ``share`` of the leverage on ``term`` at ``at``, the largest first.

    With ``entity``, they are all the rows of one entity.
    """

    term: int
    at: float
    rows: Ints
    share: float
    entity: bool


def find_carriers(
    weights: Floats, starts: Ints, at: float, mass: float, nobs: int
) -> Iterator[Carriers]:
    """Whatever carries half of an estimate that stands for ``mass`` of a group's ``nobs`` rows.

    ``weights`` ``(d, n)`` are its responses to the rows' scores.
    """
    if mass < _LEAST_MASS:
        return
    few = int(np.clip(_HANDFUL, _RARE * mass * nobs, _FEW * mass * nobs))
    for term, row in enumerate(weights):
        share = row**2 / np.sum(row**2)
        # Rows too small to reach a quarter between them need not be sorted.
        large = np.flatnonzero(share > 0.25 / max(few, 1))
        large = large[np.argsort(-share[large], kind="stable")][:few]
        by_entity = np.add.reduceat(share, starts[:-1])
        if share[large].sum() >= 0.5:
            # Name the rows that stand out: those that make up half, and any nearly as large.
            last = large[np.searchsorted(np.cumsum(share[large]), 0.5).clip(max=len(large) - 1)]
            large = large[share[large] >= share[last] / _NEARLY]
            yield Carriers(term, at, large, float(share[large].sum()), entity=False)
        elif by_entity.max() >= 0.5 and np.count_nonzero(by_entity) >= _FEWEST_ENTITIES:
            rows = np.arange(*starts[by_entity.argmax() :][:2])
            yield Carriers(term, at, rows, float(by_entity.max()), entity=True)
