"""The refined method's search: the best grouping found at each count, under one likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fcqr._typing import Ints
from fcqr.grouping.likelihood import Likelihood, group_penalty, suited_likelihood
from fcqr.grouping.moves import split_one, with_one_fewer, with_one_more
from fcqr.grouping.pilot import Pilot
from fcqr.grouping.reassign import Solution, at_labels, reassign
from fcqr.grouping.sampling import Sample
from fcqr.grouping.sizes import Floor
from fcqr.grouping.splits import split_prices

_PASSES = 2  # of a split and a merger at each count; they help from about six groups on
_WORTHWHILE = 1.0  # a fall in the criterion that earns a solution another pass
_ROUGH_STEPS = 3  # of Newton's, between splits that serve only to take the groups out of the noise


class Solutions:
    """Solutions with 1, 2, ... groups, each found when it is first asked for.

    A count is reached by a split of the one below, and improved by a split and a merger. No
    solution depends on which others were asked for.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self._solutions = [one_group(likelihood)]
        self._above: Solution | None = None

    def __getitem__(self, count: int) -> Solution:
        while len(self._solutions) < count:
            self._add_group()
        return self._solutions[count - 1]

    def best_count(self, most: int) -> int:
        """The count up to ``most`` with the least criterion."""
        return min(range(1, most + 1), key=lambda count: self[count].criterion)

    def _add_group(self) -> None:
        likelihood = self.likelihood
        held = self._above or _split(likelihood, self._solutions[-1])
        for _ in range(_PASSES * (held.count < likelihood.counted.sum())):
            self._above = above = _split(likelihood, held)
            merged = reassign(likelihood, above, with_one_fewer(likelihood, above))
            gain = held.criterion - merged.criterion
            held = merged if gain > 0 else held
            if gain < _WORTHWHILE:
                break
        self._solutions.append(held)


def calibrated(pilot: Pilot, most: int, floor: Floor) -> Likelihood:
    """Calibrate on a rough grouping, so that differences between groups do not pass for noise.

    Calibrated on one group, the criterion misses two real ones in most placebo panels.
    """
    sample = Sample.to_calibrate(pilot)
    divided = sample.pilot.likelihood(_divided(sample.pilot, most))
    likelihood = replace(divided, floor=sample.floor(floor))
    rough = one_group(likelihood)
    while rough.count < most:
        finer = _split(likelihood, rough)
        if finer.criterion > rough.criterion:
            break
        rough = finer
    labels = np.where(rough.members.any(axis=0), rough.labels, -1)
    suited = suited_likelihood(likelihood, pilot.estimator, labels, rough.fit.resid)
    if sample.entities is None:
        return replace(suited, floor=floor)
    return sample.carried(labels, suited, floor).likelihood


def _divided(pilot: Pilot, count: int) -> Ints:
    """``count`` groups from splits alone, none so small that its curves would fit its noise."""
    labels, (sieve, coef, fit) = pilot.whole, pilot.fit(pilot.whole)
    penalty, least = group_penalty(sieve), Floor().at(count, int(pilot.informative.sum()))
    for k in range(1, count):
        members, before = labels == np.arange(k)[:, None], coef[labels.clip(0)]
        parts = split_one(sieve, before, fit, members, lambda n: split_prices(n, penalty, least))
        labels = np.where(parts[-1], k, labels)
        start = np.concatenate([coef, before[parts[-1]][:1]])
        coef, fit = sieve.fit(labels, (start, fit), steps=_ROUGH_STEPS)
    return labels


def one_group(likelihood: Likelihood) -> Solution:
    whole = at_labels(likelihood, np.where(likelihood.counted, 0, -1))
    return reassign(likelihood, whole, whole.members) if whole.outlying.any() else whole


def _split(likelihood: Likelihood, near: Solution) -> Solution:
    starts = with_one_more(likelihood, near)
    found = [reassign(likelihood, near, start) for start in starts]
    return min(found, key=lambda solution: solution.criterion)
