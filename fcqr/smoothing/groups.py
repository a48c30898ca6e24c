"""All the groups' curves, around one global fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fcqr._typing import Ints
from fcqr.panel.arrays import Panel
from fcqr.panel.factors import index_is_common
from fcqr.panel.samples import neutral_order
from fcqr.runtime import Runner
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.global_fit import GlobalFit, needs_global_fit
from fcqr.smoothing.group_curve import PooledCurve
from fcqr.smoothing.halves import halves
from fcqr.smoothing.instrumented_curve import InstrumentedCurve
from fcqr.smoothing.instrumented_fit import InstrumentedFit
from fcqr.smoothing.nuisance import GlobalEstimates
from fcqr.smoothing.records import DirectEffect
from fcqr.smoothing.saved_flat import FlatSlopes


def global_fit_of(
    panel: Panel,
    labels: Ints,
    estimator: Estimator,
    runner: Runner,
    known: GlobalEstimates | None = None,
) -> GlobalFit | None:
    """The global fit in the groups ``labels``, or ``None`` if there is nothing to subtract."""
    if needs_global_fit(panel, estimator):
        kind = InstrumentedFit if panel.endogenous else GlobalFit
        return kind(panel, labels, estimator, runner, known)
    return None


def pooled_curves(
    panel: Panel,
    labels: Ints,
    estimator: Estimator,
    bandwidths: Sequence[float],
    runner: Runner,
    global_fit: GlobalFit | None,
    rows: Ints | None = None,
    direct_effects: Sequence[DirectEffect] = (),
) -> list[PooledCurve]:
    """Each group's curves, ready to be solved at any point. ``rows`` are as in `PooledCurve`."""
    curves = []
    for k, bandwidth in enumerate(bandwidths):
        members = np.flatnonzero(labels == k)
        own = global_fit.members[k] if global_fit else panel.rows_of(members)
        own = own if rows is None else rows[own]
        direct = direct_effects[k] if direct_effects else None
        kind = FlatSlopes if direct and direct.flat else PooledCurve
        kind = InstrumentedCurve if panel.endogenous else kind
        curves.append(kind(panel.take(members), estimator, bandwidth, runner, global_fit, k, own))
        curves[-1].direct_effect = direct
    return curves


def add_halves(curves: Sequence[PooledCurve], panel: Panel, labels: Ints) -> None:
    """Give each curve its twin for the half-panel jackknife.

    The twins keep the curves common to all periods, and give each entity its own columns for each
    half of its periods. That doubles the bias of a lagged response, and unlike two separate
    fits it works when the halves cover different ranges of the index.
    """
    split, labels, rows = halves(panel, labels)
    estimator, runner, global_fit = curves[0].estimator, curves[0].runner, curves[0].global_fit
    if global_fit:
        global_fit = type(global_fit)(
            split, labels, estimator, runner, rows=rows, twin_of=global_fit
        )
    bandwidths = [curve.bandwidth for curve in curves]
    twins = pooled_curves(split, labels, estimator, bandwidths, runner, global_fit, rows)
    for curve, twin in zip(curves, twins, strict=True):
        curve.halves = twin


def within_remainder(curve: PooledCurve, whole: Panel) -> Panel:
    """A group's remainder for choosing its bandwidth, where entities' means would mislead.

    What was subtracted makes differences between entities follow the global fit's splines, noise
    and all. So the regressors lose their entities' means. Unless the index is common to them, the
    entities of the ``whole`` panel take the place of periods, and are held out whole.
    """
    assert curve.global_fit
    panel, turn = curve.remainder(), np.argsort(neutral_order(whole))
    entity = np.unique(turn[whole.entity[curve.rows]], return_inverse=True)[1]
    slopes = curve.global_fit.curves(curve.group, panel.z)[:, curve.regressors]
    means = [np.bincount(entity, x - x.mean()) / np.bincount(entity) for x in panel.x.T]
    between = np.reshape(means, (panel.n_terms, entity.max() + 1)).T[entity]
    panel = replace(panel, y=panel.y - np.sum(between * slopes, axis=1), x=panel.x - between)
    if whole.period is not None and index_is_common(whole):
        return panel
    return replace(panel, period=entity, ordered=False)
