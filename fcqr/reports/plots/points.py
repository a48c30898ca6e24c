"""Plots of constant coefficients, with a panel for each term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fcqr.estimates.domain import DomainView
from fcqr.estimates.fitted import Estimates
from fcqr.fitting import EntityCurves
from fcqr.panel import PanelData
from fcqr.reports import frames
from fcqr.reports.plots import style
from fcqr.reports.plots.style import Size

_ACROSS = 4
_GOLDEN = (math.sqrt(5) - 1) / 2
_DISC: dict[str, Any] = {"marker": "o", "ms": 6, "ls": "none"}
_BAR: dict[str, Any] = {"marker": "|", "ms": 18, "mew": 1.6, "ls": "none", "color": "black"}
_DOT: dict[str, Any] = {"marker": "o", "ms": 3, "mew": 0, "ls": "none", "alpha": 0.55}


def _panels(terms: Sequence[str], labels: Sequence[str], size: Size) -> tuple[Figure, Any]:
    """Axes whose rows are the ``labels``, from the top down."""
    down = math.ceil(len(terms) / _ACROSS)
    across = math.ceil(len(terms) / down)
    default = (max(5.4, 1.3 + 1.9 * across), 0.4 + down * (0.9 + 0.35 * len(labels)))
    figure, grid = style.new_figure(down, across, size, default, sharey=True)
    for ax in grid.flat[len(terms) :]:
        ax.remove()
    for ax, term in zip(grid.flat, terms, strict=False):
        ax.set_xlabel(style.wrapped(term))
        ax.set_yticks(range(len(labels)), labels)
        ax.set_ylim(len(labels) - 0.5, -0.5)
        ax.axvline(0, color=style.GREY, lw=0.6, zorder=0)
        ax.locator_params(axis="x", nbins=4)
    return figure, grid.flat[: len(terms)]


def _group_labels(estimates: Estimates, codes: Sequence[int]) -> list[str]:
    return [style.group_title(estimates, k) for k in codes]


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
    """Each group's coefficients with their intervals. The arguments are those of the curves'."""
    return across_levels([estimates], alpha, uniform, terms, at, sharey, size, groups)


def across_levels(
    levels: Sequence[Estimates],
    alpha: float,
    uniform: bool,
    terms: Any,
    at: Any,
    sharey: bool,
    size: Size,
    groups: Any = None,
) -> Figure:
    """The same with a line for each group and level."""
    levels[0].domain.points(at)
    names = frames.term_index(levels[0].fit.data)
    shown, chosen = (
        style.chosen(names, terms, "terms"),
        [style.chosen_groups(e, groups) for e in levels],
    )
    cells = [(each, k) for each, (codes, _) in zip(levels, chosen) for k in codes]
    values = {each: frames.curve_columns(each, None, alpha) for each in levels}
    figure, axes = _panels(names[shown], [style.level_and_group(*cell) for cell in cells], size)
    column, label = style.estimate_drawn(levels)
    for ax, j in zip(axes, shown, strict=True):
        for y, (each, k) in enumerate(cells):
            found = {name: value[k, 0, j] for name, value in values[each].items()}
            ends, colour = [found["lower"], found["upper"]], style.group_colours(each)[k]
            ax.plot(ends, [y, y], color=colour, lw=1.5, gid="interval")
            ax.plot(found["coef_bc"], y, color=colour, gid=column, **_DISC)
    handles = [Line2D([], [], color="0.2", label=label, **_DISC)]
    handles.append(Line2D([], [], color="0.2", lw=1.5, label=f"{100 * (1 - alpha):g}% interval"))
    style.legend_below(figure, handles, chosen[0][1])
    return figure


def preliminary(estimates: Estimates, terms: Any, groups: Any, size: Size) -> Figure:
    """Each entity's own coefficients around its group's."""
    fit, curves = estimates.fit, estimates.preliminary()
    names = frames.term_index(fit.data)
    shown = style.chosen(names, terms, "terms")
    codes, fewer = style.chosen_groups(estimates, groups)
    figure, axes = _panels(names[shown], _group_labels(estimates, codes), size)
    colours = style.group_colours(estimates)
    for ax, j in zip(axes, shown, strict=True):
        for y, k in enumerate(codes):
            members = (fit.grouping.labels == k) & curves.usable
            own = pd.Series(curves.coef[members, 0, j], fit.data.entities[members])
            _strip(ax, y, own, estimates.coef()[k, 0, j], colours[k])
    _legend(figure, "Pooled coef", fewer)
    return figure


def ungrouped(
    data: PanelData, domain: DomainView, curves: EntityCurves, terms: Any, size: Size
) -> Figure:
    """Each entity's own coefficients around their median."""
    names, coef = frames.term_index(data), curves.coef[curves.usable, 0]
    shown = style.chosen(names, terms, "terms")
    figure, axes = _panels(names[shown], [f"N = {len(coef)}"], size)
    for ax, j in zip(axes, shown, strict=True):
        _strip(
            ax,
            0,
            pd.Series(coef[:, j], data.entities[curves.usable]),
            np.median(coef[:, j]),
            style.GREY,
        )
    _legend(figure, "Median")
    return figure


def _strip(ax: Any, y: int, values: pd.Series, centre: float, colour: str) -> None:
    spread = 0.6 * (np.arange(len(values)) * _GOLDEN % 1 - 0.5)
    ax.plot(values.to_numpy(), y + spread, color=colour, gid="entities", **_DOT)
    if values.count() > 1:
        ends = [values.argmin(), values.argmax()]
        places = np.column_stack([values.iloc[ends], y + spread[ends]])
        style.name_ends(ax, values.index[ends].tolist(), places, ha="center")
    ax.plot(centre, y, gid="coef", **_BAR)


def _legend(figure: Figure, heavy: str, note: str = "") -> None:
    dots = Line2D([], [], color=style.GREY, label="Entities", **_DOT)
    style.legend_below(figure, [dots, Line2D([], [], label=heavy, **_BAR | {"ms": 9})], note)
