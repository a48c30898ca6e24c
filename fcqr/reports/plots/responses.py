"""Effects against the horizon."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from fcqr._typing import Floats
from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import OptionError
from fcqr.inference.bands import over_horizons
from fcqr.reports import direct, frames
from fcqr.reports.plots import style
from fcqr.reports.plots.style import Size
from fcqr.reports.repeats import at_levels, one_grouping
from fcqr.text import for_plot

_MOST_APART = 3  # a row shares its scale, unless one panel spans so many times another's range


class Paths(NamedTuple):
    """What a figure of the ``fits`` by horizon is asked to show. ``outcome`` names the response."""

    fits: Mapping[int, Sequence[Estimates]]
    outcome: str
    at: Any
    alpha: float
    uniform: bool
    groups: Any
    size: Size

    @property
    def furthest(self) -> Sequence[Estimates]:
        return self.fits[max(self.fits)]


def responses(paths: Paths, terms: Any) -> Figure:
    """A row for each term."""
    names = frames.term_index(paths.furthest[0].fit.data)
    points = _points(paths, paths.furthest[0].domain.low_and_high())

    def intervals(each: Estimates, alpha: float) -> dict[str, Floats]:
        return frames.curve_columns(each, points, alpha)

    rows = {j: names[j] for j in style.chosen(names, terms, "terms")}
    return _figure(paths, points, rows, intervals, f"Response of {paths.outcome}", "")


def direct_effects(paths: Paths, reference: Any) -> Figure:
    """One row. Every horizon has the same reference."""
    last = paths.furthest[0]
    base = direct.reference_of(last, reference)
    points = _points(paths, last.direct.low_and_high)

    def intervals(each: Estimates, alpha: float) -> dict[str, Floats]:
        return direct.columns(each, points, base, alpha)

    title = f"Direct effect of {last.domain.name} on {paths.outcome}"
    return _figure(paths, points, {0: "Effect"}, intervals, title, direct.meaning(last, base) + " ")


def _points(paths: Paths, usual: Floats) -> Floats:
    return usual if paths.at is None else np.unique(paths.furthest[0].domain.points(paths.at))


def _figure(
    paths: Paths,
    points: Floats,
    rows: Mapping[int, str],
    intervals: Callable[[Estimates, float], dict[str, Floats]],
    title: str,
    note: str,
) -> Figure:
    """A column for each group and level, and a line for each point."""
    horizons, furthest = list(paths.fits), paths.furthest
    if not all(one_grouping(each) for each in zip(*paths.fits.values())):
        raise OptionError(
            "The groups differ between the horizons, so their responses form no path. Fit with "
            "shared_groups=True, or give groups=."
        )
    chosen = [style.chosen_groups(each, paths.groups) for each in furthest]
    columns = [(i, k) for i, (codes, _) in enumerate(chosen) for k in codes]
    alpha = over_horizons(paths.alpha, len(horizons)) if paths.uniform else paths.alpha
    values = at_levels(horizons, lambda h: [intervals(e, alpha) for e in paths.fits[h]], "horizon ")
    default = max(5.4, 0.6 + 2.3 * len(columns)), 1.2 + 1.9 * len(rows)
    figure, axes = style.new_figure(len(rows), len(columns), paths.size, default, sharex=True)
    looks: list[dict[str, Any]] = [
        {"color": colour, "ls": style.DASHES[g % len(style.DASHES)], "marker": "o", "ms": 2.5}
        for g, colour in enumerate(style.colours(len(points)))
    ]
    for line, (j, name) in zip(axes, rows.items(), strict=True):
        for ax, (i, k) in zip(line, columns, strict=True):
            for g, look in enumerate(looks):
                coef, lower, upper = (
                    [v[i][key][k, g, j] for v in values] for key in ("coef_bc", "lower", "upper")
                )
                ax.fill_between(horizons, lower, upper, color=look["color"], alpha=0.15, lw=0)
                ax.plot(horizons, coef, lw=1.5, gid="coef_bc", **look)
            ax.axhline(0, color=style.GREY, lw=0.6, zorder=0)
            ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))
        line[0].set_ylabel(style.wrapped(name))
        _share_if_alike(line)
    for top, bottom, (i, k) in zip(axes[0], axes[-1], columns, strict=True):
        top.set_title(style.level_and_group(furthest[i], k), fontsize=style.NORMAL)
        bottom.set_xlabel("Horizon")
    figure.suptitle(for_plot(title), fontsize=style.NORMAL + 1)
    places = (furthest[0].domain.place(points[g : g + 1]) for g in range(len(points)))
    handles: list[Any] = [
        Line2D([], [], label=for_plot(place.removeprefix("at ") or "Estimate"), **look)
        for place, look in zip(places, looks)
    ]
    kind = "band over all horizons" if paths.uniform else "interval"
    handles.append(Patch(facecolor="0.2", alpha=0.15, label=f"{100 * (1 - paths.alpha):g}% {kind}"))
    style.legend_below(figure, handles, note + chosen[-1][1])
    return figure


def _share_if_alike(axes: Any) -> None:
    limits = np.array([ax.get_ylim() for ax in axes])
    if np.ptp(limits) <= _MOST_APART * np.ptp(limits, axis=1).min():
        for ax in axes[1:]:
            ax.sharey(axes[0])
            ax.tick_params(labelleft=False)
        axes[0].set_ylim(limits.min(), limits.max())
