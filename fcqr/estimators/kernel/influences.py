"""Each row's influence on the kernel estimator's groups, and on its controls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fcqr._typing import Bias
from fcqr.estimators.kernel.corrections import HALF_PANEL
from fcqr.estimators.kernel.points import Windows, gather
from fcqr.estimators.kernel.two_step import GlobalErrors
from fcqr.inference.covariance import Covariance
from fcqr.inference.errors import Errors
from fcqr.inference.estimate import Estimate, total
from fcqr.inference.influences import Influences
from fcqr.inference.records import Unsupported
from fcqr.panel import Panel
from fcqr.smoothing import PooledCurve


class KernelInfluences(Influences):
    """Those of the ``curves`` of ``panel``. ``bias`` is ``None`` where nothing is smoothed."""

    def __init__(
        self,
        panel: Panel,
        curves: Sequence[PooledCurve],
        bias: Bias | None,
        windows: type[Windows] = Windows,
        errors: type[GlobalErrors] = GlobalErrors,
    ) -> None:
        self.panel, runner, work = panel, curves[0].runner, 20 * panel.nobs
        twins = filter(None, (curves[0], curves[0].halves))
        fits = [curve.global_fit for curve in twins if curve.global_fit]
        self._errors = found = runner.map(errors, fits, "Errors", work)
        self.groups = runner.map(lambda curve: windows(curve, found, bias), curves, "Errors", work)
        self.control_errors = None
        if panel.controls.shape[1]:
            self.control_errors = Errors.of(found[0].of_controls.residuals)

    def controls(self, covariance: Covariance) -> Estimate:
        """They are those of the fitted values' loss."""
        fits = [each.reported for each in self._errors]
        signed = fits[0].estimator.loss_varies or len(fits) > 1

        def one(errors: GlobalErrors) -> Estimate:
            fit, two_step = errors.reported, errors.of_controls
            coef = fit.effects().controls
            terms = np.arange(len(coef))
            try:
                regression = two_step.constants(terms, terms, fit.estimator.loss).moved(fit.rows)
                model = Errors.of(two_step.residuals)
                error = gather([regression], len(terms), model, covariance, signed)
            except Unsupported as reason:
                return Estimate(coef, coef, str(reason))
            return Estimate(coef, coef, error)

        known = np.where(np.all([fit.identified[1] for fit in fits], axis=0), 1.0, np.nan)
        solved = 1.0 if all(fit.effects().holds for fit in fits) else np.nan
        parts = zip(HALF_PANEL if len(fits) > 1 else (1,), self._errors, strict=True)
        found = total(one(errors).times(multiple * known * solved) for multiple, errors in parts)
        return replace(found, coef=fits[0].effects().controls * solved)
