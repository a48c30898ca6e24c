"""Improve a grouping: fit each group's curves, move each entity to its best, and repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.grouping.likelihood import Likelihood
from fcqr.smoothing.sieve import Losses

_MOST_ROUNDS = 25  # a guard; descents settle in a few
_MOST_OUTLYING = 0.1  # of the entities; more than that are a group, or the model is wrong
_SETTLED = 1e-3  # gain for each entity below which rounds stop


@dataclass(frozen=True, eq=False)
class Solution:
    """A grouping, its curves and its criterion."""

    labels: Ints  # (N,)
    outlying: Bools  # (N,)
    marked: Bools  # (N,) the outlying entities that are so by more than overfitting explains
    members: Bools  # (K, N): the entities that shape each group
    coef: Floats  # (K, L, p)
    fit: Losses  # each entity under its own group
    cost: Floats  # (N, K), the groups' shares included
    criterion: float

    @property
    def count(self) -> int:
        return len(self.coef)

    @property
    def evidence(self) -> Floats:
        """``(N, K)`` quasi-posterior probabilities."""
        odds = np.exp(self.cost.min(axis=1, keepdims=True) - self.cost)
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def evaluate(
    likelihood: Likelihood, coef: Floats, own: Floats, sizes: Ints, labels: Ints | None = None
) -> Solution:
    """Price every entity in every group. One without a label, or with -1, takes its cheapest."""
    sieve, n_entities, count = likelihood.sieve, len(own), len(coef)
    everyone = np.arange(n_entities)
    losses, effects = sieve.losses_by_group(coef, own)
    data_cost = likelihood.cost(losses)
    cost = data_cost - likelihood.log_shares(sizes)
    least = likelihood.least(count)
    if labels is None:
        labels = _cheapest(cost, likelihood.counted, least)
    labels = np.where(labels < 0, cost.argmin(axis=1), labels)
    excess = cost[everyone, labels] - likelihood.alone
    outlying = _outlying(excess, labels, likelihood.counted, least)
    marked = outlying & (excess > likelihood.overfitting)
    members = (labels == np.arange(count)[:, None]) & likelihood.counted & ~outlying
    shares = likelihood.log_shares(members.sum(axis=1))
    paid = np.where(outlying, likelihood.alone, data_cost[everyone, labels] - shares[labels])
    fit = sieve.losses(labels, coef, effects[everyone, labels])
    criterion = float(paid[likelihood.counted].sum() + count * likelihood.penalty)
    return Solution(labels, outlying, marked, members, coef, fit, cost, criterion)


def at_labels(likelihood: Likelihood, labels: Ints) -> Solution:
    """The solution that keeps ``labels`` as they are."""
    coef, fit = likelihood.sieve.fit(labels)
    return evaluate(likelihood, coef, fit.own, np.bincount(labels[labels >= 0]), labels)


def reassign(likelihood: Likelihood, near: Solution, members: Bools) -> Solution:
    """Descend from the groups ``members`` ``(K, N)``, with first curves expanded at ``near``."""
    sieve = likelihood.sieve
    coef = sieve.minimiser(*sieve.quadratic(near.fit, near.coef[near.labels]), members)
    best = evaluate(likelihood, coef, near.fit.own, members.sum(axis=1))
    stride = 1.0
    for _ in range(_MOST_ROUNDS):
        members = best.members
        coef = sieve.minimiser(*sieve.quadratic(best.fit, best.coef[best.labels]), members)
        coef = best.coef + stride * (coef - best.coef)
        trial = evaluate(likelihood, coef, best.fit.own, members.sum(axis=1))
        gain = best.criterion - trial.criterion
        if gain > 0:
            best = trial
        else:
            stride /= 3
        if abs(gain) < max(0.3, _SETTLED * len(best.labels)) or stride < 0.1:
            break
    return best


def _cheapest(cost: Floats, counted: Bools, least: int) -> Ints:
    """Each entity's cheapest group, except that every group keeps ``least`` counted ones."""
    labels, regret = cost.argmin(axis=1), cost - cost.min(axis=1, keepdims=True)
    sizes = np.bincount(labels[counted], minlength=cost.shape[1])
    for k in np.flatnonzero(sizes < least):
        for i in np.argsort(regret[:, k], kind="stable"):
            if sizes[k] == least:
                break
            if counted[i] and sizes[labels[i]] > least:
                sizes[labels[i]] -= 1
                labels[i], sizes[k] = k, sizes[k] + 1
    return labels


def _outlying(excess: Floats, labels: Ints, counted: Bools, least: int) -> Bools:
    """The entities that gain most from curves of their own, leaving each group ``least``."""
    outlying = np.zeros(len(labels), dtype=bool)
    sizes = np.bincount(labels[counted], minlength=labels.max() + 1)
    worst = np.argsort(-excess, kind="stable")[: int(np.ceil(_MOST_OUTLYING * len(labels)))]
    for i in worst[excess[worst] > 0]:
        if sizes[labels[i]] > least:
            outlying[i], sizes[labels[i]] = True, sizes[labels[i]] - 1
    return outlying
