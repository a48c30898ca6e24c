"""Differences between estimates, with errors from the differences of their scores.

A two-way variance is not linear in the scores: its allowance for persistence, and its degrees of
freedom, suit the estimate that it was made for. Two estimates share most of their persistent
error, so a difference of their separate errors' scores is far too cautious.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from fcqr._typing import Floats
from fcqr.inference import bands
from fcqr.inference.bias import correct_bias
from fcqr.inference.group import GroupInference
from fcqr.inference.joint import Joint
from fcqr.inference.records import Constancy, Spread, Unsupported, commonest
from fcqr.inference.sandwich import Influence, combine
from fcqr.runtime import one_blas_thread


def contrasts(requests: Sequence[tuple[GroupInference, Floats]], weights: Floats) -> Joint:
    """Weigh ``R`` requests of ``G`` points each by the rows of ``(Q, R)``, point by point.

    The ``G * Q`` results run over the rows first. Each row of ``weights`` sums to zero.
    """
    groups = list(dict.fromkeys(group for group, _ in requests))
    several, count = len(groups) > 1, len(groups[0].curve.identified)
    across_levels = len({g.curve.estimator.loss_at(at[0]) for g, at in requests}) > 1
    # A constant term has no contrast with itself.
    live = np.ones(count)
    live[[] if several else list(groups[0].curve.flat)] = np.nan
    with one_blas_thread():
        alike = dict(zip(groups, GroupInference.aligned(groups) if several else groups))
        found = [(alike[g], correct_bias(g.curve, g.bias, at)) for g, at in requests]
        covariance, spreads = found[0][0].covariance, []
        for g in range(len(requests[0][1])):
            try:
                parts = [a.windows.influence(each, g, a.covariance, several) for a, each in found]
            except Unsupported as error:
                spreads += [Spread.missing(count, str(error))] * len(weights)
                continue
            for row in weights:
                total = _weighted(parts, np.outer(row, live), several or across_levels)
                spreads.append(covariance.summarise(total, bands.MOST_UNITS))
        units = max(spread.scores.shape[1] for spread in spreads) or 1
        scores = [s.scores if s.scores.size else np.full((count, units), np.nan) for s in spreads]
        correlation = bands.correlation(np.concatenate(scores))
    std_err = np.array([spread.std_err for spread in spreads])
    coef = np.einsum("qr,rgj->gqj", weights, np.array([each.coef for _, each in found]))
    return Joint(
        coef=coef.reshape(std_err.shape) - [spread.shift for spread in spreads],
        cov=correlation.reshape(2 * std_err.shape) * np.multiply.outer(std_err, std_err),
        dof=np.array([spread.dof for spread in spreads]),
        reasons=tuple(spread.reason for spread in spreads),
    )


def _weighted(parts: Sequence[Influence], weights: Floats, cancels: bool) -> Influence:
    """The error of a contrast.

    Degrees of freedom come from a working model of the errors, under which two levels or groups
    move alike, so that it ``cancels`` in their difference. What is left in fact moves them apart,
    and the model for that is the one of their sum.
    """
    total = combine(part.times(w) for part, w in zip(parts, weights, strict=True))
    if not cancels:
        return total
    model = combine(part.times(np.abs(w)) for part, w in zip(parts, weights, strict=True))
    # The first auxiliary sums are of scores, and any others belong to the working model.
    auxiliary = (*total.auxiliary[:1], *model.auxiliary[1:])
    return replace(total, loading=model.loading, auxiliary=auxiliary)


def all_zero(found: Joint, mass: Floats) -> Constancy:
    """Test, for each term, that every estimate is zero, by their mean squared ``t``.

    Each ``t`` becomes a normal score on its own degrees of freedom, and the mean square is
    referred to the scaled chi-squared with its variance (Satterthwaite). Estimates without an
    error are left out, while they have less than half of ``mass``.
    """
    outcome, reason = np.full((2, found.coef.shape[1]), np.nan), ""
    for j, std_err in enumerate(found.std_err.T):
        known = std_err > 0
        if mass[known].sum() < mass.sum() / 2:
            reason = commonest(found.reasons) or "the estimates have no errors"
            continue
        std_err, dof, share = std_err[known], found.dof[known, j], mass[known] / mass[known].sum()
        t = found.coef[known, j] / std_err
        squares = (found.cov[:, j, :, j][np.ix_(known, known)] / np.outer(std_err, std_err)) ** 2
        # On few degrees of freedom a squared correlation is too large, as an R-squared is.
        squares -= (1 - squares) / np.maximum(np.sqrt(np.outer(dof, dof)) - 1, 1)
        scale = max(np.einsum("a,ab,b->", share, squares, share), np.sum(share**2))
        normal = ndtri(np.maximum(stdtr(dof, -np.abs(t)), 1e-300))
        outcome[:, j] = np.sum(share * t**2), chdtrc(1 / scale, np.sum(share * normal**2) / scale)
    return Constancy(statistic=outcome[0], pvalue=outcome[1], reason=reason)
