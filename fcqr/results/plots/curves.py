"""Plots of coefficient curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fcqr._typing import Bools, Floats
from fcqr.exceptions import OptionError
from fcqr.panel import PanelData
from fcqr.results import frames, notes
from fcqr.results.domain import Domain
from fcqr.results.estimates import Estimates
from fcqr.results.plots import style
from fcqr.results.plots.style import Size
from fcqr.results.text import for_plot
from fcqr.smoothing import EntityCurves

_MOST_COLUMNS = 5
_MOST_LINES = 150
_CROSS: dict[str, Any] = {"marker": "x", "ms": 4, "mew": 0.8, "ls": "none"}
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


class _Panels:
    """Axes with a row per term and a column per title; many columns wrap into blocks."""

    def __init__(
        self, domain: Domain, terms: Sequence[str], titles: Sequence[str], sharey: bool, size: Size
    ) -> None:
        blocks = math.ceil(len(titles) / _MOST_COLUMNS)
        across, down = math.ceil(len(titles) / blocks), len(terms)
        default = (max(5.4, 0.6 + 2.2 * across), (0.5 + 1.9 * down) * blocks + 0.4)
        self.figure, grid = style.new_figure(down * blocks, across, size, default, sharex=True)
        columns = [grid[b * down : (b + 1) * down, c] for b in range(blocks) for c in range(across)]
        for ax in np.ravel(columns[len(titles) :]):
            ax.remove()
        self.axes = np.column_stack(columns[: len(titles)])
        self._shown: dict[Any, list[float]] = {}
        self._sharey = sharey
        self.marks: list[Line2D] = []
        for (row, column), ax in np.ndenumerate(self.axes):
            ax.axhline(0, color=style.GREY, lw=0.6, zorder=0)
            style.index_axis(ax, domain)
            if row == 0:
                ax.set_title(titles[column], fontsize=style.NORMAL)
            if row == down - 1:
                ax.set_xlabel("Quantile level" if domain.is_level else for_plot(domain.name))
                ax.tick_params(labelbottom=True)
            if sharey and column:
                ax.sharey(self.axes[row, 0])
            if column % across == 0:
                ax.set_ylabel(style.wrapped(terms[row]))
            elif sharey:
                ax.tick_params(labelleft=False)
                ax.yaxis.get_offset_text().set_visible(False)

    def include(self, row: int, column: int, *values: Floats) -> None:
        """Widen a panel's vertical range to show ``values``."""
        shown = self._shown.setdefault(row if self._sharey else (row, column), [])
        shown += [value for array in values for value in array[np.isfinite(array)]]
        if shown:
            low, high = min(shown), max(shown)
            margin = max(0.08 * (high - low), 1e-6 * abs(high)) or 1
            self.axes[row, column].set_ylim(low - margin, high + margin)

    def band(
        self, row: int, column: int, x: Floats, curve: dict[str, Floats], colour: str, alpha: float
    ) -> None:
        """Shade an interval. One that flares where data thin out runs off the panel."""
        lower, upper = curve["lower"], curve["upper"]
        ax, lacking = self.axes[row, column], np.isnan(lower)
        ax.fill_between(x, lower, upper, color=colour, alpha=alpha, lw=0)
        if lacking.any():
            ax.plot(x[lacking], curve["coef"][lacking], color=colour, gid="lacking", **_CROSS)
            self.marks = [Line2D([], [], color="0.2", label="No interval", **_CROSS)]
        self.include(row, column, curve["coef"])
        width = upper - lower
        if np.isfinite(width).any():
            usual = width <= 4 * np.nanmedian(width)
            self.include(row, column, lower[usual], upper[usual])


def _chosen(names: pd.Index, wanted: Any, what: str) -> list[int]:
    if wanted is None:
        return list(range(len(names)))
    listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if not listed:
        raise OptionError(f"{what}s= is empty. Name at least one {what}, or leave it out.")
    return [frames.position(names, name, what) for name in listed]


def _seen(estimates: Estimates, k: int, points: Floats) -> Bools:
    """The points within a group's own range of the index, and the next on each side."""
    if estimates.domain.is_level:
        return np.ones(len(points), dtype=bool)
    z = estimates.curves[k].panel.z
    following, preceding = np.append(points[1:], np.inf), np.append(-np.inf, points[:-1])
    return np.asarray((following > z.min()) & (preceding < z.max()))


def _group_panels(
    estimates: Estimates, terms: Any, groups: Any, sharey: bool, size: Size
) -> tuple[_Panels, list[int], list[int]]:
    fit = estimates.fit
    rows = _chosen(frames.term_index(fit.data), terms, "term")
    columns = _chosen(fit.group_names, groups, "group")
    titles = [style.group_label(fit.group_names[k], estimates.sizes[k]) for k in columns]
    panels = _Panels(estimates.domain, [fit.data.terms[j] for j in rows], titles, sharey, size)
    for (_, column), ax in np.ndenumerate(panels.axes):
        style.rug(ax, estimates.domain, estimates.curves[columns[column]].panel.z)
    return panels, rows, columns


