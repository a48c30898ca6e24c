"""Section 3.2: the ratio criterion, and the threshold that the paper leaves open."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.samples import neutral_order
from fcqr.smoothing import EntityCurves, EntitySmoother

# The floor is a mean over refitted curves; this many give it to a few percent.
_REPLICATED_CURVES, _MOST_REPLICATES = 100, 8


def deviation(coef: Floats, mass: Floats, labels: Ints) -> float:
    """``D(R)`` of (3.2): the curves' distance from their group's mean, averaged by group."""
    groups = [coef[labels == k] for k in range(labels.max() + 1)]
    return float(np.mean([_length(members - members.mean(axis=0), mass) for members in groups]))


def ratios(deviations: Floats, threshold: float) -> Floats:
    """``D(R) / D(R - 1)`` of (3.3), with ``D`` zero below ``threshold`` and 0 / 0 = 1."""
    kept = np.where(deviations < threshold, 0.0, deviations)
    ratio = np.ones(len(kept))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio[1:] = np.where((kept[1:] == 0) & (kept[:-1] == 0), 1.0, kept[1:] / kept[:-1])
    return ratio


def noise_floor(smoother: EntitySmoother, curves: EntityCurves) -> float:
    """Omega: the deviation that estimation noise alone would give a correct grouping.

    Refitting with random row weights moves each curve as far as noise has moved it from
    the truth, and about a tenth more: the margin by which a correct grouping falls below it.
    """
    panel, usable, lengths = smoother.panel, curves.usable, []
    rows = panel.rows_of(neutral_order(panel))
    generator, weights = np.random.default_rng(0), np.empty(panel.nobs)
    for _ in range(min(-(-_REPLICATED_CURVES // int(usable.sum())), _MOST_REPLICATES)):
        weights[rows] = generator.exponential(size=panel.nobs)
        again, _ = smoother.curves(curves.at, curves.bandwidth.value, weights)
        lengths.append(_length((again - curves.coef)[usable], curves.mass))
    return float(np.mean(lengths))


def _length(differences: Floats, mass: Floats) -> float:
    return float(np.mean(np.sum(np.linalg.norm(differences, axis=2) * mass, axis=1)))
