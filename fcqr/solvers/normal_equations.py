"""Weighted least squares on a `TwoWayDesign`, with its effects eliminated set by set."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from fcqr._typing import Floats
from fcqr.solvers.elimination import RIDGE, Factorisation
from fcqr.solvers.twoway import EffectSet, TwoWayDesign

_REFINEMENTS = 3  # each removes all but a ridge's worth of what the last one left


class NormalEquations:
    """``D' W D`` of a `TwoWayDesign`, factorised.

    Attributes
    ----------
    reduced, raw
        The shared columns' Gram matrix with the effects partialled out, and before that.
    absorbed
        ``(shared, effects)``: each shared column's coefficients on the effects.
    """

    def __init__(self, design: TwoWayDesign, weights: Floats) -> None:
        self.design, self.weights, plan = design, weights, design.plan
        largest = design.effects[plan.largest]
        rest = [each for each in design.effects if each is not largest]
        self._first = design.of_effects[plan.largest]
        self._last = np.delete(np.arange(design.shared.start), self._first)
        # With the largest set whitened, the effects' equations are [[I, X], [X', G]].
        self._roots = _inverse_roots(largest.grams(weights))
        self._overlap: Any = np.empty((largest.size, 0))
        gram: Any = np.empty((0, 0))
        if rest and plan.dense_overlap:
            white = _whitened(largest, self._roots)
            crosses = [white.cross(each, weights).reshape(largest.size, -1) for each in rest]
            self._overlap = crosses[0] if len(rest) == 1 else np.hstack(crosses)
            gram = np.block([[a.cross(b, weights).reshape(a.size, -1) for b in rest] for a in rest])
        elif rest:
            columns = sparse.hstack([each.matrix() for each in rest], "csr")
            weighted = sparse.diags_array(weights) @ columns
            self._overlap = (_whitened(largest, self._roots).matrix().T @ weighted).tocsr()
            gram = columns.T @ weighted
        self._rest = Factorisation(
            gram - self._overlap.T @ self._overlap, gram.diagonal(), plan.order
        )

        cross, self.raw = design.shared_products(weights)
        self.absorbed = self.solve_effects(cross.T)
        self.reduced = self.raw - self.absorbed @ cross
        self._shared = Factorisation(self.reduced, np.diag(self.raw))

    def solve(self, products: Floats) -> Floats:
        """The coefficients ``(..., size)`` whose weighted fit has these column ``products``."""
        design = self.design
        effects, shared = np.split(products.reshape(-1, design.size), [design.shared.start], axis=1)
        coef = self._shared.solve(shared - effects @ self.absorbed.T)
        found = np.hstack([self.solve_effects(effects) - coef @ self.absorbed, coef])
        return found.reshape(products.shape)

    def least_squares(self, y: Floats) -> Floats:
        """The coefficients ``(..., size)`` that fit ``y`` ``(..., n)`` best."""
        design, coef = self.design, np.zeros((*y.shape[:-1], self.design.size))
        for _ in range(_REFINEMENTS):
            coef += self.solve(design.transposed_times(self.weights * (y - design.times(coef))))
        return coef

    def orthonormal(self) -> list[EffectSet]:
        """Each set of effects by itself, orthonormal within its levels under the weights."""
        sets = self.design.effects
        return [_whitened(each, _inverse_roots(each.grams(self.weights))) for each in sets]

    def solve_effects(self, products: Floats) -> Floats:
        """`solve`, for the effects alone and ``products`` ``(k, effects)``."""

        def whiten(roots: Floats, values: Floats) -> Floats:
            by_level = values.T.reshape(*roots.shape[:2], len(values))
            return _each_times(roots, by_level).reshape(values.T.shape).T

        first, coef = whiten(self._roots, products[:, self._first]), np.empty(products.shape)
        if len(self._last):
            last = self._rest.solve(products[:, self._last] - first @ self._overlap)
            coef[:, self._last], first = last, first - last @ self._overlap.T
        coef[:, self._first] = whiten(self._roots.swapaxes(1, 2), first)
        return coef


def _inverse_roots(grams: Floats) -> Floats:
    """``R`` with ``R G R' = I`` for each level. A column of zeros is left as it is."""
    diagonal = np.einsum("ikk->ik", grams)
    diagonal += np.where(diagonal > 0, 1e-3 * RIDGE * diagonal, 1.0)
    if grams.shape[1] == 1:
        return np.asarray(grams**-0.5)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(grams)), dtype=float)


def _each_times(matrices: Floats, columns: Floats) -> Floats:
    return matrices * columns if matrices.shape[2] == 1 else matrices @ columns


def _whitened(effects: EffectSet, roots: Floats) -> EffectSet:
    values = np.zeros_like(effects.values)
    for k, j in zip(*np.tril_indices(len(values))):
        values[k] += roots[:, k, j].take(effects.level) * effects.values[j]
    return effects._replace(values=values)
