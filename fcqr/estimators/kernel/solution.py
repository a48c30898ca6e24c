"""The kernel estimator's values: curves, predictions, effects, and the problems behind them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.estimators.kernel.influences import KernelInfluences
from fcqr.estimators.solution import Solution
from fcqr.fitting.factors import loadings_in
from fcqr.fitting.state import Finding, Fit
from fcqr.inference.influences import Influences
from fcqr.panel import Panel
from fcqr.panel.scaling import row_weights
from fcqr.smoothing import GlobalFit, Nuisance, PooledCurve

if TYPE_CHECKING:
    import cvxpy


class KernelSolution(Solution):
    """Each group's problem (3.4), solved at whichever points are asked for."""

    def __init__(self, fit: Fit, curves: Sequence[PooledCurve]) -> None:
        self._fit, self._estimator, self.curves = fit, fit.options.estimator, curves
        self.runner, self.global_fit = curves[0].runner, curves[0].global_fit
        self._panel, self._labels = fit.data.panel, fit.grouping.labels
        if self.global_fit:
            self._panel, self._labels = self.global_fit.panel, self.global_fit.labels

    @cached_property
    def _nuisance(self) -> Nuisance:
        return Nuisance(self._panel, self._labels)

    def findings(self) -> list[Finding]:
        """What a fit should say of the method."""
        return []

    def coef(self, group: int, at: Floats) -> Floats:
        return self.curves[group].coef(at) - self.curves[group].level

    def coef_by_row(self, group: int, at: Floats) -> Floats:
        return self.curves[group].coef_by_row(at) - self.curves[group].level

    def influences(self) -> Influences:
        return KernelInfluences(self._panel, self.curves, self._fit.options.bias)

    def nodes(self, groups: Sequence[int], rows: Panel) -> tuple[Floats, Floats]:
        bandwidth = min(self.curves[k].bandwidth for k in groups)
        return self._estimator.domain.quadrature(rows, bandwidth)

    def evaluate(self, entity: Ints, rows: Panel, at: Floats) -> Floats:
        values, columns = np.full((2, len(entity)), np.nan), rows.term_columns()

        def fill(code: int) -> None:
            members = self._labels == code
            if len(own := np.flatnonzero(members[entity])):
                position = (np.cumsum(members) - 1)[entity[own]]
                values[:, own] = self.curves[code].predict(position, columns[own], at[own])

        self.runner.map(fill, range(len(self.curves)), "Group curves", 20 * self._panel.nobs)
        if self.global_fit and len(at):
            effects = self.global_fit.effects(self._estimator.loss_at(at[0]))
            nuisance = self.global_fit.nuisance
            values[0] += nuisance.common(effects, entity, rows)
            if rows.absorbed:
                shared = np.broadcast_to(nuisance.shared_movement(effects), effects.periods.shape)
                values[1] += nuisance.absorbed_part(effects.absorbed, entity, rows)
                values[1] -= nuisance.time_part(shared, entity, rows)
        return values

    def misses(self, fitted: Floats) -> Floats:
        panel, order = self._panel, self._panel.order(self._panel.y)
        null = self._estimator.loss.centres(panel.y[order], row_weights(panel)[order], panel.starts)
        return np.asarray(panel.y - np.array([fitted, null[panel.entity]]))

    def settles(self, entity: Ints, rows: Panel) -> Bools:
        return self._nuisance.determined(entity, rows)

    def extrapolates(self, entity: Ints, at: Floats) -> Bools:
        if self._fit.direct_effects:
            return np.zeros(len(entity), dtype=bool)
        reach = np.array([curve.bandwidth for curve in self.curves])[self._labels[entity]]
        z, starts = self._panel.z, self._panel.starts
        return np.asarray(
            (at < z[starts[entity]] - reach) | (at > z[starts[entity + 1] - 1] + reach)
        )

    def held_ends(self, entity: Ints, rows: Panel) -> Floats:
        change = np.zeros(len(entity))
        for code, curve in enumerate(self.curves):
            own = self._labels[entity] == code
            change[own] = curve.held_ends(rows.x[own], rows.z[own])
        return change

    def entity_residuals(self) -> tuple[Floats, int] | None:
        """Each window's own effects would take too much of an entity's deviation."""
        if self._estimator.constant_effects or not self._estimator.domain.degree:
            return None
        whole = self.global_fit or GlobalFit(
            self._panel, self._labels, self._estimator, self.runner
        )
        return whole.effects().resid, whole.nuisance.degree

    def time_effects(self) -> tuple[Floats, Ints, Ints]:
        assert self.global_fit
        effects, nuisance = self.global_fit.effects(), self._nuisance
        count = len(self.curves) if self._panel.time_effects == "group" else 1
        table = (effects.periods + nuisance.shared_movement(effects))[:count].T
        return table, nuisance.periods[1], nuisance.owner

    def loadings(self) -> Floats:
        factors, effects = self._fit.data.factors, self.global_fit and self.global_fit.effects()
        if not (factors and effects):
            return np.empty((len(self._labels), 0))
        return loadings_in(self._nuisance, self._labels, factors.paths, effects.absorbed)

    def program(self, group: int, at: float) -> cvxpy.Problem:
        return self.curves[group].program(at, by_entity=self._fit.options.effects_by_data)

    def global_program(self, at: float | None) -> cvxpy.Problem | None:
        loss = self._estimator.loss if at is None else self._estimator.loss_at(at)
        return self.global_fit.program(loss) if self.global_fit else None
