"""Feedback from the response to the regressors, as the formula or the numbers show it.

The rule for the numbers is Granger's. A column has feedback if a past value of the response, beyond
what the regressors then explained, accounts for a large part of what is new in the column.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import stdtr

from fcqr._typing import Floats, Ints
from fcqr.panel import Panel, PanelData
from fcqr.panel.arrays import centred_by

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


_FOUND: WeakKeyDictionary[PanelData, Feedback] = WeakKeyDictionary()


def find_feedback(data: PanelData) -> Feedback:
    if data not in _FOUND:
        _FOUND[data] = _find(data)
    return _FOUND[data]


def _find(data: PanelData) -> Feedback:
    panel, names = data.panel, data.design.names
    if panel.period is not None:
        found = _following(panel, panel.period, _LEAST_SHARE if panel.ordered else _LEAST_UNDATED)
        if found or panel.ordered:
            return Feedback(
                tuple(dict.fromkeys([*data.feedback, *(names[j] for j in found)])), True
            )
    position = np.empty(panel.nobs, dtype=np.int64)
    position[np.lexsort((data.rows, panel.entity))] = np.arange(panel.nobs)
    found = _following(panel, position - panel.starts[panel.entity], _LEAST_UNDATED)
    return Feedback(tuple(names[j] for j in found), False)


def _following(panel: Panel, period: Ints, least: float) -> list[int]:
    """The columns in which the past response explains at least the share ``least`` of the news."""
    size = panel.entity_means(panel.within(panel.y) ** 2)
    order = np.lexsort((size, -panel.lengths))
    first = np.minimum.reduceat(period, panel.starts[:-1])
    width = int((period - first[panel.entity]).max()) + 1
    count = min(panel.n_entities, max(_MOST_CELLS // width, 3))
    # The longer half, where there are so many, and evenly over their sizes.
    chosen = order[np.arange(count) * max(len(order) // 2, count) // count]
    rows, entity = panel.rows_of(chosen), np.repeat(np.arange(count), panel.lengths[chosen])
    when = np.unique(period[rows], return_inverse=True)[1]
    place, sharing = (entity, period[rows] - first[chosen][entity]), np.bincount(when)

    def table(values: Floats) -> Floats:
        """By entity and period, standardised, and less what all entities share; zero in gaps."""
        found = values[rows]
        # Zeros are centred apart, so that a lag times a dummy counts; but not those of 0 and 1.
        zero = (found == 0) & (len(np.unique(found)) > 2)
        found = centred_by(2 * entity + zero, found)
        spread = np.sqrt(np.bincount(entity, found**2) / np.bincount(entity))
        spread[spread <= 1e-12 * np.abs(values[rows]).max()] = np.inf
        found = np.clip(found / spread[entity], -_LARGEST, _LARGEST)
        if sharing.mean() > 2:
            found = centred_by(when, found)
        laid = np.zeros((count, width))
        laid[place] = found
        return laid

    seen, periods = np.zeros((count, width), dtype=bool), np.zeros((count, width), dtype=np.int64)
    seen[place], periods[place] = True, when
    y = table(panel.y)
    columns = np.array([table(c) for c in np.hstack([panel.x, panel.const, panel.controls]).T])
    if not len(columns) or width <= _FEWEST_PERIODS:
        return []
    fit = np.tensordot(_regress(columns[:, seen], y[seen][None])[:, 0], columns, 1)

    def follows(x: Floats, lag: int) -> bool:
        used = (np.abs(x) > _ROUNDING) & _earlier(seen, lag)
        known = [(x, 1), (x, 2), (x, lag), (x, lag + 1), (fit, lag), (fit, lag + 1), (y, lag + 1)]
        given = np.array([_earlier(values, k)[used] for values, k in known])
        if used.sum() < 2 * len(given):
            return False
        both = np.array([x[used], _earlier(y, lag)[used]])
        news, shock = both - _regress(given, both).T @ given
        if min(news @ news, shock @ shock) < _ROUNDING * used.sum():
            return False
        product = news @ shock
        scores = shock * (news - shock * product / (shock @ shock))
        sums = np.bincount(np.unique(periods[used], return_inverse=True)[1], scores)
        noise = max(np.linalg.norm(scores), np.linalg.norm(sums)) + 1e-100
        large = product**2 > least * (news @ news) * (shock @ shock)
        return bool(large and stdtr(len(sums) - 1, -abs(product) / noise) < _LEVEL)

    def lags(x: Floats) -> set[int]:
        """The first, and those at which the changes of the two are most alike."""
        length = next_fast_len(2 * width)
        dx, dy = (rfft(np.diff(values), length) for values in (x, y))
        steps = np.arange(1, width - _FEWEST_PERIODS + 1)
        products = irfft(np.sum(dx * dy.conj(), axis=0), length)[steps]
        best = int(steps[np.argmax(np.abs(products) / np.sqrt(width - steps))])
        return {1, best, best + 1}

    return [j for j, x in enumerate(columns) if any(follows(x, lag) for lag in lags(x))]


def _earlier(table: np.ndarray, lag: int) -> np.ndarray:
    moved = np.zeros_like(table)
    moved[:, lag:] = table[:, :-lag]
    return moved


def _regress(given: Floats, values: Floats) -> Floats:
    """Least squares of each row of ``values`` on the rows of ``given``."""
    return np.asarray(np.linalg.lstsq(given @ given.T, given @ values.T, rcond=1e-12)[0], float)
