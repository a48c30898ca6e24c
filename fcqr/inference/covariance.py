"""The covariances. Each says how scores are summed, and what degrees of freedom that leaves."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from fcqr._typing import CovType, Floats, Ints
from fcqr.exceptions import OptionError
from fcqr.inference import bands
from fcqr.inference.clusters import cluster_dof, jackknife_scores
from fcqr.inference.errors import Errors
from fcqr.inference.estimate import Estimate
from fcqr.inference.long_run import SlopeShocks, WorkingModel, bartlett, timeline
from fcqr.inference.periods import Periods, andrews_length
from fcqr.inference.records import StandardErrors
from fcqr.inference.sandwich import Fitted, Influence, Linearisation
from fcqr.inference.two_way import TwoWayVariance
from fcqr.panel.arrays import Panel, ranked

FEWEST_PERIODS = 4  # with fewer, the variance has under three degrees of freedom
_WITHOUT_TIME = "Pass time= when building the model, or use cov_type='entity' or 'robust'."
# A Gaussian window holds as many effective periods as this many bandwidths span.
_WINDOW_BANDWIDTHS = 2.5


class Resolved(NamedTuple):
    """Uncorrelated ``scores`` ``(d, units)``, their freedom, and any `StandardErrors.parts`."""

    scores: Floats
    dof: Floats
    parts: TwoWayVariance | None = None


class Covariance(ABC):
    """One way to turn rows' scores into uncorrelated ones, for one group.

    ``sample`` is the panel whose rows the scores belong to, and ``clusters`` are its entities'.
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

    def __init__(self, sample: Panel, errors: Errors, clusters: Ints, spec: CovarianceSpec) -> None:
        self.sample, self.errors, self.spec = sample, errors, spec

    @classmethod  # noqa: B027
    def check(cls, panel: Panel) -> None:
        """Refuse a panel that lacks what this covariance needs."""

    @abstractmethod
    def scores(self, linear: Linearisation) -> Floats:
        """``(d, units)``: the scores of `Influence`."""

    def by_period(self, linear: Linearisation) -> tuple[Floats, Floats]:
        """The ``cells`` and ``shocks`` of `Influence`."""
        empty = np.empty((len(linear.bias), 0))
        return empty, empty

    @abstractmethod
    def resolve(self, influence: Influence) -> Resolved:
        """The final scores, and their degrees of freedom."""

    def summarise(self, estimate: Estimate, most_units: int | None = None) -> StandardErrors:
        """Standard errors and degrees of freedom, NaN where those are too few, and why.

        The scores are folded into ``most_units``, if that is given.
        """
        if isinstance(influence := estimate.error, str):
            return StandardErrors.missing(len(estimate.coef), influence)
        scores, dof, parts = self.resolve(influence)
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
        return StandardErrors(std_err=std_err, dof=dof, reason=reason, scores=scores, parts=parts)


class Robust(Covariance):
    """Independent rows, whose errors may have any spread."""

    name: ClassVar[CovType] = "robust"
    label: ClassVar[str] = "robust, and not clustered"
    by_row = True

    def scores(self, linear: Linearisation) -> Floats:
        return linear.independent()

    def resolve(self, influence: Influence) -> Resolved:
        return Resolved(influence.scores, self.errors.row_dof(influence.loading))


class PlugIn(Robust):
    """Appendix C.3's large-sample variance, with the correlations of `Robust`."""

    name = "paper"
    label = "the paper's, and not clustered"

    @classmethod
    def check(cls, panel: Panel) -> None:
        if panel.links_entities or panel.weights is not None or len(panel.terms) > panel.n_terms:
            raise OptionError(
                "cov_type='paper' is the formula for the paper's model, which has no time effects, "
                "factors, trends, constant terms, controls or weights. Use another cov_type."
            )

    def resolve(self, influence: Influence) -> Resolved:
        return Resolved(influence.scores, np.full(len(influence.bias), np.inf))


class ByPeriod(Covariance):
    """Clusters of one period each, for shocks that entities share."""

    name: ClassVar[CovType] = "clustered"
    label: ClassVar[str] = "clustered by period"
    units = "periods"
    across = True

    def __init__(self, sample: Panel, errors: Errors, clusters: Ints, spec: CovarianceSpec) -> None:
        super().__init__(sample, errors, clusters, spec)
        self._periods, self._comovement = self._choose_periods(), errors.comovement()

    @classmethod
    def check(cls, panel: Panel) -> None:
        _require_periods(cls.name, panel)

    def scores(self, linear: Linearisation) -> Floats:
        return self._periods.scores(linear.regression) * linear.factor[:, None]

    def resolve(self, influence: Influence) -> Resolved:
        dof = self._periods.dof(influence.rows, influence.loading, self._comovement)
        return Resolved(influence.scores, dof)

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

    @staticmethod
    def run_length(errors: Errors) -> int:
        """The periods that one score runs over, by Andrews' rule for one group's ``errors``."""
        residuals, panel = errors.residuals, errors.residuals.panel
        assert panel.period is not None
        in_window = float(len(np.unique(panel.period)))
        if panel.index_is_time:
            in_window *= min(1.0, _WINDOW_BANDWIDTHS * residuals.bandwidth / float(np.ptp(panel.z)))
        return max(andrews_length(errors.persistence(), in_window), panel.lead + 1)

    def _choose_periods(self) -> Periods:
        assert self.sample.period is not None
        if self.spec.by_rule:
            return Periods.long_run(
                self.sample.period, self.errors.persistence(), self.spec.lags + 1
            )
        return Periods.of(self.sample.period, self.spec.lags + 1)


