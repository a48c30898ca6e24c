"""Intervals, bands and tests for one group, computed when first asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from fcqr._typing import Bias, Floats
from fcqr.inference import bands
from fcqr.inference.bias import Corrected, correct_bias
from fcqr.inference.covariance import Covariance
from fcqr.inference.dependence import describe
from fcqr.inference.records import AverageEffects, Constancy, Pointwise, Unsupported
from fcqr.inference.sandwich import Influence, combine
from fcqr.inference.windows import Windows
from fcqr.smoothing import PooledCurve

Value = TypeVar("Value")

_NOTHING = np.empty((0, 0))
_CACHED_CALLS = 8  # the grid, the quartiles, the nodes and a few of the caller's own
# A band over more points takes its level from this many, whose neighbours add nothing to it.
_MOST_BAND_POINTS = 200
# Points are handled in batches of about this many rows, which bounds the memory.
_BATCH_ROWS = 4_000_000
# An average may leave out windows without an error that hold up to this share of the rows.
_MOST_MISSING = 0.02


@dataclass(frozen=True, eq=False)
class _Spread:
    """Standard errors at ``G`` points, and each term's correlation between the finite ones."""

    std_err: Floats
    dof: Floats
    reasons: tuple[str, ...]
    correlations: tuple[Floats, ...]


