r"""The global fit's part in an estimate's error.

A local fit is made to :math:`y - \hat h`, where :math:`\hat h` is what the global fit subtracts.
To first order both are linear in the rows' scores, so their difference is one linear estimate. Its
density comes from the global fit's residuals. Its scores come from a fit that bends no more than
the local ones do: splines that bend more would absorb slow shocks which move the estimate.

The local fit and the density take only the window's rows. What was subtracted was fitted to all of
a group's rows, and to the other groups' too if time effects or controls link them.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.errors import errors_under
from fcqr.inference.projection import Projection, project, span
from fcqr.inference.residuals import Residuals, without_rounding, zero_tolerance
from fcqr.inference.sandwich import Fitted, Regression, dense_overlaps
from fcqr.inference.shared import Overlaps, shared_basis, shared_leverage
from fcqr.panel.arrays import Panel
from fcqr.panel.samples import representative_rows
from fcqr.panel.scaling import row_weights
from fcqr.runtime import threaded_property
from fcqr.smoothing import GlobalFit, LocalProblem, Nuisance, PooledCurve
from fcqr.smoothing.error_scale import error_scale, unpinning
from fcqr.smoothing.global_fit import Part
from fcqr.smoothing.splines import GroupSplines
from fcqr.solvers.loss import CheckLoss, Loss
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.twoway import TwoWayDesign

_LEAST_RETAINED = 0.25  # a row that the effects all but fit says nothing of its error
_ENDS = 1.3  # the parameters that a local line spends on the two ends of the index


class PartErrors:
    """One `Part` of a global fit, with its factorised curvature. Rows are in the panel's order."""

    def __init__(self, global_fit: GlobalFit, part: Part, scale: Floats) -> None:
        self._design, self.places, panel = part.design, part.places, global_fit.panel
        self.rows: Ints | slice = slice(None)
        if global_fit.n_parts > 1:
            entity = panel.starts.searchsorted(part.rows[0], side="right") - 1
            self.rows = global_fit.members[global_fit.labels[entity]]
        rank = np.empty(panel.nobs, np.int64)
        rank[part.rows] = self.positions = np.arange(len(part.rows))
        self._rank, self._factored = rank[self.rows], panel.n_factors > 0
        self.weights, self.scale = row_weights(panel)[self.rows], scale[self.rows]
        self.curvature = errors_under(global_fit.estimator.loss).curvature(self.weights, self.scale)
        self._equations = NormalEquations(self._design, self._in_runs(self.curvature))
        # Exact in a balanced panel of equal weights, where the sets are orthogonal.
        squares = (np.sum(each.values**2, axis=0) for each in self._equations.orthonormal())
        left = [1 - self.curvature * each[self._rank] for each in squares]
        self.retained = np.clip(np.prod(left, axis=0), 0, 1)
        self.leverage = 1 - self.retained
        self.parameters = self.leverage.sum() + len(shared_basis(self._equations))

    def _in_runs(self, values: Floats, rows: Ints | slice = slice(None)) -> Floats:
        found = np.zeros((*values.shape[:-1], len(self._rank)))
        for row, given in zip(np.atleast_2d(found), np.atleast_2d(values)):
            row[self._rank[rows]] = given
        return found

    def products(self, values: Floats, rows: Ints) -> Floats:
        """Each column's product with ``values`` ``(k, r)`` in some ``rows``."""
        return self._design.transposed_times(self._in_runs(values, rows))

    def response(self, selector: Floats) -> Floats:
        """How these combinations of the global fit's coefficients respond to each row."""
        coef = self._equations.solve(selector.take(self.places, axis=1))
        return self._design.times(coef).take(self._rank, axis=1)

    def shared_leverage(self) -> Floats:
        return shared_leverage(self._equations)[self._rank]

    def summed(self, errors: Floats) -> Floats:
        """`Regression.summed`, from `Regression.errors`.

        Factors take their share of every sum over an entity or a period, which the jackknife would
        restore. Without that, averages on the US placebo cover 80%.
        """
        kept = np.maximum(self.retained, _LEAST_RETAINED) if self._factored else 1.0
        return np.asarray(errors * np.sqrt(self.retained) / kept)


