"""Intervals, bands and tests for one group, computed when first asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference import bands
from fcqr.inference.averages import StandIns, outwards
from fcqr.inference.covariance import CovarianceSpec
from fcqr.inference.estimate import Estimate, total, weighted_total
from fcqr.inference.influences import GroupInfluences, Points
from fcqr.inference.influential import Influential, find_influential, worth_naming
from fcqr.inference.records import AverageEffects, Constancy, Pointwise, StandardErrors, commonest
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import row_weights

Value = TypeVar("Value")
#: What is kept of an `Estimate`: ``coef``, ``coef_bc`` and their errors.
_Point = tuple[Floats, Floats, StandardErrors]

_CACHED_CALLS = 8  # the grid, the quartiles and a few of the caller's own
# A band over more points takes its level from this many, whose neighbours add nothing to it.
_MOST_BAND_POINTS = 200
# Up to this many estimates, their correlations are worked out with their errors, as a band may
# follow. Beyond it they would take much memory, and wait until they are asked for.
_MOST_CORRELATED = 400
# Points are handled in batches of about this many rows, which bounds the memory.
_BATCH_ROWS = 2_000_000


@dataclass(frozen=True, eq=False)
class _Curves:
    """Estimates at ``G`` points, and each term's correlation between those that have errors."""

    table: Pointwise
    correlations: tuple[Floats, ...]

    @classmethod
    def of(cls, at: Floats, found: Sequence[_Point], correlated: bool = True) -> _Curves:
        coef, coef_bc, spreads = zip(*found, strict=True)
        table = Pointwise(
            coef=np.array(coef),
            coef_bc=np.array(coef_bc),
            std_err=np.array([spread.std_err for spread in spreads]),
            dof=np.array([spread.dof for spread in spreads]),
            at=at,
            reasons=tuple(spread.reason for spread in spreads),
        )
        correlations = [
            bands.correlation(np.array([s.scores[j] for s in spreads if np.isfinite(s.std_err[j])]))
            for j in range(table.coef.shape[1] if correlated else 0)
        ]
        return cls(table, tuple(correlations))


@dataclass(frozen=True, eq=False)
class _AtNodes:
    """What one pass over the nodes gives. The ``curves``, to be tested, allow for no bias."""

    average: AverageEffects
    spread: StandardErrors
    curves: _Curves
    influential: list[Influential]


