"""The first stage: all that does not vary with the index, from one global spline fit.

It fits the whole model under the model's own loss, with splines for the curves. Time effects,
controls, constant terms and constant entity effects are then subtracted, and the local problems
are solved on what is left. Without an index it is the model itself.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Panel, ranked
from fcqr.runtime import Runner
from fcqr.smoothing.design import interact, largest_basis, polynomial, spline_basis
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.scaling import centred, entity_medians, row_weights, spread, typical_size
from fcqr.solvers.loss import Loss
from fcqr.solvers.program import Program, state_problem
from fcqr.solvers.smoothed import orthonormalise
from fcqr.solvers.twoway import NormalEquations, SharedBlock, TwoWayDesign, variance_inflation

if TYPE_CHECKING:
    import cvxpy

# More splines than a curve is likely to need: their bias would pass into every estimate, while
# their noise averages out.
_SPLINES = 8
# An effect that varies is a quadratic here. Each further term costs every entity a row.
_OWN_DEGREE = 2
_LEAST_IDLE = 0.02  # of the rows; any regressor has a row or two at each end to itself
# A column that keeps less than 1 / this of its sum of squares is the others' but for rounding.
_MOST_INFLATION = 1e8


@dataclass(frozen=True, eq=False)
class Effects:
    """The first stage's estimates under one loss, in the caller's units.

    Attributes
    ----------
    const, controls
        The coefficients ``(K, c)`` of the constant terms, and ``(k,)`` of the controls.
    periods
        ``(K, T)``: each group's effect in each period that has rows, with mean zero over those
        rows. NaN where a group's own is unknown, and zero without time effects.
    entities
        ``(N,)``; zero where the effects vary with the index, and are left to the local fits.
    resid
        ``(n,)``.
    """

    const: Floats
    controls: Floats
    periods: Floats
    entities: Floats
    resid: Floats


def needs_first_stage(panel: Panel, estimator: Estimator) -> bool:
    """Whether the model has anything to subtract."""
    flat = panel.const.shape[1] + panel.controls.shape[1]
    return bool(flat) or panel.time_effects != "none" or estimator.constant_effects


class FirstStage:
    """The global fit of ``panel`` in the groups ``labels``. ``known`` is its earlier solution."""

    def __init__(
        self,
        panel: Panel,
        labels: Ints,
        estimator: Estimator,
        runner: Runner,
        known: Effects | None = None,
        rows: Ints | None = None,
    ) -> None:
        self.panel, self.labels, self.estimator, self.runner = panel, labels, estimator, runner
        self.count = int(labels.max()) + 1
        #: Each row's group, and each group's rows.
        self.group = labels[panel.entity]
        self.members = [np.flatnonzero(self.group == k) for k in range(self.count)]
        period = panel.period if panel.time_effects != "none" else None
        period = np.zeros(panel.nobs, dtype=np.int64) if period is None else period
        #: The periods that have an effect, and each row's position among them.
        self.codes, self.period = ranked(period)
        #: Its rows' positions in the caller's panel.
        self.rows = np.arange(panel.nobs) if rows is None else rows
        self._solved = {} if known is None else {estimator.loss: known}
        self._locks: dict[Loss, threading.Lock] = {}
        self._size = min(_SPLINES, largest_basis(panel))
        self._flat = np.hstack([panel.const, panel.controls])
        self._flat_scale = spread(panel, self._flat)

    def effects(self, loss: Loss | None = None) -> Effects:
        """The estimates under ``loss``, by default that of the fitted values."""
        loss = loss or self.estimator.loss
        with self._locks.setdefault(loss, threading.Lock()):
            if loss not in self._solved:
                self._solved[loss] = self._solve(loss)
        return self._solved[loss]

    def common(self, effects: Effects, rows: Ints) -> Floats:
        """The time effect and the controls' part in each of ``rows``."""
        periods = effects.periods[self.group[rows], self.period[rows]]
        return periods + self.panel.controls[rows] @ effects.controls

    def program(self, loss: Loss) -> cvxpy.Problem:
        """The problem in cvxpy. Its objective is in the caller's units; its columns are scaled."""
        costs = loss.costs(row_weights(self.panel))
        return state_problem(self.design.matrices(), self.panel.y, *costs)

    @cached_property
    def design(self) -> TwoWayDesign:
        """Each group's block has its curves, its intercept's curve, then the flat columns."""
        panel, blocks = self.panel, []
        flat = centred(panel, self._flat) / self._flat_scale
        for k, rows in enumerate(self.members):
            columns = np.ascontiguousarray(np.hstack([self._curve_columns(rows).T, flat[rows]]))
            own = k * self._width + np.arange(self._width)
            blocks.append(SharedBlock(rows, columns, np.concatenate([own, self._controls])))
        cells = None if panel.time_effects == "none" else self._cells[1]
        return TwoWayDesign(self._own_columns(), panel.starts, cells, blocks)

    @cached_property
    def subtracted(self) -> Bools:
        """Which of the design's coefficients belong to what is subtracted."""
        design = self.design
        mask = np.zeros(design.size, dtype=bool)
        mask[design.own], mask[design.cells] = self.estimator.constant_effects, True
        mask[design.shared][np.concatenate([self._const.ravel(), self._controls])] = True
        return mask

    def flat_selector(self, group: int | None) -> Floats:
        """The matrix that reads a group's constant terms, or the controls, off the coefficients."""
        const, controls = np.split(self._flat_scale, [self.panel.const.shape[1]])
        positions, scale = (
            (self._controls, controls) if group is None else (self._const[group], const)
        )
        selector = np.zeros((self.design.size, len(scale)))
        selector[self.design.shared.start + positions, range(len(scale))] = 1 / scale
        return selector

    @cached_property
    def identified(self) -> tuple[Bools, Bools]:
        """Whether each group's terms ``(K, d)``, and the controls, vary apart from all the rest."""
        equations = NormalEquations(self.design, np.ones(self.panel.nobs))
        d, width = self.panel.n_terms, len(equations.raw)
        flat = np.concatenate([self._const.ravel(), self._controls])
        # A curve needs only its regressor to be free; a stretch without data is the windows' job.
        curves = np.zeros((self.count, self._width, d))
        curves[:, : self._size * d] = np.tile(np.eye(d), (self._size, 1))
        directions = np.zeros((width, self.count * d + len(flat)))
        for k, block in enumerate(curves):
            directions[k * self._width : (k + 1) * self._width, k * d : (k + 1) * d] = block
        directions[flat, self.count * d + np.arange(len(flat))] = 1
        gram, raw = (directions.T @ m @ directions for m in (equations.reduced, equations.raw))
        free = variance_inflation(gram, np.diag(raw)) < _MOST_INFLATION
        alone = variance_inflation(equations.reduced, np.diag(equations.raw)) < _MOST_INFLATION
        free[self.count * d :] &= alone[flat]
        x, const, controls = np.split(free, np.cumsum([self.count * d, self._const.size]))
        trend = np.ones((self.count, int(self.panel.group_trend)), dtype=bool)
        by_group = [x.reshape(self.count, d), trend, const.reshape(self._const.shape)]
        return np.hstack(by_group), controls

    @property
    def _width(self) -> int:
        """The coefficients that each group has to itself."""
        return self._size * (self.panel.n_terms + 1) - 1 + self.panel.const.shape[1]

    @property
    def _const(self) -> Ints:
        """``(K, c)`` positions among the shared coefficients."""
        ends = self._width * np.arange(1, self.count + 1)
        return ends[:, None] + np.arange(-self.panel.const.shape[1], 0)

    @property
    def _controls(self) -> Ints:
        return self.count * self._width + np.arange(self.panel.controls.shape[1])

    @cached_property
    def _owner(self) -> Ints:
        """The set of time effects that each row takes."""
        return self.group * (self.panel.time_effects == "group")

    @cached_property
    def _cells(self) -> tuple[Ints, Ints]:
        """The occupied places in the table of effects by owner and period, and each row's."""
        return ranked(self._owner * len(self.codes) + self.period)

    @cached_property
    def _basis(self) -> Floats:
        return spline_basis(self.panel.z, self._size)

    @cached_property
    def _regressors(self) -> Floats:
        """Scaled, and centred as far as the model's intercepts make that harmless."""
        panel = self.panel
        x = centred(panel, panel.x) if self._size == 1 else panel.x
        if self._size > 1 and not panel.group_trend:
            x = x - x.mean(axis=0)
        return np.asarray((x / spread(panel, panel.x)).T)

    @cached_property
    def _moves(self) -> Bools:
        """``(n, d)``. A regressor that never moves within a group gets no curve there."""
        return np.asarray(centred(self.panel, self.panel.x) != 0)

    def _curve_columns(self, rows: Ints) -> Floats:
        basis = self._basis[:, rows]
        # The entity effects hold the level, so the intercept's curve has mean zero.
        level = np.average(basis[1:], axis=1, weights=row_weights(self.panel)[rows], keepdims=True)
        x = self._regressors[:, rows] * np.any(self._moves[rows], axis=0, keepdims=True).T
        curves = interact(basis, x)
        for j, column in enumerate(self.panel.x[rows].T):
            if (z := _where_it_varies(self.panel.z[rows], column)) is not None:
                curves[j :: len(x)] = spline_basis(z, self._size) * x[j]
        return np.vstack([curves, basis[1:] - level])

    def _own_columns(self) -> Floats:
        panel = self.panel
        degree = 0 if self.estimator.constant_effects else min(_OWN_DEGREE, self._size - 1)
        own = polynomial(panel.standard_z, degree)
        rank = np.maximum(panel.lengths // 4, 1)  # a short entity keeps the smoothest columns
        orthonormalise(own, panel.starts, len(own), rank, np.empty((panel.n_entities, 0, 0)))
        return own

    def _optimum(self, y: Floats, loss: Loss) -> Floats:
        """The coefficients, from cvxpy if it is asked for or the loss's own solver falls short."""
        solver, weights = self.estimator.solver, row_weights(self.panel)
        self.runner.count(1)
        if solver == "auto":
            with self.runner.counting("First stage"):
                coef, optimal = loss.solve_two_way(self.design, y, weights)
            if optimal:
                return coef
            self.runner.count(0, handovers=1)
        return np.concatenate(Program(self.design.matrices(), y, loss, solver).solve(weights, loss))

    def _solve(self, loss: Loss) -> Effects:
        panel, design = self.panel, self.design
        y = panel.y - entity_medians(panel, panel.y)[panel.entity]
        unit = typical_size(y)
        coef = unit * self._optimum(y / unit, loss)
        resid = y - design.times(coef)
        const = np.array([coef @ self.flat_selector(k) for k in range(self.count)])
        controls = coef @ self.flat_selector(None)

        # What is left of the fit once the regressors' part is gone: effects of every kind.
        slopes = np.zeros(design.size)
        for k in range(self.count):
            first = design.shared.start + k * self._width
            part = slice(first, first + self._size * panel.n_terms)
            slopes[part] = coef[part]
        flat = np.einsum("nc,nc->n", panel.const, const[self.group]) + panel.controls @ controls
        rest = panel.y - resid - design.times(slopes) - flat
        periods = self._period_table(design.cell_matrix @ coef[design.cells], rest)
        entities = np.zeros(panel.n_entities)
        if self.estimator.constant_effects:
            entities = self._entity_effects(rest - periods[self.group, self.period])
        return Effects(
            const=const, controls=controls, periods=periods, entities=entities, resid=resid
        )

    def _period_table(self, by_row: Floats, rest: Floats) -> Floats:
        """Normalise the time effects ``by_row``, which are part of ``rest``.

        Under a common index, a curve in it could pass between them and the other effects. They
        take all of it, so that the other effects' movements average zero.
        """
        panel, table = self.panel, np.zeros((self.count, len(self.codes)))
        if panel.time_effects == "none":
            return table
        index = np.zeros(len(self.codes))
        index[self.period] = panel.z
        basis = panel.within(self._basis[1:].T)
        others = panel.within(rest - by_row)
        for owner in range(self._owner.max() + 1):
            rows = self._owner == owner
            if np.array_equal(index[self.period], panel.z):
                curve = np.linalg.lstsq(basis[rows], others[rows], rcond=None)[0]
                by_row[rows] += curve @ self._basis[1:, rows]
            by_row[rows] -= by_row[rows].mean()
        table[:] = np.nan
        table[self._owner, self.period] = by_row
        return table if panel.time_effects == "group" else table[[0] * self.count]

    def _entity_effects(self, rest: Floats) -> Floats:
        """The constants in ``rest``, which is those plus a curve of mean zero for each group."""
        panel, entities = self.panel, np.empty(self.panel.n_entities)
        for k in range(self.count):
            members = np.flatnonzero(self.labels == k)
            part, rows = panel.take(members), panel.rows_of(members)
            basis = self._curve_columns(rows)[self._size * panel.n_terms :].T
            curve = np.linalg.lstsq(part.within(basis), part.within(rest[rows]), rcond=None)[0]
            entities[members] = part.entity_means(rest[rows] - basis @ curve)
        return entities


def _where_it_varies(z: Floats, x: Floats) -> Floats | None:
    """``z`` clipped to leave out either end at which ``x`` takes one value, if there is one.

    Before any state adopts a law, its curve is flat by assumption. A spline that only touched the
    years after would get a huge coefficient, which the time effects would then have to cancel.
    """
    low, high = (
        z[x != x[z.argmin()]].min(initial=np.inf),
        z[x != x[z.argmax()]].max(initial=-np.inf),
    )
    beyond = np.mean((z < low) | (z > high))
    return np.clip(z, low, high) if low < high and beyond > _LEAST_IDLE else None