class GlobalErrors:
    """The global fit's errors, which all groups share."""

    def __init__(self, global_fit: GlobalFit) -> None:
        self.global_fit, panel = global_fit, global_fit.panel
        #: The fit whose estimates these errors belong to.
        self.reported = global_fit
        self.tolerance = zero_tolerance(panel)
        resid = without_rounding(global_fit.effects().resid, self.tolerance)
        scale = error_scale(panel, resid)
        is_quantile = isinstance(global_fit.estimator.loss, CheckLoss)
        self.unpinning = unpinning(panel, resid, scale) if is_quantile else None
        self._parts = global_fit.by_part(partial(PartErrors, global_fit, scale=scale), exact=False)
        self._parameters = round(sum(part.parameters for part in self._parts))
        self._residuals: dict[Loss, list[Floats]] = {}

    def part_of(self, group: int | None) -> tuple[PartErrors, Ints | slice]:
        """The part that holds a group or the controls, and their rows among its own."""
        if group is None or self.global_fit.count == len(self._parts):
            return self._parts[group or 0], slice(None)
        return self._parts[0], self.global_fit.members[group]

    def resid(self, loss: Loss, part: PartErrors) -> Floats:
        """Its residuals under ``loss``, zero in the rows that a vertex would pass through."""
        if loss not in self._residuals:
            resid = without_rounding(self.global_fit.effects(loss).resid, self.tolerance)
            resid = errors_under(loss).at_vertex(resid, self._parameters)
            self._residuals[loss] = [resid[each.rows] for each in self._parts]
        return self._residuals[loss][self._parts.index(part)]

    def of_group(self, curve: PooledCurve) -> TwoStepEstimates:
        return TwoStepEstimates(self, self.residuals_of_group(curve), curve)

    @threaded_property
    def of_controls(self) -> TwoStepEstimates:
        return TwoStepEstimates(self, self.residuals_of_controls(), None)

    def residuals_of_group(self, curve: PooledCurve) -> Residuals:
        terms = curve.panel.term_columns()
        if not terms.shape[1]:  # the groups differ in their time effects alone
            terms = np.ones((len(terms), 1))
        return self._residuals_of(replace(curve.panel, x=terms), curve.bandwidth, curve.group)

    def residuals_of_controls(self) -> Residuals:
        panel = self.global_fit.panel
        unlisted = tuple(term for term in panel.absorbed if not term.listed)
        return self._residuals_of(replace(panel, x=panel.controls, absorbed=unlisted), np.inf, None)

    def _residuals_of(self, panel: Panel, bandwidth: float, group: int | None) -> Residuals:
        estimator, (part, rows) = self.global_fit.estimator, self.part_of(group)
        return Residuals(
            panel=panel,
            estimator=estimator,
            bandwidth=bandwidth,
            resid=self.resid(estimator.loss, part)[rows],
            scale=part.scale[rows],
            local_effects=False,
        )


