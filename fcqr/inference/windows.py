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
from fcqr.inference.records import Unsupported
from fcqr.inference.residuals import Residuals
from fcqr.inference.sandwich import Influence, Regression, combine
from fcqr.inference.staged import StageErrors
from fcqr.panel.arrays import Panel
from fcqr.smoothing import LocalFits, PooledCurve

_LEAST_WEIGHT = 1e-8  # of the window's largest; lighter rows change no digit that is reported


class _Regressions:
    """One curve's fits as regressions."""

    def __init__(self, curve: PooledCurve, stage: StageErrors | None) -> None:
        self.curve, self.staged = curve, stage and stage.of_group(curve)
        self.errors = Errors.of(self.staged.residuals if self.staged else Residuals.of(curve))

    def regressions(self, fits: LocalFits, g: int) -> list[Regression]:
        """One for the local terms at point ``g``, and one for the constant terms."""
        curve, staged, found = self.curve, self.staged, []
        if len(curve.local):
            regression = staged.local if staged else self.errors.regression
            found.append(regression(curve.problem(fits, g, _LEAST_WEIGHT), curve.local))
        if staged and len(chosen := np.flatnonzero(curve.identified[curve.flat])):
            found.append(
                staged.flat(chosen, curve.flat[chosen], curve.estimator.loss_at(fits.at[g]))
            )
        return found


class Windows:
    """One group's fits, and what is known of their errors before a covariance is chosen.

    ``stages`` are the errors of the first stage and of its twin in half panels, if there are any.
    """

    def __init__(self, curve: PooledCurve, stages: Sequence[StageErrors]) -> None:
        self.curve, self.stages = curve, stages
        twins = zip_longest(filter(None, (curve, curve.halves)), stages)
        self._sources = {each: _Regressions(each, stage) for each, stage in twins}
        self.errors = self._sources[curve].errors
        self._twin_rows = curve.rows.searchsorted(curve.halves.rows) if curve.halves else None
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
        elif self.curve.shape:  # with one effect for each entity it is small enough to take off
            influence = replace(influence, shift=influence.bias, bias=0 * influence.bias)
        influence = covariance.adjust(influence, estimate, g)
        std_err = influence.std_err[known]
        if not np.all(np.isfinite(std_err) & (std_err > 0)):
            raise Unsupported("the residuals in the window do not vary")
        return influence if known.all() else influence.times(np.where(known, 1.0, np.nan))

    def weights(self, influence: Influence) -> Floats:
        """The estimate's responses to the scores of its own sample, up to a factor by term."""
        scale = (self._sources[self.curve].staged or self.errors).scale
        return influence.loading / self.errors.score_scale(scale[influence.rows])

    def _positions(self, curve: PooledCurve, sample: Panel) -> Ints | None:
        """Where the rows of ``curve``'s regressions are in ``sample``, unless they are its own."""
        if curve.stage and curve.panel.links_entities:
            return None if curve is self.curve else curve.stage.rows
        if sample.nobs > curve.panel.nobs:
            return curve.rows
        return None if curve is self.curve else self._twin_rows


def gather(
    regressions: list[Regression], count: int, errors: Errors, covariance: Covariance, signed: bool
) -> Influence:
    """The error of ``count`` terms, each from the regression that has it; NaN if none has.

    The regressions have the same rows.
    """
    arrays: list[Floats] = []
    for regression in regressions:
        linear = errors.linearise(regression, signed)
        found = [linear.loading, covariance.scores(linear), linear.bias]
        found += covariance.auxiliary(linear)
        if len(regression.terms) == count:
            arrays = found
            break
        arrays = arrays or [np.full((count, *value.shape[1:]), np.nan) for value in found]
        for array, value in zip(arrays, found, strict=True):
            array[regression.terms] = value
    loading, scores, bias, *auxiliary = arrays
    return Influence(
        rows=regressions[0].rows,
        nobs=covariance.sample.nobs,
        loading=loading,
        scores=scores,
        by_row=covariance.by_row,
        bias=bias,
        shift=np.zeros(count),
        auxiliary=tuple(auxiliary),
    )
