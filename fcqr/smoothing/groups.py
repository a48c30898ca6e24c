"""All the groups' curves, around one first stage."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fcqr._typing import Ints
from fcqr.panel.arrays import Panel
from fcqr.runtime import Runner
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.first_stage import Effects, FirstStage, needs_first_stage
from fcqr.smoothing.group_curve import PooledCurve

_SHORTEST_HALF = 2  # an effect takes all of a single row


def first_stage_of(
    panel: Panel,
    labels: Ints,
    estimator: Estimator,
    runner: Runner,
    known: Effects | None = None,
    rows: Ints | None = None,
) -> FirstStage | None:
    """The first stage in the groups ``labels``, or ``None`` if there is nothing to subtract."""
    if needs_first_stage(panel, estimator):
        return FirstStage(panel, labels, estimator, runner, known, rows)
    return None


def pooled_curves(
    panel: Panel,
    labels: Ints,
    estimator: Estimator,
    bandwidths: Sequence[float],
    runner: Runner,
    stage: FirstStage | None,
    rows: Ints | None = None,
) -> list[PooledCurve]:
    """Each group's curves, ready to be solved at any point. ``rows`` are as in `PooledCurve`."""
    curves = []
    for k, bandwidth in enumerate(bandwidths):
        members = np.flatnonzero(labels == k)
        own = panel.rows_of(members) if rows is None else rows[panel.rows_of(members)]
        curves.append(PooledCurve(panel.take(members), estimator, bandwidth, runner, stage, k, own))
    return curves


def add_halves(curves: Sequence[PooledCurve], panel: Panel, labels: Ints) -> None:
    """Give each curve its twin for the half-panel jackknife.

    The twins keep the curves common to all periods, and give each entity one effect for each
    half of its periods. That doubles the bias of a lagged response, and unlike two separate
    fits it works when the halves cover different ranges of the index.
    """
    assert panel.period is not None
    entity, lengths = panel.entity, panel.lengths
    rank = np.empty(panel.nobs, dtype=np.int64)
    rank[panel.by_time()] = np.arange(panel.nobs) - panel.starts[entity]
    first_half = np.where(lengths >= 2 * _SHORTEST_HALF, lengths // 2, lengths)
    half = 2 * entity + (rank >= first_half[entity])
    rows = np.argsort(half, kind="stable")
    kept, counts = np.unique(half, return_counts=True)
    split = panel.select(rows, np.concatenate([[0], np.cumsum(counts)]))
    estimator, runner, labels = curves[0].estimator, curves[0].runner, labels[kept // 2]
    stage = first_stage_of(split, labels, estimator, runner, rows=rows)
    bandwidths = [curve.bandwidth for curve in curves]
    twins = pooled_curves(split, labels, estimator, bandwidths, runner, stage, rows)
    for curve, twin in zip(curves, twins, strict=True):
        curve.halves = twin
