"""The pooled bandwidth ``h1``, by cross-validation that leaves out whole periods.

Refitting (3.4) for every period and bandwidth would cost far more than the rest of a fit.
The loss is instead expanded to second order around a flexible pilot fit. A period then
enters through ``d + d * d`` sums, and every refit is a small weighted least squares. The
score is the loss due to the curves alone: the entity effects, whose noise would drown it,
are partialled out.

A bandwidth is charged for the noise in its gain over straight lines, as in the one-standard-error
rule of Breiman et al. (1984). So the curves stay smooth where the held-out periods cannot tell
bandwidths apart. The direct effect of the index is chosen from the same sums.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Panel, ranked
from fcqr.panel.samples import neutral_order
from fcqr.runtime import Runner
from fcqr.smoothing.basis import NaturalSplines, spline_table
from fcqr.smoothing.design import LocalDesign, largest_basis
from fcqr.smoothing.entity_cv import neighbours_left_out
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.kernels import KernelShape
from fcqr.smoothing.records import BandwidthChoice
from fcqr.smoothing.search import search_bandwidth
from fcqr.smoothing.sieve import LEAST_INSIDE, Sieve, row_factors
from fcqr.smoothing.tails import bulk, evenness

_PILOT_SPLINES = 8  # bends more than any curve that the narrowest candidate can follow
_MOST_CELLS = 300  # a candidate costs their square
_FOLDS = 5  # runs of periods, where single ones would make too many cells
# The narrowest window has so many effective rows of an entity and values of the index, and holds
# at least one part in so many of its range.
_LEAST_ROWS, _LEAST_VALUES, _MOST_WINDOWS = 4.0, 3.0, 40
# Changes within a bandwidth, for a regressor that moves in under a fifth of the rows. Ten leave
# errors by entity about as many degrees of freedom.
_LEAST_CHANGES, _SELDOM = 10, 0.2
_STEPS = 4  # candidates to each doubling
_RUNS = 10  # of periods, whose sums show the noise in a gain even where shocks persist
_KNOTS = (3, 4, 6, 9, 13)  # of a direct effect that is no line: half as many again each time
# Standard errors by which a curve must gain. At 1 the slopes of real panels chase shocks, and at 2
# they lose real bends. A direct effect rests on the periods alone, however many the entities.
_FOR_SLOPES, _FOR_DIRECT_EFFECT = 1.5, 3.0
# A curve less its mean, or less its value at one point, has little variance near the middle, and so
# little room for bias. It is not charged, and takes this share of the best bandwidth. Otherwise its
# intervals cover about 80%.
_UNDERSMOOTHED = 0.75
# Below this `evenness`, the long side of the index would set a line for the rows on the short side.
_SKEWED = 0.25
# The pilot of a larger group has an intercept for each piece of about so many rows. That costs it
# nothing, and the pieces stay in the processor's cache and can be shared among threads.
_MOST_WHOLE_ROWS, _PIECE_ROWS = 100_000, 16_384


class _Sums(NamedTuple):
    """Each cell's part in a least squares problem."""

    gram: Floats  # (C, d, d)
    target: Floats  # (C, d)


class _Cells(NamedTuple):
    """Sums over rows that share an index value, or a narrow bin of it, and a period."""

    offsets: Floats  # (C, C): cell j's index less cell i's
    fitted: _Sums  # of the pooled problem
    scored: _Sums  # of the curves alone, which are its first columns
    usable: Bools  # (C, C): whether cell j may help to predict cell i
    radius: Floats  # (C,) that holds several other index values, to which a window widens
    run: Ints  # (C,) of neighbouring periods
    cell: Ints  # (n,) each row's
    direct: Floats  # (2, n): the root of each row's weight in the direct effect, and its target
    dispersion: float  # the score's variance over the loss's curvature, in the pilot
    true_dispersion: float  # the same with the check loss's corner restored
    offset: float  # the loss of zero curves
    unit: float  # converts to the caller's loss for one row


