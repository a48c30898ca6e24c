"""The summary of a fit with steps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fcqr.estimates.fitted import Estimates
from fcqr.fitting.steps import LEVEL, GroupSteps
from fcqr.reports import corrections, frames, steps
from fcqr.reports.summaries import entities, group_notes, interval_notes, summary
from fcqr.reports.summaries.tables import Report, Table
from fcqr.text import number, p_value

_COUNTS = ("no threshold", "one threshold", "two thresholds", "three thresholds")


def summarise_steps(estimates: Estimates, alpha: float) -> Report:
    """The settings, the groups, their thresholds and their slopes."""
    fit, listed = estimates.fit, entities.listed_groups(estimates).tolist()
    assert fit.steps
    options, several = fit.options, len(fit.group_names) > 1
    facts: summary.Facts = [("Quantile", number(q, "g")) for q in options.levels]
    facts += [
        ("Groups", number(len(fit.group_names), "d")),
        (options.estimator.loss.fit_measure, number(estimates.prsquared(), ".4f")),
        ("Direct effect", fit.steps.direct),
        ("Least regime", f"{fit.steps.min_share:.3g}"),
        ("Entity effects", options.entity_effects),
    ]
    tables = [summary.header([estimates], facts, title="Panel Threshold {} Regression")]
    tables += [summary.groups_table(estimates, bandwidths=False), *_thresholds(estimates, listed)]
    tables += [_slopes(estimates, k, alpha) for k in listed]
    tables += summary.controls_table(estimates, alpha)
    notes = [
        f"Group {fit.group_names[k]}: " * several + _finding(estimates, fit.steps.groups[k])
        for k in listed
    ]
    notes += [*fit.data.notes, *fit.notes, *group_notes.cautions(estimates)]
    missing = frames.missing_intervals(estimates, estimates.pointwise())
    notes += filter(None, [missing, frames.missing_controls(estimates), estimates.dependence()])
    notes += corrections.on_causes([estimates])
    given = " The slopes' take the thresholds as known." * bool(len(estimates.grid) - 1)
    return Report(tables, [*notes, interval_notes.on_covariance(estimates) + given])


def _finding(estimates: Estimates, group: GroupSteps) -> str:
    """What the tests say of the count, and whether the steps are jumps."""
    count, pvalues = len(group.thresholds), group.tests[:, 1]
    if np.isnan(pvalues[0]):
        said = "The data allow no test for a threshold: lower min_share=, or use more periods."
    elif (supported := int(np.argmin(np.append(pvalues, 1) <= LEVEL))) == 0:
        said = f"There is no evidence of a threshold in the slopes ({p_value(pvalues[0])})."
    else:
        said = (
            f"The slopes change with {estimates.domain.name} ({p_value(pvalues[0])}), and the "
            f"tests call for {'at least ' * (supported == len(pvalues))}{_COUNTS[supported]}."
        )
    if not count:
        return said
    assert estimates.fit.steps
    if estimates.fit.steps.count is not None:
        said += f" The count was fixed at {count}."
    if np.isnan(group.curve_pvalue):
        return f"{said} The data cannot tell jumps from a smooth change."
    test = p_value(group.curve_pvalue / 2)
    verdicts = {
        "steps": f"Steps predict held-out data better than a smooth curve ({test}).",
        "curve": f"A smooth curve predicts held-out data better ({test}), so these are not jumps.",
        None: "The data cannot tell jumps from a smooth change: both predict held-out data about "
        "equally well.",
    }
    return f"{said} {verdicts[group.winner]}"


def _thresholds(estimates: Estimates, listed: list[int]) -> Iterator[Table]:
    names, texts, groups = estimates.fit.group_names, estimates.domain.texts, steps.of(estimates)
    several = len(names) > 1
    rows = [
        [*[names[k]] * several, *texts(np.array([each.at, each.lower, each.upper]))]
        for k in listed
        for each in groups[k].thresholds
    ]
    if rows:
        headers = [*["group"] * several, estimates.domain.name, "[0.025", "0.975]"]
        yield Table(rows, headers, "Thresholds", "l" + "r" * (len(headers) - 1))
    rows = [
        [
            *[names[k]] * several,
            f"{count} against {count + 1}",
            number(score, ".2f"),
            number(p, ".3f"),
        ]
        for k in listed
        for count, (score, p) in enumerate(groups[k].tests)
    ]
    headers = [*["group"] * several, "thresholds", "largest z", "P"]
    yield Table(rows, headers, "Tests for one more threshold", "l" * (1 + several) + "rr")


def _slopes(estimates: Estimates, code: int, alpha: float) -> Table:
    fit, found, rows = estimates.fit, estimates.pointwise()[code], []
    regimes = [each for each in steps.regimes(estimates) if each.group == code]
    ends = estimates.domain.texts(np.array([each.end for each in regimes]))
    spans = [f"to {end}" for end in ends[:-1]] + [f"over {ends[-2]}" if ends[1:] else "all"]
    for j, term in enumerate(fit.data.term_names):
        varies = fit.data.panel.terms[j].shape.varies
        for each, span in zip(regimes if varies else regimes[:1], spans):
            count = each.nobs if varies else int(estimates.group_rows[code])
            keys = [term * (each.number == 1), span if varies else "all", number(count, "d")]
            rows.append([*keys, *summary.effect_cells(found, (each.point, j), alpha)])
    headers = ["term", estimates.domain.name, "rows", *summary.effect_headers([estimates], alpha)]
    title = f"Group {fit.group_names[code]}" if len(fit.group_names) > 1 else "Effects"
    return Table(rows, headers, title, "l" + "r" * (len(headers) - 1))
