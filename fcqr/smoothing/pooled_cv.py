"""The pooled bandwidth ``h1``, by cross-validation that leaves out whole periods.

Refitting (3.4) for every period and bandwidth would cost far more than the rest of a fit.
The loss is instead expanded to second order around a flexible pilot fit. A period then
enters through ``d + d * d`` sums, and every refit is a small weighted least squares. The
score is the loss due to the curves alone: the entity effects, whose noise would drown it,
are partialled out.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Panel, ranked
from fcqr.runtime import Runner
from fcqr.smoothing.design import LocalDesign, largest_basis, spline_basis
from fcqr.smoothing.entity_cv import neighbours_left_out
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.kernels import KernelShape
from fcqr.smoothing.records import BandwidthChoice
from fcqr.smoothing.search import search_bandwidth
from fcqr.smoothing.sieve import LEAST_INSIDE, Sieve, row_factors
from fcqr.smoothing.tails import bulk

_PILOT_SPLINES = 8  # bends more than any curve that the narrowest candidate can follow
_MOST_CELLS = 300  # a candidate costs their square
_FOLDS = 5  # runs of periods, where single ones would make too many cells
_LEAST_ROWS = 4.0  # effective rows of an entity in the narrowest window
# Changes within a bandwidth, for a regressor that moves in under a fifth of the rows. Ten leave
# errors by entity about as many degrees of freedom.
_LEAST_CHANGES, _SELDOM = 10, 0.2
_STEPS = 4  # candidates to each doubling


class _Cells(NamedTuple):
    """Sums over rows that share an index value, or a narrow bin of it, and a period."""

    z: Floats  # (C,)
    gram: Floats  # (C, d, d)
    target: Floats  # (C, d)
    usable: Bools  # (C, C): whether cell j may help to predict cell i
    dispersion: float  # the score's variance over the loss's curvature, in the pilot
    true_dispersion: float  # the same with the check loss's corner restored
    offset: float  # the loss of zero curves
    unit: float  # converts to the caller's loss for one row


def pooled_bandwidth(
    panel: Panel, estimator: Estimator, runner: Runner | None = None
) -> BandwidthChoice:
    """The candidate with the least validation loss, for the remainder of one group's panel.

    Rows far out in the index have no say: no bandwidth suits both them and the bulk.
    """
    panel = _bulk_of(panel)
    kernel, span = estimator.domain.kernel, float(np.ptp(panel.z))
    # The bandwidth that gives an entity one effective row, were its index uniform.
    extent = 4 * float(np.abs(panel.within(panel.z)).mean())
    per_row = kernel.nu0 * extent * panel.n_entities / panel.nobs
    lowest = max(_LEAST_ROWS * per_row, extent * kernel.nu0 / 40, _reach_of_changes(panel))
    if not (panel.n_terms or panel.group_trend):  # only the entity effects are smoothed
        return BandwidthChoice(extent / 4)
    cells = _cells(panel, estimator, runner or Runner())
    return search_bandwidth(
        lambda bandwidths: [_loss(cells, kernel, h, h / per_row) for h in bandwidths],
        lowest, span / math.sqrt(kernel.mu2), _STEPS,
    )  # fmt: skip


def _bulk_of(panel: Panel) -> Panel:
    low, high = bulk(panel.z)
    rows = np.flatnonzero((panel.z >= low) & (panel.z <= high))
    if len(rows) == panel.nobs:
        return panel
    return panel.select(rows, np.unique(np.searchsorted(rows, panel.starts)))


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


def _cells(panel: Panel, estimator: Estimator, runner: Runner) -> _Cells:
    scaled = LocalDesign.of(panel)
    size = min(_PILOT_SPLINES, largest_basis(panel))
    sieve = Sieve.build(replace(panel, group_trend=False), scaled, estimator, size, size, runner)
    sieve, coef, fit = sieve.settled(np.zeros(panel.n_entities, dtype=np.int64))
    psi, inside = (values[0] for values in sieve.psi(fit.resid))
    curvature = np.repeat(max(inside.mean(), LEAST_INSIDE) / (2 * sieve.width[:, 0]), panel.lengths)
    psi, curvature, score_variance = estimator.loss.derivatives(fit.resid[0], psi, curvature)
    if panel.group_trend:  # the intercept is then a curve to predict, so it is not partialled out
        factor = row_factors(panel, estimator.loss)
        x, fitted = np.vstack([scaled.x * factor, factor]), scaled.y * factor - fit.resid[0]
    else:
        x = sieve.regressors()
        pilot = np.einsum("jc,jn->cn", coef.reshape(size, -1), spline_basis(panel.z, size))
        fitted = np.einsum("cn,cn->n", x, pilot)
    response = fitted + psi / curvature

    cell, usable = _layout(panel, x * psi)

    def total(values: Floats) -> Floats:
        return np.asarray(np.bincount(cell, values), dtype=float)

    return _Cells(
        z=total(panel.z - panel.z.min()) / np.bincount(cell),
        gram=np.array([[total(curvature * a * b) for a in x] for b in x]).transpose(2, 0, 1),
        target=np.array([total(curvature * a * response) for a in x]).T,
        usable=usable,
        dispersion=np.sum(psi**2) / curvature.sum(),
        true_dispersion=score_variance / curvature.sum(),
        offset=float(np.sum(curvature * response**2) / 2),
        unit=scaled.y_scale**estimator.loss.power / panel.nobs,
    )


def _layout(panel: Panel, scores: Floats) -> tuple[Ints, Bools]:
    """Each row's cell, and which cells may predict which."""
    values, bins = panel.index_ranks
    when, margin = panel.period, _margin(panel, scores)
    if when is None or len(np.unique(bins * (when.max() + 1) + when)) > _MOST_CELLS:
        most = _MOST_CELLS // (2 if panel.index_is_time else _FOLDS)
        bins = bins * min(most, len(values)) // len(values)
        if when is None:  # no periods: deal each entity's rows out in the index's order
            when = (np.arange(panel.nobs) - panel.starts[panel.entity]) % _FOLDS
        elif not panel.ordered:
            when = when % _FOLDS
        elif not panel.index_is_time:
            when, margin = (when - when.min()) * _FOLDS // (np.ptp(when) + 1), 0
    key = bins if panel.index_is_time else bins * (when.max() + 1) + when
    cell = ranked(key)[1]
    middle = np.bincount(cell, when) / np.bincount(cell)
    return cell, np.abs(middle[:, None] - middle) > margin + 1e-9