class Validation:
    """The choices of smoothing for ``panel``, the remainder of one group with its entities apart.

    Rows far out in the index have no say: no bandwidth suits both them and the bulk.
    """

    def __init__(self, panel: Panel, estimator: Estimator, runner: Runner | None = None) -> None:
        self._estimator, self._runner, panel = estimator, runner or Runner(), _bulk_of(panel)
        self._entities, self._pieces, self._panel = panel, panel.starts, panel
        if estimator.constant_effects:
            self._entities, self._pieces = _in_pieces(panel)
            self._panel = replace(self._entities, starts=panel.starts[[0, -1]])
        self._kernel = estimator.domain.kernel
        self._sums: _Cells | None = None

    @property
    def _cells(self) -> _Cells:
        subtracted = self._entities.n_entities - self._panel.n_entities
        self._sums = self._sums or _cells(
            self._panel, self._pieces, self._estimator, self._runner, subtracted
        )
        return self._sums

    def bandwidth(self, widest: float = math.inf, contrasted: bool = False) -> BandwidthChoice:
        """The candidate with the least charged loss, but no more than ``widest``."""
        panel, kernel, extent = self._panel, self._kernel, self._panel.extent
        if not len(panel.terms.curves):  # only the entity effects are smoothed
            return BandwidthChoice(extent / 4)
        # The bandwidth that gives an entity one effective row, were its index uniform.
        per_row = kernel.nu0 * extent * panel.n_entities / panel.nobs
        reach = _reach_of_changes(self._entities)
        values = min(len(panel.index_ranks[0]) / _LEAST_VALUES, _MOST_WINDOWS)
        lowest = max(_LEAST_ROWS * per_row, extent * kernel.nu0 / values, reach)
        cells, highest = self._cells, float(np.ptp(panel.z)) / math.sqrt(kernel.mu2)
        contrasted = contrasted or bool(panel.centred)
        lines, charge = _local_fits(cells, kernel, highest)[0], _FOR_SLOPES * (not contrasted)

        def charged(h: float) -> float:
            coef, inverse = _local_fits(cells, kernel, h)
            loss = _loss(cells, coef) + _excess(cells, inverse, kernel, h / per_row)
            return (loss + charge * _noise_of_gain(cells, coef, lines)) * cells.unit

        found = search_bandwidth(partial(map, charged), lowest, highest, _STEPS)
        if contrasted and found.value < found.candidates[-1]:
            widest = min(widest, _UNDERSMOOTHED * found.value)
        if (even := evenness(panel.z)) < _SKEWED:
            widest = min(widest, even * highest)
        return replace(found, value=min(found.value, max(widest, lowest)))

    def knots(self) -> int:
        """Those of the direct effect. Each run of periods is predicted from the others."""
        cells, panel = self._cells, self._entities
        values, codes = panel.index_ranks
        root, target = cells.direct
        target = panel.within(target / root) * root
        run = cells.run[cells.cell] // 2  # a shock that outlasted its run would predict itself
        order = np.argsort(run.astype(np.int8), kind="stable")
        run, root, target, entity = run[order], root[order], target[order], panel.entity[order]
        ends = np.r_[0, np.flatnonzero(np.diff(run)) + 1, len(run)]
        members = [slice(first, stop) for first, stop in pairwise(ends)]
        shares = sparse.csr_array((1 / panel.lengths[panel.entity], codes, panel.starts))
        codes = codes[order]

        def predicted(knots: int) -> Floats:
            table = NaturalSplines(panel.z, knots)(values)[:, 1:]
            basis = table.take(codes, axis=0)
            basis -= (shares @ table).take(entity, axis=0)
            basis *= root[:, None]
            grams = np.array([basis[r].T @ basis[r] for r in members])
            sums = np.array([target[r] @ basis[r] for r in members])[..., None]
            inverse = np.linalg.pinv(grams.sum(axis=0) - grams, 1e-10, hermitian=True)
            coef = inverse @ (sums.sum(axis=0) - sums)
            return np.concatenate([basis[r] @ each[:, 0] for r, each in zip(members, coef)])

        knots, best = 2, predicted(2)
        for more in (k for k in _KNOTS if k <= len(values) // 4):
            step = (richer := predicted(more)) - best
            noise = np.bincount(run, step * (target - richer))
            if step @ step / 2 + noise.sum() > _FOR_DIRECT_EFFECT * np.linalg.norm(noise):
                knots, best = more, richer
        return knots


def _bulk_of(panel: Panel) -> Panel:
    low, high = bulk(panel.z)
    rows = np.flatnonzero((panel.z >= low) & (panel.z <= high))
    if len(rows) == panel.nobs:
        return panel
    return panel.select(rows, np.unique(np.searchsorted(rows, panel.starts)))


def _in_pieces(panel: Panel) -> tuple[Panel, Ints]:
    """The entities dealt out into pieces that are alike, and the row at which each starts."""
    if panel.nobs <= _MOST_WHOLE_ROWS:
        return panel, panel.starts[[0, -1]]
    order, count = neutral_order(panel), min(panel.nobs // _PIECE_ROWS, panel.n_entities)
    pieces = [order[k::count] for k in range(count)]
    panel = panel.take(np.concatenate(pieces))
    return panel, panel.starts[np.cumsum([0, *map(len, pieces)])]


def _reach_of_changes(panel: Panel) -> float:
    """How far a typical row must look to see enough changes in a regressor that seldom moves.

    Only its changes identify a regressor such as a law. The validation loss cannot tell that a
    narrow window rests on one or two of them, whose persistent errors it takes for a curve.
    """
    moved = (np.diff(panel.x, axis=0) != 0) & (np.diff(panel.entity) == 0)[:, None]
    points, reach = np.quantile(panel.z, np.linspace(0, 1, 21)), 0.0
    for rows in map(np.flatnonzero, moved.T):
        # A third of them at most, so that a curve can still bend.
        count = min(_LEAST_CHANGES, len(rows) // 3)
        if count and len(rows) < _SELDOM * panel.nobs:
            distances = np.abs((panel.z[rows] + panel.z[rows + 1]) / 2 - points[:, None])
            reach = max(reach, float(np.median(np.partition(distances, count)[:, count - 1])))
    return reach


def _cells(
    panel: Panel, pieces: Ints, estimator: Estimator, runner: Runner, subtracted: int
) -> _Cells:
    """``subtracted`` counts the entity effects that were fitted before, each through one row.

    Counted towards the density, those rows raise the held-out loss at q = 0.1 by 2%.
    """
    scaled = LocalDesign.of(panel)
    size = min(_PILOT_SPLINES, largest_basis(panel))
    pieced, one_group = replace(panel, starts=pieces), np.zeros(len(pieces) - 1, dtype=np.int64)
    sieve = Sieve.build(pieced.with_curves(panel.x), scaled, estimator, size, size, runner)
    sieve, coef, fit = sieve.settled(one_group)
    psi, inside = (values[0] for values in sieve.psi(fit.resid))
    share = (inside.sum() - subtracted) / (panel.nobs - subtracted)
    curvature = np.repeat(max(share, LEAST_INSIDE) / (2 * sieve.width[:, 0]), pieced.lengths)
    psi, curvature, score_variance = estimator.loss.derivatives(fit.resid[0], psi, curvature)
    factor = row_factors(panel, estimator.loss)
    direct = sieve.effects(coef[one_group], fit)[0] + psi / curvature
    # The pooled fit has an intercept, through which a direct effect can leak into the slopes.
    x = columns = np.vstack([scaled.x * factor, factor])
    response = whole = scaled.y * factor - fit.resid[0] + psi / curvature
    if len(columns) > len(panel.terms):  # what is no term is partialled out
        x = sieve.regressors()
        values, codes = panel.index_ranks
        pilot = np.einsum("jc,jn->cn", coef.reshape(size, -1), spline_table(values, size))
        response = np.einsum("cn,cn->n", x, pilot.take(codes, axis=1)) + psi / curvature
    if not estimator.constant_effects:
        columns, whole = x, response

    cell, usable, run = _layout(panel)

    def total(values: Floats) -> Floats:
        return np.asarray(np.bincount(cell, values), dtype=float)

    def sums(x: Floats, y: Floats) -> _Sums:
        d = len(x)
        gram = np.reshape([total(curvature * a * b) for a in x for b in x], (d, d, len(run)))
        return _Sums(gram.T, np.reshape([total(curvature * a * y) for a in x], (d, len(run))).T)

    z = total(panel.z - panel.z.min()) / np.bincount(cell)
    offsets, rank = z - z[:, None], min(3, len(z) - 1)
    radius = np.partition(np.where(usable & (offsets != 0), np.abs(offsets), np.inf), rank)[:, rank]
    return _Cells(
        offsets=offsets,
        radius=np.where(np.isfinite(radius), radius, np.ptp(z)),
        fitted=sums(columns, whole),
        scored=sums(x, response),
        usable=usable,
        run=run,
        cell=cell,
        direct=np.sqrt(curvature) * np.array([factor, direct]),
        dispersion=np.sum(psi**2) / curvature.sum(),
        true_dispersion=score_variance / curvature.sum(),
        offset=float(np.sum(curvature * response**2) / 2),
        unit=scaled.y_scale**estimator.loss.power / panel.nobs,
    )


def _layout(panel: Panel) -> tuple[Ints, Bools, Ints]:
    """Each row's cell, which cells may predict which, and each cell's run of periods."""
    values, bins = panel.index_ranks
    when, margin = panel.period, neighbours_left_out(len(values)) * panel.index_is_time
    margin = max(margin, panel.lead)  # a row's error overlaps with those of so many neighbours
    if when is None or len(np.unique(bins * (when.max() + 1) + when)) > _MOST_CELLS:
        folds = _FOLDS * (2 if panel.lead > 1 else 1)  # finer, as their neighbours are left out
        most = _MOST_CELLS // (2 if panel.index_is_time else folds)
        bins = bins * min(most, len(values)) // len(values)
        if when is None:  # no periods: deal each entity's rows out in the index's order
            when = (np.arange(panel.nobs) - panel.starts[panel.entity]) % _FOLDS
        elif not panel.ordered:
            when = when % _FOLDS
        elif not panel.index_is_time:
            span = np.ptp(when) + 1
            when, margin = (
                (when - when.min()) * folds // span,
                math.ceil((margin - 1) * folds / span),
            )
            margin = max(margin, 0)
    key = bins if panel.index_is_time else bins * (when.max() + 1) + when
    cell = ranked(key)[1]
    middle = np.bincount(cell, when) / np.bincount(cell)
    times, place = ranked(middle)
    if panel.lead:  # half of the periods stay in each fit
        margin = min(margin, int(np.ptp(middle)) // 4)
    return cell, np.abs(middle[:, None] - middle) > margin + 1e-9, place * _RUNS // len(times)


def _local_fits(cells: _Cells, kernel: KernelShape, bandwidth: float) -> tuple[Floats, Floats]:
    """Each cell's coefficients ``(C, d)`` from the others, and their inverse curvature."""
    (count, d), kept = cells.fitted.target.shape, len(cells.scored.target.T)
    u = cells.offsets / np.maximum(bandwidth, cells.radius / kernel.core)[:, None]
    weights = kernel.shape(u) * cells.usable
    u /= np.max(np.abs(u), 1, keepdims=True, initial=1e-100, where=weights > 0).clip(max=1)
    sums = np.column_stack([cells.fitted.gram.reshape(count, -1), cells.fitted.target])
    moments = [weights @ sums, (weights := weights * u) @ sums, (weights * u) @ sums]
    s0, s1, s2 = (moment[:, : d * d].reshape(count, d, d) for moment in moments)
    gram = np.block([[s0, s1], [s1, s2]])
    ridge = (
        1e-9 * np.einsum("icc->i", gram) + 1e-12 * np.einsum("icc->", cells.fitted.gram) + 1e-100
    )
    inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(2 * d))[:, :kept]
    coef = np.einsum("ick,ik->ic", inverse, np.hstack([m[:, d * d :] for m in moments[:2]]))
    return coef, inverse[:, :, :kept]


def _loss(cells: _Cells, coef: Floats) -> float:
    """The loss of predicting each cell with its own ``coef``."""
    square = np.einsum("ic,ick,ik->", coef, cells.scored.gram, coef)
    return float(cells.offset + square / 2 - np.sum(coef * cells.scored.target))


def _excess(cells: _Cells, inverse: Floats, kernel: KernelShape, rows: float) -> float:
    """What `_loss` misses at a bandwidth that gives an entity ``rows`` effective rows.

    The fit itself is noisier than the sums show: its loss has a corner, and each entity spends two
    of its effective rows on its own line. Without this, the curves' error under varying effects is
    40% larger.
    """
    leverage = np.minimum(
        np.einsum("ick,ikc->i", inverse, cells.scored.gram), len(cells.scored.target.T)
    ).sum()
    dispersion = cells.true_dispersion * rows / (rows - 2) - cells.dispersion
    return float(dispersion * leverage * kernel.nu0 / kernel.peak / 2)


def _noise_of_gain(cells: _Cells, coef: Floats, simpler: Floats) -> float:
    """The standard error of what ``coef`` gains over ``simpler``, clustered by run of periods."""
    left = cells.scored.target - np.einsum("ick,ik->ic", cells.scored.gram, coef)
    return float(np.linalg.norm(np.bincount(cells.run, np.sum((coef - simpler) * left, axis=1))))
