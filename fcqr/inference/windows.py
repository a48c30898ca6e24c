"""The bias-corrected estimate at one point, and its sampling error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fcqr._typing import Bias, CovType, Floats
from fcqr.inference import plugin
from fcqr.inference.dependence import Dependence, measure_dependence
from fcqr.inference.periods import Periods
from fcqr.inference.pilot import (
    absorbed_share,
    error_scale,
    pilot_fit,
    term_densities,
    zero_tolerance,
)
from fcqr.inference.records import Unsupported
from fcqr.inference.sandwich import Influence, combine, linearise
from fcqr.smoothing import PooledCurve
from fcqr.smoothing.records import LocalFits

# From the rate n**(-1/5), which balances bias and variance, to n**(-2/7).
_UNDERSMOOTHING = 1 / 5 - 2 / 7
_JACKKNIFE = np.sqrt(2)


@dataclass(frozen=True, eq=False)
class Corrected:
    """An estimate at ``G`` points as a sum of local fits, each times its ``(G,)`` multiple."""

    parts: tuple[tuple[Floats, LocalFits], ...]
    allows_for_bias: bool = True

    @property
    def at(self) -> Floats:
        return self.parts[0][1].at

    @property
    def coef(self) -> Floats:
        return np.asarray(sum(m[:, None] * fits.coef[:, 0] for m, fits in self.parts))


def correct_bias(curve: PooledCurve, bias: Bias, at: Floats) -> Corrected:
    """Solve the problems that the chosen bias correction needs."""
    ones = np.ones(len(at))
    if curve.estimator.kind == "linear":
        return Corrected(((ones, curve.fit(at)),))
    if bias == "none":
        return Corrected(((ones, curve.fit(at)),), allows_for_bias=False)
    if bias == "quadratic":
        return Corrected(((ones, curve.fit(at, degree=2)),))
    if bias == "undersmooth":
        smaller = curve.bandwidth * curve.panel.nobs**_UNDERSMOOTHING
        return Corrected(((ones, curve.fit(at, bandwidth=smaller)),))
    narrow = curve.fit(at)
    wide = curve.fit(at, bandwidth=_JACKKNIFE * curve.bandwidth)
    for g in np.flatnonzero(narrow.widened & np.isfinite(narrow.bandwidth)).tolist():
        wide = _with_point(wide, g, curve.fit(at[[g]], bandwidth=_JACKKNIFE * narrow.bandwidth[g]))
    return Corrected(((2 * ones, narrow), (-ones, wide)))


def _with_point(fits: LocalFits, g: int, single: LocalFits) -> LocalFits:
    fields = {name: value.copy() for name, value in vars(fits).items()}
    for name, value in fields.items():
        value[g] = getattr(single, name)[0]
    return LocalFits(**fields)


class Windows:
    """Sampling errors of one group's local fits, under one ``cov_type``.

    What all windows share is worked out here, once, so that threads only read it.
    """

    def __init__(self, curve: PooledCurve, cov_type: CovType) -> None:
        self.curve = curve
        self.cov_type = cov_type
        panel, kind = curve.panel, curve.estimator.kind
        self._range = float(panel.z.min()), float(panel.z.max())
        self._tolerance = zero_tolerance(panel)
        self.mean_coef, self._resid = pilot_fit(curve, self._tolerance)
        self._scale = error_scale(panel, self._resid)
        self._usual = term_densities(panel, self._resid, self._scale)
        self._periods = self._choose_periods()
        self._density = np.ones(panel.nobs)
        if cov_type == "paper" and kind == "quantile":
            self._density = plugin.conditional_density(panel, self._resid)

    def dependence(self) -> Dependence:
        """Dependence in the scores of the whole sample."""
        panel, estimator = self.curve.panel, self.curve.estimator
        if estimator.kind == "mean":
            return measure_dependence(self.curve, self._resid / self._scale, self._scale)
        return measure_dependence(self.curve, np.sign(self._resid), np.ones(panel.nobs))

    def influence(self, estimate: Corrected, g: int) -> Influence:
        """The sampling error at point ``g``; raises `Unsupported` where there is none."""
        curve, at = self.curve, float(estimate.at[g])
        linear = curve.estimator.kind == "linear"
        low, high = self._range
        if not linear and abs(at - np.clip(at, low, high)) > 1e-9 * (high - low):
            raise Unsupported("the point lies outside the index values of the group")
        # Quantile fits at two levels or bandwidths differ in the signs of their residuals.
        signed = linear or len(estimate.parts) > 1
        parts = []
        for multiple, fits in estimate.parts:
            if not np.isfinite(fits.coef[g]).all():
                raise Unsupported("the window cannot identify the coefficients")
            problem = curve.problem(fits, g)
            part = linearise(
                problem, self._usual, self._scale, self._tolerance, self._periods, signed
            )
            parts.append(part if multiple[g] == 1 else part.times(multiple[g]))
        influence = parts[0] if len(parts) == 1 else combine(parts)
        if self.cov_type == "paper" or not estimate.allows_for_bias:
            influence = replace(influence, drift=np.zeros_like(influence.drift))
        if self.cov_type == "paper":
            influence = influence.times(self._plug_in(estimate, g) / influence.std_err)
        if not np.all(np.isfinite(influence.std_err) & (influence.std_err > 0)):
            raise Unsupported("the residuals in the window do not vary")
        return influence

    def dof(self, influence: Influence) -> Floats:
        """Degrees of freedom, from the noise of the density and of the squared scores."""
        if self.cov_type == "paper":
            return np.full(len(influence.noise), np.inf)
        noise = 2 * influence.noise
        if self._periods is not None:
            noise = noise + 1 / self._periods.dof(influence.loading)
        elif self.curve.estimator.kind == "mean":
            variance = influence.loading**2
            noise = noise + np.sum((variance.T / variance.sum(axis=1)) ** 2, axis=0)
        return 1 / noise

    def _choose_periods(self) -> Periods | None:
        panel = self.curve.panel
        if self.cov_type not in ("clustered", "driscoll-kraay") or panel.period is None:
            return None
        found = self.dependence()
        if self.cov_type == "clustered":
            return Periods.clustered(panel.period, found)
        in_window = float(len(np.unique(panel.period)))
        if panel.index_is_time and self.curve.estimator.kind != "linear":
            in_window *= min(1.0, 2.5 * self.curve.bandwidth / float(np.ptp(panel.z)))
        return Periods.long_run(panel.period, found, in_window)

    def _plug_in(self, estimate: Corrected, g: int) -> Floats:
        panel, estimator, at = self.curve.panel, self.curve.estimator, float(estimate.at[g])
        first = estimate.parts[0][1]
        if estimator.kind == "linear":
            resid = self.curve.problem(first, g).resid
            resid = np.where(np.abs(resid) > self._tolerance, resid, 0.0)
            density = plugin.conditional_density(panel, resid)
            variance = np.full(panel.nobs, at * (1 - at))
            return np.sqrt(plugin.asymptotic_variance(panel, density, variance, None))
        q = estimator.q if estimator.kind == "quantile" else None
        if q is None:
            # The entity effects take their share from the errors and from the regressors.
            variance = (self._resid / (1 - absorbed_share(self.curve))) ** 2
        else:
            variance = np.full(panel.nobs, q * (1 - q))
        fits = [(float(m[g]), float(part.bandwidth[g])) for m, part in estimate.parts]
        kernel = plugin.roughness(panel, estimator.kernel, at, first.coef.shape[1] - 1, fits)
        return np.sqrt(kernel * plugin.asymptotic_variance(panel, self._density, variance, at))
