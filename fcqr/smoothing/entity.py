"""The preliminary step (3.1): a local linear fit for each entity by itself.

The columns ``[1, x, Z - z, (Z - z) x]`` span the same space at every ``z``, so an entity
has one design, and a point, a bandwidth or a left-out row is only a choice of weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import centred, entity_medians
from fcqr.panel.terms import Terms
from fcqr.runtime import Runner
from fcqr.smoothing.design import interact, polynomial
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.further import searched_columns
from fcqr.solvers.dispatch import solve_entities
from fcqr.solvers.rank import window_radius

_SPARE_ROWS = 2  # a window holds this many more rows than the local fit has coefficients
_BATCH_ROWS = 4096  # a task short enough to share out and to interrupt
_WEIGHTS_AT_ONCE = 2**21  # 16 MB


@dataclass(frozen=True, eq=False)
class EntityBatch:
    """``B`` entities of equal length ``T``, each standardised by itself."""

    estimator: Estimator
    entities: Ints
    design: Floats  # (B, p, T): [1, x], the same times the standardised index, the constant terms
    y: Floats  # (B, T)
    z: Floats  # (B, T), in the caller's units
    z_centre: Floats  # (B, 1)
    z_scale: Floats  # (B, 1)
    y_scale: Floats  # (B,)
    x_scale: Floats  # (B, d + c)
    n_curves: int  # d
    weights: Floats | None  # (B, T), with mean one for each entity
    origin: Floats  # (B, 1 + d + c) the centres of y and the regressors
    terms: Terms

    def radius(self, at: Floats, least: float, left_out: Ints | None = None) -> Floats:
        """The radius ``(B, G)``, from ``least`` up, that a window at ``at`` needs."""
        at = np.broadcast_to(at, (len(self.y), at.shape[-1]))
        if left_out is None:
            left_out = np.zeros((at.shape[1], 2), dtype=np.int64)
        rows = self.design.shape[1] + _SPARE_ROWS
        return window_radius(self.design, self.z, at, left_out, rows, float(least))

    def bandwidths(self, at: Floats, bandwidth: float) -> Floats:
        """``bandwidth`` at each entity and point, widened where its window is too thin."""
        core = self.estimator.domain.kernel.core
        radius = self.radius(at, bandwidth * core)
        return np.where(radius > bandwidth * core, radius / core, bandwidth)

    def solve(
        self, at: Floats, bandwidths: Floats, runner: Runner, factor: Floats | None = None
    ) -> Floats:
        """Standardised coefficients ``(B, G, p)`` at ``at``, ``(G,)`` or ``(B, G)``.

        ``factor``, which broadcasts to ``(B, G, T)``, multiplies the kernel's weights.
        """
        estimator, length = self.estimator, self.y.shape[1]
        at, z = np.broadcast_to(at, bandwidths.shape), self.z
        if all((v == v[0]).all() for v in (z, at, bandwidths)):
            at, z, bandwidths = at[:1], z[:1], bandwidths[:1]  # the weights are shared
        if factor is not None:
            factor = np.broadcast_to(factor, (len(factor), at.shape[1], length))
        step = max(1, _WEIGHTS_AT_ONCE // self.y.size)
        pieces = []
        for first in range(0, at.shape[1], step):
            part = slice(first, first + step)
            u = (z[:, None] - at[:, part, None]) / bandwidths[:, part, None]
            weights = estimator.domain.kernel.shape(u)
            losses = list(map(estimator.loss_at, at[0, part].tolist()))
            if factor is not None:
                weights = weights * factor[:, part]
            if self.weights is not None:
                weights = weights * self.weights[:, None]
            pieces.append(
                solve_entities(self.design, self.y, weights, losses, estimator.solver, runner)
            )
        return np.concatenate(pieces, axis=1)

    def curves(self, coef: Floats, at: Floats) -> Floats:
        """Every term's coefficient ``(B, G, terms)`` at ``at``, in the caller's units."""
        powers = polynomial((at - self.z_centre) / self.z_scale, self.estimator.domain.degree)
        local, const = np.split(coef, [powers.shape[1] * (self.n_curves + 1)], axis=2)
        by_power = local.reshape(*coef.shape[:2], powers.shape[1], -1).transpose(2, 3, 0, 1).copy()
        local = np.moveaxis((by_power * powers.swapaxes(0, 1)[:, None]).sum(axis=0), 0, 2)
        slopes = np.concatenate([local[..., 1:], const], axis=2)
        slopes *= (self.y_scale[:, None] / self.x_scale)[:, None]
        level = local[..., 0] * self.y_scale[:, None] + self.origin[:, :1]
        level -= np.einsum("bgj,bj->bg", slopes, self.origin[:, 1:])
        return self.terms.arrange(slopes[..., : self.n_curves], level, slopes[..., self.n_curves :])


def least_rows(panel: Panel, estimator: Estimator) -> int:
    """The rows that an entity needs for a fit of its own, one of which may be left out."""
    columns = (panel.n_terms + 1) * (estimator.domain.degree + 1) + panel.const.shape[1]
    return int(columns + searched_columns(panel).shape[1] + _SPARE_ROWS + 1)


class EntitySmoother:
    """The per-entity fits of one panel. ``usable`` marks the entities that support one."""

    def __init__(self, panel: Panel, estimator: Estimator, runner: Runner) -> None:
        self.panel, self.estimator, self.runner = panel, estimator, runner
        self.least_rows = least_rows(panel, estimator)
        self._regressors = np.hstack([panel.x, panel.const])
        self._means = panel.entity_means(self._regressors)
        self.usable: Bools = np.zeros(panel.n_entities, dtype=bool)
        self._y_centre, self._z_centre = (entity_medians(panel, v) for v in (panel.y, panel.z))
        self._y_size = entity_medians(panel, np.abs(panel.y - self._y_centre[panel.entity]))
        x, lengths, parts = centred(panel, self._regressors), panel.lengths, []
        for length in np.unique(lengths[lengths >= self.least_rows]):
            alike = np.flatnonzero(lengths == length)
            parts += np.array_split(alike, min(len(alike), -(-len(alike) * length // _BATCH_ROWS)))

        def check(entities: Ints) -> EntityBatch | None:
            batch = self._batch(entities, x)
            self.usable[entities] = full_rank = np.isfinite(batch.radius(batch.z_centre, 0.0)[:, 0])
            if full_rank.all():
                return batch
            return self._batch(entities[full_rank], x) if full_rank.any() else None

        self.batches = list(filter(None, runner.map(check, parts, "Entities", panel.nobs)))

    def curves(
        self, at: Floats, bandwidth: float, extra: Floats | None = None
    ) -> tuple[Floats, float]:
        """Curves ``(N, G, d)`` at ``at``, and the share of windows that had to widen.

        The row weights ``extra`` multiply the kernel's.
        """
        order = np.argsort(at, kind="stable")
        points = np.asarray(at, dtype=float)[order]

        def fit(batch: EntityBatch) -> tuple[Floats, int]:
            factor = None
            if extra is not None:
                rows = self.panel.rows_of(batch.entities)
                factor = extra[rows].reshape(len(batch.y), 1, -1)
            bandwidths = batch.bandwidths(points, bandwidth)
            coef = batch.solve(points, bandwidths, self.runner, factor)
            return batch.curves(coef, points), int((bandwidths > bandwidth).sum())

        fits = self.runner.map(fit, self.batches, "Entity curves", self.panel.nobs * len(at) / 8)
        coef = np.full((self.panel.n_entities, len(at), len(self.panel.terms)), np.nan)
        for batch, (curves, _) in zip(self.batches, fits, strict=True):
            coef[np.ix_(batch.entities, order)] = curves
        return coef, sum(widened for _, widened in fits) / max(self.usable.sum() * len(at), 1)

    def _batch(self, entities: Ints, within: Floats) -> EntityBatch:
        rows = self.panel.rows_of(entities).reshape(len(entities), -1)
        y, z = self.panel.y[rows], self.panel.z[rows]
        x = np.ascontiguousarray(within.take(rows, axis=0).transpose(0, 2, 1))
        y_centre, d = self._y_centre[entities, None], self.panel.n_terms
        y = y - y_centre
        y_scale = self._y_size[entities]
        y_scale = _positive(np.where(y_scale > 0, y_scale, np.abs(y).mean(axis=1)))
        x_scale = _positive(np.sqrt(np.mean(x * x, axis=2)))
        z_centre = self._z_centre[entities, None]
        z_scale = _positive(np.abs(z - z_centre).mean(axis=1, keepdims=True))
        terms = np.concatenate([np.ones_like(y)[:, None], x / x_scale[..., None]], axis=1)
        powers = polynomial((z - z_centre) / z_scale, self.estimator.domain.degree)
        design = np.concatenate([interact(powers, terms[:, : d + 1]), terms[:, d + 1 :]], axis=1)
        weights = None if self.panel.weights is None else self.panel.weights[rows]
        return EntityBatch(
            estimator=self.estimator,
            entities=entities,
            design=np.ascontiguousarray(design),
            y=y / y_scale[:, None],
            z=z,
            z_centre=z_centre,
            z_scale=z_scale,
            y_scale=y_scale,
            x_scale=x_scale,
            n_curves=d,
            weights=None if weights is None else weights / weights.mean(axis=1, keepdims=True),
            origin=np.hstack([y_centre, self._means[entities]]),
            terms=self.panel.terms,
        )


def _positive(scale: Floats) -> Floats:
    return np.where(scale > 0, scale, 1.0)


def entity_curves(
    panel: Panel, estimator: Estimator, bandwidth: float, at: Floats, runner: Runner | None = None
) -> Floats:
    """Preliminary curves ``(N, G, d)`` at any points; NaN for unusable entities."""
    return EntitySmoother(panel, estimator, runner or Runner()).curves(at, bandwidth)[0]
