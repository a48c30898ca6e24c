"""Where a group's thresholds lie: the least loss over the values of the index, and its interval.

An exact fit at one candidate bounds the loss at every other, since its coefficients could be kept
while rows change sides. So the search solves an even grid, and then always the candidate whose
bound is least. In a small panel that is every candidate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fcqr._typing import Floats
from fcqr.estimators.steps.regimes import Regimes, candidates
from fcqr.fitting.steps import CRITICAL, Threshold
from fcqr.inference.residuals import zero_tolerance
from fcqr.panel import Panel
from fcqr.panel.scaling import centred, entity_medians, row_weights, spread, typical_size
from fcqr.runtime import Runner
from fcqr.smoothing import Estimator, Nuisance, serial
from fcqr.solvers.dispatch import solve_design
from fcqr.solvers.twoway import TwoWayDesign

# Rows times exact fits, in one search; and the fewest fits, half of which make the grid.
_WORK, _FEWEST_FITS = 200_000, 32
_MOST_ROUNDS = 3  # of moving each threshold given the others (Bai 1997); one is usually enough
_NEAR_SHARE, _NEAR_VALUES = 0.1, 10  # on either side of a threshold, which show the noise there
_MOST_DRAWN = 500  # points of a profile that are kept, beside those near its least


class _Solved(NamedTuple):
    loss: float
    resid: Floats
    jump: Floats  # what lying above the last threshold adds to each row's fitted value


class Search:
    """That of one group's ``panel``, whose other terms are fitted anew at each candidate."""

    def __init__(
        self, panel: Panel, regimes: Regimes, min_share: float, estimator: Estimator, runner: Runner
    ) -> None:
        self._panel, self._min_share, self._estimator = panel, min_share, estimator
        self._runner, self._weights, nuisance = runner, row_weights(panel), Nuisance(panel)
        x = (panel.x - panel.x.mean(axis=0) * regimes.has_levels) / spread(panel, panel.x)
        fixed = np.hstack([x, panel.const, regimes.direct(panel.z)])
        self._sets = nuisance.sets
        self._fixed = np.vstack(
            [nuisance.controls, (centred(panel, fixed) / spread(panel, fixed)).T]
        )
        self._moving = np.vstack([x.T, *[np.ones(panel.nobs)] * regimes.has_levels])
        y = panel.y - entity_medians(panel, panel.y)[panel.entity]
        self._y, self._zero = y / typical_size(y), zero_tolerance(panel) / typical_size(y)

    def one_more(self, cuts: Floats) -> list[Threshold]:
        """The thresholds once the best further one has joined ``cuts``, and each has moved."""
        found: list[Threshold | None] = [None] * (len(cuts) + 1)
        cuts = np.append(cuts, np.nan)
        for turn in range(-1, _MOST_ROUNDS * len(cuts)):
            if all(found):
                break
            k = turn % len(cuts)
            best = self._locate(np.delete(cuts, k), cuts[k])
            found = found if best.at == cuts[k] else [None] * len(cuts)
            found[k], cuts[k] = best, best.at
        settled = [
            each or self._locate(np.delete(cuts, k), cuts[k], held=True)
            for k, each in enumerate(found)
        ]
        return sorted(settled, key=lambda each: each.at)

    def _locate(self, others: Floats, start: float, held: bool = False) -> Threshold:
        """One threshold given the ``others``, from ``start``. If ``held`` there, its interval."""
        values = candidates(self._panel, others, self._min_share)
        budget = min(max(_WORK // self._panel.nobs, _FEWEST_FITS), len(values))
        bounds, exact = np.full((2, len(values)), np.inf)
        grid = np.linspace(0, len(values) - 1, budget // 2).round().astype(int).tolist()
        waiting = list(dict.fromkeys([*np.flatnonzero(values == start).tolist(), *grid]))
        work = 20 * self._panel.nobs * len(waiting)
        for _ in range(budget - len(waiting) + 1):

            def solve(g: int) -> tuple[float, Floats]:
                solved = self._solve(others, values[g])
                return solved.loss, self._bounds(solved, values[g], values)

            for g, (loss, above) in zip(
                waiting, self._runner.map(solve, waiting, "Thresholds", work)
            ):
                exact[g], bounds = loss, np.minimum(bounds, above)
            waiting = [int(np.argmin(np.where(np.isinf(exact), bounds, np.inf)))]
        # Of candidates whose losses differ by rounding, the lowest is taken.
        best = int(np.argmax(values == start if held else exact <= exact.min() * (1 + 1e-10)))
        rise = np.maximum(np.minimum(bounds, exact) - exact[best], 0)
        statistic = rise / self._unit(self._solve(others, values[best]), values[best])
        beside = np.sort(others).searchsorted(values)  # past another, it would be that threshold
        inside = values[(statistic <= CRITICAL) & (beside == beside[best])]
        every = self._panel.index_ranks[0]
        drawn = np.arange(len(values)) % -(-len(values) // _MOST_DRAWN) == 0
        drawn |= np.argsort(np.argsort(statistic, kind="stable")) < _MOST_DRAWN
        return Threshold(
            at=float(values[best]),
            lower=float(inside[0]),
            upper=float(every[every.searchsorted(inside[-1]) + 1]),  # all below it divide alike
            candidates=values[drawn],
            statistic=statistic[drawn],
        )

    def _solve(self, others: Floats, cut: float) -> _Solved:
        panel, estimator = self._panel, self._estimator
        steps = [self._moving * (panel.z > each) for each in (*others, cut)]
        design = TwoWayDesign(self._sets, dense=np.vstack([self._fixed, *steps]))
        loss, solver = estimator.loss, estimator.solver
        coef = solve_design(design, self._y, self._weights, loss, solver, self._runner)
        resid = self._y - design.times(coef)
        jump = coef[-len(self._moving) :] @ self._moving
        return _Solved(float(self._weights @ loss.value(resid)), resid, jump)

    def _bounds(self, solved: _Solved, cut: float, at: Floats) -> Floats:
        """The loss with a threshold at each of ``at``, under the coefficients of ``cut``."""
        (values, codes), value = self._panel.index_ranks, self._estimator.loss.value
        below = solved.resid + solved.jump * (self._panel.z > cut)
        above = self._weights * value(below - solved.jump)
        changes = np.bincount(codes, self._weights * value(below) - above)
        return np.asarray(above.sum() + np.cumsum(changes)[values.searchsorted(at)])

    def _unit(self, solved: _Solved, cut: float) -> float:
        """What scales a rise in the loss to Hansen's (2000) statistic, whatever the variances.

        Moving a threshold adds a random walk to the loss, a step for each value of the index. This
        is its variance over four times its drift: the errors' variance, if they have only one.
        """
        panel, (values, codes) = self._panel, self._panel.index_ranks
        place, below = values.searchsorted(cut), np.cumsum(np.bincount(codes)) / panel.nobs
        near = (np.abs(below - below[place]) <= _NEAR_SHARE) | (
            np.abs(np.arange(len(values)) - place - 0.5) <= _NEAR_VALUES
        )
        rows = near[codes] & (np.abs(solved.resid) > self._zero)
        resid, jump, value = solved.resid[rows], solved.jump[rows], self._estimator.loss.value
        up, down = value(resid + jump), value(resid - jump)
        drift = self._weights[rows] @ ((up + down) / 2 - value(resid))
        noise = self._weights[rows] * (up - down) / 2
        steps = np.bincount(codes[rows], noise, len(values))[near]
        variance = max(noise @ noise, steps @ steps) / (1 - panel.n_entities / panel.nobs)
        if panel.index_is_time:
            variance *= serial.long_run_factor(
                serial.autocorrelation(steps, np.ones(len(steps) - 1, bool))
            )
        return float(variance / drift / 4) if variance > 0 and drift > 0 else 1e-100
