"""The sampling error of one group's estimate at one point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.bias import Corrected
from fcqr.inference.covariance import Covariance
from fcqr.inference.errors import Errors
from fcqr.inference.pilot import Pilot
from fcqr.inference.records import Unsupported
from fcqr.inference.sandwich import Influence, Regression, combine
from fcqr.inference.staged import StageErrors
from fcqr.panel.arrays import Panel
from fcqr.smoothing import LocalFits, PooledCurve

_LEAST_WEIGHT = 1e-8  # of the window's largest; lighter rows change no digit that is reported


class Source:
    """One curve's fits as regressions."""

    def __init__(self, curve: PooledCurve, stage: StageErrors | None) -> None:
        self.curve, self._stage = curve, stage
        self.errors = Errors.of(stage.pilot(curve) if stage else Pilot.of(curve))

    def regressions(self, fits: LocalFits, g: int) -> list[Regression]:
        """One for the local terms at point ``g``, and one for the constant terms."""
        curve, stage, pilot, found = self.curve, self._stage, self.errors.pilot, []
        if len(curve.local):
            local = self.errors.regression(curve.problem(fits, g, _LEAST_WEIGHT), curve.local)
            found.append(stage.extend(local, curve.group, pilot) if stage else local)
        if stage and len(chosen := np.flatnonzero(curve.identified[curve.flat])):
            loss = curve.estimator.loss_at(fits.at[g])
            found.append(stage.flat(curve.group, chosen, curve.flat[chosen], loss, pilot))
        return found


class Windows:
    """One group's fits, and what is known of their errors before a covariance is chosen.

    ``stages`` are the errors of the first stage and of its twin in half panels, if there are any.
    """

    def __init__(self, curve: PooledCurve, stages: Sequence[StageErrors]) -> None:
        self.curve, self.stages = curve, stages
        twins = zip_longest(filter(None, (curve, curve.halves)), stages)
        self._sources = {each: Source(each, stage) for each, stage in twins}
        self.errors = self._sources[curve].errors
        self._support = curve.estimator.domain.support(curve.panel)

    def members(self, panel: Panel) -> Ints:
        """The group's entities in the whole ``panel``."""
        return np.searchsorted(panel.starts, self.curve.rows[self.curve.panel.starts[:-1]])

    def influence(
        self, estimate: Corrected, g: int, covariance: Covariance, signed: bool
    ) -> Influence:
        """The sampling error at point ``g``; raises `Unsupported` where there is none.

        It is NaN for a term that the group does not identify. ``signed`` is as in `Errors`.
        """
        at, (low, high) = float(estimate.at[g]), self._support
        if abs(at - np.clip(at, low, high)) > 1e-9 * (high - low):
            raise Unsupported("the point lies outside the index values of the group")
        known = estimate.identified
        if not known.any():
            raise Unsupported("the group identifies no term" if len(known) else "")
        # Quantile fits at two levels or bandwidths differ in the signs of their residuals.
        signed = signed or self.curve.estimator.loss_varies or len(estimate.parts) > 1
        parts = []
        for multiple, curve, fits in estimate.parts:
            if not np.isfinite(fits.coef[g]).all():
                raise Unsupported("the window cannot identify the coefficients")
            source = self._sources[curve]
            regressions = source.regressions(fits, g)
            if (positions := self._positions(curve, covariance.sample)) is not None:
                regressions = [each.moved(positions) for each in regressions]
            part = gather(regressions, len(known), source.errors, covariance, signed)
            parts.append(part if multiple == 1 else part.times(multiple))
        influence = parts[0] if len(parts) == 1 else combine(parts)
        if estimate.ignores_bias:
            influence = replace(influence, bias=np.zeros_like(influence.bias))
        influence = covariance.adjust(influence, estimate, g)
        std_err = influence.std_err[known]
        if not np.all(np.isfinite(std_err) & (std_err > 0)):
            raise Unsupported("the residuals in the window do not vary")
        return influence if known.all() else influence.times(np.where(known, 1.0, np.nan))

    def weights(self, influence: Influence) -> Floats:
        """The estimate's responses to the scores of its own sample, up to a factor by term."""
        scale = self.stages[0].scale if self.stages else self.errors.scale
        return influence.loading / self.errors.score_scale(scale[influence.rows])

    def _positions(self, curve: PooledCurve, sample: Panel) -> Ints | None:
        """Where the rows of ``curve``'s regressions are in ``sample``, unless they are its own."""
        if curve.stage:
            return curve.stage.rows
        if sample.nobs > curve.panel.nobs:
            return curve.rows
        return None if curve is self.curve else self.curve.rows.searchsorted(curve.rows)


def gather(
    regressions: list[Regression], count: int, errors: Errors, covariance: Covariance, signed: bool
) -> Influence:
    """The error of ``count`` terms, each from the regression that has it; NaN if none has.

    The regressions have the same rows.
    """
    arrays: list[Floats] = []
    for regression in regressions:
        linear = errors.linearise(regression, signed)
        found = [linear.loading, covariance.scores(linear), linear.noise, linear.bias]
        found += covariance.auxiliary(linear)
        if len(regression.terms) == count:
            arrays = found
            break
        arrays = arrays or [np.full((count, *value.shape[1:]), np.nan) for value in found]
        for array, value in zip(arrays, found, strict=True):
            array[regression.terms] = value
    loading, scores, noise, bias, *auxiliary = arrays
    return Influence(
        rows=regressions[0].rows,
        nobs=covariance.sample.nobs,
        loading=loading,
        scores=scores,
        by_row=covariance.by_row,
        noise=noise,
        bias=bias,
        auxiliary=tuple(auxiliary),
    )
