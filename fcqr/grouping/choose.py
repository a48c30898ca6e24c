"""From preliminary curves to groups, by either method."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np

from fcqr._typing import Floats, Ints, Method
from fcqr.grouping.ratio import deviation, noise_floor, ratios
from fcqr.grouping.records import Grouping, Selection
from fcqr.grouping.refine import assess, refine
from fcqr.grouping.tree import by_falling_size, complete_linkage, cut
from fcqr.panel.arrays import Panel
from fcqr.runtime import Runner
from fcqr.smoothing import EntityCurves, EntitySmoother, Estimator
from fcqr.smoothing.scaling import regressor_spread


def find_groups(
    smoother: EntitySmoother,
    curves: EntityCurves,
    *,
    method: Method,
    n_groups: int | None,
    max_groups: int,
    threshold: Literal["auto"] | float,
) -> Grouping:
    """Group the entities at every candidate count, and keep ``n_groups`` or the best count."""
    panel, estimator, runner = smoother.panel, smoother.estimator, smoother.runner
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
        linkage = complete_linkage(coef * regressor_spread(panel), curves.mass, runner)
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

    labels = by_falling_size(chosen.labels)
    former = chosen.labels[np.unique(labels, return_index=True)[1]]
    selection = Selection(linkage, leaves, deviations, ratio, omega, ratio_choice, criterion)
    return Grouping(labels, chosen.evidence[:, former], chosen.marked, selection)


def given_groups(panel: Panel, estimator: Estimator, labels: Ints, runner: Runner) -> Grouping:
    """The caller's groups, with the evidence for them."""
    solution = assess(panel, estimator, labels, runner)
    return Grouping(labels, solution.evidence, solution.marked, None)
