"""Inference on a whole fit: one covariance, for all its groups and its controls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from fcqr._typing import CovType, Floats, Ints
from fcqr.inference.covariance import Covariance
from fcqr.inference.dependence import Dependence
from fcqr.inference.estimate import Estimate
from fcqr.inference.group import GroupInference
from fcqr.inference.influences import Influences
from fcqr.inference.joint import Joint, jointly
from fcqr.inference.records import AverageEffects
from fcqr.inference.sandwich import Influence
from fcqr.inference.selection import choose, dependence_note


class FitInference:
    """The errors of all the estimates of ``source``.

    ``clusters`` are by entity, if given. ``lagged_response`` says whether the model holds one.
    """

    def __init__(
        self,
        source: Influences,
        cov_type: CovType,
        clusters: Ints | None = None,
        lags: int | None = None,
        lagged_response: bool = False,
    ) -> None:
        self._source, self._panel = source, (panel := source.panel)
        self._clusters = np.arange(panel.n_entities) if clusters is None else clusters
        errors = [each.errors for each in source.groups]
        by_group = [self._clusters[each.members(panel)] for each in source.groups]
        if source.control_errors:
            errors.append(source.control_errors)
            by_group.append(self._clusters)
        self._dependence = Dependence(errors, by_group, lagged_response, source.groups[0].runner)
        self.covariance = choose(cov_type, lags, panel, self._dependence, clusters is not None)

    def groups(self, grid: Floats) -> list[GroupInference]:
        return [
            GroupInference(each, self.covariance, grid, self._panel, self._clusters)
            for each in self._source.groups
        ]

    def controls(self) -> AverageEffects:
        found, covariance = self._controls()
        spread = covariance.summarise(found, 0)
        return AverageEffects(found.coef, found.coef_bc, spread.std_err, spread.dof, spread.reason)

    def regression(self, group: GroupInference, at: Floats | None) -> Joint:
        """A group's terms at one point, or on average, followed by any controls."""
        if at is None and not self._panel.controls.shape[1]:
            return Joint.of([group.average_effects().coef_bc], [group.average_spread()])
        found = group.average() if at is None else next(group.at(at))
        reason = found.error if isinstance(found.error, str) else ""
        if self._panel.controls.shape[1]:
            found = found.followed_by(self._controls()[0])
        joint = jointly([found], group.covariance)
        return replace(joint, reasons=(reason or joint.reasons[0],))

    def of_all_indices(self, parts: Sequence[tuple[GroupInference, Ints]]) -> Joint:
        """A group's averages for each index in turn, followed by any controls.

        With each comes a name for every row of its panel, since each index orders them anew.
        """
        (first, names), found = parts[0], []
        order = np.argsort(names)
        for group, own in parts:
            average = group.average()
            if isinstance(error := average.error, Influence):
                rows = order[names.searchsorted(own, sorter=order)][error.rows]
                average = replace(average, error=replace(error, rows=rows))
            found.append(average)
        found += [self._controls()[0]] if self._panel.controls.shape[1] else []
        return jointly([reduce(Estimate.followed_by, found)], first.covariance)

    def _controls(self) -> tuple[Estimate, Covariance]:
        assert self._source.control_errors
        covariance = self.covariance.build(self._panel, self._source.control_errors, self._clusters)
        return self._source.controls(covariance), covariance

    def dependence_note(self) -> str | None:
        """A note on any dependence that the scores show and the covariance ignores."""
        return dependence_note(self.covariance, self._dependence, self._panel)
