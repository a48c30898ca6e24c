"""Feedback from the response to regressors and the index, as the formula or the numbers show it.

The rule for the numbers is Granger's. A column has feedback if a past value of the response, beyond
what the regressors then explained, accounts for a large part of what is new in the column.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import stdtr

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel, centred_by
from fcqr.panel.samples import neutral_order, thinned

_MOST_CELLS = 20_000  # so strong a relation shows in any part of the panel
_FEWEST_PERIODS = 3  # that a lag must leave
_LARGEST = 4.0  # standard deviations, which any value counts for
# The share of a column's news that the past response must explain: if the periods are dated, and
# if they are only the order of the rows, which may have been sorted by anything.
_LEAST_SHARE, _LEAST_UNDATED = 0.1, 0.6
_LEVEL = 1e-5  # of the test, clustered by period; it allows for the search over columns and lags
_ROUNDING = 1e-8


class Feedback(NamedTuple):
    """The columns that follow past values of the response, and whether the periods show it.

    If they do not, the model has no ``time`` and the order of the frame's rows does. A response
    that looks ahead is among the ``names``: its errors then hold the regressors' later values.
    """

    names: tuple[str, ...]
    dated: bool


def find_feedback(panel: Panel, names: Sequence[str], shown: Sequence[str], rows: Ints) -> Feedback:
    """Add to the columns that the formula has ``shown``. The last of the ``names`` is the index's.

    ``rows`` are in the caller's order.
    """
    if panel.period is not None:
        found = _following(panel, panel.period, _LEAST_SHARE if panel.ordered else _LEAST_UNDATED)
        if found or panel.ordered:
            return Feedback(tuple(dict.fromkeys([*shown, *(names[j] for j in found)])), True)
    position = np.empty(panel.nobs, dtype=np.int64)
    position[np.lexsort((rows, panel.entity))] = np.arange(panel.nobs)
    found = _following(panel, position - panel.starts[panel.entity], _LEAST_UNDATED)
    return Feedback(tuple(names[j] for j in found), False)


def _following(panel: Panel, period: Ints, least: float) -> list[int]:
    """The columns in which the past response explains at least the share ``least`` of the news."""
    spells = _Spells(panel, period)
    blocks = panel.x, panel.const, panel.controls, *(t.values for t in panel.further_indices)
    columns = [spells.table(c) for c in (*(c for block in blocks for c in block.T), panel.z)]
    if spells.seen.shape[1] <= _FEWEST_PERIODS:
        return []
    y = spells.table(panel.y)
    given = np.array(columns)
    fit = np.tensordot(_regress(given[:, spells.seen], y[spells.seen][None])[:, 0], given, 1)
    return [
        j
        for j, x in enumerate(columns)
        if any(_explained(spells, x, y, fit, lag) > least for lag in _likely_lags(x, y))
    ]


class _Spells:
    """A sample of the longer entities, each laid out from its own first period."""

    def __init__(self, panel: Panel, period: Ints) -> None:
        order = neutral_order(panel)
        order = order[np.argsort(-panel.lengths[order], kind="stable")]
        first = np.minimum.reduceat(period, panel.starts[:-1])
        width = int((period - first[panel.entity]).max()) + 1
        count = min(panel.n_entities, max(_MOST_CELLS // width, 3))
        chosen = thinned(order[: max(len(order) // 2, count)], count)
        self._rows = rows = panel.rows_of(chosen)
        self._entity = entity = np.repeat(np.arange(count), panel.lengths[chosen])
        self._when = np.unique(period[rows], return_inverse=True)[1]
        self._place = entity, period[rows] - first[chosen][entity]
        self.seen, self.periods = np.zeros((count, width), bool), np.zeros((count, width), np.int64)
        self.seen[self._place], self.periods[self._place] = True, self._when

    def table(self, values: Floats) -> Floats:
        """By entity and period, standardised, and less what all entities share; zero in gaps."""
        entity, values = self._entity, values[self._rows]
        # Zeros are centred apart, so that a lag times a dummy counts; but not those of 0 and 1.
        found = centred_by(2 * entity + ((values == 0) & (len(np.unique(values)) > 2)), values)
        spread = np.sqrt(np.bincount(entity, found**2) / np.bincount(entity))
        spread[spread <= 1e-12 * np.abs(values).max()] = np.inf
        found = np.clip(found / spread[entity], -_LARGEST, _LARGEST)
        if np.bincount(self._when).mean() > 2:
            found = centred_by(self._when, found)
        table = np.zeros(self.seen.shape)
        table[self._place] = found
        return table


def _likely_lags(x: Floats, y: Floats) -> set[int]:
    """The first, and those at which the changes of the two tables are most alike."""
    width = x.shape[1]
    length, steps = next_fast_len(2 * width), np.arange(1, width - _FEWEST_PERIODS + 1)
    dx, dy = (rfft(np.diff(values), length) for values in (x, y))
    products = irfft(np.sum(dx * dy.conj(), axis=0), length)[steps]
    best = int(steps[np.argmax(np.abs(products) / np.sqrt(width - steps))])
    return {1, best, best + 1}


def _explained(spells: _Spells, x: Floats, y: Floats, fit: Floats, lag: int) -> float:
    """The share of the news in ``x`` that ``y`` explains at ``lag``; zero unless significant."""
    used = (np.abs(x) > _ROUNDING) & _earlier(spells.seen, lag)
    known = [(x, 1), (x, 2), (x, lag), (x, lag + 1), (fit, lag), (fit, lag + 1), (y, lag + 1)]
    given = np.array([_earlier(values, k)[used] for values, k in known])
    if used.sum() < 2 * len(given):
        return 0.0
    both = np.array([x[used], _earlier(y, lag)[used]])
    news, shock = both - _regress(given, both).T @ given
    if min(news @ news, shock @ shock) < _ROUNDING * used.sum():
        return 0.0
    product = news @ shock
    scores = shock * (news - shock * product / (shock @ shock))
    sums = np.bincount(np.unique(spells.periods[used], return_inverse=True)[1], scores)
    noise = max(np.linalg.norm(scores), np.linalg.norm(sums)) + 1e-100
    significant = stdtr(len(sums) - 1, -abs(product) / noise) < _LEVEL
    return float(significant * product**2 / (news @ news) / (shock @ shock))


def _earlier(table: np.ndarray, lag: int) -> np.ndarray:
    moved = np.zeros_like(table)
    moved[:, lag:] = table[:, :-lag]
    return moved


def _regress(given: Floats, values: Floats) -> Floats:
    """Least squares of each row of ``values`` on the rows of ``given``."""
    return np.asarray(np.linalg.lstsq(given @ given.T, given @ values.T, rcond=1e-12)[0], float)
