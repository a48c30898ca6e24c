r"""Each row's influence on a short panel's quantiles: through the pooled fit, and least squares.

Within entities the pooled response is :math:`\hat m + g (y - \hat m)`, for the least squares fit
:math:`\hat m`. So an estimate has the pooled fit's error, and :math:`1 - g` times that of the mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fcqr._typing import Bias, Floats, Ints
from fcqr.estimators.kernel.influences import KernelInfluences
from fcqr.estimators.kernel.points import Windows
from fcqr.inference.covariance import Covariance
from fcqr.inference.estimate import Estimate, total
from fcqr.inference.influences import GroupInfluences, Influences, Points
from fcqr.inference.sandwich import Influence
from fcqr.panel import Panel
from fcqr.smoothing import LeaveOut, PooledCurve


class LeaveOutInfluences(Influences):
    """Those of the ``curves`` of the ``pooled`` panel."""

    def __init__(self, pooled: LeaveOut, curves: Sequence[PooledCurve], bias: Bias | None) -> None:
        self.panel, gains = pooled.panel, [each.gain for each in pooled.groups]
        means = pooled.mean_curves([curve.bandwidth for curve in curves])
        self._quantile = KernelInfluences(pooled.pooled_fit.panel, curves, bias, _PooledWindows)
        self._mean = KernelInfluences(self.panel, means, "none" if bias == "auto" else bias)
        self.groups = list(map(_Group, self._quantile.groups, self._mean.groups, gains))
        self.control_errors = self._mean.control_errors
        self._gain = float(np.average(gains, weights=[curve.panel.nobs for curve in curves]))

    def controls(self, covariance: Covariance) -> Estimate:
        quantile, mean = (each.controls(covariance) for each in (self._quantile, self._mean))
        return _together(quantile, mean, self._gain)


class _PooledWindows(Windows):
    """Their scores are summed over the caller's entities, in whose order their rows are put."""

    def _positions(self, curve: PooledCurve, sample: Panel) -> Ints | None:
        assert curve.global_fit
        return curve.global_fit.rows


class _Group(GroupInfluences):
    """The windows of the ``quantile``, on the entities and with the errors of the ``mean``."""

    linked = True

    def __init__(self, quantile: GroupInfluences, mean: GroupInfluences, gain: float) -> None:
        self._quantile, self._mean, self._gain = quantile, mean, gain
        self.panel, self.rows, self.errors = mean.panel, mean.rows, mean.errors
        self.nodes, self.runner, self.identified = quantile.nodes, mean.runner, quantile.identified
        self.is_local, self.loss_varies = quantile.is_local, quantile.loss_varies

    def solve(self, at: Floats) -> Points:
        quantile = self._quantile.solve(at)
        mean = self._mean.solve(at if self.is_local else np.zeros(1))

        def estimate(g: int, covariance: Covariance, signed: bool) -> Estimate:
            first = mean.estimate(g * self.is_local, covariance, True)
            return _together(quantile.estimate(g, covariance, True), first, gain=self._gain)

        return quantile._replace(estimate=estimate)

    def mean(self) -> Floats:
        return self._quantile.mean()

    def weights(self, influence: Influence) -> Floats:
        return influence.loading


def _together(quantile: Estimate, mean: Estimate, gain: float) -> Estimate:
    error = total([quantile, mean.times(1 - gain)]).error
    if isinstance(error, Influence) and isinstance(own := quantile.error, Influence):
        error = replace(error, bias=own.bias)
    return replace(quantile, error=error)
