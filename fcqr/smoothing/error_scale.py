"""The scale of each row's error: its entity's factor, times a linear function of the row."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats
from fcqr.panel.arrays import Panel
from fcqr.panel.samples import neutral_order, thinned
from fcqr.panel.scaling import entity_medians, standardised, typical_size

_ROUNDS = 3  # of weighted least squares, which then has all but settled
# No residual counts for more than this many scales, and no row has less than this of the mean one.
_LARGEST_RATIO, _LEAST_SCALE = 5.0, 0.25
_MOST_ROWS = 100_000  # of the entities that the function is fitted to; more only cost time


def error_scale(panel: Panel, resid: Floats) -> Floats:
    """Each row's mean absolute error, about its entity's median."""
    return expected_size(panel, _sizes(panel, resid))


def expected_size(panel: Panel, size: Floats) -> Floats:
    """Each row's mean ``size``. The entities' factors are shrunk by empirical Bayes."""
    if not size.any():
        return np.ones(panel.nobs)
    scale = _linear_scale(panel, size)
    ratio = size / scale
    cap = _LARGEST_RATIO * np.maximum(entity_medians(panel, ratio), typical_size(ratio))
    means = panel.entity_means(np.minimum(ratio, cap[panel.entity]))
    means = np.maximum(means, 1e-3 * means.mean())
    # The variance of a log mean, were the errors' sizes to vary as much as normal ones do.
    noise, logs = (np.pi / 2 - 1) / panel.lengths, np.log(means)
    centre = np.average(logs, weights=panel.lengths)
    signal = max(np.average((logs - centre) ** 2 - noise, weights=panel.lengths), 0)
    factors = np.exp(centre + (logs - centre) * signal / (signal + noise))
    return np.asarray(scale * factors[panel.entity])


def unpinning(panel: Panel, resid: Floats, scale: Floats) -> Floats | None:
    """Each row's weight in the error of a second fit, or ``None`` if they all count in full.

    A quantile fit can be pinned to most of an entity's rows, as when a factor rests on that entity
    or its weight decides the time effects. Their ``scale`` is then near zero, but a fit of other
    curves is not pinned there. These weights raise it to a quarter of a typical entity's.
    """
    pinned = panel.entity_means((resid == 0).astype(float)) > 0.5
    if pinned.all() or not pinned.any():
        return None
    means = panel.entity_means(scale)
    least = _LEAST_SCALE * np.median(means[~pinned])
    return np.where(pinned, np.minimum(means / least, 1), 1)[panel.entity]


def relative_scale(panel: Panel, resid: Floats) -> Floats:
    """Each row's scale over its entity's."""
    return _linear_scale(panel, _sizes(panel, resid))


def _sizes(panel: Panel, resid: Floats) -> Floats:
    return np.asarray(np.abs(resid - entity_medians(panel, resid)[panel.entity]))


def _linear_scale(panel: Panel, size: Floats) -> Floats:
    """The fit of ``size`` on the index's rank, the terms, and the absolute values of those.

    Each term's part that the others do not predict counts too, as those rows decide its estimate.
    """
    terms = standardised(panel, np.hstack([panel.x, panel.const]))[0]
    values, ranks = panel.index_ranks  # which no far value of the index upsets
    columns = [np.ones(panel.nobs), (ranks + 0.5) / len(values) - 0.5, *terms]
    if len(terms) > 1:
        apart = np.linalg.pinv(terms @ terms.T / panel.nobs, 1e-10, hermitian=True) @ terms
        columns += [np.abs(part) / (part.std() or 1.0) for part in apart]
    columns += [np.abs(column) for column in columns[1 : 2 + len(terms)]]
    count = max(_MOST_ROWS * panel.n_entities // panel.nobs, 1)
    rows = panel.rows_of(np.sort(thinned(neutral_order(panel), count)))
    size = (size / (panel.entity_means(size) + 1e-100)[panel.entity])[rows]
    design, scale = np.array([column[rows] for column in columns]), np.ones(len(rows))
    for _ in range(_ROUNDS):
        weighted, capped = design / scale**2, np.minimum(size, _LARGEST_RATIO * scale)
        coef = np.linalg.lstsq(weighted @ design.T, weighted @ capped, rcond=1e-10)[0]
        coef /= capped.mean() + 1e-100
        scale = np.maximum(coef @ design, _LEAST_SCALE)
    return np.asarray(np.maximum(sum(map(np.multiply, coef, columns)), _LEAST_SCALE))
