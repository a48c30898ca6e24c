"""A pooled design in which each entity has columns of its own, and least squares on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import uint64

from fcqr._typing import Floats, Ints
from fcqr.solvers.jit import helper, kernel


class Moments(NamedTuple):
    """Moments of the ``p`` shared columns and the response, under ``G`` sets of weights."""

    gram: Floats  # (G, p + 1, p + 1), after each entity's own columns are partialled out
    raw: Floats  # (G, p + 1) sums of squares before that
    loadings: Floats  # (G, N, m, p + 1) their coefficients on the own columns
    spare: Ints  # (G,) rows with weight, less the own columns that they identify


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """``columns`` is ``(m + p + 1, n)``: own columns, shared columns, then the response.

    Entity ``i`` has rows ``starts[i]:starts[i + 1]``, and its own coefficient on each of
    the first ``n_own`` columns.
    """

    columns: Floats
    starts: Ints
    n_own: int

    @property
    def n_shared(self) -> int:
        return len(self.columns) - self.n_own - 1

    def moments(self, weights: Floats) -> Moments:
        """Eliminate the entities' blocks from the normal equations, for ``weights`` ``(G, n)``."""
        count, m, k = len(weights), self.n_own, self.n_shared + 1
        found = Moments(
            np.zeros((count, k, k)),
            np.zeros((count, k)),
            np.zeros((count, len(self.starts) - 1, m, k)),
            np.zeros(count, dtype=np.int64),
        )
        block = np.empty((m + k + 1, np.diff(self.starts).max()))
        _moments(self.columns, self.starts, weights, *found, block, np.empty((m, m + k)))
        return found

    def least_squares(self, weights: Floats) -> tuple[Floats, Floats]:
        """Shared ``(p,)`` and own ``(N, m)`` coefficients under squared loss."""
        (gram,), _, (loadings,), _ = self.moments(weights[None])
        shared = np.asarray(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), dtype=float)
        return shared, loadings[:, :, -1] - loadings[:, :, :-1] @ shared


def batch_least_squares(design: Floats, y: Floats, weights: Floats) -> Floats:
    """Coefficients ``(B, G, p)`` for ``design`` ``(B, p, T)`` and ``weights`` ``(B or 1, G, T)``.

    They solve the normal equations, with one step of refinement for narrow windows.
    """
    batch, p, length = design.shape
    coef = np.zeros((batch, weights.shape[1], p))
    for b, (columns, response) in enumerate(zip(design, y, strict=True)):
        w = weights[min(b, len(weights) - 1)]
        products = (columns[:, None] * columns).reshape(p * p, length)
        gram = np.einsum("gt,ct->gc", w, products).reshape(-1, p, p)
        gram[:, range(p), range(p)] *= 1 + 1e-14
        inverse = np.linalg.inv(gram)
        for _ in range(2):
            resid = response - np.einsum("gc,ct->gt", coef[b], columns)
            coef[b] += np.einsum("gck,gk->gc", inverse, np.einsum("gt,kt->gk", w * resid, columns))
    return coef


@helper
def dot(rows: Floats, a: int, b: int, length: int) -> float:
    """Product of the first ``length`` entries of two rows."""
    total = 0.0
    for t in range(uint64(length)):
        total += rows[a, t] * rows[b, t]
    return total


@helper
def _eliminate(
    columns: Floats, starts: Ints, weights: Floats,
    gram: Floats, raw: Floats, loadings: Floats, block: Floats, triangle: Floats,
) -> int:  # fmt: skip
    """Modified Gram-Schmidt on each entity's weighted rows, skipping dependent columns."""
    m, width = triangle.shape
    spare = 0
    for i in range(len(starts) - 1):
        lo, hi = starts[i], starts[i + 1]
        while lo < hi and weights[lo] == 0.0:
            lo += 1
        while lo < hi and weights[hi - 1] == 0.0:
            hi -= 1
        length, first = hi - lo, uint64(lo)
        for t in range(uint64(length)):
            block[width, t] = np.sqrt(weights[first + t])
            spare += weights[first + t] > 0.0
        for c in range(width):
            size = 0.0
            for t in range(uint64(length)):
                block[c, t] = block[width, t] * columns[c, first + t]
                size += block[c, t] * block[c, t]
            if c < m:
                triangle[c, c] = size
            else:
                raw[c - m] += size
        for k in range(m):
            size = dot(block, k, k, length)
            independent = size > 1e-22 * triangle[k, k]
            spare -= independent
            for c in range(k + 1, width):
                factor = dot(block, k, c, length) / size if independent else 0.0
                triangle[k, c] = factor
                for t in range(uint64(length)):
                    block[c, t] -= factor * block[k, t]
        for c in range(m, width):
            for other in range(m, c + 1):
                gram[c - m, other - m] += dot(block, c, other, length)
                gram[other - m, c - m] = gram[c - m, other - m]
            for k in range(m - 1, -1, -1):
                value = triangle[k, c]
                for later in range(k + 1, m):
                    value -= triangle[k, later] * loadings[i, later, c - m]
                loadings[i, k, c - m] = value
    return spare


@kernel
def _moments(
    columns: Floats, starts: Ints, weights: Floats,
    gram: Floats, raw: Floats, loadings: Floats, spare: Ints, block: Floats, triangle: Floats,
) -> None:  # fmt: skip
    for g in range(len(weights)):
        spare[g] = _eliminate(
            columns, starts, weights[g], gram[g], raw[g], loadings[g], block, triangle
        )
