"""The refined method's choice: the criterion's best count among those that the test admits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fcqr._typing import Ints
from fcqr.grouping.homogeneity import Verdict
from fcqr.grouping.pilot import Pilot
from fcqr.grouping.reassign import Solution, at_labels, evaluate, reassign
from fcqr.grouping.records import Counts, Grouping
from fcqr.grouping.refine import Ladder, calibrated, one_group
from fcqr.grouping.sampling import Sample
from fcqr.grouping.scatter import distinct_count
from fcqr.grouping.sizes import Floor
from fcqr.grouping.tree import by_falling_size

_MOST_REFITS = 10  # a guard; the groups settle in two or three

#: The pilot of the panel less its common parts, as they are fitted in the groups that it is given.
Refit = Callable[[Ints], Pilot]


@dataclass(frozen=True)
class Rule:
    """The options that bear on the count."""

    n_groups: int | None
    max_groups: int
    floor: Floor
    alpha: float

    def most(self, n_entities: int) -> int:
        """The largest candidate count."""
        return min(max(self.max_groups, self.n_groups or 1), self.floor.most_groups(n_entities))


class Search:
    """The counts of one panel, each searched and tested only when that is needed.

    One group is tested in the search ``first``, if the common parts have since been refitted.
    """

    def __init__(
        self, pilot: Pilot, rule: Rule, first: Search | None = None, sample: Sample | None = None
    ) -> None:
        self.pilot, self.rule = pilot, rule
        self.most = rule.most(int(pilot.informative.sum()))
        self._sample: Sample = sample or Sample.to_search(pilot)
        self._first = (first or self)._sample.pilot

    @cached_property
    def ladder(self) -> Ladder:
        sample = self._sample
        return Ladder(calibrated(sample.pilot, self.most, sample.floor(self.rule.floor)))

    @property
    def homogeneity(self) -> Verdict:
        return self._first.test(self._first.whole)

    def pvalue(self, count: int) -> float:
        """The chance that noise gains as much from ``count`` groups over one fewer."""
        if count > 2:
            return self._sample.pilot.test(self.ladder[count - 1].labels).pvalue
        return self.homogeneity.pvalue

    @cached_property
    def admitted(self) -> int:
        """The last count before the first that the test refuses."""
        count, alpha = 1, self.rule.alpha
        while count < self.most and (alpha == 1 or self.pvalue(count + 1) <= alpha):
            count += 1
        return count

    @cached_property
    def count(self) -> int:
        if self.rule.n_groups:
            return self.rule.n_groups
        count = self.ladder.best_count(self.admitted) if self.admitted > 1 else 1
        # Two groups that leave no more than noise cannot be told from a scatter, and stand.
        if count == 1 or self.rule.alpha == 1 or self.pvalue(3) > self.rule.alpha:
            return count
        solutions = [self.ladder[k + 1] for k in range(count)]
        return distinct_count(self.ladder.likelihood.sieve, solutions, self.pvalue(count + 1))

    @property
    def forced(self) -> bool:
        """Whether the criterion would rather have fewer groups than were asked for."""
        return self.ladder.best_count(self.count) < self.count

    @cached_property
    def _final(self) -> Ladder:
        """The ladder that gives the groups.

        The criterion meets a forced count with groups as small as it may, which are the nearest
        thing to fewer. Such a count is therefore searched without the term for the groups' sizes.
        """
        ladder = self.ladder
        return Ladder(replace(ladder.likelihood, equal_shares=True)) if self.forced else ladder

    @property
    def found(self) -> Solution:
        """The groups at ``count``, among the entities that were searched."""
        return self._final[self.count]

    @cached_property
    def solution(self) -> Solution:
        """The same among all the entities."""
        if self.count == 1:
            return one_group(self.pilot.likelihood(self.pilot.whole))
        found, ladder = self.found, self._final
        if self._sample.entities is None:
            return found
        carried = self._sample.carried(found.labels, ladder.likelihood, self.rule.floor)
        start = evaluate(*carried)
        return reassign(carried.likelihood, start, start.members)

    def counts(self, last: int) -> Counts:
        """The criterion up to the count ``last``, and the p-values up to the next."""
        criterion = np.full(min(last + 1, self.most), np.nan)
        criterion[:last] = [self.ladder[k + 1].criterion for k in range(last)] if last > 1 else 0
        pvalue = [np.nan, *map(self.pvalue, range(2, len(criterion) + 1))]
        return Counts(criterion=criterion - np.nanmin(criterion), pvalue=np.array(pvalue))


def search(pilot: Pilot, rule: Rule, refit: Refit | None) -> Search:
    """Search, and look again once the common parts are refitted in the groups found.

    Fitted to one group, they hold some of the differences between the true ones. The groups'
    own time effects would suit the groups found, so they do not bear on the count.
    """
    first = Search(pilot, rule)
    if refit is None or pilot.n_paths is not None:
        return first
    # The refit needs only rough groups, and a sample of a large panel gives them.
    sample = Sample.to_calibrate(pilot)
    if sample.entities is not None and (rough := Search(pilot, rule, sample=sample)).count > 1:
        return Search(refit(sample.placed(rough.found.labels)), rule, first)
    return first if first.count == 1 else Search(refit(first.solution.labels), rule, first)


def refined_groups(pilot: Pilot, rule: Rule, refit: Refit | None) -> Grouping:
    """The groups of the refined method. ``refit`` is ``None`` where there are no common parts."""
    found = search(pilot, rule, refit)
    solution = found.solution
    if refit and pilot.n_paths is not None and found.count > 1:
        for _ in range(_MOST_REFITS):
            labels = solution.labels
            likelihood = refit(labels).likelihood(np.where(pilot.informative, labels, -1))
            likelihood = replace(likelihood, floor=rule.floor, equal_shares=found.forced)
            start = at_labels(likelihood, labels)
            solution = reassign(likelihood, start, start.members)
            if np.array_equal(solution.labels, labels):
                break
    tested = rule.n_groups is None and rule.alpha < 1 and found.most > 1
    return replace(
        numbered(solution, pilot),
        counts=np.array(found.counts(found.admitted)) if tested else None,
        homogeneity=np.array(found.homogeneity) if tested else None,
    )


def numbered(solution: Solution, pilot: Pilot) -> Grouping:
    """The record of estimated groups, in order of falling size."""
    largest = np.bincount(solution.labels[pilot.informative]).argmax()
    placed = np.where(pilot.informative, solution.labels, largest)
    labels = by_falling_size(placed)
    former = placed[np.unique(labels, return_index=True)[1]]
    return Grouping(
        labels=labels,
        evidence=solution.evidence[:, former],
        outlying=solution.marked,
        selection=None,
        informative=pilot.informative,
    )


def given_groups(pilot: Pilot, labels: Ints) -> Grouping:
    """The caller's groups, with the evidence for them."""
    solution = at_labels(pilot.likelihood(labels), labels)
    return Grouping(
        labels=labels, evidence=solution.evidence, outlying=solution.marked, selection=None
    )
