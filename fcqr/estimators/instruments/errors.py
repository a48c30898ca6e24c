"""Each row's influence on an instrumented estimate: the sandwich of its estimating equations.

The covariances also ask what a fit has taken from its scores. That is read off least squares of the
scores on the second stage's regressors, whose own responses are replaced by the equations'.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.estimators.kernel.two_step import GlobalErrors, TwoStepEstimates
from fcqr.inference.residuals import Residuals
from fcqr.inference.sandwich import Regression
from fcqr.panel.scaling import row_weights
from fcqr.smoothing import GlobalFit, LocalProblem, PooledCurve, pooled_curves
from fcqr.smoothing.instrumented_curve import InstrumentedCurve, InstrumentedSmoother
from fcqr.smoothing.instrumented_fit import JACOBIAN_WIDTH, InstrumentedFit
from fcqr.solvers.loss import Loss, SquaredLoss
from fcqr.solvers.moments import Linearised


class InstrumentedErrors(GlobalErrors):
    """Those of ``global_fit``. What it inherits describes the least squares of its scores."""

    def __init__(self, global_fit: GlobalFit) -> None:
        assert isinstance(global_fit, InstrumentedFit)
        self.structural, estimator = global_fit, global_fit.estimator
        mean = replace(
            estimator, loss=SquaredLoss(), domain=estimator.domain.of_mean, solver="auto"
        )
        panel = replace(global_fit.second_stage(), y=global_fit.scores()[0])
        parts = global_fit.labels, mean, global_fit.runner
        super().__init__(GlobalFit(panel, *parts, rows=global_fit.rows, twin_of=global_fit))
        self.reported = global_fit
        self._near: tuple[Loss, Floats, Floats, Linearised] | None = None

    def near(self, loss: Loss) -> tuple[Floats, Floats, Linearised]:
        """The scores under ``loss``, their slopes, and the equations to first order."""
        if not (latest := self._near) or latest[0] != loss:
            score, slope = (
                self.structural.scores(loss)[0],
                self.structural.scores(loss, JACOBIAN_WIDTH)[1],
            )
            slope = slope + 1e-6 * slope.mean()  # an entity may have no row near its effect
            latest = self._near = loss, score, slope, self.structural.moments[0].linearised(slope)
        return latest[1:]

    def of_group(self, curve: PooledCurve) -> TwoStepEstimates:
        assert isinstance(curve, InstrumentedCurve)
        fit = self.global_fit
        widths = [curve.bandwidth] * fit.count
        twin = pooled_curves(fit.panel, fit.labels, fit.estimator, widths, fit.runner, fit)[
            curve.group
        ]
        return _Estimates(self, self.residuals_of_group(twin), twin, curve)

    @cached_property
    def of_controls(self) -> TwoStepEstimates:
        return _Estimates(self, self.residuals_of_controls(), None, None)


class _Estimates(TwoStepEstimates):
    def __init__(
        self,
        errors: InstrumentedErrors,
        residuals: Residuals,
        twin: PooledCurve | None,
        curve: InstrumentedCurve | None,
    ) -> None:
        super().__init__(errors, residuals, twin)
        self._instrumented, self._own, self._whole = errors, curve, errors.structural

    def local(self, problem: LocalProblem, terms: Ints) -> Regression:
        curve, whole = self._own, self._whole
        assert curve
        if not isinstance(smoother := curve.smoother, InstrumentedSmoother):
            selector = whole.splines.level_selector(curve.group, whole.layout)[curve.regressors]
            return self._from(self._respond(selector, problem.loss), terms, problem.loss)
        moments, rows, kernel = smoother.window(problem.at, problem.degree, problem.bandwidth)
        near = whole.members[curve.group][smoother.order[rows]]
        slope = self._instrumented.near(problem.loss)[1][near]
        chosen = np.eye(len(terms), moments.design.shared.stop) / smoother.design.x_scale[:, None]
        direct = np.zeros((len(terms), whole.panel.nobs))
        direct[:, near] = moments.response(moments.linearised(slope), chosen) * kernel
        pull = np.zeros_like(direct)
        pull[:, near] = direct[:, near] * slope * row_weights(whole.panel)[near]
        subtracted = whole.through_subtracted(whole.design.transposed_times(pull))
        found = self._from(direct - self._respond(subtracted, problem.loss), terms, problem.loss)
        window = pull[:, whole.members[curve.group][problem.rows]]
        return replace(found, refit=lambda values: window @ values)

    def constants(self, chosen: Ints, terms: Ints, loss: Loss) -> Regression:
        selector = self._whole.constant_selector(self._group)[chosen]
        return self._from(self._respond(selector, loss), terms, loss)

    def _respond(self, selector: Floats, loss: Loss) -> Floats:
        """``(k, n)``: how these combinations of the global fit's coefficients respond to a row."""
        moments, places = self._whole.moments
        wider = np.zeros((len(selector), moments.design.shared.stop))
        wider[:, places] = selector
        return moments.response(self._instrumented.near(loss)[2], wider)

    def _from(self, response: Floats, terms: Ints, loss: Loss) -> Regression:
        part = self._part
        response, window = np.ascontiguousarray(response[:, part.rows]), part.weights[self._members]
        found = self._regression(response, terms, self._members, window, SquaredLoss())
        score = self._instrumented.near(loss)[0][part.rows]
        errors = part.weights * score / np.sqrt(part.retained.clip(1e-8))
        return replace(found, resid=score, errors=errors, summed=part.summed(errors))
