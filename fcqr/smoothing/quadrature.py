"""A few points and masses that stand for the sample's index values."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats
from fcqr.panel.arrays import ranked
from fcqr.smoothing.tails import bulk, compress

# Each node costs a fit. Fewer bins would blur the constancy test, and more add nothing to a mean.
_FEWEST_BINS, _MOST_BINS = 4, 20


def index_nodes(
    z: Floats, bandwidth: float, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """Two-point Gauss rules for the distribution of ``z`` in bins about two bandwidths wide.

    Each bin's pair of nodes lies among its values and averages any cubic exactly.
    """
    values, codes = ranked(z)
    count = np.bincount(codes, weights)
    if len(values) <= 2 * _FEWEST_BINS:
        return values, count / count.sum()
    # Bins grow in a long tail, which would otherwise leave the bulk only one or two of them.
    place = compress(values, *bulk(z))
    span = place[-1] - place[0]
    # The odd offsets keep evenly spaced values off the edges, where rounding would place them.
    position = (place - place[0]) / span * (1 - 2.9e-7) + 1.3e-7
    n_bins = max(_FEWEST_BINS, int(min(span / (2 * bandwidth) + 0.500013, 1e9)))
    while len(np.unique(code := np.floor(position * n_bins))) > _MOST_BINS:
        n_bins = int(n_bins * 0.9)
    edges = np.flatnonzero(np.diff(code)) + 1
    rules = map(_gauss_pair, np.split(values, edges), np.split(count / count.sum(), edges))
    nodes, mass = zip(*rules)
    return np.concatenate(nodes), np.concatenate(mass)


def level_nodes(trim: float) -> tuple[Floats, Floats]:
    """Simpson's rule over the quantile levels from ``trim`` to ``1 - trim``."""
    mass = np.array([1.0, *[4.0, 2.0] * 4, 4.0, 1.0])
    return np.linspace(trim, 1 - trim, len(mass)), mass / mass.sum()


def _gauss_pair(values: Floats, mass: Floats) -> tuple[Floats, Floats]:
    if len(values) <= 2:
        return values, mass
    mean = np.average(values, weights=mass)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=mass))
    skew = np.average(((values - mean) / spread) ** 3, weights=mass)
    roots = skew / 2 + np.array([-1.0, 1.0]) * np.sqrt(1 + skew**2 / 4)
    nodes = np.clip(mean + spread * roots, values[0], values[-1])
    return nodes, mass.sum() * np.abs(roots[::-1]) / np.ptp(roots)
