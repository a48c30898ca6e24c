"""The sampling error of one group's estimate at one point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from fcqr._typing import Bias, Floats, Ints
from fcqr.estimators.kernel.corrections import Corrected, correct_bias
from fcqr.estimators.kernel.two_step import GlobalErrors
from fcqr.inference import plugin
from fcqr.inference.covariance import Covariance, PlugIn
from fcqr.inference.errors import Errors
from fcqr.inference.estimate import Estimate
from fcqr.inference.influences import GroupInfluences, Points
from fcqr.inference.records import Unsupported
from fcqr.inference.residuals import Residuals
from fcqr.inference.sandwich import BY_TERM, Influence, Regression, combine
from fcqr.panel.arrays import Panel
from fcqr.smoothing import LocalFits, PooledCurve

_LEAST_WEIGHT = 1e-8  # of the window's largest; lighter rows change no digit that is reported


class _Regressions:
    """One curve's fits as regressions."""

    def __init__(self, curve: PooledCurve, global_fit: GlobalErrors | None) -> None:
        self.curve, self.two_step = curve, global_fit and global_fit.of_group(curve)
        self.errors = Errors.of(self.two_step.residuals if self.two_step else Residuals.of(curve))

    def regressions(self, fits: LocalFits, g: int) -> tuple[list[Regression], Ints]:
        """One for the local terms at point ``g`` and one for the constant; the window's rows."""
        curve, two_step, found = self.curve, self.two_step, []
        rows = np.empty(0, dtype=np.int64)
        if len(curve.local):
            regression = two_step.local if two_step else self.errors.regression
            problem = curve.problem(fits, g, _LEAST_WEIGHT)
            found, rows = [regression(problem, curve.local)], problem.rows
        constants = curve.panel.terms.constants
        if two_step and len(chosen := np.flatnonzero(curve.identified[constants])):
            found.append(
                two_step.constants(chosen, constants[chosen], curve.estimator.loss_at(fits.at[g]))
            )
        return found, rows


