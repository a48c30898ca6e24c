"""Checks of the whole sample's scores for dependence across entities and over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from fcqr._typing import CovType, Floats, Ints
from fcqr.inference.projection import project
from fcqr.inference.records import Unsupported
from fcqr.panel.arrays import Panel

_LEVEL = 0.01
# Dependence that adds less than this to a variance leaves 95% intervals above 92%.
_MATERIAL = 1.25


@dataclass(frozen=True, eq=False)
class Check:
    """By term: the factor by which dependence raises the variance, and a p-value for none."""

    factor: Floats
    pvalue: Floats


@dataclass(frozen=True, eq=False)
class Dependence:
    """What one group's scores show.

    Attributes
    ----------
    comovement
        The correlation of two entities' errors in one period.
    persistence
        ``(d,)``: the first autocorrelation of the scores summed by period.
    """

    across: Check
    over_time: Check
    comovement: float
    persistence: Floats


def measure_dependence(panel: Panel, errors: Floats, scale: Floats) -> Dependence:
    """Measure dependence in the scores ``errors * scale`` of a panel that has periods."""
    assert panel.period is not None
    codes, period = np.unique(panel.period, return_inverse=True)
    errors = errors - errors.mean()
    scores = _regressor_weights(panel) * (errors * scale)
    totals, squares, fourths = (_by_period(period, scores**power) for power in (1, 2, 4))

    independent = squares.sum(axis=1)
    factor = _ratio(np.sum(totals**2, axis=1), independent, 1.0)
    dof = _ratio(independent**2, np.sum(squares**2 - fourths, axis=1), 0.0)
    across = Check(factor, np.where(dof > 0, chdtrc(dof, dof * factor), 1.0))

    follows = np.flatnonzero(np.diff(codes) == 1) if panel.ordered else np.empty(0, np.int64)
    products = totals[:, follows] * totals[:, follows + 1]
    persistence = _ratio(
        products.sum(axis=1) * len(codes), np.sum(totals**2, axis=1) * len(follows), 0.0
    )
    # Lagged products within entities average over more terms than those of the totals.
    earlier, later = _neighbours(panel)
    within = scores[:, earlier] * scores[:, later]
    own = _ratio(within.sum(axis=1) * panel.nobs, independent * len(later), 0.0)
    pvalues = [_positive(products), _positive(within)]
    phi = np.clip(np.where(pvalues[0] < pvalues[1], persistence, own), 0, 0.99)
    over_time = Check((1 + phi) / (1 - phi), 2 * np.minimum(*pvalues))

    count = np.bincount(period)
    pairs = np.sum(np.bincount(period, errors) ** 2) - np.sum(errors**2)
    comovement = _ratio(pairs, np.sum(count * (count - 1.0)) * np.mean(errors**2), 0.0)
    return Dependence(across, over_time, float(np.clip(comovement, 0, 1)), persistence)


def describe(found: Sequence[Dependence], cov_type: CovType, ordered: bool) -> str | None:
    """Name the ``cov_type`` that the scores call for, if it is not the chosen one."""
    across = _worst([d.across for d in found]) if cov_type != "clustered" else None
    over_time = _worst([d.over_time for d in found])
    places = [
        f"{where} (variances up to {factor:.1f} times as large)"
        for where, factor in (("across entities", across), ("over time", over_time))
        if factor is not None
    ]
    if not places:
        return None
    better = "clustered" if over_time is None else "driscoll-kraay"
    note = (
        f"The scores are correlated {' and '.join(places)}, which cov_type='{cov_type}' "
        f"ignores, so these intervals are too narrow. Use cov_type='{better}'."
    )
    return note if ordered else f"{note} Pass time= to have dependence over time checked too."


def _worst(checks: Sequence[Check]) -> float | None:
    """The largest factor that is both material and significant, over groups and terms."""
    factor = np.concatenate([check.factor for check in checks])
    pvalue = np.concatenate([check.pvalue for check in checks])
    flagged = (factor > _MATERIAL) & (pvalue * len(pvalue) < _LEVEL)
    return float(factor[flagged].max()) if flagged.any() else None


def _regressor_weights(panel: Panel) -> Floats:
    """``(d, n)``: each regressor net of the others and of its entity's trend in the index."""
    u = (panel.z - panel.z.mean()) / (panel.z.std() or 1.0)
    x = np.ascontiguousarray(panel.within(panel.x).T)
    for degree in (2, 0):
        own = np.array([u**power for power in range(degree + 1)])
        try:
            return project(x, own, panel.starts, np.ones(panel.nobs), panel.n_terms).response()
        except Unsupported:
            continue
    return x


def _neighbours(panel: Panel) -> tuple[Ints, Ints]:
    """The pairs of rows that one entity has in consecutive periods."""
    if panel.period is None or not panel.ordered:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    entity = panel.entity
    order = np.lexsort((panel.period, entity))
    pair = np.flatnonzero((np.diff(panel.period[order]) == 1) & (np.diff(entity) == 0))
    return order[pair], order[pair + 1]


def _by_period(period: Ints, values: Floats) -> Floats:
    return np.array([np.bincount(period, row) for row in values])


def _positive(products: Floats) -> Floats:
    """One-sided p-values for products that are uncorrelated and have mean zero."""
    return np.asarray(ndtr(-_ratio(products.sum(axis=1), np.sqrt(np.sum(products**2, axis=1)), 0)))


def _ratio(top: Floats, bottom: Floats, otherwise: float) -> Floats:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), otherwise)
