"""Checks of the whole sample's scores for dependence across entities and over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from fcqr._typing import Floats, Ints
from fcqr.inference.pilot import Pilot
from fcqr.panel.arrays import Panel, ranked

_ROUNDS = 3  # of a fixed point that settles at once
_MOST_ERROR_PERSISTENCE = 0.75  # nearer to one, that fixed point runs away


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
    over_time
        The check of consecutive periods' scores.
    errors
        The same for the errors themselves.
    comovement
        The correlation of two entities' errors in one period.
    persistence
        ``(d,)``: the first autocorrelation of the scores summed by period.
    absorption
        How many times as much of an error its entity's effect absorbs as it would if the
        errors were serially independent.
    """

    over_time: Check
    errors: Check
    comovement: float
    persistence: Floats
    absorption: float


def clustering(scores: Floats, unit: Ints, cluster: Ints, null: float = 1.0) -> Check:
    """Check whether units that share a cluster are correlated. Both codes are by row.

    The factor is the variance clustered so over that clustered by unit, and over ``null``.
    """
    owner = np.zeros(unit.max() + 1, dtype=np.int64)
    owner[unit] = cluster
    sums = _sums(unit, scores)
    totals, squares, fourths = (_sums(owner, v) for v in (sums, sums**2, np.square(sums**2)))
    independent = squares.sum(axis=1)
    factor = _ratio(np.sum(totals**2, axis=1), null * independent, 1.0)
    dof = _ratio(independent**2, np.sum(squares**2 - fourths, axis=1), 0.0)
    return Check(factor, np.where(dof > 0, chdtrc(dof, dof * factor), 1.0))


def measure_dependence(pilot: Pilot, scores: Floats, errors: Floats) -> Dependence:
    """Measure dependence in the ``scores`` and standardised ``errors`` of a panel with periods."""
    panel, regressors = pilot.panel, pilot.regressors
    assert panel.period is not None
    codes, period = ranked(panel.period)
    totals = _sums(period, scores)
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
    rho = np.clip([true], 0, 0.95)
    serial = Check((1 + rho) / (1 - rho), errors_pvalue)
    return Dependence(over_time, serial, float(np.clip(comovement, 0, 1)), persistence, absorption)


def _neighbours(panel: Panel) -> tuple[Ints, Ints]:
    """The pairs of rows that one entity has in consecutive periods."""
    if panel.period is None or not panel.ordered:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    entity = panel.entity
    order = panel.by_time()
    pair = np.flatnonzero((np.diff(panel.period[order]) == 1) & (np.diff(entity) == 0))
    return order[pair], order[pair + 1]


def _sums(code: Ints, values: Floats) -> Floats:
    return np.array([np.bincount(code, row) for row in values])


def _autocorrelation(
    values: Floats, earlier: Ints, later: Ints, period: Ints, null: float = 0.0
) -> tuple[Floats, Floats]:
    """Each row's correlation over pairs of columns, and a p-value against one above ``null``."""
    variance = np.mean(values**2, axis=1)
    products = _sums(period, values[:, earlier] * values[:, later])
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
