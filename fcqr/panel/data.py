"""A checked panel with its labels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fcqr._typing import Bools, FactorCount, Floats, Ints
from fcqr.exceptions import DataError
from fcqr.panel.arrays import Panel
from fcqr.panel.blanks import Blanks
from fcqr.panel.calendar.axis import Axis
from fcqr.panel.calendar.clock import Clock
from fcqr.panel.entity_labels import LabelMatcher
from fcqr.panel.factors import Factors, positions, with_factors
from fcqr.panel.feedback import Feedback, find_feedback
from fcqr.panel.formulas.absorbed import Recipe
from fcqr.panel.formulas.design import DesignSpec
from fcqr.panel.frames.columns import in_pandas
from fcqr.panel.frames.frame import Frame
from fcqr.panel.frames.labels import (
    decode_value,
    encode_value,
)
from fcqr.panel.outcomes import Outcomes


@dataclass(frozen=True, eq=False)
class PanelData:
    """The arrays of a fit, and all that ties them to the caller's frame.

    Attributes
    ----------
    entities
        Sorted labels, named after their column.
    lost_entities
        Entities of the subset that were left with no usable row.
    rows
        The position in the caller's frame of each panel row.
    row_labels
        The caller's whole index.
    n_dropped, n_lag_dropped
        Rows of the subset lost to missing values, and to lags that reach a period with no row.
    frame
        The caller's frame as it was, for columns named later. It is not saved.
    n_zero_weight
        Rows of the subset left out for their weight of zero.
    period_labels, period_positions
        For each of ``np.unique(panel.period)``, the caller's label and its place on ``clock``.
        ``None`` where there are no periods or no clock, and in files of version 1.
    notes
        The text of each warning that building the panel gave.
    feedback
        The columns that the formula shows to hold past values of the response, and the response
        itself if it has a lead.
    factor_count, factors
        The caller's ``factors=``, and in a fit the estimates that ``panel`` has as absorbed terms.
    outcomes, blanks
        The response in rows that the panel leaves out, and the rows that lack only the response.
    reads_index
        Whether the formula shows the response to be made from the same period's index.
    """

    panel: Panel
    entities: pd.Index
    lost_entities: pd.Index
    response: str
    formula: str | None
    index_name: Hashable | None
    time_name: Hashable | None
    axis: Axis
    rows: Ints
    row_labels: pd.Index
    n_dropped: int
    n_lag_dropped: int
    design: DesignSpec
    clock: Clock | None
    frame: pd.DataFrame | None = field(default=None, repr=False)
    entity_columns: Mapping[Hashable, pd.Series] = field(default_factory=dict, repr=False)
    weights_name: Hashable | None = None
    n_zero_weight: int = 0
    period_labels: pd.Index | None = None
    period_positions: Floats | None = None
    notes: tuple[str, ...] = ()
    feedback: tuple[str, ...] = ()
    factor_count: FactorCount = 0
    factors: Factors | None = None
    outcomes: Outcomes | None = None
    blanks: Blanks | None = None
    reads_index: bool = False

    def restricted(self, rows: Bools) -> PanelData:
        """The same with ``rows`` alone, and no estimated factors."""
        panel, entities = self.with_factors(None).panel, np.unique(self.panel.entity[rows])
        periods: Any = slice(0)
        if panel.period is not None:
            periods = np.isin(np.unique(panel.period), panel.period[rows])
        part = panel.restricted(rows)
        if part.weights is not None:
            # Without the last bits, which hold the other rows' scale and could break a tie.
            digits, powers = np.frexp(part.weights / part.weights.max())
            weights = np.ldexp(np.round(digits, 12), powers)
            part = replace(part, weights=weights / weights.mean())
        labels, places = self.period_labels, self.period_positions
        return replace(
            self,
            panel=part,
            entities=self.entities[entities],
            rows=self.rows[rows],
            entity_columns={
                name: each.iloc[entities] for name, each in self.entity_columns.items()
            },
            period_labels=None if labels is None else labels[periods],
            period_positions=None if places is None else places[periods],
            factors=None,
            outcomes=None,
            blanks=None,
        )

    @property
    def positions(self) -> Floats:
        """Each row's period as a place on the clock."""
        assert self.period_positions is not None
        return np.asarray(self.period_positions[positions(self.panel)])

    def with_factors(self, factors: Factors | None) -> PanelData:
        """The same data, with these estimates in place of any that they have."""
        if factors is self.factors:
            return self
        return replace(self, panel=with_factors(self.panel, factors), factors=factors)

    @property
    def term_names(self) -> tuple[str, ...]:
        """The name of each of ``panel.terms``."""
        curves, const, _ = (self.design.names[block] for block in self.design.blocks)
        names = {"x": curves, "const": const}
        return tuple(
            names[column.block][column.position] if (column := term.regressor) else term.name
            for term in self.panel.terms
        )

    @property
    def control_names(self) -> tuple[str, ...]:
        """The name of each column of ``panel.controls``."""
        return self.design.names[self.design.blocks[2]]

    @property
    def absorbed_names(self) -> tuple[str, ...]:
        """The controls that are fitted, but have no coefficients to list."""
        return tuple(
            recipe.name for recipe in self.design.absorbed if not (recipe.listed or recipe.terms)
        )

    @property
    def further_indices(self) -> list[Recipe]:
        """The name and the terms of each of ``panel.further_indices``."""
        return [recipe for recipe in self.design.absorbed if recipe.terms]

    @cached_property
    def found_feedback(self) -> Feedback:
        """``feedback``, and the columns in which the numbers show it.

        They cannot where the response looks ahead, since its past values then hold the regressors.
        """
        if self.panel.lead and self.panel.ordered:
            return Feedback(self.feedback, dated=True)
        further = (name for each in self.further_indices for name in (each.name, *each.terms))
        names = (*self.design.names, *further, str(self.index_name))
        return find_feedback(self.panel, names, self.feedback, self.rows)

    def by_entity(self, labels: Any) -> pd.Series:
        """One label for each entity.

        ``labels`` is a column's name, a mapping or Series by entity, or an array or
        Series with a value for each entity or for each of the caller's rows.
        """
        if pd.api.types.is_list_like(labels) or isinstance(in_pandas(labels), pd.Series):
            return self._matcher.match(labels)
        if labels in self.entity_columns:
            return self.entity_columns[labels].copy()
        if self.frame is None:
            raise DataError(
                f"The column {labels!r} is not available: saved results do not keep the frame, and "
                "pickles keep only columns that are constant within entities. Give a mapping or "
                "Series by entity."
            )
        return self._column(labels)

    def _column(self, name: Hashable) -> pd.Series:
        values = Frame(self.frame).column(name).take(self.rows)
        return self._matcher.from_rows(pd.Series(values, name=name))

    @property
    def _matcher(self) -> LabelMatcher:
        return LabelMatcher(self.entities, self.panel.entity, self.rows, self.row_labels)

    def __getstate__(self) -> dict[str, Any]:
        """Of the caller's frame, a pickle keeps the columns that could label entities."""
        kept = dict(self.entity_columns)
        for name in [] if self.frame is None else Frame(self.frame).names:
            with suppress(TypeError, ValueError):
                labels = kept[name] if name in kept else self._column(name)
                if all(decode_value(encode_value(label)) == label for label in labels.unique()):
                    kept[name] = labels
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {"frame": None, "entity_columns": kept}
