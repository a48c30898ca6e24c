"""The covariances. Each says how scores are summed, and what degrees of freedom that leaves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from fcqr._typing import CovType, Floats, Ints
from fcqr.exceptions import OptionError
from fcqr.inference import bands, plugin
from fcqr.inference.bias import Corrected
from fcqr.inference.clusters import cluster_dof, jackknife_scores
from fcqr.inference.errors import Errors
from fcqr.inference.long_run import SlopeShocks, long_run, timeline
from fcqr.inference.periods import Periods
from fcqr.inference.records import Spread
from fcqr.inference.sandwich import Fitted, Influence, Linearisation
from fcqr.panel.arrays import Panel

# With fewer degrees of freedom than this, the variance by entity is too noisy to add to another:
# it would lengthen the intervals of three entities by a fifth.
_FEWEST_ENTITY_DOF = 2.5
FEWEST_PERIODS = 4  # with fewer, the variance has under three degrees of freedom
_WITHOUT_TIME = "Pass time= when building the model, or use cov_type='entity' or 'robust'."
# A Gaussian window holds as many effective periods as this many bandwidths span.
_WINDOW_BANDWIDTHS = 2.5


class Covariance(ABC):
    """One way to turn rows' scores into uncorrelated ones, for one group.

    ``sample`` is the panel whose rows the scores belong to, and ``clusters`` are its entities'.
    ``lags`` is ``None`` where they are left to the data.
    """

    name: ClassVar[CovType]
    #: What it does, for the summary. The braces stand for "entity", or for the caller's clusters.
    label: ClassVar[str]
    #: What it takes to be independent, for messages.
    units: ClassVar[str] = "rows"
    #: Whether it keeps a score for each row.
    by_row: ClassVar[bool] = False
    #: Whether it allows for dependence across entities, and over time.
    across: ClassVar[bool] = False
    over_time: ClassVar[bool] = False
    #: Whether ``cluster=`` applies, and whether ``cov_lags=`` does.
    takes_clusters: ClassVar[bool] = False
    takes_lags: ClassVar[bool] = False
    #: Below this, a 95% interval would be over six errors to a side.
    fewest_dof: ClassVar[float] = 1.5

    def __init__(self, sample: Panel, errors: Errors, clusters: Ints, lags: int | None) -> None:
        self.sample, self.errors, self.lags = sample, errors, lags

    @classmethod  # noqa: B027
    def check(cls, panel: Panel) -> None:
        """Refuse a panel that lacks what this covariance needs."""

    @abstractmethod
    def scores(self, linear: Linearisation) -> Floats:
        """``(d, units)``: the scores of `Influence`."""

    def auxiliary(self, linear: Linearisation) -> list[Floats]:
        """Any further sums for `Influence`."""
        return []

    @abstractmethod
    def resolve(self, influence: Influence) -> tuple[Floats, Floats]:
        """The final scores, and their degrees of freedom."""

    def summarise(self, influence: Influence, most_units: int | None = None) -> Spread:
        """Standard errors and degrees of freedom, NaN where those are too few, and why.

        The scores are folded into ``most_units``, if that is given.
        """
        scores, dof = self.resolve(influence)
        std_err = np.sqrt(np.einsum("ju,ju->j", scores, scores) + influence.bias**2)
        if self.by_row:
            scores = bands.fold(scores, influence.bias, influence.rows, influence.nobs, most_units)
        else:
            scores = bands.fold(scores, influence.bias, slice(None), scores.shape[1], most_units)
        enough, reason = (dof >= self.fewest_dof) & np.isfinite(std_err) & (std_err > 0), ""
        if np.isnan(std_err).any():
            reason = "a term does not vary enough to be estimated"
        elif not std_err.all():
            reason = "the fit passes through every row"
        elif not enough.all():
            reason = f"too few {self.units} carry the estimate"
        std_err, dof = np.where(enough, [std_err, dof], np.nan)
        shift = np.where(enough, influence.shift, 0.0)
        return Spread(std_err=std_err, dof=dof, reason=reason, scores=scores, shift=shift)

    @property
    def run_length(self) -> int:
        """The periods that one score runs over, where that is left to the data."""
        return 1

    def match(self, others: Sequence[Covariance]) -> None:  # noqa: B027
        """Use the same units as ``others``, which are of this kind and have this sample."""

    def adjust(self, influence: Influence, estimate: Corrected, g: int) -> Influence:
        """Have the last word on the error of ``estimate`` at its point ``g``."""
        return influence


class Robust(Covariance):
    """Independent rows, whose errors may have any spread."""

    name: ClassVar[CovType] = "robust"
    label: ClassVar[str] = "robust, and not clustered"
    by_row = True

    def scores(self, linear: Linearisation) -> Floats:
        return linear.independent

    def resolve(self, influence: Influence) -> tuple[Floats, Floats]:
        return influence.scores, self.errors.row_dof(influence.loading)


class PlugIn(Robust):
    """Appendix C.3's large-sample variance, with the correlations of `Robust`."""

    name = "paper"
    label = "the paper's, and not clustered"

    @classmethod
    def check(cls, panel: Panel) -> None:
        flat = panel.links_entities or panel.const.shape[1]
        if flat or panel.weights is not None or panel.group_trend:
            raise OptionError(
                "cov_type='paper' is the formula for the paper's model, which has no time effects, "
                "factors, trends, constant terms, controls or weights. Use another cov_type."
            )

    def resolve(self, influence: Influence) -> tuple[Floats, Floats]:
        return influence.scores, np.full(len(influence.bias), np.inf)

    def adjust(self, influence: Influence, estimate: Corrected, g: int) -> Influence:
        _, curve, first = estimate.parts[0]
        variance = np.full(len(influence.bias), np.nan)
        variance[curve.local] = plugin.variance(
            replace(curve.panel, x=curve.panel.x[:, curve.local]),
            *self.errors.plug_in_moments(curve.problem(first, g)),
            kernel=curve.estimator.domain.kernel,
            at=float(first.at[g]),
            degree=first.coef.shape[1] - 1,
            fits=[(part.multiple, float(part.fits.bandwidth[g])) for part in estimate.parts],
        )
        influence = replace(influence, bias=np.zeros_like(influence.bias))
        return influence.times(np.sqrt(variance) / influence.std_err)


