"""A quick stand-in for the pooled fit: spline curves under a rounded check loss.

Choosing groups and pooled bandwidths takes hundreds of trial fits, none of which is
reported. A spline gives each one a single smooth problem with a known number of
parameters. Every entity has a spline of its own for the index's direct effect, as it has
a local line in (3.4), and its loss enters through its logarithm, so that its error scale
drops out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Batch, Panel
from fcqr.panel.factors import index_is_common
from fcqr.panel.scaling import entity_medians, row_weights, typical_size
from fcqr.runtime import Runner
from fcqr.smoothing.basis import spline_table
from fcqr.smoothing.design import LocalDesign, interact, polynomial
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.nuisance import Nuisance
from fcqr.solvers.loss import Loss
from fcqr.solvers.smoothed import group_minimisers, orthonormalise, profile

#: The least share of residuals that counts as lying on the parabola, which bounds Newton steps.
LEAST_INSIDE = 0.03
_BATCH_ROWS = 8192  # are built at a time, so that the work stays in the processor's cache
# A larger design is kept in single precision. That halves its memory and the time to read it, and
# seven digits are far more than a trial fit needs.
_MOST_DOUBLE_ROWS = 100_000


def row_factors(panel: Panel, loss: Loss) -> Floats:
    """What each row is multiplied by, so that its loss is multiplied by its sampling weight."""
    return np.asarray(row_weights(panel) ** (1 / loss.power))


def _design(panel: Panel, scaled: LocalDesign, batch: Batch, basis: Floats, own: Floats) -> Floats:
    """A batch's ``own`` columns, those of its curves on ``basis``, and its response."""
    part = scaled.take(batch.rows, batch.starts)
    if len(panel.terms.intercepts):
        part = replace(part, const=np.vstack([basis[1:], part.const]))
    return part.blocks(basis, own).columns


class Losses(NamedTuple):
    """The entities' profiled losses, each under one group's curves."""

    loss: Floats  # (N,)
    score: Floats  # (N, L, p)
    inside: Floats  # (N, L)
    own: Floats  # (N, L, m)
    resid: Floats  # (L, n)


