"""A panel whose response lies some periods ahead of its regressors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fcqr._typing import Bools, Floats, Ints, Response
from fcqr.exceptions import DataError, OptionError
from fcqr.panel.arrays import Panel
from fcqr.panel.calendar.clock import Lags
from fcqr.panel.data import PanelData
from fcqr.panel.deferred import deferred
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
        self.latest: Panel | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Leads, (self._given, self.kind)

    def response(self, horizon: int) -> Floats:
        """Its value for each row of the panel; NaN where a period that it needs has none."""
        return self.combined(self.ahead, horizon)

    def combined(self, ahead: Callable[[int], Floats], horizon: int) -> Floats:
        """The same of any rows, given their plain responses so many periods ``ahead``."""
        if self.kind not in CUMULATIVE:
            return ahead(horizon) - (ahead(-1) if self.kind == "change" else 0.0)
        total = ahead(1)
        for step in range(2, horizon + 1):
            if np.isnan(total := total + ahead(step)).all():
                break
        return total / horizon if self.kind == "mean" else total

    def name(self, horizon: int) -> str:
        y = self.data.response
        ahead = f"{y}[t+{horizon}]" if horizon else y
        total = f"{self.kind} {y}[t+1..t+{horizon}]" if horizon > 1 else ahead
        return {"level": ahead, "change": f"{ahead} - {y}[t-1]"}.get(self.kind, total)

    def at(self, horizon: int) -> PanelData:
        """The data whose response is that of ``horizon``."""
        return deferred(self, self.response(horizon), horizon)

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
        lags, values = self._lags(*self._known)
        count = self.data.panel.nobs  # not through self, which would then wait for the collector
        return lambda steps: values[lags.find(-steps)[:count]]

    def after(self, entity: Ints, position: Floats) -> Callable[[int], Floats]:
        """The same for other rows, which need not be in the sample."""
        new = entity, position, np.full(len(entity), np.nan)
        # A search finds the first of the rows that share a period, so the new ones come last.
        lags, values = self._lags(*map(np.concatenate, zip(self._known, new)))
        return lambda steps: values[lags.find(-steps)[-len(entity) :]]

    @property
    def _known(self) -> tuple[Any, ...]:
        """The entity, the position and the value of every response that the data hold."""
        data = self.data
        columns = data.panel.entity, data.positions, data.panel.y
        return tuple(map(np.concatenate, zip(columns, *filter(None, [data.outcomes]))))

    def _lags(self, entity: Ints, position: Floats, y: Floats) -> tuple[Lags, Floats]:
        clock = self.data.clock
        assert clock is not None
        shared = clock if clock.cut is None else replace(clock, stride=1)
        return Lags(entity, position, shared), np.append(y, np.nan)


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
