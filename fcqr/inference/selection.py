"""Which dependence the scores show, and the covariance that it calls for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fcqr._typing import CovType, Floats, Ints
from fcqr.exceptions import OptionError
from fcqr.inference.covariance import (
    COVARIANCES,
    FEWEST_PERIODS,
    ByEntity,
    Covariance,
    Robust,
    TwoWay,
    TwoWayWithoutLags,
)
from fcqr.inference.dependence import Check, clustering
from fcqr.inference.errors import Errors
from fcqr.inference.long_run import timeline
from fcqr.panel.arrays import Panel

_RUNS = 10  # slow shocks add up within a tenth of the sample, and ten sums still make a test
_FEW_CLUSTERS = 5  # with fewer, the periods say more about a variance than the clusters do


class Standard(NamedTuple):
    """Dependence counts when it is significant at ``level`` and raises a variance by ``factor``."""

    level: float
    factor: float


# Allowing for dependence that is not there costs some length; missing it costs coverage. Most
# checks need the usual evidence, but once rows are dependent, a hint of shared shocks will do.
# The factor is low because the first lag understates a long memory: on the Texas placebo with time
# effects it gives 1.08 for a true 1.7.
_FIRST, _FURTHER = Standard(0.05, 1.02), Standard(0.2, 1.02)
# Lags are kept unless the sums by period look plainly independent. A few wild periods hide their
# persistence from a stricter check, and averages then cover about 57%.
_LAGS = Standard(0.5, 1.02)
# A note should seldom be a false alarm, and a variance short by a fifth still covers 92%.
_NOTE = Standard(0.01, 1.25)

# Errors that persist move the variance of a contrast between periods either way, though each term's
# own scores may show nothing, as in an event study. This is an autocorrelation of 0.2.
_ERRORS = Standard(0.01, 1.5)


class Evidence(NamedTuple):
    """The checks of a whole fit.

    Attributes
    ----------
    within, over_time
        Whether a cluster's scores move together, and whether each period's follow the last's.
    across
        Whether the clusters' scores move together within a period.
    shared
        Further signs of that: in runs of periods, and in the errors themselves.
    errors
        Whether each entity's errors persist.
    """

    within: list[Check]
    over_time: list[Check]
    across: list[Check]
    shared: list[Check]
    errors: list[Check]


class Situation(NamedTuple):
    """What a covariance may be chosen from.

    ``fewest_clusters`` is that of any group, and ``clustered`` says that the caller gave them.
    """

    evidence: Callable[[], Evidence]
    panel: Panel
    fewest_clusters: int
    clustered: bool
    jackknifed: bool


class Choice:
    """What a value of ``cov_type`` stands for. This class is for one that names its covariance."""

    def __init__(self, kind: type[Covariance]) -> None:
        #: The covariance whose needs must be met, and the one to use if the data have no say.
        self._least = kind
        self.fixed: type[Covariance] | None = kind

    def check(self, panel: Panel, clusters: Ints | None) -> None:
        """Refuse a panel or a ``cluster`` that it cannot work with."""
        if clusters is not None and not self._least.takes_clusters:
            raise OptionError(
                f"cluster= has no meaning with cov_type={self._least.name!r}, which does not "
                "cluster by entity. Use cov_type='entity', 'two-way' or 'auto', or leave cluster= "
                "out."
            )
        if clusters is not None and not clusters.any():
            raise OptionError("cluster= puts all the entities in one cluster. Give two or more.")
        self._least.check(panel)

    def choose(self, situation: Situation) -> type[Covariance]:
        return self._least

    def explain(self, chosen: str, panel: Panel) -> Iterator[str]:
        """Sentences for the summary on how the covariance called ``chosen`` was arrived at."""
        yield from ()


class TwoWayChoice(Choice):
    """Two-way clusters, with lags if the scores persist."""

    def __init__(self) -> None:
        self._least, self.fixed = TwoWay, None

    def choose(self, situation: Situation) -> type[Covariance]:
        return TwoWay if _worst(situation.evidence().over_time, _LAGS) else TwoWayWithoutLags


class AutomaticChoice(Choice):
    """Whatever the evidence calls for."""

    def __init__(self) -> None:
        self._least, self.fixed = ByEntity, None

    def choose(self, situation: Situation) -> type[Covariance]:
        found, period = situation.evidence(), situation.panel.period
        # The half-panel jackknife has noise that only sums over whole entities show, and its bias
        # leaves residuals correlated over time whether or not the errors are.
        serial = not situation.jackknifed and _worst(found.within + found.over_time, _FIRST)
        given = situation.clustered or situation.jackknifed
        within = serial or given or _worst(found.errors, _ERRORS)
        checks = found.across + found.shared if serial else found.across
        across = _worst(checks, _FURTHER if serial else _FIRST)
        enough_periods = period is not None and len(np.unique(period)) >= FEWEST_PERIODS
        if enough_periods and (across or (within and situation.fewest_clusters < _FEW_CLUSTERS)):
            return TwoWayChoice().choose(situation)
        return ByEntity if within else Robust

    def explain(self, chosen: str, panel: Panel) -> Iterator[str]:
        yield f"cov_type='auto' chose '{chosen}' from the dependence in the scores."
        if not panel.ordered:
            unseen = "Shared shocks" if panel.period is None else "Shared shocks that persist"
            yield f"{unseen} could not be checked; pass time= for that."


CHOICES: dict[CovType, Choice] = {
    **{name: Choice(kind) for name, kind in COVARIANCES.items()},
    "two-way": TwoWayChoice(),
    "auto": AutomaticChoice(),
}


def gather_evidence(errors: Iterable[Errors], clusters: Iterable[Ints]) -> Evidence:
    """Check each group's ``errors``, given the cluster of each of its entities."""
    found = Evidence([], [], [], [], [])
    for each, codes in zip(errors, clusters, strict=True):
        panel, scores = each.pilot.panel, each.scores()
        cluster = np.unique(codes, return_inverse=True)[1][panel.entity]
        # Fitting an entity's effect takes from its rows' scores, but nothing from their sum.
        null = 1 / (1 - each.pilot.absorbed_share)
        found.within.append(clustering(scores, np.arange(panel.nobs), cluster, null))
        if panel.period is None:
            continue
        period = timeline(panel.period)
        found.across.append(_across(scores, cluster, period))
        found.shared.append(_across(each.standardised()[0][None], cluster, period))
        if panel.ordered:
            found.shared.append(_across(scores, cluster, period * _RUNS // (period.max() + 1)))
            found.over_time.append(each.dependence().over_time)
            found.errors.append(each.dependence().errors)
    return found


def dependence_note(covariance: type[Covariance], found: Evidence, panel: Panel) -> str | None:
    """A note on any dependence that the scores show and ``covariance`` ignores."""
    over_time = _worst(found.over_time, _NOTE)
    ignored = {
        "across entities": not covariance.across and _worst(found.across, _NOTE),
        "over time": not covariance.over_time and over_time,
        "within entities": not (covariance.over_time or over_time) and _worst(found.within, _NOTE),
    }
    places = [
        f"{where} (variances up to {factor:.1f} times as large)"
        for where, factor in ignored.items()
        if factor
    ]
    if not places:
        return None
    note = (
        f"The scores are correlated {' and '.join(places)}, which cov_type='{covariance.name}' "
        "ignores, so these intervals are too narrow."
    )
    if ignored["across entities"] and len(np.unique(np.asarray(panel.period))) < FEWEST_PERIODS:
        return f"{note} There are too few periods to allow for shared shocks; try TimeEffects."
    note += " Use cov_type='auto'."
    return note if panel.ordered else f"{note} Pass time= to have dependence over time checked too."


def _across(scores: Floats, cluster: Ints, period: Ints) -> Check:
    return clustering(scores, cluster * (period.max() + 1) + period, period)


def _worst(checks: Sequence[Check], standard: Standard) -> float:
    """The largest factor that meets ``standard`` over all groups and terms, or zero."""
    if not checks:
        return 0.0
    factor = np.concatenate([check.factor for check in checks])
    pvalue = np.concatenate([check.pvalue for check in checks])
    flagged = (factor > standard.factor) & (pvalue * len(pvalue) < standard.level)
    return float(factor[flagged].max(initial=0))
