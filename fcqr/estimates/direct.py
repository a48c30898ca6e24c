"""The index's own effect, against one of its values."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats
from fcqr.estimates.groups import GroupEstimates
from fcqr.exceptions import OptionError
from fcqr.fitting.direct import of_direct_effect
from fcqr.inference import Pointwise
from fcqr.inference.contrasts import against


class DirectEffects:
    """Those of the groups of ``estimates``. None of the work behind them is kept."""

    def __init__(self, estimates: GroupEstimates, obstacle: str | None) -> None:
        self._estimates, self.obstacle = estimates, obstacle

    @property
    def landmarks(self) -> Floats:
        """A low value of the index, its median and a high one. Horizons share theirs."""
        return self._estimates.once("landmarks", lambda: self._estimates.domain.landmarks())

    @property
    def median(self) -> float:
        return float(self.landmarks[1])

    @property
    def low_and_high(self) -> Floats:
        return np.unique(self.landmarks[[0, -1]])

    def require(self) -> None:
        if self.obstacle:
            raise OptionError(f"There is no direct effect to report: {self.obstacle}.")

    def at(self, points: Floats, reference: float) -> list[Pointwise]:
        """Each with one term. Every point is solved alone, so that no other can move it."""
        self.require()
        view = GroupEstimates(of_direct_effect(self._estimates.fit))
        term = view.fit.data.panel.terms.intercepts
        return view.by_group(lambda group: against(group, term, points, reference), "Intervals")

    def ends(self) -> list[Pointwise]:
        """At a low and a high value, against the median."""
        return self._estimates.once("direct", lambda: self.at(self.low_and_high, self.median))
