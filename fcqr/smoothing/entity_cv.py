"""The preliminary bandwidth ``h``, by cross-validation of the model's own loss."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.smoothing.entity import EntityBatch, EntitySmoother
from fcqr.smoothing.records import BandwidthChoice
from fcqr.smoothing.search import search_bandwidth
from fcqr.smoothing.tails import bulk

# Leaving out single rows costs the square of an entity's length, so long ones leave out runs.
_LONGEST_LEAVE_ONE_OUT, _FOLDS_WHEN_LONG = 128, 40
_STEPS = 3  # candidates to each doubling


class _Folds(NamedTuple):
    """A batch's ``G`` validation problems."""

    batch: EntityBatch
    of_row: Ints  # (T,) the problem that predicts each row
    at: Floats  # (B, G)
    left_out: Ints  # (G, 2) ranges of rows
    radius: Floats  # (B, G)
    in_bulk: Bools  # (B, T) rows far out in the index are not scored


def neighbours_left_out(n_periods: float) -> int:
    """Periods dropped on each side of a validation row when time is the index."""
    return max(1, round(0.6 * n_periods ** (1 / 3)))


def entity_bandwidth(smoother: EntitySmoother) -> BandwidthChoice:
    """The bandwidth, common to all entities, with the least validation loss.

    Each row is predicted by its entity's fit without it. Long entities leave out runs of
    neighbouring rows instead, so that the cost stays proportional to the rows.
    """
    panel, runner = smoother.panel, smoother.runner
    kernel = smoother.estimator.domain.kernel
    spans = np.concatenate([np.ptp(batch.z, axis=1) for batch in smoother.batches])
    spreads = np.concatenate([batch.z_scale[:, 0] for batch in smoother.batches])
    length = float(np.median(panel.lengths[smoother.usable]))
    # The narrowest window has as many effective rows as the fit has coefficients. A uniform
    # index has a range of four mean deviations.
    rows = max(smoother.least_rows - 3, length / 25)
    lowest = 4 * float(np.median(spreads)) * kernel.nu0 * rows / length
    highest = float(np.median(spans)) / math.sqrt(kernel.mu2)

    ends = bulk(panel.z)
    work = panel.nobs * min(length, _LONGEST_LEAVE_ONE_OUT) / 8
    folds = runner.map(
        lambda batch: _folds(batch, lowest * kernel.core, panel.index_is_time, ends),
        smoother.batches, "Validation windows", work,
    )  # fmt: skip

    def losses_at(bandwidths: list[float]) -> Floats:
        tasks = [(part, bandwidth) for bandwidth in bandwidths for part in folds]
        sums = runner.map(
            lambda task: _loss(*task, smoother), tasks, "Cross-validating h", work * len(bandwidths)
        )
        total, count = np.reshape(sums, (len(bandwidths), len(folds), 2)).sum(axis=1).T
        return np.asarray(total / np.maximum(count, 1))

    return search_bandwidth(losses_at, lowest, highest, _STEPS)


def _folds(
    batch: EntityBatch, least: float, index_is_time: bool, ends: tuple[float, float]
) -> _Folds:
    length = batch.y.shape[1]
    count = length if length <= _LONGEST_LEAVE_ONE_OUT else _FOLDS_WHEN_LONG
    edges = np.arange(count + 1) * length // count
    at = (
        batch.z[:, (edges[:-1] + edges[1:] - 1) // 2] + batch.z[:, (edges[:-1] + edges[1:]) // 2]
    ) / 2
    margin = neighbours_left_out(length) if index_is_time else 0
    left_out = np.column_stack([edges[:-1] - margin, edges[1:] + margin]).clip(0, length)
    of_row = np.repeat(np.arange(count), np.diff(edges))
    in_bulk = (batch.z >= ends[0]) & (batch.z <= ends[1])
    return _Folds(batch, of_row, at, left_out, batch.radius(at, least, left_out), in_bulk)


def _loss(folds: _Folds, bandwidth: float, smoother: EntitySmoother) -> tuple[float, int]:
    """The summed validation loss, and the number of rows that could be predicted."""
    batch = folds.batch
    possible = np.isfinite(folds.radius)
    core = smoother.estimator.domain.kernel.core
    bandwidths = np.maximum(np.where(possible, folds.radius, np.ptp(batch.z)) / core, bandwidth)
    rows = np.arange(len(folds.of_row))
    skipped = (rows >= folds.left_out[:, :1]) & (rows < folds.left_out[:, 1:])
    # A fold that cannot do without its rows is not scored; a trace of them keeps it solvable.
    factor = np.where(skipped, np.where(possible.all(axis=0), 0.0, 1e-10)[:, None], 1.0)
    coef = batch.solve(folds.at, bandwidths, smoother.runner, factor[None])
    fitted = np.einsum("btc,bct->bt", coef[:, folds.of_row], batch.design)
    resid = batch.y - fitted
    resid = np.where(np.abs(resid) > 1e-11, resid, 0.0) * batch.y_scale[:, None]
    loss = smoother.estimator.loss.value(resid)
    if batch.weights is not None:
        loss *= batch.weights
    scored = possible[:, folds.of_row] & folds.in_bulk
    return float(loss[scored].sum()), int(scored.sum())
