"""What a summary says."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from fcqr._typing import Floats
from fcqr.estimates.fitted import Estimates
from fcqr.inference import AverageEffects, Pointwise
from fcqr.panel import PanelData
from fcqr.reports import corrections, direct
from fcqr.reports.frames import selection_frame
from fcqr.reports.repeats import same_groups
from fcqr.reports.summaries import entities, group_notes, notes
from fcqr.reports.summaries.instruments import strength_table
from fcqr.reports.summaries.tables import Report, Table
from fcqr.text import Number, degrees, fitting, number, numbers

Facts = list[tuple[str, object]]
#: Rows of a table of effects, each with the words that say where it is.
Cells = list[tuple[str, list[Number]]]

_MOST_ABSORBED = 3  # to be named


def summarise(estimates: Estimates, alpha: float) -> Report:
    """The summary of one fit."""
    fit = estimates.fit
    options = fit.options
    if not estimates.direct.obstacle:
        estimates.direct.ends()  # first, so that its memory is free again for the rest
    estimates.prepare(estimates.entities.real)
    facts: Facts = [("Quantile", number(q, "g")) for q in options.levels]
    facts.append(("Groups", _count(len(fit.group_names))))
    if fit.preliminary is not None:
        for label in estimates.domain.bandwidth_labels("cv" * (options.bandwidth == "cv")):
            facts.append((label.capitalize(), number(fit.preliminary.bandwidth.value)))
    if alone := notes.stands_alone(estimates):
        pooled = "pooled " * (fit.preliminary is not None)
        for label, (value,) in _bandwidths(estimates).items():
            label = pooled + label
            facts.append((label[0].upper() + label[1:], value))
    if not fit.data.panel.endogenous:  # which do not aim to fit
        facts.append((options.estimator.loss.fit_measure, number(estimates.prsquared(), ".4f")))
    tables = [header([estimates], facts)]
    if options.method == "paper" and fit.grouping.selection is not None:
        tables.append(_selection(estimates))
    tables += [] if alone else [groups_table(estimates)]
    tables += [table for view in estimates.by_index for table in _effects(view, alpha, estimates)]
    tables += [] if _shows_direct_effect(estimates) else _direct_effects([estimates], alpha)
    tables += [*entities.range_table(estimates), *entities.spread_table(estimates, alpha)]
    tables += [*controls_table(estimates, alpha), *strength_table(estimates)]
    return Report(tables, notes.on_one(estimates, _shows_direct_effect(estimates)))


def _shows_direct_effect(estimates: Estimates) -> bool:
    """Whether the one table of its effects has the direct effect too."""
    own_table = len(estimates.sizes) == 1 and estimates.by_index[0] is estimates
    return own_table and not estimates.direct.obstacle


def summarise_levels(
    levels: Sequence[Estimates], moves: Sequence[pd.DataFrame], crossed: float, alpha: float
) -> Report:
    """The summary of fits at several quantile levels."""
    facts: Facts = [("Quantiles", _count(len(levels))), ("Share crossing", number(crossed, ".4f"))]
    tables = [header(levels, facts), _groups_by_level(levels)]
    if not same_groups(levels):
        tables += [_transitions(counts) for counts in moves if counts.size > max(counts.shape)]
    tables += [*_averages_by_level(levels, alpha), *_direct_effects(levels, alpha)]
    tables += _controls_by_level(levels, alpha)
    tables += strength_table(levels[0], tested=False) if same_groups(levels) else []
    return Report(tables, notes.on_levels(levels))


def _count(value: int) -> Number:
    return number(value, "d")


def header(
    levels: Sequence[Estimates], facts: Facts, data: PanelData | None = None, title: str = ""
) -> Table:
    """The sample and the settings. The sample is the first fit's, unless ``data`` are given.

    A model that is not smoothed gives its ``title``, with a place for the loss's target.
    """
    estimates = levels[0]
    fit, domain = estimates.fit, estimates.domain
    data, options = data or fit.data, fit.options
    lengths = data.panel.lengths
    balanced = lengths.min() == lengths.max()
    sample: Facts = [
        ("Dep. Variable", data.response),
        *domain.facts(),
        ("No. Observations", _count(data.panel.nobs)),
        ("Entities", _count(len(lengths))),
        (
            "Rows per entity",
            _count(lengths[0]) if balanced else f"{lengths.min()} to {lengths.max()}",
        ),
        ("Dropped, missing", _count(data.n_dropped)),
    ]
    if data.n_lag_dropped:
        sample.append(("Dropped, no lag", _count(data.n_lag_dropped)))
    if data.n_zero_weight:
        sample.append(("Dropped, no weight", _count(data.n_zero_weight)))
    given = "held out" if fit.grouping.held_out else "known groups"
    settings: Facts = [
        ("Method", options.method if fit.grouping.estimated else given),
        *facts,
        *([] if title else domain.settings(options)),
        *_model_facts(levels),
        ("Covariance Type", ", ".join(dict.fromkeys(each.cov_type for each in levels))),
        *[("Solver", options.solver)] * (options.solver != "auto"),
    ]
    while len(settings) > len(sample) + 1:
        sample.append(settings.pop())
    rows = [
        [left and left + ":", first, right and right + ":", second]
        for (left, first), (right, second) in zip_longest(sample, settings, fillvalue=("", ""))
    ]
    title = (title or options.estimator.domain.title).format(options.estimator.loss.target)
    return Table(rows, None, title, "lrlr", " ".join((data.formula or "").split()))


def _model_facts(levels: Sequence[Estimates]) -> Iterator[tuple[str, object]]:
    data = levels[0].fit.data
    if data.panel.time_effects != "none":
        yield "Time effects", {"common": "common", "group": "by group"}[data.panel.time_effects]
    if data.factor_count:
        counts = ", ".join(dict.fromkeys(str(each.fit.data.panel.n_factors) for each in levels))
        yield "Factors" + " (auto)" * (data.factor_count == "auto"), counts
    if len(names := data.absorbed_names) > _MOST_ABSORBED:
        names = (f"{len(names)} controls",)
    for name in names:
        yield "Absorbed", name
    if data.panel.weights is not None:
        yield "Weights", data.weights_name


def controls_table(estimates: Estimates, alpha: float) -> Iterator[Table]:
    if names := estimates.fit.data.control_names:
        found = estimates.controls()
        rows = [[name, *effect_cells(found, j, alpha)] for j, name in enumerate(names)]
        headers = ["control", *effect_headers([estimates], alpha)]
        yield Table(rows, headers, "Controls", "l" + "r" * (len(headers) - 1))


def _selection(estimates: Estimates) -> Table:
    fit = estimates.fit
    selection = fit.grouping.selection
    assert selection is not None
    frame = selection_frame(estimates)
    columns = [[_count(count) for count in frame.index]]
    columns += [numbers(frame[name].tolist()) for name in frame]
    chosen = {"ratio": selection.ratio_choice}
    if fit.options.n_groups is not None:
        chosen["n_groups="] = len(fit.group_names)
    marks = [", ".join(by for by in chosen if chosen[by] == count) for count in frame.index]
    rows = list(zip(*columns, marks, strict=True))
    caption = f"threshold of the ratio: {number(selection.threshold)}"
    headers = ["groups", *frame.columns, "chosen by"]
    return Table(rows, headers, "Group selection", "l" + "r" * (len(headers) - 1), caption)


def groups_table(estimates: Estimates, bandwidths: bool = True) -> Table:
    fit = estimates.fit
    labels = fit.grouping.labels
    columns: dict[str, Sequence[object]] = {
        "group": list(fit.group_names),
        "entities": [_count(size) for size in estimates.sizes],
        "rows": [_count(int(rows)) for rows in estimates.group_rows],
    }
    informative = fit.grouping.informative
    if informative is not None and not informative.all():
        silent = np.bincount(labels, ~informative).astype(int)
        columns["of which uninformative"] = [_count(count) for count in silent]
        columns["rows"] = columns.pop("rows")
    columns |= _bandwidths(estimates) if bandwidths else {}
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    rows, members = [rows[k] for k in entities.listed_groups(estimates)], _members(estimates)
    return _with_members(rows, list(columns), members, "Groups", group_notes.headline(estimates))


def _bandwidths(estimates: Estimates) -> dict[str, list[Number]]:
    return {
        label: [number(choice.value) for choice in view.fit.bandwidths]
        for view in estimates.by_index
        for label in view.domain.bandwidth_labels(view.domain.name * bool(estimates.further))
    }


def _members(estimates: Estimates) -> list[pd.Index]:
    fit = estimates.fit
    return [fit.data.entities[fit.grouping.labels == k] for k in entities.listed_groups(estimates)]


def _with_members(
    rows: Sequence[Sequence[object]],
    headers: Sequence[str],
    members: Sequence[pd.Index],
    title: str,
    caption: str,
) -> Table:
    """A table whose last column names as many members as the line has room for."""
    align = "l" + "r" * (len(headers) - 1)
    room = Table(rows, headers, title, align).room
    named = [[*row, fitting(names, room)] for row, names in zip(rows, members, strict=True)]
    return Table(named, [*headers, "members"], title, align + "l", caption)


def effect_headers(fits: Sequence[Estimates], alpha: float) -> list[str]:
    ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    return [corrections.column(fits), "std err", "df", "P>|t|", *ends]


def effect_cells(
    found: AverageEffects | Pointwise, cell: int | tuple[int, int], alpha: float
) -> list[Number]:
    coef, std_err = found.coef_bc[cell], found.std_err[cell]
    reach = found.critical(alpha)[cell] * std_err
    *estimate, lower, upper = numbers([coef, std_err, coef - reach, coef + reach], std_err)
    return [*estimate, degrees(found.dof[cell]), number(found.pvalues[cell], ".3f"), lower, upper]


def _effects(estimates: Estimates, alpha: float, whole: Estimates) -> Iterator[Table]:
    """A table for each group: every term's average, and its value at the quartiles.

    The ``estimates`` are those of one index of the ``whole`` fit.
    """
    fit, domain = estimates.fit, estimates.domain
    if len(fit.group_names) > entities.MOST_GROUPS:
        yield from _averages_of_index([estimates], alpha)
        return
    averages, quartiles = estimates.averages(), estimates.quartiles()
    headers = ["term", domain.name, *effect_headers([estimates], alpha)]
    average, points = domain.row_labels(quartiles[0].at)
    for k, (name, size) in enumerate(zip(fit.group_names, estimates.sizes, strict=True)):
        rows: list[list[object]] = []
        for j, term in enumerate(fit.data.term_names):
            shape = fit.data.panel.terms[j].shape
            own = [[average * shape.varies, *effect_cells(averages[k], j, alpha)]] * (
                not shape.centred
            )
            own += [
                [at, *effect_cells(quartiles[k], (g, j), alpha)]
                for g, at in enumerate(points)
                if shape.varies
            ]
            rows += [["" if place else term, *row] for place, row in enumerate(own)]
        if estimates is whole and _shows_direct_effect(whole):
            for g, (place, cells) in enumerate(direct_cells(whole, k, alpha)):
                rows.append(["" if g else "Direct effect", place.partition(" = ")[2], *cells])
        title = f"Group {name} ({size} {'entity' if size == 1 else 'entities'})"
        title = title if len(fit.group_names) > 1 else "Effects"
        title += f", by {domain.name}" * bool(whole.further)
        shown = [0, *range(1 + len(domain.hidden), len(headers))]
        if rows:
            align = "l" + "r" * (len(shown) - 1)
            yield Table(
                [[row[j] for j in shown] for row in rows], [headers[j] for j in shown], title, align
            )


def _groups_by_level(levels: Sequence[Estimates]) -> Table:
    """Every level's groups, or one list of them if all levels agree."""
    same = same_groups(levels)
    rows, members = [], []
    for estimates in levels[:1] if same else levels:
        q = "all" if same else number(estimates.fit.options.q or 0, "g")
        names, sizes = estimates.fit.group_names, estimates.sizes
        listed = entities.listed_groups(estimates)
        rows += [["" if k > listed[0] else q, names[k], _count(sizes[k])] for k in listed]
        members += _members(estimates)
    headlines = group_notes.headline_of_levels(levels)
    headers = ["quantile", "group", "entities"]
    return _with_members(rows, headers, members, "Groups by quantile", headlines)