class ByPeriod(Covariance):
    """Clusters of one period each, for shocks that entities share."""

    name: ClassVar[CovType] = "clustered"
    label: ClassVar[str] = "clustered by period"
    units = "periods"
    across = True

    def __init__(self, sample: Panel, errors: Errors, clusters: Ints, lags: int | None) -> None:
        super().__init__(sample, errors, clusters, lags)
        self._periods, self._comovement = self._choose_periods(), errors.comovement()

    @classmethod
    def check(cls, panel: Panel) -> None:
        _require_periods(cls.name, panel)

    def scores(self, linear: Linearisation) -> Floats:
        return self._periods.scores(linear.regression) * linear.factor[:, None]

    def resolve(self, influence: Influence) -> tuple[Floats, Floats]:
        dof = self._periods.dof(influence.rows, influence.loading, self._comovement)
        return influence.scores, dof

    def _choose_periods(self) -> Periods:
        assert self.sample.period is not None
        return Periods.of(self.sample.period, 1)


class DriscollKraay(ByPeriod):
    """Runs of neighbouring periods, for shared shocks that also persist."""

    name = "driscoll-kraay"
    over_time = takes_lags = True

    @classmethod
    def check(cls, panel: Panel) -> None:
        if panel.period is None or not panel.ordered:
            raise OptionError(
                f"cov_type={cls.name!r} needs the order of the periods. {_WITHOUT_TIME}"
            )
        super().check(panel)

    def match(self, others: Sequence[Covariance]) -> None:
        self._periods = self._choose_periods(max(each.run_length for each in others))

    @property
    def run_length(self) -> int:
        return self._periods.length

    def _choose_periods(self, length: int | None = None) -> Periods:
        residuals, panel = self.errors.residuals, self.errors.residuals.panel
        assert panel.period is not None and self.sample.period is not None
        if self.lags is not None:
            return Periods.of(self.sample.period, self.lags + 1)
        in_window = float(len(np.unique(panel.period)))
        if panel.index_is_time:
            in_window *= min(1.0, _WINDOW_BANDWIDTHS * residuals.bandwidth / float(np.ptp(panel.z)))
        choose = partial(Periods.long_run, self.sample.period, self.errors.persistence(), in_window)
        found = choose(length)
        return found if found.length > panel.lead else choose(panel.lead + 1)


class ByEntity(Covariance):
    """Clusters of one entity each, or of several, for any dependence within them."""

    name: ClassVar[CovType] = "entity"
    label: ClassVar[str] = "clustered by {}"
    units = "entities or clusters"
    over_time = takes_clusters = True

    def __init__(self, sample: Panel, errors: Errors, clusters: Ints, lags: int | None) -> None:
        super().__init__(sample, errors, clusters, lags)
        codes, clusters = np.unique(clusters, return_inverse=True)
        self._cluster, self._count = clusters[sample.entity], len(codes)

    def scores(self, linear: Linearisation) -> Floats:
        cluster, count = self._cluster[linear.regression.rows], self._count
        return jackknife_scores(linear, cluster, count)

    def resolve(self, influence: Influence) -> tuple[Floats, Floats]:
        dof = cluster_dof(influence.loading, self._cluster[influence.rows])
        return influence.scores, dof


