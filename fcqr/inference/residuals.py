"""What the whole sample says about the errors, before any window is looked at."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fcqr._typing import Floats
from fcqr.inference.projection import net_regressors
from fcqr.inference.records import Unsupported
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import centred
from fcqr.runtime import threaded_property
from fcqr.smoothing import Estimator, PooledCurve
from fcqr.smoothing.error_scale import error_scale
from fcqr.smoothing.nuisance import VARYING_DEGREE, Nuisance

_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Residuals:
    """Those of a fit to all of a group's rows.

    Attributes
    ----------
    panel
        The rows, with a column of ``x`` for each term.
    resid, scale
        Each row's residual, zero where the fit passes through it, and its error scale.
    local_effects
        Whether entity effects were fitted in windows of width ``bandwidth``, or globally.
    unbent
        Where the scores come from a smoother fit than the density does, that fit's residuals.
    """

    panel: Panel
    estimator: Estimator
    bandwidth: float
    resid: Floats
    scale: Floats
    local_effects: bool
    unbent: Floats | None = None

    @classmethod
    def of(cls, curve: PooledCurve) -> Residuals:
        """The local fits, with each row at its own index value."""
        panel = replace(curve.panel, x=curve.panel.term_columns())
        resid = without_rounding(curve.residuals(), zero_tolerance(panel))
        return cls(
            panel=panel,
            estimator=curve.estimator,
            bandwidth=curve.bandwidth,
            resid=resid,
            scale=error_scale(curve.panel, resid),
            local_effects=True,
        )

    @threaded_property
    def regressors(self) -> Floats:
        """``(d, n)``: each term's column, net of the others and of the effects."""
        panel, ones = self.panel, np.ones(self.panel.nobs)
        if (nuisance := Nuisance(panel)).shared_sets and panel.n_entities > 1:
            x = nuisance.less_shared(centred(panel, panel.x).T, ones)
            # A column that all the entities share is identified against other groups, if at all.
            common = x.std(axis=1) <= _ROUNDING * panel.x.std(axis=0)
            panel = replace(panel, x=np.where(common, panel.x, x.T))
        for degree in (VARYING_DEGREE, 0):
            try:
                return net_regressors(panel, degree)
            except Unsupported:
                continue
        return np.ascontiguousarray(panel.within(panel.x).T)

    @threaded_property
    def absorbed_share(self) -> float:
        bandwidth = self.bandwidth if self.local_effects else np.inf
        return absorbed_share(self.panel, self.estimator, bandwidth)


def absorbed_share(panel: Panel, estimator: Estimator, bandwidth: float) -> float:
    """Roughly the share of an independent error's variance that its entity's effect takes."""
    domain, kernel = estimator.domain, estimator.domain.kernel
    fewest = 1 if estimator.constant_effects else domain.degree + 1
    parameters = max(fewest, (2 * kernel.peak - kernel.nu0) * panel.extent / bandwidth)
    return min((parameters + Nuisance(panel).n_own) * panel.n_entities / panel.nobs, 0.5)


def without_rounding(resid: Floats, tolerance: float) -> Floats:
    """Residuals that are zero where the fit passes through the row, or does not exist."""
    return np.where(np.abs(resid) > tolerance, resid, 0.0)


def zero_tolerance(panel: Panel) -> float:
    """The size below which a residual is rounding error."""
    spread = np.abs(panel.within(panel.y))
    rounding = 1e-14 * float(np.median(np.abs(panel.y)))
    spread = spread[spread > rounding]
    return rounding + (1e-7 * float(np.median(spread)) if len(spread) else 0.0)
