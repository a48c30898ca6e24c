"""Rows that lack only their own response, which a horizon does not need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Floats, Ints
from fcqr.exceptions import InputError
from fcqr.panel.formulas.design import DesignSpec
from fcqr.panel.keys import Keys


@dataclass(frozen=True, eq=False)
class Blanks:
    """By row, what a panel holds but for the response.

    Attributes
    ----------
    entity, position, label
        The entity's position in the panel, the period's on the clock, and the caller's time.
    rows
        Positions in the caller's frame.
    missing
        Whether the response lacks a value, and not only a period for its lag.
    matrix, values, levels
        The design's columns and then any instruments, and the two parts of each absorbed term.
    """

    entity: Ints
    position: Floats
    label: pd.Index
    rows: Ints
    missing: Bools
    z: Floats
    weights: Floats
    matrix: Floats
    values: tuple[Floats, ...]
    levels: tuple[Ints | None, ...]


def blank_rows(
    keys: Keys,
    design: DesignSpec,
    rows: Ints,
    entities: Ints,
    missing: Bools,
    z: Floats,
    weights: Floats,
) -> Blanks | None:
    """Those among ``rows`` of the panel's ``entities``. The last three arrays span the frame."""
    if keys.clock is None or keys.clock.step is None:
        return None
    rows = rows[np.isin(keys.entity[rows], entities) & np.isfinite(z[rows] + weights[rows])]
    if not len(rows):
        return None
    try:
        _, matrix, absorbed = design.apply(keys.scope, rows)
        if design.instruments:
            matrix = np.hstack([matrix, design.instruments.apply(keys.scope, rows).matrix])
    except InputError:  # such as for a category that only these rows have
        return None
    known = np.isfinite(np.hstack([matrix, *(term.values for term in absorbed)])).all(axis=1)
    for level in (term.level for term in absorbed if term.level is not None):
        known &= level >= 0
    if not len(rows := rows[known]):
        return None
    period = np.unique(keys.periods[rows], return_inverse=True)[1]
    labels, positions = keys.name_periods(rows, period)
    absorbed = tuple(term.select(known) for term in absorbed)
    return Blanks(
        entity=entities.searchsorted(keys.entity[rows]),
        position=positions[period],
        label=labels[period],
        rows=rows,
        missing=missing[rows],
        z=z[rows] + 0.0,
        weights=weights[rows],
        matrix=matrix[known],
        values=tuple(term.values for term in absorbed),
        levels=tuple(term.level for term in absorbed),
    )
