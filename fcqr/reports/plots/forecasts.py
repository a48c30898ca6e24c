"""Fans of forecasts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fcqr._typing import Floats, Response
from fcqr.panel import PanelData
from fcqr.panel.horizons import Leads
from fcqr.reports.outlook import Outlook
from fcqr.reports.plots import style
from fcqr.reports.plots.fitted import DOT, entity_panels, entity_title, fan
from fcqr.reports.plots.style import Size
from fcqr.text import for_plot

_USUAL_ENTITIES = 6
_HISTORY = 2  # times the furthest horizon
_NAMES = {
    "level": "{}",
    "change": "Change in {}",
    "mean": "{}, and its mean ahead",
    "sum": "Sum of {}",
}


def fans(data: PanelData, response: Response, found: Outlook, wanted: Any, size: Size) -> Figure:
    """A panel for each entity. Its forecasts follow its outcomes, and lie over any later ones."""
    origin, horizons, leads = found.origin, found.horizons.to_numpy(), Leads(data, response)
    lengths = data.panel.lengths[origin.entity]
    shown = np.sort(np.argsort(-lengths, kind="stable")[:_USUAL_ENTITIES]).tolist()
    if wanted is not None:
        shown = style.chosen(found.entities, wanted, "entities", "entity")
    labels = ["Mean" if np.isnan(q) else f"q = {q:g}" for q in found.levels]
    back = (
        np.arange(-_HISTORY * horizons.max(), 1) if response in ("level", "mean") else horizons[:0]
    )
    ahead = leads.after(origin.entity[shown], origin.position[shown])
    history = np.reshape([ahead(int(k)) for k in back], (len(back), len(shown)))
    later = np.array([leads.combined(ahead, int(h)) for h in horizons])
    times, place = _calendar(data)
    across = "Periods after the forecast" if times is None else str(data.time_name)
    figure, axes = entity_panels(len(shown), across, _NAMES[response].format(data.response), size)
    came = DOT | {"marker": "x", "ms": 4, "mew": 0.8}
    for column, (ax, i) in enumerate(zip(axes, shown, strict=True)):
        now = origin.position[i]
        ax.plot(place(now, back), history[:, column], gid="data", **DOT | {"ls": "-", "lw": 0.5})
        lines = dict(zip(labels, found.values[i].T))
        handles = fan(ax, place(now, horizons), lines, marked=True)
        ax.plot(place(now, horizons), later[:, column], gid="outcome", **came)
        start = for_plot(origin.time[[i]].astype(str)[0])
        title = f"{entity_title(data, origin.entity[i])}, from {start}"
        ax.set_title(title, fontsize=style.NORMAL)
        ax.axvline(place(now, np.zeros(1))[0], color=style.GREY, lw=0.6, zorder=0)
        if times is None:
            ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))
        else:
            style.tick(ax, times)
    keys = [Line2D([], [], label="Observed", **DOT)] * bool(len(back))
    keys += [Line2D([], [], label="Outcome", **came)] * bool(np.isfinite(later).any())
    style.legend_below(figure, keys + handles)
    return figure


def _calendar(data: PanelData) -> tuple[Any, Callable[[float, Any], Floats]]:
    """The first time and the last, if they can be drawn; and where steps from a position lie."""
    clock, labels, positions = data.clock, data.period_labels, data.period_positions
    assert clock is not None and labels is not None and positions is not None
    if clock.labels or clock.packed:
        return None, lambda now, steps: steps.astype(float)
    times = np.asarray(clock.axis.plot_values(clock.axis.encode(labels[[0, -1]])))
    first, last = style.coordinates(times)
    pace = (last - first) / (positions[-1] - positions[0])
    stride = clock.stride if clock.cut is None else 1
    return times, lambda now, steps: first + pace * (now + stride * steps - positions[0])
