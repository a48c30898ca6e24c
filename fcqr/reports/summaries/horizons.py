"""The summary of fits at several horizons."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from fcqr._typing import Response
from fcqr.estimates.fitted import Estimates
from fcqr.panel import PanelData
from fcqr.reports import direct, frames, instruments
from fcqr.reports.repeats import merged, one_grouping
from fcqr.reports.summaries import entities, group_notes, interval_notes, notes, summary
from fcqr.reports.summaries.instruments import strength_table
from fcqr.reports.summaries.tables import Report, Table
from fcqr.text import number, some

Paths = Mapping[int, Sequence[Estimates]]

_RESPONSES = {
    "level": "At horizon h the response is {y} h periods ahead.",
    "change": "At horizon h the response is the change in {y}, from one period back to h ahead.",
    "mean": "At horizon h the response is the mean of {y} over the next h periods.",
    "sum": "At horizon h the response is the sum of {y} over the next h periods.",
}


def summarise_horizons(data: PanelData, response: Response, paths: Paths, alpha: float) -> Report:
    """The settings, the groups, and a table of each term's average effect."""
    fits = [each for levels in paths.values() for each in levels]
    first = next(iter(paths.values()))
    horizons = list(paths)
    every = horizons == list(range(horizons[0], horizons[-1] + 1)) and len(horizons) > 2
    facts: summary.Facts = [
        ("Horizons", f"{horizons[0]} to {horizons[-1]}" if every else some(horizons, 6))
    ]
    if levels := [f"{q:g}" for each in first for q in each.fit.options.levels]:
        facts.append(("Quantile" + "s" * (len(levels) > 1), some(levels, 4)))
    shared = one_grouping(fits)
    tables = [summary.header(fits, facts, data)]
    tables += [summary.groups_table(first[len(first) // 2], bandwidths=False)] * shared
    for k in range(len(fits[0].by_index)):
        views = {h: [each.by_index[k] for each in levels] for h, levels in paths.items()}
        tables += _responses(views, alpha)
    tables += _direct_effects(paths, alpha)
    tables += strength_table(first[0], tested=False) if shared else []
    keyed = {
        f"{h}" + f" and {each.fit.options.level_label}" * (len(levels) > 1): each
        for h, levels in paths.items()
        for each in levels
    }
    remarks = list(interval_notes.on_constancy_of(keyed, "horizon "))
    if not shared:
        remarks += merged({k: [group_notes.headline(e)] for k, e in keyed.items()}, "horizon ")
        remarks.append("Each fit has its own groups, so a number need not keep its members.")
    remarks += group_notes.cautions(first[len(first) // 2]) if shared else []
    by_horizon = {
        str(h): [n for each in levels for n in _on_fit(each)] for h, levels in paths.items()
    }
    places = {f"at horizon {key}": each for key, each in keyed.items()}
    remarks += [*merged(by_horizon, "horizon "), _RESPONSES[response].format(y=data.response)]
    remarks += notes.on_reading(places)
    return Report(tables, [*remarks, *fits[0].domain.on_averages(quartiles=False)])


def _on_fit(estimates: Estimates) -> Iterator[str]:
    yield from estimates.fit.data.notes
    yield from estimates.fit.notes
    yield from instruments.cautions(estimates)
    yield from direct.missing(estimates)
    missing = frames.missing_by_group(
        estimates, estimates.averages(), "An average effect's interval"
    )
    yield from filter(None, [missing, interval_notes.on_covariance(estimates)])


def _responses(paths: Paths, alpha: float) -> Iterator[Table]:
    furthest = paths[max(paths)][0]
    for j, term in enumerate(furthest.fit.data.term_names):
        cells = partial(summary.headline_cells, j=j, alpha=alpha, at=furthest.domain.low_and_high())
        yield from _by_horizon(paths, f"Response to {term}", cells, alpha)


def _direct_effects(paths: Paths, alpha: float) -> Iterator[Table]:
    first = next(iter(paths.values()))[0]
    if not any(each.direct.obstacle for fits in paths.values() for each in fits):
        cells = partial(summary.direct_cells, alpha=alpha)
        yield from _by_horizon(paths, "Direct effect", cells, alpha, direct.meaning(first))


def _by_horizon(
    paths: Paths,
    title: str,
    cells: Callable[[Estimates, int], summary.Cells],
    alpha: float,
    caption: str = "",
) -> Iterator[Table]:
    """A table for each of the places that ``cells`` gives for a group."""
    first = next(iter(paths.values()))
    levels, grouped = len(first) > 1, any(len(e.sizes) > 1 for fits in paths.values() for e in fits)
    found = {
        (k, i, h): cells(each, k)
        for h, fits in paths.items()
        for i, each in enumerate(fits)
        for k in entities.listed_groups(each)
    }
    every = [each for fits in paths.values() for each in fits]
    headers = ["group"] * grouped + ["q"] * levels + ["horizon"]
    headers += summary.effect_headers(every, alpha)
    for placed in zip(*(found[key] for key in sorted(found))):
        rows, before = [], None
        for (k, i, h), (_, values) in zip(sorted(found), placed, strict=True):
            fit = paths[h][i].fit
            keys = [fit.group_names[k]] * grouped + [number(fit.options.q or 0, "g")] * levels
            shown = keys if (k, i) != before else [""] * len(keys)
            rows.append([*shown, number(h, "d"), *values])
            before = k, i
        align = "l" * (grouped + levels) + "r" * (len(headers) - grouped - levels)
        yield Table(rows, headers, title + placed[0][0], align, caption)
