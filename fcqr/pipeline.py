"""The steps that all the models share: entity curves, groups, pooled curves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from fcqr import diagnostics
from fcqr._typing import Floats, Ints
from fcqr.grouping import find_groups, given_groups
from fcqr.options import Options
from fcqr.panel import Panel, PanelData
from fcqr.runtime import Runner, one_blas_thread
from fcqr.smoothing import (
    BandwidthChoice,
    EntityCurves,
    EntitySmoother,
    PooledCurve,
    entity_bandwidth,
    pooled_bandwidth,
)
from fcqr.solvers.jit import compile_notice
from fcqr.state import Fit


def estimate(
    data: PanelData,
    options: Options,
    known: pd.Series | None = None,
    curves: EntityCurves | None = None,
) -> Fit:
    """Fit the model. ``known`` are groups by entity; ``curves`` are earlier preliminary fits."""
    panel, estimator, runner = data.panel, options.estimator, _runner(options)
    options.covariance.check(panel)
    with compile_notice(options.progress), one_blas_thread():
        if known is None:
            smoother = EntitySmoother(panel, estimator, runner)
            diagnostics.require_entities(data, smoother, options.n_groups or 1)
            curves = curves or _entity_curves(smoother, options)  # (3.1)
            grouping = find_groups(  # (3.2) and (3.3), or the refined search
                smoother,
                curves,
                method=options.method,
                n_groups=options.n_groups,
                max_groups=options.max_groups,
                threshold=options.threshold,
            )
            names = pd.RangeIndex(1, grouping.labels.max() + 2)
        else:
            labels, names = _codes(known)
            diagnostics.require_identified(data, estimator, labels, names)
            grouping = given_groups(panel, estimator, labels, runner)

        grid = np.unique(data.axis.snap(estimator.domain.grid(panel)))

        def pool(part: Panel) -> tuple[BandwidthChoice, Floats]:
            """Settle the windows of (3.4), which is solved at whichever points are asked for."""
            h1 = _pooled_bandwidth(part, options, runner)
            return h1, PooledCurve(part, estimator, h1.value, runner).windows(grid)

        panels = _group_panels(panel, grouping.labels)
        bandwidths, windows = zip(*runner.map(pool, panels, "Choosing h1", 20 * panel.nobs))

    fit = Fit(
        data=data,
        options=options,
        preliminary=curves,
        grouping=grouping,
        group_names=pd.Index(names, name="group"),
        bandwidths=bandwidths,
        grid=grid,
        notes=(),
        problems=runner.problems,
        handovers=runner.handovers,
    )
    return replace(fit, notes=diagnostics.report_fit(fit, windows))


def preliminary(data: PanelData, options: Options) -> EntityCurves:
    """The per-entity step alone."""
    with compile_notice(options.progress), one_blas_thread():
        smoother = EntitySmoother(data.panel, options.estimator, _runner(options))
        diagnostics.require_entities(data, smoother, 1)
        return _entity_curves(smoother, options)


def regroup(fit: Fit, n_groups: int) -> Fit:
    """The fit with ``n_groups`` groups, from the same preliminary curves."""
    return estimate(fit.data, replace(fit.options, n_groups=n_groups), curves=fit.preliminary)


def group_curves(fit: Fit) -> list[PooledCurve]:
    """Each group's pooled fit (3.4), ready to be solved at any point."""
    runner = _runner(fit.options)
    return [
        PooledCurve(part, fit.options.estimator, h1.value, runner)
        for part, h1 in zip(
            _group_panels(fit.data.panel, fit.grouping.labels), fit.bandwidths, strict=True
        )
    ]


def _runner(options: Options) -> Runner:
    return Runner(options.n_jobs, options.progress)


def _entity_curves(smoother: EntitySmoother, options: Options) -> EntityCurves:
    domain = smoother.estimator.domain
    bandwidth = domain.bandwidth(options.bandwidth, lambda: entity_bandwidth(smoother))
    at, mass = domain.distance_rule(smoother.panel)
    coef, widened = smoother.curves(at, bandwidth.value)
    return EntityCurves(at, mass, coef, smoother.usable, bandwidth, widened)


def _pooled_bandwidth(panel: Panel, options: Options, runner: Runner) -> BandwidthChoice:
    estimator = options.estimator
    return estimator.domain.bandwidth(
        options.pooled_bandwidth, lambda: pooled_bandwidth(panel, estimator, runner)
    )


def _group_panels(panel: Panel, labels: Ints) -> list[Panel]:
    return [panel.take(np.flatnonzero(labels == k)) for k in range(labels.max() + 1)]


def _codes(known: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes for the caller's labels, in sorted order where they have one."""
    try:
        codes, names = pd.factorize(known, sort=True)
    except TypeError:
        codes, names = pd.factorize(known)
    return codes.astype(np.int64), pd.Index(list(names), tupleize_cols=False)
