"""The count of groups whose members scatter around their group's curves.

The criterion takes a group's members to be alike. Where they are not, it gains from cutting a
single cloud of entities into pieces, and the pieces' curves then owe much to the cut. A normal
mixture with a free covariance within its groups gains nothing from that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from fcqr._typing import Floats, Ints
from fcqr.grouping.reassign import Solution
from fcqr.smoothing.sieve import Sieve

_ROUNDS = 30  # of EM; distinct groups settle in a few, and the pieces of one cloud gain no more
_NEWTON_STEPS = 6
_RIDGE = 1e-6
_SLIGHTEST = 0.01  # of the groups' widest spread in squares; a thinner axis holds only noise


def distinct_count(sieve: Sieve, solutions: Sequence[Solution]) -> int:
    """Schwarz's choice among ``solutions`` with 1, 2, ... groups, each a start for a mixture."""
    members = solutions[-1].members.any(axis=0)
    points = _positions(sieve, solutions[-1])[members]
    price = (points.shape[1] + 1) * math.log(len(points)) / 2
    costs = [price * each.count - _mixture(points, each.labels[members]) for each in solutions]
    return int(np.argmin(costs)) + 1


def _positions(sieve: Sieve, solution: Solution) -> Floats:
    """``(N, r)``: each entity's own best curves, along the axes on which the groups differ."""
    coef, fit, sizes = solution.coef[solution.labels], solution.fit, solution.members.sum(axis=1)
    gaps = solution.coef - np.average(solution.coef, axis=0, weights=sizes)
    weight, _ = sieve.quadratic(fit, coef)
    metric = np.einsum("il,icd->lcd", weight, sieve.gram) / len(coef)
    lines = gaps * np.sqrt(sizes)[:, None, None]
    values, axes = np.linalg.eigh(np.einsum("klc,lcd,jld->kj", lines, metric, lines))
    kept = values > _SLIGHTEST * values[-1]
    lines = np.einsum("kr,klc->rlc", axes[:, kept] / np.sqrt(values[kept]), lines)
    points = np.einsum("klc,lcd,rld->kr", gaps, metric, lines)[solution.labels]
    curvature = np.einsum("il,rlc,icd,sld->irs", weight, lines, sieve.gram, lines, optimize=True)
    inverse = np.linalg.inv(curvature + _RIDGE * np.eye(len(lines)))
    stride = np.ones((len(coef), 1))
    # One step would stop short, and leave the entities bunched around their group's curves.
    for _ in range(_NEWTON_STEPS):
        pull = np.einsum("i,ilc,rlc->ir", sieve.free_rows / fit.loss, fit.score, lines)
        step = stride * np.einsum("irs,is->ir", inverse, pull)
        points, coef = points + step, coef + np.einsum("ir,rlc->ilc", step, lines)
        before, fit = fit.loss, sieve.losses(np.arange(len(coef)), coef, fit.own)
        stride[fit.loss > before] /= 2
    return np.asarray(points)


def _mixture(points: Floats, labels: Ints) -> float:
    """The log likelihood of normal groups with one covariance, by EM from ``labels``."""
    chance = (labels == np.unique(labels)[:, None]).astype(float)
    floor = _RIDGE * points.var(axis=0).sum() * np.eye(points.shape[1]) + 1e-100
    for _ in range(_ROUNDS):
        sizes = chance.sum(axis=1, keepdims=True) + 1e-100
        gaps = points - (chance @ points / sizes)[:, None]
        covariance = np.einsum("kn,kna,knb->ab", chance, gaps, gaps) / len(points) + floor
        distance = np.sum(gaps @ np.linalg.inv(covariance) * gaps, axis=2)
        joint = np.log(sizes / len(points)) - (distance + np.linalg.slogdet(covariance)[1]) / 2
        total = logsumexp(joint, axis=0)
        chance = np.exp(joint - total)
    return float(total.sum())
