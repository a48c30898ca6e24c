"""Where curves in an index are evaluated."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats


def index_grid(z: Floats, count: int) -> Floats:
    """Even steps over the index's range.

    Where long tails would leave few of them among the data, the steps follow its density, and
    stop short of values that lie further beyond the central 90% than that is wide.
    """
    least, low, high, most = np.quantile(z, [0, 0.05, 0.95, 1])
    if high - low < (most - least) / 3:
        near = np.abs(z - np.clip(z, low, high)) <= (high - low or np.inf)
        return spread_points(z[near], count)
    return np.linspace(least, most, count)


def spread_points(z: Floats, count: int) -> Floats:
    """``count`` points from end to end of ``z``, spaced half evenly and half by its density."""
    values, counts = np.unique(z, return_counts=True)
    position = (np.cumsum(counts) - counts / 2) / len(z) + (values - values[0]) / np.ptp(values)
    return np.interp(np.linspace(position[0], position[-1], count), position, values)


def index_points(z: Floats, most: int) -> tuple[Floats, Floats]:
    """Points and masses that integrate against the sample's distribution of the index.

    They are its distinct values if there are at most ``most``, else its quantiles at the
    middles of ``most`` equal bins.
    """
    values, counts = np.unique(z, return_counts=True)
    if len(values) > most:
        middles = np.quantile(z, (np.arange(most) + 0.5) / most)
        values, counts = np.unique(middles, return_counts=True)
    return values, counts / counts.sum()
