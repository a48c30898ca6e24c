r"""Quantile regression on a `TwoWayDesign`, by Mehrotra's predictor-corrector method.

The dual program is :math:`\max y'a` subject to :math:`D'a = (1 - q) D'w` and
:math:`0 \le a \le w`. Each step solves one weighted least squares, so the design's structure is
kept. Where the optimum is not unique, as an effect's is at the median of an even count of rows,
the answer lies inside the optimal set, and does not depend on the order of the rows.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy import uint64

from fcqr._typing import Floats
from fcqr.runtime import step_done
from fcqr.solvers.jit import kernel
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.twoway import TwoWayDesign

_MOST_STEPS = 100  # it takes about 15 at the median, and 30 in a tail
# The relative gap at which steps stop, which leaves fitted rows far nearer to zero than others;
# and the gap and imbalance that an answer must be within.
_TARGET, _ACCEPTED = 1e-11, 1e-7
# The last steps sharpen the coefficients but unbalance the dual, so earlier duals may vouch too.
_CERTIFICATES = 4
_TO_BOUNDARY = 0.9995  # the share of the way to a bound that a step may go


class _State(NamedTuple):
    """The unknowns by row, the latest step in them, and scratch space."""

    weights: Floats
    resid: Floats  # equal to ``over - under`` at the optimum
    dual: Floats
    slack: Floats  # the weight less the dual
    over: Floats
    under: Floats
    dual_step: Floats
    over_step: Floats
    under_step: Floats
    theta: Floats  # the weights of a step's least squares
    pull: Floats
    work: Floats


def interior_point(
    design: TwoWayDesign, y: Floats, weights: Floats, q: float
) -> tuple[Floats, bool]:
    """The coefficients, for ``y`` of about unit spread, and whether they are checked optimal."""
    design, order = design.joined()
    y, weights = y[order], weights[order]
    equations = NormalEquations(design, weights)
    coef = equations.solve(design.transposed_times(weights * y))
    resid, mass = y - design.times(coef), float(weights.sum())
    margin = np.average(np.abs(resid), weights=weights) / 2 + _TARGET
    over, under = np.maximum(resid, 0) + margin, np.maximum(-resid, 0) + margin
    s = _State(weights, resid, (1 - q) * weights, q * weights, over, under, *np.zeros((6, len(y))))

    def size(loss: float) -> float:
        """Neither an outlier nor a perfect fit may set the scale of the tolerance."""
        return float(np.clip(loss, 1e-4 * mass, mass))

    duals = deque([s.dual.copy()], maxlen=_CERTIFICATES)
    gap, loss = _advance(s, resid, q, 0.0, 0.0)
    for _ in range(_MOST_STEPS):
        if not gap > _TARGET * size(loss):
            break
        try:
            step, fitted, primal, dual = _step(design, s, q, gap, mass)
        except np.linalg.LinAlgError:
            break
        coef += primal * step
        gap, loss = _advance(s, fitted, q, primal, dual)
        duals.appendleft(s.dual.copy())
        step_done()
    resid = y - design.times(coef)
    loss = float(weights @ (resid * (q - (resid < 0))))

    def certifies(dual: Floats) -> bool:
        """Whether ``dual``, once balanced, is feasible and closes the gap."""
        dual = dual - (1 - q) * weights
        excess = design.times(equations.solve(design.transposed_times(dual)))
        gap = loss - (dual - weights * excess) @ resid
        balanced = np.sqrt(weights @ excess**2 / mass) <= _ACCEPTED
        return bool(balanced and abs(gap) <= _ACCEPTED * max(size(loss), 1e-6 * loss))

    return coef, any(map(certifies, duals))


def _step(
    design: TwoWayDesign, s: _State, q: float, gap: float, mass: float
) -> tuple[Floats, Floats, float, float]:
    """Predict with Newton's step to a gap of zero, then aim as far as that one got.

    Returns the step in the coefficients and in the fitted values, and how far the primal and the
    dual may go.
    """
    equations = NormalEquations(design, s.theta)

    def newton(target: float, share: float) -> tuple[Floats, Floats, float, float]:
        _right_side(s, q, target)
        step = equations.solve(design.transposed_times(s.work))
        fitted = design.times(step)
        _complete(s, fitted, target)
        primal, dual = (min(1.0, share / max(1e-300, rates.max())) for rates in (s.pull, s.work))
        return step, fitted, primal, dual

    shrinkage = _gap_after(s, *newton(0.0, 1.0)[2:]) / gap
    return newton(shrinkage**3 * gap / (2 * mass), _TO_BOUNDARY)


@kernel
def _right_side(s: _State, q: float, target: float) -> None:
    """Aim both products of bounds at ``target`` times the weight, less the last step's products."""
    for r in range(uint64(len(s.dual))):
        lower = target * s.weights[r] - s.dual_step[r] * s.under_step[r]
        upper = target * s.weights[r] + s.dual_step[r] * s.over_step[r]
        s.pull[r] = s.resid[r] + lower / s.dual[r] - upper / s.slack[r]
    for r in range(uint64(len(s.dual))):
        s.work[r] = s.theta[r] * s.pull[r] + s.dual[r] - (1 - q) * s.weights[r]


@kernel
def _complete(s: _State, fitted: Floats, target: float) -> None:
    """Find the rows' steps. ``pull`` and ``work`` get the primal and dual rates towards a bound."""
    for r in range(uint64(len(s.dual))):
        lower = target * s.weights[r] - s.dual_step[r] * s.under_step[r]
        upper = target * s.weights[r] + s.dual_step[r] * s.over_step[r]
        move = s.theta[r] * (s.pull[r] - fitted[r])
        over = (upper / s.over[r] + move) / s.slack[r] - 1.0
        under = (lower / s.under[r] - move) / s.dual[r] - 1.0
        s.dual_step[r], s.over_step[r], s.under_step[r] = move, over * s.over[r], under * s.under[r]
        s.pull[r] = -over if over < under else -under
        s.work[r] = abs(move) / (s.slack[r] if move > 0.0 else s.dual[r])


@kernel
def _gap_after(s: _State, primal: float, dual: float) -> float:
    gap = 0.0
    for r in range(uint64(len(s.dual))):
        move = dual * s.dual_step[r]
        gap += (s.dual[r] + move) * (s.under[r] + primal * s.under_step[r])
        gap += (s.slack[r] - move) * (s.over[r] + primal * s.over_step[r])
    return gap


@kernel
def _advance(
    s: _State, fitted: Floats, q: float, primal: float, dual: float
) -> tuple[float, float]:
    """Take the step, and forget it. Returns the gap and the loss."""
    gap = loss = 0.0
    for r in range(uint64(len(s.dual))):
        s.dual[r] += dual * s.dual_step[r]
        s.slack[r] -= dual * s.dual_step[r]
        s.dual_step[r] = 0.0
    for r in range(uint64(len(s.dual))):
        s.over[r] += primal * s.over_step[r]
        s.under[r] += primal * s.under_step[r]
    for r in range(uint64(len(s.dual))):
        s.resid[r] -= primal * fitted[r]
        loss += s.weights[r] * s.resid[r] * (q - 1.0 if s.resid[r] < 0.0 else q)
    for r in range(uint64(len(s.dual))):
        gap += s.dual[r] * s.under[r] + s.slack[r] * s.over[r]
        s.theta[r] = 1.0 / (s.over[r] / s.slack[r] + s.under[r] / s.dual[r])
    return gap, loss
