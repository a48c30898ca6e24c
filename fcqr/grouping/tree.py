"""Section 3.1: distances between the preliminary curves, and complete linkage."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.runtime import Runner
from fcqr.solvers.distance import fill_distances

_PAIRS_IN_A_TASK = 200_000  # short enough to share out and to interrupt


def curve_distances(coef: Floats, mass: Floats, runner: Runner) -> Floats:
    """Condensed matrix of ``sum(mass * ||coef[j] - coef[k]||)``, for ``coef`` ``(N, G, d)``."""
    count = len(coef)
    curves = np.ascontiguousarray((coef * mass[:, None]).transpose(0, 2, 1))
    condensed = np.empty(count * (count - 1) // 2)
    step = max(1, _PAIRS_IN_A_TASK // count)

    def fill(first: int) -> None:
        fill_distances(curves, first, min(first + step, count), condensed, np.empty(len(mass)))

    runner.map(fill, range(0, count, step), "Distances")
    return condensed


def complete_linkage(coef: Floats, mass: Floats, runner: Runner) -> Floats:
    """SciPy's linkage matrix of the curves."""
    from scipy.cluster.hierarchy import linkage

    if len(coef) < 2:
        return np.empty((0, 4))
    return np.asarray(linkage(curve_distances(coef, mass, runner), method="complete"))


def cut(linkage: Floats, count: int) -> Ints:
    """The leaves' codes once ``count`` clusters are left, exactly so even when heights tie."""
    leaves = len(linkage) + 1
    root = np.arange(2 * leaves - 1)
    children = linkage[:, :2].astype(np.int64)
    for merge in reversed(range(leaves - count)):
        root[children[merge]] = root[leaves + merge]
    return by_falling_size(root[:leaves])


def by_falling_size(labels: Ints) -> Ints:
    """Recode groups from zero by falling size, ties going to the earliest member."""
    _, first, codes, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[codes]
