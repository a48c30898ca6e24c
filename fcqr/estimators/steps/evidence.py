"""Whether the slopes have a further threshold, and whether steps predict better than a curve.

Both are least squares on a fit's working residuals: its own for the mean, and for a quantile
their signs over the errors' density.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from fcqr._typing import Floats, Ints
from fcqr.estimators.linear import Auxiliary
from fcqr.estimators.rivals import equal_loss
from fcqr.estimators.steps.regimes import Regimes
from fcqr.fitting.state import Fit
from fcqr.inference import MANY_PERIODS, bands
from fcqr.inference.density import error_density
from fcqr.inference.records import StandardErrors, Unsupported
from fcqr.inference.residuals import without_rounding, zero_tolerance
from fcqr.panel import Panel
from fcqr.panel.arrays import ranked
from fcqr.panel.samples import neutral_order
from fcqr.panel.scaling import centred, row_weights, spread
from fcqr.smoothing.basis import NaturalSplines
from fcqr.smoothing.error_scale import error_scale
from fcqr.solvers.loss import CheckLoss, Loss

_TRIED = 15  # locations; between them the statistic hardly moves
_FOLDS, _MOST_BINS = 5, 1000
_KNOTS = (2, 3, 4, 6, 9, 13)  # of the rival curve


class Working(NamedTuple):
    """Residuals whose weighted squares stand for the loss, near a fit."""

    resid: Floats
    weights: Floats

    @classmethod
    def of(cls, panel: Panel, resid: Floats, loss: Loss) -> Working:
        weights, resid = row_weights(panel), without_rounding(resid, zero_tolerance(panel))
        if not isinstance(loss, CheckLoss):
            return cls(resid, weights)
        scale = error_scale(panel, resid)
        try:
            (density,) = error_density(resid / scale, weights, loss.q, weights[None])
        except Unsupported:
            return cls(0 * resid, weights)
        signs = (loss.q - (resid < 0)) * (resid != 0)
        return cls(signs * scale / density, weights / scale / np.mean(weights / scale))


def one_more(
    fit: Fit, regimes: Regimes, working: Working, places: Sequence[Floats]
) -> list[tuple[float, float]]:
    """For each group, the statistic and p-value of a further threshold among its ``places``.

    The location does not exist under the null, so the statistic is the largest over locations and
    terms of a step's t, under the fit's own covariance. Its distribution is Hansen's (1996).
    """
    panel, count = fit.data.panel, len(places)
    null, group = regimes.linear(panel, panel.entity), regimes.labels[panel.entity]
    x = panel.x - panel.x.mean(axis=0) * regimes.has_levels
    tried = np.array([_spaced(panel.z[group == k], each) for k, each in enumerate(places)])
    found: list[list[tuple[Floats, StandardErrors]]] = [[] for _ in places]
    regressions = Auxiliary(fit)
    for cuts in np.unique(tried, axis=1).T:
        above = (panel.z > cuts[group])[:, None]
        level = above[:, : int(regimes.has_levels)]
        known = np.hstack([null.absorbed[0].values, null.x, null.const, level])
        tested = replace(
            null,
            y=working.resid,
            weights=working.weights,
            x=x * above,
            const=np.empty((0, 0)),
            absorbed=(replace(null.absorbed[0], values=known), *null.absorbed[1:]),
        )
        for k, (step, covariance) in enumerate(regressions.of(tested)):
            if np.isfinite(cuts[k]):
                found[k].append((step.coef, covariance.summarise(step, bands.MOST_UNITS)))
    return [_largest(found[k], fit.options.seed) for k in range(count)]


def _spaced(z: Floats, places: Floats) -> Floats:
    """Some of the ``places``, closer towards the ends, where the statistic moves faster."""
    if not len(places):
        return np.full(_TRIED, np.inf)
    shares = np.sort(z).searchsorted(places, side="right") / len(z)
    wanted = expit(np.linspace(logit(shares[0]), logit(shares[-1]), _TRIED))
    return np.asarray(places[np.minimum(shares.searchsorted(wanted - 1e-12), len(places) - 1)])


def _largest(found: Sequence[tuple[Floats, StandardErrors]], seed: int) -> tuple[float, float]:
    cells = [
        (coef[j] / errors.std_err[j], errors.dof[j], errors.scores[j])
        for coef, errors in found
        for j in np.flatnonzero(np.isfinite(coef / errors.std_err))
    ]
    if not cells:
        return np.nan, np.nan
    t, dof, scores = map(np.array, zip(*cells))
    return bands.largest(t, dof, bands.correlation(scores), seed)


def against_curve(
    panel: Panel, slopes: Floats, working: Working, cuts: Floats, min_share: float
) -> tuple[float, float]:
    """By how much a curve's held-out loss exceeds that of steps, as a share; and its p-value.

    ``panel`` is one group's, and ``slopes`` ``(n, d)`` are its rows'. Each fold is predicted from
    the others, which locate the steps anew. The curve is the natural spline that predicts best.
    """
    x, (values, codes) = centred(panel, panel.x), panel.index_ranks
    target = np.nansum(x * slopes, axis=1) + working.resid
    x, (fold, unit), weights = x / spread(panel, panel.x), _folds(panel), working.weights
    code = codes * min(len(values), _MOST_BINS) // len(values)
    size, d = int(code.max()) + 1, x.shape[1]
    z = np.bincount(code, panel.z) / np.bincount(code)

    def sums(columns: Floats) -> Floats:
        """``(folds, bins, k)``, each over the other folds."""
        cells = [np.bincount(fold * size + code, weights * c, _FOLDS * size) for c in columns.T]
        table = np.reshape(cells, (-1, _FOLDS, size)).transpose(1, 2, 0)
        return np.asarray(table.sum(axis=0) - table)

    grams = sums((x[:, :, None] * x[:, None]).reshape(len(x), -1)).reshape(_FOLDS, size, d, d)
    products, rows = sums(x * target[:, None]), np.bincount(code) / panel.nobs

    def losses(basis: Sequence[Floats]) -> Floats:
        """Each row's, for slopes on each fold's ``basis`` ``(bins, k)``."""
        coef = [_fit_basis(*each) for each in zip(basis, grams, products, strict=True)]
        return np.asarray((target - np.sum(x * np.array(coef)[fold, code], axis=1)) ** 2)

    last = [code[panel.z <= c].max() for c in cuts]
    moved = [_moved(np.array(last), *each, rows, min_share) for each in zip(grams, products)]
    steps = losses([np.eye(len(cuts) + 1)[each.searchsorted(np.arange(size))] for each in moved])
    knots = (k for k in _KNOTS if k == 2 or k <= len(values) // 4)
    curve = min((losses([NaturalSplines(panel.z, k)(z)] * _FOLDS) for k in knots), key=weights.dot)
    if not (weights @ steps > 0 and working.resid.any()):
        return np.nan, np.nan
    excess = float(weights @ curve / (weights @ steps) - 1)
    return excess, equal_loss(curve - steps, weights, unit, panel.lead)


def _folds(panel: Panel) -> tuple[Ints, Ints]:
    """Each row's fold, and its period; or its entity, where the periods are few."""
    if panel.period is None or len(np.unique(panel.period)) < MANY_PERIODS:
        turn = np.argsort(neutral_order(panel))[panel.entity]
        return turn % _FOLDS, turn
    period = ranked(panel.period)[1]
    if panel.index_is_time or not panel.ordered:  # a block would take a stretch of the index along
        return period % _FOLDS, period
    return period * _FOLDS // (period.max() + 1), period


