"""The sampling error of one group's estimate at one point."""

from __future__ import annotations

import threading
from dataclasses import replace

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.bias import Corrected
from fcqr.inference.covariance import Covariance
from fcqr.inference.errors import Errors
from fcqr.inference.pilot import Pilot
from fcqr.inference.records import Unsupported
from fcqr.inference.sandwich import Influence, Regression, combine
from fcqr.inference.staged import StageErrors
from fcqr.smoothing import FirstStage, LocalFits, PooledCurve

_LOCK = threading.Lock()


def stage_errors(stage: FirstStage) -> StageErrors:
    """The errors of ``stage``, worked out once for all its groups."""
    with _LOCK:
        if stage.errors is None:
            stage.errors = StageErrors(stage)
    errors: StageErrors = stage.errors
    return errors


class Source:
    """One curve's fits as regressions. ``positions`` places their rows in the sample."""

    def __init__(self, curve: PooledCurve, positions: Ints) -> None:
        self.curve, self.positions = curve, positions
        self._stage = stage_errors(curve.stage) if curve.stage else None
        self.errors = Errors.of(self._stage.pilot(curve) if self._stage else Pilot.of(curve))

    def regressions(self, fits: LocalFits, g: int) -> list[Regression]:
        """One for the local terms at point ``g``, and one for the constant terms."""
        curve, found = self.curve, []
        if len(curve.local):
            local = self.errors.regression(curve.problem(fits, g), curve.local)
            found.append(self._stage.extend(local, curve.group) if self._stage else local)
        if self._stage and len(chosen := np.flatnonzero(curve.identified[curve.flat])):
            loss = curve.estimator.loss_at(fits.at[g])
            found.append(self._stage.flat(curve.group, chosen, curve.flat[chosen], loss))
        return [each.moved(self.positions) for each in found]


class Windows:
    """Sampling errors of one group's fits, under one covariance.

    The sample whose scores are summed is the group's rows, or with a first stage, all rows.
    """

    def __init__(self, curve: PooledCurve, covariance: type[Covariance]) -> None:
        self.curve = curve
        self._sources = {
            each: Source(
                each, each.stage.rows if each.stage else curve.rows.searchsorted(each.rows)
            )
            for each in filter(None, (curve, curve.halves))
        }
        self.errors = self._sources[curve].errors
        self.covariance = covariance(curve.stage.panel if curve.stage else curve.panel, self.errors)
        self._support = curve.estimator.domain.support(curve.panel)

    def influence(self, estimate: Corrected, g: int) -> Influence:
        """The sampling error at point ``g``; raises `Unsupported` where there is none.

        It is NaN for a term that the group does not identify.
        """
        at, (low, high) = float(estimate.at[g]), self._support
        if abs(at - np.clip(at, low, high)) > 1e-9 * (high - low):
            raise Unsupported("the point lies outside the index values of the group")
        known = estimate.identified
        if not known.any():
            raise Unsupported("the group identifies no term" if len(known) else "")
        # Quantile fits at two levels or bandwidths differ in the signs of their residuals.
        signed = self.curve.estimator.loss_varies or len(estimate.parts) > 1
        parts = []
        for multiple, curve, fits in estimate.parts:
            if not np.isfinite(fits.coef[g]).all():
                raise Unsupported("the window cannot identify the coefficients")
            source = self._sources[curve]
            regressions = source.regressions(fits, g)
            part = gather(regressions, len(known), source.errors, self.covariance, signed)
            parts.append(part if multiple == 1 else part.times(multiple))
        influence = parts[0] if len(parts) == 1 else combine(parts)
        if estimate.ignores_bias:
            influence = replace(influence, bias=np.zeros_like(influence.bias))
        influence = self.covariance.adjust(influence, estimate, g)
        std_err = influence.std_err[known]
        if not np.all(np.isfinite(std_err) & (std_err > 0)):
            raise Unsupported("the residuals in the window do not vary")
        return influence if known.all() else influence.times(np.where(known, 1.0, np.nan))


def gather(
    regressions: list[Regression], count: int, errors: Errors, covariance: Covariance, signed: bool
) -> Influence:
    """The error of ``count`` terms, each from the regression that has it; NaN if none has."""
    fields: dict[str, Floats] = {}
    for regression in regressions:
        linear = errors.linearise(regression, signed)
        found = {
            "loading": linear.spread(linear.loading, covariance.sample.nobs),
            "scores": covariance.scores(linear),
            "noise": linear.noise,
            "bias": linear.bias,
        }
        if len(regression.terms) == count:
            return Influence(**found)
        for name, value in found.items():
            fields.setdefault(name, np.full((count, *value.shape[1:]), np.nan))[
                regression.terms
            ] = value
    return Influence(**fields)
