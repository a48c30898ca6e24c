"""What a fit consists of: plain records that the results label, print and save."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from fcqr._moved import renamed
from fcqr._typing import Floats, Ints
from fcqr.exceptions import FcqrWarning
from fcqr.grouping import Grouping
from fcqr.options import Options
from fcqr.panel import PanelData
from fcqr.smoothing import BandwidthChoice, DirectEffect, EntityCurves, GlobalEstimates

Correction = Literal["smoothing", "effects", "dynamic"]
#: A warning's class and text. Without a class it is only a note in the summary.
Finding = tuple[type[FcqrWarning] | None, str]


@dataclass(frozen=True, eq=False)
class Fit:
    """Everything that ``fit`` decides. Curves and intervals follow from it.

    Attributes
    ----------
    preliminary
        ``None`` unless the choice of the groups needed it.
    group_names
        The label of each code in ``grouping.labels``.
    bandwidths
        The pooled bandwidth of each group.
    grid
        The default evaluation points: index values, or quantile levels.
    notes
        The text of each warning that the fit gave, for the summary.
    problems, handovers
        How many problems the fit solved, and how many of those the compiled
        solvers handed to cvxpy.
    effects
        The global fit's estimates; ``None`` if the model has nothing to subtract. Under
        leave-out effects they are the pooled panel's.
    lagged
        The terms and controls that hold past values of the response.
    clusters
        Each entity's code under ``cluster=``.
    direct_effects
        Under constant effects, each group's `DirectEffect`; files before version 3 have none.
    """

    data: PanelData
    options: Options
    preliminary: EntityCurves | None
    grouping: Grouping
    group_names: pd.Index
    bandwidths: tuple[BandwidthChoice, ...]
    grid: Floats
    notes: tuple[str, ...]
    problems: int
    handovers: int
    effects: GlobalEstimates | None = None
    lagged: tuple[str, ...] = ()
    clusters: Ints | None = None
    direct_effects: tuple[DirectEffect, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed(state, shapes="direct_effects"))

    @property
    def corrections(self) -> tuple[Correction, ...]:
        """What sets ``coef_bc`` apart from ``coef``."""
        options = self.options
        off_median = bool(self.direct_effects) and options.q not in (None, 0.5)
        applied: dict[Correction, bool] = {
            "smoothing": options.bias not in ("auto", "none", None),
            "effects": off_median and options.bias != "none" and not options.leaves_out,
            "dynamic": options.dynamic is True,
        }
        return tuple(name for name in applied if applied[name])

    @property
    def has_lagged_response(self) -> bool:
        """Whether a term or a control holds past values of the response."""
        return any(name != self.data.response for name in self.lagged)

    def without(self, rows: Sequence[Ints]) -> Fit:
        """The same groups, factors and smoothing on the other rows. Its labels are stale."""
        panel = self.data.panel
        kept = np.ones(panel.nobs, dtype=bool)
        kept[np.concatenate(rows)] = False
        group = self.grouping.labels[panel.entity]
        kept |= (np.bincount(group, kept) == 0)[group]  # no group is emptied
        stay = np.bincount(panel.entity, kept) > 0
        return replace(
            self,
            data=replace(self.data, panel=panel.restricted(kept)),
            grouping=replace(self.grouping, labels=self.grouping.labels[stay]),
            effects=None,
            clusters=None
            if self.clusters is None
            else np.unique(self.clusters[stay], return_inverse=True)[1],
        )
