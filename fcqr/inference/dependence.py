"""Checks of the whole sample's scores for dependence across entities and over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from fcqr._typing import Floats, Ints
from fcqr.inference.pilot import Pilot
from fcqr.inference.projection import net_regressors
from fcqr.inference.records import Unsupported
from fcqr.panel.arrays import Panel

_ROUNDS = 3  # of a fixed point that settles at once
_MOST_ERROR_PERSISTENCE = 0.75  # nearer to one, that fixed point runs away
_LEVEL = 0.01  # the note should seldom be a false alarm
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
    across, over_time
        The checks for the summary.
    comovement
        The correlation of two entities' errors in one period.
    persistence
        ``(d,)``: the first autocorrelation of the scores summed by period.
    absorption
        How many times as much of an error its entity's effect absorbs as it would if the
        errors were serially independent.
    """

    across: Check
    over_time: Check
    comovement: float
    persistence: Floats
    absorption: float


def measure_dependence(pilot: Pilot, errors: Floats, scale: Floats) -> Dependence:
    """Measure dependence in the scores ``errors * scale`` of a panel that has periods."""
    panel = pilot.panel
    assert panel.period is not None
    codes, period = np.unique(panel.period, return_inverse=True)
    errors = errors - errors.mean()
    regressors = _regressor_weights(panel)
    scores = regressors * (errors * scale)
    totals, squares, fourths = (
        _by_period(period, values) for values in (scores, scores**2, np.square(scores**2))
    )

    independent = squares.sum(axis=1)
    factor = _ratio(np.sum(totals**2, axis=1), independent, 1.0)
    dof = _ratio(independent**2, np.sum(squares**2 - fourths, axis=1), 0.0)
    across = Check(factor, np.where(dof > 0, chdtrc(dof, dof * factor), 1.0))

    count = np.bincount(period)
    pairs = np.sum(np.bincount(period, errors) ** 2) - np.sum(errors**2)
    comovement = _ratio(pairs, np.sum(count * (count - 1.0)) * np.mean(errors**2), 0.0)

    earlier, later = _neighbours(panel)
    follows = np.flatnonzero((np.diff(codes) == 1) & panel.ordered)
    of_totals, totals_pvalue = _autocorrelation(totals, follows, follows + 1, follows)
    of_regressors, _ = _autocorrelation(regressors, earlier, later, period[later])
    retained, together = _filtering(pilot, earlier, later)
    of_errors, errors_pvalue = _autocorrelation(
        errors[None], earlier, later, period[later], null=1 - 1 / retained
    )
    true, absorption = _before_fitting(float(of_errors[0]), retained, together)
    persistence = of_totals + of_regressors * (true - of_errors)
    # The product of the two autocorrelations is the less general but far less noisy measure.
    phi = np.clip(np.concatenate([persistence, of_regressors * true]), 0, 0.95)
    pvalue = np.concatenate([totals_pvalue, np.repeat(errors_pvalue, panel.n_terms)])
    over_time = Check((1 + phi) / (1 - phi), pvalue)
    return Dependence(across, over_time, float(np.clip(comovement, 0, 1)), persistence, absorption)


def describe(
    found: Sequence[Dependence], cov_type: str, allows_across: bool, ordered: bool
) -> str | None:
    """Name the ``cov_type`` that the scores call for, if it is not the chosen one."""
    across = None if allows_across else _worst([d.across for d in found])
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
    for degree in (2, 0):
        try:
            return net_regressors(panel, np.ones(panel.nobs), degree)
        except Unsupported:
            continue
    return np.ascontiguousarray(panel.within(panel.x).T)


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


def _autocorrelation(
    values: Floats, earlier: Ints, later: Ints, period: Ints, null: float = 0.0
) -> tuple[Floats, Floats]:
    """Each row's correlation over pairs of columns, and a p-value against one above ``null``."""
    variance = np.mean(values**2, axis=1)
    products = _by_period(period, values[:, earlier] * values[:, later])
    excess = products - null * np.outer(variance, np.bincount(period))
    statistic = _ratio(excess.sum(axis=1), np.sqrt(np.sum(excess**2, axis=1)), 0.0)
    return _ratio(products.sum(axis=1), variance * len(later), 0.0), ndtr(-statistic)


def _filtering(pilot: Pilot, earlier: Ints, later: Ints) -> tuple[float, float]:
    """How fitting the entity effects filters the errors of consecutive periods.

    Returns one less the covariance that it takes from them, and the mean kernel weight
    that one of them has at the other's index value.
    """
    z, together = pilot.panel.z, 1.0
    if len(later):
        steps = (z[later] - z[earlier]) / pilot.effect_bandwidth
        together = float(pilot.estimator.domain.kernel.shape(steps).mean())
    return 1 - together * pilot.absorbed_share, together


def _before_fitting(observed: float, retained: float, together: float) -> tuple[float, float]:
    """The errors' autocorrelation, given that of the residuals; and the absorption.

    What the effects take is a share of the long-run variance, so each depends on the other.
    """
    true, absorption = observed, 1.0
    for _ in range(_ROUNDS):
        true = 1 - (1 - observed) * retained**absorption
        shared = float(np.clip(true * together, 0, _MOST_ERROR_PERSISTENCE))
        absorption = (1 + shared) / (1 - shared)
    return true, absorption


def _ratio(top: Floats | float, bottom: Floats | float, otherwise: float) -> Floats:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), otherwise)
