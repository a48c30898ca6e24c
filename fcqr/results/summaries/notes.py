"""The notes below a summary."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from fcqr.fitting import dynamics
from fcqr.panel import PanelData
from fcqr.results.numbers import frames
from fcqr.results.numbers.estimates import Estimates
from fcqr.results.numbers.repeats import same_groups
from fcqr.results.summaries import entities, group_notes, interval_notes
from fcqr.results.summaries.text import some


def corrects_bias(estimates: Estimates) -> bool:
    """Whether intervals are centred on something other than ``coef``."""
    return estimates.fit.options.bias not in ("none", None) or estimates.fit.options.dynamic is True


def on_method(estimates: Estimates) -> Iterator[str]:
    """How to read the tables of one fit."""
    yield from estimates.domain.on_averages()
    yield on_intervals(estimates)
    yield interval_notes.on_covariance(estimates)
    yield from _on_model(estimates)
    yield from group_notes.cautions(estimates)


def on_flat(estimates: Estimates) -> Iterator[str]:
    """How to read one group's estimates as a single regression."""
    if corrects_bias(estimates):
        yield "The coefficients are corrected for bias: they are coef_bc of the whole results."
    yield _on_groups_as_given(estimates)
    yield interval_notes.on_covariance(estimates)


def _on_model(estimates: Estimates) -> Iterator[str]:
    fit = estimates.fit
    if fit.options.dynamic is True:
        cause = f"The model is dynamic: {dynamics.cause(fit.data, fit.lagged)}. "
        yield (
            f"{cause * bool(fit.lagged)}A half-panel jackknife corrects coef_bc and the intervals "
            "for the bias of a lagged response; coef is not corrected."
        )
    if fit.data.panel.group_trend:
        yield (
            "The entity effects hold the level, so GroupTrend averages zero by definition, "
            "and that average has no interval."
        )


def _on_groups_as_given(estimates: Estimates) -> str:
    if len(estimates.sizes) == 1:
        return "Intervals are pointwise."
    estimated = estimates.fit.grouping.estimated
    note = "Intervals are pointwise and take the groups as given"
    return note + (
        ": they omit the error of estimating them, and cannot show that two groups differ; "
        "holdout() can."
        if estimated
        else "."
    )


def on_intervals(estimates: Estimates) -> str:
    note = _on_groups_as_given(estimates)
    if corrects_bias(estimates):
        note += " Errors, p-values and intervals belong to the bias-corrected coef_bc."
    return note


def on_fit(estimates: Estimates, quartiles: bool) -> Iterator[str]:
    """What needs care in this fit. ``quartiles`` says whether the summary shows them."""
    fit = estimates.fit
    yield from entities.on_extremes(estimates)
    if (count := len(fit.group_names)) > entities.MOST_GROUPS:
        yield (
            f"Only the {entities.MOST_GROUPS} largest of the {count:,} groups are listed. "
            "average_effects() and coef_frame() have them all."
        )
    yield from _on_factors(fit.data)
    yield from fit.data.notes
    yield from fit.notes
    if len(fit.data.lost_entities):
        yield f"Entities left out, having no complete row: {some(fit.data.lost_entities)}."
    outlying = fit.data.entities[fit.grouping.outlying]
    if len(outlying):
        yield (
            f"Outlying entities, which curves of their own fit far better than any group's: "
            f"{some(outlying)}. See membership, and check the results without them."
        )
    if quartiles:
        yield from _on_extrapolation(estimates)
    found = [
        frames.missing_by_group(estimates, estimates.averages(), "An average effect's interval"),
        frames.missing_intervals(estimates, estimates.quartiles()) if quartiles else None,
        frames.missing_controls(estimates),
        estimates.dependence(),
    ]
    yield from filter(None, found)
    yield from interval_notes.on_estimates(estimates, quartiles)
    if fit.handovers:
        yield f"cvxpy took over {fit.handovers:,} of the {fit.problems:,} problems in the fit."


def _on_factors(data: PanelData) -> Iterator[str]:
    if data.factors:
        count = data.panel.n_factors
        held = "One common factor holds" if count == 1 else f"{count} common factors hold"
        yield (
            f"{held} {data.factors.share:.0%} of the residual variation. The intervals allow for "
            f"estimating {'it' if count == 1 else 'them'}; see factors and loadings."
        )
    elif data.factor_count:
        yield "The residuals show no common factor, so the model has none."


def _on_extrapolation(estimates: Estimates) -> Iterator[str]:
    at, domain = estimates.quartiles()[0].at, estimates.fit.options.estimator.domain
    supports = [domain.support(curve.panel) for curve in estimates.curves]
    beyond = [at[0] < low or at[-1] > high for low, high in supports]
    if any(beyond):
        yield (
            f"A quartile of {estimates.domain.name} lies outside the values seen in group "
            f"{some(estimates.fit.group_names[np.array(beyond)])}, whose curves are "
            "extrapolated there."
        )


def on_levels(levels: Sequence[Estimates]) -> Iterator[str]:
    """The notes of several fits, each said once with the levels that it concerns."""
    yield on_intervals(max(levels, key=lambda estimates: len(estimates.sizes)))
    yield from by_level(levels, lambda estimates: [interval_notes.on_covariance(estimates)])
    yield from _on_model(levels[0])
    if not same_groups(levels):
        yield "Groups are numbered by size at each quantile, so a number need not keep its members."
    yield (
        "The share crossing is that of rows whose fitted quantiles are out of order; predict "
        "sorts them."
    )
    yield from by_level(levels, group_notes.cautions)
    yield from by_level(levels, lambda estimates: on_fit(estimates, quartiles=False))


def by_level(
    levels: Sequence[Estimates], say: Callable[[Estimates], Iterable[str]]
) -> Iterator[str]:
    """What ``say`` has for each fit, once, with its levels unless it holds at them all."""
    where: dict[str, list[str]] = {}
    for estimates in levels:
        for note in dict.fromkeys(say(estimates)):
            where.setdefault(note, []).append(f"{estimates.fit.options.q:g}")
    for note, qs in where.items():
        yield note if len(qs) == len(levels) else f"At q = {', '.join(qs)}: {note}"
