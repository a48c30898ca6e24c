"""Inference on a whole fit: one covariance, for all its groups and its controls."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fcqr._typing import Bias, CovType, Floats, Ints
from fcqr.inference.controls import control_effects, control_errors
from fcqr.inference.covariance import COVARIANCES, Covariance, TwoWay
from fcqr.inference.group import GroupInference
from fcqr.inference.records import AverageEffects
from fcqr.inference.selection import Evidence, automatic, dependence_note, gather_evidence, two_way
from fcqr.inference.windows import Windows
from fcqr.panel.arrays import Panel
from fcqr.smoothing import PooledCurve


class FitInference:
    """The errors of all the ``curves`` of ``panel``. ``clusters`` are by entity, if given."""

    def __init__(
        self,
        panel: Panel,
        curves: Sequence[PooledCurve],
        cov_type: CovType,
        clusters: Ints | None = None,
    ) -> None:
        self._panel, self._clustered = panel, clusters is not None
        self._clusters = np.arange(panel.n_entities) if clusters is None else clusters
        self._windows = curves[0].runner.map(Windows, curves, "Errors", 20 * panel.nobs)
        self._by_group = [self._clusters[each.members(panel)] for each in self._windows]
        self.covariance = self._choose(cov_type)

    def groups(self, bias: Bias | None, grid: Floats) -> list[GroupInference]:
        return [
            GroupInference(each, self.covariance, bias, grid, self._panel, self._clusters)
            for each in self._windows
        ]

    def controls(self) -> AverageEffects:
        return control_effects(self._windows[0].curve, self.covariance, self._clusters)[0]

    def dependence_note(self) -> str | None:
        """A note on any dependence that the scores show and the covariance ignores."""
        if self.covariance.across and self.covariance.over_time:
            return None
        return dependence_note(self.covariance, self._evidence, self._panel)

    def _choose(self, cov_type: CovType) -> type[Covariance]:
        if cov_type != "auto":
            return two_way(self._evidence) if cov_type == TwoWay.name else COVARIANCES[cov_type]
        return automatic(
            self._evidence,
            self._panel,
            fewest_clusters=min(len(np.unique(codes)) for codes in self._by_group),
            clustered=self._clustered,
            jackknifed=self._windows[0].curve.halves is not None,
        )

    @cached_property
    def _evidence(self) -> Evidence:
        errors, clusters = [each.errors for each in self._windows], list(self._by_group)
        if self._panel.controls.shape[1] and (stage := self._windows[0].curve.stage):
            errors.append(control_errors(stage))
            clusters.append(self._clusters)
        return gather_evidence(errors, clusters)
