"""The refined method: the best grouping found at each count, under one likelihood."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from fcqr._typing import Ints
from fcqr.grouping.likelihood import Likelihood, pilot_likelihood, suited_likelihood
from fcqr.grouping.moves import Expansion
from fcqr.grouping.reassign import Solution, at_labels, reassign
from fcqr.panel.arrays import Panel
from fcqr.runtime import Runner
from fcqr.smoothing.estimator import Estimator

_PASSES = 2  # of splits and mergers; each costs as much as the first search
_WORTHWHILE = 1.0  # a fall in the criterion that earns a solution's neighbours another try

Search = Callable[[], list[Solution]]


def refine(panel: Panel, estimator: Estimator, cuts: list[Ints], runner: Runner) -> list[Solution]:
    """Solutions with 1, 2, ... groups, as many as the tree's ``cuts``.

    Each count is tried from the tree, by splitting a group of the count below, and by merging
    two of the count above. Entities labelled -1 in the cuts only join groups that others shape.
    """
    likelihood = _likelihood(panel, estimator, cuts, runner)
    whole = _one_group(likelihood)
    top = min(len(cuts) + 1, int(likelihood.counted.sum()))
    best = {1: whole}

    def from_tree(labels: Ints) -> list[Solution]:
        return [reassign(likelihood, whole, labels == np.arange(labels.max() + 1)[:, None])]

    def run(searches: list[Search]) -> set[int]:
        """Keep the best solution at each count, and return the counts that improved."""
        improved = set()
        for found in runner.map(lambda f: f(), searches, "Refining groups", 50 * panel.nobs):
            for solution in found:
                held = best.setdefault(solution.count, solution)
                if solution.criterion < held.criterion:
                    best[solution.count] = solution
                if solution.criterion < held.criterion - _WORTHWHILE:
                    improved.add(solution.count)
        return improved

    chain: Search = partial(_split_up_to, likelihood, whole, top)
    to_split = run([chain, *(partial(from_tree, labels) for labels in cuts[:0:-1])])
    to_merge = set(best)
    for _ in range(_PASSES):
        searches: list[Search] = [
            partial(_merge, likelihood, best[k]) for k in sorted(to_merge)[::-1] if k > 2
        ]
        searches += [
            partial(_split_up_to, likelihood, best[k], k + 1)
            for k in sorted(to_split)[::-1]
            if k < len(cuts)
        ]
        to_split = to_merge = run(searches)
    return [best[count] for count in range(1, len(cuts) + 1)]


def assess(panel: Panel, estimator: Estimator, labels: Ints, runner: Runner) -> Solution:
    """The evidence for groups found some other way. Entities labelled -1 are placed."""
    return at_labels(pilot_likelihood(panel, estimator, labels, runner), labels)


def improve(panel: Panel, estimator: Estimator, labels: Ints, runner: Runner) -> Solution:
    """Descend from ``labels``, at their count."""
    likelihood = pilot_likelihood(panel, estimator, labels, runner)
    start = at_labels(likelihood, labels)
    return reassign(likelihood, start, start.members)


def _likelihood(panel: Panel, estimator: Estimator, cuts: list[Ints], runner: Runner) -> Likelihood:
    """Calibrate on a rough grouping, so that differences between groups do not pass for noise."""
    pilot = pilot_likelihood(panel, estimator, cuts[-1], runner)
    rough = _one_group(pilot)
    while rough.count < len(cuts):
        (finer,) = _split_up_to(pilot, rough, rough.count + 1)
        if finer.criterion > rough.criterion:
            break
        rough = finer
    labels = np.where(rough.members.any(axis=0), rough.labels, -1)
    return suited_likelihood(pilot, estimator, labels, rough.fit.resid, runner)


def _one_group(likelihood: Likelihood) -> Solution:
    whole = at_labels(likelihood, np.where(likelihood.counted, 0, -1))
    return reassign(likelihood, whole, whole.members) if whole.outlying.any() else whole


def _split_up_to(likelihood: Likelihood, start: Solution, count: int) -> list[Solution]:
    solutions = [start]
    while (near := solutions[-1]).count < count:
        found = [reassign(likelihood, near, s) for s in Expansion(likelihood, near).splits()]
        solutions.append(min(found, key=lambda solution: solution.criterion))
    return solutions[1:]


def _merge(likelihood: Likelihood, near: Solution) -> list[Solution]:
    return [reassign(likelihood, near, Expansion(likelihood, near).merge())]
