"""Plots of coefficient curves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fcqr._typing import Bools, Floats
from fcqr.estimates.domain import DomainView
from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import InferenceWarning
from fcqr.fitting import EntityCurves
from fcqr.panel import PanelData
from fcqr.reports import frames
from fcqr.reports.plots import style
from fcqr.reports.plots.extent import Extent, extent, rows_by_point, within
from fcqr.reports.plots.panels import Panels, Row
from fcqr.reports.plots.style import Size
from fcqr.reports.repeats import same_groups
from fcqr.runtime import warn

_MOST_LINES = 150
_HOW_TO_SEE_MORE = " See at=."


class _Part(NamedTuple):
    """The terms of one index that a figure has: each one's row, and its position among them."""

    position: int  # in ``by_index``
    shown: Extent
    terms: list[tuple[int, int]]


def _parts(
    views: Sequence[Estimates], terms: Any, at: Any, samples: Callable[[int], Sequence[Floats]]
) -> tuple[list[_Part], list[Row]]:
    """A figure's rows. ``samples`` gives the values behind each curve, for the index at a position.

    ``at`` is for the first index.
    """
    every = [(v, j) for v, view in enumerate(views) for j in range(len(view.fit.data.term_names))]
    names = pd.Index([views[v].fit.data.term_names[j] for v, j in every])
    wanted = sorted(style.chosen(names, terms, "terms"), key=lambda k: every[k][0])
    parts: dict[int, _Part] = {}
    rows: list[Row] = []
    for v, j in (every[k] for k in wanted):
        domain = views[v].domain
        if v not in parts:
            parts[v] = _Part(
                v, extent(domain, views[v].grid, samples(v), None if parts else at), []
            )
        parts[v].terms.append((len(rows), j))
        rows.append(Row(views[v].fit.data.term_names[j], domain, parts[v].shown))
    return list(parts.values()), rows


def _group_panels(
    views: Sequence[Estimates], terms: Any, columns: Sequence[int], at: Any, **layout: Any
) -> tuple[Panels, list[_Part]]:
    samples = cache(lambda v: [views[v].index_values(k) for k in columns])
    parts, rows = _parts(views, terms, at, samples)
    panels = Panels(rows, [style.group_title(views[0], k) for k in columns], **layout)
    for v, shown, own in parts:
        for (row, _), (column, z) in product(own, enumerate(samples(v))):
            style.rug(panels.axes[row, column], views[v].domain, z, shown.limits)
    return panels, parts


def _note(parts: Sequence[_Part]) -> str:
    notes = " ".join(part.shown.note for part in parts if part.shown.note)
    notes = notes.replace(". Not drawn: thin tails", "; and")
    return notes and notes + _HOW_TO_SEE_MORE


def _intervals(
    estimates: Estimates, at: Floats | None, drawn: dict[int, Bools], alpha: float, uniform: bool
) -> tuple[dict[str, Floats], str | None]:
    """The curves with their intervals, and why any is missing at a point that is drawn."""
    groups = estimates.pointwise(at)
    if uniform:
        critical = estimates.uniform_critical(at, alpha)
    else:
        critical = np.stack([group.critical(alpha) for group in groups])
    visible = [
        replace(group, reasons=tuple(np.where(drawn.get(k, False), group.reasons, "").tolist()))
        for k, group in enumerate(groups)
    ]
    return frames.interval_columns(groups, critical), frames.missing_intervals(estimates, visible)


def coefficients(
    estimates: Estimates,
    alpha: float,
    uniform: bool,
    terms: Any,
    groups: Any,
    at: Any,
    sharey: bool,
    size: Size,
) -> Figure:
    """Each group's curves with their intervals."""
    columns, fewer = style.chosen_groups(estimates, groups)
    panels, parts = _group_panels(estimates.by_index, terms, columns, at, sharey=sharey, size=size)
    colours = style.group_colours(estimates)
    name, label = style.estimate_drawn([estimates])
    for v, shown, own in parts:
        view, drawn = estimates.by_index[v], dict(zip(columns, shown.drawn))
        values, missing = _intervals(view, shown.asked, drawn, alpha, uniform)
        if missing:
            warn(missing, InferenceWarning)
        for (row, j), (column, k) in product(own, enumerate(columns)):
            x = style.positions(view.domain, shown.points)[drawn[k]]
            curve = {key: value[k, drawn[k], j] for key, value in values.items()}
            curve["rows"] = rows_by_point(view.domain, shown.points[drawn[k]], view.index_values(k))
            panels.band(row, column, x, curve, colours[k], 0.2)
            panels.axes[row, column].plot(x, curve["coef_bc"], color=colours[k], gid=name, lw=1.6)
    handles: list[Any] = [Line2D([], [], color="0.2", label=label, lw=1.6)]
    handles += [_band_patch(alpha, uniform), *panels.marks]
    style.legend_below(panels.figure, handles, fewer + _note(parts))
    return panels.figure


