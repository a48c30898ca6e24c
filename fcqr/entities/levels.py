"""The entities' levels, shrunk by as much as their earlier and later halves disagree.

A tail quantile of a few dozen rows is mostly noise. So a level is taken as a centre, which is drawn
towards what the entity's regressors predict, plus a multiple of its scale, which is drawn towards
the group's multiple.
"""

from __future__ import annotations

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.entities.own import Remainder
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import entity_medians, mean_traits, row_weights, typical_size
from fcqr.solvers.loss import CheckLoss, Loss

_ROUNDS = 6  # of the mean and the variance in turn
_FEWEST_ROWS, _FEWEST_SPARE = 4, 3  # rows to halve an entity, and entities to measure a variance
# In typical sizes: Huber's bound for the centre, and the most that a row counts for in the scale.
_HUBER, _LARGEST = 2.0, 6.0
_PRIOR_ROWS = 2  # of the typical scale, in each entity's


def level_shifts(remainder: Remainder, resid: Floats, levels: Floats, loss: Loss) -> Floats:
    """``(N,)``: what to add to ``levels``, under which the rows have these residuals."""
    panel, labels = remainder.panel, remainder.labels
    order = panel.order(remainder.calendar.period.astype(float))
    halved = panel.lengths >= _FEWEST_ROWS
    if halved.sum() < _FEWEST_SPARE or not resid.any():
        return np.zeros(len(labels))
    middles = panel.starts[:-1] + panel.lengths // 2
    starts = np.union1d(panel.starts, middles[halved])
    first = starts.searchsorted(panel.starts[:-1][halved])
    (centre, scale, gap), halves = (
        _shape(panel, resid, loss),
        _shape(panel.select(order, starts), resid[order], loss),
    )
    apart = halves[:, first] - halves[:, first + 1]
    traits = mean_traits(panel, np.column_stack([panel.x, panel.standard_z]))
    unit = scale**2 / panel.lengths
    shifts = _shrunk(levels + centre, apart[0], halved, unit, traits, labels) - levels
    if not isinstance(loss, CheckLoss):
        return np.asarray(shifts)
    shifts += scale * _shrunk(gap, apart[2], halved, 1 / panel.lengths, traits[:, :0], labels)
    # The whole panel keeps its share of rows below the fit.
    left = (resid - shifts[panel.entity]) / scale[panel.entity]
    order = np.argsort(left)
    return np.asarray(
        shifts + scale * loss.centres(left[order], row_weights(panel)[order], panel.starts[[0, -1]])
    )


def _shape(panel: Panel, resid: Floats, loss: Loss) -> Floats:
    """``(3, N)``: each entity's centre, its scale, and its level's distance in those scales."""
    weights, entity = row_weights(panel), panel.entity
    median = entity_medians(panel, resid)
    gaps, typical = resid - median[entity], typical_size(resid)
    size = np.maximum(entity_medians(panel, np.abs(gaps)), 0.1 * typical)[entity]
    total = panel.entity_means(np.minimum(np.abs(gaps), _LARGEST * size)) * panel.lengths
    scale = (total + _PRIOR_ROWS * typical) / (panel.lengths + _PRIOR_ROWS)
    if isinstance(loss, CheckLoss):
        gaps = np.clip(gaps, -_HUBER * size, _HUBER * size)
    centre = median + panel.entity_means(weights * gaps) / panel.entity_means(weights)
    order = panel.order(resid)
    level = loss.centres(resid[order], weights[order], panel.starts)
    return np.array([centre, scale, (level - centre) / scale])


def _shrunk(
    values: Floats, apart: Floats, halved: Bools, unit: Floats, traits: Floats, labels: Ints
) -> Floats:
    """Empirical Bayes towards a line in ``traits``, with an intercept for each group.

    The noise of ``values`` is a multiple of ``unit``, which the ``halved`` entities show by how far
    ``apart`` their halves are.
    """
    noise = unit * np.mean((apart - apart.mean()) ** 2 / 4 / unit[halved])
    spare = len(values) - labels.max() - 1 - traits.shape[1]
    if spare < _FEWEST_SPARE or not noise.all():
        return values
    variance, columns = 0.0, np.column_stack([values, traits])
    for _ in range(_ROUNDS):
        weights = 1 / (variance + noise)
        means = [np.bincount(labels, weights * c) / np.bincount(labels, weights) for c in columns.T]
        within = (columns - np.transpose(means)[labels]) * np.sqrt(weights)[:, None]
        sizes = np.linalg.norm(columns[:, 1:] * np.sqrt(weights)[:, None], axis=0) + 1e-100
        on = np.where(np.linalg.norm(within[:, 1:], axis=0) > 1e-8 * sizes, within[:, 1:], 0.0)
        on /= np.linalg.norm(on, axis=0) + 1e-100
        left = (within[:, 0] - on @ np.linalg.lstsq(on, within[:, 0], rcond=1e-8)[0]) / np.sqrt(
            weights
        )
        excess = left**2 * len(values) / spare - noise
        variance = max(float(np.average(excess, weights=(weights / weights.max()) ** 2)), 0.0)
    return np.asarray(values - left * noise / (variance + noise))
