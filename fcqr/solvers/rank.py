"""How wide a window must be for an entity's local design to have full rank."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.solvers.jit import ZERO, helper, kernel

#: A row is independent if this share of its length lies outside the span of the others.
_INDEPENDENT = 1e-6


def window_radius(
    design: Floats, z: Floats, at: Floats, left_out: Ints, rows: int, least: float
) -> Floats:
    """The least radius, from ``least`` up, that holds ``rows`` rows and full rank.

    Parameters
    ----------
    design, z
        ``(B, p, T)``, and the sorted index ``(B, T)``.
    at
        ``(B, G)`` window centres.
    left_out
        ``(G, 2)``: the range of rows that each window may not use.

    Returns
    -------
    ``(B, G)``, infinite where no radius is enough.
    """
    radius = np.empty(at.shape)
    p = design.shape[1]
    _radius(design, z, np.array(at, order="C"), left_out, rows, least, radius, np.empty((p, p)))
    return radius


@helper
def _extend(basis: Floats, rank: int, design: Floats, t: int) -> int:
    """Add observation ``t`` to the orthonormal ``basis`` if it is independent."""
    p = len(basis)
    before = after = 0.0
    for c in range(p):
        basis[rank, c] = design[c, t]
        before += design[c, t] ** 2
    for k in range(2 * rank):  # twice over, since nearby rows are nearly parallel
        other = k if k < rank else k - rank
        product = 0.0
        for c in range(p):
            product += basis[rank, c] * basis[other, c]
        for c in range(p):
            basis[rank, c] -= product * basis[other, c]
    for c in range(p):
        after += basis[rank, c] ** 2
    if after <= _INDEPENDENT**2 * before:
        return rank
    scale = 1.0 / np.sqrt(after)
    for c in range(p):
        basis[rank, c] *= scale
    return rank + 1


@kernel
def _radius(
    designs: Floats, zs: Floats, at: Floats, left_out: Ints, rows: int, least: float,
    radius: Floats, basis: Floats,
) -> None:  # fmt: skip
    p, length = len(basis), zs.shape[1]
    for b in range(len(zs)):
        design, z = designs[b], zs[b]
        first, last, middle = 0, -1, 0  # rows first .. last are known to be enough
        for g in range(at.shape[1]):
            centre, skip, resume = at[b, g], left_out[g, 0], left_out[g, 1]
            radius[b, g] = least
            clear = skip == resume or last < skip or first >= resume
            if last >= 0 and clear and max(centre - z[first], z[last] - centre) <= least:
                continue
            while middle > 0 and z[middle - 1] >= centre:
                middle -= 1
            while middle < length and z[middle] < centre:
                middle += 1
            left, right, count, rank, distance = middle - 1, middle, 0, ZERO, 0.0
            while (count < rows or rank < p) and (left >= 0 or right < length):
                if right == length or (left >= 0 and centre - z[left] <= z[right] - centre):
                    t, left = left, left - 1
                else:
                    t, right = right, right + 1
                if not skip <= t < resume:
                    count += 1
                    distance = abs(z[t] - centre)
                    if rank < p:
                        rank = _extend(basis, rank, design, t)
            if count < rows or rank < p:
                radius[b, g] = np.inf
            else:
                radius[b, g] = max(distance, least)
                first, last = left + 1, right - 1
