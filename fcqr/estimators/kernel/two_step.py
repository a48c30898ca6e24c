r"""The global fit's part in an estimate's error.

A local fit is made to :math:`y - \hat h`, where :math:`\hat h` is what the global fit subtracts.
To first order both are linear in the rows' scores, so their difference is one linear estimate. Its
density comes from the global fit's residuals. Its scores come from a fit that bends no more than
the local ones do: splines that bend more would absorb slow shocks which move the estimate.

The local fit and the density take only the window's rows. What was subtracted was fitted to all of
a group's rows, and to the other groups' too if time effects or controls link them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.errors import errors_under
from fcqr.inference.projection import Projection, project, span
from fcqr.inference.residuals import Residuals, without_rounding, zero_tolerance
from fcqr.inference.sandwich import Fitted, Regression, dense_overlaps, sums_by
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import row_weights
from fcqr.smoothing import GlobalFit, LocalProblem, Nuisance, PooledCurve
from fcqr.smoothing.error_scale import error_scale
from fcqr.smoothing.splines import GroupSplines
from fcqr.solvers.loss import Loss
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.twoway import EffectSet, TwoWayDesign

_REDUNDANT = 1e-8  # of a column's sum of squares; what the effects leave below it is rounding
_LEAST_RETAINED = 0.25  # a row that the effects all but fit says nothing of its error
_ENDS = 1.3  # the parameters that a local line spends on the two ends of the index
_COLUMNS_AT_ONCE = 8  # bounds the memory


class GlobalErrors:
    """The global fit's errors and its factorised curvature, which all groups share."""

    def __init__(self, global_fit: GlobalFit) -> None:
        self.global_fit, panel = global_fit, global_fit.panel
        #: The fit whose estimates these errors belong to.
        self.reported = global_fit
        self.tolerance = zero_tolerance(panel)
        resid = without_rounding(global_fit.effects().resid, self.tolerance)
        self.scale = error_scale(panel, resid)
        self.weights = row_weights(panel)
        self.curvature = errors_under(global_fit.estimator.loss).curvature(self.weights, self.scale)
        self.equations = NormalEquations(global_fit.design, self.curvature)
        effects = self.equations.orthonormal()
        # Exact in a balanced panel of equal weights, where the sets are orthogonal.
        left = [1 - self.curvature * np.sum(each.values**2, axis=0) for each in effects]
        self.leverage = np.clip(1 - np.prod(left, axis=0), 0, 1)
        self._parameters = round(self.leverage.sum()) + len(_shared_basis(self.equations))
        self._residuals: dict[Loss, Floats] = {}

    def resid(self, loss: Loss) -> Floats:
        """The residuals under ``loss``, zero in the rows that a vertex would pass through."""
        if loss not in self._residuals:
            resid = without_rounding(self.global_fit.effects(loss).resid, self.tolerance)
            self._residuals[loss] = errors_under(loss).at_vertex(resid, self._parameters)
        return self._residuals[loss]

    def of_group(self, curve: PooledCurve) -> TwoStepEstimates:
        return TwoStepEstimates(self, self.residuals_of_group(curve), curve)

    @cached_property
    def of_controls(self) -> TwoStepEstimates:
        return TwoStepEstimates(self, self.residuals_of_controls(), None)

    def residuals_of_group(self, curve: PooledCurve) -> Residuals:
        terms = curve.panel.term_columns()
        if not terms.shape[1]:  # the groups differ in their time effects alone
            terms = np.ones((len(terms), 1))
        rows = self.global_fit.members[curve.group]
        return self._residuals_of(replace(curve.panel, x=terms), curve.bandwidth, rows)

    def residuals_of_controls(self) -> Residuals:
        panel = self.global_fit.panel
        unlisted = tuple(term for term in panel.absorbed if not term.listed)
        return self._residuals_of(
            replace(panel, x=panel.controls, absorbed=unlisted), np.inf, slice(None)
        )

    def _residuals_of(self, panel: Panel, bandwidth: float, rows: Ints | slice) -> Residuals:
        estimator = self.global_fit.estimator
        return Residuals(
            panel=panel,
            estimator=estimator,
            bandwidth=bandwidth,
            resid=self.resid(estimator.loss)[rows],
            scale=self.scale[rows],
            local_effects=False,
        )