def _band_patch(alpha: float, uniform: bool) -> Patch:
    kind = "uniform band" if uniform else "interval"
    return Patch(facecolor="0.2", alpha=0.2, label=f"{100 * (1 - alpha):g}% {kind}")


def across_levels(
    levels: Sequence[Estimates],
    alpha: float,
    uniform: bool,
    terms: Any,
    at: Any,
    sharey: bool,
    size: Size,
) -> Figure:
    """All groups' curves together, with a column per quantile level."""
    curves = [(i, k) for i, each in enumerate(levels) for k in range(len(each.sizes))]
    samples = cache(lambda v: [levels[i].by_index[v].index_values(k) for i, k in curves])
    parts, rows = _parts(levels[0].by_index, terms, at, samples)
    titles = [f"q = {estimates.fit.options.q:g}" for estimates in levels]
    panels, missing = Panels(rows, titles, sharey, size), []
    only_label = style.estimate_drawn(levels)[1]
    keys: list[dict[int, Line2D]] = [{} for _ in levels]
    for (v, shown, own), (column, estimates) in product(parts, enumerate(levels)):
        view = estimates.by_index[v]
        drawn = {k: mask for (i, k), mask in zip(curves, shown.drawn, strict=True) if i == column}
        listed, fewer = style.chosen_groups(estimates, None)
        values, reason = _intervals(view, shown.asked, drawn, alpha, uniform)
        missing += [f"At {titles[column]}: {reason}"] if reason else []
        for row, _ in own:
            style.rug(panels.axes[row, column], view.domain, view.fit.data.panel.z, shown.limits)
        drawn_as = style.estimate_drawn([estimates])[0]
        for k in listed:
            colour, place = style.group_colours(estimates)[k], style.hues(estimates).places[k]
            look: dict[str, Any] = {
                "color": colour,
                "ls": style.DASHES[place % len(style.DASHES)],
                "lw": 1.4,
            }
            label = style.group_title(estimates, k) or only_label
            keys[column][k] = Line2D([], [], label=label, **look)
            x = style.positions(view.domain, shown.points)[drawn[k]]
            near = rows_by_point(view.domain, shown.points[drawn[k]], view.index_values(k))
            for row, j in own:
                curve = {name: value[k, drawn[k], j] for name, value in values.items()}
                panels.band(row, column, x, curve | {"rows": near}, colour, 0.13)
                panels.axes[row, column].plot(
                    x, curve["coef_bc"], label=label, gid=drawn_as, **look
                )
    if missing:
        others = " Crosses mark such points at the other levels." if len(missing) > 1 else ""
        warn(missing[0] + others, InferenceWarning)
    handles: list[Any] = [_band_patch(alpha, uniform), *panels.marks]
    if same_groups(levels):
        handles = [*keys[0].values(), *handles]
    else:
        _key_above(panels.axes[0], [list(each.values()) for each in keys])
    note = fewer.replace("with groups=", "in one level's plot") + _note(parts)
    style.legend_below(panels.figure, handles, note)
    return panels.figure


def _key_above(axes: Sequence[Axes], keys: Sequence[Sequence[Line2D]]) -> None:
    """Name each level's groups between its title and its first panel."""
    lines = max(map(len, keys))
    look: dict[str, Any] = {
        "frameon": False,
        "fontsize": 7,
        "labelspacing": 0.2,
        "borderpad": 0,
        "borderaxespad": 0,
    }
    for ax, handles in zip(axes, keys, strict=True):
        ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1.01), **look)
        ax.set_title(ax.get_title(), fontsize=style.NORMAL, pad=7 + 9 * lines)