class ByEntity(Covariance):
    """Clusters of one entity each, or of several, for any dependence within them."""

    name: ClassVar[CovType] = "entity"
    label: ClassVar[str] = "clustered by {}"
    units = "entities or clusters"
    over_time = takes_clusters = True

    def __init__(self, sample: Panel, errors: Errors, clusters: Ints, spec: CovarianceSpec) -> None:
        super().__init__(sample, errors, clusters, spec)
        codes, clusters = np.unique(clusters, return_inverse=True)
        self._cluster, self._count = clusters[sample.entity], len(codes)

    def scores(self, linear: Linearisation) -> Floats:
        return jackknife_scores(linear, self._cluster, self._count)

    def resolve(self, influence: Influence) -> Resolved:
        dof = cluster_dof(
            influence.loading, influence.rows, self._cluster, self._count, self.errors.known_squares
        )
        return Resolved(influence.scores, dof)


class TwoWay(ByEntity):
    """Clusters of entities, plus what different ones share over nearby periods."""

    name = "two-way"
    label = "clustered by {} and by period"
    units = "periods"
    across = takes_lags = True
    # The working model holds down to one degree of freedom.
    fewest_dof = 0.75

    def __init__(self, sample: Panel, errors: Errors, clusters: Ints, spec: CovarianceSpec) -> None:
        super().__init__(sample, errors, clusters, spec)
        assert sample.period is not None
        position = timeline(sample.period)
        self._shape = (self._count, int(position.max()) + 1)
        self._cell = self._cluster * self._shape[1] + position
        step = len(ranked(sample.period)[0]) / self._shape[1]  # the periods to a place in it
        self._lags, self._persistence = math.ceil(spec.lags / step), spec.persistence**step
        self._shocks: dict[Fitted, SlopeShocks] = {}

    @classmethod
    def check(cls, panel: Panel) -> None:
        _require_periods(cls.name, panel)

    def by_period(self, linear: Linearisation) -> tuple[Floats, Floats]:
        rows, (count, size) = linear.regression.rows, self._shape
        cells, fitted = linear.sums(self._cell, count * size), linear.regression.fitted
        shocks = self._shocks.get(fitted) or SlopeShocks(
            linear.regression, self._cell[rows[fitted.rows]] % size, size
        )
        if fitted.lasting:
            self._shocks[fitted] = shocks
        return cells.reshape(-1, count, size), shocks.response(linear.regression)

    def resolve(self, influence: Influence) -> Resolved:
        by_entity, (by_period, overlap) = influence.scores, bartlett(influence.cells, self._lags)
        models = [WorkingModel.of(each, self._lags, self._persistence) for each in influence.shocks]
        persistent_scale, passing_scale, period_dof = np.transpose(models)
        parts = TwoWayVariance(
            entity=by_entity @ by_entity.T,
            period=by_period @ by_period.T,
            overlap=overlap,
            bias=influence.bias,
            entity_dof=super().resolve(influence).dof,
            persistent_scale=persistent_scale,
            passing_scale=passing_scale,
            period_dof=period_dof,
            shared=self.spec.shared,
        )
        on_entity, on_period, dof = parts.added_up()
        scores = np.hstack([on_entity[:, None] * by_entity, on_period[:, None] * by_period])
        return Resolved(scores, dof, parts)


class CovarianceChoice(NamedTuple):
    """A ``cov_type`` other than ``"auto"``, and its lags; ``None`` if a rule sets those."""

    name: CovType
    lags: int | None


class CovarianceSpec(NamedTuple):
    """One fit's covariance, before it meets any group.

    Its ``lags`` are the caller's, or come ``by_rule``. ``persistence`` is the autocorrelation of
    the shocks in the two-way covariance's working model, and ``shared`` is as in `TwoWayVariance`.
    """

    kind: type[Covariance]
    lags: int = 0
    by_rule: bool = False
    persistence: float = 0.0
    shared: float = 0.0

    def build(self, sample: Panel, errors: Errors, clusters: Ints) -> Covariance:
        return self.kind(sample, errors, clusters, self)

    @property
    def choice(self) -> CovarianceChoice:
        """What results report of it."""
        return CovarianceChoice(self.kind.name, None if self.by_rule else self.lags)

    @property
    def caution(self) -> tuple[bool, bool, int, float]:
        """A key that orders covariances by the dependence that they allow for."""
        return self.kind.across, self.kind.over_time, self.lags, self.shared


def _require_periods(name: CovType, panel: Panel) -> None:
    if panel.period is None:
        raise OptionError(
            f"cov_type={name!r} needs to know which rows share a period, and no index that is "
            f"common to all entities tells it. {_WITHOUT_TIME}"
        )
    if (count := len(ranked(panel.period)[0])) < FEWEST_PERIODS:
        raise OptionError(
            f"cov_type={name!r} needs at least {FEWEST_PERIODS} periods, and the panel has "
            f"{count}. Use cov_type='entity' or 'robust'."
        )


COVARIANCES: dict[CovType, type[Covariance]] = {
    kind.name: kind for kind in (Robust, ByEntity, TwoWay, ByPeriod, DriscollKraay, PlugIn)
}
