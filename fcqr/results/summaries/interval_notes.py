"""What a summary says about its intervals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fcqr.inference import AverageEffects, Influential, Pointwise
from fcqr.results.numbers.estimates import Estimates
from fcqr.results.summaries.text import some

_MOST_SAID = 3  # of one kind of note; more would bury the others


def on_covariance(estimates: Estimates) -> str:
    """What the standard errors allow for."""
    fit, panel = estimates.fit, estimates.fit.data.panel
    note = f"Standard errors are {estimates.covariance_label}."
    if fit.options.cov_type != "auto":
        return note
    if estimates.cov_type == "entity" and panel.period is not None:
        shocks = "further shared shocks" if panel.n_factors else "shared shocks"
        note += f" The entities show no sign of {shocks} that would widen them."
    if not panel.ordered:
        unseen = "Shared shocks" if panel.period is None else "Shared shocks that persist"
        note += f" {unseen} could not be checked; pass time= for that."
    return note


def on_estimates(estimates: Estimates, quartiles: bool) -> Iterator[str]:
    """What needs care in the averages and, if the summary shows them, at the ``quartiles``."""
    yield from on_influential(estimates)
    yield from _on_tails(estimates)
    yield from _on_outside(estimates, quartiles)


def on_influential(estimates: Estimates) -> Iterator[str]:
    """Name the few rows, or the one entity, on which an estimate rests."""
    notes = []
    for name, found in zip(estimates.fit.group_names, estimates.influential(), strict=True):
        for term in dict.fromkeys(each.term for each in found):
            notes.append(_carried(estimates, name, [each for each in found if each.term == term]))
    if notes:
        more = (
            f" The same holds for {len(notes) - _MOST_SAID} more terms."
            if len(notes) > _MOST_SAID
            else ""
        )
        advice = "Check those data, and compare the results without them."
        yield f"{' '.join(notes[:_MOST_SAID])}{more} {advice}"


def _carried(estimates: Estimates, group: object, found: list[Influential]) -> str:
    data = estimates.fit.data
    found = sorted(found, key=lambda each: (each.mass < 1, -each.share))
    found = [each for each in found if each.entity == found[0].entity]
    rows = np.array(list(dict.fromkeys(np.concatenate([each.rows for each in found]).tolist())))
    entities = data.entities[np.searchsorted(data.panel.starts, rows, side="right") - 1]
    if found[0].entity:
        what, names = "One entity carries", some(entities.unique())
    elif data.period_labels is None or data.panel.period is None:
        what = "A few rows carry"
        names = some(f"{e} in row {r}" for e, r in zip(entities, data.row_labels[data.rows[rows]]))
    else:
        codes = np.searchsorted(np.unique(data.panel.period), data.panel.period[rows])
        what = "A few rows carry"
        names = some(f"{e} in {t}" for e, t in zip(entities, data.period_labels[codes].astype(str)))
    place = "" if np.isnan(found[0].at) else estimates.domain.place(np.array([found[0].at]))
    where = f"{data.terms[found[0].term]} in group {group} {place}".strip()
    return f"{what} the estimate of {where}, with {found[0].share:.0%} of the leverage: {names}."


def _on_tails(estimates: Estimates) -> Iterator[str]:
    moved = np.array([each.moved for each in estimates.averages()])
    if moved.any():
        rows = np.maximum(np.rint(moved * [curve.panel.nobs for curve in estimates.curves]), 1)
        count = f"{rows.sum():,.0f} rows lie" if rows.sum() > 1 else "One row lies"
        yield (
            f"{count} where {estimates.domain.name} is too sparse to estimate a curve, in group "
            f"{some(estimates.fit.group_names[moved > 0])}. Averages take the curve there from "
            "the nearest value at which it can be estimated."
        )


def _on_outside(estimates: Estimates, quartiles: bool) -> Iterator[str]:
    """A note where the bias correction is larger than the interval's half-width."""
    fit, places = estimates.fit, []
    shown: list[list[AverageEffects] | list[Pointwise]] = [estimates.averages()]
    shown += [estimates.quartiles()] * quartiles
    for name, *records in zip(fit.group_names, *shown):
        gaps = np.vstack([abs(r.coef - r.coef_bc) > r.critical() * r.std_err for r in records])
        places += [f"{fit.data.terms[j]} in group {name}" for j in np.flatnonzero(gaps.any(axis=0))]
    if not places:
        return
    note = f"coef lies outside its own interval for {some(places, 4)}."
    if fit.options.dynamic is True:
        yield (
            f"{note} The lagged response biases coef by more than its error. Report coef_bc, "
            "which is corrected for that."
        )
        return
    remedies = ["a smaller pooled_bandwidth"]
    if fit.data.panel.time_effects == "none" and fit.data.panel.ordered:
        remedies.append("TimeEffects, if the entities share a trend or a cycle")
    yield (
        f"{note} The result depends on the smoothing: the curves or the entity effects bend "
        "within a window, which coef ignores and coef_bc allows for. Report coef_bc, and check it "
        f"with {' and with '.join(remedies)}."
    )
