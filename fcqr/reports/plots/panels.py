"""A grid of axes for curves, with a row per term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D

from fcqr._typing import Floats
from fcqr.estimates.domain import DomainView
from fcqr.reports.plots import style
from fcqr.reports.plots.extent import Extent
from fcqr.reports.plots.style import Size
from fcqr.text import for_plot

_MOST_COLUMNS = 5
# An interval this many times as wide as at the median row would flatten the rest of the panel.
_FLARE = 5
_MOST_MARKED = 5  # so few points are marked, lest their chords pass for the curve
_CROSS: dict[str, Any] = {"marker": "x", "ms": 4, "mew": 0.8, "ls": "none"}


class Row(NamedTuple):
    """A term, and the part of its index that is drawn."""

    term: str
    domain: DomainView
    extent: Extent


class Panels:
    """Axes with a row per term and a column per title; many columns wrap into blocks."""

    def __init__(
        self, rows: Sequence[Row], titles: Sequence[str], sharey: bool, size: Size
    ) -> None:
        blocks = math.ceil(len(titles) / _MOST_COLUMNS)
        across, down = math.ceil(len(titles) / blocks), len(rows)
        default = (max(5.4, 0.6 + 2.2 * across), (0.5 + 1.9 * down) * blocks + 0.5)
        self.figure, grid = style.new_figure(down * blocks, across, size, default)
        columns = [grid[b * down : (b + 1) * down, c] for b in range(blocks) for c in range(across)]
        for ax in np.ravel(columns[len(titles) :]):
            ax.remove()
        self.axes = np.column_stack(columns[: len(titles)])
        self._shown: dict[Any, list[float]] = {}
        self._sharey = sharey
        self.marks: list[Line2D] = []
        for (row, column), ax in np.ndenumerate(self.axes):
            term, domain, extent = rows[row]
            first = next(k for k, each in enumerate(rows) if each.domain is domain)
            last = row + 1 == down or rows[row + 1].domain is not domain
            if (row, column) != (first, 0):
                ax.sharex(self.axes[first, 0])
            ax.axhline(0, color=style.GREY, lw=0.6, zorder=0)
            style.tick(ax, domain.plot_values(np.array(extent.limits)))
            if row == 0:
                ax.set_title(titles[column], fontsize=style.NORMAL)
            if last:
                ax.set_xlabel(for_plot(domain.label))
            ax.tick_params(labelbottom=last)
            ax.xaxis.get_offset_text().set_visible(last)
            if sharey and column:
                ax.sharey(self.axes[row, 0])
            if column % across == 0:
                ax.set_ylabel(style.wrapped(term))
            elif sharey:
                ax.tick_params(labelleft=False)
                ax.yaxis.get_offset_text().set_visible(False)
        for ax, (_, domain, extent) in zip(self.axes[:, 0], rows, strict=True):
            low, high = style.positions(domain, np.array(extent.limits))
            margin = 0.02 * (high - low or np.ptp(style.positions(domain, _ends(domain))))
            ax.set_xlim(low - margin, high + margin)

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
        """Shade an interval. It runs off the panel where it flares, but its curve never does.

        ``curve["rows"]`` says how much of the data lies by each point.
        """
        lower, upper = curve["lower"], curve["upper"]
        ax, lacking = self.axes[row, column], np.isnan(lower)
        if len(x) == 1:
            ax.vlines(x, lower, upper, color=colour, alpha=2 * alpha, lw=5)
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=alpha, lw=0)
        if len(x) <= _MOST_MARKED:
            ax.plot(x, curve["coef_bc"], "o", color=colour, ms=4)
        if lacking.any():
            ax.plot(x[lacking], curve["coef_bc"][lacking], color=colour, gid="lacking", **_CROSS)
            self.marks = [Line2D([], [], color="0.2", label="No interval", **_CROSS)]
        width, narrow = upper - lower, np.ones(len(x), dtype=bool)
        if len(order := np.argsort(width)[: np.isfinite(width).sum()]):
            rows = np.cumsum(curve["rows"][order])
            narrow = width <= _FLARE * width[order[np.searchsorted(rows, rows[-1] / 2)]]
        self.include(row, column, curve["coef_bc"], lower[narrow], upper[narrow])


def _ends(domain: DomainView) -> Floats:
    return np.array([domain.low, domain.high])