class Windows(GroupInfluences):
    """One group's fits, and what is known of their errors before a covariance is chosen.

    ``global_errors`` are those of the global fit and of its twin in half panels, if there are any.
    """

    def __init__(
        self, curve: PooledCurve, global_errors: Sequence[GlobalErrors], bias: Bias | None
    ) -> None:
        self.curve, self._bias, domain = curve, bias, curve.estimator.domain
        self.panel, self.rows, self.runner = curve.panel, curve.rows, curve.runner
        self.identified, self.nodes = (
            curve.identified,
            domain.quadrature(curve.panel, curve.bandwidth),
        )
        self.is_local, self.loss_varies = bool(domain.degree), curve.estimator.loss_varies
        self.linked = curve.panel.links_entities
        twins = zip_longest(filter(None, (curve, curve.halves)), global_errors)
        self._sources = {each: _Regressions(each, global_fit) for each, global_fit in twins}
        self.errors = self._sources[curve].errors
        self._twin_rows = curve.rows.searchsorted(curve.halves.rows) if curve.halves else None
        self._fitted: Floats | None = None
        self._support = domain.support(curve.panel)

    def solve(self, at: Floats) -> Points:
        fits, curve = correct_bias(self.curve, self._bias, at), self.curve
        if self._bias == "auto" and len(curve.local) and self._fitted is None:
            # The local problems' response without its noise, but in rows that no window fits.
            self._fitted = curve.remainder().y - np.nan_to_num(curve.residuals())
        return Points(
            estimate=partial(self._estimate, fits),
            identified=fits.identified,
            lost="the jackknife's halves absorb a term, which dynamic=False would keep",
            is_plain=fits.is_plain,
        )

    def mean(self) -> Floats:
        return self.curve.average()

    def _estimate(self, fits: Corrected, g: int, covariance: Covariance, signed: bool) -> Estimate:
        coef = fits.plain[g]
        coef_bc = coef if fits.is_plain else fits.coef[g]
        try:
            influence, smoothing = self._influence(fits, g, covariance, signed)
        except Unsupported as error:
            return Estimate(coef, coef_bc, str(error))
        incidental = influence.bias * (fits.bias != "none")
        if self.curve.corrects_effects:
            coef_bc, incidental = coef_bc - incidental, 0 * incidental
        return Estimate(coef, coef_bc, replace(influence, bias=incidental + smoothing))

    def _influence(
        self, estimate: Corrected, g: int, covariance: Covariance, signed: bool
    ) -> tuple[Influence, Floats]:
        """The sampling error, NaN for a term that is not identified, and any smoothing bias."""
        at, (low, high) = float(estimate.at[g]), self._support
        if abs(at - np.clip(at, low, high)) > 1e-9 * (high - low):
            raise Unsupported("the point lies outside the index values of the group")
        known = estimate.identified
        if not known.any():
            raise Unsupported("the group identifies no term" if len(known) else "")
        # Quantile fits at two levels or bandwidths differ in the signs of their residuals.
        signed = signed or self.curve.estimator.loss_varies or len(estimate.parts) > 1
        parts, smoothing = [], np.zeros(len(known))
        for multiple, curve, fits in estimate.parts:
            if not np.isfinite(fits.coef[g]).all():
                if curve.panel.endogenous:
                    raise Unsupported("no solution of the estimating equations was found")
                raise Unsupported("the window cannot identify the coefficients")
            source = self._sources[curve]
            regressions, window = source.regressions(fits, g)
            if self._fitted is not None and curve is self.curve and (refit := regressions[0].refit):
                # Tukey's twicing: smoothing moves the fitted curves about as it did the true ones.
                smoothing[curve.local] = refit(self._fitted[window]) - fits.coef[g, 0, curve.local]
            if (positions := self._positions(curve, covariance.sample)) is not None:
                regressions = [each.moved(positions) for each in regressions]
            part = gather(regressions, len(known), source.errors, covariance, signed)
            parts.append((float(multiple), part))
        influence = combine(parts) if len(parts) > 1 else parts[0][1]
        assert influence
        if isinstance(covariance, PlugIn):
            influence = self._plug_in(influence, estimate, g)
        std_err = influence.std_err[known]
        if not np.all(np.isfinite(std_err) & (std_err > 0)):
            raise Unsupported("the residuals in the window do not vary")
        return influence if known.all() else influence.times(
            np.where(known, 1.0, np.nan)
        ), smoothing

    def _plug_in(self, influence: Influence, estimate: Corrected, g: int) -> Influence:
        """The ``influence`` at point ``g``, scaled to appendix C.3's variance."""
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

    def weights(self, influence: Influence) -> Floats:
        scale = (self._sources[self.curve].two_step or self.errors).scale
        return influence.loading / self.errors.score_scale(scale[influence.rows])

    def _positions(self, curve: PooledCurve, sample: Panel) -> Ints | None:
        """Where the rows of ``curve``'s regressions are in ``sample``, unless they are its own."""
        if curve.global_fit and curve.panel.links_entities:
            return None if curve is self.curve else curve.global_fit.rows
        if sample.nobs > curve.panel.nobs:
            return curve.rows
        return None if curve is self.curve else self._twin_rows


def gather(
    regressions: list[Regression], count: int, errors: Errors, covariance: Covariance, signed: bool
) -> Influence:
    """The error of ``count`` terms, each from the regression that has it; NaN if none has.

    The regressions have the same rows.
    """
    found = None
    for regression in regressions:
        linear = errors.linearise(regression, signed)
        cells, shocks = covariance.by_period(linear)
        part = Influence(
            rows=regression.rows,
            nobs=covariance.sample.nobs,
            by_row=covariance.by_row,
            loading=linear.loading,
            scores=covariance.scores(linear),
            bias=linear.bias,
            cells=cells,
            shocks=shocks,
        )
        if len(regression.terms) == count:
            return part
        found = found or part.unknown(count)
        for name in BY_TERM:
            getattr(found, name)[regression.terms] = getattr(part, name)
    assert found
    return found
