"""Differences between points, groups and quantile levels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.estimate import Estimate, between_fits, total, weighted_total
from fcqr.inference.group import GroupInference
from fcqr.inference.joint import Joint, jointly
from fcqr.inference.records import Pointwise


def between_points(group: GroupInference, first: float, second: float) -> Joint:
    """One group's curves at ``first`` less those at ``second``."""
    # Each point is solved alone, as it is when it is asked for alone.
    parts = [next(group.at(np.array([at]))) for at in (first, second)]
    weights = np.outer([1.0, -1.0], np.ones(len(parts[0].coef)))
    if group.source.loss_varies:
        return jointly([between_fits(parts, weights)], group.covariance)
    # A constant term has no contrast with itself.
    weights[:, group.source.panel.terms.constants] = np.nan
    return jointly([total(map(Estimate.times, parts, weights))], group.covariance)


def against(group: GroupInference, terms: Ints, points: Floats, reference: float) -> Pointwise:
    """The same of some ``terms`` at many ``points``. At the ``reference`` they are exactly zero."""

    def alone(at: float) -> Estimate:
        return next(group.at(np.array([at]))).take(terms)

    base = alone(reference)

    def one(at: float) -> tuple[Floats, str]:
        if at == reference:
            return np.outer([0, 0, 0, 1], 1 + 0 * base.coef), ""
        gap = weighted_total([(1.0, alone(at)), (-1.0, base)])
        spread = group.covariance.summarise(gap, 0)
        return np.array([gap.coef, gap.coef_bc, spread.std_err, spread.dof]), spread.reason

    work = 8 * group.covariance.sample.nobs * len(points)
    values, reasons = zip(*group.source.runner.map(one, points.tolist(), "Intervals", work))
    coef, coef_bc, std_err, dof = np.swapaxes(values, 0, 1)
    return Pointwise(coef, coef_bc, std_err, dof, points, reasons)


class Gaps:
    """Contrasts of several groups or levels at the points ``at``, by the rows of ``weights``."""

    def __init__(self, groups: Sequence[GroupInference], at: Floats, weights: Floats) -> None:
        self._groups, self._at, self._weights = GroupInference.aligned(groups), at, weights

    def pointwise(self) -> Joint:
        """Every contrast at each point in turn."""
        return jointly(self._each(), self._groups[0].covariance)

    def weighted(self, mass: Floats) -> Joint:
        """The sum of those, with a ``mass`` ``(P, d)`` for each and each term."""
        parts = (
            each.times(share) for each, share in zip(self._each(), mass, strict=True) if share.any()
        )
        return jointly([total(parts)], self._groups[0].covariance)

    def _each(self) -> Iterator[Estimate]:
        for parts in zip(*(group.at(self._at) for group in self._groups), strict=True):
            for row in self._weights:
                yield between_fits(parts, row)
