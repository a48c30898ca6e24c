"""The steps that all the models share: entity curves, groups, pooled curves."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from fcqr._typing import Floats, Ints
from fcqr.fitting import diagnostics, requirements, short
from fcqr.fitting.entity_effects import can_vary, effects_vary, widest_bandwidth
from fcqr.fitting.grouper import FoundGroups, Grouper
from fcqr.fitting.shocks import on_shocks
from fcqr.fitting.state import Fit
from fcqr.grouping import given_groups
from fcqr.inference import check_covariance
from fcqr.options import Options
from fcqr.panel import Panel, PanelData
from fcqr.runtime import Runner, one_blas_thread
from fcqr.smoothing import (
    BandwidthChoice,
    DirectEffect,
    EntityCurves,
    PooledCurve,
    Validation,
    add_halves,
    global_fit_of,
    pooled_curves,
    within_remainder,
)
from fcqr.solvers.jit import compile_notice


def estimate(
    data: PanelData,
    options: Options,
    known: pd.Series | FoundGroups | None = None,
    curves: EntityCurves | None = None,
    clusters: pd.Series | None = None,
    checks_shocks: bool = True,
) -> Fit:
    """Fit the model.

    ``known`` are labels by entity, or groups formed elsewhere; ``curves`` are earlier preliminary
    fits. Without ``checks_shocks``, the fit says nothing of common shocks that it leaves in.
    """
    grouper = Grouper(data, options)
    data, runner = grouper.data, grouper.runner
    codes = None if clusters is None else _codes(clusters)[0]
    check_covariance(options.cov_type, options.cov_lags, data.panel, codes)
    with compile_notice(options.progress), one_blas_thread():
        if isinstance(known, pd.Series):
            labels, names = _codes(known)
            requirements.require_identified(data, grouper.checked(labels), names)
            grouping, curves, usable = FoundGroups(given_groups(grouper.pilot(labels), labels))
        else:
            grouping, curves, usable = known or grouper.find(curves)  # (3.1) to (3.3)
            names = pd.RangeIndex(1, grouping.labels.max() + 2)

        lagged, data = data.found_feedback.names, grouper.data_in(grouping.labels)
        panel = data.panel
        if data.factors:
            check_covariance(options.cov_type, options.cov_lags, panel, codes)
        shown = options.effects_by_data and effects_vary(
            panel, grouping.labels, grouper.estimator, runner
        )
        if shown and can_vary(panel) and not options.leaves_out:
            grouper.vary_effects()
        options = grouper.options
        grid = np.unique(data.axis.snap(options.estimator.domain.grid(panel)))

        def pool(curve: PooledCurve) -> tuple[BandwidthChoice, float, Floats]:
            """Settle the windows of (3.4), which is solved at whichever points are asked for."""
            return *_smoothing(curve, panel, options), curve.windows(grid)

        groups = grouper.widest(grouping.labels)
        global_fit = groups[0].global_fit
        effects = global_fit.effects() if global_fit else None
        bandwidths, advised, windows = zip(*runner.map(pool, groups, "Bandwidths", 20 * panel.nobs))
        fit = Fit(
            data=data,
            options=options,
            preliminary=curves,
            grouping=grouping,
            group_names=pd.Index(names, name="group"),
            bandwidths=bandwidths,
            grid=grid,
            notes=(),
            effects=effects,
            lagged=lagged,
            clusters=codes,
            direct_effects=tuple(curve.direct_effect for curve in groups if curve.direct_effect),
            problems=runner.problems,
            handovers=runner.handovers,
        )
        findings = list(on_shocks(fit) if checks_shocks else ())
        if options.leaves_out:
            findings += short.on_leave_out(fit, grouper.leave_out(grouping.labels))
            groups = grouper.checked(grouping.labels)
        findings += diagnostics.on_fit(fit, usable, groups, windows, shown)
        findings += diagnostics.on_oversmoothing(fit, advised)
        return replace(fit, notes=diagnostics.give(findings))


def form_groups(data: PanelData, options: Options, levels: Floats | None = None) -> FoundGroups:
    """The groups alone; with quantile ``levels``, those that all of them share."""
    with compile_notice(options.progress), one_blas_thread():
        return Grouper(data, options, levels).find()


def preliminary(data: PanelData, options: Options) -> EntityCurves:
    """The per-entity step alone."""
    with compile_notice(options.progress), one_blas_thread():
        grouper = Grouper(data, options)
        smoother = grouper.smoother()
        requirements.require_entities(data, smoother, 1)
        return grouper.entity_curves(smoother)


def regroup(fit: Fit, n_groups: int) -> Fit:
    """The fit with ``n_groups`` groups, formed as its own were."""
    return _again(fit, fit.data, replace(fit.options, n_groups=n_groups), fit.preliminary)


def repeat(fit: Fit, data: PanelData) -> Fit:
    """The same analysis of other ``data`` on the same entities. Given groups stay."""
    if fit.grouping.estimated:
        return _again(fit, data, fit.options, None)
    return estimate(data, fit.options, pd.Series(fit.grouping.labels), None, _clusters(fit))


def _again(fit: Fit, data: PanelData, options: Options, curves: EntityCurves | None) -> Fit:
    levels = fit.grouping.levels
    shared = None if levels is None else form_groups(data, options, levels)
    return estimate(data, options, shared, curves, _clusters(fit))


def _clusters(fit: Fit) -> pd.Series | None:
    return None if fit.clusters is None else pd.Series(fit.clusters)


def group_curves(fit: Fit) -> list[PooledCurve]:
    """Each group's pooled fit (3.4), ready to be solved at any point."""
    panel, labels, estimator = fit.data.panel, fit.grouping.labels, fit.options.estimator
    runner, bandwidths = _runner(fit.options), [choice.value for choice in fit.bandwidths]
    global_fit = global_fit_of(panel, labels, estimator, runner, fit.effects)
    curves = pooled_curves(
        panel, labels, estimator, bandwidths, runner, global_fit, direct_effects=fit.direct_effects
    )
    if fit.options.dynamic is True:
        add_halves(curves, panel, labels)
    return curves


def _runner(options: Options) -> Runner:
    return Runner(options.n_jobs, options.progress)


def _smoothing(curve: PooledCurve, panel: Panel, options: Options) -> tuple[BandwidthChoice, float]:
    """Set a group's bandwidth and, under constant effects, the form of its direct effect.

    The second result is what cross-validation would choose, where that costs little to learn.
    """
    estimator = options.estimator
    between = options.leaves_out or panel.index_is_trait
    remainder = partial(within_remainder, curve, panel) if between else curve.remainder
    validation = cache(lambda: Validation(remainder(), estimator, curve.runner))
    found_to_vary = options.effects_by_data and not estimator.constant_effects
    widest = widest_bandwidth(curve.panel, estimator) if found_to_vary else np.inf
    h1 = estimator.domain.bandwidth(
        options.pooled_bandwidth, lambda: validation().bandwidth(widest)
    )
    curve.bandwidth = h1.value
    if curve.refits_direct_effect:
        curve.direct_effect = DirectEffect(validation().knots())
        if options.pooled_bandwidth != "cv":
            return h1, validation().bandwidth().value
    return h1, h1.value


def _codes(known: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes for the caller's labels, in sorted order where they have one."""
    try:
        codes, names = pd.factorize(known, sort=True)
    except TypeError:
        codes, names = pd.factorize(known)
    return codes.astype(np.int64), pd.Index(list(names), tupleize_cols=False)
