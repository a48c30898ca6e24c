"""The groups that an entity's own rows do not rule out, after Dzemski and Okui."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from fcqr._typing import Bools, Floats, Ints
from fcqr.grouping.rotation import FEWEST_DRAWS, neutral_order, rearrangements
from fcqr.grouping.scores import Draws, WorkingResiduals

_ALPHA = 0.05
_MOST_CELLS = 2_000_000  # entities times periods that are laid out at once


def possible_groups(working: WorkingResiduals, coef: Floats, labels: Ints) -> Bools:
    """``(N, K)``, for groups with the coefficients ``coef`` ``(K, L, p)``.

    If an entity belonged to a rival group, its score on the line from its own group's curves to
    the rival's would equal its curvature there. The rival is ruled out if the score falls too
    far short, with Bonferroni's bound over the rivals. The variance is the larger of that of the
    entity's residuals moved in time, and White's.
    """
    sieve, count = working.sieve, len(coef)
    orders = rearrangements(working.calendar.length)[:FEWEST_DRAWS]
    critical = ndtri(1 - _ALPHA / max(count - 1, 1))
    possible = np.empty((len(labels), count), dtype=bool)
    pieces = -(-len(labels) * working.calendar.length // _MOST_CELLS)
    for entities in np.array_split(neutral_order(sieve.panel), min(pieces, len(labels))):
        for part, _, columns, draws in Draws(working, entities).blocks(orders):
            some = entities[part]
            lines = (coef - coef[labels[some], None]) * working.unit[:, None]
            regressor = lines @ columns[:, None, sieve.n_own :]  # (E, K, L, T)
            curvature = working.weight[some, None] * np.sum(regressor**2, axis=(2, 3))
            scores = np.einsum("eklt,elbt->ekb", regressor, draws, optimize=True)
            white = np.sum(np.einsum("eklt,elt->ekt", regressor, draws[:, :, 0]) ** 2, axis=2)
            std_err = np.sqrt(np.maximum(np.mean(scores[..., 1:] ** 2, axis=2), white))
            possible[some] = curvature - scores[..., 0] <= critical * std_err
    return possible
