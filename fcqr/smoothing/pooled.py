"""The post-grouping step (3.4): one group's curves, with an effect for each entity."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.runtime import Runner, threaded_property
from fcqr.smoothing.design import LocalDesign, interact, polynomial
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.records import LocalFits
from fcqr.solvers.blocks import BlockDesign, Moments
from fcqr.solvers.dispatch import PooledSolver

WIDENING = 1.25  # small steps keep a widened window near the narrowest that will do
_LEAST_EIGENVALUE = 1e-10  # of the columns' correlations; below it, rounding decides the fit
_MOST_INFLATION = 100  # of a slope's variance in a window, under constant effects
# Points in one task start from each other's optimum. They are few enough to share out and to keep
# all their weights, and near enough for one polynomial to be well scaled at all of them.
_CHUNK_POINTS, _CHUNK_ROW_VISITS, _CHUNK_BANDWIDTHS = 12, 40_000_000, 8.0


class Reach(NamedTuple):
    """The ``rows`` whose index is among some neighbouring ``values``, and each one's ``codes``."""

    rows: Ints | slice
    starts: Ints  # (N + 1,) among those rows; an entity may have none
    values: Floats
    codes: Ints

    @classmethod
    def of(
        cls, ranks: tuple[Floats, Ints], starts: Ints, at: Floats | float, radius: Floats | float
    ) -> Reach:
        """The rows within ``radius`` of any of ``at``, and those between."""
        values, codes = ranks
        first = np.searchsorted(values, np.min(at - radius))
        stop = np.searchsorted(values, np.max(at + radius), side="right")
        if stop - first == len(values):
            return cls(slice(None), starts, values, codes)
        if len(starts) == 2:  # one entity's rows follow the index
            ends = np.searchsorted(codes, [first, stop])
            return cls(
                slice(*ends), ends - ends[0], values[first:stop], codes[slice(*ends)] - first
            )
        rows = np.flatnonzero((codes >= first) & (codes < stop))
        return cls(rows, np.searchsorted(rows, starts), values[first:stop], codes[rows] - first)


class _Windows(NamedTuple):
    """The problems at a chunk's ``G`` points, in powers of ``(z - centre) / unit``."""

    design: BlockDesign
    centre: float
    unit: float
    bandwidths: Floats  # (G,), NaN where no window identifies the curves
    weights: Floats  # (G, r)
    grams: Floats  # (G, p, p), of the windows' cores


