"""The long-run variance of scores summed by period, from their lowest cosine terms.

The plain estimate of Lazarus, Lewis, Stock and Watson (2018) is far too small here: a window
holds few periods, and the fit takes out their slowest movements. So, as in Bell and McCaffrey
(2002), a working model gives the estimate's scale and its degrees of freedom. In that model the
slope takes a shock each period, and the shocks' spectrum is a power of the frequency.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.special import softmax

from fcqr._typing import Floats, Ints
from fcqr.inference.sandwich import Regression, sums_by
from fcqr.panel.arrays import ranked
from fcqr.smoothing.design import columns_at

# Longer panels are summed over runs of periods, since the working model costs the square of this.
_MOST_PERIODS = 256
# Terms, over T**(2/3). Lazarus et al. take 0.4 with no model of the spectrum's slope; with one,
# 1 and 1.5 covered alike on the placebo panels, and 1.5 gave shorter intervals.
_TERMS = 1.5
# A narrow window takes further terms until it has these degrees of freedom. Going from 6 to 12
# cost the placebo panels a point of coverage, and saved 3% of length.
_WANTED_DOF = 8
#: Orders of fractional integration. Up to 1/4, averages on the Texas placebo covered 91%; up to
#: 0.6, those on the UK's were twice as long as they need be.
MEMORIES = np.linspace(0, 1 / 3, 6)


class LongRun(NamedTuple):
    """A variance is the sum of squares of ``weights`` ``(T, terms)`` applied to sums by period."""

    weights: Floats
    dof: float


def timeline(period: Ints) -> Ints:
    """Number the periods that have rows, or runs of them if there are very many."""
    codes, position = ranked(period)
    return position * min(len(codes), _MOST_PERIODS) // len(codes)


class SlopeShocks:
    """A unit shock to each term's slope in each period, and what the fit takes of it.

    ``position`` is the period of each of the regression's rows, among ``size``.
    """

    def __init__(self, regression: Regression, position: Ints, size: int) -> None:
        self._fitted = fitted = regression.fitted
        curvature, lengths = regression.curvature[fitted.rows], np.diff(fitted.starts)
        # Only the periods that have rows in the window take part.
        self._size, (self._periods, position) = size, ranked(position[fitted.rows])
        self._position, present = position, np.bincount(position, curvature)
        self._cell = position * len(lengths) + np.repeat(np.arange(len(lengths)), lengths)
        self._shocks = []
        for regressor in fitted.regressors:
            # A shock moves the errors by as much in every period, whatever the regressor's spread.
            squares = np.bincount(position, curvature * regressor**2)
            shock = regressor * np.sqrt(present / np.where(squares > 0, squares, np.inf))[position]
            self._shocks.append((shock, self._overlaps(curvature * shock)))

    def _overlaps(self, values: Floats) -> tuple[Floats, Floats]:
        """Each period's product of ``values`` with each own and each shared fitted column."""
        fitted, size = self._fitted, len(self._periods)
        own = sums_by(self._cell, (len(fitted.starts) - 1) * size, values, fitted.own)
        return own.reshape(size, -1), fitted.overlaps(self._position, size, values)

    def response(self, regression: Regression) -> Floats:
        """``(d, 1 + T, T)``: what each shock does to an estimate that was fitted in this way.

        Row zero is the change in the estimate. The others are the changes in its scores, summed by
        period, once the fit has taken its share.
        """
        rows, periods = self._fitted.rows, self._periods
        slopes = columns_at(regression.design.response, rows) * regression.weights[rows]
        found = np.zeros((len(slopes), 1 + self._size, self._size))
        for response, slope, (shock, overlaps) in zip(found, slopes, self._shocks):
            response[0, periods] = effect = np.bincount(self._position, slope * shock)
            taken = sum(a @ b.T for a, b in zip(self._overlaps(slope), overlaps))
            response[np.ix_(1 + periods, periods)] = np.diag(effect) - taken
        return found


def long_run(sums: Floats, response: Floats, persistent: bool, long_memory: bool = True) -> LongRun:
    """Choose the weights for one term's ``sums`` by period, given its `SlopeShocks.response`.

    Without persistence every cosine counts, which is the same as clustering by period.
    Without ``long_memory`` the spectrum is taken to be flat over the terms that count.
    """
    size = len(sums)
    cosines = _cosines(size)
    effect, transfer = cosines @ response[0], cosines[1:] @ response[1:] @ cosines.T
    # Satterthwaite's degrees of freedom, under white shocks, for each number of terms.
    products = transfer @ transfer.T
    squares = np.diag((products**2).cumsum(axis=0).cumsum(axis=1))
    dof = np.diag(products).cumsum() ** 2 / np.where(squares > 0, squares, np.inf)
    least = int(_TERMS * size ** (2 / 3)) if persistent else size
    enough = np.flatnonzero((dof >= _WANTED_DOF) & (np.arange(1, size) >= least))
    terms = int(enough[0]) + 1 if len(enough) else size - 1

    memories = MEMORIES if persistent and long_memory else np.zeros(1)
    # The sample's mean stands for the frequencies below the first cosine's.
    spectra = np.maximum(np.arange(size), 0.5) ** (-2 * memories[:, None])
    expected = spectra @ transfer[:terms].T ** 2
    weights, variances = cosines[1 : terms + 1].T, spectra @ effect**2
    observed = (sums @ weights) ** 2
    # A term that the fit takes whole says nothing about the spectrum.
    left = expected[0] > 1e-10 * variances[0]
    if not observed[left].any():
        return LongRun(0 * weights, 0.0)
    # Whittle's likelihood, with as many observations as there are degrees of freedom.
    level = np.mean(observed[left] / expected[:, left], axis=1)
    chance = softmax(-dof[terms - 1] / 2 * (np.log(level) + np.log(expected[:, left]).mean(axis=1)))
    scale = np.exp(chance @ np.log(variances / expected.sum(axis=1)))
    return LongRun(weights * np.sqrt(scale), float(dof[terms - 1]))


@lru_cache(maxsize=4)
def _cosines(size: int) -> Floats:
    """The orthonormal cosines, one to a row, from the constant up."""
    return np.asarray(dct(np.eye(size), axis=0, norm="ortho"))
