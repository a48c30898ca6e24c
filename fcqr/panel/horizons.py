"""A panel whose response lies some periods ahead of its regressors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fcqr._typing import Bools, Floats, Response
from fcqr.exceptions import DataError, OptionError
from fcqr.panel.calendar.clock import Lags
from fcqr.panel.data import PanelData
from fcqr.panel.keys import follows_time, period_codes

#: The responses that take in every period up to the horizon.
CUMULATIVE = "mean", "sum"


class Leads:
    """The response of ``data`` at any horizon, as ``kind`` defines it.

    Its own ``data`` also hold the rows that lack only their own period's response.
    """

    def __init__(self, data: PanelData, kind: Response) -> None:
        if data.clock is None:
            raise OptionError(
                "Horizons need the order of the periods. Pass time=, the column that holds it, "
                "when building the model."
            )
        if data.clock.step is None:
            raise DataError(
                f"The times in {data.time_name!r} are unevenly spaced, so a horizon cannot tell a "
                "gap from the next period. If there are no gaps, number the times in order."
            )
        self._given, self.kind = data, kind
        self.data, self._missing = _with_blanks(data)

    def response(self, horizon: int) -> Floats:
        """Its value for each row of the panel; NaN where a period that it needs has none."""
        if self.kind not in CUMULATIVE:
            return self.ahead(horizon) - (self.ahead(-1) if self.kind == "change" else 0.0)
        total = np.zeros(self.data.panel.nobs)
        for step in range(1, horizon + 1):
            total += self.ahead(step)
            if np.isnan(total).all():
                break
        return total / horizon if self.kind == "mean" else total

    def name(self, horizon: int) -> str:
        y = self.data.response
        ahead = f"{y}[t+{horizon}]" if horizon else y
        total = f"{self.kind} {y}[t+1..t+{horizon}]" if horizon > 1 else ahead
        return {"level": ahead, "change": f"{ahead} - {y}[t-1]"}.get(self.kind, total)

    def at(self, horizon: int) -> PanelData:
        """The data whose response is that of ``horizon``."""
        return self.holding(self.response(horizon), horizon)

    def holding(self, y: Floats, horizon: int) -> PanelData:
        """The data with any response ``y`` that is known so many periods after its row."""
        data, known = self.data, np.isfinite(y)
        if np.bincount(data.panel.entity, known).max() < 2:
            raise DataError(
                f"At horizon {horizon} no entity has two rows whose outcome is known. "
                f"{self._advice}"
            )
        lead, name = data.panel.lead + horizon, self.name(horizon)
        part = replace(data, panel=replace(data.panel, y=y, lead=lead)).restricted(known)
        lagged = tuple(each for each in self._given.found_feedback.names if each != data.response)
        return replace(
            part,
            response=name,
            feedback=(*lagged, *[name] * (lead > 0)),
            n_dropped=data.n_dropped + int(np.sum(~known & self._missing)),
            n_lag_dropped=data.n_lag_dropped + int(np.sum(~known & ~self._missing)),
            reads_index=data.reads_index and not horizon,
            lost_entities=data.lost_entities.append(data.entities.difference(part.entities)),
        )

    @property
    def _advice(self) -> str:
        given = self._given
        assert given.clock is not None and given.period_positions is not None
        apart = np.gcd.reduce(np.diff(given.period_positions).astype(np.int64))
        if apart > 1 and given.clock.stride == 1:
            return f"Complete rows are {apart} periods apart, so give multiples of {apart}."
        return f"The longest series has {given.panel.lengths.max()} rows; use shorter horizons."

    @cached_property
    def ahead(self) -> Callable[[int], Floats]:
        """Gives the plain response so many periods after each row, or before it."""
        data, panel = self.data, self.data.panel
        assert data.clock is not None
        columns = panel.entity, data.positions, panel.y
        entity, position, y = map(np.concatenate, zip(columns, *filter(None, [data.outcomes])))
        shared = data.clock if data.clock.cut is None else replace(data.clock, stride=1)
        lags, values = Lags(entity, position, shared), np.append(y, np.nan)
        return lambda steps: values[lags.find(-steps)[: panel.nobs]]


def _with_blanks(data: PanelData) -> tuple[PanelData, Bools]:
    """The data with their blank rows, at a response of NaN; and which rows lack a value for it."""
    panel, blanks = data.panel, data.blanks
    if blanks is None:
        return data, np.zeros(panel.nobs, dtype=bool)
    assert data.period_labels is not None and data.period_positions is not None
    pairs = (data.positions, blanks.position), (panel.z, blanks.z), (panel.entity, blanks.entity)
    order = np.lexsort([np.concatenate(pair) for pair in pairs])

    def joined(own: Any, more: Any) -> Any:
        return None if own is None else np.concatenate([own, more])[order]

    position, z, entity = (joined(*pair) for pair in pairs)
    matrix, instruments = np.split(blanks.matrix, [len(data.design.names)], axis=1)
    x, const, controls = data.design.split(matrix)
    period = period_codes(position)
    wider = replace(
        panel,
        y=joined(panel.y, np.full(len(blanks.z), np.nan)),
        x=joined(panel.x, x),
        z=z,
        starts=np.r_[0, np.cumsum(np.bincount(entity))],
        period=period,
        index_is_time=panel.index_is_time and follows_time(z, period),
        const=joined(panel.const, const),
        controls=joined(panel.controls, controls),
        instruments=joined(panel.instruments, instruments),
        weights=joined(panel.weights, blanks.weights),
        absorbed=tuple(
            replace(term, values=joined(term.values, values), level=joined(term.level, level))
            for term, values, level in zip(
                panel.absorbed, blanks.values, blanks.levels, strict=True
            )
        ),
    )
    places, first = np.unique(np.r_[data.period_positions, blanks.position], return_index=True)
    return replace(
        data,
        panel=wider,
        rows=joined(data.rows, blanks.rows),
        period_labels=data.period_labels.append(blanks.label)[first],
        period_positions=places,
        n_dropped=data.n_dropped - int(blanks.missing.sum()),
        n_lag_dropped=data.n_lag_dropped - int(np.sum(~blanks.missing)),
        blanks=None,
    ), joined(np.zeros(panel.nobs, dtype=bool), blanks.missing)
