"""Plots of a fit with steps: its slopes, and the loss behind each threshold."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import OptionError
from fcqr.fitting.steps import CRITICAL
from fcqr.reports import frames, steps
from fcqr.reports.plots import style
from fcqr.reports.plots.extent import Extent, dense_range
from fcqr.reports.plots.panels import Panels, Row
from fcqr.reports.plots.style import Size
from fcqr.text import for_plot

_LOCATION: dict[str, Any] = {"facecolor": "0.5", "alpha": 0.18, "lw": 0}
_CURVE: dict[str, Any] = {"color": "0.25", "lw": 1.0, "ls": "--"}


def coefficients(
    estimates: Estimates,
    curves: Estimates | None,
    alpha: float,
    terms: Any,
    groups: Any,
    sharey: bool,
    size: Size,
) -> Figure:
    """Each group's steps with their intervals, in front of any ``curves``."""
    names, domain, found = (
        frames.term_index(estimates.fit.data),
        estimates.domain,
        steps.of(estimates),
    )
    rows, (columns, fewer) = (
        style.chosen(names, terms, "terms"),
        style.chosen_groups(estimates, groups),
    )
    z = estimates.fit.data.panel.z
    marks = [
        end for group in found for each in group.thresholds for end in (each.lower, each.upper)
    ]
    ends = np.array([min(*(dense := dense_range(z)), *marks), max(*dense, *marks)])
    shown = Extent(points=ends, asked=None, drawn=[])
    titles = [style.group_title(estimates, k) for k in columns]
    panels = Panels([Row(name, domain, shown) for name in names[rows]], titles, sharey, size)
    values = frames.tested_columns(frames.checked_pointwise(estimates), alpha)
    colours, (name, label) = style.group_colours(estimates), style.estimate_drawn([estimates])
    regimes = list(steps.regimes(estimates))
    for (row, j), (column, k) in product(enumerate(rows), enumerate(columns)):
        ax, own = panels.axes[row, column], [each for each in regimes if each.group == k]
        edges = np.clip([(each.start, each.end) for each in own], *ends).ravel()
        x, points = style.positions(domain, edges), np.repeat([each.point for each in own], 2)
        coef, lower, upper = (values[key][k, points, j] for key in ("coef_bc", "lower", "upper"))
        ax.fill_between(x, lower, upper, color=colours[k], alpha=0.2, lw=0)
        ax.plot(x, coef, color=colours[k], lw=1.6, gid=name)
        panels.include(row, column, coef, lower, upper)
        for each in found[k].thresholds * estimates.fit.data.panel.terms[j].shape.varies:
            ax.axvspan(*style.positions(domain, np.array([each.lower, each.upper])), **_LOCATION)
        style.rug(ax, domain, estimates.index_values(k), shown.limits)
        if curves:
            inside = (curves.grid >= edges[0]) & (curves.grid <= edges[-1])
            line = curves.coef()[k, inside, j]
            ax.plot(style.positions(domain, curves.grid[inside]), line, gid="curve", **_CURVE)
            panels.include(row, column, line)
    handles: list[Any] = [Line2D([], [], color="0.2", label=label, lw=1.6)]
    handles.append(
        Patch(facecolor=colours[columns[0]], alpha=0.2, label=f"{100 * (1 - alpha):g}% interval")
    )
    handles += [Patch(label="95% for the threshold", **_LOCATION)] * bool(marks)
    handles += [Line2D([], [], label="Smooth curve", **_CURVE)] * bool(curves)
    style.legend_below(panels.figure, handles, fewer)
    return panels.figure


def profiles(estimates: Estimates, size: Size) -> Figure:
    """A panel for each threshold, with the others held where they are."""
    listed, fewer = style.chosen_groups(estimates, None)
    groups, domain = steps.of(estimates), estimates.domain
    if not (listed := [k for k in listed if groups[k].thresholds]):
        raise OptionError(
            "There is no threshold to plot. To see the best one, give n_thresholds=1."
        )
    across = max(len(groups[k].thresholds) for k in listed)
    default = max(4.5, 0.6 + 2.7 * across), 0.7 + 2.3 * len(listed)
    figure, axes = style.new_figure(len(listed), across, size, default)
    for (row, column), ax in np.ndenumerate(axes):
        if column >= len(own := groups[k := listed[row]].thresholds):
            ax.remove()
            continue
        x = style.positions(domain, own[column].candidates)
        ax.plot(
            x, own[column].statistic, color=style.group_colours(estimates)[k], lw=1, gid="profile"
        )
        line = ax.axhline(CRITICAL, color="0.15", lw=0.9, ls=":", label="95% critical value")
        style.tick(ax, domain.plot_values(own[column].candidates))
        title = [style.group_title(estimates, k), f"Threshold {column + 1}" * (len(own) > 1)]
        ax.set_title(", ".join(filter(None, title)), fontsize=style.NORMAL)
        ax.set(xlabel=for_plot(domain.label), ylabel="Scaled rise in the loss" * (not column))
        ax.set_ylim(0, np.clip(own[column].statistic.max(), 1.5 * CRITICAL, 10 * CRITICAL))
    style.legend_below(figure, [line], fewer)
    return figure
