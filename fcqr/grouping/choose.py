"""From preliminary curves to groups, by either method."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np

from fcqr._typing import Floats, Ints, Method
from fcqr.grouping.ratio import deviation, noise_floor, ratios
from fcqr.grouping.reassign import Solution
from fcqr.grouping.records import Grouping, Selection
from fcqr.grouping.refine import assess, improve, refine
from fcqr.grouping.tree import by_falling_size, complete_linkage, cut
from fcqr.panel.arrays import Panel
from fcqr.runtime import Runner
from fcqr.smoothing import EntityCurves, EntitySmoother, Estimator
from fcqr.smoothing.design import term_columns
from fcqr.smoothing.scaling import spread


def find_groups(
    smoother: EntitySmoother,
    curves: EntityCurves,
    panel: Panel,
    *,
    method: Method,
    n_groups: int | None,
    max_groups: int,
    threshold: Literal["auto"] | float,
) -> Grouping:
    """Group the entities at every candidate count, and keep ``n_groups`` or the best count.

    The ``curves`` come from ``smoother``, and the search is made on ``panel``.
    """
    estimator, runner = smoother.estimator, smoother.runner
    leaves = np.flatnonzero(curves.usable)
    coef = curves.coef[leaves]
    counts = range(1, min(max(max_groups, n_groups or 1), len(leaves)) + 1)

    def cuts_of(linkage: Floats) -> list[Ints]:
        labels = np.full((len(counts), panel.n_entities), -1)
        labels[:, leaves] = [cut(linkage, count) for count in counts]
        return list(labels)

    linkage = complete_linkage(coef, curves.mass, runner)
    cuts = cuts_of(linkage)
    deviations = np.array([deviation(coef, curves.mass, labels[leaves]) for labels in cuts])

    def find_omega() -> float:
        return noise_floor(smoother, curves) if threshold == "auto" else float(threshold)

    if method == "paper":
        omega, criterion = find_omega(), None
    else:
        sizes = spread(smoother.panel, term_columns(smoother.panel))
        linkage = complete_linkage(coef * sizes, curves.mass, runner)
        search = partial(refine, panel, estimator, cuts_of(linkage), runner)
        solutions, omega = runner.both(search, find_omega, "Refining groups", 50 * panel.nobs)
        criterion = np.array([solution.criterion for solution in solutions])
        criterion -= criterion.min()

    ratio = ratios(deviations, omega)
    ratio_choice = int(ratio.argmin()) + 1
    if criterion is None:
        chosen = assess(panel, estimator, cuts[(n_groups or ratio_choice) - 1], runner)
    else:
        chosen = solutions[n_groups - 1 if n_groups else int(criterion.argmin())]

    selection = Selection(linkage, leaves, deviations, ratio, omega, ratio_choice, criterion)
    return _numbered(chosen, selection)


def improved(panel: Panel, estimator: Estimator, grouping: Grouping, runner: Runner) -> Grouping:
    """The same count of groups, with entities moved to those that suit ``panel``."""
    return _numbered(improve(panel, estimator, grouping.labels, runner), grouping.selection)


def _numbered(solution: Solution, selection: Selection | None) -> Grouping:
    labels = by_falling_size(solution.labels)
    former = solution.labels[np.unique(labels, return_index=True)[1]]
    return Grouping(labels, solution.evidence[:, former], solution.marked, selection)


def given_groups(panel: Panel, estimator: Estimator, labels: Ints, runner: Runner) -> Grouping:
    """The caller's groups, with the evidence for them."""
    solution = assess(panel, estimator, labels, runner)
    return Grouping(labels, solution.evidence, solution.marked, None)
