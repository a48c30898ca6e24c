"""From ``cov_type`` to a covariance, and the note on any dependence that it ignores."""

from __future__ import annotations

import numpy as np

from fcqr._typing import CovType, Ints
from fcqr.exceptions import OptionError
from fcqr.inference.covariance import (
    COVARIANCES,
    FEWEST_PERIODS,
    ByEntity,
    CovarianceSpec,
    Robust,
    TwoWay,
)
from fcqr.inference.dependence import Dependence
from fcqr.panel.arrays import Panel

# The tests' level is generous, since missing dependence costs coverage. Without them, intervals on
# independent errors are twice as long as they need be.
_LEVEL = 0.2
# Shared shocks are taken to persist until an autocorrelation this large is ruled out. A short panel
# hides it from the usual test, and its averages then cover about 85%. With lags always, they are a
# quarter longer where shocks pass at once.
_HARMLESS = 0.2
# With fewer clusters, their few degrees of freedom lengthen an interval by over a fifth, so the
# periods are called on too. Two clusters give no interval at all.
_FEW_CLUSTERS, _FEWEST_CLUSTERS = 10, 3
# A note should seldom be a false alarm, and a variance short by a fifth still covers 92%.
_NOTE_LEVEL, _NOTE_FACTOR = 0.01, 1.25


def check_covariance(
    cov_type: CovType, lags: int | None, panel: Panel, clusters: Ints | None
) -> None:
    """Refuse a panel, a ``cluster`` or a ``cov_lags`` that ``cov_type`` cannot work with."""
    kind = COVARIANCES.get(cov_type, ByEntity if lags is None else TwoWay)
    if clusters is not None and not kind.takes_clusters:
        raise OptionError(
            f"cluster= has no meaning with cov_type={kind.name!r}, which does not cluster by "
            "entity. Use cov_type='entity', 'two-way' or 'auto', or leave cluster= out."
        )
    if clusters is not None and not clusters.any():
        raise OptionError("cluster= puts all the entities in one cluster. Give two or more.")
    if lags is not None and not kind.takes_lags:
        raise OptionError(
            f"cov_lags= has no meaning with cov_type={kind.name!r}, which has no lags. Use "
            "cov_type='two-way' or 'driscoll-kraay', or leave cov_lags= out."
        )
    if lags and not panel.ordered:
        raise OptionError("cov_lags= needs the order of the periods. Pass time= to the model.")
    kind.check(panel)
    if lags and lags >= (count := _count_periods(panel)):
        raise OptionError(f"cov_lags={lags} is too many for {count} periods. Give far fewer.")


def choose(
    cov_type: CovType, lags: int | None, panel: Panel, found: Dependence, clustered: bool
) -> CovarianceSpec:
    """The covariance of a fit, which is ``clustered`` if the caller gave ``cluster``."""
    kind, fewest = COVARIANCES.get(cov_type), found.fewest_clusters
    shared = kind in (None, TwoWay) and (found.weak_factors or found.across.pvalue < _LEVEL)
    if kind is None:
        periods = _count_periods(panel) >= FEWEST_PERIODS
        if lags is not None or (periods and (fewest < _FEW_CLUSTERS or shared)):
            kind = TwoWay
        else:
            kind = ByEntity if clustered or fewest >= _FEWEST_CLUSTERS else Robust
    if kind is TwoWay and lags is None:
        doubt = shared and found.pvalue_of_persistence(_HARMLESS) > _LEVEL
        lags = None if doubt or panel.lead > 1 or found.persistent.pvalue < _LEVEL else 0
    return CovarianceSpec(kind, lags)


def dependence_note(spec: CovarianceSpec, found: Dependence, panel: Panel) -> str | None:
    """A note on any dependence that the scores show and ``spec`` ignores."""
    ignored = {} if spec.kind.across else {"across entities": found.across}
    ignored |= {} if spec.kind.over_time else {"over time within entities": found.within}
    places = {
        where: f"{where} (variances up to {test.factor:.1f} times as large)"
        for where, test in ignored.items()
        if test.pvalue < _NOTE_LEVEL and test.factor > _NOTE_FACTOR
    }
    if not places:
        return None
    note = (
        f"These intervals are too narrow. The errors are correlated "
        f"{' and '.join(places.values())}, which cov_type='{spec.kind.name}' ignores."
    )
    if "across entities" in places and _count_periods(panel) < FEWEST_PERIODS:
        return f"{note} There are too few periods to allow for shared shocks; try TimeEffects."
    note += " Use cov_type='auto'."
    return note if panel.ordered else f"{note} Pass time= to have dependence over time checked too."


def _count_periods(panel: Panel) -> int:
    return 0 if panel.period is None else len(np.unique(panel.period))
