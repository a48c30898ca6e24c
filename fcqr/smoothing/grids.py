"""Where curves are evaluated."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats
from fcqr.panel.arrays import Panel
from fcqr.smoothing.records import Estimator

_DEFAULT_POINTS = 41
_LEVELS = 17


def default_grid(panel: Panel, estimator: Estimator) -> Floats:
    """Even steps over the index's range, or over the trimmed quantile levels.

    Where long tails would leave few of them among the data, the steps follow its density.
    """
    if estimator.kind == "linear":
        return np.linspace(estimator.trim, 1 - estimator.trim, _DEFAULT_POINTS).round(12)
    least, low, high, most = np.quantile(panel.z, [0, 0.05, 0.95, 1])
    if high - low < (most - least) / 3:
        return spread_points(panel.z, _DEFAULT_POINTS)
    return np.linspace(least, most, _DEFAULT_POINTS)


def spread_points(z: Floats, count: int) -> Floats:
    """``count`` points from end to end of ``z``, spaced half evenly and half by its density."""
    values, counts = np.unique(z, return_counts=True)
    position = (np.cumsum(counts) - counts / 2) / len(z) + (values - values[0]) / np.ptp(values)
    return np.interp(np.linspace(position[0], position[-1], count), position, values)


def index_points(panel: Panel, estimator: Estimator, most: int) -> tuple[Floats, Floats]:
    """Points and masses that integrate against the sample's distribution of the index.

    They are its distinct values if there are at most ``most``, else its quantiles at the
    middles of ``most`` equal bins. The linear model gets the trapezoid rule over levels.
    """
    if estimator.kind == "linear":
        mass = np.ones(min(most, _LEVELS))
        mass[[0, -1]] = 0.5
        levels = np.linspace(estimator.trim, 1 - estimator.trim, len(mass))
        return levels.round(12), mass / mass.sum()
    values, counts = np.unique(panel.z, return_counts=True)
    if len(values) > most:
        middles = np.quantile(panel.z, (np.arange(most) + 0.5) / most)
        values, counts = np.unique(middles, return_counts=True)
    return values, counts / counts.sum()
