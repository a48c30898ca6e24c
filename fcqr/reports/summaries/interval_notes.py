"""What a summary says about its intervals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from fcqr.estimates.fitted import Estimates
from fcqr.inference import COVARIANCES, MANY_PERIODS, has_many_periods
from fcqr.panel.frames.labels import in_groups
from fcqr.reports.influential import on_decisive
from fcqr.reports.summaries.entities import MOST_GROUPS
from fcqr.text import p_value, some

_LEVEL = 0.05


def on_covariance(estimates: Estimates) -> str:
    """What the standard errors allow for."""
    fit, panel = estimates.fit, estimates.fit.data.panel
    (name, lags), clusters = estimates.covariance(), fit.clusters
    unit = "entity" if clusters is None else f"cluster= ({clusters.max() + 1:,} clusters)"
    note = f"Standard errors are {COVARIANCES[name].label.format(unit)}"
    if lags:
        note += f", with {lags} lag{'s' * (lags != 1)}"
    elif lags is None and not (fit.has_lagged_response and name == "two-way"):
        note += ", and allow for shocks that persist"
    note += "."
    if fit.options.bias == "auto" and not fit.steps:
        note += " They include an allowance for smoothing bias."
    if fit.options.cov_type != "auto":
        return note
    if panel.period is not None and not has_many_periods(panel) and estimates.cov_type != "two-way":
        note += f" Under {MANY_PERIODS} periods are too few to cluster by."
    if not panel.ordered:
        unseen = "shared shocks" if panel.period is None else "shared shocks that persist"
        note += f" To allow for {unseen}, pass time=."
    return note


def on_estimates(estimates: Estimates) -> Iterator[str]:
    """What needs care in the averages."""
    yield from on_decisive(estimates)
    yield from _on_tails(estimates)


def on_constancy(estimates: Estimates) -> Iterator[str]:
    """Which effects change along their curves."""
    names, index = estimates.fit.group_names, estimates.domain.name
    for k, test in enumerate(estimates.constancy() if index and len(names) <= MOST_GROUPS else []):
        tested = [
            (t, p) for t, p in zip(estimates.fit.data.term_names, test.pvalue) if np.isfinite(p)
        ]
        sentences = []
        for changes, start in ((True, "The"), (False, "There is no evidence that the")):
            if terms := [f"{t} ({p_value(p)})" for t, p in tested if (p <= _LEVEL) == changes]:
                noun, verb = ("effect", "changes") if len(terms) == 1 else ("effects", "change")
                listed = " and ".join(terms) if len(terms) < 3 else some(terms)
                sentences.append(f"{start} {noun} of {listed} {verb} with {index}.")
        if sentences:
            yield f"Group {names[k]}: " * (len(names) > 1) + " ".join(sentences)


def on_constancy_of(fits: Mapping[str, Estimates], name: str) -> Iterator[str]:
    """The same for several fits, whose keys follow ``name`` in a sentence."""
    found: dict[tuple[str, str], dict[str, float]] = {}
    for key, whole in fits.items():
        names = whole.fit.group_names
        for view in whole.by_index if whole.domain.name and len(names) <= MOST_GROUPS else ():
            for k, test in enumerate(view.constancy()):
                for term, p in zip(view.fit.data.term_names, test.pvalue):
                    effect = f"effect of {term}" + f" in group {names[k]}" * (len(names) > 1)
                    if np.isfinite(p):
                        found.setdefault((effect, view.domain.name), {})[key] = p
    sentences = []
    for (effect, index), pvalues in found.items():
        least = min(pvalues.values())
        if changing := [f"{key} ({p_value(p)})" for key, p in pvalues.items() if p <= _LEVEL]:
            rest = "; elsewhere there is no evidence of that" * (len(changing) < len(pvalues))
            sentences.append(
                f"The {effect} changes with {index} at {name}{some(changing, 6)}{rest}."
            )
            if _LEVEL / len(pvalues) < least:
                sentences.append(f"Among {len(pvalues)} tests, that could be chance.")
        else:
            smallest = f"the least is {p_value(least)}"
            sentences.append(
                f"There is no evidence that the {effect} changes with {index} ({smallest})."
            )
    if sentences:
        yield " ".join(sentences)


def _on_tails(estimates: Estimates) -> Iterator[str]:
    moved = np.array([each.moved for each in estimates.averages()])
    if moved.any():
        rows = np.maximum(np.rint(moved * estimates.group_rows), 1)
        count = f"{rows.sum():,.0f} rows lie" if rows.sum() > 1 else "One row lies"
        yield (
            f"{count} where {estimates.domain.name} is too sparse to estimate a curve"
            f"{in_groups(estimates.fit.group_names, moved > 0)}. Averages count them at the "
            "nearest value where it can be estimated."
        )
