"""Scores summed by entity, or by larger clusters of entities."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fcqr._typing import Floats, Ints
from fcqr.inference.sandwich import Regression

# A cluster that the fit leaves less than this share of has no degrees of freedom to speak of.
_LEAST_LEFT = 1e-3


def sums_by(code: Ints, count: int, values: Floats, columns: Floats) -> Floats:
    """``(count, k)``: the sums of ``values`` times ``columns`` ``(r, k)`` over rows of one code."""
    table = sparse.csc_array((values, code, np.arange(len(code) + 1)), (count, len(code)))
    return np.asarray(table @ columns)


def leverage_factors(regression: Regression, cluster: Ints, count: int) -> Floats:
    """``(d, count)``: what restores the variance that the fit takes from each cluster's score.

    The squared scores are then unbiased under independent errors of equal variance. With one
    regressor this is CR2, and with clusters that are alike it is ``sqrt(count / (count - 1))``.
    """
    fitted, curvature, factors = regression.fitted, regression.curvature, []
    for response in regression.design.response:
        weighted = curvature * response
        whole = np.bincount(cluster, weighted * response, count)
        overlap = sums_by(cluster[fitted.rows], count, weighted[fitted.rows], fitted.shared)
        taken = np.einsum("ck,ck->c", overlap, overlap)
        if fitted.periods is not None:
            cells = sparse.csr_array((weighted, (cluster, fitted.periods)), (count, len(cluster)))
            sizes = np.bincount(fitted.periods, curvature)
            taken += cells[:, : len(sizes)].power(2) @ (1 / sizes)
        left = 1 - taken / np.where(whole > 0, whole, np.inf)
        factors.append(np.maximum(left, _LEAST_LEFT) ** -0.5)
    return np.array(factors)


def cluster_dof(loading: Floats, cluster: Ints) -> Floats:
    """Bell and McCaffrey's degrees of freedom, from the clusters' shares of each variance.

    Clusters with equal shares give their number less one, and a single cluster gives zero.
    """
    share = np.array([np.bincount(cluster, row**2) for row in loading])
    share /= share.sum(axis=1, keepdims=True)
    odds = share**2 / np.maximum(1 - share, _LEAST_LEFT)
    dof = 1 / (np.sum(share**2 - odds**2, axis=1) + odds.sum(axis=1) ** 2)
    return np.where(share.max(axis=1) < 1 - _LEAST_LEFT, dof, 0.0)