class TwoStepEstimates:
    """One group's ``curve`` as regressions; or, for ``None``, those of the controls.

    Their rows are the global fit's if it links the groups, and otherwise the group's own.
    """

    def __init__(
        self, errors: GlobalErrors, residuals: Residuals, curve: PooledCurve | None
    ) -> None:
        self._errors, self.residuals, self._curve, global_fit = (
            errors,
            residuals,
            curve,
            errors.global_fit,
        )
        self._group = group = curve.group if curve else None
        self._rows: Ints | slice = slice(None)  # among the global fit's
        self._members: Ints | slice = slice(None)  # the group's, among those
        # The design that its rows take part in, and where its coefficients are in the global fit's.
        design, self._places = global_fit.design, np.arange(global_fit.design.size)
        if group is not None and global_fit.count > 1:
            if global_fit.panel.links_entities:
                self._members = global_fit.members[group]
            else:
                self._rows = global_fit.members[group]
                design, self._places = design.part(self._rows)
        # Products with the design are several times quicker in another order of its rows.
        self._joined, order = design.joined()
        self._rank, self._equations = np.argsort(order), errors.equations
        if design is not global_fit.design:
            self._equations = NormalEquations(self._joined, errors.curvature[self._rows][order])
        self._weights, self._curvature, self.scale, self._leverage = (
            values[self._rows]
            for values in (errors.weights, errors.curvature, errors.scale, errors.leverage)
        )
        self._positions, self._retained = np.arange(len(self.scale)), 1 - self._leverage
        # Factors take their share of every sum over an entity or a period, which the jackknife
        # would restore. Without that, averages on the US placebo cover 80%.
        factored = global_fit.panel.n_factors
        self._enlarged = 1 / np.maximum(self._retained, _LEAST_RETAINED) if factored else 1.0
        self._fitted: dict[bytes, Fitted] = {}
        self._latest: tuple[Loss, Floats, Floats] | None = None
        if self._fewer_splines:
            unbent = self._unbent(errors.resid(global_fit.estimator.loss)[self._rows])
            self.residuals = replace(residuals, unbent=unbent[self._members])

    def local(self, problem: LocalProblem, terms: Ints) -> Regression:
        """A local fit, with the error of what was subtracted from its response."""
        global_fit = self._errors.global_fit
        near = self._positions[self._members][problem.rows]
        window, curvature = problem.kernel * self._weights[near], self._curvature[near]
        local = project(
            problem.shared.T, problem.own.T, problem.starts, problem.kernel * curvature, len(terms)
        )
        direct, pull = local.response * problem.kernel, np.zeros((len(terms), len(self._rank)))
        for row, values in zip(pull, direct * curvature):
            row[self._rank[near]] = values
        products = np.zeros((len(terms), global_fit.design.size))
        products[:, self._places] = self._joined.transposed_times(pull)
        response = self._response(-global_fit.through_subtracted(products))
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
        response = self._response(self._errors.global_fit.constant_selector(self._group)[chosen])
        return self._regression(response, terms, self._members, self._weights[self._members], loss)

    def _response(self, selector: Floats) -> Floats:
        """How these combinations of the global fit's coefficients respond to each row."""
        coef = self._equations.solve(selector.take(self._places, axis=1))
        return self._joined.times(coef).take(self._rank, axis=1)

    def _regression(
        self, response: Floats, terms: Ints, near: Ints | slice, window: Floats, loss: Loss
    ) -> Regression:
        design = Projection.of_response(response, self._curvature, self._leverage, self._retained)
        if not (latest := self._latest) or latest[0] != loss:
            resid = self._errors.resid(loss)[self._rows]
            scores = errors_under(loss).row_errors(self._unbent(resid), self._retained, loss)
            scores = scores * self._weights
            latest = self._latest = loss, resid, scores
        return Regression(
            rows=self._positions,
            terms=terms,
            design=design,
            weights=self._weights,
            curvature=self._curvature,
            near=near,
            window=window,
            resid=latest[1],
            errors=latest[2],
            scale=self.scale,
            loss=loss,
            incidental=float(window @ self._leverage[near] / window.sum()),
            describe_fit=partial(self._describe, terms),
            shared_leverage=lambda: self._shared_leverage,
            enlarged=self._enlarged,
        )

    @cached_property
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

    @cached_property
    def _own_equations(self) -> NormalEquations:
        """Those of the fit behind the scores of the group's rows."""
        assert self._curve
        global_fit, panel = self._errors.global_fit, self._curve.panel
        whole = global_fit.design
        whole = (
            whole.part(global_fit.members[self._curve.group])[0] if global_fit.count > 1 else whole
        )
        banded = whole.banded
        if size := self._fewer_splines:
            banded = GroupSplines(panel, [np.arange(panel.nobs)], size).banded()
        sets = Nuisance(self.residuals.panel, degree=global_fit.nuisance.degree).sets
        design = TwoWayDesign(sets, banded, whole.dense)
        return NormalEquations(design, self._curvature[self._members])

    @cached_property
    def _shared_leverage(self) -> Floats:
        """Each row's leverage on the shared columns of the fit behind its score."""
        found = self._curvature * _shared_squares(self._equations, self._joined)[self._rank]
        if self._fewer_splines:
            own = _shared_squares(self._own_equations, self._own_equations.design)
            found[self._members] = self._curvature[self._members] * own
        return found

    def _describe(self, terms: Ints) -> Fitted:
        if (key := terms.tobytes()) not in self._fitted:
            self._fitted[key] = replace(self._span, regressors=self.residuals.regressors[terms])
        return self._fitted[key]

    @cached_property
    def _span(self) -> Fitted:
        """What the group's scores were fitted on; for the controls, those and the effects."""
        if self._curve:
            overlaps: Callable[[Ints, int, Floats], Floats] = _Overlaps(self._own_equations)
        else:
            panel, curvature = self.residuals.panel, self._curvature
            nuisance = Nuisance(panel, degree=self._errors.global_fit.nuisance.degree)
            columns = nuisance.less_shared(self.residuals.regressors, curvature)
            overlaps = dense_overlaps(
                span(columns, nuisance.sets[0].values, panel.starts, curvature)
            )
        return Fitted(
            rows=self._members,
            overlaps=overlaps,
            regressors=self.residuals.regressors,
            lasting=True,
        )


