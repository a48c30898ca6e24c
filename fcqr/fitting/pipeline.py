"""The steps that all the models share: entity curves, groups, pooled curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Floats, Ints
from fcqr.fitting import diagnostics, requirements, short
from fcqr.fitting.entity_effects import can_vary, effects_vary, widest_bandwidth
from fcqr.fitting.grouper import FoundGroups, Grouper
from fcqr.fitting.shocks import on_shocks
from fcqr.fitting.state import Finding, Fit, Smoothing, problem_of_index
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
from fcqr.smoothing.instrumented_curve import InstrumentedCurve
from fcqr.solvers.jit import compile_notice
from fcqr.solvers.loss import SquaredLoss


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
    fits. Without ``checks_shocks``, the fit says nothing of common shocks that it leaves in, and
    leaves them in the evidence for known groups.
    """
    grouper = Grouper(data, options)
    with compile_notice(options.progress), one_blas_thread():
        fit, usable = in_groups(grouper, known, curves, clusters, checks_shocks)
        panel, labels, runner = fit.data.panel, fit.grouping.labels, grouper.runner
        shown = options.effects_by_data and effects_vary(panel, labels, grouper.estimator, runner)
        if shown and can_vary(panel) and not options.leaves_out:
            grouper.vary_effects()
        smoothing, windows, advised = smooth(grouper, labels)
        solved: Any = {"problems": runner.problems, "handovers": runner.handovers}
        fit = replace(fit, options=grouper.options, **vars(smoothing), **solved)
        findings = list(on_shocks(fit) if checks_shocks and not panel.endogenous else ())
        if options.leaves_out:
            findings += short.on_leave_out(fit, grouper.leave_out(labels))
        findings += diagnostics.on_fit(fit, usable, grouper.checked(labels), windows, shown)
        findings += diagnostics.on_oversmoothing(fit, advised)
        for position in range(len(data.further_indices)):
            fit = _with_index(fit, position, findings)
        return replace(fit, notes=diagnostics.give(findings))


def in_groups(
    grouper: Grouper,
    known: pd.Series | FoundGroups | None,
    curves: EntityCurves | None,
    clusters: pd.Series | None,
    checks_shocks: bool = True,
) -> tuple[Fit, Bools | None]:
    """A fit that has its groups and nothing smoothed yet; and `FoundGroups.usable`."""
    data, options = grouper.data, grouper.options
    codes = None if clusters is None else _codes(clusters)[0]
    check_covariance(options.cov_type, options.cov_lags, data.panel, codes)
    if isinstance(known, pd.Series):
        labels, names = _codes(known)
        requirements.require_identified(data, grouper.checked(labels), names)
        pilot = grouper.pilot(labels, checks_shocks)
        grouping, curves, usable = FoundGroups(given_groups(pilot, labels))
    else:
        grouping, curves, usable = known or grouper.find(curves)  # (3.1) to (3.3)
        names = pd.RangeIndex(1, grouping.labels.max() + 2)
    lagged, data = data.found_feedback.names, grouper.data_in(grouping.labels)
    if data.factors:
        check_covariance(options.cov_type, options.cov_lags, data.panel, codes)
    fit = Fit(
        data=data,
        options=options,
        preliminary=curves,
        grouping=grouping,
        group_names=pd.Index(names, name="group"),
        bandwidths=(BandwidthChoice(np.inf),) * len(names),
        grid=np.zeros(1),
        notes=(),
        lagged=lagged,
        clusters=codes,
        problems=grouper.runner.problems,
        handovers=grouper.runner.handovers,
    )
    return fit, usable


def smooth(
    grouper: Grouper, labels: Ints, contrasted: bool = False
) -> tuple[Smoothing, Sequence[Floats], Sequence[float]]:
    """Settle the windows of (3.4), which is solved at whichever points are asked for.

    Also gives the groups' windows on the grid, and the bandwidths that are advised. Curves that
    are only to be ``contrasted`` take narrower ones, and give no windows.
    """
    data, options, groups = grouper.data_in(labels), grouper.options, grouper.widest(labels)
    grid = np.unique(data.axis.snap(options.estimator.domain.grid(data.panel)))

    def pool(curve: PooledCurve) -> tuple[BandwidthChoice, float, Floats]:
        chosen = _smoothing(curve, data.panel, options, contrasted)
        return *chosen, np.empty(0) if contrasted else curve.windows(grid)

    effects = groups[0].global_fit.effects() if groups[0].global_fit else None
    work = 20 * data.panel.nobs
    bandwidths, advised, windows = zip(*grouper.runner.map(pool, groups, "Bandwidths", work))
    direct_effects = tuple(curve.direct_effect for curve in groups if curve.direct_effect)
    return Smoothing(bandwidths, grid, effects, direct_effects), windows, advised


def _with_index(fit: Fit, position: int, findings: list[Finding]) -> Fit:
    """``fit`` with the further index at ``position`` smoothed too. Adds to the ``findings``."""
    data, options = problem_of_index(fit.data, fit.options, position)
    grouper, labels = Grouper.given(data, options, fit.grouping.labels), fit.grouping.labels
    smoothing, windows, _ = smooth(grouper, labels)
    fit = replace(fit, further=(*fit.further, smoothing))
    found = diagnostics.on_curves(fit.seen_from(position), grouper.checked(labels), windows)
    findings += [(kind, f"For {data.index_name}: {text}") for kind, text in found]
    return fit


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
    for curve in curves:
        curve.corrects_effects = bool(curve.direct_effect) or fit.options.nearly_short
    if fit.options.dynamic is True:
        add_halves(curves, panel, labels)
    return curves


def _runner(options: Options) -> Runner:
    return Runner(options.n_jobs, options.progress)


def _smoothing(
    curve: PooledCurve, panel: Panel, options: Options, contrasted: bool
) -> tuple[BandwidthChoice, float]:
    """Set a group's bandwidth and, under constant effects, the form of its direct effect.

    The second result is what cross-validation would choose, where that costs little to learn.
    """
    estimator = options.estimator
    between = options.leaves_out or panel.index_is_trait
    remainder: Callable[[], Panel] = (
        partial(within_remainder, curve, panel) if between else curve.remainder
    )
    if isinstance(curve, InstrumentedCurve):
        remainder, estimator = curve.validated, replace(estimator, loss=SquaredLoss())
    validation = cache(lambda: Validation(remainder(), estimator, curve.runner))
    found_to_vary = options.effects_by_data and not estimator.constant_effects
    widest = widest_bandwidth(curve.panel, estimator) if found_to_vary else np.inf
    h1 = estimator.domain.bandwidth(
        options.pooled_bandwidth, lambda: validation().bandwidth(widest, contrasted)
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