class TwoWay(ByEntity):
    """The long-run variance of the sums by period, plus what clustering by entity adds to it.

    Both count each entity's own long-run variance, so that is taken off once. The subtraction is
    noisy, so the result is never below either part, as in MacKinnon, Nielsen and Webb (2024).
    """

    name = "two-way"
    label = "clustered by {} and by period"
    units = "periods"
    across = takes_lags = True
    # The working model holds down to one degree of freedom.
    fewest_dof = 0.75

    def __init__(self, sample: Panel, errors: Errors, clusters: Ints, lags: int | None) -> None:
        super().__init__(sample, errors, clusters, lags)
        assert sample.period is not None
        self._position = timeline(sample.period)
        self._shape = (self._count, int(self._position.max()) + 1)
        if lags:  # in the timeline's units, which may be runs of periods
            self.lags = -(-lags * self._shape[1] // len(np.unique(sample.period)))
        self._overlap = sample.lead * self._shape[1] / len(np.unique(sample.period))
        self._shocks: dict[Fitted, SlopeShocks] = {}

    @classmethod
    def check(cls, panel: Panel) -> None:
        _require_periods(cls.name, panel)

    def auxiliary(self, linear: Linearisation) -> list[Floats]:
        rows, (count, size) = linear.regression.rows, self._shape
        cell = self._cluster[rows] * size + self._position[rows]
        cells = linear.sums(cell, count * size)
        fitted = linear.regression.fitted
        shocks = self._shocks.get(fitted) or SlopeShocks(
            linear.regression, self._position[rows], size
        )
        if fitted.lasting:
            self._shocks[fitted] = shocks
        return [cells.reshape(-1, count, size), shocks.response(linear.regression)]

    def resolve(self, influence: Influence) -> tuple[Floats, Floats]:
        entity_dof = cluster_dof(influence.loading, self._cluster[influence.rows])
        terms = map(self._add_up, influence.scores, entity_dof, *influence.auxiliary)
        scores, dof = map(np.array, zip(*terms, strict=True))
        return scores, dof

    def _add_up(
        self, by_entity: Floats, entity_dof: float, cells: Floats, response: Floats
    ) -> tuple[Floats, float]:
        """One term's scores, for the entities and then the cosines, and its degrees of freedom."""
        scores = np.zeros(sum(self._shape))
        if np.isnan(by_entity).any():
            return np.nan * scores, np.nan
        weights, period_dof = long_run(cells.sum(axis=0), response, self.lags, self._overlap)
        own = cells @ weights
        by_period = own.sum(axis=0)
        period = np.sum(by_period**2)
        entity = np.sum(by_entity**2) if entity_dof >= _FEWEST_ENTITY_DOF else 0.0
        excess = max(entity - np.sum(own**2), 0.0)
        total = max(period + excess, entity)
        if not total:
            return scores, 0.0
        noise = (excess / total) ** 2 / max(entity_dof, 1)  # in shares, whose squares cannot vanish
        if excess:
            scores[: len(by_entity)] = by_entity * np.sqrt(excess / entity)
        if period:
            by_period *= np.sqrt((total - excess) / period)
            scores[len(by_entity) :][: len(by_period)] = by_period
            noise += (1 - excess / total) ** 2 / period_dof
        return scores, 1 / noise  # Satterthwaite


class CovarianceSpec(NamedTuple):
    """A covariance and its lags, before it meets any group."""

    kind: type[Covariance]
    lags: int | None = None

    def build(self, sample: Panel, errors: Errors, clusters: Ints) -> Covariance:
        return self.kind(sample, errors, clusters, self.lags)

    @property
    def label(self) -> str:
        """`Covariance.label`, with any lags."""
        if not self.kind.takes_lags or self.lags == 0:
            return self.kind.label
        count = f"{self.lags} lag{'s' * (self.lags != 1)}" if self.lags else "lags"
        return f"{self.kind.label}, with {count}"

    @property
    def caution(self) -> tuple[bool, bool, float]:
        """A key that orders covariances by the dependence that they allow for."""
        return self.kind.across, self.kind.over_time, np.inf if self.lags is None else self.lags


def _require_periods(name: CovType, panel: Panel) -> None:
    if panel.period is None:
        raise OptionError(
            f"cov_type={name!r} needs to know which rows share a period, and no index that is "
            f"common to all entities tells it. {_WITHOUT_TIME}"
        )
    if (count := len(np.unique(panel.period))) < FEWEST_PERIODS:
        raise OptionError(
            f"cov_type={name!r} needs at least {FEWEST_PERIODS} periods, and the panel has "
            f"{count}. Use cov_type='entity' or 'robust'."
        )


COVARIANCES: dict[CovType, type[Covariance]] = {
    kind.name: kind for kind in (Robust, ByEntity, TwoWay, ByPeriod, DriscollKraay, PlugIn)
}
