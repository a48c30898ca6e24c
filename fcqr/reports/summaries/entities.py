"""What a summary says of entities that differ by degree, and of very many groups."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fcqr._typing import Ints
from fcqr.estimates.fitted import Estimates
from fcqr.reports import corrections, frames
from fcqr.reports.summaries.tables import Table
from fcqr.text import number, numbers

#: With more groups than this, a summary describes the largest, and the range of them all.
MOST_GROUPS = 12
_NAMED = 3  # entities at either end
_MOST_SAID = 4  # spreads whose ends are named


def listed_groups(estimates: Estimates) -> Ints:
    """The codes of the groups that a summary lists."""
    return np.sort(np.argsort(-estimates.sizes, kind="stable")[:MOST_GROUPS])


def spread_table(estimates: Estimates, alpha: float) -> Iterator[Table]:
    """The mean and the spread beside the pooled estimate, for the terms whose spread is real."""
    entities, fit = estimates.entities, estimates.fit
    if not (cells := _real(estimates)):
        return
    mean, spread, several = entities.mean(), entities.deviations().spread, len(estimates.sizes) > 1
    limits, rows = mean.limits(alpha), []
    for k, j in cells:
        pooled = estimates.averages()[k].coef_bc[entities.terms[j]]
        values = [
            pooled,
            mean.coef[k, j],
            limits["lower"][k, j],
            limits["upper"][k, j],
            spread[k, j],
        ]
        names = [fit.group_names[k]] * several + [fit.data.term_names[entities.terms[j]]]
        pvalue = number(entities.test().pvalue[k, j], ".3f")
        rows.append([*names, *numbers(values, mean.std_err[k, j]), pvalue])
    pooled = corrections.column([estimates])
    headers = [
        *["group"] * several,
        "term",
        pooled,
        "mean",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    caption = (
        f"{pooled} pools these entities' rows. The mean weighs entities equally, and is for a "
        "population like them. The spread is their standard deviation, net of noise."
    )
    align = "l" * (1 + several) + "r" * 6
    yield Table(
        rows, [*headers, "spread", "P(no spread)"], "Differences between entities", align, caption
    )


def on_extremes(estimates: Estimates) -> Iterator[str]:
    """Name the entities at either end of each real spread."""
    if not (cells := _real(estimates)[:_MOST_SAID]):
        return
    entities, fit, sentences = estimates.entities, estimates.fit, []
    for k, j in cells:
        shrink = bool(entities.deviations().trust[k, j])
        coef = entities.effects(None, shrink).coef[:, 0]
        members = np.flatnonzero((fit.grouping.labels == k) & np.isfinite(coef[:, j]))
        order, count = members[np.argsort(coef[members, j])], min(_NAMED, len(members) // 2)
        # One whose own rows point the other way is at an end only by its likeness to others.
        own = entities.deviations().own[order, j]
        side = own - np.nanmedian(own)
        ends = order[side <= 0][:count], order[side >= 0][::-1][:count]
        # The table's mean is not shrunk, so values that do not lie around it would contradict it.
        mean = entities.mean().coef[k, j]
        around = (coef[ends[0], j] <= mean).all() and (coef[ends[1], j] >= mean).all()
        low, high = (
            ", ".join(
                f"{fit.data.entities[i]}" + f" ({coef[i, j]:.3g})" * bool(around) for i in end
            )
            for end in ends
        )
        where = f" in group {fit.group_names[k]}" * (len(fit.group_names) > 1)
        term = fit.data.term_names[entities.terms[j]]
        sentences.append(
            f"The effect of {term}{where} is lowest for {low}, and highest for {high}."
        )
    yield " ".join([*sentences, "See entity_coef() and plot_entities()."])


def range_table(estimates: Estimates) -> Iterator[Table]:
    """Each term's average effect over all the groups, if they are too many to list."""
    fit, rows = estimates.fit, []
    if len(fit.group_names) <= MOST_GROUPS:
        return
    for term, values in zip(fit.data.term_names, frames.stacked(estimates.averages(), "coef_bc").T):
        if np.isfinite(values).any():
            ends = fit.group_names[[np.nanargmin(values), np.nanargmax(values)]]
            rows.append(
                [term, *numbers(np.nanpercentile(values, [0, 25, 50, 75, 100]).tolist()), *ends]
            )
    headers = ["term", "least", "25%", "median", "75%", "most", "least in", "most in"]
    column = corrections.column([estimates])
    title = f"Average effects ({column}) over all {len(fit.group_names):,} groups"
    yield from [Table(rows, headers, title, "l" + "r" * 7)] if rows else []


def _real(estimates: Estimates) -> list[tuple[int, int]]:
    listed = listed_groups(estimates)
    return [(k, j) for k, j in np.argwhere(estimates.entities.real()).tolist() if k in listed]