def _margin(panel: Panel, scores: Floats) -> int:
    """Periods left out on each side: enough for the scores' autocorrelation to fade."""
    if panel.period is None or not panel.ordered:
        return 0
    periods, codes = ranked(panel.period)
    count = len(periods)
    sums = np.array([np.bincount(codes, score) for score in scores])
    lagged = np.sum(sums[:, 1:] * sums[:, :-1] * (np.diff(periods) == 1))
    rho = min(lagged / max(np.sum(sums**2), 1e-300), 0.95)
    margin = neighbours_left_out(count) if panel.index_is_time else 0
    if rho > 2.5 / math.sqrt(count):
        margin = max(margin, min(math.ceil(math.log(0.1) / math.log(rho)), count // 10))
    return margin


def _loss(cells: _Cells, kernel: KernelShape, bandwidth: float, rows: float) -> float:
    """The validation loss at a bandwidth that gives an entity ``rows`` effective rows."""
    count, d = cells.target.shape
    offsets = cells.z - cells.z[:, None]
    # As in the fit, a window widens until it holds several other index values.
    nearest = np.sort(np.where(cells.usable & (offsets != 0), np.abs(offsets), np.inf), axis=1)
    radius = nearest[:, min(3, count - 1)]
    radius = np.where(np.isfinite(radius), radius, np.ptp(cells.z))
    u = offsets / np.maximum(bandwidth, radius / kernel.core)[:, None]
    weights = kernel.shape(u) * cells.usable
    u /= np.maximum(np.abs(u * (weights > 0)).max(axis=1, keepdims=True), 1e-100).clip(max=1)
    sums = np.column_stack([cells.gram.reshape(count, -1), cells.target])
    moments = [(weights * u**k) @ sums for k in range(3)]
    s0, s1, s2 = (moment[:, : d * d].reshape(count, d, d) for moment in moments)
    gram = np.block([[s0, s1], [s1, s2]])
    ridge = 1e-9 * np.einsum("icc->i", gram) + 1e-12 * np.einsum("icc->", cells.gram) + 1e-100
    inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(2 * d))[:, :d]
    coef = np.einsum("ick,ik->ic", inverse, np.hstack([m[:, d * d :] for m in moments[:2]]))
    loss = np.einsum("ic,ick,ik->", coef, cells.gram, coef) / 2 - np.sum(coef * cells.target)
    # The fit itself is noisier than these sums show: its loss has a corner, and each entity
    # spends two of its effective rows on its own line.
    leverage = np.minimum(np.einsum("ick,ikc->i", inverse[:, :, :d], cells.gram), d).sum()
    excess = cells.true_dispersion * rows / (rows - 2) - cells.dispersion
    loss += excess * leverage * kernel.nu0 / kernel.peak / 2
    return float((cells.offset + loss) * cells.unit)
