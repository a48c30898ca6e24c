"""A short panel's quantiles: the kernel estimator on its pooled panel, and its entities' levels."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.estimators.kernel.solution import KernelSolution
from fcqr.estimators.leave_out.influences import LeaveOutInfluences
from fcqr.fitting import pipeline, short
from fcqr.fitting.state import Finding, Fit
from fcqr.panel import Panel
from fcqr.panel.scaling import row_weights, typical_size
from fcqr.runtime import Runner
from fcqr.smoothing import LeaveOut, Nuisance
from fcqr.solvers.dispatch import solve_design
from fcqr.solvers.loss import Loss
from fcqr.solvers.twoway import TwoWayDesign

if TYPE_CHECKING:
    import cvxpy


def smoothed(fit: Fit) -> KernelSolution:
    """The kernel estimator, with leave-out effects if ``fit`` has those."""
    if fit.options.leaves_out:
        return LeaveOutSolution(fit)
    return KernelSolution(fit, pipeline.group_curves(fit))


class LeaveOutSolution(KernelSolution):
    """To the kernel estimator each group is one entity, so entities' codes are translated."""

    def __init__(self, fit: Fit) -> None:
        options, self._groups = fit.options, fit.grouping.labels
        runner = Runner(options.n_jobs, options.progress)
        self._pooled = LeaveOut(
            fit.data.panel, self._groups, options.estimator, runner, fit.effects
        )
        bandwidths = [choice.value for choice in fit.bandwidths]
        super().__init__(fit, self._pooled.curves(bandwidths, fit.direct_effects))
        self._levels: dict[Loss, Floats] = {}

    def findings(self) -> list[Finding]:
        return list(short.on_leave_out(self._fit, self._pooled))

    def influences(self) -> LeaveOutInfluences:
        return LeaveOutInfluences(self._pooled, self.curves, self._fit.options.bias)

    def evaluate(self, entity: Ints, rows: Panel, at: Floats) -> Floats:
        if not len(at):
            return np.empty((2, 0))
        loss = self._estimator.loss_at(at[0])
        if loss not in self._levels:
            self._levels = {loss: self._fit_levels(loss, at[0])}
        return np.asarray(self._of_groups(entity, rows, at) + self._levels[loss][entity])

    def _of_groups(self, entity: Ints, rows: Panel, at: Floats) -> Floats:
        return super().evaluate(self._groups[entity], self._pooled.with_means(rows, entity), at)

    def _fit_levels(self, loss: Loss, at: float) -> Floats:
        """``(N,)``: each entity's effect, and the quantile of a new row's error about it.

        That is fitted to the rows' errors about their own effects, before they were stretched.
        """
        pooled, panel, twin = self._pooled, self._pooled.panel, self._panel
        points = panel.z if self._estimator.domain.degree else np.full(panel.nobs, at)
        left = np.nan_to_num(
            panel.y - pooled.others - self._of_groups(panel.entity, panel, points)[0]
        )
        rows, unit = pooled.pooled_fit.rows, typical_size(left)
        design, solver = TwoWayDesign(pooled.pooled_fit.nuisance.sets[:1]), self._estimator.solver
        coef = solve_design(design, left[rows] / unit, row_weights(twin), loss, solver, self.runner)
        left[rows] = unit * design.times(coef)
        return pooled.effects + panel.entity_means(left)

    def misses(self, fitted: Floats) -> Floats:
        """Each row is left out of both. An entity's own quantile would pass through its rows."""
        pooled, panel = self._pooled, self._pooled.panel
        count, weights = panel.lengths[panel.entity], row_weights(panel)
        null = np.where(count > 1, panel.within(panel.y) * count / np.maximum(count - 1, 1), np.nan)
        order = np.argsort(null)[: np.sum(count > 1)]
        null -= self._estimator.loss.centres(null[order], weights[order], np.array([0, len(order)]))
        resid = panel.y - fitted + pooled.effects[panel.entity] - pooled.others
        return np.where(count > 1, [resid, null], np.nan)

    def settles(self, entity: Ints, rows: Panel) -> Bools:
        return Nuisance(self._pooled.panel, self._groups).determined(entity, rows)

    def extrapolates(self, entity: Ints, at: Floats) -> Bools:
        return np.zeros(len(entity), dtype=bool)

    def held_ends(self, entity: Ints, rows: Panel) -> Floats:
        return super().held_ends(self._groups[entity], rows)

    def time_effects(self) -> tuple[Floats, Ints, Ints]:
        assert self.global_fit
        count = len(self.curves) if self._panel.time_effects == "group" else 1
        nuisance = Nuisance(self._pooled.panel, self._groups)
        return self.global_fit.effects().periods[:count].T, nuisance.periods[1], nuisance.owner

    def loadings(self) -> Floats:
        return np.empty((len(self._groups), 0))

    def program(self, group: int, at: float) -> cvxpy.Problem:
        return self.curves[group].program(at)
