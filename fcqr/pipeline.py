"""The steps that all the models share: entity curves, groups, pooled curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from fcqr import diagnostics, dynamics
from fcqr._typing import Bools, Floats, Ints
from fcqr.grouping import (
    Counts,
    Floor,
    Grouping,
    Pilot,
    Refit,
    Rule,
    Selection,
    Verdict,
    describing_tree,
    given_groups,
    has_common_parts,
    net_panel,
    paper_groups,
    refined_groups,
    search,
)
from fcqr.inference import check_covariance
from fcqr.options import Options
from fcqr.panel import Panel, PanelData
from fcqr.runtime import Runner, one_blas_thread
from fcqr.smoothing import (
    BandwidthChoice,
    Effects,
    EntityCurves,
    EntitySmoother,
    FirstStage,
    PooledCurve,
    add_halves,
    entity_bandwidth,
    first_stage_of,
    pooled_bandwidth,
    pooled_curves,
)
from fcqr.smoothing.entity import least_rows
from fcqr.solvers.jit import compile_notice
from fcqr.state import Fit


def estimate(
    data: PanelData,
    options: Options,
    known: pd.Series | None = None,
    curves: EntityCurves | None = None,
    clusters: pd.Series | None = None,
) -> Fit:
    """Fit the model. ``known`` are groups by entity; ``curves`` are earlier preliminary fits."""
    panel, estimator, runner = data.panel, options.estimator, _runner(options)
    codes = None if clusters is None else _codes(clusters)[0]
    check_covariance(options.cov_type, panel, codes)
    stages = _Stages(data, options, runner)
    with compile_notice(options.progress), one_blas_thread():
        if known is None:
            grouping, curves, usable = _find_groups(stages, options, curves)  # (3.1) to (3.3)
            names = pd.RangeIndex(1, grouping.labels.max() + 2)
        else:
            labels, names = _codes(known)
            diagnostics.require_identified(data, stages.widest(labels), names)
            grouping, usable = given_groups(stages.pilot(labels), labels), None

        grid = np.unique(data.axis.snap(estimator.domain.grid(panel)))

        def pool(curve: PooledCurve) -> tuple[BandwidthChoice, Floats]:
            """Settle the windows of (3.4), which is solved at whichever points are asked for."""
            h1 = _pooled_bandwidth(curve.remainder(), options, runner)
            curve.bandwidth = h1.value
            return h1, curve.windows(grid)

        groups, stage = stages.widest(grouping.labels), stages.of(grouping.labels)
        bandwidths, windows = zip(*runner.map(pool, groups, "Choosing h1", 20 * panel.nobs))
        fit = Fit(
            data=data,
            options=options,
            preliminary=curves,
            grouping=grouping,
            group_names=pd.Index(names, name="group"),
            bandwidths=bandwidths,
            grid=grid,
            notes=(),
            effects=stage.effects() if stage else None,
            lagged=dynamics.find_lags(data).names,
            clusters=codes,
            problems=runner.problems,
            handovers=runner.handovers,
        )
        return replace(fit, notes=diagnostics.report_fit(fit, usable, groups, windows))


def preliminary(data: PanelData, options: Options) -> EntityCurves:
    """The per-entity step alone."""
    with compile_notice(options.progress), one_blas_thread():
        smoother = EntitySmoother(entity_panel(data, options), options.estimator, _runner(options))
        diagnostics.require_entities(data, smoother, 1)
        return _entity_curves(smoother, options)


def entity_panel(data: PanelData, options: Options) -> Panel:
    """The panel of the per-entity step: the caller's, less what all entities have in common."""
    with one_blas_thread():
        return _Stages(data, options, _runner(options)).net()


def regroup(fit: Fit, n_groups: int) -> Fit:
    """The fit with ``n_groups`` groups, from the same preliminary curves."""
    options = replace(fit.options, n_groups=n_groups)
    clusters = None if fit.clusters is None else pd.Series(fit.clusters)
    return estimate(fit.data, options, curves=fit.preliminary, clusters=clusters)


def group_curves(fit: Fit) -> list[PooledCurve]:
    """Each group's pooled fit (3.4), ready to be solved at any point."""
    panel, labels, estimator = fit.data.panel, fit.grouping.labels, fit.options.estimator
    runner, bandwidths = _runner(fit.options), [choice.value for choice in fit.bandwidths]
    stage = first_stage_of(panel, labels, estimator, runner, fit.effects)
    curves = pooled_curves(panel, labels, estimator, bandwidths, runner, stage)
    if fit.options.dynamic is True:
        add_halves(curves, panel, labels)
    return curves


def counts(fit: Fit) -> Counts:
    """The refined method's search again, carried on to every candidate count."""
    stages = _Stages(fit.data, fit.options, _runner(fit.options))
    with compile_notice(fit.options.progress), one_blas_thread():
        found = search(stages.pilot(), _rule(fit.data, fit.options), stages.refit)
        return found.counts(found.most)


