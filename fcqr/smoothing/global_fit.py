"""The global fit: all that does not vary with the index, from one global spline fit.

It fits the whole model under the model's own loss, with splines for the curves. The nuisance terms
and the constant terms are then subtracted, and the local problems are solved on what is left.
Without an index it is the model itself.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import entity_medians, row_weights, typical_size
from fcqr.runtime import Runner, threaded_property
from fcqr.smoothing.design import largest_basis
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.nuisance import VARYING_DEGREE, GlobalEstimates, Nuisance
from fcqr.smoothing.splines import GroupSplines
from fcqr.solvers.dispatch import solve_design
from fcqr.solvers.elimination import variance_inflation
from fcqr.solvers.loss import Loss
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.program import state_problem
from fcqr.solvers.twoway import Banded, TwoWayDesign

if TYPE_CHECKING:
    import cvxpy

Value = TypeVar("Value")

# More splines than a curve is likely to need: their bias would pass into every estimate, while
# their noise averages out.
SPLINES = 8
# Under constant effects they grow as the cube root of a group's rows, from this many on. What too
# few splines miss is the same for all entities in a period, and would pass for a shared shock.
_ROWS_AT_FEWEST = 5_000
# A column that keeps less than 1 / this of its sum of squares is the others' but for rounding.
_MOST_INFLATION = 1e8
# A larger panel's design is made anew for each use. It has single precision where it serves only
# for errors, which halves its memory and the time to read it.
_MOST_KEPT_ROWS = 100_000


class Part(NamedTuple):
    """``rows`` that share no coefficient with others, their design, and its ``places``."""

    rows: Ints
    design: TwoWayDesign
    places: Ints


class Solved(NamedTuple):
    """The design's coefficients, with the last two attributes of `GlobalEstimates`."""

    coef: Floats
    width: float = 0.0
    holds: bool = True


def needs_global_fit(panel: Panel, estimator: Estimator) -> bool:
    """Whether the model has anything to subtract."""
    return (
        panel.links_entities
        or bool(panel.const.shape[1] or panel.endogenous)
        or estimator.constant_effects
    )


