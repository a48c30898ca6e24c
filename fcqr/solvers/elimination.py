"""The system that is left once the largest set of effects is eliminated, and how it is factorised.

That set is block diagonal, so it costs nothing. What remains is dense in an ordinary panel, and
sparse where entities come and go, or where each region has periods of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from fcqr._typing import Floats, Ints
from fcqr.exceptions import SizeLimitError

#: The effects overlap, so the equations are singular. This ridge, on a unit diagonal, stands just
#: above rounding error. It picks one solution; callers iterate, which removes its bias.
RIDGE = 1e-11
_RIDGES = RIDGE * 100.0 ** np.arange(7)
_DENSE_ADVANTAGE = 30  # dense products are about this many times faster, for each entry
_SMALL = 1000  # equations; so few are factorised densely in a hundredth of a second
_MOST_DENSE = 15_000  # equations, which take 1.8 GB for each copy
_MOST_SPARSE = 50_000_000  # entries of a sparse factor


class Plan(NamedTuple):
    """Which set goes first, whether it meets most of the rest, and the order of a sparse rest."""

    largest: int
    dense_overlap: bool
    order: Ints | None


def plan_elimination(
    sizes: Sequence[int], widths: Sequence[int], nobs: int, matrix: Callable[[int], Any]
) -> Plan:
    """Plan for sets with so many coefficients, and columns to a level, before any work is done."""
    largest = int(np.argmax(sizes))
    size = sum(sizes) - sizes[largest]
    entries = nobs * widths[largest] * (sum(widths) - widths[largest])
    dense_overlap = sizes[largest] * size <= _DENSE_ADVANTAGE * entries
    if size > _SMALL and not dense_overlap:
        rest = abs(sparse.hstack([matrix(k) for k in range(len(sizes)) if k != largest], "csr"))
        overlap = abs(matrix(largest)).T @ rest
        order, filled = _ordered((overlap.T @ overlap + rest.T @ rest).tocsr())
        if filled <= min(_MOST_SPARSE, size**2 / _DENSE_ADVANTAGE):
            return Plan(largest, False, order)
    if size > _MOST_DENSE:
        raise SizeLimitError(
            f"The effects of entities, periods and absorbed controls leave {size:,} equations that "
            f"must be solved together, and the limit is {_MOST_DENSE:,}. They would need about "
            f"{32 * size**2 / 1e9:,.0f} GB of memory. Use longer periods, such as months for days, "
            "or fewer entities, or leave the time effects out."
        )
    return Plan(largest, dense_overlap, None)


def _ordered(pattern: Any) -> tuple[Ints, float]:
    """A narrow band, with the few equations that meet very many last; and the factor's entries."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = pattern.shape[0]
    crowded = np.diff(pattern.indptr) > 10 * np.sqrt(size)  # the rule of minimum-degree orderings
    order = np.flatnonzero(~crowded)
    if len(order):
        order = order[reverse_cuthill_mckee(sparse.csr_matrix(pattern[order][:, order]), True)]
    order = np.concatenate([order, np.flatnonzero(crowded)])
    moved = (pattern[order][:, order] + sparse.eye_array(size)).tocsr()
    firsts = np.minimum.reduceat(moved.indices, moved.indptr[:-1])
    return order, float(np.sum(np.arange(size) - firsts + 1))


class Factorisation:
    """Solves a semidefinite system, with the least ridge that rounding error allows.

    ``size`` is what its diagonal was before anything was partialled out. It is factorised sparsely
    if an ``order`` is given.
    """

    def __init__(self, matrix: Any, size: Floats, order: Ints | None = None) -> None:
        self._scale, self._order = np.where(size > 0, size, 1.0) ** -0.5, order
        factorise = self._dense if order is None else self._sparse
        for ridge in _RIDGES if len(size) else ():
            try:
                self._factor = factorise(matrix, ridge)
                return
            except (np.linalg.LinAlgError, RuntimeError):  # SuperLU raises the second
                continue
        if len(size):
            raise np.linalg.LinAlgError("the normal equations are not positive semidefinite")

    def _dense(self, matrix: Any, ridge: float) -> Any:
        scaled = (matrix.toarray() if sparse.issparse(matrix) else matrix) * self._scale
        scaled *= self._scale[:, None]
        scaled.flat[:: len(scaled) + 1] += ridge
        return cho_factor(scaled.T, overwrite_a=True, check_finite=False)

    def _sparse(self, matrix: Any, ridge: float) -> Any:
        from scipy.sparse.linalg import splu

        scale = sparse.diags_array(self._scale)
        scaled = (scale @ matrix @ scale + ridge * sparse.eye_array(len(self._scale))).tocsr()
        moved = sparse.csc_matrix(scaled[self._order][:, self._order])
        factor = splu(moved, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        if not (factor.U.diagonal() > 0).all():
            raise np.linalg.LinAlgError
        return factor

    def solve(self, right: Floats) -> Floats:
        """The solutions ``(k, size)`` for right sides ``(k, size)``."""
        if not right.size:
            return right
        scaled = (right * self._scale).T
        if self._order is None:
            scaled = cho_solve(self._factor, scaled, check_finite=False)
        else:
            scaled[self._order] = self._factor.solve(scaled[self._order])
        return np.asarray(scaled.T * self._scale)


def variance_inflation(gram: Floats, raw: Floats) -> Floats:
    """Each column's ``raw`` sum of squares over the part that the others leave to it."""
    inverse = Factorisation(gram, raw).solve(np.eye(len(raw)))
    return np.asarray(np.diag(inverse) * np.where(raw > 0, raw, 1.0))
