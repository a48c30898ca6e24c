"""The density of the errors at the fitted quantile, from one window's residuals.

A quantile fit passes through some rows and pulls the others towards itself: its
residuals are the leave-one-out residuals with a zone around zero collapsed to a point.
The exact zeros therefore say nothing about the density, and the spacing of the other
residuals on either side of them does.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from fcqr._typing import Floats, Ints
from fcqr.inference.records import Unsupported

_FEWEST_ROWS_A_SIDE = 2.0  # the fewest that have a spacing
# A triangular window has the variance of a uniform one when it is this much wider.
_TRIANGULAR = 4 / 3
# The prior spread of a term's density over the common one. Without shrinking, a skewed regressor's
# intervals are a fifth longer; with no density of its own, two-peaked errors cover under 80%.
_PRIOR_SPREAD = 0.25


def error_density(resid: Floats, weights: Floats, q: float, emphasis: Floats) -> Floats:
    """``(d,)``: the density at zero of the leave-one-out errors, behind each term's variance.

    Parameters
    ----------
    resid
        Residuals over their scale, exactly zero where the fit passes through the row.
    emphasis
        ``(d, n)``: the weight of each row's density in each term's variance.
    """
    share = weights / weights.sum()
    free = resid != 0
    if not free.any():
        raise Unsupported("the fit passes through every row in the window")
    rows = effective_count(weights[free])
    width = _TRIANGULAR * _bofinger(q, rows)
    nearness = np.zeros(len(resid))
    observed = expected = 0.0
    for side in (np.flatnonzero(resid < 0), np.flatnonzero(resid > 0)):
        if min(effective_count(weights[side]), share[side].sum() * rows) < _FEWEST_ROWS_A_SIDE:
            raise Unsupported("too few rows in the window lie beyond the fitted quantile")
        size, mass = np.abs(resid[side]), share[side]
        total = mass.sum()
        reach = min(width, 0.8 * total)
        nearest = _nearest(size, mass, reach)
        beyond = total - np.cumsum(mass[nearest]) + mass[nearest]
        inside = np.clip(beyond - (total - reach), 0, mass[nearest])
        near = np.flatnonzero(inside > 0)
        # Under normal errors a residual is this far from the edge of the collapsed zone.
        distance = ndtri(total) - ndtri(beyond[near] - inside[near] / 2)
        observed += np.sum(inside[near] * size[nearest[near]])
        expected += np.sum(inside[near] * distance)
        nearness[side] = np.maximum(1 - size / size[nearest[near[-1]]], 0)
    common = _normal_density(ndtri(q)) * expected / observed
    return common * _departures(nearness, weights * free, emphasis * free)


def quantile_shift(q: float, leverage: float) -> float:
    """How far towards the median noisy entity effects move the fit, times the density.

    This is the second-order term under normal errors. It biases a coefficient only where
    the errors' scale varies with the regressor.
    """
    score = ndtri(q)
    return float(-leverage * q * (1 - q) * score / _normal_density(score) / 2)


def share_lost(q: float, leverage: float) -> float:
    """`quantile_shift` as a share of the level's distance from the median."""
    return float(leverage * q * (1 - q) / _normal_density(ndtri(q)) ** 2 / 2)


def effective_count(weights: Floats) -> float:
    """The number of equally weighted rows that would be as informative."""
    total = weights.sum()
    return float(total**2 / np.sum(weights**2)) if total > 0 else 0.0


def _nearest(size: Floats, mass: Floats, reach: float) -> Ints:
    """Positions of the least ``size``, in order, that have at least ``reach`` of ``mass``."""
    count = int(1.25 * len(size) * reach / mass.sum()) + 20
    if count < len(size):
        least = np.flatnonzero(size <= np.partition(size, count)[count])
        if mass[least].sum() > reach:
            return least[np.argsort(size[least])]
    return np.argsort(size)


def _departures(nearness: Floats, weights: Floats, emphasis: Floats) -> Floats:
    """Each term's density over the common one.

    This is Powell's estimate, shrunk towards one by its own variance. It keeps the sandwich
    consistent where the rows that matter to a term have a density that the error scale misses.
    """
    weights = weights / weights.sum()
    mean, totals = weights @ nearness, emphasis.sum(axis=1, keepdims=True)
    if not (mean > 0 and np.all(totals > 0)):
        # Tied residuals: nothing lies nearer to zero than the edge of the window.
        return np.ones(len(emphasis))
    relative, contrast = nearness / mean - 1, emphasis / totals - weights
    variance = (weights @ relative**2) * np.einsum("jn,jn->j", contrast, contrast)
    kept = _PRIOR_SPREAD**2 / (_PRIOR_SPREAD**2 + variance)
    return np.asarray(1 + kept * (contrast @ relative))


def _bofinger(q: float, n: float) -> float:
    """Bofinger's half-width, in probability, for a difference quotient of quantiles."""
    score = ndtri(q)
    return float((4.5 * _normal_density(score) ** 4 / (2 * score**2 + 1) ** 2 / n) ** 0.2)


def _normal_density(score: float) -> float:
    return float(np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))
