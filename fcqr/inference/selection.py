"""From ``cov_type`` to a covariance, and the note on any dependence that it ignores."""

from __future__ import annotations

import math

from fcqr._typing import CovType, Ints
from fcqr.exceptions import OptionError
from fcqr.inference.covariance import (
    COVARIANCES,
    ByEntity,
    CovarianceSpec,
    DriscollKraay,
    Robust,
    TwoWay,
)
from fcqr.inference.dependence import Dependence
from fcqr.panel.arrays import Panel, ranked

#: With fewer periods than this, clustering by them would leave too few degrees of freedom.
MANY_PERIODS = 10
_FEWEST_CLUSTERS = 3  # two give no interval at all
# Lags, over the root of the periods. Lazarus et al. (2018) take 1.3, with no working model to make
# up for what the lags miss. With one, anything from a half to one covers alike.
_LAGS = 2 / 3
_OVERLAP_LAGS = 1.5  # for each period of overlap, since Bartlett's weights shrink the last lags
# Of the working model's shocks. At 0.6, averages under slow shocks cover 85%; at 0.85, intervals
# under passing ones are half as long again as they need be.
_PERSISTENCE = 0.75
# From this Moulton factor on, the variance by period counts in full. Independent entities stay
# under 1.1, and the weakest slow shocks that did harm in the scorecard give 1.4.
_CLEARLY_SHARED = 4 / 3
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
    """The covariance of a fit, which is ``clustered`` if the caller gave ``cluster``.

    The default rests on the panel's layout and the model, so all levels and horizons share it.
    """
    kind = COVARIANCES.get(cov_type)
    if kind is None and (lags is not None or has_many_periods(panel)):
        kind = TwoWay
    elif kind is None:
        kind = ByEntity if clustered or found.fewest_clusters >= _FEWEST_CLUSTERS else Robust
    spec = CovarianceSpec(kind, lags or 0)
    if kind is TwoWay:
        shared = (found.moulton_factor - 1) / (_CLEARLY_SHARED - 1)
        spec = spec._replace(shared=min(max(shared, 0.0), 1.0))
    if lags is not None or not (kind.takes_lags and panel.ordered):
        return spec
    if kind is DriscollKraay:
        length = max(map(DriscollKraay.run_length, found.errors))
        return spec._replace(lags=length - 1, by_rule=True)
    periods = _count_periods(panel)
    lags = min(math.ceil(_OVERLAP_LAGS * max(panel.lead - 1, 0)), periods // 3)
    # A lagged response takes up the shocks' persistence. It also leaves a slow pattern in the sums
    # by period, which lags would take for a shock where there is none.
    if spec.shared == 1 or not found.lagged_response:
        lags = max(lags, round(_LAGS * math.sqrt(periods)))
    persistence = 0.0 if found.lagged_response else _PERSISTENCE
    return spec._replace(lags=lags, by_rule=True, persistence=persistence)


def has_many_periods(panel: Panel) -> bool:
    """Whether the default clusters by period. Those that a response looks ahead over count too."""
    return panel.period is not None and _count_periods(panel) + panel.lead >= MANY_PERIODS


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
    if "across entities" in places and not has_many_periods(panel):
        remedy = "; try TimeEffects" * (panel.time_effects == "none")
        return f"{note} There are too few periods to allow for shared shocks{remedy}."
    note += " Use cov_type='auto'."
    return note if panel.ordered else f"{note} Pass time= to have dependence over time checked too."


def _count_periods(panel: Panel) -> int:
    return 0 if panel.period is None else len(ranked(panel.period)[0])
