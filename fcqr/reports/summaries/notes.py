"""The notes below a summary."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from fcqr.estimates.fitted import Estimates
from fcqr.fitting import most_chosen
from fcqr.panel import PanelData
from fcqr.panel.frames.labels import in_groups
from fcqr.reports import corrections, direct, frames, instruments
from fcqr.reports.repeats import merged, same_groups
from fcqr.reports.summaries import entities, group_notes, interval_notes
from fcqr.text import some

_MOST_NOTES = 5  # on one group; further cautions share a note


def stands_alone(estimates: Estimates) -> bool:
    """Whether all the entities are one group with no name, which needs no table."""
    grouping = estimates.fit.grouping
    informative = grouping.informative is None or grouping.informative.all()
    return len(estimates.sizes) == 1 and grouping.estimated and bool(informative)


def on_one(estimates: Estimates, direct_rows: bool) -> list[str]:
    """The notes of one fit: its findings, what needs care, and then how to read the tables."""
    findings = [note for view in estimates.by_index for note in interval_notes.on_constancy(view)]
    on_groups = [*group_notes.cautions(estimates), *entities.on_extremes(estimates)]
    cautions = list(on_fit(estimates, quartiles=True))
    reading = [*on_reading({"": estimates}, quartiles=True), *estimates.domain.on_averages()]
    reading += [f"The direct effect is {direct.against(estimates)}."] if direct_rows else []
    reading.append(interval_notes.on_covariance(estimates))
    if len(estimates.sizes) > 1:
        return [*findings, *on_groups, *cautions, *reading]
    on_groups[:0] = [group_notes.headline(estimates)] if stands_alone(estimates) else []
    first = [" ".join(each) for each in (findings, on_groups) if each]
    last = _MOST_NOTES - len(first) - 2
    cautions[last:] = [" ".join(cautions[last:])] if cautions[last:] else []
    return [*first, *cautions, " ".join(reading)]


def on_flat(estimates: Estimates) -> Iterator[str]:
    """How to read one group's estimates as a single regression."""
    yield from corrections.on_causes([estimates])
    yield from _on_groups_as_given(estimates)
    yield interval_notes.on_covariance(estimates)


def on_reading(places: Mapping[str, Estimates], quartiles: bool = False) -> Iterator[str]:
    """What the columns of these fits mean. The arguments are those of `corrections.on_sizes`."""
    fits = list(places.values())
    yield from corrections.on_causes(fits)
    yield from corrections.on_sizes(places, quartiles)
    yield from _on_groups_as_given(max(fits, key=lambda each: len(each.sizes)))
    for data in (view.fit.data for view in fits[0].by_index):
        for j in data.panel.terms.centred:
            added = ", and adds to its regressor's other term" * (j in data.panel.centred)
            yield f"{data.term_names[j]} averages zero by definition{added}."


def _on_groups_as_given(estimates: Estimates) -> Iterator[str]:
    if len(estimates.sizes) > 1 and estimates.fit.grouping.estimated:
        yield (
            "These intervals cannot show that two groups differ, since the same rows chose the "
            "groups. Use holdout().test_difference() for that."
        )


def on_fit(estimates: Estimates, quartiles: bool) -> Iterator[str]:
    """What needs care in this fit. ``quartiles`` says whether the summary shows them."""
    fit = estimates.fit
    yield from fit.data.notes
    yield from fit.notes
    yield from instruments.cautions(estimates)
    if (count := len(fit.group_names)) > entities.MOST_GROUPS:
        yield (
            f"Only the {entities.MOST_GROUPS} largest of the {count:,} groups are listed. "
            "average_effects() and coef_frame() have them all."
        )
    yield from _on_factors(fit.data)
    if len(fit.data.lost_entities):
        yield f"Entities without a complete row are left out: {some(fit.data.lost_entities)}."
    outlying = fit.data.entities[fit.grouping.outlying]
    if len(outlying):
        yield (
            f"Some entities are outlying, and fit no group well: {some(outlying)}. See membership, "
            "and check the results without them."
        )
    if quartiles:
        yield from _on_extrapolation(estimates)
    found = []
    for view in estimates.by_index:
        found.append(frames.missing_by_group(view, view.averages(), "An average effect's interval"))
        found.append(frames.missing_intervals(view, view.quartiles()) if quartiles else None)
    yield from filter(None, [*found, frames.missing_controls(estimates), estimates.dependence()])
    yield from direct.missing(estimates)
    yield from interval_notes.on_estimates(estimates)
    if fit.handovers:
        yield (
            f"cvxpy solved {fit.handovers:,} of the fit's {fit.problems:,} problems, which the "
            "fast solver could not. This affects only the time taken."
        )


def _on_factors(data: PanelData) -> Iterator[str]:
    if data.factors:
        count = data.panel.n_factors
        held = "One common factor holds" if count == 1 else f"{count} common factors hold"
        yield (
            f"{held} {data.factors.share:.0%} of the residual variation. The intervals allow for "
            f"estimating {'it' if count == 1 else 'them'}; see factors and loadings."
        )
        if data.factor_count == "auto" and count == most_chosen(data.panel) > 1:
            yield (
                f"More factors may remain, since 'auto' stops at {count} here. They can make the "
                "interval of a slowly moving regressor too short. Compare several counts."
            )
    elif data.factor_count:
        yield "The residuals show no common factor, so the model has none."


def _on_extrapolation(estimates: Estimates) -> Iterator[str]:
    at, domain = estimates.quartiles()[0].at, estimates.fit.options.estimator.domain
    supports = [domain.support(estimates.members(k)) for k in range(len(estimates.sizes))]
    beyond = [at[0] < low or at[-1] > high for low, high in supports]
    if any(beyond):
        yield (
            f"A quartile of {estimates.domain.name} lies outside the values seen"
            f"{in_groups(estimates.fit.group_names, np.array(beyond))}. Do not rely on that row."
        )


def on_levels(levels: Sequence[Estimates]) -> Iterator[str]:
    """The notes of several fits, each said once with the levels that it concerns."""
    yield from interval_notes.on_constancy_of({f"{e.fit.options.q:g}": e for e in levels}, "q = ")
    yield from by_level(levels, entities.on_extremes)
    yield from by_level(levels, lambda estimates: on_fit(estimates, quartiles=False))
    yield from by_level(levels, group_notes.cautions)
    if not same_groups(levels):
        yield "Groups are numbered by size at each quantile, so a number need not keep its members."
    yield from on_reading({f"at {each.fit.options.level_label}": each for each in levels})
    yield "Share crossing counts rows whose fitted quantiles are out of order. predict sorts them."
    yield from by_level(levels, lambda estimates: [interval_notes.on_covariance(estimates)])


def by_level(
    levels: Sequence[Estimates], say: Callable[[Estimates], Iterable[str]]
) -> Iterator[str]:
    """What ``say`` has for each fit, once, with its levels unless it holds at them all."""
    return merged({f"{each.fit.options.q:g}": say(each) for each in levels}, "q = ")
