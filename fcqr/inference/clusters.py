"""Scores summed by entity, or by larger clusters of entities."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.sandwich import Linearisation, squares_by

# A cluster that the fit leaves less than this share of has no degrees of freedom to speak of.
_LEAST_LEFT = 1e-3


def jackknife_scores(linear: Linearisation, cluster: Ints, count: int) -> Floats:
    """``(d, count)``: each cluster's score, over one less its partial leverage on the term.

    With one regressor this is the jackknife that leaves out each cluster, CR3. CR2 would be
    unbiased under independent errors, but a fit can take more from persistent ones.
    """
    regression = linear.regression
    leverage = squares_by(
        cluster, count, regression.rows, regression.design.response, regression.curvature
    )
    total = leverage.sum(axis=1, keepdims=True)
    left = np.maximum(1 - leverage / np.where(total > 0, total, 1.0), _LEAST_LEFT)
    return np.asarray(np.sqrt(max(count - 1, 1) / count) * linear.sums(cluster, count) / left)


def cluster_dof(
    loading: Floats, rows: Ints, cluster: Ints, count: int, known_squares: bool
) -> Floats:
    """Bell and McCaffrey's degrees of freedom, from the clusters' shares of each variance.

    Clusters with equal shares give their number less one, and a single cluster gives zero. Under
    ``known_squares`` a row's own squared score adds no noise, as a quantile's sign does not.
    """
    share = squares_by(cluster, count, rows, loading)
    total = share.sum(axis=1, keepdims=True)
    total[total == 0] = 1  # as for a contrast within one regime
    share /= total
    odds = share**2 / np.maximum(1 - share, _LEAST_LEFT)
    noise = np.sum(share**2 - odds**2, axis=1) + odds.sum(axis=1) ** 2
    if known_squares:
        noise -= [each @ each for each in map(_shares, loading, total[:, 0])]
    dof = np.minimum(1 / noise.clip(1e-10), np.count_nonzero(share, axis=1) - 1)
    return np.where(share.max(axis=1) < 1 - _LEAST_LEFT, dof, 0.0)


def _shares(loading: Floats, total: float) -> Floats:
    shares = loading * loading
    shares *= 1 / total
    return shares
