"""The refined method's choice: the criterion's best count among those that the test admits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from fcqr._typing import Ints
from fcqr.grouping.calendar import FEWEST_DRAWS
from fcqr.grouping.homogeneity import Verdict
from fcqr.grouping.pilot import Pilot
from fcqr.grouping.reassign import Solution, at_labels, evaluate, reassign
from fcqr.grouping.records import Counts, Grouping
from fcqr.grouping.refine import Solutions, calibrated, one_group
from fcqr.grouping.sampling import Sample
from fcqr.grouping.scatter import Places
from fcqr.grouping.sizes import Floor
from fcqr.grouping.tree import by_falling_size

# Two normal scores for what is left within groups, added as by Stouffer: a level of about 2%.
_MOST_LEFT = 3.0
_MOST_REFITS = 10  # a guard; the groups settle in two or three

#: The pilot of the panel less its common parts, as they are fitted in the groups that it is given.
Refit = Callable[[Ints], Pilot]


@dataclass(frozen=True)
class CountRule:
    """The options that bear on the count, and a measure of what groups leave beyond noise."""

    n_groups: int | None
    max_groups: int
    floor: Floor
    alpha: float
    scatter_left: Callable[[Pilot, Ints], float]

    def most(self, n_entities: int) -> int:
        """The largest candidate count."""
        return min(max(self.max_groups, self.n_groups or 1), self.floor.most_groups(n_entities))


class Search:
    """The counts of one panel, each searched and tested only when that is needed.

    The test of one group is on ``tested``, a pilot of the same entities, if that is given.
    """

    def __init__(
        self,
        pilot: Pilot,
        rule: CountRule,
        tested: Pilot | None = None,
        sample: Sample | None = None,
    ) -> None:
        self.pilot, self.rule, self._sample = pilot, rule, sample or Sample.to_search(pilot)
        self.most = rule.most(int(pilot.informative.sum()))
        self._tested = tested or self._sample.pilot

    def with_own_factors(self, refit: Refit) -> Search:
        """The search again, with any factors, shocks or first stage in the likeliest groups.

        Fitted in one group, they take part of what sets the groups apart and scatter the rest. A
        sixth of real groupings are then lost, mostly as pieces of a cloud.
        """
        pilot, rule = self.pilot, self.rule
        count = pilot.shocks.count if pilot.shocks else pilot.panel.n_factors
        if not (count or pilot.provisional) or pilot.n_paths is not None:
            return self
        sample = Sample.to_scout(pilot)
        scout = self if sample.entities is None else Search(pilot, rule, self._tested, sample)
        if (rule.n_groups or scout.admitted) == 1:
            return self
        likeliest = rule.n_groups or max(scout.by_count.best_count(scout.admitted), 2)
        labels = scout.by_count[likeliest].labels
        if sample.entities is not None:
            labels = sample.nearest(labels, pilot.sieve)[0]
            pilot.release()
        return Search(refit(by_falling_size(_placed(labels, pilot))), rule, self._tested)

    @cached_property
    def by_count(self) -> Solutions:
        sample = self._sample
        return Solutions(calibrated(sample.pilot, self.most, sample.floor(self.rule.floor)))

    @property
    def homogeneity(self) -> Verdict:
        return self._tested.test(self._tested.whole)

    def pvalue(self, count: int) -> float:
        """The chance that noise gains as much from ``count`` groups over one fewer."""
        if count > 2:
            return self._sample.pilot.test(self.by_count[count - 1].labels).pvalue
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
        count = self.by_count.best_count(self.admitted) if self.admitted > 1 else 1
        while count > 1 and self.rule.alpha < 1 and not self._distinct(count):
            count -= 1
        return count

    def _distinct(self, count: int) -> bool:
        """Whether so many groups are more than pieces of a cloud of entities."""
        found, pilot = self.by_count[count], self._sample.pilot
        places = Places(self.by_count.likelihood, found)
        if places.may_be_skewed():
            return False
        if places.lie_apart():
            return True
        members = np.where(found.members.any(axis=0), found.labels, -1)
        split = -ndtri(min(self.pvalue(count + 1), 1 - 1 / FEWEST_DRAWS))
        return bool(split + self.rule.scatter_left(pilot, members) < _MOST_LEFT)

    @property
    def forced(self) -> bool:
        """Whether the criterion would rather have fewer groups than were asked for."""
        return self.by_count.best_count(self.count) < self.count

    @cached_property
    def _final(self) -> Solutions:
        """The solutions that give the groups.

        The criterion meets a forced count with groups as small as it may, which are the nearest
        thing to fewer. Such a count is therefore searched without the term for the groups' sizes.
        """
        by_count = self.by_count
        return (
            Solutions(replace(by_count.likelihood, equal_shares=True)) if self.forced else by_count
        )

    @cached_property
    def solution(self) -> Solution:
        """The groups at ``count``."""
        if self.count == 1:
            return one_group(self.pilot.likelihood(self.pilot.whole))
        return self._among_all(self._final, self.count)

    def _among_all(self, by_count: Solutions, count: int) -> Solution:
        """The groups at ``count``, carried from the entities that were searched to the rest."""
        found = by_count[count]
        if self._sample.entities is None:
            return found
        carried = self._sample.carried(found.labels, by_count.likelihood, self.rule.floor)
        start = evaluate(*carried)
        return reassign(carried.likelihood, start, start.members)

    def counts(self, last: int) -> Counts:
        """The criterion up to the count ``last``, and the p-values up to the next."""
        criterion = np.full(min(last + 1, self.most), np.nan)
        criterion[:last] = [self.by_count[k + 1].criterion for k in range(last)] if last > 1 else 0
        pvalue = [np.nan, *map(self.pvalue, range(2, len(criterion) + 1))]
        return Counts(criterion=criterion - np.nanmin(criterion), pvalue=np.array(pvalue))


def refined_groups(pilot: Pilot, rule: CountRule, refit: Refit) -> Grouping:
    """The refined method's groups. Those with their own time effects are ``refit`` to settle."""
    found = Search(pilot, rule).with_own_factors(refit)
    solution, pilot = found.solution, found.pilot
    if pilot.n_paths is not None and found.count > 1:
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
    labels = by_falling_size(placed := _placed(solution.labels, pilot))
    former = placed[np.unique(labels, return_index=True)[1]]
    return Grouping(
        labels=labels,
        evidence=solution.evidence[:, former],
        outlying=solution.marked,
        selection=None,
        informative=pilot.informative,
        shocks=pilot.shocks,
    )


def _placed(labels: Ints, pilot: Pilot) -> Ints:
    """The ``labels``, with the entities that tell nothing in the largest group."""
    return np.where(pilot.informative, labels, np.bincount(labels[pilot.informative]).argmax())


def given_groups(pilot: Pilot, labels: Ints) -> Grouping:
    """The caller's groups, with the evidence for them."""
    solution = at_labels(pilot.likelihood(labels), labels)
    return Grouping(
        labels=labels, evidence=solution.evidence, outlying=solution.marked, selection=None
    )
