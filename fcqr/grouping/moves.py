"""Starting points with one group more or fewer, judged on the loss's quadratic expansion."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np

from fcqr._typing import Bools, Floats
from fcqr.grouping.likelihood import Likelihood
from fcqr.grouping.reassign import Solution
from fcqr.grouping.splits import best_splits
from fcqr.smoothing.sieve import Losses, Sieve


def split_one(
    sieve: Sieve, coef: Floats, fit: Losses, members: Bools, prices: Callable[[int], Floats]
) -> Bools:
    """``members`` ``(K, N)`` and a further group, from the split that gains most for its price.

    ``coef`` is by entity. If no group has two members, there is no further group.
    """
    weight, _ = sieve.quadratic(fit, coef)
    by_level = weight.mean(axis=0)
    scores = fit.score * (sieve.free_rows / fit.loss)[:, None, None] / np.sqrt(by_level)[:, None]
    curvature = np.mean(weight / by_level, axis=1)[:, None, None] * sieve.gram
    splits = {
        k: best_splits(scores[None, group], curvature[group], prices(int(group.sum())))
        for k, group in enumerate(members)
        if group.sum() > 1
    }
    if not splits:
        return members
    k = max(splits, key=lambda k: splits[k].gain[0] / splits[k].price[0])
    further = members[k].copy()
    further[members[k]] = splits[k].side[0]
    return np.vstack([members & ~further, further])


def with_one_more(likelihood: Likelihood, near: Solution) -> list[Bools]:
    """The best split of one group; and the outlying entities, as which a small group starts."""
    coef, members = near.coef[near.labels], near.members
    split = split_one(likelihood.sieve, coef, near.fit, members, likelihood.split_prices)
    starts = [split] if len(split) > near.count else []
    if near.outlying.sum() > bool(starts):
        starts.append(np.vstack([members, near.outlying]))
    return starts


def with_one_fewer(likelihood: Likelihood, near: Solution) -> Bools:
    """The cheapest merger of two groups."""
    sieve, members = likelihood.sieve, near.members
    weight, target = sieve.quadratic(near.fit, near.coef[near.labels])

    def cost(group: Bools) -> float:
        gain = np.sum(target[group] * sieve.minimiser(weight, target, group[None])) / 2
        size = group.sum(keepdims=True)
        return float(-likelihood.rate * gain - size @ likelihood.log_shares(size))

    apart = [cost(group) for group in members]

    def price(pair: tuple[int, int]) -> float:
        a, b = pair
        return cost(members[a] | members[b]) - apart[a] - apart[b]

    a, b = min(combinations(range(len(members)), 2), key=price)
    return np.vstack([np.delete(members, [a, b], axis=0), members[a] | members[b]])
