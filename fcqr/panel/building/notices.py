"""Signs that the rows of a frame are not what the caller thinks. Each gets a warning."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.calendar.dates import beyond_the_year, read_times
from fcqr.panel.formulas.parse import Formula
from fcqr.panel.frames.frame import bare
from fcqr.panel.frames.labels import few, show
from fcqr.panel.keys import Keys

_SLIP_ROWS = 2
_ENTITY_ROWS = 5  # fewer, and the other label is no likelier to be the right one
_MOST_STRAYS = 20  # more are short entities, which may fit a hole by chance
_LOST_SHARE = 0.2  # scattered holes cost a lag less than this


def typing_slips(keys: Keys, chosen: Bools) -> Iterator[str]:
    """Name entities with a row or two that seem to belong to a full entity.

    Their label is a keystroke from its label, or the same but for case, width and punctuation; or
    they fill its holes, and no other entity's.
    """
    counts = np.bincount(keys.entity + 1, minlength=len(keys.labels) + 1)[1:]
    rare = [k for k in np.unique(keys.entity[chosen]) if k >= 0 and counts[k] <= _SLIP_ROWS]
    if not rare or keys.labels.dtype.kind in "fmM":
        return
    texts = [str(label) for label in keys.labels]
    near, full = defaultdict(list), np.flatnonzero(counts >= _ENTITY_ROWS)
    spelt = {bare(texts[k]): k for k in full if not bare(texts[k]).isdigit()}
    for k in full:
        for shorter in _without_one(texts[k]):
            near[shorter].append(k)
    periods = None if keys.clock is None else pd.Series(keys.periods).groupby(keys.entity).unique()
    # Where entities come and go, short ones are no surprise, and some fit beside another by chance.
    if 2 * np.sum((counts > _SLIP_ROWS) & (counts < _ENTITY_ROWS)) >= len(rare):
        periods = None
    pairs, gapped = [], list[np.int64]()
    if periods is not None:  # entities that lack a period which others have within their spells
        calendar = pd.Series(keys.periods).rank(method="dense").groupby(keys.entity)
        holes = (calendar.max() - calendar.min() + 1 - calendar.nunique())[full]
        gapped = list(full[holes > 0]) if holes.sum() <= 2 * counts[rare].sum() else []
    for k in rare:
        found = [(False, spelt[bare(texts[k])])] if bare(texts[k]) in spelt else []
        for other in sorted({j for shorter in _without_one(texts[k]) for j in near[shorter]}):
            if (keystroke := _keystroke(texts[k], texts[other])) is None:
                continue
            # Serial numbers and short codes are all near one another, so they need more evidence.
            fills = periods is not None and _fills_holes(periods[k], periods[other], counts[k])
            if fills or (len(texts[other]) > 2 and not keystroke.isdigit()):
                found.append((not fills, other))
        if not found and periods is not None and len(rare) <= _MOST_STRAYS:
            holed = [j for j in gapped if _fills_holes(periods[k], periods[j], reach=0)]
            found += [(True, j) for j in holed if len(holed) == 1]
        pairs += [
            f"{show(keys.labels[k])} for {show(keys.labels[j])}" for _, j in sorted(found)[:1]
        ]
    if pairs:
        yield (
            f"{keys.entity_name!r} seems to hold typing slips: {', '.join(pairs[:8])}"
            f"{', ...' * (len(pairs) > 8)}. Each has only a row or two, and counts as an entity "
            "of its own. If it is a slip, correct it with .replace()."
        )


def _without_one(text: str) -> set[str]:
    return {text[:k] + text[k + 1 :] for k in range(len(text) + 1)}


def _keystroke(one: str, other: str) -> str | None:
    """The characters in which two texts differ, if one is added, changed or swapped."""
    for _ in range(2):
        shared = len(os.path.commonprefix([one, other]))
        one, other = one[shared:][::-1], other[shared:][::-1]
    swapped = len(one) == 2 and one == other[::-1]
    return one + other if swapped or max(len(one), len(other)) == 1 else None


def _fills_holes(periods: np.ndarray, others: np.ndarray, reach: int) -> bool:
    inside = (periods >= np.nanmin(others) - reach) & (periods <= np.nanmax(others) + reach)
    return bool(inside.all() and not np.isin(periods, others).any())


def annual_rows(keys: Keys, chosen: Bools) -> Iterator[str]:
    """Name times such as 20005 or 200013, which statistical offices give to a year's total."""
    if keys.clock is None or keys.clock.axis.kind != "number" or keys.clock.labels:
        return
    codes, times = read_times(keys.time)
    assert times is not None
    times = times[np.unique(codes[chosen & (codes >= 0)])]
    if found := beyond_the_year(times.to_numpy()):
        extra, period = found
        yield (
            f"{keys.time_name!r} seems to hold {period}s, and also {few(times[extra])}, which is "
            f"no {period}. If those rows are annual totals or means, drop them: they are fitted "
            "as periods of their own."
        )


def lag_losses(keys: Keys, terms: Formula, chosen: Bools, rows: Ints) -> Iterator[str]:
    """Say what lags lose besides the ends of each spell: periods, entities or many rows."""
    inputs = {read for source in terms.sources for read in source.node.inputs()}
    if not any(read.lags for read in inputs) or keys.clock is None:
        return
    reach = [0] + [sum(read.lags[: k + 1]) for read in inputs for k in range(len(read.lags))]
    ticks, stride = keys.ticks, keys.clock.stride
    if stride > 1 and (long := [k for k in reach if k and k % _finest(ticks, stride) == 0]):
        yield (
            f"The entities' periods end at different times, so a lag of {long[0]} goes back "
            f"{long[0]} of the entities' own periods, such as years. For one period, write lag(x)."
        )
    complete = keys.entity >= 0
    for read in inputs:
        complete &= ~keys.frame.column(read.name).missing
    spell = pd.Series(np.where(complete, ticks, np.nan)).groupby(keys.entity)
    lost = chosen & complete
    lost &= ticks - max(reach) * stride >= spell.transform("min").to_numpy()
    lost &= ticks - min(reach) * stride <= spell.transform("max").to_numpy()
    lost[rows] = False
    if not lost.any():
        return
    periods = np.flatnonzero(lost & ~np.isin(keys.periods, keys.periods[rows]))
    entities = np.setdiff1d(keys.entity[lost], keys.entity[rows])
    entities = entities[np.bincount(keys.entity[lost], minlength=len(keys.labels))[entities] > 2]
    if len(periods):
        labels = keys.name_periods(periods, keys.periods[periods])[0]
        what = f"every row of {len(labels):,} of the periods ({few(labels)})"
    elif len(entities):
        what = f"every row of {len(entities):,} of the entities ({few(keys.labels[entities])})"
    elif lost.sum() > _LOST_SHARE * (len(rows) + lost.sum()):
        what = f"{lost.sum():,} rows inside the entities' spells, and keeps {len(rows):,}"
    else:
        return
    shared = len(periods) >= (1 - _LOST_SHARE) * lost.sum()
    advice = keys.numbering(by_entity=not shared, blanks=bool((chosen & ~complete).any()))
    yield (
        f"A lag loses {what}: the period that it refers to is absent. To use the previous wave "
        f"however long ago it was, {advice}."
    )


def _finest(ticks: Floats, stride: int) -> float:
    """How many steps of the pooled calendar make a period, if they might be taken for periods."""
    gaps = np.diff(np.unique(ticks[~np.isnan(ticks)]))
    steps = stride / gaps.min()
    return float(steps) if steps > 1 and not (gaps % gaps.min()).any() else np.inf
