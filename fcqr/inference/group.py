"""Intervals, bands and tests for one group, computed when first asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from fcqr._typing import Bias, Floats, Ints
from fcqr.inference import bands
from fcqr.inference.averages import outwards, stand_ins
from fcqr.inference.bias import Corrected, correct_bias
from fcqr.inference.controls import control_effects
from fcqr.inference.covariance import CovarianceSpec
from fcqr.inference.influential import Influential, find_influential, worth_naming
from fcqr.inference.records import (
    AverageEffects,
    Constancy,
    Pointwise,
    Spread,
    Unsupported,
    commonest,
)
from fcqr.inference.sandwich import Influence, combine
from fcqr.inference.windows import Windows
from fcqr.panel.arrays import Panel
from fcqr.smoothing.scaling import row_weights

Value = TypeVar("Value")

_CACHED_CALLS = 8  # the grid, the quartiles and a few of the caller's own
# A band over more points takes its level from this many, whose neighbours add nothing to it.
_MOST_BAND_POINTS = 200
# Up to this many estimates, their correlations are worked out with their errors, as a band may
# follow. Beyond it they would take much memory, and wait until they are asked for.
_MOST_CORRELATED = 400
# Points are handled in batches of about this many rows, which bounds the memory.
_BATCH_ROWS = 4_000_000


@dataclass(frozen=True, eq=False)
class _Errors:
    """Standard errors at ``G`` points, and each term's correlation between the finite ones."""

    std_err: Floats
    dof: Floats
    shift: Floats
    reasons: tuple[str, ...]
    correlations: tuple[Floats, ...]

    @classmethod
    def of(cls, spreads: Sequence[Spread], correlated: bool = True) -> _Errors:
        std_err = np.array([spread.std_err for spread in spreads])
        correlations = [
            bands.correlation(np.array([s.scores[j] for s in spreads if np.isfinite(s.std_err[j])]))
            for j in range(std_err.shape[1] if correlated else 0)
        ]
        dof, reasons = np.array([s.dof for s in spreads]), tuple(s.reason for s in spreads)
        return cls(std_err, dof, np.array([s.shift for s in spreads]), reasons, tuple(correlations))


@dataclass(frozen=True, eq=False)
class _AtNodes:
    """What one pass over the nodes gives: the average, and the estimates at the nodes."""

    average: AverageEffects
    spread: Spread
    coef: Floats
    errors: _Errors
    influential: list[Influential]


