"""What noise alone would make of the entities' slopes: their scores, rotated in time.

All the entities move together, as in `rotation`, which keeps their serial correlation and
the shocks that they share. The sums are linear in the scores, so one Fourier transform gives every
rotation and its reflection.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.fft import irfft, rfft

from fcqr._typing import Floats, Ints
from fcqr.grouping.calendar import Calendar
from fcqr.grouping.rotation import completed, persistence, recolour, whitened
from fcqr.panel.arrays import Panel
from fcqr.panel.samples import neutral_order

_MOST_SHIFTS = 100
_CELLS_AT_ONCE = 1_000_000  # bounds the memory


class Rotations:
    """The ``scores`` of ``panel``, which have about unit variance and mean zero in each entity."""

    def __init__(self, panel: Panel, scores: Floats, calendar: Calendar) -> None:
        self._panel, self._scores, self._calendar = panel, scores, calendar
        length = self._calendar.length
        count = min(length, _MOST_SHIFTS)
        self._shifts = np.arange(count) * length // count

    def sums(self, weights: Floats, squares: bool = False) -> Floats:
        """``(1 + squares, d, N, draws)``: each entity's sum of ``weights`` ``(d, n)`` times scores.

        The first draw is the sample. With ``squares``, the sums of the squared terms follow.
        """
        panel = self._panel
        shape = 1 + squares, len(weights), panel.n_entities, 2 * len(self._shifts)
        found = np.empty(shape)
        for entities, rows, cells in self._batches():
            seen = np.zeros((len(entities), self._calendar.length), dtype=bool)
            seen[cells] = True
            scores, table = np.zeros(seen.shape), np.zeros(seen.shape)
            scores[cells] = self._scores[rows]
            rho = persistence(scores[None], seen)
            shocks = completed(whitened(scores, seen, rho), seen, self._calendar.seed)
            whole = shocks.copy()
            recolour(whole, rho)
            for j, column in enumerate(weights):
                table[cells] = column[rows]
                found[0, j, entities] = self._moved(_on_innovations(table, rho), shocks)
                found[0, j, entities, 0] = np.einsum("it,it->i", table, scores)
                if squares:
                    found[1, j, entities] = self._moved(
                        table**2, np.where(seen, scores, whole) ** 2
                    )
        return found

    def _batches(self) -> Iterator[tuple[Ints, Ints, tuple[Ints, Ints]]]:
        panel, order = self._panel, neutral_order(self._panel)
        count = -(-len(order) * self._calendar.length // _CELLS_AT_ONCE)
        for entities in (order[first::count] for first in range(min(count, len(order)))):
            rows = panel.rows_of(entities)
            place = np.repeat(np.arange(len(entities)), panel.lengths[entities])
            yield entities, rows, (place, self._calendar.period[rows])

    def _moved(self, weights: Floats, values: Floats) -> Floats:
        a, b, length = rfft(weights), rfft(values), values.shape[1]
        return np.hstack([irfft(each * b, length)[:, self._shifts] for each in (a.conj(), a)])


def independent_draws(draws: Floats) -> float:
    """The degrees of freedom of their mean square. Neighbouring rotations are much alike."""
    power = np.abs(rfft(draws[len(draws) // 2 :])) ** 2 + 1e-100
    return float(power.sum() ** 2 / (power @ power))


def _on_innovations(weights: Floats, rho: float) -> Floats:
    """The weights that give the same sum from an AR(1)'s innovations as these from its values."""
    turned, first = weights[:, ::-1].copy(), np.sqrt(1 - rho**2)
    turned[:, 0] *= first
    recolour(turned, rho)
    turned[:, -1] /= first
    return turned[:, ::-1]
