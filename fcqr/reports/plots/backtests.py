"""What a backtest has gained, over time and by horizon."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fcqr._typing import Floats
from fcqr.reports.plots import style
from fcqr.reports.plots.style import Size
from fcqr.text import for_plot


def gains(
    paths: Floats, periods: pd.Index, levels: Floats, rivals: Sequence[str], size: Size
) -> Figure:
    """A panel for each level, with ``paths`` ``(rivals, levels, periods)`` of the loss saved."""
    times = periods.to_timestamp() if isinstance(periods, pd.PeriodIndex) else periods
    times = times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
    plain = times.dtype.kind in "fiuM"
    x = style.coordinates(times) if plain else np.arange(len(periods))
    note = "A line rises where the model does better, and ends at the gap in mean loss."
    figure = _against(x, paths, levels, rivals, (periods.name, "Loss saved so far", note), size)
    for ax in figure.axes:
        ax.axhline(0, color=style.GREY, lw=0.6, zorder=0)
        if plain:
            style.tick(ax, times)
        else:
            marks = np.unique(np.linspace(0, len(x) - 1, 4).astype(int))
            ax.set_xticks(marks, map(for_plot, periods[marks]))
    return figure


def ratios(
    horizons: Sequence[int],
    scores: Sequence[Floats],
    levels: Floats,
    rivals: Sequence[str],
    size: Size,
) -> Figure:
    """The same layout for each horizon's ``scores`` ``(methods, levels, [loss, ...])``."""
    losses = np.moveaxis(np.array(scores)[..., 0], 0, -1)
    words = "Horizon", "Model's loss over the rival's", "Below one, the model does better."
    figure = _against(
        horizons, losses[0] / losses[1:], levels, rivals, words, size, marker="o", ms=3
    )
    for ax in figure.axes:
        ax.axhline(1, color=style.GREY, lw=0.6, zorder=0)
        ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    return figure


def _against(
    x: Any,
    paths: Floats,
    levels: Floats,
    rivals: Sequence[str],
    words: tuple[object, str, str],
    size: Size,
    **look: Any,
) -> Figure:
    """``words`` are for the two axes, and a note."""
    down = math.ceil(len(levels) / 3)
    across = math.ceil(len(levels) / down)
    figure, axes = style.new_figure(down, across, size, (max(5.4, 3.1 * across), 0.7 + 2.4 * down))
    for ax in axes.flat[len(levels) :]:
        ax.remove()
    for k, (ax, q) in enumerate(zip(axes.flat, levels)):
        handles = [
            ax.plot(x, path, color=colour, ls=dashes, lw=1.4, label=f"Against {rival}", **look)[0]
            for path, rival, colour, dashes in zip(
                paths[:, k], rivals, style.colours(2), style.DASHES
            )
        ]
        ax.set_title("" if np.isnan(q) else f"q = {q:g}", fontsize=style.NORMAL)
        ax.set_xlabel(for_plot(words[0]))
        ax.set_ylabel(words[1] * (k % across == 0))
    style.legend_below(figure, handles, words[2])
    return figure
