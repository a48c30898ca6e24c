"""The Bartlett variance of scores summed by period, and a working model for its small samples.

The plain estimate is far too small here: a window holds few periods, the fit takes out their
slowest movements, and the lags stop short of the longest. So, as in Bell and McCaffrey (2002), a
working model gives its scale and its degrees of freedom. In that model all entities' slopes take
one shock each period.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64
from scipy.linalg import toeplitz

from fcqr._typing import Floats, Ints
from fcqr.inference.sandwich import Regression
from fcqr.panel.arrays import ranked
from fcqr.smoothing.design import columns_at
from fcqr.solvers.jit import kernel

# Longer panels are summed over runs of periods, since the working model costs the cube of this.
_MOST_PERIODS = 256
_ROUNDING = 1e-6  # of a regressor's mean square; a period with less takes no shock


class WorkingModel(NamedTuple):
    """What makes a Bartlett variance unbiased if shocks persist or pass, and its freedom.

    The scales are zero if the fit takes every shock whole, as a dummy for one period does.
    """

    persistent_scale: float
    passing_scale: float
    dof: float

    @classmethod
    def of(cls, response: Floats, lags: int, persistence: float) -> WorkingModel:
        """For one term's `SlopeShocks.response`, and shocks with this autocorrelation."""
        effect, transfer = response[0], run_sums(response[1:], lags)
        gram = transfer.T @ transfer
        if not (trace := np.trace(gram)) > 1e-10 * (effect @ effect):
            return cls(0.0, 0.0, np.inf)
        shocks = toeplitz(persistence ** np.arange(len(effect)))
        return cls(
            persistent_scale=float(effect @ shocks @ effect / np.vdot(gram, shocks)),
            passing_scale=float(effect @ effect / trace),
            dof=float(1 / np.vdot(gram := gram / trace, gram)),  # Satterthwaite
        )


def run_sums(sums: Floats, lags: int) -> Floats:
    """Sums over each run of ``lags + 1`` rows, whose squares are Bartlett's."""
    runs = np.zeros((len(sums) + lags, sums.shape[1]))
    _add_runs(np.ascontiguousarray(sums), lags, runs)
    return runs


@kernel
def _add_runs(sums: Floats, lags: int, runs: Floats) -> None:
    weight = 1 / np.sqrt(lags + 1)
    for t in range(len(sums)):
        for run in range(t, t + lags + 1):
            for c in range(uint64(sums.shape[1])):
                runs[run, c] += weight * sums[t, c]


def bartlett(cells: Floats, lags: int) -> tuple[Floats, Floats]:
    """Of scores ``(d, C, T)``: the `run_sums` by period; and each cluster's variance, added up."""
    (d, _, size), overlap = cells.shape, np.zeros((len(cells), len(cells)))
    total = np.zeros((d, size + lags))
    _add_overlaps(np.ascontiguousarray(cells), lags, np.empty_like(total), total, overlap)
    return total / np.sqrt(lags + 1), (overlap + np.tril(overlap, -1).T) / (lags + 1)


@kernel
def _add_overlaps(cells: Floats, lags: int, runs: Floats, total: Floats, overlap: Floats) -> None:
    size, width = uint64(cells.shape[2]), uint64(runs.shape[1])
    for i in range(cells.shape[1]):
        for j in range(len(cells)):
            for t in range(width):
                runs[j, t] = 0.0
            for lag in range(uint64(lags + 1)):
                for t in range(size):
                    runs[j, lag + t] += cells[j, i, t]
            for t in range(width):
                total[j, t] += runs[j, t]
            for k in range(j + 1):
                product = 0.0
                for t in range(width):
                    product += runs[j, t] * runs[k, t]
                overlap[j, k] += product


def timeline(period: Ints) -> Ints:
    """Number the periods that have rows, or runs of them if there are very many."""
    codes, position = ranked(period)
    return position * min(len(codes), _MOST_PERIODS) // len(codes)


class SlopeShocks:
    """A shock to each term's slope in each period, and what the fit takes of it.

    Each moves its period's errors by as much, so a regressor that all entities share has the usual
    working model of errors with one variance. ``position`` is the period of each of the
    fitted rows, among ``size``.
    """

    def __init__(self, regression: Regression, position: Ints, size: int) -> None:
        self._fitted = fitted = regression.fitted
        curvature = regression.curvature[fitted.rows]
        # Only the periods that have rows in the window take part.
        self._size, (self._periods, position) = size, ranked(position)
        self._position = position
        mass = np.bincount(position, curvature)
        sizes = np.array([np.bincount(position, curvature * x**2) for x in fitted.regressors])
        sizes = np.sqrt(sizes / mass + _ROUNDING * sizes.sum(axis=1, keepdims=True) / mass.sum())
        shocks = fitted.regressors / np.where(sizes > 0, sizes, np.inf)[:, position]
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
        return found / self._fitted.share
