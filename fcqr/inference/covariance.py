"""The covariances. Each says how scores are summed, and what degrees of freedom that leaves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from fcqr._typing import CovType, Floats
from fcqr.exceptions import OptionError
from fcqr.inference import plugin
from fcqr.inference.bias import Corrected
from fcqr.inference.errors import Errors
from fcqr.inference.periods import Periods
from fcqr.inference.sandwich import Influence, Linearisation
from fcqr.panel.arrays import Panel

DEFAULT_COV_TYPE: CovType = "robust"

_FEWEST_DOF = 1.5  # below it, a 95% interval is over six errors to a side
_FEWEST_PERIODS = 4  # with fewer, the variance has under three degrees of freedom
_WITHOUT_TIME = "Pass time= when building the model, or use cov_type='robust'."
# A Gaussian window holds as many effective periods as this many bandwidths span.
_WINDOW_BANDWIDTHS = 2.5


class Covariance(ABC):
    """One way to turn rows' scores into uncorrelated ones, for one group.

    ``sample`` is the panel whose rows the scores belong to.
    """

    name: ClassVar[CovType]
    #: What it takes to be independent, for messages.
    units: ClassVar[str] = "rows"
    #: Whether it allows for dependence across entities, and over time.
    across: ClassVar[bool] = False
    over_time: ClassVar[bool] = False

    def __init__(self, sample: Panel, errors: Errors) -> None:
        self.sample, self.errors = sample, errors

    @classmethod  # noqa: B027
    def check(cls, panel: Panel) -> None:
        """Refuse a panel that lacks what this covariance needs."""

    @abstractmethod
    def scores(self, linear: Linearisation) -> Floats:
        """``(d, units)``: the scores of `Influence`."""

    @abstractmethod
    def dof(self, influence: Influence) -> Floats:
        """Degrees of freedom, from the noise of the density and of the squared scores."""

    def summarise(self, influence: Influence) -> tuple[Floats, Floats, str]:
        """Standard errors and degrees of freedom, NaN where those are too few, and why."""
        std_err, dof = influence.std_err, self.dof(influence)
        enough, reason = (dof >= _FEWEST_DOF) & np.isfinite(std_err), ""
        if np.isnan(std_err).any():
            reason = "a term does not vary enough to be estimated"
        elif not enough.all():
            reason = f"too few {self.units} carry the estimate"
        return np.where(enough, std_err, np.nan), np.where(enough, dof, np.nan), reason

    def adjust(self, influence: Influence, estimate: Corrected, g: int) -> Influence:
        """Have the last word on the error of ``estimate`` at its point ``g``."""
        return influence


class Robust(Covariance):
    """Independent rows, whose errors may have any spread."""

    name: ClassVar[CovType] = "robust"

    def scores(self, linear: Linearisation) -> Floats:
        return linear.spread(linear.independent, self.sample.nobs)

    def dof(self, influence: Influence) -> Floats:
        return 1 / (2 * influence.noise + self.errors.variance_noise(influence.loading))


class PlugIn(Robust):
    """Appendix C.3's large-sample variance, with the correlations of `Robust`."""

    name = "paper"

    @classmethod
    def check(cls, panel: Panel) -> None:
        flat = panel.const.shape[1] + panel.controls.shape[1]
        if flat or panel.weights is not None or panel.time_effects != "none" or panel.group_trend:
            raise OptionError(
                "cov_type='paper' is the formula for the paper's model, which has no time effects, "
                "trends, constant terms, controls or weights. Use another cov_type."
            )

    def dof(self, influence: Influence) -> Floats:
        return np.full(len(influence.noise), np.inf)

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
    units = "periods"
    across = True

    def __init__(self, sample: Panel, errors: Errors) -> None:
        super().__init__(sample, errors)
        self._periods = self._choose_periods()

    @classmethod
    def check(cls, panel: Panel) -> None:
        if panel.period is None:
            raise OptionError(
                f"cov_type={cls.name!r} needs to know which rows share a period, and no index "
                f"that is common to all entities tells it. {_WITHOUT_TIME}"
            )
        if (count := len(np.unique(panel.period))) < _FEWEST_PERIODS:
            raise OptionError(
                f"cov_type={cls.name!r} needs at least {_FEWEST_PERIODS} periods, and the panel "
                f"has {count}. Use cov_type='robust'."
            )

    def scores(self, linear: Linearisation) -> Floats:
        return self._periods.scores(linear.regression, linear.errors) * linear.factor[:, None]

    def dof(self, influence: Influence) -> Floats:
        return 1 / (2 * influence.noise + 1 / self._periods.dof(influence.loading))

    def _choose_periods(self) -> Periods:
        assert self.sample.period is not None
        return Periods.clustered(self.sample.period, self.errors.dependence())


class DriscollKraay(ByPeriod):
    """Runs of neighbouring periods, for shared shocks that also persist."""

    name = "driscoll-kraay"
    over_time = True

    @classmethod
    def check(cls, panel: Panel) -> None:
        if panel.period is None or not panel.ordered:
            raise OptionError(
                f"cov_type={cls.name!r} needs the order of the periods. {_WITHOUT_TIME}"
            )
        super().check(panel)

    def _choose_periods(self) -> Periods:
        pilot, panel = self.errors.pilot, self.errors.pilot.panel
        assert panel.period is not None and self.sample.period is not None
        in_window = float(len(np.unique(panel.period)))
        if panel.index_is_time:
            in_window *= min(1.0, _WINDOW_BANDWIDTHS * pilot.bandwidth / float(np.ptp(panel.z)))
        return Periods.long_run(self.sample.period, self.errors.dependence(), in_window)


COVARIANCES: dict[CovType, type[Covariance]] = {
    kind.name: kind for kind in (Robust, ByPeriod, DriscollKraay, PlugIn)
}
