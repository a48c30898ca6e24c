"""Which entity and period each row of a frame belongs to."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Floats, Ints
from fcqr.exceptions import DataError, FormulaError
from fcqr.panel.arrays import ranked
from fcqr.panel.calendar.clock import Clock, Lags
from fcqr.panel.formulas.evaluate import Scope
from fcqr.panel.frames.columns import Column, differing_in_case, factorize
from fcqr.panel.frames.frame import Frame
from fcqr.panel.frames.labels import few

_LONGEST_GAP = 1000
_SERIAL_DATES = (
    " They look like a spreadsheet's day numbers, which pd.to_datetime(..., unit='D', "
    "origin='1899-12-30') turns into dates."
)


class Keys:
    """The entity of each row, and on demand its period.

    Attributes
    ----------
    entity, labels
        Each row's position in the sorted ``labels``; -1 where the entity is missing.
    """

    def __init__(self, frame: Frame, entity: Hashable) -> None:
        self.frame = frame
        self.entity_name = entity
        self.entity, self.labels = frame.labels(entity)
        self.time_name: Hashable | None = None
        self.clock: Clock | None = None
        self.notes: list[str] = []

    @property
    def scope(self) -> Scope:
        return Scope(self.frame, self.entity_name, lambda: self._checked_lags, self.notes)

    def set_time(self, name: Hashable | None, clock: Clock | None) -> None:
        self.time_name, self.clock = name, clock

    @property
    def time(self) -> Column:
        return self.frame.column(self.frame.resolve(self.time_name, "time"))

    @cached_property
    def ticks(self) -> Floats:
        """Each row's place on the clock; NaN where time is missing."""
        assert self.clock is not None
        return self.clock.ticks(self.time)

    @cached_property
    def periods(self) -> Floats:
        """Each row's period; NaN where time is missing."""
        assert self.clock is not None
        return self.clock.periods(self.ticks)

    @cached_property
    def lags(self) -> Lags:
        assert self.clock is not None
        return Lags(self.entity, self.ticks, self.clock)

    def numbering(self, by_entity: bool = False, blanks: bool = False) -> str:
        """Advice on how to count the times as consecutive, where some rows may be ``blanks``."""
        if blanks:
            return f"drop the blank rows with dropna(), and then {self.numbering(by_entity)}"
        time = f"data[{self.time_name!r}]"
        if self.time.kind in ("text", "category"):  # which would be ranked by the alphabet
            return "convert the times to dates or numbers, and number them in order with .rank()"
        if self.time_name not in self.frame.data.columns:
            time = f"data.index.to_frame()[{self.time_name!r}]"
        if by_entity:
            time = f"data.groupby({self.entity_name!r})[{self.time_name!r}]"
        cost = ", after which the entities' periods need not line up" if by_entity else ""
        return f"number the times in order: {time}.rank(method='dense'){cost}"

    @cached_property
    def _checked_lags(self) -> Lags:
        if self.clock is None:
            raise FormulaError(
                "lag() and diff() need the order of periods. Pass time=, the name of the column "
                "that holds them."
            )
        if self.clock.step is None:
            serial = self.clock.axis.kind == "number" and 10_000 < self.clock.origin < 60_000
            distinct = len(np.unique(self.ticks[~np.isnan(self.ticks)]))
            own = distinct > 1.5 * np.bincount(self.entity + 1)[1:].max(initial=0)
            raise DataError(
                f"The times in {self.time_name!r} are unevenly spaced, so lag() and diff() cannot "
                f"tell a gap from the next period.{_SERIAL_DATES * serial} If there are no gaps, "
                f"{self.numbering(by_entity=own)}."
            )
        self.check_repeats()
        return self.lags

    def name_periods(self, rows: Ints, period: Ints | Floats) -> tuple[pd.Index, Floats]:
        """The caller's label, and the clock's position, of each distinct ``period`` of ``rows``."""
        assert self.clock is not None
        codes, labels = factorize(self.time.take(rows))
        # A period may be written in several ways, and the order of rows must not choose one.
        first = pd.Series(codes).groupby(period).idxmin().to_numpy()
        positions = self.clock.periods(self.clock.positions(self.time)[rows[first]])
        return labels.take(codes[first]).rename(self.time_name), positions

    def check_repeats(self, among: Bools | None = None) -> None:
        """Refuse two rows for one entity and period."""
        rows = self.lags.repeated(among)
        if len(rows):
            times = self.frame.column(self.time_name).take(rows[:50])
            pairs = dict.fromkeys(zip(self.labels[self.entity[rows[:50]]], times, strict=True))
            raise DataError(
                f"The frame has repeated ({self.entity_name}, {self.time_name}) pairs: "
                f"{few(pairs)}, in {self.frame.where(rows)}. Keep one row for each entity and "
                f"period, with drop_duplicates({[self.entity_name, self.time_name]}) or by "
                "aggregating."
            )

    def check_renamed(self) -> None:
        """Refuse labels that differ only in case and never share a period: they are one entity."""
        for pair in differing_in_case(self.labels):
            first, second = (self.ticks[self.entity == k] for k in pair)
            if not np.isin(first, second).any():
                raise DataError(
                    f"{self.entity_name!r} holds {few(self.labels[list(pair)])}, which differ only "
                    "in case and never share a period. If they are one entity, spell it one way "
                    "(.str.upper()); if not, give them names that differ more."
                )


def period_codes(ticks: Floats) -> Ints:
    """Periods counted from zero, in the longest step that reaches them all."""
    distinct, position = ranked(ticks)
    gaps = np.diff(distinct).astype(np.int64)
    if len(gaps):
        # Arrays are sized by the last code, and no lag window spans so long a gap.
        gaps = np.minimum(gaps // np.gcd.reduce(gaps), _LONGEST_GAP)
    return np.concatenate([[0], np.cumsum(gaps)]).astype(np.int64)[position]


def common_ranks(entity: Ints, z: Floats) -> Ints | None:
    """The ranks of ``z`` if it is common to the entities; rows are sorted by entity, then ``z``.

    A common index accounts for all rows with about as many periods as the longest
    entity has, counting a value twice if some entity meets it twice.
    """
    values, ranks = np.unique(z, return_inverse=True)
    first = np.flatnonzero(np.r_[True, (np.diff(entity) != 0) | (np.diff(ranks) != 0)])
    periods = np.zeros(len(values), dtype=np.int64)
    np.maximum.at(periods, ranks[first], np.diff(np.r_[first, len(z)]))
    shared = np.bincount(ranks[first])[ranks] > 1
    common = periods.sum() <= 1.5 * np.bincount(entity).max() and shared.mean() > 0.5
    return ranks.astype(np.int64) if common else None


def follows_time(z: Floats, period: Ints) -> bool:
    """Whether ``z`` is a strictly monotone function of the period."""
    by_period = np.full(period.max() + 1, np.nan)
    by_period[period] = z
    steps = np.diff(by_period[~np.isnan(by_period)])
    return bool((by_period[period] == z).all() and ((steps > 0).all() or (steps < 0).all()))


def match_labels(known: pd.Index, wanted: pd.Index) -> Ints:
    """The position of each of ``wanted`` in ``known``, or -1, whatever their containers."""
    position = {label: k for k, label in enumerate(known)}
    return np.array([position.get(label, -1) for label in wanted], dtype=np.int64)
