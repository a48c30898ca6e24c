"""The multiplier bootstrap of the scores: uniform bands and the test of constancy.

Scores times independent standard normal multipliers, summed over units, are jointly
normal with the scores' cross products as their covariance. The draws come from that
distribution directly, so their cost does not grow with the panel.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64
from scipy.special import ndtr, ndtri, stdtr

from fcqr._typing import Floats, Ints
from fcqr.solvers.jit import kernel

_DRAWS = 9999  # gives a 5% level to within half a point
_FEWEST_BEYOND = 10  # draws; a level further out comes from Bonferroni's bound
# Folding scores into this many bounds the memory, and changes a correlation by under 0.01.
MOST_UNITS = 2**15


def fold(scores: Floats, last: Floats, units: Ints | slice, count: int, most: int | None) -> Floats:
    """Lay out the ``scores`` of some of ``count`` ``units``, with the ``last`` one apart.

    Past ``most`` units they are added up in that many buckets, with random signs, so that every
    variance and covariance keeps its expected value. At zero, none is kept.
    """
    if most == 0:
        return np.empty((len(scores), 0))
    folded = np.zeros((len(scores), min(count, most or count) + 1))
    folded[:, -1] = last
    if most is None or count <= most:
        folded[:, :-1][:, units] = scores
    else:
        positions = np.arange(count)[units] if isinstance(units, slice) else units
        _add_to_buckets(np.ascontiguousarray(scores), positions, folded)
    return folded


@kernel
def _add_to_buckets(scores: Floats, units: Ints, folded: Floats) -> None:
    """A unit's bucket and sign come from a hash of its number, SplitMix64."""
    buckets = uint64(folded.shape[1] - 1)
    for r in range(uint64(len(units))):
        code = uint64(units[r] + 1) * uint64(0x9E3779B97F4A7C15)
        code = (code ^ (code >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
        code = (code ^ (code >> uint64(27))) * uint64(0x94D049BB133111EB)
        bucket = ((code >> uint64(32)) * buckets) >> uint64(32)
        sign = 1.0 - 2.0 * float((code >> uint64(31)) & uint64(1))
        for j in range(uint64(len(scores))):
            folded[j, bucket] += scores[j, r] * sign


def correlation(scores: Floats) -> Floats:
    """The correlation between estimates, from their ``(G, units)`` scores."""
    if not len(scores):
        return np.empty((0, 0))
    products = scores @ scores.T
    spread = np.sqrt(np.diag(products))
    spread = np.where(spread > 0, spread, np.nan)
    return np.asarray(products / np.outer(spread, spread))


def pointwise_level(correlation: Floats, alpha: float, seed: int) -> float:
    """The level at which intervals at all the points hold together with chance ``1 - alpha``."""
    bonferroni = alpha / len(correlation)
    if alpha * _DRAWS < _FEWEST_BEYOND:
        return bonferroni
    largest = np.quantile(np.abs(_draws(correlation, seed)).max(axis=0), 1 - alpha)
    return float(np.clip(2 * ndtr(-largest), bonferroni, alpha))


def largest(t: Floats, dof: Floats, correlation: Floats, seed: int) -> tuple[float, float]:
    """The largest normal score among these Student's ``t``, and its p-value if all are null."""
    score = float(-ndtri(np.maximum(stdtr(dof, -np.abs(t)), 1e-300)).min())
    larger = np.sum(np.abs(_draws(correlation, seed)).max(axis=0) >= score)
    return score, float((1 + larger) / (1 + _DRAWS))


def flatness(
    coef: Floats, std_err: Floats, dof: Floats, mass: Floats, correlation: Floats, seed: int
) -> tuple[float, float]:
    """The mean squared studentised gap between a curve and the nearest constant; its p-value."""
    mass = mass / mass.sum()
    centre = mass / std_err**2 / np.sum(mass / std_err**2)
    studentised = (coef - np.sum(centre * coef)) / std_err
    statistic = float(np.sum(mass * studentised**2))
    draws = _draws(correlation, seed) * std_err[:, None]
    gaps = (draws - np.einsum("g,gb->b", centre, draws)) / std_err[:, None]
    normal = ndtri(np.maximum(stdtr(dof, -np.abs(studentised)), 1e-300))
    larger = np.sum(np.einsum("g,gb->b", mass, gaps**2) >= np.sum(mass * normal**2))
    return statistic, float((1 + larger) / (1 + _DRAWS))


def _draws(correlation: Floats, seed: int) -> Floats:
    """``(G, draws)``, through the symmetric root, which moves little when the data do."""
    values, axes = np.linalg.eigh(correlation)
    root = np.einsum("gk,hk->gh", axes * np.sqrt(np.maximum(values, 0)), axes)
    normal = np.random.default_rng(seed).standard_normal((len(root), _DRAWS))
    return np.asarray(root @ normal)


def over_horizons(alpha: float, count: int) -> float:
    """The level for each of so many intervals, however they are correlated (Sidak 1967)."""
    return float(1 - (1 - alpha) ** (1 / count))
