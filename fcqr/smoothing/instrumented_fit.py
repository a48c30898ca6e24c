"""The global fit of a model with instruments, and its first stage."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import centred, entity_medians, row_weights, typical_size
from fcqr.smoothing.global_fit import GlobalFit, Solved
from fcqr.smoothing.splines import GroupSplines
from fcqr.solvers.loss import CheckLoss, Loss, SquaredLoss
from fcqr.solvers.moments import Moments, scores
from fcqr.solvers.twoway import TwoWayDesign

# The logistic step's width, in the residuals' typical sizes, times the fourth root of the rows.
# Its bias then vanishes as fast as the standard error, and is about a tenth of it.
_WIDTH = 1.0
_APPROACH = (8, 3)  # multiples of it, through which Newton's method comes from least squares
#: The Jacobian takes a step so many times as wide, since the equations' own leaves it noisy.
JACOBIAN_WIDTH = 1.5
_FIRST_STAGE_SPLINES = 4  # it only weighs the instruments, and more would follow the errors


class InstrumentedFit(GlobalFit):
    """Its coefficients solve `Moments`. An instrument has a curve if an endogenous term does."""

    @cached_property
    def moments(self) -> tuple[Moments, Ints]:
        """The equations, and where this fit's coefficients are among theirs."""
        panel, d, c = self.panel, self.panel.n_terms, self.panel.const.shape[1]
        joint = _beside(panel, centred(panel, panel.instruments))
        splines = GroupSplines(joint, self.members, self.splines.size)
        design = TwoWayDesign(self.nuisance.sets, splines.banded(), self.nuisance.controls)
        curves = splines.curves[:, :d]
        own = [curves.reshape(self.count, -1), splines.intercepts, splines.const[:, :c]]
        shared = np.arange(design.size - design.shared.start)
        regressors = np.r_[np.hstack(own).ravel(), shared[design.banded.width :]]
        bent = curves[:, [j for j in panel.endogenous if j < d]]
        flat = splines.const[:, [j - d for j in panel.endogenous if j >= d]]
        instruments = np.setdiff1d(shared, np.r_[bent.ravel(), flat.ravel()])
        rough = np.diff(np.eye(len(shared))[bent], axis=2).reshape(-1, len(shared))[:, regressors]
        weights = row_weights(panel)
        moments = Moments(design, regressors, instruments, weights, rough if len(rough) else None)
        return moments, np.r_[np.arange(design.shared.start), design.shared.start + regressors]

    def grams(self) -> tuple[Floats, Floats]:
        return self.moments[0].projected, self.moments[0].raw

    def _coefficients(self, y: Floats, loss: Loss) -> Solved:
        (moments, places), panel = self.moments, self.panel
        self.runner.count(1)
        coef = start = moments.least_squares(y)
        if not isinstance(loss, CheckLoss):
            return Solved(coef[places])
        resid = y - moments.design.times(coef)
        size = typical_size(resid - entity_medians(panel, resid)[panel.entity])
        width = _WIDTH * float(np.clip(size, 1e-6, 1)) * panel.nobs**-0.25
        for multiple in _APPROACH:
            coef, _ = moments.solve(y, loss, coef, multiple * width, exact=False)
        coef, holds = moments.solve(y, loss, coef, width)
        return Solved((coef if holds else start)[places], width, holds)

    def scores(self, loss: Loss | None = None, widened: float = 1.0) -> tuple[Floats, Floats]:
        """Each row's score and its slope, under a step that is so many times as wide."""
        loss, effects = loss or self.estimator.loss, self.effects(loss)
        return scores(loss, effects.resid, widened * effects.width)

    def relevance(self, group: int) -> float:
        """The share of the first stage's strength that is left among the rows near the quantile.

        Only those rows move the equations. An offer that few of them take up says little there.
        """
        if not isinstance(self.estimator.loss, CheckLoss):
            return 1.0
        rows, terms = self.members[group], list(self.panel.endogenous)
        actual = np.hstack([self.panel.x, self.panel.const])[rows][:, terms]
        moved, weights = self.fitted_terms[rows][:, terms], row_weights(self.panel)[rows]

        def strength(mass: Floats) -> Floats:
            own, fitted = (v - np.average(v, axis=0, weights=mass) for v in (actual, moved))
            return np.asarray(
                (mass @ (own * fitted)) ** 2 / (mass**2 @ (own * fitted) ** 2 + 1e-100)
            )

        slope = self.scores(None, JACOBIAN_WIDTH)[1][rows]
        return float(
            np.clip(strength(weights * slope) / (strength(weights) + 1e-100), 1e-6, 1).min()
        )

    def slopes(self) -> Floats:
        """``(n, terms)``: each row's coefficients, by the splines."""
        found = np.empty(self.panel.x.shape)
        for k, rows in enumerate(self.members):
            found[rows] = self.curves(k, self.panel.z[rows]).reshape(len(rows), -1)
        return np.hstack([found, self.effects().const[self.group]])

    @cached_property
    def fitted_terms(self) -> Floats:
        """``(n, terms)``: the regressors, each endogenous one as the instruments move it."""
        panel, found = self.panel, np.hstack([self.panel.x, self.panel.const])
        moving, m = centred(panel, panel.instruments), panel.instruments.shape[1]
        first = _beside(panel, moving, exogenous=True)
        mean = replace(self.estimator, loss=SquaredLoss(), solver="auto")
        for j in panel.endogenous:
            stage = replace(first, y=found[:, j].copy())
            fit = GlobalFit(
                stage, self.labels, mean, self.runner, most_splines=_FIRST_STAGE_SPLINES
            )
            for k, rows in enumerate(self.members):
                curved = min(panel.endogenous) < panel.n_terms
                coef = fit.curves(k, panel.z[rows]) if curved else fit.effects().const[k]
                found[rows, j] = np.sum(moving[rows] * coef[..., -m:], axis=1)
        return found

    def second_stage(self) -> Panel:
        """A panel without instruments that has this fit's slopes and residuals.

        An entity's own slopes there depart from its group's only if its structural ones do,
        whatever its first stage. So groups and bandwidths can be chosen on it.
        """
        panel, fitted = self.panel, self.fitted_terms
        y = panel.y - np.sum((np.hstack([panel.x, panel.const]) - fitted) * self.slopes(), axis=1)
        x, const = map(np.ascontiguousarray, np.split(fitted, [panel.n_terms], axis=1))
        return replace(panel.uninstrumented(), y=y, x=x, const=const)


def _beside(panel: Panel, instruments: Floats, exogenous: bool = False) -> Panel:
    """The panel whose last terms are the ``instruments``, after all or the ``exogenous`` ones."""
    blocks = list(panel.exogenous() if exogenous else (panel.x, panel.const))
    block = int(min(panel.endogenous) >= panel.n_terms)
    blocks[block] = np.hstack([blocks[block], instruments])
    return replace(panel.uninstrumented(), x=blocks[0], const=blocks[1])