def _entity_lines(
    panels: Panels, cell: tuple[int, int], x: Floats, y: Floats, names: pd.Index, colour: str
) -> None:
    """Thin lines for the curves ``y``. The lowest and the highest are named, and set the scale.

    Only a curve's wildest stretches, which are mostly at its ends, may run off the panel.
    """
    if not (seen := np.isfinite(y).any(axis=1)).any():
        return
    y, names, middle = y[seen], names[seen], np.nanmedian(y[seen], axis=1)
    ends = np.array([middle.argmin(), middle.argmax()])
    at = np.nanargmin(np.abs(y[ends] - middle[ends, None]), axis=1)
    panels.include(
        *cell,
        np.nanquantile(y, [0.02, 0.98]),
        np.nanquantile(y[ends], [0.25, 0.75], 1),
        y[ends, at],
    )
    ax: Axes = panels.axes[cell]
    if len(y) > 1:
        style.name_ends(
            ax, names[ends].tolist(), np.column_stack([x[at], y[ends, at]]), ha="center"
        )
        ax.plot(x, y[ends].T, color=colour, lw=0.9, gid="extremes")
    y = y[np.unique(np.linspace(0, len(y) - 1, _MOST_LINES).round().astype(int))]
    lines = list(np.stack(np.broadcast_arrays(x, y), axis=-1))
    alpha = min(0.6, 2.2 / math.sqrt(len(y)))
    ax.add_collection(LineCollection(lines, colors=colour, lw=0.6, alpha=alpha, gid="entities"))


def _entity_legend(figure: Figure, most: int, heavy: str, note: str) -> None:
    thin = "Entities" if most <= _MOST_LINES else f"Entities (at most {_MOST_LINES} a panel)"
    handles = [
        Line2D([], [], color=style.GREY, lw=0.6, label=thin),
        Line2D([], [], color="black", lw=1.6, label=heavy),
    ]
    style.legend_below(figure, handles, note)


def _own_curves(data: PanelData, domain: DomainView, curves: EntityCurves) -> Floats:
    """The entities' curves, blank beyond each one's own values of the index."""
    if not len(domain.observed):
        return curves.coef
    z, starts = data.panel.z, data.panel.starts
    seen = within(curves.at, z[starts[:-1], None], z[starts[1:] - 1, None])
    return np.where(seen[:, :, None], curves.coef, np.nan)


def preliminary(estimates: Estimates, terms: Any, groups: Any, size: Size) -> Figure:
    """Each entity's own curves behind its group's."""
    fit, curves, domain = estimates.fit, estimates.preliminary(), estimates.domain
    columns, fewer = style.chosen_groups(estimates, groups)
    panels, parts = _group_panels([estimates], terms, columns, None, sharey=True, size=size)
    shown, rows = parts[0].shown, [j for _, j in parts[0].terms]
    colours, pooled = style.group_colours(estimates), estimates.coef(shown.asked)
    inside = within(curves.at, *shown.limits)
    x, own = style.positions(domain, curves.at[inside]), _own_curves(fit.data, domain, curves)
    for (row, column), ax in np.ndenumerate(panels.axes):
        j, k, drawn = rows[row], columns[column], shown.drawn[column]
        members = (fit.grouping.labels == k) & curves.usable
        who = fit.data.entities[members]
        _entity_lines(panels, (row, column), x, own[members][:, inside, j], who, colours[k])
        line = pooled[k, drawn, j]
        ax.plot(style.positions(domain, shown.points)[drawn], line, "k", lw=1.6, gid="coef")
        panels.include(row, column, line)
    _entity_legend(panels.figure, estimates.sizes[columns].max(), "Pooled coef", fewer + shown.note)
    return panels.figure


def ungrouped(
    data: PanelData, domain: DomainView, curves: EntityCurves, terms: Any, size: Size
) -> Figure:
    """Each entity's own curves behind their median."""
    names = frames.term_index(data)
    rows = style.chosen(names, terms, "terms")
    coef, x = _own_curves(data, domain, curves)[curves.usable], style.positions(domain, curves.at)
    title = f"Per-entity estimates (N = {len(coef)})"
    shown = Extent(points=curves.at, asked=None, drawn=[np.isfinite(curves.at)])
    panels = Panels([Row(name, domain, shown) for name in names[rows]], [title], True, size)
    for row, j in enumerate(rows):
        _entity_lines(panels, (row, 0), x, coef[:, :, j], data.entities[curves.usable], style.GREY)
        median = pd.DataFrame(coef[:, :, j]).median().to_numpy()
        panels.axes[row, 0].plot(x, median, "k", lw=1.6)
        panels.include(row, 0, median)
        style.rug(panels.axes[row, 0], domain, data.panel.z, shown.limits)
    _entity_legend(panels.figure, len(coef), "Median", "")
    return panels.figure
