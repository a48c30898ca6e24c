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

from fcqr._typing import Floats
from fcqr.runtime import step_done
from fcqr.solvers.twoway import NormalEquations, TwoWayDesign

_MOST_STEPS = 100  # it takes about 15 at the median, and 30 in a tail
# The relative gap at which steps stop, which leaves fitted rows far nearer to zero than others;
# and the gap and imbalance that an answer must be within.
_TARGET, _ACCEPTED = 1e-11, 1e-7
# The last steps sharpen the coefficients but unbalance the dual, so earlier duals may vouch too.
_CERTIFICATES = 4
_TO_BOUNDARY = 0.9995  # the share of the way to a bound that a step may go


class _Point(NamedTuple):
    """The unknowns, or a step in them. The residual is ``over - under``."""

    coef: Floats
    dual: Floats
    slack: Floats  # the weight less the dual
    over: Floats
    under: Floats

    @property
    def gap(self) -> float:
        return float(self.dual @ self.under + self.slack @ self.over)

    def moved(self, step: _Point, share: float) -> _Point:
        """Go along ``step``, but at most ``share`` of the way to a bound."""
        primal, dual = (
            min(1.0, share / max(1e-300, *(-np.min(step[k] / self[k]) for k in pair)))
            for pair in ((3, 4), (1, 2))
        )
        lengths = (primal, dual, dual, primal, primal)
        return _Point(*(now + length * move for now, length, move in zip(self, lengths, step)))


def interior_point(
    design: TwoWayDesign, y: Floats, weights: Floats, q: float
) -> tuple[Floats, bool]:
    """The coefficients, for ``y`` of about unit spread, and whether they are checked optimal."""
    equations = NormalEquations(design, weights)
    coef = equations.solve(design.transposed_times(weights * y))
    resid, mass = y - design.times(coef), float(weights.sum())
    margin = np.average(np.abs(resid), weights=weights) / 2 + _TARGET
    point = _Point(
        coef=coef,
        dual=(1 - q) * weights,
        slack=q * weights,
        over=np.maximum(resid, 0) + margin,
        under=np.maximum(-resid, 0) + margin,
    )
    duals: deque[Floats] = deque(maxlen=_CERTIFICATES)
    for steps in range(_MOST_STEPS + 1):
        resid = y - design.times(point.coef)
        loss = float(weights @ (resid * (q - (resid < 0))))
        # Neither an outlier nor a perfect fit may set the scale of the tolerance.
        size = float(np.clip(loss, 1e-4 * mass, mass))
        duals.appendleft(point.dual - (1 - q) * weights)
        if steps == _MOST_STEPS or not point.gap > _TARGET * size:
            break
        try:
            point = _step(design, point, resid, (1 - q) * weights, weights)
        except np.linalg.LinAlgError:
            break
        step_done()

    def certifies(dual: Floats) -> bool:
        """Whether ``dual``, once balanced, is feasible and closes the gap."""
        excess = design.times(equations.solve(design.transposed_times(dual)))
        gap = loss - (dual - weights * excess) @ resid
        balanced = np.sqrt(weights @ excess**2 / mass) <= _ACCEPTED
        return bool(balanced and abs(gap) <= _ACCEPTED * max(size, 1e-6 * loss))

    return point.coef, any(map(certifies, duals))


def _step(
    design: TwoWayDesign, point: _Point, resid: Floats, centre: Floats, weights: Floats
) -> _Point:
    """Predict with Newton's step to a gap of zero, then aim as far as that one got."""
    _, dual, slack, over, under = point
    theta = 1 / (over / slack + under / dual)
    equations = NormalEquations(design, theta)

    def newton(lower: Floats | float, upper: Floats | float) -> _Point:
        """The step towards ``dual * under = lower`` and ``slack * over = upper``."""
        pull = resid + lower / dual - upper / slack
        coef = equations.solve(design.transposed_times(theta * pull + dual - centre))
        move = theta * (pull - design.times(coef))
        return _Point(
            coef=coef,
            dual=move,
            slack=-move,
            over=(upper + over * move) / slack - over,
            under=(lower - under * move) / dual - under,
        )

    guess = newton(0.0, 0.0)
    shrinkage = point.moved(guess, 1.0).gap / point.gap
    target = shrinkage**3 * point.gap * weights / (2 * weights.sum())
    step = newton(target - guess.dual * guess.under, target - guess.slack * guess.over)
    return point.moved(step, _TO_BOUNDARY)