def _fit_basis(basis: Floats, grams: Floats, products: Floats) -> Floats:
    """``(bins, d)``: the least squares slopes on ``basis``, from each bin's sums."""
    size = basis.shape[1] * products.shape[1]
    gram = np.einsum("ba,bc,bjk->ajck", basis, basis, grams, optimize=True).reshape(size, size)
    coef = np.linalg.lstsq(gram, (basis.T @ products).ravel(), rcond=1e-10)[0]
    return np.asarray(basis @ coef.reshape(basis.shape[1], -1))


def _moved(last: Ints, grams: Floats, products: Floats, rows: Floats, least: float) -> Ints:
    """The ``last`` bin of each regime but one, each moved in turn to where it fits best."""
    edges = np.r_[0, last + 1, len(rows)]
    for k in range(1, len(edges) - 1):
        part = slice(edges[k - 1], edges[k + 1])
        sums = [np.cumsum(each[part], axis=0) for each in (grams, products, rows)]
        gains = np.zeros(len(sums[0]))
        for gram, product, share in (sums, [each[-1] - each for each in sums]):
            coef = np.linalg.pinv(gram, 1e-10, hermitian=True) @ product[..., None]
            gains += np.where(share >= least, np.sum(coef[..., 0] * product, axis=1), -np.inf)
        edges[k] = part.start + gains.argmax() + 1 if np.isfinite(gains).any() else edges[k]
    return np.asarray(edges[1:-1] - 1)
