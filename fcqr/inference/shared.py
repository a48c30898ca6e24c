"""A design's shared columns once its effects are partialled out. None is written out whole."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.sandwich import sums_by
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.twoway import EffectSet

_REDUNDANT = 1e-8  # of a column's sum of squares; what the effects leave below it is rounding
_COLUMNS_AT_ONCE = 8  # bounds the memory


def shared_basis(equations: NormalEquations) -> Floats:
    """``(rank, shared)``: combinations of them that are orthonormal."""
    size = np.sqrt(np.diag(equations.raw))
    size[size == 0] = 1
    values, axes = np.linalg.eigh(equations.reduced / np.outer(size, size))
    kept = values > _REDUNDANT
    return np.asarray((axes[:, kept] / np.sqrt(values[kept])).T / size)


def shared_leverage(equations: NormalEquations) -> Floats:
    """Each row's leverage on them."""
    basis, squares = shared_basis(equations), np.zeros(equations.design.nobs)
    coef = np.hstack([-basis @ equations.absorbed, basis])
    for first in range(0, len(coef), _COLUMNS_AT_ONCE):
        columns = equations.design.times(coef[first : first + _COLUMNS_AT_ONCE])
        squares += np.einsum("kn,kn->n", columns, columns)
    return equations.weights * squares


class Overlaps:
    """`Fitted.overlaps` for them."""

    def __init__(self, equations: NormalEquations) -> None:
        self._design, self._basis = equations.design, shared_basis(equations)
        self._absorbed = np.ascontiguousarray((self._basis @ equations.absorbed).T)

    def __call__(self, code: Ints, count: int, values: Floats) -> Floats:
        design, ones = self._design, np.ones((1, len(code)))
        banded = design.banded_cross(EffectSet("", ones, code, count), values)
        sums = np.hstack([banded, sums_by(code, count, values, design.dense.T)]) @ self._basis.T
        for each, part in zip(design.effects, design.of_effects):
            sums -= each.sums_by(code, count, values) @ self._absorbed[part]
        return np.asarray(sums)
