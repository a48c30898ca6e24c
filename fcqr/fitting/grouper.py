"""The steps up to the groups: the global fit, the entities' own curves, and either method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.entities import scatter_left
from fcqr.fitting import requirements, short
from fcqr.fitting.factors import MeanFit
from fcqr.fitting.state import Fit
from fcqr.grouping import (
    CountRule,
    Counts,
    Floor,
    Grouping,
    Pilot,
    Search,
    Selection,
    describing_tree,
    has_common_parts,
    has_own_paths,
    net_panel,
    paper_groups,
    refined_groups,
    without_shocks,
)
from fcqr.options import Options
from fcqr.panel import Panel, PanelData
from fcqr.panel.frames.limits import check_tree
from fcqr.runtime import Runner
from fcqr.smoothing import (
    EntityCurves,
    EntitySmoother,
    Estimator,
    GlobalEstimates,
    GlobalFit,
    LeaveOut,
    PooledCurve,
    entity_bandwidth,
    global_fit_of,
    pooled_curves,
)
from fcqr.smoothing.further import searched_columns
from fcqr.smoothing.instrumented_fit import InstrumentedFit
from fcqr.solvers.loss import CheckLoss, Loss


class FoundGroups(NamedTuple):
    """Groups, with what was learnt of the entities' own fits on the way to them."""

    grouping: Grouping
    curves: EntityCurves | None = None
    usable: Bools | None = None  # (N,): who supports such a fit; None if no groups were sought


@dataclass(frozen=True)
class _AtLevels(Estimator):
    """An estimator whose groups are judged by the check loss summed over ``levels``."""

    levels: tuple[float, ...] = ()

    @property
    def search_losses(self) -> tuple[Loss, ...]:
        return tuple(map(CheckLoss, self.levels))


