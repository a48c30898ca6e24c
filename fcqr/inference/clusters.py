"""Scores summed by entity, or by larger clusters of entities."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.sandwich import Regression, sums_by

# A cluster that the fit leaves less than this share of has no degrees of freedom to speak of.
_LEAST_LEFT = 1e-3
_LEAST_CURVATURE = 0.5  # the expansion behind `curvature_left` is no guide beyond it


def leverage_factors(regression: Regression, cluster: Ints, count: int) -> Floats:
    """``(d, count)``: what restores the variance that the fit takes from each cluster's score.

    With one regressor this is the jackknife that leaves out each cluster, CR3, and with clusters
    that are alike it is ``sqrt(count / (count - 1))``. CR2 would be unbiased under independent
    errors, but a fit can take more from persistent ones.
    """
    fitted, curvature, factors = regression.fitted, regression.curvature, []
    for response in regression.design.response:
        weighted = curvature * response
        whole = np.bincount(cluster, weighted * response, count)
        overlap = fitted.overlaps(cluster[fitted.rows], count, weighted[fitted.rows])
        whole[whole == 0] = np.inf
        left = np.maximum(1 - np.einsum("ck,ck->c", overlap, overlap) / whole, _LEAST_LEFT)
        factor = np.sqrt(max(count - 1, 1) / count) / left
        for effects in fitted.effects:
            taken = np.ravel((effects.sums_by(cluster, count, weighted) ** 2).sum(axis=1))
            factor /= np.sqrt(np.maximum(1 - taken / whole, _LEAST_LEFT))
        factors.append(factor)
    return np.array(factors)


def curvature_left(regression: Regression, nearness: Floats) -> Floats:
    """``(d,)``: the share of a quantile fit's curvature that is left when its errors persist.

    The curvature comes from the rows near the fit, as ``nearness`` marks them. If those bunch
    together in time, their entity's effect can follow them, and they say less about a slow
    regressor. The loss is a sum over pairs of rows, which is zero for independent errors.
    """
    fitted = regression.fitted
    curvature, nearness = regression.curvature[fitted.rows], nearness[fitted.rows]
    count = len(fitted.starts) - 1
    entity = np.repeat(np.arange(count), np.diff(fitted.starts))
    seen = curvature * (regression.resid[fitted.rows] != 0)
    totals, sizes = np.bincount(entity, seen * nearness), np.bincount(entity, seen)
    if not totals.any():
        return np.ones(len(regression.terms))
    excess = seen * (nearness - totals[entity] / np.maximum(sizes, 1e-300)[entity])
    excess *= sizes.sum() / totals.sum()
    own_leverage, left = np.einsum("rm,rm->r", fitted.own, fitted.own), []
    for response in regression.design.response[:, fitted.rows]:
        values = excess * response
        pairs = np.sum(sums_by(entity, count, values, fitted.own) ** 2) - values**2 @ own_leverage
        left.append(1 - pairs / (curvature @ response**2))
    return np.asarray(np.clip(left, _LEAST_CURVATURE, 1))


def cluster_dof(loading: Floats, cluster: Ints) -> Floats:
    """Bell and McCaffrey's degrees of freedom, from the clusters' shares of each variance.

    Clusters with equal shares give their number less one, and a single cluster gives zero.
    """
    share = np.array([np.bincount(cluster, row**2) for row in loading])
    share /= share.sum(axis=1, keepdims=True)
    odds = share**2 / np.maximum(1 - share, _LEAST_LEFT)
    dof = 1 / (np.sum(share**2 - odds**2, axis=1) + odds.sum(axis=1) ** 2)
    return np.where(share.max(axis=1) < 1 - _LEAST_LEFT, dof, 0.0)
