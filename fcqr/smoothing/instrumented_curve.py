"""A group's curves in a model with instruments: the same equations, weighted by the kernel."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import centred, spread
from fcqr.runtime import threaded_property
from fcqr.smoothing.design import columns_at, interact, polynomial
from fcqr.smoothing.group_curve import PooledCurve
from fcqr.smoothing.instrumented_fit import InstrumentedFit
from fcqr.smoothing.pooled import WIDENING, PooledSmoother
from fcqr.smoothing.records import LocalFits
from fcqr.solvers.loss import CheckLoss, Loss
from fcqr.solvers.moments import Dense, Moments

# A window widens until its first stage has about this F. With less, a few points in the tails of
# the index have no solution or a wild one, and spoil the average.
_LEAST_STRENGTH = 40.0
_LEAST_WEIGHT = 1e-8  # of a window's largest


class Window(NamedTuple):
    """One point's ``moments``, over some ``rows`` of the smoother's panel."""

    moments: Moments
    rows: Ints | slice
    kernel: Floats


class InstrumentedSmoother(PooledSmoother):
    """The local fits of a ``curve``, whose remainder has been pooled as ``panel``."""

    def __init__(self, panel: Panel, curve: InstrumentedCurve, order: Ints) -> None:
        super().__init__(panel, curve.estimator, curve.runner)
        group, self._effects, self.order = curve.panel, curve.whole.effects(), order
        self._endogenous = np.flatnonzero(np.isin(curve.regressors, group.endogenous))
        moving = centred(group, group.instruments) / spread(group, group.instruments)
        self._instruments = moving[order].T[: len(moving.T) * bool(len(self._endogenous))]
        self._noise = (spread(group, group.x[:, curve.regressors]) / self.design.x_scale) ** 2
        self._noise /= curve.whole.relevance(curve.group)
        self._resid = self._effects.resid[curve.whole.members[curve.group]][order]

    def window(self, at: float, degree: int, bandwidth: float) -> Window:
        """Its regressors are ``x`` times each power of the index in turn, and then those powers."""
        rows, _, values, codes = self.reach(at, self.radius(at, bandwidth, _LEAST_WEIGHT))
        powers = polynomial((values - at) / bandwidth, degree).take(codes, axis=1)
        kernel = self.estimator.domain.kernel.shape((values - at) / bandwidth).take(codes)
        x, w = (interact(powers, columns_at(v, rows)) for v in (self.design.x, self._instruments))
        design, d = Dense(np.vstack([x, powers, w])), self._n_terms
        endogenous = self._endogenous + d * np.arange(degree + 1)[:, None]
        instruments = np.setdiff1d(np.arange(len(design.columns)), endogenous)
        weights = kernel if self._weights is None else kernel * self._weights[rows]
        return Window(
            Moments(design, np.arange(len(x) + degree + 1), instruments, weights), rows, kernel
        )

    def _least_bandwidths(self, points: Floats, degree: int, bandwidth: float) -> Floats:
        used, widest = super()._least_bandwidths(points, degree, bandwidth), np.ptp(self._values)
        for g, at in enumerate(points.tolist()):
            while used[g] < widest and not self._is_strong(self.window(at, degree, used[g])):
                used[g] *= WIDENING
        return used

    def _is_strong(self, window: Window) -> bool:
        gram = window.moments.projected
        variance = np.diag(np.linalg.inv(gram + 1e-9 * np.eye(len(gram))))[self._endogenous]
        return bool(np.all(variance * self._noise[self._endogenous] * _LEAST_STRENGTH <= 1))

    def fit(self, at: Floats, degree: int, bandwidth: float) -> LocalFits:
        """Each point starts from the global fit. ``coef`` is NaN where there is no solution."""
        scaled, loss, used = self.design, self.estimator.loss, self.windows(at, degree, bandwidth)
        m, d = degree + 1, self._n_terms
        found = np.full((len(at), m * (d + 1)), np.nan)
        for g in np.flatnonzero(np.isfinite(used) & self._effects.holds).tolist():
            self.runner.count(1)
            moments, rows, _ = self.window(at[g], degree, used[g])
            y, holds = scaled.y[rows], True
            if isinstance(loss, CheckLoss):
                start = moments.least_squares(y - self._resid[rows] / scaled.y_scale)
                coef, holds = moments.solve(y, loss, start, self._effects.width / scaled.y_scale)
            else:
                coef = moments.least_squares(y)
            found[g] = coef[: len(found.T)] if holds else np.nan
        units = scaled.y_scale / used[:, None] ** np.arange(m)
        slopes = found[:, : m * d].reshape(len(at), m, d) * units[..., None] / scaled.x_scale
        effects = found[:, m * d :] * units - slopes @ scaled.x_centre[0]
        effects[:, 0] += scaled.y_centre[0]
        return LocalFits(at, used, used > bandwidth, slopes, effects[:, None])


class InstrumentedCurve(PooledCurve):
    """Without an index, the global fit is the model, and there is nothing local to solve."""

    @property
    def whole(self) -> InstrumentedFit:
        assert isinstance(self.global_fit, InstrumentedFit)
        return self.global_fit

    @threaded_property
    def smoother(self) -> PooledSmoother:
        pooled = self._pooled(self.remainder())
        if not self.estimator.domain.degree:
            return PooledSmoother(pooled, self.estimator, self.runner)
        return InstrumentedSmoother(pooled, self, self._order())

    def _fit(self, at: Floats, degree: int, bandwidth: float) -> LocalFits:
        def one(point: float) -> LocalFits:
            loss = self.estimator.loss_at(point)
            return self._unless_unsolved(self._with_constants(self._read(point, loss), loss), loss)

        if self.estimator.domain.degree:
            return self._unless_unsolved(super()._fit(at, degree, bandwidth), self.estimator.loss)
        work = 100 * self.panel.nobs * len(at)
        return LocalFits.joined(self.runner.map(one, at.tolist(), "Group curves", work))

    def _read(self, at: float, loss: Loss) -> LocalFits:
        effects, left = self.whole.effects(loss), self.remainder(loss)
        assert effects.curves is not None
        coef = effects.curves[self.group, self.regressors, 0]
        levels = left.entity_means(
            left.y - left.x @ coef - effects.resid[self.whole.members[self.group]]
        )
        one = np.ones(1)
        return LocalFits(at * one, np.inf * one, one < 0, coef[None, None], levels[None, :, None])

    def _unless_unsolved(self, fits: LocalFits, loss: Loss) -> LocalFits:
        if self.whole.effects(loss).holds:
            return fits
        return replace(fits, coef=np.nan * fits.coef, effects=np.nan * fits.effects)

    def validated(self) -> Panel:
        """The second stage, with the scores for errors, so that least squares can judge it."""
        rows, (score, slope) = self.whole.members[self.group], self.whole.scores()
        x, coef = (
            each[rows][:, self.regressors]
            for each in (self.whole.fitted_terms, self.whole.slopes())
        )
        left = self.remainder().uninstrumented()
        direct = left.y - self.whole.effects().resid[rows] - np.sum(left.x * coef, axis=1)
        direct += (left.x.mean(axis=0) - x.mean(axis=0)) @ coef.T
        return replace(left, x=x, y=direct + np.sum(x * coef, axis=1) + score[rows] / slope.mean())
