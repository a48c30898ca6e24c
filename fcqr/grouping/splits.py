"""The best split of a group in two under a quadratic loss, for many sets of scores at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from fcqr._typing import Bools, Floats

_ROUNDS = 3  # a split is a start for the descent, or is made alike for the sample and each draw
_RIDGE = 1e-6  # of the whole group's curvature; it settles what one half does not identify


class Splits(NamedTuple):
    """For each of ``B`` sets of scores, two halves and their steps from the group's curves."""

    side: Bools  # (B, E)
    common: Floats  # (B, L, p): the step that all the entities would take together
    apart: Floats  # (B, 2, L, p): each half's further step; the second is that of ``side``
    gain: Floats  # (B,): the fall in the loss that the further steps bring
    price: Floats  # (B,)


def split_prices(count: int, penalty: float, least: int = 1) -> Floats:
    """The criterion's price for parting 1, 2, ... of ``count`` entities from the rest.

    It is a group's ``penalty`` plus the entropy of the labels, and infinite where a half would
    have fewer than ``least``.
    """
    sizes = np.arange(1, count)
    prices = penalty + count * (entr(sizes / count) + entr(1 - sizes / count))
    return np.where(np.minimum(sizes, count - sizes) < min(least, count // 2), np.inf, prices)


def best_splits(scores: Floats, curvature: Floats, prices: Floats) -> Splits:
    """The splits with the most gain for their price.

    The entities have ``scores`` ``(B, E, L, p)``, at ``L`` levels, and ``curvature`` ``(E, p, p)``.
    """
    n_draws, count, n_levels, p = scores.shape
    root = _inverse_root(curvature.sum(axis=0))
    curvature, rank = root.T @ curvature @ root, root.shape[1]
    white = (scores.reshape(-1, p) @ root).reshape(n_draws, count, n_levels, rank)
    common = white.sum(axis=1)
    white -= np.tensordot(common, curvature, (2, 2)).transpose(0, 2, 1, 3)
    points, flat = white.reshape(n_draws, count, -1), curvature.reshape(count, -1)

    def descend(start: Floats) -> Splits:
        """Cut along a line, fit the halves, and take the line between them."""
        line = start.reshape(n_draws, n_levels, rank)
        for _ in range(_ROUNDS):
            side = _best_cut(
                score=(points @ line.reshape(n_draws, -1, 1))[..., 0],
                mass=(line.swapaxes(1, 2) @ line).reshape(n_draws, -1) @ flat.T,
                prices=prices,
            )
            part = (side.astype(float) @ flat).reshape(n_draws, rank, rank)
            total = (side.astype(float)[:, None] @ points).reshape(n_draws, n_levels, rank)
            systems = np.stack([np.eye(rank) - part, part], axis=1) + _RIDGE * np.eye(rank)
            sides = np.stack([-total, total], axis=1).swapaxes(2, 3)
            apart = np.linalg.solve(systems, sides).swapaxes(2, 3)
            line = apart[:, 1] - apart[:, 0]
        return Splits(
            side=side,
            common=common @ root.T,
            apart=apart @ root.T,
            gain=np.sum(total * line, axis=(1, 2)) / 2,
            price=prices[side.sum(axis=1) - 1],
        )

    # The principal axis finds a large subgroup, and the farthest entity leads to a small one.
    size, draws = np.einsum("ecc->e", curvature) + 1e-12, np.arange(n_draws)
    farthest = np.argmax(np.einsum("bec,bec->be", points, points) / size, axis=1)
    found = [descend(_principal_axis(points)), descend(points[draws, farthest])]
    best = np.argmax([splits.gain / splits.price for splits in found], axis=0)
    return Splits(*(np.stack(field)[best, draws] for field in zip(*found, strict=True)))


def _inverse_root(matrix: Floats) -> Floats:
    """``R`` with ``R' matrix R = I``, over the directions that ``matrix`` identifies."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-8 * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def _principal_axis(points: Floats) -> Floats:
    """The direction in which each set of ``points`` ``(B, E, c)`` spreads most."""
    turned = points.swapaxes(1, 2)
    if points.shape[2] <= points.shape[1]:
        return np.asarray(np.linalg.eigh(turned @ points)[1][..., -1])
    return np.asarray((turned @ np.linalg.eigh(points @ turned)[1][..., -1:])[..., 0])


def _best_cut(score: Floats, mass: Floats, prices: Floats) -> Bools:
    """Cut the entities, ranked by their ``score`` over their curvature ``mass`` along a line."""
    mass = mass / (mass.sum(axis=1, keepdims=True) + 1e-100)
    order = np.argsort(score / (mass + 1e-12), axis=1, kind="stable")
    order += np.arange(0, order.size, order.shape[1])[:, None]  # positions in the flat arrays
    below, share = (v.take(order).cumsum(axis=1)[:, :-1] for v in (score, mass))
    gains = below**2 / (share * (1 - share) + _RIDGE) + 1e-100
    side = np.empty(score.shape, dtype=bool)
    last = np.argmax(gains / prices, axis=1)
    side.put(order, np.arange(score.shape[1]) <= last[:, None])
    return side
