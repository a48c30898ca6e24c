"""What a summary says about the groups: how many there are, and how sure that is."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np

from fcqr.fitting.diagnostics import short_series
from fcqr.grouping import unchecked
from fcqr.results.numbers.estimates import Estimates

_USUAL_LEVEL = 0.05  # for the sentences, where the test had no part in the choice
_NEAR = 2.0  # a p-value within this factor of the level is a close call
_NEAR_TIE = 3.0  # in the criterion: odds of 20 to 1
_UNEVEN = 0.025  # the note on a continuum is an aside, so it should seldom be idle


def headline(estimates: Estimates) -> str:
    """How many groups there are, and what the test says of that."""
    fit = estimates.fit
    count, options = len(fit.group_names), fit.options
    if fit.grouping.held_out:
        return (
            "The groups were formed on other periods than these curves, so test_difference can "
            "compare them."
        )
    if not fit.grouping.estimated:
        return "The groups were given."
    if _tested(estimates):
        close = " This is a close call." * _is_close(estimates)
        return _on_choice(estimates) + _on_scatter(estimates) + close
    if options.n_groups is not None:
        choice = f"The number of groups was fixed at {count}."
    else:
        rule = "paper's ratio" if options.method == "paper" else "criterion alone"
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
    return " ".join(sentences)


def cautions(estimates: Estimates) -> Iterator[str]:
    """A continuum, short series, and the dependence that the test could not allow for."""
    fit, evidence = estimates.fit, estimates.evidence
    if not fit.grouping.estimated:
        return
    count = len(fit.group_names)
    uneven = (count > 1 or _tested(estimates)) and not estimates.entities.real().any()
    if uneven and (pvalue := evidence.within()) <= _UNEVEN:
        yield (
            f"Entities still differ within their group{'s' * (count > 1)} ({_p(pvalue)}). They may "
            f"differ by degree, so read {'the groups' if count > 1 else 'its curves'} as a summary "
            "of a continuum, and see heterogeneity()."
        )
    short = short_series(fit.data)
    if short and fit.options.n_groups != 1 and not any(short in note for note in fit.notes):
        several = count > 1 and np.mean(evidence.possible().sum(axis=1) == 1) > 0.9
        yield from [] if several else [short]
    yield from filter(None, [unchecked(fit.data.panel)])


def _tested(estimates: Estimates) -> bool:
    """Whether the test had a part in choosing the count."""
    return estimates.fit.grouping.counts is not None


def _on_choice(estimates: Estimates) -> str:
    count, alpha = len(estimates.fit.group_names), estimates.fit.options.group_alpha
    pvalue = estimates.evidence.deciding_counts().pvalue
    if count > 1:
        found = (
            f"The data support {count} groups: noise with this panel's dependence seldom gains as "
            f"much over {_groups(count - 1)} ({_p(pvalue[count - 1])})."
        )
        if len(pvalue) > count and pvalue[count] > alpha:
            found += f" It could give what a further group gains ({_p(pvalue[count])})."
        return found
    if pvalue[1] > alpha:
        return (
            "The data show no groups: noise with this panel's dependence could give what a second "
            f"group gains ({_p(pvalue[1])}). That does not prove the entities alike."
        )
    return (
        f"Entities differ by more than noise explains ({_p(pvalue[1])}), but they do not fall "
        "into distinct groups."
    )


def _on_scatter(estimates: Estimates) -> str:
    best = int(np.nanargmin(estimates.evidence.deciding_counts().criterion)) + 1
    if best <= len(estimates.fit.group_names):
        return ""
    return f" The criterion favours {best} groups, but those only cut up an even scatter."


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
    if count == 1:
        verdict = "differ by more than noise explains" if first <= _USUAL_LEVEL else "may be alike"
        return f"Entities {verdict} ({_p(first)})."
    steps = np.r_[first, evidence.counts().pvalue[2:count] if count > 2 else []]
    if (failed := np.flatnonzero(steps > _USUAL_LEVEL)).size:
        step = int(failed[0])
        return (
            f"These groups may be noise, which with this panel's dependence could give what "
            f"{step + 2} groups gain over {step + 1} ({_p(steps[step])})."
        )
    if np.isnan(steps[-1]):
        return f"Entities differ by more than noise explains ({_p(first)})."
    return (
        f"Noise with this panel's dependence seldom gains as much over {_groups(count - 1)} "
        f"({_p(steps[-1])})."
    )


def _groups(count: int) -> str:
    return "one group" if count == 1 else f"{count} groups"


def _p(pvalue: float) -> str:
    return f"p = {pvalue:.3f}" if pvalue < 0.1 else f"p = {pvalue:.2f}"