class _Overlaps:
    """`Fitted.overlaps` for a design's shared columns, none of which is written out."""

    def __init__(self, equations: NormalEquations) -> None:
        self._design, self._basis = equations.design, _shared_basis(equations)
        self._absorbed = np.ascontiguousarray((self._basis @ equations.absorbed).T)

    def __call__(self, code: Ints, count: int, values: Floats) -> Floats:
        design, ones = self._design, np.ones((1, len(code)))
        banded = design.banded_cross(EffectSet("", ones, code, count), values)
        sums = np.hstack([banded, sums_by(code, count, values, design.dense.T)]) @ self._basis.T
        for each, part in zip(design.effects, design.of_effects):
            sums -= each.sums_by(code, count, values) @ self._absorbed[part]
        return np.asarray(sums)


def _shared_squares(equations: NormalEquations, design: TwoWayDesign) -> Floats:
    """Each row's sum of squares in `_shared_basis`. ``design`` may have the rows in any order."""
    basis, squares = _shared_basis(equations), np.zeros(design.nobs)
    coef = np.hstack([-basis @ equations.absorbed, basis])
    for first in range(0, len(coef), _COLUMNS_AT_ONCE):
        columns = design.times(coef[first : first + _COLUMNS_AT_ONCE])
        squares += np.einsum("kn,kn->n", columns, columns)
    return squares


def _shared_basis(equations: NormalEquations) -> Floats:
    """``(rank, shared)``: combinations that are orthonormal once the effects are partialled out."""
    size = np.sqrt(np.diag(equations.raw))
    size[size == 0] = 1
    values, axes = np.linalg.eigh(equations.reduced / np.outer(size, size))
    kept = values > _REDUNDANT
    return np.asarray((axes[:, kept] / np.sqrt(values[kept])).T / size)