def _transitions(counts: pd.DataFrame) -> Table:
    title = f"Entities by group at {counts.index.name} (rows) and {counts.columns.name} (columns)"
    rows = [
        [name, *map(_count, row)] for name, row in zip(counts.index, counts.to_numpy(), strict=True)
    ]
    return Table(rows, ["group", *map(str, counts.columns)], title, "l" + "r" * counts.shape[1])


def headline_cells(
    estimates: Estimates, k: int, j: int, alpha: float, at: Floats | None = None
) -> Cells:
    """A term's average in a group; or if that is zero by definition, its outer quartiles.

    The points ``at`` replace those.
    """
    if not estimates.fit.data.panel.terms[j].shape.centred:
        return [("", effect_cells(estimates.averages()[k], j, alpha))]
    found = (estimates.quartiles() if at is None else estimates.pointwise(at))[k]
    return [
        (f" {estimates.domain.place(found.at[[g]])}", effect_cells(found, (g, j), alpha))
        for g in sorted({0, len(found.at) - 1})
    ]


def direct_cells(estimates: Estimates, k: int, alpha: float) -> Cells:
    """A group's direct effect, at a low and a high value of the index."""
    found, domain = estimates.direct.ends()[k], estimates.domain
    return [
        (f" {domain.place(found.at[[g]])}", effect_cells(found, (g, 0), alpha))
        for g in np.flatnonzero(found.at != estimates.direct.median).tolist()
    ]


