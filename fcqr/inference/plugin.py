"""Appendix C.3's kernel plug-in variance, with the index's density restored."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fcqr._typing import Floats
from fcqr.inference.records import Unsupported
from fcqr.panel.arrays import Panel
from fcqr.smoothing.kernels import KernelShape

# Longer entities are cut into runs of neighbouring index values, to keep the cost linear.
_LONGEST_RUN = 200
_STEPS = 2000  # of the midpoint rule, which then has about five digits
_SINGULAR = 1e-12  # relative to the same moment without weights


def conditional_density(panel: Panel, resid: Floats) -> Floats:
    """Each row's kernel estimate of its entity's error density at zero, given ``x`` and ``z``.

    Residuals that the fit makes exactly zero are left out, since they would inflate it.
    """
    density = np.zeros(panel.nobs)
    pooled = _spread(resid[resid != 0])
    if not pooled > 0:
        return density
    for first, last in zip(panel.starts[:-1], panel.starts[1:]):
        rule = _rule_of_thumb(last - first)
        given = np.column_stack([panel.x[first:last], panel.z[first:last]])
        spread = np.where(np.ptp(given, axis=0) > 0, given.std(axis=0), np.inf)
        given = (given - given.mean(axis=0)) / (rule * spread)
        errors = resid[first:last]
        width = rule * (_spread(errors[errors != 0]) or pooled)
        near_zero = _gaussian(errors / width) / width
        for run in np.array_split(np.arange(last - first), -((first - last) // _LONGEST_RUN)):
            if len(free := run[errors[run] != 0]):
                distance = np.sum([(x[run, None] - x[free]) ** 2 for x in given.T], axis=0)
                weights = np.exp((distance.min(axis=1, keepdims=True) - distance) / 2)
                total = np.einsum("ts,s->t", weights, near_zero[free])
                density[first + run] = total / weights.sum(axis=1)
    return density


def variance(
    panel: Panel,
    density: Floats,
    score_variance: Floats,
    *,
    kernel: KernelShape,
    at: float,
    degree: int,
    fits: Sequence[tuple[float, float]],
) -> Floats:
    """The variance of each coefficient of ``fits``, which are as in :func:`roughness`.

    ``density`` and ``score_variance`` are by row.
    """
    if np.isinf(fits[0][1]):  # no index, so no kernel either
        return _sandwich(panel, density, score_variance, np.ones(panel.nobs), 1.0)
    width = _rule_of_thumb(panel.nobs / panel.n_entities) * _spread(panel.z)
    weights = _gaussian((panel.z - at) / width) / width
    u, step = _support(panel, at, width)
    index_density = float(weights.mean() / (_gaussian(u).sum() * step))
    if not weights.sum() * width >= 1:
        raise Unsupported("too few rows lie near the point to estimate the index's density")
    sandwich = _sandwich(panel, density, score_variance, weights, index_density)
    return roughness(panel, kernel, at, degree, fits) * sandwich


def _sandwich(
    panel: Panel, density: Floats, score_variance: Floats, weights: Floats, index_density: float
) -> Floats:
    """The diagonal of ``inv(Omega) f(z) Lambda inv(Omega) / (N T)``."""
    curvature = weights * density
    total = panel.entity_means(curvature)[:, None]
    centre = panel.entity_means(panel.x * curvature[:, None]) / np.where(total > 0, total, 1)
    gap = panel.x - np.repeat(centre, panel.lengths, axis=0)
    omega = index_density * np.einsum("nj,nk->jk", gap * curvature[:, None], gap) / weights.sum()
    size = np.sqrt(np.diag(omega))
    unweighted = index_density * density.mean() * panel.within(panel.x).var(axis=0)
    varies = size**2 > _SINGULAR * unweighted
    if not (varies.all() and np.linalg.eigvalsh(omega / size / size[:, None])[0] > _SINGULAR):
        raise Unsupported("the plug-in estimate of Omega is singular")
    response = np.einsum("jk,nk->jn", np.linalg.inv(omega), gap)
    # The appendix takes Lambda over all periods; the weights pick those near the point.
    sandwich = np.einsum("jn,n->j", response**2, weights * score_variance) / weights.sum()
    return np.asarray(index_density * sandwich / panel.nobs)


def roughness(
    panel: Panel, kernel: KernelShape, at: float, degree: int, fits: Sequence[tuple[float, float]]
) -> float:
    """``nu0 / h`` for a sum of local fits, each given as ``(multiple, bandwidth)``.

    It is the integral of the squared equivalent kernel over the index's range, so it
    grows towards the ends.
    """
    widest = max(bandwidth for _, bandwidth in fits)
    u, step = _support(panel, at, widest)
    powers = np.vander(u / np.ptp(u), degree + 1, increasing=True)
    equivalent = np.zeros(len(u))
    for multiple, bandwidth in fits:
        weighted = powers * kernel.shape(u * widest / bandwidth)[:, None]
        moments = np.einsum("nj,nk->jk", weighted, powers) * step
        equivalent += multiple * np.einsum("nj,j->n", weighted, np.linalg.inv(moments)[0])
    return float(np.sum(equivalent**2) * step / widest)


def _support(panel: Panel, at: float, width: float) -> tuple[Floats, float]:
    """A midpoint rule over the part of the index's range within six widths of ``at``."""
    low, high = np.clip((np.array([panel.z.min(), panel.z.max()]) - at) / width, -6, 6)
    step = float(high - low) / _STEPS
    return low + step * (np.arange(_STEPS) + 0.5), step


def _rule_of_thumb(n: float) -> float:
    return float(1.06 * n**-0.2)


def _spread(values: Floats) -> float:
    """Silverman's robust standard deviation."""
    if len(values) < 2:
        return 0.0
    quartiles = float(np.ptp(np.quantile(values, [0.25, 0.75]))) / 1.349
    return min(float(values.std()), quartiles or np.inf)


def _gaussian(u: Floats) -> Floats:
    return np.asarray(np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi))
