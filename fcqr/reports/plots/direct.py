"""The index's own effect, along the index."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fcqr.estimates.fitted import Estimates
from fcqr.reports import direct
from fcqr.reports.plots import style
from fcqr.reports.plots.extent import extent, rows_by_point
from fcqr.reports.plots.panels import Panels, Row
from fcqr.reports.plots.style import Size


def along_index(
    levels: Sequence[Estimates], at: Any, reference: Any, alpha: float, groups: Any, size: Size
) -> Figure:
    """A panel for each level and group."""
    first, domain = levels[0], levels[0].domain
    base, chosen = (
        direct.reference_of(first, reference),
        [style.chosen_groups(e, groups) for e in levels],
    )
    cells = [(each, k) for each, (codes, _) in zip(levels, chosen) for k in codes]
    samples = [each.index_values(k) for each, k in cells]
    shown = extent(domain, np.union1d(first.grid, [base]), samples, at)
    titles = [style.level_and_group(each, k) for each, k in cells]
    panels = Panels(
        [Row(f"Effect on {first.fit.data.response}", domain, shown)], titles, True, size
    )
    used = np.any(shown.drawn, axis=0)
    values = {each: direct.columns(each, shown.points[used], base, alpha) for each in levels}
    for column, ((each, k), z, drawn) in enumerate(zip(cells, samples, shown.drawn, strict=True)):
        ax, points, colour = (
            panels.axes[0, column],
            shown.points[drawn],
            style.group_colours(each)[k],
        )
        curve = {name: value[k, drawn[used], 0] for name, value in values[each].items()}
        x, rows = style.positions(domain, points), rows_by_point(domain, points, z)
        panels.band(0, column, x, curve | {"rows": rows}, colour, 0.2)
        ax.plot(x, curve["coef_bc"], color=colour, gid="coef_bc", lw=1.6)
        style.rug(ax, domain, z, shown.limits)
    handles = [
        Line2D([], [], color="0.2", label="Direct effect", lw=1.6),
        Patch(facecolor="0.2", alpha=0.2, label=f"{100 * (1 - alpha):g}% interval"),
    ]
    meaning = direct.meaning(first, None if reference is None else base)
    style.legend_below(
        panels.figure, [*handles, *panels.marks], f"{meaning} {chosen[0][1]}{shown.note}"
    )
    return panels.figure
