"""Distances between curves, without an entities x entities x grid array."""

from __future__ import annotations

import numpy as np
from numpy import uint64

from fcqr._typing import Floats
from fcqr.solvers.jit import kernel


@kernel
def fill_distances(
    curves: Floats, first: int, stop: int, condensed: Floats, squares: Floats
) -> None:
    """Rows ``first .. stop - 1`` of SciPy's condensed matrix of summed Euclidean distances.

    ``curves`` is ``(N, d, G)``; ``squares`` is ``(G,)`` scratch.
    """
    count, d, points = curves.shape
    for i in range(first, stop):
        offset = i * count - i * (i + 1) // 2 - i - 1
        for j in range(i + 1, count):
            for g in range(uint64(points)):
                squares[g] = (curves[i, 0, g] - curves[j, 0, g]) ** 2
            for c in range(1, d):
                for g in range(uint64(points)):
                    squares[g] += (curves[i, c, g] - curves[j, c, g]) ** 2
            total = 0.0
            for g in range(uint64(points)):
                total += np.sqrt(squares[g])
            condensed[offset + j] = total
