"""The entities' scores for their group's curves: as observed, and as noise would make them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.grouping.calendar import Calendar
from fcqr.grouping.rotation import completed, persistence, recolour, whitened
from fcqr.smoothing.sieve import LEAST_INSIDE, Losses, Sieve

_BLOCK = 2**17  # values of the draws at a time, which then stay in the processor's cache


@dataclass(frozen=True, eq=False)
class WorkingResiduals:
    """A fit's residuals, on a scale where a further step is weighted least squares.

    Attributes
    ----------
    values
        ``(L, n)``. Their product with the sieve's columns is an entity's score.
    weight
        ``(N,)``. Its product with the sieve's Gram matrix is an entity's curvature.
    unit
        ``(L,)``: what one unit of a sieve's coefficient is on this scale.
    """

    sieve: Sieve
    calendar: Calendar
    values: Floats
    weight: Floats
    unit: Floats

    @classmethod
    def of(cls, sieve: Sieve, coef: Floats, fit: Losses, calendar: Calendar) -> WorkingResiduals:
        """Those of a ``fit`` whose coefficients, by entity, are ``coef``.

        Each entity's own spline is put back, or moved residuals would lose its variance twice.
        What exceeds the noise in size is a true effect of the index, and stays out: it would
        saturate the score.
        """
        panel = sieve.panel

        def by_row(values: Floats) -> Floats:
            return np.repeat(values, panel.lengths, axis=-1)

        def means(values: Floats) -> Floats:
            return panel.entity_means(values.T).T

        def centred(values: Floats) -> Floats:
            constant = sieve.columns[0]  # at unit length; with weights, it differs by row
            return values - constant * by_row(means(values * constant) * panel.lengths)

        own = centred(sieve.effects(coef, fit))
        share = np.minimum(1, means(np.abs(fit.resid)) / (means(np.abs(own)) + 1e-100))
        resid = fit.resid + by_row(share) * own
        tuned = sieve.tuned(resid)
        psi, inside = tuned.psi(resid)
        # Off the median, a residual within the rounded corner can have a score of the other sign.
        loss = means(np.maximum(psi * resid, 0)).sum(axis=0)
        precision = 1 / (loss + tuned.floor / panel.lengths)
        density = inside.mean(axis=1, keepdims=True).clip(LEAST_INSIDE) / (2 * tuned.width.T)
        curvature = precision * density
        values = psi * by_row(precision)
        unit = np.sqrt(curvature.mean(axis=1))
        return cls(
            sieve=sieve,
            calendar=calendar,
            values=centred(values) / unit[:, None],
            weight=np.mean(curvature / unit[:, None] ** 2, axis=0),
            unit=unit,
        )


class Block(NamedTuple):
    """Some entities, laid out over the ``T`` periods in which any of them has a row."""

    entities: slice
    periods: Ints  # (T,)
    columns: Floats  # (E, m + p, T): own columns, then the curves'; zero where there is no row
    draws: Floats  # (E, L, B, T)


class Draws:
    """The working residuals of some ``entities``, ready to be moved in time.

    ``columns`` and ``gram`` are theirs in the sieve, or with ``net`` as in `Sieve.net_columns`.
    """

    def __init__(self, working: WorkingResiduals, entities: Ints, net: bool = False) -> None:
        panel = working.sieve.panel
        self.working, self.entities = working, entities
        rows, sieve = panel.rows_of(entities), working.sieve
        self.columns, self.gram = (
            sieve.net_columns(entities) if net else (sieve.columns[:-1, rows], sieve.gram[entities])
        )
        self._starts = np.r_[0, np.cumsum(panel.lengths[entities])]
        self._entity = np.repeat(np.arange(len(entities)), panel.lengths[entities])
        self._period = working.calendar.period[rows]
        self.seen = np.zeros((len(entities), working.calendar.length), dtype=bool)
        self.seen[self._entity, self._period] = True
        table = np.zeros((len(working.values), *self.seen.shape))
        table[:, self._entity, self._period] = working.values[:, rows]
        self._rho = persistence(table, self.seen)
        self._sample = table.swapaxes(0, 1)
        shocks, seed = whitened(table, self.seen, self._rho), working.calendar.seed
        self._table = np.stack([completed(level, self.seen, seed) for level in shocks], axis=1)

    def blocks(self, orders: Ints, together: bool = True) -> Iterator[Block]:
        """The residuals in each of the ``orders`` ``(B, T)``, a few entities at a time.

        Unless they move ``together``, each entity is rotated further by a lot of its own, in
        every order but the sample's.
        """
        count, n_levels, length = self._table.shape
        moved = (orders != np.arange(length)).any(axis=1)
        generator = np.random.default_rng([self.working.calendar.seed, *orders[:, 0]])
        step = max(1, _BLOCK // (orders.size * n_levels))
        for first in range(0, count, step):
            part = slice(first, min(first + step, count))
            table, rows = self._table[part], slice(*self._starts[[part.start, part.stop]])
            periods, place = np.unique(self._period[rows], return_inverse=True)
            columns = np.zeros((len(table), len(self.columns), len(periods)))
            columns[self._entity[rows] - first, :, place] = self.columns[:, rows].T
            if together:
                draws = table.take(orders, axis=2)
            else:
                lots = generator.integers(length, size=(len(table), 1, len(orders))) * moved
                index = (orders + lots[..., None]) % length
                draws = np.take_along_axis(table[:, :, None], index, axis=3)
            recolour(draws.reshape(-1, length), self._rho)
            draws[:, :, ~moved] = self._sample[part, :, None]
            draws = draws if len(periods) == length else draws[..., periods]
            yield Block(entities=part, periods=periods, columns=columns, draws=draws)
