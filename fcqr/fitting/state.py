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
from fcqr.fitting.steps import Steps
from fcqr.grouping import Grouping
from fcqr.options import Options
from fcqr.panel import PanelData
from fcqr.panel.indices import seen_from
from fcqr.smoothing import BandwidthChoice, DirectEffect, EntityCurves, GlobalEstimates

Correction = Literal["smoothing", "effects", "dynamic"]
#: A warning's class and text. Without a class it is only a note in the summary.
Finding = tuple[type[FcqrWarning] | None, str]


@dataclass(frozen=True, eq=False)
class Smoothing:
    """What a fit decides for one index. The attributes are as in `Fit`."""

    bandwidths: tuple[BandwidthChoice, ...]
    grid: Floats
    effects: GlobalEstimates | None
    direct_effects: tuple[DirectEffect, ...]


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
    further
        The smoothing of each further index.
    steps
        Any thresholds. The grid then has the regimes' upper ends, and ``effects`` are theirs.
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
    further: tuple[Smoothing, ...] = ()
    steps: Steps | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed(state, shapes="direct_effects"))

    def to_send(self) -> dict[str, Any]:
        """Its fields with only the factors of its data, since a worker's caller has the rest."""
        return vars(self) | {"data": self.data.factors}

    @classmethod
    def received(cls, fields: dict[str, Any], data: PanelData) -> Fit:
        """The fit of `to_send`, which shares the caller's ``data``."""
        return cls(**fields | {"data": data.with_factors(fields["data"])})

    @property
    def corrections(self) -> tuple[Correction, ...]:
        """What sets ``coef_bc`` apart from ``coef``."""
        options = self.options
        off_median = bool(self.direct_effects) and options.q not in (None, 0.5)
        off_median |= options.nearly_short
        applied: dict[Correction, bool] = {
            "smoothing": options.bias not in ("auto", "none", None),
            "effects": off_median
            and options.bias != "none"
            and not (options.leaves_out or self.data.panel.endogenous),
            "dynamic": options.dynamic is True,
        }
        return tuple(name for name in applied if applied[name])

    @property
    def has_lagged_response(self) -> bool:
        """Whether a term or a control holds past values of the response."""
        return any(name != self.data.response for name in self.lagged)

    def seen_from(self, position: int) -> Fit:
        """The fit of the terms of the further index at ``position``, as if that were the index."""
        data, options = problem_of_index(self.data, self.options, position)
        smoothing = vars(self.further[position]) | {"further": (), "preliminary": None}
        return replace(self, data=data, options=options, notes=(), **smoothing)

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
            further=(),
            clusters=None
            if self.clusters is None
            else np.unique(self.clusters[stay], return_inverse=True)[1],
        )


def problem_of_index(data: PanelData, options: Options, position: int) -> tuple[PanelData, Options]:
    """The data and the options with which the further index at ``position`` is smoothed."""
    varying, given = options.entity_effects == "varying", options.further_bandwidths
    return seen_from(data, position, varying), replace(
        options,
        pooled_bandwidth=given[position] if given else "cv",
        further_bandwidths=(),
        entity_effects="constant" if varying else options.entity_effects,
        effects_by_data=False,
    )