@dataclass(frozen=True, eq=False)
class Sieve:
    """One panel's spline design, with the entities' own columns partialled out."""

    panel: Panel
    scaled: LocalDesign
    runner: Runner
    exact: tuple[Loss, ...]  # the L losses that the rounded ones stand for
    size: int  # splines to a curve
    own_splines: int  # to an entity's effect
    n_own: int  # an entity's own columns, those splines included
    columns: Floats  # (m + p + 1, n)
    gram: Floats  # (N, p, p)
    free_rows: Floats  # (N,) rows less the own columns that they identify
    width: Floats  # (N, L)
    floor: Floats  # (N,) added to each loss, so that a perfect fit has a logarithm

    @classmethod
    def build(
        cls,
        panel: Panel,
        scaled: LocalDesign,
        estimator: Estimator,
        size: int,
        own_splines: int,
        runner: Runner,
        like: Sieve | None = None,
    ) -> Sieve:
        """The design, with the loss of ``like``, or else one that suits the response itself.

        A group's trend takes the place of the entities' own splines. So do factors, since the
        entities' curves in a common index would be among them.
        """
        if panel.terms.lost_to_entity_curves or (panel.n_factors and index_is_common(panel)):
            own_splines = 1
        nuisance = Nuisance(panel)
        n_own = own_splines + nuisance.n_own
        (values, codes), factor = panel.index_ranks, row_factors(panel, estimator.loss)
        splines, effects = spline_table(values, size), spline_table(values, own_splines)
        # The same span with the smoothest columns first, since a short entity keeps only those.
        effects[:3] = polynomial(panel.standardised(values), min(own_splines, 3) - 1)
        p = size * panel.n_terms + (size - 1) * len(panel.terms.intercepts) + len(scaled.const)
        precision = np.float32 if panel.nobs > _MOST_DOUBLE_ROWS else np.float64
        columns = np.empty((n_own + p + 1, panel.nobs), precision)
        rank, gram = np.maximum(panel.lengths // 2, 1), np.empty((panel.n_entities, p, p))

        def fill(batch: Batch) -> None:
            entities, rows, starts = batch
            basis, own = (table.take(codes[rows], axis=1) for table in (splines, effects))
            block = _design(panel, scaled, batch, basis, nuisance.own_columns(own, rows))
            if panel.weights is not None:
                block *= factor[rows]
            orthonormalise(block, starts, n_own, rank[entities], gram[entities])
            columns[:, rows] = block

        runner.map(fill, panel.batches(_BATCH_ROWS), "Splines", columns.size / 4)
        sieve = cls(
            panel=panel,
            scaled=scaled,
            runner=runner,
            exact=estimator.search_losses,
            size=size,
            own_splines=own_splines,
            n_own=n_own,
            columns=columns,
            gram=gram,
            free_rows=(panel.lengths - rank).astype(float),
            width=np.empty(0),
            floor=np.empty(0),
        )
        if like:
            return replace(sieve, width=like.width, floor=like.floor)
        return sieve.tuned(np.tile(scaled.y * factor, (len(sieve.exact), 1)))

    @property
    def levels(self) -> Floats:
        return np.array([loss.q for loss in self.exact])

    @property
    def n_coef(self) -> int:
        return int(self.gram.shape[1])

    def take(self, entities: Ints) -> Sieve:
        """The design of some ``entities``, on which a curve has the same coefficients."""
        panel, rows = self.panel.take(entities), self.panel.rows_of(entities)
        return replace(
            self,
            panel=panel,
            scaled=self.scaled.take(rows, panel.starts),
            columns=self.columns.take(rows, axis=1),
            gram=self.gram[entities],
            free_rows=self.free_rows[entities],
            width=self.width[entities],
            floor=self.floor[entities],
        )

    def tuned(self, resid: Floats) -> Sieve:
        """The same design, with the loss's corner rounded to suit residuals ``(L, n)``.

        The parabola covers the residuals near the quantile: a share that falls with the
        entities' length and towards the tails, so that the loss stays one of that quantile.
        """
        panel, lengths = self.panel, self.panel.lengths
        middle = resid[len(resid) // 2]
        size = np.abs(middle - np.repeat(entity_medians(panel, middle), lengths))
        medians = self.runner.both(
            lambda: entity_medians(panel, size), lambda: typical_size(size), "", panel.nobs
        )
        # Means capped at several medians stand both outliers and ties.
        cap = 5 * np.maximum(*medians)
        scale = panel.entity_means(np.minimum(size, np.repeat(cap, lengths)))
        scale = np.maximum(scale, max(1e-3 * float(np.median(scale)), 1e-6))
        length, standard = float(np.median(lengths)), resid / np.repeat(scale, lengths)
        relative = [loss.corner(values, length) for loss, values in zip(self.exact, standard)]
        floor = lengths * scale * sum(loss.floor for loss in self.exact)
        return replace(self, width=np.outer(scale, relative), floor=floor)

    def losses(self, labels: Ints, coef: Floats, own: Floats) -> Losses:
        """Profile out each entity's effect under its group's curves, starting from ``own``."""
        return self._profile(labels, coef, np.array(own, order="C"), self.n_coef)

    def losses_by_group(self, coef: Floats, own: Floats) -> tuple[Floats, Floats]:
        """Each entity's loss ``(N, K)`` and effect ``(N, K, L, m)`` under every group's curves."""
        shape = len(own), len(coef)
        groups = np.tile(np.arange(len(coef)), len(own))
        pairs = self._profile(groups, coef, np.repeat(own, len(coef), axis=0), 0)
        return pairs.loss.reshape(shape), pairs.own.reshape(shape + own.shape[1:])

    def _profile(self, groups: Ints, coef: Floats, own: Floats, n_scores: int) -> Losses:
        """Fit equally many ``groups`` to each entity in turn. Overwrites ``own``."""
        panel, n_levels = self.panel, len(self.levels)
        each = len(groups) // panel.n_entities
        entities = np.repeat(np.arange(panel.n_entities), each)
        loss, inside = np.empty(len(groups)), np.empty((len(groups), n_levels))
        score = np.empty((len(groups), n_levels, n_scores))
        rows, coef = np.empty((n_levels + 1, panel.nobs)), np.ascontiguousarray(coef)

        def fill(first: int, stop: int) -> None:
            part = slice(first * each, stop * each)
            profile(
                self.columns, panel.starts, entities[part], groups[part], coef, self.levels,
                self.width, own[part], loss[part], score[part], inside[part], rows,
                np.empty(self.n_own),
            )  # fmt: skip

        self.runner.split(fill, panel.n_entities, 10 * each * n_levels * panel.nobs)
        np.maximum(loss, 0, out=loss)  # its terms cancel at a perfect fit, to either side of zero
        return Losses(loss + self.floor[entities], score, inside, own, rows[:-1])

    def alone(self) -> Floats:
        """Each entity's loss when it also has curves of its own."""
        m = len(self.columns) - 1

        def losses(batch: Batch) -> Floats:
            entities, rows, starts = batch
            count, columns = len(starts) - 1, np.array(self.columns[:, rows], float, order="C")
            gram = np.empty((count, 0, 0))
            orthonormalise(columns, starts, m, np.full(count, m), gram)
            part = replace(
                self,
                panel=self.panel.select(rows, starts),
                columns=columns,
                n_own=m,
                gram=gram,
                width=self.width[entities],
                floor=self.floor[entities],
            )
            return part.start(np.zeros(count, dtype=np.int64), 1)[1].loss

        batches = self.panel.batches(_BATCH_ROWS)
        return np.concatenate(self.runner.map(losses, batches, "", self.columns.size))

    def effects(self, coef: Floats, fit: Losses) -> Floats:
        """``(L, n)``: each row's entity effect in a ``fit`` whose ``coef`` are by entity."""
        panel, effects = self.panel, np.empty_like(fit.resid)
        (values, codes), factor = panel.index_ranks, row_factors(panel, self.exact[0])
        splines = spline_table(values, self.size)

        def fill(batch: Batch) -> None:
            entities, rows, starts = batch
            basis = splines.take(codes[rows], axis=1)
            design = _design(panel, self.scaled, batch, basis, basis[:0])
            by_row = np.repeat(coef[entities].T, np.diff(starts), axis=2)
            left = design[-1] - np.einsum("cln,cn->ln", by_row, design[:-1])
            effects[:, rows] = left * factor[rows] - fit.resid[:, rows]

        self.runner.map(fill, panel.batches(_BATCH_ROWS), "", self.columns.size / 4)
        return effects

    def directions(self) -> Floats:
        """``(terms, p)``: the coefficients that raise each term by one, or tilt the trend."""
        d, trend = self.panel.n_terms, len(self.panel.terms.intercepts)
        # B-splines sum to one, so a regressor is the sum of its products with them.
        blocks = [np.tile(np.eye(d), self.size), np.eye(self.panel.const.shape[1])]
        if trend:
            blocks.insert(1, np.linspace(0, 1, self.size)[None, 1:])
        return np.asarray(block_diag(*blocks))

    def regressors(self) -> Floats:
        """``(terms, n)``: the columns of those directions, with the own columns partialled out."""
        directions = self.directions().astype(self.columns.dtype)
        return np.asarray(directions @ self.columns[self.n_own : -1], dtype=float)

    def net_columns(self, entities: Ints) -> tuple[Floats, Floats]:
        """Their ``columns`` and ``gram``, with the regressors net of the own columns throughout.

        The part of a regressor that follows the index, times a spline, is then gone. It would pick
        up whatever an entity's own splines miss of its effect.
        """
        panel, m, d = self.panel, self.n_own, self.panel.n_terms
        rows, gram = panel.rows_of(entities), self.gram[entities]
        columns = np.ascontiguousarray(self.columns[:-1].take(rows, axis=1), dtype=float)
        if self.own_splines > 1 and self.size > 1 and d:
            values, codes = panel.index_ranks
            basis = spline_table(values, self.size).take(codes[rows], axis=1)
            columns[m : m + self.size * d] = interact(basis, self.directions()[:d] @ columns[m:])
            starts = np.r_[0, np.cumsum(panel.lengths[entities])]
            orthonormalise(columns, starts, m, np.full(len(entities), m), gram)
        return columns, gram

    def psi(self, resid: Floats) -> tuple[Floats, Bools]:
        """Each residual's score, and whether it lies on the parabola."""
        unit = resid / np.repeat(self.width.T, self.panel.lengths, axis=1)
        return (self.levels - 0.5)[:, None] + 0.5 * np.clip(unit, -1, 1), np.abs(unit) < 1

    def quadratic(self, fit: Losses, coef: Floats) -> tuple[Floats, Floats]:
        """Expand each entity's log loss around its ``coef`` ``(N, L, p)``.

        The expansion is ``weight * b'Gb / 2 - target'b`` with ``G`` the entity's ``gram``;
        returns ``weight`` ``(N, L)`` and ``target`` ``(N, L, p)``.
        """
        lengths = self.panel.lengths[:, None]
        share = np.maximum(fit.inside / lengths, fit.inside.sum(axis=0) / lengths.sum())
        scale = (self.free_rows / fit.loss)[:, None]
        weight = scale * np.maximum(share, LEAST_INSIDE) / (2 * self.width)
        target = weight[..., None] * np.einsum("ick,ilk->ilc", self.gram, coef)
        return weight, target + scale[..., None] * fit.score

    def minimiser(self, weight: Floats, target: Floats, members: Bools) -> Floats:
        """Coefficients ``(K, L, p)`` that minimise the expansions of ``members`` ``(K, N)``."""
        p = self.n_coef
        coef = np.empty((len(members), len(self.levels), p))
        group_minimisers(members, weight, self.gram, target, coef, np.empty((p, p + 1)))
        return coef

    def start(self, labels: Ints, count: int) -> tuple[Floats, Losses]:
        """Zero curves, and every entity's loss under them."""
        shape = (self.panel.n_entities, len(self.levels), self.n_own)
        coef = np.zeros((count, len(self.levels), self.n_coef))
        return coef, self.losses(labels, coef, np.zeros(shape))

    def fit(
        self,
        labels: Ints,
        start: tuple[Floats, Losses] | None = None,
        steps: int = 30,
    ) -> tuple[Floats, Losses]:
        """Each group's coefficients, by damped Newton steps. A label of -1 joins no group."""
        count = int(labels.max()) + 1
        members, labels = labels == np.arange(count)[:, None], np.maximum(labels, 0)
        coef, fit = start or self.start(labels, count)
        shares = members * self.free_rows
        stride = np.ones(count)
        for _ in range(steps):
            move = self.minimiser(*self.quadratic(fit, coef[labels]), members) - coef
            moved = coef + stride[:, None, None] * move
            trial = self.losses(labels, moved, fit.own)
            gain = np.sum(shares * np.log(fit.loss / trial.loss), axis=1)
            worse = gain < -0.1
            stride = np.where(worse, stride / 3, np.minimum(stride * 1.5, 1))
            if worse.any():
                moved[worse] = coef[worse]
                trial = self.losses(labels, moved, fit.own)
            coef, fit = moved, trial
            if not worse.any() and gain.max() < 0.5:
                break
        return coef, fit

    def settled(
        self, labels: Ints, start: tuple[Floats, Losses] | None = None
    ) -> tuple[Sieve, Floats, Losses]:
        """Fit or ``start``, suit the loss to the residuals, and fit again until the two agree."""
        sieve = self
        coef, fit = start or self.fit(labels, steps=4)
        for _ in range(6):
            before, sieve = sieve.width, sieve.tuned(fit.resid)
            fit = sieve.losses(np.maximum(labels, 0), coef, fit.own)
            coef, fit = sieve.fit(labels, (coef, fit))
            if np.median(sieve.width / before) > 0.7:
                break
        return sieve, coef, fit
