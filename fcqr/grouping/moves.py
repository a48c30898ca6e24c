"""Starting points with one group more or fewer, judged on the loss's quadratic expansion."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from fcqr._typing import Bools, Floats
from fcqr.grouping.likelihood import Likelihood
from fcqr.grouping.reassign import Solution

_ROUNDS = 6  # a split is only a start, which the descent then finishes


class Expansion:
    """Each entity's cost as a quadratic in the coefficients, around a solution."""

    def __init__(self, likelihood: Likelihood, solution: Solution) -> None:
        self._sieve, self._rate, self._solution = likelihood.sieve, likelihood.rate, solution
        self._weight, self._target = self._sieve.quadratic(
            solution.fit, solution.coef[solution.labels]
        )

    def splits(self) -> list[Bools]:
        """The best split of one group, and the outlying entities as a group."""
        members, scored = self._solution.members, []
        for k in np.flatnonzero(members.sum(axis=1) > 1):
            halves = self._halves(members[k])
            gain = self._cost(members[k, None]) - self._cost(halves)
            scored.append((gain, np.vstack([np.delete(members, k, axis=0), halves])))
        starts = [max(scored, key=lambda pair: pair[0])[1]] if scored else []
        if self._solution.outlying.sum() > bool(starts):
            starts.append(np.vstack([members, self._solution.outlying]))
        return starts

    def merge(self) -> Bools:
        """The cheapest merger of two groups."""
        members = self._solution.members
        apart = [self._cost(group[None]) for group in members]

        def price(pair: tuple[int, int]) -> float:
            a, b = pair
            return self._cost((members[a] | members[b])[None]) - apart[a] - apart[b]

        a, b = min(combinations(range(len(members)), 2), key=price)
        return np.vstack([np.delete(members, [a, b], axis=0), members[a] | members[b]])

    def _cost(self, members: Bools) -> float:
        coef = self._sieve.minimiser(self._weight, self._target, members)
        value = -sum(np.sum(self._target[m] * b) for m, b in zip(members, coef, strict=True)) / 2
        sizes = members.sum(axis=1)
        return float(self._rate * value - np.sum(sizes * np.log(sizes)))

    def _halves(self, group: Bools) -> Bools:
        """Two-means from a cut across the leading direction of the members' scores."""
        gram, weight, target = self._sieve.gram[group], self._weight[group], self._target[group]
        side = _leading_cut(self._whitened_scores(group))
        halves = np.zeros((2, len(group)), dtype=bool)
        for _ in range(_ROUNDS):
            halves[:, group] = side, ~side
            coef = self._sieve.minimiser(self._weight, self._target, halves)
            outer = np.einsum("klc,kld->klcd", coef, coef)
            cost = np.einsum("il,ilk->ki", weight, np.einsum("icd,klcd->ilk", gram, outer)) / 2
            cost = self._rate * (cost - np.einsum("ilc,klc->ki", target, coef))
            moved = np.less(*(cost - np.log(halves.sum(axis=1))[:, None]))
            if moved.all() or not moved.any() or (moved == side).all():
                break
            side = moved
        return halves

    def _whitened_scores(self, group: Bools) -> Floats:
        gram, weight = self._sieve.gram[group], self._weight[group]
        coef = self._sieve.minimiser(self._weight, self._target, group[None])[0]
        scores = self._target[group] - weight[..., None] * np.einsum("ick,lk->ilc", gram, coef)
        values, vectors = np.linalg.eigh(np.einsum("il,ick->lck", weight, gram))
        values = np.maximum(values, 1e-8 * values[:, -1:] + 1e-100)
        return np.asarray(np.einsum("ilc,lck->ilk", scores, vectors / np.sqrt(values)[:, None]))


def _leading_cut(scores: Floats) -> Bools:
    """The two-way cut along the first principal component with the most variance between."""
    points = scores.reshape(len(scores), -1)
    direction = np.linalg.eigh(np.einsum("ic,ik->ck", points, points))[1][:, -1]
    position = np.einsum("ic,c->i", points, direction)
    order, below = np.argsort(position, kind="stable"), np.arange(1, len(position))
    between = np.cumsum(position[order] - position.mean())[:-1] ** 2 / (below * below[::-1])
    side = np.zeros(len(position), dtype=bool)
    side[order[: between.argmax() + 1]] = True
    return side
