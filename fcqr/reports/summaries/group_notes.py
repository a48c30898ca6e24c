"""What a summary says about the groups: how many there are, and how sure that is."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np

from fcqr.estimates.fitted import Estimates
from fcqr.fitting.diagnostics import short_series
from fcqr.fitting.shocks import DOUBTED
from fcqr.fitting.short import why_one_group
from fcqr.grouping import Shocks, unchecked
from fcqr.text import p_value

_USUAL_LEVEL = 0.05  # for the sentences, where the test had no part in the choice
_NEAR = 2.0  # a p-value within this factor of the level is a close call
_NEAR_TIE = 3.0  # in the criterion: odds of 20 to 1
_UNEVEN = 0.025  # the note on a continuum is an aside, so it should seldom be idle
_UNSEEN = "Differences too small for these data to show may remain."
_PLACED = 0.9  # of the entities, if no more than one group is possible for them
# A skewed cloud is cut into its bulk and its tail, and the cut runs through many entities.
_BULK = 2 / 3  # of the entities, in the largest group
_ON_THE_CUT = 1 / 3  # entities that could be in another group, over those outside the bulk


def headline(estimates: Estimates) -> str:
    """How many groups there are, and what the test says of that."""
    fit = estimates.fit
    count, options = len(fit.group_names), fit.options
    if fit.grouping.held_out:
        return "The groups were formed on other periods, so test_difference() can compare them."
    if not fit.grouping.estimated:
        return "The groups were given."
    if reason := why_one_group(fit.data, options):
        return f"One group was fitted, since {reason}."
    if _tested(estimates):
        return _on_choice(estimates)
    if options.n_groups is not None:
        choice = f"The number of groups was fixed at {count}."
    else:
        rule = "paper's ratio" if options.method == "paper" else "information criterion"
        choice = f"The {rule} chose {_groups(count)}."
    return f"{choice} {_on_support(estimates)}"


def headline_of_levels(levels: Sequence[Estimates]) -> str:
    """The levels' headlines. Those that differ only in their p-values are said once."""
    alike: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for estimates in levels:
        parts = re.split(r"(?<=\(p = )([\d.]+)", headline(estimates))
        alike.setdefault(tuple(parts[::2]), {})[f"{estimates.fit.options.q:g}"] = parts[1::2]
    sentences = []
    for words, pvalues in alike.items():
        listed = [
            ", ".join(each if len(set(each)) > 1 else each[:1]) for each in zip(*pvalues.values())
        ]
        where = f"At q = {', '.join(pvalues)}: " * (len(alike) > 1)
        sentences.append(where + "".join(map("".join, zip_longest(words, listed, fillvalue=""))))
    text = " ".join(sentences)
    return text.replace(f" {_UNSEEN}", "", max(text.count(_UNSEEN) - 1, 0))


def cautions(estimates: Estimates) -> Iterator[str]:
    """Shocks, a continuum, short series, and the dependence that the test could not allow for."""
    fit, evidence = estimates.fit, estimates.evidence
    if not fit.grouping.estimated or why_one_group(fit.data, fit.options):
        return
    yield from _on_shocks(fit.grouping.shocks if fit.options.n_groups != 1 else None)
    count = len(fit.group_names)
    pvalue = evidence.within() if count > 1 and not estimates.entities.real().any() else 1.0
    uneven = pvalue <= _UNEVEN
    overlap = count > 1 and not uneven and _may_be_tail(estimates)
    if uneven:
        yield (
            f"Entities also differ within their groups ({p_value(pvalue)}), so the groups may only "
            "cut a range of effects into parts. See heterogeneity() and plot_entities()."
        )
    elif overlap:
        yield (
            f"The smaller group{'s' * (count > 2)} may be only the long tail of one range of "
            "effects, since the groups overlap. Look for a gap in plot_entities(shrink=False) "
            "before you treat them as kinds."
        )
    short = short_series(fit.data)
    if short and fit.options.n_groups != 1 and not any(short in note for note in fit.notes):
        if count == 1:
            yield f"Only groups that differ widely could show, {short}."
        elif not overlap and np.mean(evidence.possible().sum(axis=1) == 1) <= _PLACED:
            yield f"Many entities could belong to another group, {short}. See membership."
    yield from filter(None, [unchecked(fit.data.panel)])