class PooledSmoother:
    """The exact local polynomial fits of one panel's ``x``, at any points."""

    def __init__(self, panel: Panel, estimator: Estimator, runner: Runner) -> None:
        self.design, self.estimator, self.runner = LocalDesign.of(panel), estimator, runner
        self._values, self._codes = panel.index_ranks
        self._weights, (self._n_terms, self._nobs) = panel.weights, self.design.x.shape

    def windows(self, at: Floats, degree: int, bandwidth: float) -> Floats:
        """The bandwidth that :meth:`fit` would use at each of ``at``, without solving.

        It is NaN where no window identifies the curves.
        """
        used = self._least_bandwidths(at, degree, bandwidth)
        least = 0.99 * self.estimator.domain.kernel.edge  # only the cores decide

        def widen(chunk: range) -> None:
            used[chunk] = self._windows(at[chunk], used[chunk], degree, least).bandwidths

        chunks = list(self._chunks(at, used))
        self.runner.map(widen, chunks, "Windows", self._nobs * len(at) / 2)
        return used

    def radius(self, at: float, bandwidth: float, least: float) -> float:
        """The distance within which weights are over ``least`` of the largest; at zero, any."""
        if not least:
            return np.inf
        distances = np.abs(self._values - at)
        weights = self.estimator.domain.kernel.shape(distances / bandwidth)
        inside = weights > least * weights.max()
        return float(distances[inside].max() + distances[~inside].min(initial=np.inf)) / 2

    def reach(self, at: Floats | float, radius: Floats | float) -> Reach:
        return Reach.of((self._values, self._codes), self.design.starts, at, radius)

    def fit(self, at: Floats, degree: int, bandwidth: float) -> LocalFits:
        """Solve at each of ``at``. ``coef`` is NaN where no window identifies it."""
        points, where = np.unique(at, return_inverse=True)
        m, n_entities = degree + 1, len(self.design.starts) - 1
        fits = LocalFits(
            points,
            self._least_bandwidths(points, degree, bandwidth),
            np.zeros(len(points), dtype=bool),
            np.full((len(points), m, self._n_terms), np.nan),
            np.full((len(points), n_entities, m), np.nan),
        )
        chunks = list(self._chunks(points, fits.bandwidth))
        work = self._nobs * len(points) * 2
        self.runner.map(lambda chunk: self._fill(fits, chunk), chunks, "Group curves", work)
        used = fits.bandwidth[where]
        return LocalFits(at, used, used > bandwidth, fits.coef[where], fits.effects[where])

    def _least_bandwidths(self, points: Floats, degree: int, bandwidth: float) -> Floats:
        """``bandwidth``, or more where its window has too few distinct index values."""
        count = min(degree + 3, len(self._values))
        near = np.searchsorted(self._values, points)[:, None] + np.arange(-count, count)
        known = (near >= 0) & (near < len(self._values))
        distances = np.abs(self._values[near * known] - points[:, None])
        radius = np.sort(np.where(known, distances, np.inf), axis=1)[:, count - 1]
        return np.maximum(radius / self.estimator.domain.kernel.core, bandwidth)

    def _chunks(self, points: Floats, bandwidths: Floats) -> Iterator[range]:
        """Runs of nearby points, which share a design and warm starts."""
        most = min(_CHUNK_POINTS, max(2, _CHUNK_ROW_VISITS // self._nobs))
        pairs = max(-(-len(points) // (2 * most)), 1)  # an even number of runs suits two cores
        most = max(-(-len(points) // (2 * pairs)), min(most, 4))
        first = 0
        for g in range(1, len(points) + 1):
            if (
                g in (len(points), first + most)
                or points[g] - points[first] > _CHUNK_BANDWIDTHS * bandwidths[first : g + 1].min()
            ):
                yield range(first, g)
                first = g

    def _fill(self, fits: LocalFits, chunk: range) -> None:
        """Solve a chunk's points, and write the answers into ``fits``."""
        scaled, m, at = self.design, fits.coef.shape[1], fits.at[chunk]
        least = self.estimator.loss.negligible
        design, centre, unit, used, weights, grams = self._windows(
            at, fits.bandwidth[chunk], m - 1, least
        )
        solver = PooledSolver(design, self.estimator.loss, self.estimator.solver, self.runner)
        shared = np.full((len(at), design.n_shared), np.nan)
        own = np.full((len(at), len(scaled.starts) - 1, m), np.nan)
        for g in np.flatnonzero(~np.isnan(used)).tolist():
            self.runner.checkpoint()
            fits.bandwidth[chunk[g]] = used[g]
            shared[g], own[g] = solver.solve(weights[g], self.estimator.loss_at(at[g]), grams[g])

        # From powers of (z - centre) / unit to powers of z - at.
        k, j = np.indices((m, m))
        shift = ((at - centre) / unit)[:, None, None]
        change = comb(j, k) * shift ** np.maximum(j - k, 0) / unit**k
        coef = (
            change @ shared.reshape(len(at), m, self._n_terms) * (scaled.y_scale / scaled.x_scale)
        )
        effects = own @ change.transpose(0, 2, 1) * scaled.y_scale
        effects -= scaled.x_centre @ coef.transpose(0, 2, 1)
        effects[:, :, 0] += scaled.y_centre
        present = np.diff(design.starts) > 0
        mass = np.zeros(effects.shape[:2])
        mass[:, present] = np.add.reduceat(weights, design.starts[:-1][present], axis=1)
        effects[mass == 0] = np.nan
        fits.coef[chunk], fits.effects[chunk] = coef, effects

    def _windows(
        self, at: Floats, bandwidths: Floats, degree: int, least: float, whole: bool = False
    ) -> _Windows:
        """Widen each window until its core identifies every shared coefficient.

        A kernel weight up to ``least`` counts as zero. Unless a window has to widen, which takes
        the ``whole`` panel, the problems have only the rows that one of them weighs.
        """
        kernel = self.estimator.domain.kernel
        reach = self.reach(at, np.inf if whole else kernel.reach(least) * bandwidths)
        centre, unit = float(at.mean()), float(min(bandwidths.min(), np.ptp(self._values))) or 1.0
        basis = polynomial((reach.values - centre) / unit, degree).take(reach.codes, axis=1)
        design = self.design.take(reach.rows, reach.starts).blocks(basis)
        widest = np.maximum(at - self._values[0], self._values[-1] - at) / kernel.core
        used, thin = bandwidths.copy(), np.arange(len(at))
        table = np.empty((len(at), len(reach.values)))
        grams = np.empty((len(at), design.n_shared, design.n_shared))
        while len(thin):
            table[thin] = tried = kernel.shape((reach.values - at[thin, None]) / used[thin, None])
            moments = design.moments(cores := self._by_row(tried * (tried >= kernel.edge), reach))
            grams[thin] = moments.gram[:, :-1, :-1]
            enough = _identifies(moments)
            if self.estimator.constant_effects and self._n_terms:
                asked = np.flatnonzero(enough & (used[thin] < widest[thin]))
                powers = polynomial((at[thin[asked]] - centre) / unit, degree).T
                plain = cores @ interact(basis, basis).T
                enough[asked] = self._varies(grams[thin[asked]], plain[asked], powers)
            thin = thin[~enough]
            if len(thin) and len(reach.codes) < self._nobs:
                return self._windows(at, bandwidths, degree, least, whole=True)
            used[thin] = np.where(used[thin] < 2 * widest[thin], used[thin] * WIDENING, np.nan)
            thin = thin[~np.isnan(used[thin])]
        return _Windows(
            design, centre, unit, used, self._by_row(table * (table > least), reach), grams
        )

    def _varies(self, grams: Floats, plain: Floats, powers: Floats) -> Bools:
        """Whether the regressors keep a fair part of their usual variation in each window.

        One that all the entities share has next to none at a lone value of the index. The variance
        of each slope, at the point with these ``powers``, is set against that of a mean, whose Gram
        matrix is ``plain``.
        """
        (count, m), d = powers.shape, self._n_terms
        inverse = np.linalg.inv(grams).reshape(count, m, d, m, d)
        slopes = np.einsum("ga,gajbj,gb->gj", powers, inverse, powers)
        means = np.einsum(
            "ga,gab,gb->g", powers, np.linalg.pinv(plain.reshape(count, m, m)), powers
        )
        return np.asarray(np.all(slopes <= _MOST_INFLATION * np.outer(means, self._usual), axis=1))

    @threaded_property
    def _usual(self) -> Floats:
        """Each slope's variance from one row, over the whole panel."""
        x = self.design.x
        return np.asarray(np.diag(np.linalg.pinv(x @ x.T / self._nobs, 1e-14, hermitian=True)))

    def _by_row(self, table: Floats, reach: Reach) -> Floats:
        """``(G, r)``: the rows' weights, from the kernel's at each value."""
        weights = table.take(reach.codes, axis=1)
        return weights if self._weights is None else weights * self._weights[reach.rows]


def _identifies(moments: Moments) -> Bools:
    """Whether each window has rows to spare, and shared columns that vary independently."""
    size = np.sqrt(moments.raw[:, :-1])
    size[size == 0] = np.inf
    values = np.linalg.eigvalsh(moments.gram[:, :-1, :-1] / size[:, None] / size[:, :, None])
    return np.asarray(
        (moments.spare >= size.shape[1] + 2) & (values > _LEAST_EIGENVALUE).all(axis=1)
    )
