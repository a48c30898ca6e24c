"""How a time column counts periods, so that lags can respect gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fcqr._typing import Floats, Ints
from fcqr.exceptions import DataError
from fcqr.panel.arrays import located, ranked
from fcqr.panel.calendar.axis import Axis
from fcqr.panel.calendar.dates import packed_form, read_times, unpack
from fcqr.panel.frames.columns import Column, read_column
from fcqr.panel.frames.labels import few, plain_index


@dataclass(frozen=True)
class Clock:
    """Counts periods as ``(reading - origin) / step``.

    It is inferred once, from the frame that is fitted, so that a frame given to
    ``predict`` with every other year in it still has gaps.

    Attributes
    ----------
    axis
        Turns times into numbers.
    count
        What a reading counts: ``"axis"`` (those numbers), ``"months"``, ``"weekdays"`` or
        ``"days"``.
    step
        The length of a period. ``None`` if times are unevenly spaced, so have only an order.
    packed
        The calendar form of numbers such as 199701.
    labels
        The periods in order, if time is an ordered categorical of other labels.
    stride, cut
        Where entities keep their own calendars, as with year ends in different months, a
        period is ``stride`` steps long and one begins at step ``cut``. With no ``cut``,
        some entity has two rows in such a span, so only lags use the stride.
    """

    axis: Axis
    count: str = "axis"
    origin: float = 0.0
    step: float | None = 1.0
    packed: str | None = None
    labels: list[Any] | None = None
    stride: int = 1
    cut: float | None = None

    @classmethod
    def of(cls, column: Column, entity: Ints) -> Clock:
        """Infer the clock of a time column, given each row's entity."""
        ordered = column.kind == "category" and column.values.cat.ordered
        try:
            codes, times = read_times(column)
        except DataError:
            if not ordered:
                raise
            times = None
        if times is None and ordered:
            return cls(Axis(), labels=list(column.values.cat.categories))
        if times is None:
            raise DataError(
                f"The time column {column.name!r} holds text whose order is unknown "
                f"({few(column.values.dropna().unique())}). Convert it with pd.to_numeric or "
                "pd.to_datetime, or make it an ordered categorical."
            )
        packed = None
        if times.dtype.kind in "iuf":
            if np.isinf(times.to_numpy()).any():
                raise DataError(f"The time column {column.name!r} is infinite in some rows.")
            if packed := packed_form(times.to_numpy()):
                times = pd.Index(unpack(times.to_numpy(), packed))
        axis = Axis.of(times)
        each = np.asarray(axis.numbers(times))
        numbers = np.unique(each)
        count = _calendar(numbers) if axis.kind == "date" else "axis"
        readings = _readings(numbers, count)
        origin = float(readings[0]) if len(readings) else 0.0
        common = cls(axis, count, origin, _step(readings), packed)
        known = (codes >= 0) & (entity >= 0)
        if axis.kind == "number" or not known.any():
            return common
        return common._for_own_calendars(entity[known], each[codes[known]])

    def _for_own_calendars(self, entity: Ints, numbers: Floats) -> Clock:
        """This clock, or where it is finer than the entities' own calendars, one for those."""
        order = np.lexsort((numbers, entity))
        entity, numbers = entity[order], numbers[order]
        follows = (np.diff(entity) == 0) & (np.diff(numbers) > 0)
        if not follows.any():
            return self
        if self.step is not None:
            single = np.diff(_readings(numbers, self.count))[follows] < 1.5 * self.step
            owners = entity[1:][follows]
            if single.mean() > _RARE or 2 * len(set(owners[single])) > len(set(owners)):
                return self
        usual = np.quantile(np.diff(numbers)[follows], _RARE)
        count = "axis" if self.axis.kind == "period" else "days"
        if self.axis.kind == "date" and np.median(np.diff(numbers)[follows]) > 29 and usual > 25:
            count = "months"
        elif self.axis.kind == "date" and usual < 2:
            count = _calendar(np.unique(np.floor(numbers))).replace("axis", "days")
        readings = _readings(numbers, count)
        gaps = np.diff(readings)[follows]
        if gaps.min() == 0:
            return self
        stride = round(np.median(gaps[gaps < 1.75 * np.quantile(gaps, _RARE)]))
        own = replace(self, count=count, origin=0.0, step=1.0, stride=stride)
        spans = np.maximum(np.rint(gaps / stride), 1)
        regular = np.abs(gaps - spans * stride) <= own.leeway
        if regular.mean() < _REGULAR:
            return self
        monday = 4 * (count == "days")  # try the calendar's own years, quarters and weeks first
        for cut in (monday + np.arange(0, stride, max(stride // 12, 1))).tolist():
            periods = np.diff((readings - cut) // stride)[follows]
            if periods.min() > 0 and (periods == spans)[regular].all():
                return replace(own, cut=cut)
        return own

    @property
    def leeway(self) -> int:
        """By how many steps a row may miss its place, as in a year of 53 weeks."""
        return min(self.stride // 3, 3)

    def periods(self, ticks: Floats) -> Floats:
        """The period that entities share, for each of ``ticks`` or ``positions``."""
        return ticks if self.cut is None else (ticks - self.cut) // self.stride

    def ticks(self, column: Column) -> Floats:
        """Each row's count of steps, a whole number; NaN where time is missing."""
        ticks = self.positions(column)
        present = ~column.missing
        self._refuse(column, present & ~np.isfinite(ticks))
        if self.step is None:
            ticks[present] = np.unique(ticks[present], return_inverse=True)[1]
        self._refuse(column, present & (ticks != np.rint(ticks)))
        return ticks

    def positions(self, column: Column) -> Floats:
        """A number for each row's period that does not depend on the other rows."""
        if self.labels is not None:
            found = plain_index(self.labels).get_indexer(pd.Index(column.values, dtype=object))
            return np.where(found < 0, np.nan, found)
        if self.packed and column.kind != "date":
            codes, times = read_times(column)
            if times is not None and times.dtype.kind in "iuf" and len(times):
                times = unpack(times.to_numpy(), self.packed)
                self._refuse(column, ~column.missing & (times is None))
                assert times is not None
                column = read_column(column.name, times.array.take(codes, allow_fill=True))
        numbers = self.axis.encode_column(column)
        present = np.isfinite(numbers)
        readings = _readings(numbers[present], self.count)
        if self.step is not None:
            readings = (readings - self.origin) / self.step
            whole = np.rint(readings)
            readings = np.where(np.abs(readings - whole) <= _SLACK, whole, readings)
        numbers[present] = readings
        return numbers

    def _refuse(self, column: Column, wrong: np.ndarray) -> None:
        if wrong.any():
            shown = pd.unique(column.take(np.flatnonzero(wrong)))
            raise DataError(
                f"The time column {column.name!r} holds {few(shown)}, which is not on the "
                "calendar of the fitted panel. Use periods of the same form and spacing."
            )


# Decimal years are often rounded: 1997.08 and 1997.17 are months, to 4% of a month.
_SLACK = 0.1
_RARE = 0.1  # gaps rarer than this are changes of calendar, and do not set its period
_REGULAR = 0.85  # by chance, at most two thirds of random gaps would be near whole periods


def _calendar(days: Floats) -> str:
    """What sorted, distinct dates count."""
    gaps = np.diff(days)
    if len(days) < 2 or gaps.min() < 0.9:
        return "axis"
    weekly = (gaps % 7 == 0).all() and len(days) > 3
    if gaps.min() >= 25 and np.diff(_readings(days, "months")).min() > 0 and not weekly:
        return "months"
    if gaps.min() >= 28 and weekly and np.gcd.reduce(gaps.astype(np.int64)) < gaps.min():
        months = _readings(days, "months")  # such as the last Friday of each month
        return "months" if np.diff(months).min() > 0 else "axis"
    dates = np.floor(days).astype("datetime64[D]")
    if gaps.min() == 1 and len(days) > 7 and np.is_busday(dates).all() and (gaps % 1 == 0).all():
        return "weekdays"
    return "axis"


def _readings(numbers: Floats, count: str) -> Floats:
    if count == "axis":
        return numbers
    dates = np.floor(numbers).astype("datetime64[D]")
    if count == "days":
        return dates.astype(float)
    if count == "months":
        return dates.astype("datetime64[M]").astype(float)
    return np.busday_count(np.datetime64("1970-01-01"), dates).astype(float)


def _step(readings: Floats) -> float | None:
    """The shortest gap between sorted readings, if every gap is a multiple of it."""
    gaps = np.diff(readings)
    if not len(gaps):
        return 1.0
    if (gaps == np.rint(gaps)).all():
        return float(gaps.min()) if (gaps % gaps.min() == 0).all() else None
    span = readings - readings[0]
    step = span[-1] / np.rint(gaps / gaps[gaps < 1.3 * gaps.min()].mean()).sum()
    ticks = span / step
    even = np.abs(ticks - np.rint(ticks)).max() <= _SLACK and ticks[-1] < 2**40
    return float(step) if even else None


class Lags:
    """Finds the row of the same entity some periods earlier."""

    def __init__(self, entity: Ints, ticks: Floats, clock: Clock) -> None:
        self._clock = clock
        self._size = len(entity)
        self._rows = np.flatnonzero((entity >= 0) & ~np.isnan(ticks))
        self._entity = entity[self._rows]
        self._times, self._time = ranked(ticks[self._rows])
        keys = self._entity * len(self._times) + self._time
        order = np.argsort(keys, kind="stable")
        self._keys, self._sorted = keys[order], self._rows[order]
        self._sources: dict[int, Ints] = {}

    def repeated(self, among: np.ndarray | None = None) -> Ints:
        """Rows whose entity and period an earlier row has too."""
        keep = slice(None) if among is None else among[self._sorted]
        return np.asarray(self._sorted[keep][1:][np.diff(self._keys[keep]) == 0])

    def source(self, k: int) -> Ints:
        """For each row, the row ``k`` periods earlier; -1 if there is none."""
        if k not in self._sources:
            self._sources[k] = self.find(k)
        return self._sources[k]

    def find(self, k: int) -> Ints:
        """The same, without keeping it."""
        source, leeway = np.full(self._size, -1, dtype=np.int64), self._clock.leeway
        for miss in sorted(range(-leeway, leeway + 1), key=abs, reverse=True):  # nearest last
            earlier = located(self._times, self._times - k * self._clock.stride + miss)[self._time]
            found = located(self._keys, self._entity * len(self._times) + earlier)
            reached = (earlier >= 0) & (found >= 0)
            source[self._rows[reached]] = self._sorted[found[reached]]
        return source
