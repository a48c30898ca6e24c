"""Whether groups account for the entities' own slopes, or only cut a cloud of them into pieces."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Ints
from fcqr.entities.deviations import FEWEST_FREE, noise_around
from fcqr.entities.own import Remainder
from fcqr.grouping import Pilot
from fcqr.grouping.scatter import ROUNDS, posterior
from fcqr.panel.scaling import entity_medians


def scatter_left(pilot: Pilot, labels: Ints) -> float:
    """How far the own slopes scatter around one point for each group, beyond noise.

    The points come from a mixture that starts at ``labels``, since noise helped to choose those. A
    label of -1 is left out. The answer is in standard errors, for the term that scatters most.
    """
    panel, estimator = pilot.panel, pilot.estimator
    if not panel.n_terms + panel.const.shape[1]:
        return 0.0
    y, whole = panel.y - entity_medians(panel, panel.y)[panel.entity], np.zeros_like(labels)
    remainder = Remainder.of(panel, y, whole, estimator, pilot.runner, 0, pilot.calendar.seed)
    chosen = (labels >= 0) & (remainder.free_rows >= FEWEST_FREE)
    if not chosen.any():
        return 0.0
    own = remainder.own_fit()
    medians = own.slopes.copy()
    for k in range(labels.max() + 1):
        medians[labels == k] = np.median(own.slopes[labels == k], axis=0)
    noise = noise_around(remainder, own, medians, remainder.panel.n_terms)
    slopes, draws = own.slopes[chosen].T, noise.draws[:, chosen]
    weights = (1 / np.where(noise.known, noise.usual, np.inf))[chosen].T
    chance = (labels[chosen] == np.unique(labels[chosen])[:, None]).astype(float)
    for _ in range(ROUNDS):
        means = (weights * slopes) @ chance.T / (weights @ chance.T + 1e-100)
        distances = weights[:, None] * (slopes[:, None] - means[..., None]) ** 2
        squares = np.einsum("kn,jkn->j", chance, distances)
        scale = squares / np.count_nonzero(weights, axis=1).clip(1) + 1e-100
        chance = posterior(chance, np.tensordot(1 / scale, distances, 1))
    centres = np.einsum("jn,jnb->jb", weights, draws) / (weights.sum(1, keepdims=True) + 1e-100)
    drawn = np.einsum("jn,jnb->jb", weights, (draws - centres[:, None]) ** 2)
    excess = (squares - drawn.mean(axis=1)) / (drawn.std(axis=1) + 1e-100)
    return float(excess.max())
