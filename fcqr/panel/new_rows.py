"""Rows to predict, built by the recipe of the fitted ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Floats, Ints
from fcqr.exceptions import DataError
from fcqr.panel.arrays import Absorbed, Panel
from fcqr.panel.data import PanelData
from fcqr.panel.factors import positions
from fcqr.panel.formulas.parse import blaming
from fcqr.panel.frames.frame import Frame
from fcqr.panel.frames.labels import (
    few,
)
from fcqr.panel.keys import Keys, match_labels


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict, in the caller's order.

    Attributes
    ----------
    entity
        Each row's position in the fitted entities; -1 where it has none.
    valid
        Whether the row is complete. ``z`` may still lie outside the fitted range.
    period
        Each row's code in ``Panel.period``; -1 for a period that the fit did not see.
        ``None`` unless the model has time effects or factors.
    absorbed
        The absorbed terms, with the level -1 where the fit did not see a category.
    """

    entity: Ints
    x: Floats
    z: Floats
    valid: Bools
    row_labels: pd.Index
    const: Floats
    controls: Floats
    period: Ints | None
    absorbed: tuple[Absorbed, ...]

    def like(self, panel: Panel, z: Floats) -> Panel:
        """As the rows of a ``panel`` of the same model, at these values of the index."""
        columns = {n: getattr(self, n) for n in ("x", "const", "controls", "period", "absorbed")}
        return replace(panel, y=z, z=z, weights=None, **columns)


class Latest(NamedTuple):
    """Some entities' latest complete ``rows``, with their labels and places on the clock."""

    entity: Ints
    rows: Panel
    time: pd.Index
    position: Floats


def latest_rows(fitted: PanelData, data: Any) -> Latest:
    """Those of ``data``, or if that is ``None``, of the fitted sample."""
    panel, clock = fitted.panel, fitted.clock
    assert clock is not None and fitted.period_labels is not None
    if data is None:
        last = panel.by_time()[panel.starts[1:] - 1]
        labels = fitted.period_labels[positions(panel)[last]]
        return Latest(panel.entity[last], panel.rows(last), labels, fitted.positions[last])
    new, frame = new_rows(fitted, data), Frame(data)
    time = frame.column(frame.resolve(fitted.time_name, "time"))
    position = clock.periods(clock.positions(time))
    if not len(rows := np.flatnonzero(new.valid & np.isfinite(position))):
        raise DataError(
            "data= has no complete row to forecast from. Lags come from data= alone, so include "
            "the earlier periods that they need."
        )
    rows = rows[np.lexsort((position[rows], new.entity[rows]))]
    last = rows[np.append(np.diff(new.entity[rows]) > 0, True)]
    chosen = new.like(panel, new.z).rows(last)
    return Latest(new.entity[last], chosen, pd.Index(time.take(last)), position[last])


def new_rows(fitted: PanelData, data: Any) -> NewRows:
    """Build the regressors of ``data`` as the fit did. Lags come from ``data`` alone."""
    frame = Frame(data)
    keys = Keys(frame, frame.resolve(fitted.entities.name, "entity"))
    keys.set_time(fitted.time_name, fitted.clock)
    z = np.zeros(len(frame))
    if index := fitted.design.index:
        with blaming(index.name):
            known = np.flatnonzero(~np.logical_or(*keys.scope.gaps(index.node)))
            z[:] = np.nan
            z[known] = np.ravel(
                keys.scope.numbers(index.node, keys.scope.evaluate(index.node, known)[1])
            )
    elif fitted.index_name is not None:
        z = fitted.axis.encode_column(frame.column(frame.resolve(fitted.index_name, "index")))
    valid = (keys.entity >= 0) & np.isfinite(z)
    period = None
    if fitted.panel.time_effects != "none" or fitted.factors:
        period = _periods_of(fitted, keys)
        valid &= ~keys.time.missing
    for factor in fitted.design.factors:
        with blaming(factor.name):
            valid &= ~np.logical_or(*keys.scope.gaps(factor.node))
    entity = np.append(match_labels(fitted.entities, keys.labels), -1)[keys.entity]
    if (unseen := valid & (entity < 0)).any():
        raise DataError(
            f"{fitted.entities.name!r} has entities that the fit did not see: "
            f"{few(keys.labels[np.unique(keys.entity[unseen])])}. They have no group, so "
            f"leave their rows out. The fitted entities are {few(fitted.entities)}."
        )
    matrix = np.full((len(frame), len(fitted.design.names)), np.nan)
    given = fitted.with_factors(None).panel.absorbed
    absorbed = tuple(term.select(np.zeros(len(frame), int)) for term in given)
    if valid.any():
        _, matrix[valid], found = fitted.design.apply(keys.scope, np.flatnonzero(valid))
        absorbed = tuple(term.select(np.maximum(np.cumsum(valid) - 1, 0)) for term in found)
    if fitted.factors and period is not None and fitted.panel.period is not None:
        absorbed += fitted.factors.terms(
            entity, np.unique(fitted.panel.period).searchsorted(period)
        )
    for values in (matrix, *(term.values for term in absorbed)):
        valid &= np.isfinite(values).all(axis=1)
    x, const, controls = fitted.design.split(matrix)
    return NewRows(
        entity=entity,
        x=x,
        z=z,
        valid=valid,
        row_labels=frame.data.index,
        const=const,
        controls=controls,
        period=period,
        absorbed=absorbed,
    )


def _periods_of(fitted: PanelData, keys: Keys) -> Ints:
    assert fitted.clock is not None and fitted.panel.period is not None
    positions = fitted.clock.periods(fitted.clock.positions(keys.time))
    found = pd.Index(fitted.period_positions).get_indexer(positions)
    return np.asarray(np.append(np.unique(fitted.panel.period), -1)[found])