class Grouper:
    """One model's way to its groups. It keeps the global fit of the latest grouping.

    Groups that quantile ``levels`` share have the common parts of the middle one subtracted.
    """

    def __init__(self, data: PanelData, options: Options, levels: Floats | None = None) -> None:
        if options.effects_by_data and not options.leaves_out:  # they are chosen with the groups
            options = replace(options, entity_effects="constant")
        if levels is not None:
            options = replace(options, q=float(levels[len(levels) // 2]))
        self.data, self.options, self.levels = data.with_factors(None), options, levels
        self.estimator, self.runner = options.estimator, Runner(options.n_jobs, options.progress)
        self._latest: GlobalFit | None = None
        self._pooled: LeaveOut | None = None
        self._factored: dict[bytes, PanelData] = {}

    @classmethod
    def of(cls, fit: Fit) -> Grouper:
        """The way to ``fit``'s groups, with the factors that it found in them."""
        return cls.given(fit.data, fit.options, fit.grouping.labels, fit.grouping.levels)

    @classmethod
    def given(
        cls, data: PanelData, options: Options, labels: Ints, levels: Floats | None = None
    ) -> Grouper:
        """One for ``data`` that already have the factors of the groups ``labels``."""
        grouper = cls(data, options, levels)
        grouper._factored[labels.tobytes()] = data
        return grouper

    def find(self, curves: EntityCurves | None = None) -> FoundGroups:
        """Estimate the groups. ``curves`` are earlier preliminary fits.

        The refined method needs no such fits, and makes them only to check a ``bandwidth=``.
        """
        data, options = self.data, self.options
        if options.method == "paper":
            check_tree(data.panel.n_entities)
        requirements.require_curves_to_compare(data, options)
        only_one = short.why_one_group(data, options)
        if only_one or options.n_groups == 1:
            requirements.require_identified(data, self.checked(self._whole), None)
        if only_one:
            every = self._whole == 0
            return FoundGroups(Grouping(self._whole, 1.0 * every[:, None], ~every, None, every))
        pilot, smoother = self.pilot(), self.smoother()
        if options.method == "paper" and (options.n_groups != 1 or smoother.usable.any()):
            requirements.require_entities(data, smoother, options.n_groups or 1)
            curves = self.entity_curves(smoother, curves)  # (3.1)
            grouping = paper_groups(  # (3.2) and (3.3)
                smoother,
                curves,
                pilot,
                n_groups=options.n_groups,
                max_groups=options.max_groups,
                threshold=options.threshold,
            )
            return FoundGroups(grouping, curves, smoother.usable)
        if options.n_groups != 1:
            requirements.require_search(data, smoother, pilot.informative, options)
        usable = smoother.usable
        del smoother  # its design would add to the search's peak of memory
        with self.runner.counting("Finding groups"):
            grouping = replace(refined_groups(pilot, self._rule, self.pilot), levels=self.levels)
        if options.n_groups == 1:
            return FoundGroups(grouping)
        if options.bandwidth == "cv" or self.levels is not None or not usable.any():
            return FoundGroups(grouping, None, usable)
        return FoundGroups(grouping, self.entity_curves(self.smoother(), curves), usable)

    def counts(self) -> Counts:
        """The refined method's search, carried on to every candidate count."""
        with self.runner.counting("Trying each count"):
            found = Search(self.pilot(), self._rule).with_own_factors(self.pilot)
            return found.counts(found.most)

    def tree(self, n_informative: int, curves: Callable[[], EntityCurves]) -> Selection:
        """The tree and the paper's ratio, over the refined method's candidate counts."""
        smoother, most = self.smoother(), self._rule.most(n_informative)
        own = curves() if smoother.usable.any() else None
        return describing_tree(smoother, own, most, self.options.threshold)

    def smoother(self) -> EntitySmoother:
        return EntitySmoother(self.net(searched=False), self.estimator, self.runner)

    def entity_curves(
        self, smoother: EntitySmoother, earlier: EntityCurves | None = None
    ) -> EntityCurves:
        """The preliminary fits. Those made ``earlier`` count as if they were solved now."""
        domain, runner = self.estimator.domain, self.runner
        if earlier:
            runner.count(earlier.problems, earlier.handovers)
            return earlier
        problems, handovers = runner.problems, runner.handovers
        bandwidth = domain.bandwidth(self.options.bandwidth, lambda: entity_bandwidth(smoother))
        at, mass = domain.distance_rule(smoother.panel)
        coef, widened = smoother.curves(at, bandwidth.value)
        solved = runner.problems - problems, runner.handovers - handovers
        return EntityCurves(at, mass, coef, smoother.usable, bandwidth, widened, *solved)

    def data_in(self, labels: Ints) -> PanelData:
        """The data, with any factors that are asked for estimated in the groups ``labels``."""
        data, key = self.data, labels.tobytes()
        if data.factor_count and key not in self._factored:
            factors = MeanFit(data.panel, labels, self.estimator).factors(data.factor_count)
            self._factored[key] = data.with_factors(factors)
            requirements.require_apart_from_factors(self._factored[key])
        return self._factored.get(key, data)

    def global_fit(self, labels: Ints, known: GlobalEstimates | None = None) -> GlobalFit | None:
        """The global fit in the groups ``labels``. ``known`` is its earlier solution."""
        if not (self._latest and np.array_equal(self._latest.labels, labels)):
            data = self.data_in(labels)
            self._latest = global_fit_of(data.panel, labels, self.estimator, self.runner, known)
            if self._latest:
                requirements.require_global_identified(data, self._latest)
        return self._latest

    def reuse(self, labels: Ints, known: GlobalEstimates | None) -> None:
        """Take the ``known`` solution of an equivalent global fit, if it had as many splines."""
        found = global_fit_of(
            self.data_in(labels).panel, labels, self.estimator, self.runner, known
        )
        if found and known and known.curves is not None:
            self._latest = found if found.splines.size == known.curves.shape[2] else None

    def net(self, labels: Ints | None = None, searched: bool = True) -> Panel:
        """The panel that groups are formed on, given ``labels`` or else one group."""
        labels = self._whole if labels is None else labels
        panel = self.data_in(labels).panel
        if panel.endogenous and isinstance(whole := self.global_fit(labels), InstrumentedFit):
            panel = whole.second_stage()
        return net_panel(
            panel, self.global_fit(labels) if has_common_parts(panel) else None, searched
        )

    def pilot(self, labels: Ints | None = None, seeks_shocks: bool = True) -> Pilot:
        """The spline design of that panel, by default net of any common shocks."""
        panel, net, estimator = self.data.panel, self.net(labels), self.estimator
        if panel.endogenous:  # its second stage is that of one level
            estimator = replace(estimator, domain=estimator.domain.of_mean)
        elif self.levels is not None:
            estimator = _AtLevels(**vars(estimator), levels=tuple(self.levels.tolist()))
        paths = None
        if panel.time_effects == "group":
            paths = net.const.shape[1] - panel.const.shape[1] - searched_columns(panel).shape[1]
        sought = self.data.factor_count is None and self.options.method != "paper"
        shocks = None
        if sought and seeks_shocks and not has_own_paths(panel):
            net, shocks = without_shocks(net, self._whole if labels is None else labels)
        return Pilot(
            net, estimator, self.runner, paths, self.options.seed, shocks, bool(panel.endogenous)
        )

    def vary_effects(self) -> None:
        """Let the entity effects vary in every step from here on."""
        self.options = replace(self.options, entity_effects="varying")
        self.estimator, self._latest = self.options.estimator, None

    def widest(self, labels: Ints) -> list[PooledCurve]:
        """The groups' curves before their bandwidths are chosen."""
        panel, bandwidths = self.data_in(labels).panel, [np.inf] * (labels.max() + 1)
        if self.options.leaves_out:
            return self.leave_out(labels).curves(bandwidths)
        global_fit = self.global_fit(labels)
        return pooled_curves(panel, labels, self.estimator, bandwidths, self.runner, global_fit)

    def checked(self, labels: Ints) -> list[PooledCurve]:
        """Curves on the panel's own entities, which show what its rows can identify."""
        if self.options.leaves_out:
            return self.leave_out(labels).mean_curves([np.inf] * (labels.max() + 1))
        return self.widest(labels)

    def leave_out(self, labels: Ints) -> LeaveOut:
        """The pooled panel of a short one, in the groups ``labels``."""
        if not (self._pooled and np.array_equal(self._pooled.mean_fit.labels, labels)):
            self._pooled = LeaveOut(self.data.panel, labels, self.estimator, self.runner)
            requirements.require_global_identified(self.data, self._pooled.mean_fit)
        return self._pooled

    @property
    def _whole(self) -> Ints:
        return np.zeros(self.data.panel.n_entities, dtype=np.int64)

    @property
    def _rule(self) -> CountRule:
        options = self.options
        too_short = short.why_one_group(self.data, replace(options, n_groups=None))
        return CountRule(
            n_groups=options.n_groups,
            max_groups=1 if too_short else options.max_groups,
            floor=Floor(options.min_group_size),
            alpha=options.group_alpha,
            scatter_left=scatter_left,
        )