class GroupInference:
    """Inference on the pooled curves of one group, taking the group as given.

    Parameters
    ----------
    source, spec
        The group's estimator, and the covariance.
    grid
        The points used when ``at`` is not given.
    panel, clusters
        The panel that the group is part of, and the cluster of each of its entities.
    compared
        Whether the scores will be multiplied with another estimator's.
    """

    def __init__(
        self,
        source: GroupInfluences,
        spec: CovarianceSpec,
        grid: Floats,
        panel: Panel,
        clusters: Ints,
        compared: bool = False,
    ) -> None:
        self.source, self.grid, self.nodes = source, grid, source.nodes
        self._panel, self._clusters, self._compared = panel, clusters, compared
        # The sample whose scores are summed is the group's rows, unless others' enter too.
        self._rows = np.arange(panel.nobs)
        if not (source.linked or compared):
            self._rows, panel, clusters = source.rows, source.panel, clusters[source.members(panel)]
        self.spec, self.covariance = spec, spec.build(panel, source.errors, clusters)
        self._cache: dict[tuple[bytes, bool], _Curves] = {}
        # Not cached_property, whose lock in Python 3.11 would make groups wait for one another.
        self._visited: _AtNodes | None = None
        self._level: Estimate | None = None

    @staticmethod
    def aligned(groups: Sequence[GroupInference]) -> Sequence[GroupInference]:
        """The same groups with scores for the same units, whose products are covariances."""
        spec = max((group.spec for group in groups), key=lambda each: each.caution)
        return [
            GroupInference(g.source, spec, g.grid, g._panel, g._clusters, compared=True)
            for g in groups
        ]

    def at(self, points: Floats) -> Iterator[Estimate]:
        """The curves at each of ``points`` in turn."""
        return self._each(self._solve(points), range(len(points)), lambda _, estimate: estimate)

    def _solve(self, points: Floats) -> Points:
        """The curves, less the mean of any that is reported without it."""
        fits, centred = self.source.solve(points), self.source.panel.centred
        if not centred:
            return fits
        if not self._level:
            average, mean = self.average(), self.source.mean()
            average = replace(average, coef=mean, coef_bc=mean + (average.coef_bc - average.coef))
            self._level = average.times(np.where(np.isin(range(len(mean)), centred), -1.0, 0.0))
        level = self._level
        return fits._replace(estimate=lambda *point: total([fits.estimate(*point), level]))

    def average(self) -> Estimate:
        """Each curve's mean. It is worked out anew, since its influence is too large to keep."""
        return self._visit_nodes()[0]

    def pointwise(self, at: Floats | None = None) -> Pointwise:
        """The curves, their corrected values and the errors of those."""
        points = np.array(self.grid if at is None else at, dtype=float, ndmin=1)
        correlated = len(points) * len(self.source.identified) <= _MOST_CORRELATED
        return self._curves(points, correlated).table

    def uniform_critical(
        self, at: Floats | None = None, alpha: float = 0.05, seed: int = 0
    ) -> Floats:
        """``(G, d)``: half-widths, in standard errors, of a band for each curve over ``at``."""
        found = self.pointwise(at)
        points, critical = np.unique(found.at), np.full(found.dof.shape, np.nan)
        if len(points) > _MOST_BAND_POINTS:
            points = np.unique(found.at[np.isfinite(found.std_err).any(axis=1)])
            count = min(len(points), _MOST_BAND_POINTS)
            points = points[np.linspace(0, len(points) - 1, count).astype(int)]
        correlations = self._curves(points, True).correlations if len(points) else ()
        for j, correlation in enumerate(correlations):
            if len(correlation):
                level = bands.pointwise_level(correlation, alpha, seed)
                critical[:, j] = found.critical(level)[:, j]
        return critical

    def average_effects(self) -> AverageEffects:
        """Each curve's mean over the group's index values, or over the quantile levels."""
        return self._at_nodes.average

    def average_spread(self) -> StandardErrors:
        """The errors of `average_effects`, with their scores."""
        return self._at_nodes.spread

    def influential(self) -> list[Influential]:
        """The few rows or single entities that carry an estimate, as rows of the whole panel."""
        return self._at_nodes.influential

    def constancy(self, seed: int = 0) -> Constancy:
        """Test, for each term, that its curve is flat."""
        curves, mass = self._at_nodes.curves, self.nodes[1]
        coef, errors = curves.table.coef_bc, curves.table
        outcome = np.full((2, coef.shape[1]), np.nan)
        reason = ""
        for j, correlation in enumerate(curves.correlations):
            known = np.isfinite(errors.std_err[:, j])
            if j in self.source.panel.terms.constants:
                continue
            if known.sum() < 2 or mass[known].sum() < 0.5:
                reason = commonest(errors.reasons) or "the index takes a single value"
                continue
            std_err, dof = errors.std_err[known, j], errors.dof[known, j]
            outcome[:, j] = bands.flatness(
                coef[known, j], std_err, dof, mass[known], correlation, seed
            )
        return Constancy(outcome[0], outcome[1], reason)

    @property
    def _at_nodes(self) -> _AtNodes:
        self._visited = self._visited or self._visit_nodes()[1]
        return self._visited

    def _visit_nodes(self) -> tuple[Estimate, _AtNodes]:
        at, mass = self.nodes
        fits, order = self.source.solve(at), outwards(mass).tolist()
        influential, points = list(self._overall_influential()), dict[int, _Point]()
        used, stand_ins = np.arange(len(at)), StandIns(mass, self.source.is_local)

        def examine(g: int, found: Estimate) -> tuple[Estimate, StandardErrors, list[Influential]]:
            return found, self._spread(found), list(self._influential(found, float(at[g]), mass[g]))

        def parts() -> Iterator[tuple[float, Estimate]]:
            for g, (found, spread, rows) in zip(order, self._each(fits, order, examine)):
                points[g] = found.coef, found.coef_bc, spread.without_bias()
                influential.extend(rows)
                has_interval = bool(np.isfinite(spread.std_err[fits.identified]).all())
                used[g] = stand_ins.of(g, found, has_interval)
                if used[g] == g:
                    yield mass[g], found
            # The few that stand for others are worked out again, since each is too large to keep.
            further = np.bincount(used, mass * (used != np.arange(len(at))))
            yield from self._each(
                fits, np.flatnonzero(further).tolist(), lambda g, found: (further[g], found)
            )

        found = weighted_total(parts())
        moved = float(mass[at[used] != at].sum())
        if not moved:  # the plain curve's mean is known exactly
            coef = self.source.mean()
            coef_bc = coef + (found.coef_bc - found.coef) if fits.is_plain else found.coef_bc
            found = replace(found, coef=coef, coef_bc=coef_bc)
        spread = self._spread(found)
        table = self._tabulated(found, spread, fits, moved)
        curves = _Curves.of(at, [points[g] for g in range(len(at))])
        return found, _AtNodes(table, spread, curves, worth_naming(influential))

    def _tabulated(
        self, average: Estimate, spread: StandardErrors, fits: Points, moved: float
    ) -> AverageEffects:
        coef, coef_bc, std_err, dof = np.array(
            [average.coef, average.coef_bc, spread.std_err, spread.dof]
        )
        zero = self.source.panel.terms.centred  # by definition, so they have no error
        coef[zero], coef_bc[zero], std_err[zero], dof[zero] = 0, 0, np.nan, np.nan
        reason = fits.lost if (self.source.identified & ~fits.identified).any() else spread.reason
        return AverageEffects(coef, coef_bc, std_err, dof, reason, moved)

    def _overall_influential(self) -> Iterator[Influential]:
        """Those of a slope for the whole group, where no window can hide a wild row."""
        panel, count = self.source.panel, len(self.source.identified)
        weights = self.source.errors.residuals.regressors[:count] * row_weights(panel)
        weights[~(self.source.identified & weights.any(axis=1))] = np.nan
        for each in find_influential(
            weights, np.arange(panel.nobs), panel.starts, np.nan, 1.0, panel.nobs
        ):
            yield each._replace(rows=self.source.rows[each.rows])

    def _influential(self, found: Estimate, at: float, mass: float) -> Iterator[Influential]:
        if isinstance(influence := found.error, str):
            return
        weights, starts = self.source.weights(influence), self.covariance.sample.starts
        for each in find_influential(
            weights, influence.rows, starts, at, mass, self.source.panel.nobs
        ):
            yield each._replace(rows=self._rows[each.rows])

    def _curves(self, points: Floats, correlated: bool) -> _Curves:
        def reduce(_: int, found: Estimate) -> _Point:
            return found.coef, found.coef_bc, self._spread(found, bands.MOST_UNITS * correlated)

        key = points.tobytes(), correlated
        if (curves := self._cache.get(key)) is None:
            fits = self._solve(points)
            found = list(self._each(fits, range(len(points)), reduce))
            curves = self._cache[key] = _Curves.of(points, found, correlated)
            for old in list(self._cache)[:-_CACHED_CALLS]:
                self._cache.pop(old, None)
        return curves

    def _spread(self, found: Estimate, most_units: int = bands.MOST_UNITS) -> StandardErrors:
        return self.covariance.summarise(found, most_units)

    def _each(
        self, fits: Points, points: Sequence[int], reduce: Callable[[int, Estimate], Value]
    ) -> Iterator[Value]:
        """Reduce each point's estimate in turn."""

        def one(g: int) -> Value:
            return reduce(g, fits.estimate(g, self.covariance, self._compared))

        nobs = self.covariance.sample.nobs
        size = max(2, _BATCH_ROWS // nobs)
        for first in range(0, len(points), size):
            batch = points[first : first + size]
            yield from self.source.runner.map(one, batch, "Intervals", work=8 * nobs * len(batch))