def _direct_effects(levels: Sequence[Estimates], alpha: float) -> Iterator[Table]:
    if levels[0].direct.obstacle:
        return
    several, grouped = len(levels) > 1, any(len(each.sizes) > 1 for each in levels)
    rows = [
        [
            *[number(each.fit.options.q or 0, "g")] * several,
            *[each.fit.group_names[k]] * grouped,
            place.partition(" = ")[2],
            *values,
        ]
        for each in levels
        for k in entities.listed_groups(each)
        for place, values in direct_cells(each, k, alpha)
    ]
    name = levels[0].domain.name
    headers = [*["q"] * several, *["group"] * grouped, name, *effect_headers(levels, alpha)]
    align = "l" + "r" * (len(headers) - 1)
    if rows:
        yield Table(rows, headers, f"Direct effect of {name}", align, direct.meaning(levels[0]))


def _averages_by_level(levels: Sequence[Estimates], alpha: float) -> Iterator[Table]:
    for views in zip(*(each.by_index for each in levels), strict=True):
        yield from _averages_of_index(views, alpha)


def _averages_of_index(levels: Sequence[Estimates], alpha: float) -> Iterator[Table]:
    cells = [(i, k) for i, each in enumerate(levels) for k in entities.listed_groups(each)]
    if same_groups(levels):
        cells.sort(key=lambda cell: cell[1])
    data, rows = levels[0].fit.data, []
    for j, term in enumerate(data.term_names):
        for found in zip(*(headline_cells(levels[i], k, j, alpha) for i, k in cells)):
            rows += [
                [
                    "" if place else term + where,
                    *[number(levels[i].fit.options.q or 0, "g")] * (len(levels) > 1),
                    levels[i].fit.group_names[k],
                    *values,
                ]
                for place, ((i, k), (where, values)) in enumerate(zip(cells, found))
            ]
    headers = ["term", *["q"] * (len(levels) > 1), "group", *effect_headers(levels, alpha)]
    every = len(data.panel.terms.centred) == len(data.term_names)
    title = f"Effects by {levels[0].domain.name}" if every else "Average effects"
    if rows:
        yield Table(rows, headers, title, "l" + "r" * (len(headers) - 1))


def _controls_by_level(levels: Sequence[Estimates], alpha: float) -> Iterator[Table]:
    rows = [
        [
            "" if i else name,
            number(each.fit.options.q or 0, "g"),
            *effect_cells(each.controls(), j, alpha),
        ]
        for j, name in enumerate(levels[0].fit.data.control_names)
        for i, each in enumerate(levels)
    ]
    headers = ["control", "q", *effect_headers(levels, alpha)]
    if rows:
        yield Table(rows, headers, "Controls", "l" + "r" * (len(headers) - 1))
