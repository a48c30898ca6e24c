"""A curve's average, as a sum over nodes that no sparse tail of the index can upset.

The nodes are taken from the middle outwards. Where a window is too sparse, its few rows count at
the last node that was not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.estimate import Estimate

# The variance times the rows' share is about the same in all windows that are not sparse. At the
# ends of a normal index it is up to five times as large.
_MOST_COST = 20
_MOST_MOVED = 0.1  # of the rows; to move more would change what the average means


class _Node(NamedTuple):
    position: int
    variance: Floats | None


def outwards(mass: Floats) -> Ints:
    """The nodes' positions, by their distance in probability from the median."""
    return np.argsort(np.abs(np.cumsum(mass) - mass / 2 - 0.5).round(9), kind="stable")


class StandIns:
    """Takes the nodes `outwards`. Unless they are ``movable``, each stands for itself."""

    def __init__(self, mass: Floats, movable: bool) -> None:
        self._mass, self._movable = mass, movable
        self._total: Floats | float = 0.0
        self._counted = self._moved = 0.0
        self._ends: list[_Node] = []  # the outermost on either side

    def of(self, g: int, own: Estimate, has_interval: bool) -> int:
        """The position of the node that stands for the one at ``g``, whose estimate is ``own``."""
        share, ends, node = float(self._mass[g]), self._ends, _Node(g, _variance(own))
        # It is sparse if it adds more variance than many times its rows would, or than all of them.
        most = self._total * min(1, _MOST_COST * share)
        sparse = (
            node.variance is None
            or not has_interval
            or np.any(share**2 * node.variance * self._counted > most)
        )
        if sparse and self._movable and ends and self._moved + share <= _MOST_MOVED:
            node, self._moved = ends[g > ends[0].position], self._moved + share
        if node.variance is not None:
            self._total += share**2 * node.variance
            self._counted += share
            self._ends = [end([*ends, node], key=lambda each: each.position) for end in (min, max)]
        return node.position


def _variance(estimate: Estimate) -> Floats | None:
    """What the design alone would give, so that no residual decides which nodes count."""
    if isinstance(error := estimate.error, str):
        return None
    return np.asarray(np.einsum("jn,jn->j", error.loading, error.loading))