class GlobalFit:
    """The global fit of ``panel`` in the groups ``labels``.

    Parameters
    ----------
    known
        Its earlier solution.
    rows, twin_of
        For a twin of the caller's panel: its rows' positions there, and that panel's fit.
    most_splines
        To a curve. By default they grow with the rows.
    """

    def __init__(
        self,
        panel: Panel,
        labels: Ints,
        estimator: Estimator,
        runner: Runner,
        known: GlobalEstimates | None = None,
        rows: Ints | None = None,
        twin_of: GlobalFit | None = None,
        most_splines: int | None = None,
    ) -> None:
        self.panel, self.labels, self.estimator, self.runner = panel, labels, estimator, runner
        self.count = int(labels.max()) + 1
        #: Each group's rows.
        self.members = [panel.rows_of(np.flatnonzero(labels == k)) for k in range(self.count)]
        #: Unless something links them, each group is a `Part` of its own.
        self.n_parts = 1 if panel.links_entities else self.count
        self._rows, self._parts = rows, dict[int, Part]()
        self._solved = {} if known is None else {estimator.loss: known}
        self._locks: dict[Loss, threading.Lock] = {}
        growth = np.cbrt(panel.nobs / self.count / _ROWS_AT_FEWEST) * estimator.constant_effects
        self._most_splines, self._pooled = most_splines or round(SPLINES * max(growth, 1)), True
        if earlier := known or (twin_of and twin_of.effects()):
            self._most_splines, self._pooled = earlier.splines, earlier.pooled
        pooled = estimator.constant_effects and (self._pooled or self._most_splines > SPLINES)
        size = min(self._most_splines, largest_basis(panel, self.count * pooled))
        self.splines = GroupSplines(panel, self.members, size)
        degree = 0 if estimator.constant_effects else min(VARYING_DEGREE, size - 1)
        self.nuisance = Nuisance(panel, labels, degree)

    @property
    def group(self) -> Ints:
        """Each row's."""
        return np.repeat(self.labels, self.panel.lengths)

    @property
    def rows(self) -> Ints:
        """Their positions in the caller's panel."""
        return np.arange(self.panel.nobs) if self._rows is None else self._rows

    def effects(self, loss: Loss | None = None) -> GlobalEstimates:
        """The estimates under ``loss``, by default that of the fitted values."""
        loss = loss or self.estimator.loss
        with self._locks.setdefault(loss, threading.Lock()):
            if loss not in self._solved:
                self._solved[loss] = self._solve(loss)
        return self._solved[loss]

    def curves(self, group: int, at: Floats) -> Floats:
        """``(G, d)``: a group's splines for the regressors that have curves, at any points."""
        effects = self.effects()
        if effects.curves is None:  # an earlier release did not keep them
            effects = self._solve(self.estimator.loss)
        assert effects.curves is not None
        found = [
            c @ self.splines.basis_of(group, j).table(at)
            for j, c in enumerate(effects.curves[group])
        ]
        return np.reshape(found, (-1, len(at))).T

    def program(self, loss: Loss) -> cvxpy.Problem:
        """The problem in cvxpy. Its objective is in the caller's units; its columns are scaled."""
        costs = loss.costs(row_weights(self.panel))
        return state_problem(self.design.matrices(), self.panel.y, *costs)

    @threaded_property
    def design(self) -> TwoWayDesign:
        return TwoWayDesign(self.nuisance.sets, self.splines.banded(), self.nuisance.controls)

    @threaded_property
    def layout(self) -> TwoWayDesign:
        """The design without its rows, which says where each coefficient is."""
        none, banded = np.empty(0, np.int64), Banded.none(0)._replace(width=self.splines.width)
        sets = [each.take(none) for each in self.nuisance.sets]
        return TwoWayDesign(sets, banded, self.nuisance.controls[:, none])

    def part(self, k: int, exact: bool = True) -> Part:
        """Its rows are in the order in which products with the design are quickest."""
        if not (found := self._parts.get(k)):
            small = self.panel.nobs <= _MOST_KEPT_ROWS
            rows = self.splines.in_runs(range(self.count) if self.n_parts == 1 else [k])
            banded = self.splines.banded(rows, np.float64 if exact or small else np.float32)
            sets = [each.take(rows) for each in self.nuisance.sets]
            controls = self.nuisance.controls.take(rows, axis=1)
            design, places = TwoWayDesign(sets, banded, controls).compact()
            design, order = design.joined()
            found = Part(rows[order], design, places)
            if small:
                self._parts[k] = found
        return found

    def by_part(self, compute: Callable[[Part], Value], exact: bool = True) -> list[Value]:
        """What ``compute`` gives for each."""
        parts, work = range(self.n_parts), 50 * self.panel.nobs
        return self.runner.map(lambda k: compute(self.part(k, exact)), parts, "", work)

    def constant_selector(self, group: int | None) -> Floats:
        """The matrix that reads a group's constant terms, or the controls, off the coefficients."""
        design, splines = self.layout, self.splines
        if group is None:
            return self.nuisance.control_selector(design)
        selector = np.zeros((len(splines.const_scale), design.size))
        selector[:, design.shared.start + splines.const[group]] = np.diag(1 / splines.const_scale)
        return selector

    def through_subtracted(self, products: Floats) -> Floats:
        """How sums over rows of what is subtracted respond to the coefficients.

        ``products`` ``(k, size)`` are the same for sums of the whole fit.
        """
        design, splines = self.layout, self.splines
        found, start = products.copy(), design.shared.start
        found[:, start + splines.curves] = found[:, start + splines.intercepts] = 0
        intercepts = products[:, start + splines.intercepts]
        if self.estimator.constant_effects:  # they take the level of their group's intercept
            found[:, start + splines.intercepts] += intercepts.sum(2, keepdims=True) * self._levels
        else:
            own = found[:, design.of_effects[0]].reshape(len(found), self.panel.n_entities, -1)
            kept = np.arange(own.shape[2]) > self.nuisance.degree
            found[:, design.of_effects[0]] = (own * kept).reshape(len(found), -1)
        if self._periods_take_curve:
            if self.panel.time_effects == "common":
                shares = np.array([[len(rows) / self.panel.nobs] for rows in self.members])
                intercepts = intercepts.sum(axis=1, keepdims=True) * shares
            found[:, start + splines.intercepts] += intercepts
        return found

    @threaded_property
    def identified(self) -> tuple[Bools, Bools]:
        """Whether each group's terms ``(K, d)``, and the controls, vary apart from all the rest."""
        (reduced, whole), splines = self.grams(), self.splines
        width = len(whole)
        flat = np.r_[splines.const.ravel(), splines.width : width].astype(int)
        # A curve needs only its regressor to be free; a stretch without data is the windows' job.
        curves = np.eye(width)[splines.curves].sum(axis=2)
        curves = curves.reshape(self.count * splines.curves.shape[1], width)
        directions = np.vstack([curves, np.eye(width)[flat]])
        gram, raw = (directions @ m @ directions.T for m in (reduced, whole))
        free = variance_inflation(gram, np.diag(raw)) < _MOST_INFLATION
        alone = variance_inflation(reduced, np.diag(whole)) < _MOST_INFLATION
        free[len(curves) :] &= alone[flat]
        x, const, controls = np.split(free, np.cumsum([len(curves), splines.const.size]))
        intercept = np.full(self.count, self._intercepts_are_free(reduced, whole))
        x, const = x.reshape(splines.curves.shape[:2]), const.reshape(splines.const.shape)
        return self.panel.terms.arrange(x, intercept, const), self.nuisance.identified_controls(
            controls
        )

    def grams(self) -> tuple[Floats, Floats]:
        """What identifies the shared coefficients, with the effects partialled out and before."""

        def of_part(part: Part) -> tuple[Ints, Floats]:
            equations = NormalEquations(part.design, np.ones(len(part.rows)))
            return part.places[part.design.shared] - start, np.array(
                [equations.reduced, equations.raw]
            )

        start, size = self.layout.shared.start, self.layout.size
        found = np.zeros((2, size - start, size - start))
        for places, grams in self.by_part(of_part, exact=False):
            found[:, places[:, None], places] = grams
        return found[0], found[1]

    def _intercepts_are_free(self, reduced: Floats, whole: Floats) -> bool:
        """Whether absorbed terms leave the groups' intercepts all but their levels."""
        if not (self.splines.intercepts.size and self.panel.absorbed):
            return True
        places = np.ix_(*[self.splines.intercepts.ravel()] * 2)
        size = np.sqrt(np.diag(whole[places])) + 1e-100
        left, raw = (
            np.sum(np.linalg.eigvalsh(m[places] / np.outer(size, size)) > 1 / _MOST_INFLATION)
            for m in (reduced, whole)
        )
        return bool(left >= raw - self.count)

    @threaded_property
    def _basis(self) -> Floats:
        """The splines at the index's distinct values."""
        return self.splines.basis.table(self.panel.index_ranks[0])

    @threaded_property
    def _levels(self) -> Floats:
        """``(K, size)``: each spline's mean over a group's rows."""
        codes, weights = self.panel.index_ranks[1], row_weights(self.panel)
        mass = np.array(
            [np.bincount(codes[r], weights[r], len(self._basis.T)) for r in self.members]
        )
        return np.asarray(mass @ self._basis.T / mass.sum(axis=1, keepdims=True))

    @threaded_property
    def _periods_take_curve(self) -> bool:
        """Whether a curve in the index could pass between the time effects and the others."""
        panel, (codes, period) = self.panel, self.nuisance.periods
        index = np.zeros(len(codes))
        index[period] = panel.z
        common = np.array_equal(index[period], panel.z)
        return panel.time_effects != "none" and self.splines.size > 1 and common

    def _solve(self, loss: Loss) -> GlobalEstimates:
        panel, design, nuisance, entity = self.panel, self.layout, self.nuisance, self.panel.entity
        y = panel.y - entity_medians(panel, panel.y)[entity]
        unit = typical_size(y)
        with self.runner.counting("Fixed effects"):
            coef, width, holds = self._coefficients(y / unit, loss)
        coef = unit * coef
        slopes, places = np.zeros(design.size), design.shared.start + self.splines.curves
        slopes[places] = coef[places]
        fitted, by_slopes = self._times(np.array([coef, slopes]))
        resid = y - fitted
        const = np.array([self.constant_selector(k) @ coef for k in range(self.count)])
        controls = self.constant_selector(None) @ coef
        timed, absorbed = nuisance.read([coef[part] for part in design.of_effects], controls)

        # What is left of the fit is the entity effects, with any curves in the index alone.
        flat = np.einsum("nc,nc->n", panel.const, const[self.group]) + panel.controls @ controls
        rest = panel.y - resid - by_slopes - flat - timed
        rest -= nuisance.absorbed_part(absorbed, entity, panel)
        rivals = any(not term.listed and term.centred is None for term in panel.absorbed)
        if self.splines.size > 1 and rivals:
            # A curve that absorbed terms could hold as well is theirs, so that the split is unique.
            curves = self._intercepts(self.group, nuisance.degree)
            by_period, tables = Nuisance(panel, self.labels).read_overlap(rest, curves)
            timed, absorbed = timed + by_period, list(map(np.add, absorbed, tables))
            rest -= by_period + nuisance.absorbed_part(tables, entity, panel)
        taken = timed + self._curves_in(rest, nuisance.owner) if self._periods_take_curve else timed
        periods, entities = nuisance.period_table(taken), np.zeros(panel.n_entities)
        if self.estimator.constant_effects:
            rest += timed - nuisance.time_part(periods, entity, panel)
            entities = panel.entity_means(rest - self._curves_in(rest, self.group))
        return GlobalEstimates(
            const=const,
            controls=controls,
            periods=periods,
            entities=entities,
            resid=resid,
            absorbed=absorbed,
            curves=self.splines.read_curves(coef[design.shared]),
            splines=self._most_splines,
            pooled=self._pooled,
            width=unit * width,
            holds=holds,
        )

    def _coefficients(self, y: Floats, loss: Loss) -> Solved:
        """For a response of about unit size."""
        weights, coef = row_weights(self.panel), np.zeros(self.layout.size)

        def solve(part: Part) -> None:
            problem = part.design, y[part.rows], weights[part.rows], loss
            coef[part.places] = solve_design(*problem, self.estimator.solver, self.runner)

        self.by_part(solve)
        return Solved(coef)

    def _times(self, coef: Floats) -> Floats:
        """The fitted values ``(k, n)`` of coefficients ``(k, size)``."""
        fitted = np.empty((len(coef), self.panel.nobs))

        def fill(part: Part) -> None:
            fitted[:, part.rows] = part.design.times(coef.take(part.places, axis=1))

        self.by_part(fill)
        return fitted

    def _intercepts(self, owner: Ints, degree: int = 0) -> TwoWayDesign:
        """A spline for each ``owner``, beside a polynomial of ``degree`` for each entity."""
        own = Nuisance(self.panel.bare(self.panel.y), degree=degree).sets
        return TwoWayDesign(own, self.splines.intercept_bands(owner))

    def _curves_in(self, values: Floats, owner: Ints) -> Floats:
        """The spline of mean zero that each ``owner``'s rows follow, beside entity constants."""
        panel, codes = self.panel, self.panel.index_ranks[1]
        design = self._intercepts(owner)
        coef = NormalEquations(design, np.ones(panel.nobs)).least_squares(values)
        curves = (coef[design.shared].reshape(-1, len(self._basis)) @ self._basis)[owner, codes]
        weights = row_weights(panel)
        means = np.bincount(owner, weights * curves) / np.bincount(owner, weights)
        return np.asarray(curves - means[owner])
