"""The sampling error of an estimate at one point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fcqr.inference.bias import Corrected
from fcqr.inference.covariance import Covariance
from fcqr.inference.errors import Errors
from fcqr.inference.records import Unsupported
from fcqr.inference.sandwich import Influence, combine
from fcqr.smoothing import PooledCurve


class Windows:
    """Sampling errors of one group's local fits, under one covariance."""

    def __init__(self, curve: PooledCurve, covariance: type[Covariance]) -> None:
        self.curve = curve
        self.errors = Errors.of(curve)
        self.covariance = covariance(curve.panel, self.errors)
        self._support = curve.estimator.domain.support(curve.panel)

    def influence(self, estimate: Corrected, g: int) -> Influence:
        """The sampling error at point ``g``; raises `Unsupported` where there is none."""
        at, (low, high) = float(estimate.at[g]), self._support
        if abs(at - np.clip(at, low, high)) > 1e-9 * (high - low):
            raise Unsupported("the point lies outside the index values of the group")
        # Quantile fits at two levels or bandwidths differ in the signs of their residuals.
        signed = self.curve.estimator.loss_varies or len(estimate.parts) > 1
        parts = []
        for multiple, curve, fits in estimate.parts:
            if not np.isfinite(fits.coef[g]).all():
                raise Unsupported("the window cannot identify the coefficients")
            linear = self.errors.linearise(self.errors.regression(curve.problem(fits, g)), signed)
            part = Influence(
                loading=linear.spread(linear.loading, curve.panel.nobs),
                scores=self.covariance.scores(linear),
                noise=linear.noise,
                bias=linear.bias,
            )
            parts.append(part if multiple == 1 else part.times(multiple))
        influence = parts[0] if len(parts) == 1 else combine(parts)
        if estimate.ignores_bias:
            influence = replace(influence, bias=np.zeros_like(influence.bias))
        influence = self.covariance.adjust(influence, estimate, g)
        if not np.all(np.isfinite(influence.std_err) & (influence.std_err > 0)):
            raise Unsupported("the residuals in the window do not vary")
        return influence
