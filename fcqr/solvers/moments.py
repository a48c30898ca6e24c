r"""Estimating equations with instruments: :math:`\hat X'W\psi(y - Xb) = 0`.

:math:`\hat X` is the least squares fit of the regressors on the instruments, so under
:math:`\psi(r) = r` this is two-stage least squares. For a quantile :math:`\psi` is a logistic step
of some width, as in Kaplan and Sun (2017), and Newton's method solves the equations. They belong
to no convex program, and may have no solution.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fcqr._typing import Floats, Ints
from fcqr.solvers.loss import CheckLoss, Loss
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.twoway import TwoWayDesign

_RANK = 1e-10  # of a column's sum of squares; what is left below it is rounding
# The equations' squared length in the scores' variances: at a solution, and on the way to one.
_SOLVED, _ROUGH = 1e-14, 1.0
_MOST_STEPS, _HALVINGS = 40, 8  # a solution takes about five steps
_DAMPING = 0.3  # of the mean slope, for each standard deviation by which a row's score is off
# On rough combinations: what so many rows would tell of their columns. A spline that only a few
# rows touch may otherwise leave the equations without a solution.
_PENALTY = 200
_REFINEMENTS = 3  # of a linear solution, each of which removes what rounding left


def scores(loss: Loss, resid: Floats, width: float) -> tuple[Floats, Floats]:
    """Each residual's score, and the score's slope."""
    if not isinstance(loss, CheckLoss):
        return resid, np.ones(len(resid))
    below = expit(-resid / width)
    return loss.q - below, below * (1 - below) / width


class Dense(NamedTuple):
    """A design of ``columns`` ``(p, n)`` alone, with as much of `TwoWayDesign` as is used here."""

    columns: Floats

    @property
    def shared(self) -> slice:
        return slice(0, len(self.columns))

    def times(self, coef: Floats) -> Floats:
        return coef @ self.columns

    def transposed_times(self, values: Floats) -> Floats:
        return values @ self.columns.T


class _NoEffects:
    """The `NormalEquations` of a `Dense` design."""

    def __init__(self, design: Dense, weights: Floats) -> None:
        self.raw = self.reduced = (design.columns * weights) @ design.columns.T
        self.absorbed = np.empty((len(self.raw), 0))

    def solve_effects(self, products: Floats) -> Floats:
        return products


class Linearised(NamedTuple):
    """The ``equations`` under the scores' slopes, and the ``inverse`` of their Jacobian."""

    equations: NormalEquations | _NoEffects
    inverse: Floats


