"""All that follows from one fit: its groups' estimates, its entities', and its evidence."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

from fcqr._moved import covariance_in, renamed
from fcqr._typing import Floats
from fcqr.estimates.direct import DirectEffects
from fcqr.estimates.entities import Entities
from fcqr.estimates.evidence import Evidence
from fcqr.estimates.groups import GroupEstimates
from fcqr.estimates.hues import Hues
from fcqr.fitting import EntityCurves, pipeline
from fcqr.fitting.direct import obstacle
from fcqr.fitting.state import Fit
from fcqr.inference import CovarianceChoice, Influential


class Estimates(GroupEstimates):
    """``restored`` names the numbers that came from a file, which any further file keeps."""

    def __init__(
        self, fit: Fit, reported: dict[str, Any] | None = None, restored: Iterable[str] = ()
    ) -> None:
        super().__init__(fit, _current(reported or {}))
        self._restored = tuple(restored)
        #: The groups' colours, where they follow those of fits at other levels.
        self.hues: Hues | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimates, (self.fit, dict(self.reported), self._restored)

    @property
    def evidence(self) -> Evidence:
        return Evidence(self.fit, self.once, self.preliminary)

    @property
    def direct(self) -> DirectEffects:
        return DirectEffects(self, self._obstacle)

    @cached_property
    def _obstacle(self) -> str | None:
        return obstacle(self.fit)

    @cached_property
    def entities(self) -> Entities:
        return Entities(self)

    def preliminary(self) -> EntityCurves:
        fit = self.fit
        return fit.preliminary or self.once(
            "preliminary",
            lambda: pipeline.preliminary(fit.data, fit.options),
        )

    def headline(self, ends: Sequence[Floats], direct: bool) -> dict[str, Any]:
        """Keep what a summary of many fits shows, with each index's ``ends``; then `release`."""
        for view, points in zip(self.by_index, ends, strict=True):
            view.averages()
            view.constancy()
            view.covariance()
            view.once("ends", partial(view.pointwise, points))
        self.release()
        if direct and not self.direct.obstacle:
            self.direct.ends()
        return self.reported

    def has_headline(self, direct: bool) -> bool:
        lacks_direct = direct and "direct" not in self.reported and not self.direct.obstacle
        return all("ends" in view.reported for view in self.by_index) and not lacks_direct

    def complete(self) -> dict[str, Any]:
        """What a file holds, whatever else has been looked at."""
        for compute in (
            *(self.prsquared, self.averages, self.constancy, self.dependence, self.controls),
            *(self.covariance, self.influential),
            *(self.quartiles, self.coef, self.pointwise, self.uniform_critical),
        ):
            compute()
        if self.fit.data.panel.endogenous:
            self.strength()
            self.relevance()
            self.overidentification()
        if not self.direct.obstacle:
            self.direct.ends()
        if any(self.influential()):
            self.without_influential()
        self.evidence.complete()
        unsaved = self.evidence.unsaved | {"ends"}
        if self.entities.real().any():
            self.entities.deviations()
        else:  # the summary does without them
            unsaved.add("deviations")
        left_out = unsaved.difference(self._restored)
        kept = {name: value for name, value in self.reported.items() if name not in left_out}
        if self.further:
            kept["further"] = [view._of_curves() for view in self.further]
        return kept

    def _of_curves(self) -> dict[str, Any]:
        """What a file holds of a further index."""
        names = "averages", "constancy", "covariance", "quartiles", "coef", "pointwise"
        return {name: getattr(self, name)() for name in (*names, "uniform_critical")}


def _current(reported: dict[str, Any]) -> dict[str, Any]:
    """The numbers of a pickle from any release, in today's forms."""
    reported = renamed(reported, carriers="influential")
    if "influential" in reported:
        groups = reported["influential"]
        reported["influential"] = [[Influential(*each) for each in group] for group in groups]
    if isinstance(reported.get("covariance"), list):
        reported["covariance"] = CovarianceChoice(**covariance_in(*reported["covariance"]))
    return reported