class TwoStepEstimates:
    """One group's ``curve`` as regressions; or, for ``None``, those of the controls.

    Their rows are the global fit's if it links the groups, and otherwise the group's own.
    """

    def __init__(
        self, errors: GlobalErrors, residuals: Residuals, curve: PooledCurve | None
    ) -> None:
        self._errors, self.residuals, self._curve = errors, residuals, curve
        self._group = curve.group if curve else None
        self._part, self._members = errors.part_of(self._group)
        self._fitted: dict[bytes, Fitted] = {}
        self._latest: tuple[Loss, Floats, Floats, Floats] | None = None
        if self._fewer_splines:
            unbent = self._unbent(errors.resid(errors.global_fit.estimator.loss, self._part))
            self.residuals = replace(residuals, unbent=unbent[self._members])

    def local(self, problem: LocalProblem, terms: Ints) -> Regression:
        """A local fit, with the error of what was subtracted from its response."""
        global_fit, part = self._errors.global_fit, self._part
        near = problem.rows if isinstance(self._members, slice) else self._members[problem.rows]
        kernel = problem.kernel
        if (loosened := self._errors.unpinning) is not None:
            kernel = kernel * loosened[part.rows][near]
        window, curvature = kernel * part.weights[near], part.curvature[near]
        local = project(
            problem.shared.T, problem.own.T, problem.starts, kernel * curvature, len(terms)
        )
        direct = local.response * kernel
        products = np.zeros((len(terms), global_fit.layout.size))
        products[:, part.places] = part.products(direct * curvature, near)
        response = part.response(-global_fit.through_subtracted(products))
        for row, values in zip(response, direct):
            row[near] += values
        whole = self._regression(response, terms, near, window, problem.loss)
        incidental = float(window @ local.leverage / window.sum())
        return replace(
            whole,
            incidental=max(whole.incidental, incidental),
            refit=lambda values: direct @ (curvature * values),
        )

    def constants(self, chosen: Ints, terms: Ints, loss: Loss) -> Regression:
        """The ``chosen`` constant terms, or controls, under the names ``terms``."""
        part, selector = self._part, self._errors.global_fit.constant_selector(self._group)
        response = part.response(selector[chosen])
        return self._regression(response, terms, self._members, part.weights[self._members], loss)

    @property
    def scale(self) -> Floats:
        """That of the error in each of the regressions' rows."""
        return self._part.scale

    def _regression(
        self, response: Floats, terms: Ints, near: Ints | slice, window: Floats, loss: Loss
    ) -> Regression:
        part = self._part
        if not (latest := self._latest) or latest[0] != loss:
            resid = self._errors.resid(loss, part)
            scores = errors_under(loss).row_errors(self._unbent(resid), part.retained, loss)
            scores = scores * part.weights
            latest = self._latest = loss, resid, scores, part.summed(scores)
        return Regression(
            rows=part.positions,
            terms=terms,
            design=Projection.of_response(response, part.curvature, part.leverage, part.retained),
            weights=part.weights,
            curvature=part.curvature,
            near=near,
            window=window,
            resid=latest[1],
            errors=latest[2],
            summed=latest[3],
            scale=part.scale,
            loss=loss,
            incidental=float(window @ part.leverage[near] / window.sum()),
            describe_fit=partial(self._describe, terms),
            shared_leverage=lambda: self._shared_leverage,
        )

    @threaded_property
    def _fewer_splines(self) -> int | None:
        """As many splines as the local fits spend parameters, if the global fit has more."""
        if not (curve := self._curve):
            return None
        kernel = curve.estimator.domain.kernel
        spent = _ENDS + (2 * kernel.peak - kernel.nu0) * curve.panel.extent / curve.bandwidth
        size = max(2, round(spent))
        return size if size < self._errors.global_fit.splines.size else None

    def _unbent(self, resid: Floats) -> Floats:
        """The global fit's ``resid``, with any bends that the local fits lack put back."""
        if not (self._curve and self._fewer_splines):
            return resid
        curves, equations = self._curve.remainder().y - resid[self._members], self._own_equations
        bends = curves - equations.design.times(equations.least_squares(curves))
        found = resid.copy()
        found[self._members] += bends
        return without_rounding(found, self._errors.tolerance)

    @threaded_property
    def _own_equations(self) -> NormalEquations:
        """Those of the fit behind the scores of the group's rows."""
        return self._equations_on(np.arange(self.residuals.panel.nobs))

    def _equations_on(self, rows: Ints) -> NormalEquations:
        """The same on some of those ``rows``."""
        assert self._curve
        global_fit, panel = self._errors.global_fit, self._curve.panel
        among_all = global_fit.members[self._curve.group][rows]
        if size := self._fewer_splines:
            banded = GroupSplines(panel, [np.arange(panel.nobs)], size).banded(rows)
        else:
            banded = global_fit.splines.banded(among_all)
        sets = Nuisance(self.residuals.panel, degree=global_fit.nuisance.degree).sets
        controls = global_fit.nuisance.controls.take(among_all, axis=1)
        design = TwoWayDesign([each.take(rows) for each in sets], banded, controls).compact()[0]
        return NormalEquations(design, self._part.curvature[self._members][rows])

    @threaded_property
    def _shared_leverage(self) -> Floats:
        """Each row's leverage on the shared columns of the fit behind its score."""
        found = self._part.shared_leverage()
        if self._fewer_splines:
            found[self._members] = shared_leverage(self._own_equations)
        return found

    def _describe(self, terms: Ints) -> Fitted:
        if (key := terms.tobytes()) not in self._fitted:
            self._fitted[key] = replace(self._span, regressors=self._span.regressors[terms])
        return self._fitted[key]

    @threaded_property
    def _span(self) -> Fitted:
        """What the group's scores were fitted on; for the controls, those and the effects.

        It serves a working model, which a sample of a large group's entities settles.
        """
        panel, regressors, part = self.residuals.panel, self.residuals.regressors, self._part
        if not self._curve:
            nuisance = Nuisance(panel, degree=self._errors.global_fit.nuisance.degree)
            columns = nuisance.less_shared(regressors, part.curvature)
            basis = span(columns, nuisance.sets[0].values, panel.starts, part.curvature)
            return Fitted(self._members, dense_overlaps(basis), regressors, lasting=True)
        rows = representative_rows(panel, regressors**2 * part.curvature[self._members])
        if rows is None:
            return Fitted(self._members, Overlaps(self._own_equations), regressors, lasting=True)
        return Fitted(
            rows=part.positions[self._members][rows],
            overlaps=Overlaps(self._equations_on(rows)),
            regressors=regressors[:, rows],
            lasting=True,
            share=len(rows) / panel.nobs,
        )
