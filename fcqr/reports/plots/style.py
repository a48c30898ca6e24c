"""What all plots share: colours, sizes and axes."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from fcqr._typing import Floats
from fcqr.estimates.domain import DomainView
from fcqr.estimates.fitted import Estimates
from fcqr.estimates.hues import Hues
from fcqr.exceptions import OptionError
from fcqr.reports import corrections, frames
from fcqr.text import for_plot, visible

Size = tuple[float, float] | None

# Okabe and Ito's palette without its faint yellow, then three of Tol's colours.
_PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999933"),
    *("#332288", "#882255"),
)
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
GREY = "#8C8C8C"
SMALL, NORMAL = 8, 9
MOST_GROUPS = 15  # in one figure, unless they are asked for by name
_MOST_IN_RUG = 400
_NOTE_CHARACTERS_TO_AN_INCH = 17


def colours(count: int) -> list[str]:
    """One colour for each group, distinct under the common kinds of colour blindness."""
    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    return [to_hex(colour) for colour in plt.get_cmap("viridis")(np.linspace(0, 0.95, count))]


def group_colours(estimates: Estimates) -> list[str]:
    """The colour of each group of a fit."""
    found = hues(estimates)
    palette = colours(found.count)
    return [palette[place] for place in found.places]


def hues(estimates: Estimates) -> Hues:
    count = len(estimates.sizes)
    return estimates.hues or Hues(places=tuple(range(count)), count=count)


def new_figure(
    rows: int, columns: int, size: Size, default: Size, **grid: Any
) -> tuple[Figure, Any]:
    """A figure and its two-dimensional array of lightly framed axes."""
    figure, axes = plt.subplots(
        rows, columns, figsize=size or default, squeeze=False, layout="constrained", **grid
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=SMALL, length=3)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(NORMAL)
            axis.get_offset_text().set_fontsize(SMALL)
    return figure, axes


def chosen(names: pd.Index, wanted: Any, argument: str, what: str = "") -> list[int]:
    """The positions among ``names`` of one name or a list; all of them for ``None``."""
    if not len(names):
        raise OptionError(f"This model has no {argument} to plot. Its estimates are time_effects.")
    if wanted is None:
        return list(range(len(names)))
    one = not pd.api.types.is_list_like(wanted) or (isinstance(wanted, tuple) and wanted in names)
    listed = [wanted] if one else list(wanted)
    if not listed:
        raise OptionError(f"{argument}= is empty. Name at least one, or leave it out.")
    return [frames.position(names, name, what or argument[:-1]) for name in listed]


def chosen_groups(estimates: Estimates, wanted: Any) -> tuple[list[int], str]:
    """The groups to draw, and a note if those are only the largest."""
    count = len(estimates.sizes)
    if wanted is not None or count <= MOST_GROUPS:
        return chosen(estimates.fit.group_names, wanted, "groups"), ""
    largest = np.sort(np.argsort(-estimates.sizes, kind="stable")[:MOST_GROUPS])
    return (
        largest.tolist(),
        f"The {MOST_GROUPS} largest of {count:,} groups; choose others with groups=. ",
    )


def name_ends(ax: Axes, names: Sequence[object], places: Floats, **look: Any) -> None:
    """Name the lowest entity and the highest, at their ``places`` ``(2, 2)``."""
    for name, place, side in zip(names, places, (-1, 1), strict=True):
        upright = "bottom" if side > 0 else "top"
        ax.annotate(
            for_plot(name),
            place,
            (0, 2 * side),
            textcoords="offset points",
            va=upright,
            fontsize=6.5,
            gid="extreme",
            **look,
        )


def group_label(name: object, size: int | None = None) -> str:
    """A group's name, wrapped to the width of a panel."""
    # Legends skip labels that start with an underscore.
    speaks = isinstance(name, str) and len(name) > 1 and not name.startswith("_")
    lines = wrapped(name if speaks else f"Group {name}").split("\n")
    if size is not None:
        lines[-1] += (" " if len(lines[-1]) <= 18 else "\n") + f"(N = {size})"
    return "\n".join(lines)


def group_title(estimates: Estimates, code: int) -> str:
    """A group's name and size; nothing if it is the only one."""
    names = estimates.fit.group_names
    return group_label(names[code], estimates.sizes[code]) * (len(names) > 1)


def level_and_group(estimates: Estimates, code: int) -> str:
    return ", ".join(
        filter(None, [group_title(estimates, code), estimates.fit.options.level_label])
    )


def estimate_drawn(fits: Sequence[Estimates]) -> tuple[str, str]:
    """The column that is drawn, and its label."""
    name = corrections.column(fits)
    return name, "Estimate" if name == "coef" else "Corrected estimate"


def wrapped(name: object) -> str:
    return "\n".join(map(for_plot, textwrap.wrap(visible(name), 26)))


def group_patches(estimates: Estimates) -> list[Patch]:
    """Legend entries for the groups."""
    return [
        Patch(facecolor=colour, label=group_title(estimates, k) or "All entities")
        for k, colour in enumerate(group_colours(estimates))
    ]


def legend_below(figure: Figure, handles: Sequence[Any], note: str = "") -> None:
    """Put a legend at the foot of the figure, under a note in small print."""
    inches = [0.5 + 0.06 * len(handle.get_label()) for handle in handles]
    room = figure.get_figwidth()
    columns = len(handles) if sum(inches) <= room else max(1, int(room / max(inches)))
    lines = textwrap.wrap(visible(note), max(20, int(_NOTE_CHARACTERS_TO_AN_INCH * room)))
    legend = figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=SMALL,
        columnspacing=1.5,
        title="\n".join(map(for_plot, lines)) or None,
        title_fontsize=7,
    )
    legend.get_title().set(color="0.35", multialignment="center", gid="note")


def coordinates(values: Any) -> Floats:
    """Numbers as they are, and dates as matplotlib's day numbers."""
    values = np.asarray(values)
    return np.asarray(values if values.dtype.kind in "fiu" else dates.date2num(values), dtype=float)


def positions(domain: DomainView, points: Floats) -> Floats:
    """The horizontal coordinates of points of the domain."""
    return coordinates(domain.plot_values(points))


def tick(ax: Axes, values: Any) -> None:
    """Tick the horizontal axis for the numbers or dates ``values``."""
    values = np.asarray(values)
    if values.dtype.kind in "fiu":
        ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=np.ptp(values) >= 4))
        return
    ax.xaxis_date()
    locator = dates.AutoDateLocator(minticks=3, maxticks=6)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def rug(ax: Axes, domain: DomainView, z: Floats, limits: tuple[float, float]) -> None:
    """Mark the index's values along the foot of the axes, or its quantiles if they are many."""
    if not len(domain.observed):
        return
    values = np.unique(z)
    if len(values) > _MOST_IN_RUG:
        values = np.quantile(z, np.linspace(0, 1, 101), method="inverted_cdf")
    values = values[(values >= limits[0]) & (values <= limits[1])]
    foot = ax.get_xaxis_transform()
    ax.vlines(positions(domain, values), 0, 0.03, "0.25", transform=foot, lw=0.4, gid="rug")
