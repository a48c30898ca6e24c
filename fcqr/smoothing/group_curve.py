"""One group's coefficients: the global fit's constants, and local fits to what it leaves."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import centred
from fcqr.runtime import Runner, threaded_property
from fcqr.smoothing.design import columns_at, interact, polynomial
from fcqr.smoothing.direct_effect import DirectEffectFit
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.global_fit import GlobalFit
from fcqr.smoothing.pooled import PooledSmoother, Reach
from fcqr.smoothing.programs import local_program, tied_program
from fcqr.smoothing.records import DirectEffect, LocalFits, LocalProblem
from fcqr.solvers.loss import Loss

if TYPE_CHECKING:
    import cvxpy

_CACHED_CALLS = 6  # the grid, the quartiles and the nodes, each at two degrees
_END = 0.1  # of the rows; at 0.05, forecasts through a crisis still lost 10% to a straight line


class PooledCurve:
    """Every term of one group, at any points. Terms are in the order of `Panel.terms`.

    Parameters
    ----------
    panel
        The group's own rows.
    global_fit, group
        The global fit, if the model has one, and this group's code in it.
    rows
        The position of each of its rows in the caller's panel.

    Attributes
    ----------
    direct_effect
        With constant effects, the form of the index's direct effect. Without it, each window's
        own intercept gives the fitted values.
    corrects_effects
        Whether the bias from noise in the entity effects is taken off, and not only allowed for.
    halves
        For a dynamic model, the same group with one effect for each half of an entity's periods.
    """

    def __init__(
        self,
        panel: Panel,
        estimator: Estimator,
        bandwidth: float,
        runner: Runner | None = None,
        global_fit: GlobalFit | None = None,
        group: int = 0,
        rows: Ints | None = None,
    ) -> None:
        self.panel, self.estimator, self.bandwidth = panel, estimator, bandwidth
        self.runner, self.global_fit, self.group = runner or Runner(), global_fit, group
        self.rows = np.arange(panel.nobs) if rows is None else rows
        self.halves: PooledCurve | None = None
        self.corrects_effects = False
        self.direct_effect: DirectEffect | None = None
        self._direct_fit: DirectEffectFit | None = None
        self._level: Floats | None = None
        terms = panel.terms
        self._varies: Bools = np.asarray(centred(panel, panel.term_columns()).any(axis=0))
        self._varies[terms.intercepts] = True
        #: The terms that the local problems estimate; and of them, those of ``panel.x``.
        self.local = terms.curves[self._varies[terms.curves]]
        self.regressors = np.intersect1d(self.local, terms.slopes)
        self._cache: dict[tuple[bytes, int, float], LocalFits] = {}
        self._lock, self._direct_fit_lock = threading.Lock(), threading.Lock()

    @property
    def identified(self) -> Bools:
        """The terms that the group's rows can estimate. Others are reported as NaN."""
        return self._varies & (
            self.global_fit.identified[0][self.group] if self.global_fit else True
        )

    def reported(self, coef: Floats) -> Floats:
        """``coef`` ``(..., d)``, with NaN for the terms that are not identified."""
        return np.where(self.identified, coef, np.nan)

    def coef(self, at: Floats) -> Floats:
        """The curves ``(G, d)``."""
        return self.reported(self.fit(at).coef[:, 0])

    @property
    def refits_direct_effect(self) -> bool:
        """Whether fitted values need a `direct_effect`, since no term or entity effect holds it."""
        return self.estimator.constant_effects and not len(self.panel.terms.intercepts)

    def fit(
        self, at: Floats, degree: int | None = None, bandwidth: float | None = None
    ) -> LocalFits:
        """Solve at each of ``at``. ``coef`` is NaN where no window identifies it."""
        at = np.array(at, dtype=float, ndmin=1)
        degree = self.estimator.domain.degree if degree is None else degree
        bandwidth = float(self.bandwidth if bandwidth is None else bandwidth)
        key = (at.tobytes(), degree, bandwidth)
        fits = self._cache.get(key) or self._fit(at, degree, bandwidth)
        with self._lock:
            self._cache[key] = fits
            if len(self._cache) > _CACHED_CALLS:
                del self._cache[next(iter(self._cache))]
        return fits

    def windows(self, at: Floats) -> Floats:
        """The bandwidth that :meth:`fit` would use at each of ``at``; NaN where none will do."""
        return self.smoother.windows(at, self.estimator.domain.degree, self.bandwidth)

    def remainder(self, loss: Loss | None = None) -> Panel:
        """What the global fit leaves under ``loss``, with the regressors that have curves."""
        panel, (const, entities) = self.panel, self._constants(loss)
        y = panel.y - self._common(loss) - panel.const @ const - entities[panel.entity]
        x = np.ascontiguousarray(panel.x[:, self.regressors])
        return replace(panel.bare(y), x=x, const=np.empty((0, 0)))

    def problem(self, fits: LocalFits, g: int, least: float = 0.0) -> LocalProblem:
        """The design and weights behind point ``g`` of ``fits``.

        It has every row, or those with over ``least`` of the window's largest weight.
        """
        at, h, panel, smoother = fits.at[g], fits.bandwidth[g], self.panel, self.smoother
        radius = smoother.radius(at, h, least)
        rows, starts, values, codes = Reach.of(panel.index_ranks, panel.starts, at, radius)
        powers = polynomial((values - at) / h, fits.coef.shape[1] - 1).take(codes, axis=1)
        if self.estimator.constant_effects:
            shared, own = interact(powers, self._with_intercept(rows, len(codes))), powers[:0]
            starts = starts[[0, -1]]
        else:
            x = columns_at(smoother.design.x, rows) * smoother.design.x_scale[:, None]
            shared, own = interact(powers, x), powers
        return LocalProblem(
            rows=np.arange(panel.nobs)[rows] if isinstance(rows, slice) else rows,
            shared=shared.T,
            own=own.T,
            starts=starts,
            kernel=self.estimator.domain.kernel.shape((values - at) / h).take(codes),
            resid=np.empty(0) if self.global_fit else self._resid(fits, g, rows, starts, powers),
            loss=self.estimator.loss_at(at),
            at=at,
            degree=len(powers) - 1,
            bandwidth=h,
        )

    def _with_intercept(self, rows: Ints | slice, count: int) -> Floats:
        """The regressors in ``rows``, centred unless the intercept is a term; and then ones."""
        found = np.ones((len(self.regressors) + 1, count))
        centres = self.smoother.design.x_centre[0] * (not len(self.panel.terms.intercepts))
        for column, j, centre in zip(found, self.regressors, centres):
            np.subtract(self.panel.x[rows, j], centre, out=column)
        return found

    def _resid(
        self, fits: LocalFits, g: int, rows: Ints | slice, starts: Ints, powers: Floats
    ) -> Floats:
        stretch = fits.bandwidth[g] ** np.arange(len(powers))
        coef, (terms, centres) = fits.coef[g] * stretch[:, None], self._centred_terms
        effects = np.nan_to_num(fits.effects[g]) * stretch + centres @ coef.T
        local = coef @ columns_at(terms, rows) + np.repeat(effects.T, np.diff(starts), axis=1)
        return np.asarray(self.panel.y[rows] - np.einsum("kn,kn->n", local, powers))

    def evaluate(self, entity: Ints, at: Floats) -> tuple[Floats, Floats]:
        """The coefficients ``(n, d)`` and the effect of ``entity`` at each row's ``at``."""
        if not self.direct_effect:
            return self._local(entity, at)
        coef, levels = self.coef_by_row(at), self._constants(None)[1][entity]
        return coef, levels + self.direct_fit.effects(entity, at, coef[:, self.regressors])

    def held_ends(self, x: Floats, at: Floats) -> Floats:
        """What predictions gain if the slopes of ``x`` are held in the outer shares of the index.

        A local line there rests on a few rows, and a new record of the index often comes with one
        of a regressor, which multiplies its error.
        """
        change = np.zeros(len(at))
        if self.direct_effect and self.estimator.domain.degree:
            inner = np.clip(at, *np.quantile(self.panel.z, [_END, 1 - _END], method="nearest"))
            if (rows := inner != at).any():
                step = self.coef_by_row(inner[rows]) - self.coef_by_row(at[rows])
                gaps = x[rows][:, self.regressors] - self.direct_fit.centre
                change[rows] = np.nansum(step[:, self.regressors] * gaps, axis=1)
        return change

    @property
    def direct_fit(self) -> DirectEffectFit:
        assert self.direct_effect
        with self._direct_fit_lock:
            if not self._direct_fit:
                self._direct_fit = self._fit_direct_effect(self.direct_effect.knots)
            return self._direct_fit

    def _fit_direct_effect(self, knots: int) -> DirectEffectFit:
        curves = self.coef_by_row(self.panel.z)[:, self.regressors]
        return DirectEffectFit(self.remainder(), curves, knots, self.estimator, self.runner)

    def coef_by_row(self, at: Floats) -> Floats:
        """With constant effects, the curves are held beyond the group's own range of the index."""
        at = np.clip(at, *self.estimator.domain.support(self.panel)) if self.direct_effect else at
        return self._local(np.zeros(len(at), dtype=np.int64), at)[0]

    def _local(self, entity: Ints, at: Floats) -> tuple[Floats, Floats]:
        """`evaluate`, from the local fits alone."""
        knots = self._knots
        if not self.estimator.domain.interpolates(self.panel):
            # Where an optimum is not unique it depends on the points solved before it. Knots are
            # always solved together, so a fitted row's prediction is the same in any company.
            sets = [knots] if np.isin(at, knots).any() else []
            sets += [others] if len(others := np.setdiff1d(at, knots)) else []
            fits = LocalFits.joined([self.fit(points) for points in sets])
            order = np.argsort(fits.at)
            where = order[np.searchsorted(fits.at[order], at)]
            return fits.coef[where, 0], self._effects(fits, where, entity)[:, 0]
        fits = self.fit(knots)
        left = np.clip(np.searchsorted(knots, at, side="right") - 1, 0, len(knots) - 2)
        share = (at - knots[left]) / (knots[left + 1] - knots[left])
        coef = fits.coef[left, 0] + share[:, None] * (fits.coef[left + 1, 0] - fits.coef[left, 0])
        low, high = (self._effects(fits, g, entity)[:, 0] for g in (left, left + 1))
        low, high = np.where(np.isnan(low), high, low), np.where(np.isnan(high), low, high)
        return coef, low + share * (high - low)

    def predict(self, entity: Ints, terms: Floats, at: Floats) -> tuple[Floats, Floats]:
        """Predictions without time effects and controls, and the entity effects within them.

        A row is NaN if it changes a term that never changed in this group.
        """
        coef, effect = self.evaluate(entity, at)
        seen = self.panel.term_columns()[self.panel.starts[entity]][:, ~self._varies]
        known = np.isclose(terms[:, ~self._varies], seen, rtol=1e-12, atol=0).all(axis=1)
        return np.where(known, effect + np.einsum("ij,ij->i", terms, coef), np.nan), effect

    def residuals(self) -> Floats:
        """Each row's residual from the nearest point that :meth:`evaluate` solves.

        Unlike interpolated curves, this leaves a zero where a quantile fit passes through a
        row.
        """
        panel, points = self.panel, self._knots
        fits, g = self.fit(points), np.searchsorted((points[1:] + points[:-1]) / 2, panel.z)
        local = np.einsum("nj,nkj->kn", panel.term_columns(), fits.coef[g])
        local += self._effects(fits, g, panel.entity).T
        powers = polynomial(panel.z - points[g], len(local) - 1)
        return np.asarray(panel.y - self._common() - np.sum(local * powers, axis=0))

    def average(self) -> Floats:
        """Each curve's mean over the domain."""
        at, mass = self.estimator.domain.distribution(self.panel)
        return self.reported(mass @ self.coef_by_row(at))

    @property
    def level(self) -> Floats:
        """``(d,)``: what is taken off each curve that is reported less its mean."""
        if self._level is None:
            level, centred = np.zeros(len(self._varies)), list(self.panel.centred)
            level[centred] = np.nan_to_num(self.average()[centred]) if centred else 0
            self._level = level
        return self._level

    def program(self, at: float, by_entity: bool = False) -> cvxpy.Problem:
        """Problem (3.4) at ``at``, in the caller's units.

        Under constant effects the group has one intercept, unless that is stated ``by_entity``.
        """
        levels = self._constants(None)[1]
        bandwidth = float(self.fit(np.array([at])).bandwidth[0])
        remainder = self.remainder(self.estimator.loss_at(at))
        remainder = replace(remainder, y=remainder.y - self.panel.term_columns() @ self.level)
        if self.estimator.constant_effects and by_entity:
            return tied_program(remainder, self.estimator, at, bandwidth, levels)
        return local_program(self._pooled(remainder), self.estimator, at, bandwidth)

    def _pooled(self, remainder: Panel) -> Panel:
        """The panel of the local problems.

        Once constant entity effects are subtracted, the group has one intercept, as if it were
        one entity. A direct effect of the index would otherwise pass into the curves.
        """
        if not self.estimator.constant_effects:
            return remainder
        return remainder.select(self._order(), remainder.starts[[0, -1]])

    @threaded_property
    def _knots(self) -> Floats:
        return self.estimator.domain.knots(self.panel)

    def _order(self) -> Ints:
        """The rows of the local problems. Those of a single intercept follow the index."""
        if self.estimator.constant_effects:
            return self.panel.by_index()
        return np.arange(self.panel.nobs)

    @threaded_property
    def smoother(self) -> PooledSmoother:
        return PooledSmoother(self._pooled(self.remainder()), self.estimator, self.runner)

    @threaded_property
    def _centred_terms(self) -> tuple[Floats, Floats]:
        terms = self.panel.term_columns()
        return np.ascontiguousarray(centred(self.panel, terms).T), self.panel.entity_means(terms)

    def _constants(self, loss: Loss | None) -> tuple[Floats, Floats]:
        """The global fit's coefficients of the constant terms, and its entity effects."""
        if not (global_fit := self.global_fit):
            return np.empty(0), np.zeros(self.panel.n_entities)
        effects = global_fit.effects(loss)
        return effects.const[self.group], effects.entities[global_fit.labels == self.group]

    def _common(self, loss: Loss | None = None) -> Floats | float:
        """What the time effects and the controls add to each of the group's rows."""
        if not (global_fit := self.global_fit):
            return 0.0
        entity = np.flatnonzero(global_fit.labels == self.group)[self.panel.entity]
        return global_fit.nuisance.common(global_fit.effects(loss), entity, self.panel)

    def _fit(self, at: Floats, degree: int, bandwidth: float) -> LocalFits:
        if not (self.global_fit and self.estimator.loss_varies):
            return self._with_constants(self.smoother.fit(at, degree, bandwidth), None)

        def one(point: float) -> LocalFits:
            """Each loss leaves a remainder of its own."""
            loss = self.estimator.loss_at(point)
            smoother = PooledSmoother(self.remainder(loss), self.estimator, self.runner)
            return self._with_constants(smoother.fit(np.array([point]), degree, bandwidth), loss)

        work = 100 * self.panel.nobs * len(at)
        return LocalFits.joined(self.runner.map(one, at.tolist(), "Group curves", work))

    def _with_constants(self, fits: LocalFits, loss: Loss | None) -> LocalFits:
        """Add the global fit's estimates to the local ones. A term that never varies gets zero."""
        const = self._constants(loss)[0]
        coef = np.zeros((*fits.coef.shape[:2], len(self._varies)))
        coef[:, :, self.regressors], coef[:, 0, self.panel.terms.constants] = fits.coef, const
        effects = fits.effects
        for j in self.panel.terms.intercepts:
            coef[:, :, j], effects = effects[:, 0], 0 * effects
        return replace(fits, coef=coef, effects=effects)

    def _effects(self, fits: LocalFits, g: Ints, entity: Ints) -> Floats:
        """``(n, m)``. Under constant effects ``fits`` hold only the group's intercept."""
        if not self.estimator.constant_effects:
            return np.asarray(fits.effects[g, entity])
        effects = fits.effects[:, 0].take(g, axis=0)
        effects[:, 0] += self._constants(None)[1][entity]
        return effects