def _band_patch(alpha: float, uniform: bool) -> Patch:
    kind = "uniform band" if uniform else "interval"
    return Patch(facecolor="0.2", alpha=0.2, label=f"{100 * (1 - alpha):g}% {kind}")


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
    asked = None if at is None else np.unique(estimates.domain.points(at))
    points = estimates.grid if asked is None else asked
    values = frames.curve_columns(estimates, asked, alpha, uniform)
    panels, rows, columns = _group_panels(estimates, terms, groups, sharey, size)
    colours = style.colours(len(estimates.sizes))
    corrected = notes.corrects_bias(estimates)
    for (row, column), ax in np.ndenumerate(panels.axes):
        j, k = rows[row], columns[column]
        seen = _seen(estimates, k, points)
        x = style.positions(estimates.domain, points)[seen]
        curve = {name: value[k, seen, j] for name, value in values.items()}
        panels.band(row, column, x, curve, colours[k], 0.2)
        ax.plot(x, curve["coef"], color=colours[k], lw=1.5, gid="coef")
        if corrected:
            ax.plot(x, curve["coef_bc"], color=colours[k], lw=0.8, ls="--", gid="coef_bc")
    handles = [Line2D([], [], color="0.2", lw=1.5, label="Estimate")]
    if corrected:
        handles.append(Line2D([], [], color="0.2", lw=0.8, ls="--", label="Bias-corrected"))
    style.legend_below(panels.figure, [*handles, _band_patch(alpha, uniform), *panels.marks])
    return panels.figure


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
    data, domain = levels[0].fit.data, levels[0].domain
    rows = _chosen(frames.term_index(data), terms, "term")
    asked = None if at is None else np.unique(domain.points(at))
    points = levels[0].grid if asked is None else asked
    values = [frames.curve_columns(estimates, asked, alpha, uniform) for estimates in levels]
    titles = [f"q = {estimates.fit.options.q:g}" for estimates in levels]
    panels = _Panels(domain, [data.terms[j] for j in rows], titles, sharey, size)
    names = max((estimates.fit.group_names for estimates in levels), key=len)
    colours = style.colours(len(names))
    handles: dict[int, Any] = {}
    for (row, column), ax in np.ndenumerate(panels.axes):
        estimates = levels[column]
        style.rug(ax, domain, data.panel.z)
        for k in range(len(estimates.sizes)):
            seen = _seen(estimates, k, points)
            x = style.positions(domain, points)[seen]
            curve = {name: value[k, seen, rows[row]] for name, value in values[column].items()}
            panels.band(row, column, x, curve, colours[k], 0.13)
            look = {"color": colours[k], "ls": _DASHES[k % len(_DASHES)], "lw": 1.4}
            label = style.group_label(names[k])
            (handles[k],) = ax.plot(x, curve["coef"], label=label, gid="coef", **look)
    style.legend_below(
        panels.figure, [*handles.values(), _band_patch(alpha, uniform), *panels.marks]
    )
    return panels.figure


def _entity_lines(
    panels: _Panels, row: int, column: int, x: Floats, y: Floats, colour: str
) -> None:
    """Thin lines for the curves ``y``, on a scale that the wildest few do not set."""
    if not np.isfinite(y).any():
        return
    panels.include(row, column, np.nanquantile(y, [0.02, 0.98]))
    y = y[np.unique(np.linspace(0, len(y) - 1, _MOST_LINES).round().astype(int))]
    lines = list(np.stack(np.broadcast_arrays(x, y), axis=-1))
    alpha = min(0.6, 2.2 / math.sqrt(len(y)))
    ax: Axes = panels.axes[row, column]
    ax.add_collection(LineCollection(lines, colors=colour, lw=0.6, alpha=alpha, gid="entities"))


def _entity_legend(figure: Figure, most: int, heavy: str) -> None:
    thin = "Entities" if most <= _MOST_LINES else f"Entities (at most {_MOST_LINES} a panel)"
    handles = [
        Line2D([], [], color=style.GREY, lw=0.6, label=thin),
        Line2D([], [], color="black", lw=1.6, label=heavy),
    ]
    style.legend_below(figure, handles)


def preliminary(estimates: Estimates, terms: Any, groups: Any, size: Size) -> Figure:
    """Each entity's own curves behind its group's."""
    curves, domain = estimates.preliminary(), estimates.domain
    panels, rows, columns = _group_panels(estimates, terms, groups, True, size)
    colours = style.colours(len(estimates.sizes))
    for (row, column), ax in np.ndenumerate(panels.axes):
        j, k = rows[row], columns[column]
        members = (estimates.fit.grouping.labels == k) & curves.usable
        x = style.positions(domain, curves.at)
        _entity_lines(panels, row, column, x, curves.coef[members, :, j], colours[k])
        seen = _seen(estimates, k, estimates.grid)
        pooled = estimates.coef()[k, seen, j]
        ax.plot(style.positions(domain, estimates.grid)[seen], pooled, "k", lw=1.6, gid="coef")
        panels.include(row, column, pooled)
    _entity_legend(panels.figure, estimates.sizes[columns].max(), "Pooled estimate")
    return panels.figure


def ungrouped(
    data: PanelData, domain: Domain, curves: EntityCurves, terms: Any, size: Size
) -> Figure:
    """Each entity's own curves behind their median."""
    rows = _chosen(frames.term_index(data), terms, "term")
    coef, x = curves.coef[curves.usable], style.positions(domain, curves.at)
    title = f"Per-entity estimates (N = {len(coef)})"
    panels = _Panels(domain, [data.terms[j] for j in rows], [title], True, size)
    for row, j in enumerate(rows):
        _entity_lines(panels, row, 0, x, coef[:, :, j], style.GREY)
        median = pd.DataFrame(coef[:, :, j]).median().to_numpy()
        panels.axes[row, 0].plot(x, median, "k", lw=1.6)
        panels.include(row, 0, median)
        style.rug(panels.axes[row, 0], domain, data.panel.z)
    _entity_legend(panels.figure, len(coef), "Median")
    return panels.figure