def tree(fit: Fit, curves: Callable[[], EntityCurves]) -> Selection:
    """The tree and the paper's ratio, for a fit whose method needed neither."""
    data, options, informative = fit.data, fit.options, fit.grouping.informative
    assert informative is not None
    with compile_notice(options.progress), one_blas_thread():
        smoother = EntitySmoother(entity_panel(data, options), options.estimator, _runner(options))
        most = _rule(data, options).most(int(informative.sum()))
        own = curves() if smoother.usable.any() else None
        return describing_tree(smoother, own, most, options.threshold)


def homogeneity(fit: Fit) -> Verdict:
    """The test that all the entities share their curves."""
    with one_blas_thread():
        pilot = _Stages(fit.data, fit.options, _runner(fit.options)).pilot()
        return pilot.test(pilot.whole)


def fitted_pilot(fit: Fit) -> Pilot:
    """The spline design of the panel, less its common parts as ``fit`` has them."""
    stages = _Stages(fit.data, fit.options, _runner(fit.options))
    stages.of(fit.grouping.labels, fit.effects)
    return stages.pilot(fit.grouping.labels)


class _Stages:
    """The first stage under the latest grouping that was asked for."""

    def __init__(self, data: PanelData, options: Options, runner: Runner) -> None:
        self.data, self.estimator, self.runner = data, options.estimator, runner
        self._latest: FirstStage | None = None

    def of(self, labels: Ints, known: Effects | None = None) -> FirstStage | None:
        if not (self._latest and np.array_equal(self._latest.labels, labels)):
            self._latest = first_stage_of(
                self.data.panel, labels, self.estimator, self.runner, known
            )
            if self._latest:
                diagnostics.require_stage(self.data, self._latest)
        return self._latest

    def net(self, labels: Ints | None = None) -> Panel:
        """The panel that groups are formed on, given ``labels`` or else one group."""
        panel = self.data.panel
        labels = np.zeros(panel.n_entities, dtype=np.int64) if labels is None else labels
        return net_panel(panel, self.of(labels) if has_common_parts(panel) else None)

    def pilot(self, labels: Ints | None = None) -> Pilot:
        """The spline design of that panel."""
        panel, net = self.data.panel, self.net(labels)
        n_paths = net.const.shape[1] - panel.const.shape[1]
        by_group = panel.time_effects == "group"
        return Pilot(net, self.estimator, self.runner, n_paths if by_group else None)

    @property
    def refit(self) -> Refit | None:
        return self.pilot if has_common_parts(self.data.panel) else None

    def widest(self, labels: Ints) -> list[PooledCurve]:
        """The groups' curves before their bandwidths are chosen."""
        panel, bandwidths = self.data.panel, [np.inf] * (labels.max() + 1)
        return pooled_curves(
            panel, labels, self.estimator, bandwidths, self.runner, self.of(labels)
        )


def _find_groups(
    stages: _Stages, options: Options, curves: EntityCurves | None
) -> tuple[Grouping, EntityCurves | None, Bools | None]:
    """The groups, the per-entity curves if they were needed, and the entities that support some.

    The refined method needs no such curves. It fits them only to check a ``bandwidth=``.
    """
    data, pilot = stages.data, stages.pilot()
    if options.n_groups == 1:
        whole = np.zeros(data.panel.n_entities, dtype=np.int64)
        diagnostics.require_identified(data, stages.widest(whole), None)
    smoother = EntitySmoother(pilot.sieve.panel, stages.estimator, stages.runner)
    if options.method == "paper" and (options.n_groups != 1 or smoother.usable.any()):
        diagnostics.require_entities(data, smoother, options.n_groups or 1)
        curves = curves or _entity_curves(smoother, options)
        grouping = paper_groups(
            smoother,
            curves,
            pilot,
            n_groups=options.n_groups,
            max_groups=options.max_groups,
            threshold=options.threshold,
        )
        return grouping, curves, smoother.usable
    if options.n_groups == 1:
        return refined_groups(pilot, _rule(data, options), None), None, None
    diagnostics.require_search(data, smoother, pilot.informative, options)
    checked = options.bandwidth != "cv" and smoother.usable.any()
    curves = (curves or _entity_curves(smoother, options)) if checked else None
    return refined_groups(pilot, _rule(data, options), stages.refit), curves, smoother.usable


def _rule(data: PanelData, options: Options) -> Rule:
    short = data.panel.lengths.max() < least_rows(data.panel, options.estimator)
    return Rule(
        n_groups=options.n_groups,
        max_groups=1 if short else options.max_groups,
        floor=Floor(options.min_group_size),
        alpha=options.group_alpha,
    )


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


def _codes(known: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes for the caller's labels, in sorted order where they have one."""
    try:
        codes, names = pd.factorize(known, sort=True)
    except TypeError:
        codes, names = pd.factorize(known)
    return codes.astype(np.int64), pd.Index(list(names), tupleize_cols=False)
