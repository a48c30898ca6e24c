"""The long-run variance of scores summed by period, from their lowest cosine terms.

The plain estimate of Lazarus, Lewis, Stock and Watson (2018) is far too small here: a window
holds few periods, and the fit takes out their slowest movements. So, as in Bell and McCaffrey
(2002), a working model gives the estimate's scale and its degrees of freedom. In that model the
slope takes a shock each period, and the shocks' spectrum is a power of the frequency.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.special import diric, softmax

from fcqr._typing import Floats, Ints
from fcqr.inference.sandwich import Regression
from fcqr.panel.arrays import ranked
from fcqr.smoothing.design import columns_at

# Longer panels are summed over runs of periods, since the working model costs the square of this.
_MOST_PERIODS = 256
# Cosines, over T**(2/3). Lazarus et al. take 0.4, having no model of the spectrum's slope. With
# one, anything from 1.5 to 3 covers alike.
_COSINES, _FEWEST = 2.0, 6
# Orders of fractional integration. With zero alone, averages under persistent shocks cover 65 to
# 85%. Up to 1/2 they are a fifth longer, and a fixed order is too long where shocks fade quickly.
_MEMORIES = np.linspace(0, 1 / 3, 6)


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
        curvature = regression.curvature[fitted.rows]
        # Only the periods that have rows in the window take part.
        self._size, (self._periods, position) = size, ranked(position[fitted.rows])
        self._position = position
        sizes = np.sqrt(fitted.regressors**2 @ curvature / curvature.sum())
        shocks = fitted.regressors / np.where(sizes > 0, sizes, np.inf)[:, None]
        self._shocks = [(shock, self._overlaps(curvature * shock)) for shock in shocks]

    def _overlaps(self, values: Floats) -> Floats:
        """Each period's product of ``values`` with each shared column that was fitted."""
        return self._fitted.overlaps(self._position, len(self._periods), values)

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
            taken = self._overlaps(slope) @ overlaps.T
            response[np.ix_(1 + periods, periods)] = np.diag(effect) - taken
        return found


def long_run(sums: Floats, response: Floats, lags: int | None, overlap: float = 0) -> LongRun:
    """The weights for one term's ``sums`` by period, given its `SlopeShocks.response`.

    With a number of ``lags`` they are Bartlett's, which at zero is clustering by period. There are
    no degrees of freedom if the fit takes every shock whole, as a dummy for one period does.
    Errors that ``overlap`` for so many periods lack the faster cosines.
    """
    size, waves = len(sums), cosines(len(sums))
    if lags is None:
        count = min(_COSINES * size ** (2 / 3), max(size / overlap, _FEWEST) if overlap else size)
        kept, memories = waves[1 : 1 + int(count)], _MEMORIES
    else:
        window = diric(np.pi * np.arange(1, size) / size, lags + 1)
        kept, memories = waves[1:] * np.abs(window)[:, None], np.zeros(1)
    effect, transfer = waves @ response[0], kept @ response[1:] @ waves.T
    # The sample's mean stands for the frequencies below the first cosine's.
    spectra = np.maximum(np.arange(size), 0.5) ** (-2 * memories[:, None])
    expected, variances, observed = spectra @ transfer.T**2, spectra @ effect**2, (kept @ sums) ** 2
    left = expected[0] > 1e-10 * variances[0]
    if not observed[left].any():
        return LongRun(0 * kept.T, 0.0)
    dof = expected[0].sum() ** 2 / np.sum((transfer @ transfer.T) ** 2)  # Satterthwaite
    # Whittle's likelihood, with as many observations as there are degrees of freedom.
    level = np.mean(observed[left] / expected[:, left], axis=1)
    chance = softmax(-dof / 2 * (np.log(level) + np.log(expected[:, left]).mean(axis=1)))
    scale = chance @ (variances / expected.sum(axis=1))
    return LongRun(kept.T * np.sqrt(scale), float(dof))


def cosines(size: int) -> Floats:
    """The orthonormal cosines, one to a row, from the constant up."""
    return np.asarray(dct(np.eye(size), axis=0, norm="ortho"))