class GroupInference:
    """Inference on the pooled curves of one group, taking the group as given.

    Parameters
    ----------
    curve
        The group's pooled estimator.
    covariance, bias
        The covariance's class, and ``bias`` as in ``fit``; ``None`` where nothing is smoothed.
    grid
        The points used when ``at`` is not given.
    """

    def __init__(
        self, curve: PooledCurve, covariance: type[Covariance], bias: Bias | None, grid: Floats
    ) -> None:
        self.curve = curve
        self.covariance = covariance
        self.bias = bias
        self.grid = grid
        self._pointwise: dict[bytes, Pointwise] = {}
        self._joint: dict[bytes, _Spread] = {}
        # Not cached_property, whose lock in Python 3.11 would make groups wait for one another.
        self._shared: Windows | None = None

    def pointwise(self, at: Floats | None = None) -> Pointwise:
        """The curves, their bias-corrected values and the errors of those."""
        points = self._points(at)

        def compute() -> Pointwise:
            coef = self.curve.coef(points)
            estimate = correct_bias(self.curve, self.bias, points)
            errors = self._errors(estimate, joint=False)
            return Pointwise(
                coef, estimate.coef, errors.std_err, errors.dof, points, errors.reasons
            )

        return _cached(self._pointwise, points, compute)

    def uniform_critical(
        self, at: Floats | None = None, alpha: float = 0.05, seed: int = 0
    ) -> Floats:
        """``(G, d)``: half-widths, in standard errors, of a band for each curve over ``at``."""
        found = self.pointwise(at)
        points = np.unique(found.at[np.isfinite(found.std_err).any(axis=1)])
        critical = np.full(found.dof.shape, np.nan)
        if len(points) > _MOST_BAND_POINTS:
            points = points[np.linspace(0, len(points) - 1, _MOST_BAND_POINTS).astype(int)]
        correlations = self._joint_errors(points).correlations if len(points) else ()
        for j, correlation in enumerate(correlations):
            if len(correlation):
                critical[:, j] = found.critical(bands.pointwise_level(correlation, alpha, seed))[
                    :, j
                ]
        return critical

    def average_effects(self) -> AverageEffects:
        """Each curve's mean over the group's index values, or over the quantile levels."""
        curve, (nodes, mass) = self.curve, self._nodes
        estimate = correct_bias(curve, self.bias, nodes)
        reasons: list[str] = []
        if not len(curve.identified):
            return AverageEffects(np.empty(0), np.empty(0), np.empty(0), np.empty(0))

        def parts() -> Iterator[Influence]:
            for g, outcome in enumerate(self._each(estimate, lambda found: found)):
                reasons.append(outcome if isinstance(outcome, str) else "")
                if not isinstance(outcome, str):
                    yield outcome.times(mass[g])
            if mass[np.array(reasons) != ""].sum() > _MOST_MISSING:
                raise Unsupported(_commonest(reasons))

        try:
            total = combine(parts())
        except Unsupported as error:
            used, reason = np.ones(len(nodes), dtype=bool), str(error)
            std_err, dof = np.full((2, len(curve.identified)), np.nan)
        else:
            used = np.array(reasons) == ""
            std_err, dof, reason = self._windows.covariance.summarise(
                total.times(1 / mass[used].sum())
            )
        coef = curve.average()
        coef_bc = np.average(estimate.coef[used], axis=0, weights=mass[used])
        coef_bc = coef if estimate.ignores_bias and used.all() and not curve.halves else coef_bc
        if curve.panel.group_trend:  # its mean is zero by definition, so it has no error
            trend = curve.panel.n_terms
            coef[trend], coef_bc[trend], std_err[trend], dof[trend] = 0, 0, np.nan, np.nan
        return AverageEffects(coef, coef_bc, std_err, dof, reason)

    def constancy(self, seed: int = 0) -> Constancy:
        """Test, for each term, that its curve is flat."""
        nodes, mass = self._nodes
        coef = correct_bias(self.curve, self.bias, nodes).coef
        errors = self._joint_errors(nodes)
        outcome = np.full((2, coef.shape[1]), np.nan)
        reason = ""
        for j, correlation in enumerate(errors.correlations):
            known = np.isfinite(errors.std_err[:, j])
            if j in self.curve.flat:
                continue
            if known.sum() < 2 or mass[known].sum() < 0.5:
                reason = _commonest(errors.reasons) or "the index takes a single value"
                continue
            std_err, dof = errors.std_err[known, j], errors.dof[known, j]
            outcome[:, j] = bands.flatness(
                coef[known, j], std_err, dof, mass[known], correlation, seed
            )
        return Constancy(outcome[0], outcome[1], reason)

    @property
    def _windows(self) -> Windows:
        self._shared = self._shared or Windows(self.curve, self.covariance)
        return self._shared

    @cached_property
    def _nodes(self) -> tuple[Floats, Floats]:
        return self.curve.estimator.domain.quadrature(self.curve.panel, self.curve.bandwidth)

    def _points(self, at: Floats | None) -> Floats:
        return np.array(self.grid if at is None else at, dtype=float, ndmin=1)

    def _joint_errors(self, points: Floats) -> _Spread:
        def compute() -> _Spread:
            return self._errors(correct_bias(self.curve, self.bias, points), joint=True)

        return _cached(self._joint, points, compute)

    def _errors(self, estimate: Corrected, joint: bool) -> _Spread:
        def reduce(influence: Influence) -> tuple[Floats, Floats, str, Floats]:
            units = (bands.fold(influence.scores), influence.bias) if joint else (_NOTHING,)
            return *self._windows.covariance.summarise(influence), np.column_stack(units)

        std_err, dof = np.full((2, len(estimate.at), len(self.curve.identified)), np.nan)
        reasons = [""] * len(std_err)
        scores = {}
        for g, outcome in enumerate(self._each(estimate, reduce)):
            if isinstance(outcome, str):
                reasons[g] = outcome
            else:
                std_err[g], dof[g], reasons[g], scores[g] = outcome
        correlations = []
        for j in range(std_err.shape[1] if joint else 0):
            rows = [scores[g][j] for g in np.flatnonzero(np.isfinite(std_err[:, j])).tolist()]
            correlations.append(bands.correlation(np.array(rows)) if rows else _NOTHING)
        return _Spread(std_err, dof, tuple(reasons), tuple(correlations))

    def _each(
        self, estimate: Corrected, reduce: Callable[[Influence], Value]
    ) -> Iterator[Value | str]:
        """Each point's reduced influence in turn, or the reason that it has none."""
        windows, nobs = self._windows, self._windows.covariance.sample.nobs

        def one(g: int) -> Value | str:
            try:
                return reduce(windows.influence(estimate, g))
            except Unsupported as error:
                return str(error)

        points, size = range(len(estimate.at)), max(2, _BATCH_ROWS // nobs)
        for first in points[::size]:
            batch = points[first : first + size]
            yield from self.curve.runner.map(one, batch, "Intervals", work=8 * nobs * len(batch))


def dependence_note(groups: Sequence[GroupInference]) -> str | None:
    """A note that names the ``cov_type`` to use, if the scores show that theirs does not fit."""
    covariance, panel = groups[0].covariance, groups[0].curve.panel
    if covariance.over_time or panel.period is None:
        return None
    found = [group._windows.errors.dependence() for group in groups]
    return describe(found, covariance.name, covariance.across, panel.ordered)


def _cached(store: dict[bytes, Value], points: Floats, compute: Callable[[], Value]) -> Value:
    key = points.tobytes()
    value = store.get(key)
    if value is None:
        value = store[key] = compute()
        for old in list(store)[:-_CACHED_CALLS]:
            store.pop(old, None)
    return value


def _commonest(reasons: Sequence[str]) -> str:
    return max(filter(None, reasons), key=reasons.count, default="")
