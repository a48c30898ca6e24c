"""The groups that an entity's own rows do not rule out, after Dzemski and Okui."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from fcqr._typing import Bools, Floats, Ints
from fcqr.grouping.calendar import FEWEST_DRAWS
from fcqr.grouping.scores import Draws, WorkingResiduals
from fcqr.panel.samples import neutral_order

# Half of 5%. The rest is for the error in the curves, which close groups' choice drives apart.
_ALPHA = 0.025
_MOST_CELLS = 2_000_000  # entities times periods that are laid out at once


def possible_groups(working: WorkingResiduals, coef: Floats, labels: Ints) -> Bools:
    """``(N, K)``, for groups with the coefficients ``coef`` ``(K, L, p)``.

    If an entity belonged to a rival group, its score on the line from its own group's curves to
    the rival's would equal its curvature there. The rival is ruled out if the score falls too
    far short, with Bonferroni's bound over the rivals. The variance is the larger of that of the
    entity's residuals moved in time, and White's, and has as many degrees of freedom as the
    regressor of that line has independent episodes.
    """
    sieve, count = working.sieve, len(coef)
    orders = working.calendar.orders[:FEWEST_DRAWS]
    level = 1 - _ALPHA / max(count - 1, 1)
    possible = np.empty((len(labels), count), dtype=bool)
    pieces = -(-len(labels) * working.calendar.length // _MOST_CELLS)
    for entities in np.array_split(neutral_order(sieve.panel), min(pieces, len(labels))):
        for part, periods, columns, draws in Draws(working, entities).blocks(orders):
            some = entities[part]
            lines = (coef - coef[labels[some], None]) * working.unit[:, None]
            regressor = lines @ columns[:, None, sieve.n_own :]  # (E, K, L, T)
            curvature = working.weight[some, None] * np.sum(regressor**2, axis=(2, 3))
            scores = np.einsum("eklt,elbt->ekb", regressor, draws, optimize=True)
            white = np.sum(np.einsum("eklt,elt->ekt", regressor, draws[:, :, 0]) ** 2, axis=2)
            std_err = np.sqrt(np.maximum(np.mean(scores[..., 1:] ** 2, axis=2), white))
            critical = stdtrit(_episodes(regressor, periods, working.calendar.length), level)
            possible[some] = curvature - scores[..., 0] <= critical * std_err
    return possible


def _episodes(regressor: Floats, periods: Ints, length: int) -> Floats:
    """``(E, K)``: Satterthwaite's count of the frequencies that share the regressor's variance."""
    series = np.zeros((*regressor.shape[:-1], length))
    series[..., periods] = regressor
    power = np.sum(np.abs(np.fft.fft(series)) ** 2, axis=2) + 1e-100
    return np.asarray(power.sum(axis=2) ** 2 / np.sum(power**2, axis=2))