class Moments:
    """Those of a ``design`` that has both kinds of column. Its effects are their own instruments.

    ``regressors`` and ``instruments`` are positions among its shared columns, and overlap in the
    exogenous ones. Coefficients are the whole design's, and zero for excluded instruments.
    ``rough`` ``(k, regressors)`` are combinations that are drawn slightly towards zero.
    """

    def __init__(
        self,
        design: TwoWayDesign | Dense,
        regressors: Ints,
        instruments: Ints,
        weights: Floats,
        rough: Floats | None = None,
    ) -> None:
        self.design, self.regressors, self._instruments = design, regressors, instruments
        self._weights, self._plain = weights, self._equations(weights)
        gram, size = self._plain.reduced, np.diag(self._plain.raw)
        cross = gram[np.ix_(instruments, regressors)]
        self._first = _inverse(gram[np.ix_(instruments, instruments)], size[instruments]) @ cross
        #: The Gram matrices of the fitted regressors with the effects partialled out, and the raw.
        self.projected, self.raw = self._first.T @ cross, self._plain.raw[np.ix_(*[regressors] * 2)]
        self._metric = _inverse(self.projected, np.diag(self.raw))
        self._penalty = np.zeros_like(self.raw)
        if rough is not None:
            information = np.diag(self.raw)[rough.any(axis=0)].mean() / len(weights)
            self._penalty = _PENALTY * information * rough.T @ rough

    def _equations(self, weights: Floats) -> NormalEquations | _NoEffects:
        if isinstance(self.design, Dense):
            return _NoEffects(self.design, weights)
        return NormalEquations(self.design, weights)

    def linearised(self, slope: Floats | None = None) -> Linearised:
        """Under the scores' ``slope``, or that of least squares."""
        equations = self._plain if slope is None else self._equations(self._weights * slope)
        level = 1.0 if slope is None else np.average(slope, weights=self._weights)
        cross = equations.reduced[np.ix_(self._instruments, self.regressors)]
        jacobian = self._first.T @ cross + level * self._penalty
        return Linearised(equations, _inverse(jacobian, level * np.diag(self.raw)))

    def least_squares(self, y: Floats) -> Floats:
        """Two-stage least squares."""
        coef, near = np.zeros(self.design.shared.stop), self.linearised()
        for _ in range(_REFINEMENTS):
            coef += self._step(near, self._sums(y - self.design.times(coef)), self._pull(coef, 1))
        return coef

    def solve(
        self, y: Floats, loss: Loss, coef: Floats, width: float, exact: bool = True
    ) -> tuple[Floats, bool]:
        """Go on from ``coef``. Also says whether the equations hold: if not ``exact``, roughly."""
        design, weights = self.design, self._weights
        unit = loss.q * (1 - loss.q) * (weights @ weights) / weights.sum()
        resid = y - design.times(coef)
        level = float(np.average(scores(loss, resid, width)[1], weights=weights))

        def state(coef: Floats, resid: Floats) -> tuple[float, Floats, Floats]:
            score, slope = scores(loss, resid, width)
            sums = self._sums(score)
            effects, shared = self._split(self._plain, sums, self._pull(coef, level))
            length = effects @ self._plain.solve_effects(effects[None])[0]
            return float((length + shared @ self._metric @ shared) / unit), sums, slope

        length, sums, slope = state(coef, resid)
        for _ in range(_MOST_STEPS):
            if not length > (_SOLVED if exact else _ROUGH):
                break
            damping = _DAMPING * level * np.sqrt(length / len(y))
            step = self._step(self.linearised(slope + damping), sums, self._pull(coef, level))
            change = design.times(step)
            for share in 0.5 ** np.arange(_HALVINGS):
                if (trial := state(coef + share * step, resid - share * change))[0] < length:
                    break
            else:
                break
            coef, resid, (length, sums, slope) = coef + share * step, resid - share * change, trial
        return coef, length <= (1e3 * _SOLVED if exact else _ROUGH)

    def response(self, near: Linearised, selector: Floats) -> Floats:
        """``(k, n)``: how the combinations ``selector`` of the coefficients respond to a score."""
        equations, start = near.equations, self.design.shared.start
        effects, shared = selector[:, :start], selector[:, start:]
        on_regressors = (shared - effects @ equations.absorbed.T)[:, self.regressors]
        coef = np.zeros(shared.shape)
        coef[:, self._instruments] = on_regressors @ near.inverse @ self._first.T
        own = equations.solve_effects(effects) - coef @ equations.absorbed
        return self.design.times(np.hstack([own, coef]))

    def _sums(self, score: Floats) -> Floats:
        return self.design.transposed_times(self._weights * score)

    def _pull(self, coef: Floats, level: float) -> Floats:
        return np.asarray(level * self._penalty @ coef[self.design.shared][self.regressors])

    def _split(
        self, equations: NormalEquations | _NoEffects, sums: Floats, pull: Floats
    ) -> tuple[Floats, Floats]:
        """The effects' equations, and the regressors' once those are partialled out."""
        effects, shared = np.split(sums, [self.design.shared.start])
        shared = (shared - equations.absorbed @ effects)[self._instruments]
        return effects, shared @ self._first - pull

    def _step(self, near: Linearised, sums: Floats, pull: Floats) -> Floats:
        effects, shared = self._split(near.equations, sums, pull)
        step = np.zeros(len(sums) - len(effects))
        step[self.regressors] = near.inverse @ shared
        own = near.equations.solve_effects(effects[None])[0] - step @ near.equations.absorbed
        return np.concatenate([own, step])


def _inverse(matrix: Floats, size: Floats) -> Floats:
    """A generalised one. ``size`` is what the diagonal was before anything was partialled out."""
    scale = np.where(size > 0, size, 1.0) ** -0.5
    left, values, right = np.linalg.svd(matrix * np.outer(scale, scale))
    kept = values > _RANK
    return np.asarray((right[kept].T / values[kept]) @ left[:, kept].T * np.outer(scale, scale))
