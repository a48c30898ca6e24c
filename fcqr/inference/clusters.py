"""Scores summed by entity, or by larger clusters of entities."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.sandwich import Linearisation

# A cluster that the fit leaves less than this share of has no degrees of freedom to speak of.
_LEAST_LEFT = 1e-3


def jackknife_scores(linear: Linearisation, cluster: Ints, count: int) -> Floats:
    """``(d, count)``: each cluster's score, over one less its partial leverage on the term.

    With one regressor this is the jackknife that leaves out each cluster, CR3. CR2 would be
    unbiased under independent errors, but a fit can take more from persistent ones.
    """
    regression, found = linear.regression, []
    for terms, response in zip(linear.terms(), regression.design.response):
        leverage = np.bincount(cluster, regression.curvature * response**2, count)
        left = np.maximum(1 - leverage / (leverage.sum() or 1.0), _LEAST_LEFT)
        found.append(np.bincount(cluster, terms, count) / left)
    return np.asarray(np.sqrt(max(count - 1, 1) / count) * np.array(found))


def cluster_dof(loading: Floats, cluster: Ints) -> Floats:
    """Bell and McCaffrey's degrees of freedom, from the clusters' shares of each variance.

    Clusters with equal shares give their number less one, and a single cluster gives zero.
    """
    share = np.array([np.bincount(cluster, row**2) for row in loading])
    share /= share.sum(axis=1, keepdims=True)
    odds = share**2 / np.maximum(1 - share, _LEAST_LEFT)
    dof = 1 / (np.sum(share**2 - odds**2, axis=1) + odds.sum(axis=1) ** 2)
    return np.where(share.max(axis=1) < 1 - _LEAST_LEFT, dof, 0.0)
