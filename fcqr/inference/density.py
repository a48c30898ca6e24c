"""The density of the errors at the fitted quantile, from one window's residuals.

A quantile fit passes through some rows and pulls the others towards itself: its
residuals are the leave-one-out residuals with a zone around zero collapsed to a point.
The exact zeros therefore say nothing about the density, and the spacing of the other
residuals on either side of them does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fcqr._typing import Floats, Ints
from fcqr.inference.records import Unsupported

_FEWEST_ROWS_A_SIDE = 2.0  # the fewest that have a spacing
# A triangular window has the variance of a uniform one when it is this much wider.
_TRIANGULAR = 4 / 3
# A term's own density replaces the whole group's only beyond this many standard errors.
_DEPARTURE = 2.0


@dataclass(frozen=True, eq=False)
class Density:
    """The density behind each term's variance, and the relative variance of that estimate."""

    value: Floats
    noise: Floats


def error_density(
    resid: Floats, weights: Floats, q: float, emphasis: Floats, prior: Density, shrink: bool = True
) -> Density:
    """Estimate the density at zero of the leave-one-out errors.

    Parameters
    ----------
    resid
        Residuals over their scale, exactly zero where the fit passes through the row.
    emphasis
        ``(d, n)``: the weight of each row's density in each term's variance.
    prior
        Each term's density over the common one, in the whole group.
    shrink
        Whether to draw each term's density towards ``prior``, which a small window needs.
    """
    share = weights / weights.sum()
    free = resid != 0
    if not free.any():
        raise Unsupported("the fit passes through every row in the window")
    width = _TRIANGULAR * _bofinger(q, effective_count(weights[free]))
    nearness = np.zeros(len(resid))
    observed = expected = 0.0
    for side in (np.flatnonzero(resid < 0), np.flatnonzero(resid > 0)):
        if effective_count(weights[side]) < _FEWEST_ROWS_A_SIDE:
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
    ratio, noise = _departures(nearness, weights * free, emphasis * free, prior, shrink)
    return Density(common * ratio, noise)


def quantile_shift(q: float, leverage: float) -> float:
    """How far towards the median noisy entity effects move the fit, times the density.

    This is the second-order term under normal errors. It biases a coefficient only where
    the errors' scale varies with the regressor.
    """
    score = ndtri(q)
    return float(-leverage * q * (1 - q) * score / _normal_density(score) / 2)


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


def _departures(
    nearness: Floats, weights: Floats, emphasis: Floats, prior: Density, shrink: bool
) -> tuple[Floats, Floats]:
    """Each term's density over the common one, and the noise of the product.

    This is Powell's estimate where the rows that matter to a term have a density that
    the error scale misses, so the sandwich stays consistent under any heteroskedasticity.
    """
    weights = weights / weights.sum()
    mean = np.sum(weights * nearness)
    totals = emphasis.sum(axis=1, keepdims=True)
    if not (mean > 0 and np.all(totals > 0)):
        # Tied residuals: nothing lies nearer to zero than the edge of the window.
        return prior.value, prior.noise + np.sum(weights**2)
    relative = nearness / mean - 1
    spread = np.sum(weights * relative**2)
    contrast = emphasis / totals - weights
    own = 1 + np.einsum("jn,n->j", contrast, relative)
    gap = own - prior.value
    variance = spread * np.einsum("jn,jn->j", contrast, contrast)
    kept = 1 - _DEPARTURE**2 * variance / np.maximum(gap**2, _DEPARTURE**2 * variance + 1e-300)
    # A term with next to no rows near the fit has no density of its own to go by.
    kept = np.where(variance > 0, np.where(shrink | (own < 0.5), kept, 1.0), 0.0)
    noise = spread * np.sum(weights**2) + kept * variance + (1 - kept) * prior.noise
    return prior.value + kept * gap, noise


def _bofinger(q: float, n: float) -> float:
    """Bofinger's half-width, in probability, for a difference quotient of quantiles."""
    score = ndtri(q)
    return float((4.5 * _normal_density(score) ** 4 / (2 * score**2 + 1) ** 2 / n) ** 0.2)


def _normal_density(score: float) -> float:
    return float(np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))