class GroupInference:
    """Inference on the pooled curves of one group, taking the group as given.

    Parameters
    ----------
    windows
        The group's pooled estimator, and its errors.
    spec, bias
        The covariance, and ``bias`` as in ``fit``; ``None`` where nothing is smoothed.
    grid
        The points used when ``at`` is not given.
    panel, clusters
        The panel that the group is part of, and the cluster of each of its entities.
    beside
        Whether the scores will be multiplied with another estimator's.
    """

    def __init__(
        self,
        windows: Windows,
        spec: CovarianceSpec,
        bias: Bias | None,
        grid: Floats,
        panel: Panel,
        clusters: Ints,
        beside: bool = False,
    ) -> None:
        self.windows, self.curve, self.bias, self.grid = windows, windows.curve, bias, grid
        self._panel, self._clusters, curve = panel, clusters, windows.curve
        # The sample whose scores are summed is the group's rows, unless others' enter too.
        self._rows = np.arange(panel.nobs)
        if not (panel.links_entities or beside):
            self._rows, panel, clusters = curve.rows, curve.panel, clusters[windows.members(panel)]
        self.spec, self.covariance = spec, spec.build(panel, windows.errors, clusters)
        self._beside = beside
        #: Points that stand for the group's index values or the levels, and their shares.
        self.nodes = curve.estimator.domain.quadrature(curve.panel, curve.bandwidth)
        self._pointwise: dict[bytes, Pointwise] = {}
        self._errors: dict[bytes, _Errors] = {}
        # Not cached_property, whose lock in Python 3.11 would make groups wait for one another.
        self._visited: _AtNodes | None = None

    @staticmethod
    def aligned(groups: Sequence[GroupInference]) -> Sequence[GroupInference]:
        """The same groups with scores for the same units, whose products are covariances."""
        spec = max((group.spec for group in groups), key=lambda each: each.caution)
        found = [
            GroupInference(g.windows, spec, g.bias, g.grid, g._panel, g._clusters, beside=True)
            for g in groups
        ]
        for group in found:
            group.covariance.match([other.covariance for other in found])
        return found

    def pointwise(self, at: Floats | None = None) -> Pointwise:
        """The curves, their bias-corrected values and the errors of those."""
        points = np.array(self.grid if at is None else at, dtype=float, ndmin=1)

        def compute() -> Pointwise:
            coef, estimate = self.curve.coef(points), correct_bias(self.curve, self.bias, points)
            if coef.size <= _MOST_CORRELATED:
                errors = self._correlated(points)
            else:
                errors = _Errors.of(self._spreads(estimate, 0), correlated=False)
            centre = self._centres(estimate) - errors.shift
            return Pointwise(coef, centre, errors.std_err, errors.dof, points, errors.reasons)

        return _cached(self._pointwise, points, compute)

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
        correlations = self._correlated(points).correlations if len(points) else ()
        for j, correlation in enumerate(correlations):
            if len(correlation):
                level = bands.pointwise_level(correlation, alpha, seed)
                critical[:, j] = found.critical(level)[:, j]
        return critical

    def average_effects(self) -> AverageEffects:
        """Each curve's mean over the group's index values, or over the quantile levels."""
        return self._at_nodes.average

    def influential(self) -> list[Influential]:
        """The few rows or single entities that carry an estimate, as rows of the whole panel."""
        return self._at_nodes.influential

    def constancy(self, seed: int = 0) -> Constancy:
        """Test, for each term, that its curve is flat."""
        coef, errors, mass = self._at_nodes.coef, self._at_nodes.errors, self.nodes[1]
        outcome = np.full((2, coef.shape[1]), np.nan)
        reason = ""
        for j, correlation in enumerate(errors.correlations):
            known = np.isfinite(errors.std_err[:, j])
            if j in self.curve.flat:
                continue
            if known.sum() < 2 or mass[known].sum() < 0.5:
                reason = commonest(errors.reasons) or "the index takes a single value"
                continue
            std_err, dof = errors.std_err[known, j], errors.dof[known, j]
            outcome[:, j] = bands.flatness(
                coef[known, j], std_err, dof, mass[known], correlation, seed
            )
        return Constancy(outcome[0], outcome[1], reason)

    def estimates(self, at: Floats | None, most_units: int) -> tuple[Floats, list[Spread]]:
        """Bias-corrected estimates at points, or the average, with at most so many scores each."""
        if at is None:
            found = self._at_nodes
            return found.average.coef_bc[None], [_folded(found.spread, most_units)]
        estimate = correct_bias(self.curve, self.bias, np.array(at, dtype=float, ndmin=1))
        spreads = self._spreads(estimate, most_units)
        return self._centres(estimate) - [spread.shift for spread in spreads], spreads

    def controls(self, most_units: int) -> tuple[Floats, Spread]:
        """The same for the controls, with scores that go with those of an `aligned` group."""
        spec, stages = self.spec, self.windows.stages
        alone = control_effects(stages, spec, self._clusters)[0]
        spread = control_effects(stages, spec, self._clusters, like=self.covariance)[1]
        spread = replace(spread, std_err=alone.std_err, dof=alone.dof)
        return alone.coef_bc, _folded(spread, most_units)

    def _centres(self, estimate: Corrected) -> Floats:
        """With no correction, intervals are centred on the curves themselves, even flat ones."""
        plain = estimate.ignores_bias and not self.curve.halves
        return self.curve.coef(estimate.at) if plain else estimate.coef

    @property
    def _at_nodes(self) -> _AtNodes:
        self._visited = self._visited or self._visit_nodes()
        return self._visited

    def _visit_nodes(self) -> _AtNodes:
        curve, (at, mass) = self.curve, self.nodes
        estimate, order = correct_bias(curve, self.bias, at), outwards(mass).tolist()
        coef, spreads = estimate.coef, dict[int, Spread]()
        influential = list(self._overall_influential())
        used, movable = np.arange(len(at)), bool(curve.estimator.domain.degree)

        def outcomes() -> Iterator[tuple[Influence | str, bool]]:
            each = self._each(estimate, order, lambda found: (found, self._spread(found)))
            for g, (found, spreads[g]) in zip(order, each, strict=True):
                if not (self._beside or isinstance(found, str)):
                    influential.extend(self._influential(found, float(at[g]), mass[g]))
                yield found, bool(np.isfinite(spreads[g].std_err[estimate.identified]).all())

        def parts() -> Iterator[Influence]:
            for g, position, influence in stand_ins(mass, nodes, movable):
                used[g] = position
                yield influence.times(mass[g])

        nodes = outcomes()
        try:
            spread = self.covariance.summarise(combine(parts()))
        except Unsupported as error:
            spread = Spread.missing(coef.shape[1], str(error))
        for _ in nodes:  # the test of constancy needs them even if the average cannot be had
            pass
        average = self._average(used, spread, estimate)
        spread = replace(spread, std_err=average.std_err, dof=average.dof)
        errors = _Errors.of([spreads[g] for g in range(len(at))])
        return _AtNodes(average, spread, coef - errors.shift, errors, worth_naming(influential))

    def _average(self, used: Ints, spread: Spread, estimate: Corrected) -> AverageEffects:
        """The average in which the nodes ``used`` stand for all of them."""
        curve, (at, mass) = self.curve, self.nodes
        moved, reason = float(mass[at[used] != at].sum()), spread.reason
        coef = mass @ curve.coef(at)[used] if moved else curve.average()
        coef_bc = mass @ estimate.coef[used] - spread.shift
        std_err, dof = spread.std_err.copy(), spread.dof.copy()
        coef_bc = coef if estimate.ignores_bias and not curve.halves else coef_bc
        if curve.panel.group_trend:  # its mean is zero by definition, so it has no error
            trend = curve.panel.n_terms
            coef[trend], coef_bc[trend], std_err[trend], dof[trend] = 0, 0, np.nan, np.nan
        if (curve.identified & ~estimate.identified).any():
            reason = "the jackknife's halves absorb a term, which dynamic=False would keep"
        return AverageEffects(coef, coef_bc, std_err, dof, reason, moved)

    def _overall_influential(self) -> Iterator[Influential]:
        """Those of a slope for the whole group, where no window can hide a wild row."""
        panel, count = self.curve.panel, len(self.curve.identified)
        weights = self.windows.errors.residuals.regressors[:count] * row_weights(panel)
        weights[~(self.curve.identified & weights.any(axis=1))] = np.nan
        for each in find_influential(
            weights, np.arange(panel.nobs), panel.starts, np.nan, 1.0, panel.nobs
        ):
            yield each._replace(rows=self.curve.rows[each.rows])

    def _influential(self, influence: Influence, at: float, mass: float) -> Iterator[Influential]:
        weights, starts = self.windows.weights(influence), self.covariance.sample.starts
        for each in find_influential(
            weights, influence.rows, starts, at, mass, self.curve.panel.nobs
        ):
            yield each._replace(rows=self._rows[each.rows])

    def _correlated(self, points: Floats) -> _Errors:
        def compute() -> _Errors:
            return _Errors.of(self._spreads(correct_bias(self.curve, self.bias, points)))

        return _cached(self._errors, points, compute)

    def _spreads(self, estimate: Corrected, most_units: int = bands.MOST_UNITS) -> list[Spread]:
        points = range(len(estimate.at))
        return list(self._each(estimate, points, lambda found: self._spread(found, most_units)))

    def _spread(self, found: Influence | str, most_units: int = bands.MOST_UNITS) -> Spread:
        if isinstance(found, str):
            return Spread.missing(len(self.curve.identified), found)
        return self.covariance.summarise(found, most_units)

    def _each(
        self, estimate: Corrected, points: Sequence[int], reduce: Callable[[Influence | str], Value]
    ) -> Iterator[Value]:
        """Reduce each point's influence in turn, or the reason that it has none."""

        def one(g: int) -> Value:
            try:
                return reduce(self.windows.influence(estimate, g, self.covariance, self._beside))
            except Unsupported as error:
                return reduce(str(error))

        nobs = self.covariance.sample.nobs
        size = max(2, _BATCH_ROWS // nobs)
        for first in range(0, len(points), size):
            batch = points[first : first + size]
            yield from self.curve.runner.map(one, batch, "Intervals", work=8 * nobs * len(batch))


def _folded(spread: Spread, most_units: int) -> Spread:
    if not spread.scores.size:
        return spread
    scores, last = spread.scores[:, :-1], spread.scores[:, -1]
    return replace(spread, scores=bands.fold(scores, last, slice(None), len(scores.T), most_units))


def _cached(store: dict[bytes, Value], points: Floats, compute: Callable[[], Value]) -> Value:
    key = points.tobytes()
    value = store.get(key)
    if value is None:
        value = store[key] = compute()
        for old in list(store)[:-_CACHED_CALLS]:
            store.pop(old, None)
    return value
