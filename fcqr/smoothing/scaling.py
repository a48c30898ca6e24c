"""Centres and scales that free the solvers from the data's units."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats
from fcqr.panel.arrays import Panel


def centred_regressors(panel: Panel) -> Floats:
    """``x`` less its entity's mean; exactly zero where it varies by rounding alone."""
    firsts = panel.starts[:-1]
    high, low = np.maximum.reduceat(panel.x, firsts), np.minimum.reduceat(panel.x, firsts)
    varies = high - low > 1e-14 * np.maximum(np.abs(high), np.abs(low))
    return np.asarray(panel.within(panel.x) * np.repeat(varies, panel.lengths, axis=0))


def regressor_spread(panel: Panel) -> Floats:
    """Each regressor's standard deviation within entities; one where it has none."""
    spread = np.sqrt(np.mean(centred_regressors(panel) ** 2, axis=0))
    return np.where(spread > 0, spread, 1.0)


def entity_medians(panel: Panel, values: Floats) -> Floats:
    """The median of row ``values`` for each entity."""
    low, high = panel.order_statistics(values, (panel.lengths - 1) // 2, panel.lengths // 2)
    return (low + high) / 2


def typical_size(values: Floats) -> float:
    """The median of the non-zero magnitudes, which neither outliers nor ties distort."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0