def _on_shocks(shocks: Shocks | None) -> Iterator[str]:
    if shocks and shocks.count:
        taken = "one common shock" if shocks.count == 1 else f"{shocks.count} common shocks"
        yield (f"The search for groups took out {taken}, which the reported effects leave in.")
    if shocks and shocks.trends:
        yield (
            "The residuals drift, as levels do, so the search for groups took out a trend for each "
            "entity. Trends can bias the effects: compare a fit of differences."
        )
    if shocks and shocks.held_back:
        yield "The search left in a common shock that moves with a regressor which entities share."


def _may_be_tail(estimates: Estimates) -> bool:
    """Whether one group holds most entities and runs into the others."""
    bulk, total = estimates.sizes.max(), estimates.sizes.sum()
    if bulk < _BULK * total:
        return False
    unsure = np.sum(estimates.evidence.possible().sum(axis=1) > 1)
    return bool(unsure >= _ON_THE_CUT * (total - bulk))


def _tested(estimates: Estimates) -> bool:
    """Whether the test had a part in choosing the count."""
    return estimates.fit.grouping.counts is not None


def _on_choice(estimates: Estimates) -> str:
    fit = estimates.fit
    count, alpha = len(fit.group_names), fit.options.group_alpha
    pvalue = estimates.evidence.deciding_counts().pvalue
    if count == 1 and pvalue[1] <= alpha:
        return (
            f"Entities differ ({p_value(pvalue[1])}), but by degree: they form no distinct groups. "
            "See heterogeneity() and plot_entities()."
        )
    if count == 1:
        strength = "only weak" if pvalue[1] <= alpha * _NEAR else "no"
        rest = _UNSEEN
        if estimates.entities.real().any():
            rest = "Their effects differ by degree, as heterogeneity() shows."
        return (
            f"There is {strength} evidence that entities form groups ({p_value(pvalue[1])}). {rest}"
        )
    found = f"{count} groups ({p_value(pvalue[count - 1])})"
    if any(note.startswith(DOUBTED) for note in fit.notes):
        return f"The search finds {found}, but they may be false: see the notes."
    found = f"The data support {found}."
    if _is_close(estimates):
        return f"{found} The count is a close call, so compare it with others through regroup()."
    if len(pvalue) > count and pvalue[count] > alpha:
        return f"{found} There is no evidence of a further group ({p_value(pvalue[count])})."
    return found


def _is_close(estimates: Estimates) -> bool:
    """Whether a slightly different level or criterion would have given another count."""
    count, alpha = len(estimates.fit.group_names), estimates.fit.options.group_alpha
    criterion, pvalue = estimates.evidence.deciding_counts()
    barely_admitted = (pvalue[1:count] > alpha / _NEAR).any()
    barely_refused = len(pvalue) > count and alpha < pvalue[count] <= alpha * _NEAR
    rivals = np.delete(criterion, count - 1) - criterion[count - 1]
    return bool(barely_admitted or barely_refused or (np.abs(rivals) < _NEAR_TIE).any())


def _on_support(estimates: Estimates) -> str:
    """The test's view of a count that it did not choose."""
    count, evidence = len(estimates.fit.group_names), estimates.evidence
    first = evidence.homogeneity().pvalue
    if count == 1 and first > _USUAL_LEVEL:
        return f"There is no evidence that entities form groups ({p_value(first)})."
    steps = np.r_[first, evidence.counts().pvalue[2:count] if count > 2 else []]
    if (failed := np.flatnonzero(steps > _USUAL_LEVEL)).size:
        step = int(failed[0])
        return (
            f"These groups may be noise: there is no evidence of more than {_groups(step + 1)} "
            f"({p_value(steps[step])})."
        )
    if count == 1 or np.isnan(steps[-1]):
        return f"Entities differ by more than noise explains ({p_value(first)})."
    return f"There is evidence of more than {_groups(count - 1)} ({p_value(steps[-1])})."


def _groups(count: int) -> str:
    return "one group" if count == 1 else f"{count} groups"
