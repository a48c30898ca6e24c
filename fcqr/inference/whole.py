"""Inference on a whole fit: one covariance, for all its groups and its controls."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fcqr._typing import Bias, CovType, Floats, Ints
from fcqr.inference.controls import control_effects
from fcqr.inference.dependence import Dependence
from fcqr.inference.errors import Errors
from fcqr.inference.group import GroupInference
from fcqr.inference.records import AverageEffects
from fcqr.inference.selection import choose, dependence_note
from fcqr.inference.staged import StageErrors
from fcqr.inference.windows import Windows
from fcqr.panel.arrays import Panel
from fcqr.smoothing import PooledCurve
from fcqr.smoothing.factors import over_noise


class FitInference:
    """The errors of all the ``curves`` of ``panel``. ``clusters`` are by entity, if given."""

    def __init__(
        self,
        panel: Panel,
        curves: Sequence[PooledCurve],
        cov_type: CovType,
        clusters: Ints | None = None,
        lags: int | None = None,
    ) -> None:
        self._panel = panel
        self._clusters = np.arange(panel.n_entities) if clusters is None else clusters
        runner, twins = curves[0].runner, filter(None, (curves[0], curves[0].halves))
        fits = [curve.stage for curve in twins if curve.stage]
        self._stages = runner.map(StageErrors, fits, "Errors", 20 * panel.nobs)
        self._windows = runner.map(
            lambda curve: Windows(curve, self._stages), curves, "Errors", 20 * panel.nobs
        )
        errors = [each.errors for each in self._windows]
        by_group = [self._clusters[each.members(panel)] for each in self._windows]
        if panel.controls.shape[1]:
            errors.append(Errors.of(self._stages[0].of_controls.residuals))
            by_group.append(self._clusters)
        count, dynamic = panel.n_factors, curves[0].halves is not None
        weak = bool(count and over_noise(panel, fits[0].effects().resid, count))
        self._dependence = Dependence(errors, by_group, dynamic=dynamic, weak_factors=weak)
        self.covariance = choose(cov_type, lags, panel, self._dependence, clusters is not None)

    def groups(self, bias: Bias | None, grid: Floats) -> list[GroupInference]:
        return [
            GroupInference(each, self.covariance, bias, grid, self._panel, self._clusters)
            for each in self._windows
        ]

    def controls(self) -> AverageEffects:
        return control_effects(self._stages, self.covariance, self._clusters)[0]

    def dependence_note(self) -> str | None:
        """A note on any dependence that the scores show and the covariance ignores."""
        return dependence_note(self.covariance, self._dependence, self._panel)
