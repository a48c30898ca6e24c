"""Centres and scales that free the solvers from the data's units."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats
from fcqr.panel.arrays import Panel


def centred(panel: Panel, columns: Floats) -> Floats:
    """``(n, k)`` columns less their entity's mean; exactly zero where only rounding varies."""
    firsts = panel.starts[:-1]
    high, low = np.maximum.reduceat(columns, firsts), np.minimum.reduceat(columns, firsts)
    varies = high - low > 1e-14 * np.maximum(np.abs(high), np.abs(low))
    within = panel.within(columns)
    return within if varies.all() else within * np.repeat(varies, panel.lengths, axis=0)


def mean_traits(panel: Panel, columns: Floats) -> Floats:
    """``(N, k)`` entity means; exactly zero where rounding alone would pass for a regressor."""
    means = panel.entity_means(columns)
    return np.where(np.abs(means) > 1e-10 * np.abs(columns).mean(axis=0), means, 0)


def spread(panel: Panel, columns: Floats) -> Floats:
    """Each column's standard deviation within entities; one where it has none."""
    return standardised(panel, columns)[1]


def standardised(panel: Panel, columns: Floats) -> tuple[Floats, Floats]:
    """The `centred` columns over their `spread`, as ``(k, n)``; and that."""
    found = np.ascontiguousarray(centred(panel, columns).T)
    size = np.sqrt([each @ each / panel.nobs for each in found])
    size[size == 0] = 1
    found /= size[:, None]
    return found, size


def row_weights(panel: Panel) -> Floats:
    """The sampling weights, or ones."""
    return np.ones(panel.nobs) if panel.weights is None else panel.weights


def entity_medians(panel: Panel, values: Floats) -> Floats:
    """The median of row ``values`` for each entity."""
    low, high = panel.order_statistics(values, (panel.lengths - 1) // 2, panel.lengths // 2)
    return (low + high) / 2


def typical_size(values: Floats) -> float:
    """The median of the non-zero magnitudes, which neither outliers nor ties distort."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 1.0
    # Partitioning at one place is several times quicker than numpy's median, which takes three.
    half = len(sizes) // 2
    sizes.partition(half)
    return float(sizes[half] if len(sizes) % 2 else (sizes[:half].max() + sizes[half]) / 2)
