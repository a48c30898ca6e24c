r"""The first stage's part in an estimate's error.

A local fit is made to :math:`y - \hat h`, where :math:`\hat h` is what the first stage subtracts.
To first order both are linear in the rows' scores, so their difference is one linear estimate over
the whole panel. Its scores and its density come from the first stage's residuals.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.errors import errors_under
from fcqr.inference.pilot import Pilot, error_scale, without_rounding, zero_tolerance
from fcqr.inference.projection import from_response, less_period_means, span
from fcqr.inference.sandwich import Fitted, Regression
from fcqr.smoothing import FirstStage, PooledCurve
from fcqr.smoothing.design import term_columns
from fcqr.smoothing.scaling import row_weights
from fcqr.solvers.loss import Loss
from fcqr.solvers.twoway import NormalEquations

_REDUNDANT = 1e-8  # of a column's sum of squares; what the effects leave below it is rounding
_COLUMNS_AT_ONCE = 8  # bounds the memory


class StageErrors:
    """The first stage's errors and its factorised curvature, which all groups share."""

    def __init__(self, stage: FirstStage) -> None:
        self.stage, panel = stage, stage.panel
        self._tolerance = zero_tolerance(panel)
        resid = without_rounding(stage.effects().resid, self._tolerance)
        columns = np.hstack([panel.x, panel.const])
        self.scale = error_scale(replace(panel, x=columns), resid)
        self._weights = row_weights(panel)
        self._curvature = errors_under(stage.estimator.loss).curvature(self._weights, self.scale)
        self._equations = NormalEquations(stage.design, self._curvature)
        self._leverage = self._equations.leverage()
        self._shared_leverage = self._leverage_on_shared()
        self._parameters = round(self._leverage.sum() + self._shared_leverage.sum())
        self._residuals: dict[Loss, Floats] = {}
        self._resid = self._resid_under(stage.estimator.loss)
        self._spans: dict[int | None, Fitted] = {}

    def pilot(self, curve: PooledCurve) -> Pilot:
        """What the first stage says of one group's errors."""
        rows, terms = self.stage.members[curve.group], term_columns(curve.panel)
        if not terms.shape[1]:  # the groups differ in their time effects alone
            terms = np.ones((len(terms), 1))
        return Pilot(
            panel=replace(curve.panel, x=terms),
            estimator=curve.estimator,
            bandwidth=curve.bandwidth,
            resid=self._resid[rows],
            scale=self.scale[rows],
            local_effects=False,
        )

    def controls_pilot(self) -> Pilot:
        """What it says of the whole panel's errors, with the controls as the terms."""
        panel = self.stage.panel
        return Pilot(
            panel=replace(panel, x=panel.controls),
            estimator=self.stage.estimator,
            bandwidth=np.inf,
            resid=self._resid,
            scale=self.scale,
            local_effects=False,
        )

    def extend(self, local: Regression, group: int, pilot: Pilot) -> Regression:
        """A group's ``local`` fit, with the error of what was subtracted from its response."""
        design, nobs = self.stage.design, self.stage.panel.nobs
        rows = self.stage.members[group][local.rows]
        direct, window = np.zeros((nobs, len(local.terms))), np.zeros(nobs)
        direct[rows] = (local.design.response * local.weights).T / self._weights[rows, None]
        window[rows] = local.weights
        pull = design.transposed_times(direct * self._curvature[:, None])
        indirect = design.times(self._equations.solve(pull * self.stage.subtracted[:, None]))
        whole = self._regression(
            (direct - indirect).T, local.terms, window, local.loss, group, pilot
        )
        return replace(whole, incidental=max(whole.incidental, local.incidental))

    def flat(
        self, group: int | None, chosen: Ints, terms: Ints, loss: Loss, pilot: Pilot
    ) -> Regression:
        """The ``chosen`` constant terms of a group, or the controls, under the names ``terms``."""
        selector = self.stage.flat_selector(group)[:, chosen]
        response = self.stage.design.times(self._equations.solve(selector)).T
        window = self._weights if group is None else self._weights * (self.stage.group == group)
        return self._regression(response, terms, window, loss, group, pilot)

    def _regression(
        self,
        response: Floats,
        terms: Ints,
        window: Floats,
        loss: Loss,
        group: int | None,
        pilot: Pilot,
    ) -> Regression:
        def describe_fit() -> Fitted:
            if group not in self._spans:
                self._spans[group] = self._span(group, pilot)
            return replace(self._spans[group], regressors=pilot.regressors[terms])

        design = from_response(response, self._curvature, self._leverage)
        return Regression(
            rows=np.arange(len(window)),
            terms=terms,
            design=design,
            weights=self._weights,
            curvature=self._curvature,
            window=window,
            resid=self._resid_under(loss),
            scale=self.scale,
            loss=loss,
            incidental=float(np.average(self._leverage, weights=window)),
            describe_fit=cache(describe_fit),
            shared_leverage=self._shared_leverage,
        )

    def _resid_under(self, loss: Loss) -> Floats:
        if loss not in self._residuals:
            resid = without_rounding(self.stage.effects(loss).resid, self._tolerance)
            self._residuals[loss] = errors_under(loss).at_vertex(resid, self._parameters)
        return self._residuals[loss]

    def _leverage_on_shared(self) -> Floats:
        """Each row's leverage on all the shared columns, once the effects are partialled out."""
        design, equations = self.stage.design, self._equations
        size = np.sqrt(np.diag(equations.raw))
        size[size == 0] = 1
        values, axes = np.linalg.eigh(equations.reduced / np.outer(size, size))
        kept = values > _REDUNDANT
        products = np.zeros((design.size, kept.sum()))
        products[design.shared] = size[:, None] * axes[:, kept] * np.sqrt(values[kept])
        coef, squares = equations.solve(products), np.zeros(len(self._curvature))
        for first in range(0, coef.shape[1], _COLUMNS_AT_ONCE):
            columns = design.times(coef[:, first : first + _COLUMNS_AT_ONCE])
            squares += np.einsum("nk,nk->n", columns, columns)
        return self._curvature * squares

    def _span(self, group: int | None, pilot: Pilot) -> Fitted:
        """What the first stage fits to a group's rows; for the controls, those and the effects."""
        design, periods = self.stage.design, None
        rows: Ints | slice = slice(None) if group is None else design.blocks[group].rows
        columns = pilot.regressors if group is None else design.blocks[group].columns.T
        curvature, starts = self._curvature[rows], pilot.panel.starts
        if design.cell_matrix.shape[1]:
            periods = design.cell_matrix.indices.astype(np.int64)
            columns = less_period_means(columns, periods[rows], curvature)
        shared, own = span(columns, design.own_columns[:, rows], starts, curvature)
        own, shared = np.ascontiguousarray(own.T), np.ascontiguousarray(shared.T)
        return Fitted(rows, starts, own, shared, pilot.regressors, periods)
