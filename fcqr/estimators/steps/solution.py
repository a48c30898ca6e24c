"""Steps behind the interface `Solution`: each point reads its regime's terms off a linear fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.estimators.leave_out.solution import smoothed
from fcqr.estimators.linear import ONLY, linear_fit
from fcqr.estimators.solution import Solution
from fcqr.estimators.steps.regimes import Regimes
from fcqr.fitting.state import Fit
from fcqr.inference.covariance import Covariance
from fcqr.inference.estimate import Estimate
from fcqr.inference.influences import GroupInfluences, Influences, Points
from fcqr.inference.sandwich import Influence
from fcqr.panel import Panel
from fcqr.panel.scaling import row_weights

if TYPE_CHECKING:
    import cvxpy


class StepSolution(Solution):
    """That of ``fit`` in the given ``regimes``. Its errors take their thresholds as known."""

    def __init__(self, fit: Fit, regimes: Regimes) -> None:
        self.panel, self.regimes = fit.data.panel, regimes
        self.linear = smoothed(linear_fit(fit, regimes.linear(self.panel, self.panel.entity)))
        self.runner = self.linear.runner

    @classmethod
    def of(cls, fit: Fit) -> StepSolution:
        assert fit.steps
        cuts = [each.cuts for each in fit.steps.groups]
        return cls(fit, Regimes(fit.data.panel, fit.grouping.labels, cuts, fit.steps.direct))

    def coef(self, group: int, at: Floats) -> Floats:
        regimes, coef = self.regimes, self.linear.coef(group, ONLY)[0]
        table = np.array([coef[regimes.terms(r, self.panel)] for r in range(regimes.count)])
        return np.asarray(table[regimes.of(group, at)])

    def coef_by_row(self, group: int, at: Floats) -> Floats:
        return self.coef(group, at)

    def influences(self) -> Influences:
        return _StepInfluences(self, self.linear.influences())

    def nodes(self, groups: Sequence[int], rows: Panel) -> tuple[Floats, Floats]:
        cuts = np.concatenate([self.regimes.cuts[k] for k in groups])
        ends = np.unique(np.r_[cuts, rows.z.max()])
        mass = np.bincount(ends.searchsorted(rows.z), row_weights(rows), len(ends))
        return ends[mass > 0], mass[mass > 0] / mass.sum()

    def evaluate(self, entity: Ints, rows: Panel, at: Floats) -> Floats:
        return self.linear.evaluate(entity, self.regimes.linear(rows, entity), 0 * at)

    def misses(self, fitted: Floats) -> Floats:
        return self.linear.misses(fitted)

    def settles(self, entity: Ints, rows: Panel) -> Bools:
        return self.linear.settles(entity, self.regimes.linear(rows, entity))

    def extrapolates(self, entity: Ints, at: Floats) -> Bools:
        return np.zeros(len(entity), dtype=bool)

    def held_ends(self, entity: Ints, rows: Panel) -> Floats:
        return np.zeros(len(entity))

    def entity_residuals(self) -> None:
        return None

    def time_effects(self) -> tuple[Floats, Ints, Ints]:
        return self.linear.time_effects()

    def loadings(self) -> Floats:
        return self.linear.loadings()

    def program(self, group: int, at: float) -> cvxpy.Problem:
        return self.linear.program(group, 0.0)

    def global_program(self, at: float | None) -> cvxpy.Problem | None:
        return self.linear.global_program(None)


class _StepInfluences(Influences):
    def __init__(self, solution: StepSolution, linear: Influences) -> None:
        self.panel, self.control_errors, self._linear = linear.panel, linear.control_errors, linear
        self.groups = [_Group(solution, k, each) for k, each in enumerate(linear.groups)]

    def controls(self, covariance: Covariance) -> Estimate:
        return self._linear.controls(covariance)


class _Group(GroupInfluences):
    is_local = loss_varies = False

    def __init__(self, solution: StepSolution, code: int, linear: GroupInfluences) -> None:
        self._solution, self._code, self._linear = solution, code, linear
        self.panel = solution.panel.take(np.flatnonzero(solution.regimes.labels == code))
        self.rows, self.errors, self.runner = linear.rows, linear.errors, linear.runner
        self.nodes, self.linked = solution.nodes([code], self.panel), linear.linked
        self.identified = np.asarray(np.isfinite(solution.coef(code, self.nodes[0])).all(axis=0))

    def solve(self, at: Floats) -> Points:
        points, regimes = self._linear.solve(ONLY), self._solution.regimes
        whole, regime = cache(points.estimate), regimes.of(self._code, at)

        def estimate(g: int, covariance: Covariance, signed: bool) -> Estimate:
            return whole(0, covariance, True).take(regimes.terms(regime[g], self.panel))

        return points._replace(estimate=estimate, identified=self.identified)

    def mean(self) -> Floats:
        return np.asarray(self.nodes[1] @ self._solution.coef(self._code, self.nodes[0]))

    def weights(self, influence: Influence) -> Floats:
        return self._linear.weights(influence)
