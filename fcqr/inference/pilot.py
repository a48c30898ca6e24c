"""What the whole sample says about the errors, before any window is looked at."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from fcqr._typing import Floats, Ints
from fcqr.inference.density import Density
from fcqr.inference.projection import net_regressors
from fcqr.inference.records import Unsupported
from fcqr.panel.arrays import Panel
from fcqr.smoothing import Estimator, PooledCurve
from fcqr.smoothing.design import term_columns
from fcqr.smoothing.nuisance import VARYING_DEGREE, Nuisance
from fcqr.smoothing.scaling import centred

_SWEEPS = 3  # of backfitting; the factors are nearly orthogonal
# No residual counts for more than this many times its scale.
_LARGEST_RATIO = 4.0
_WIDEST_SCORE = 2.5  # the outermost bins hold about 1% of the rows or more
# How far the error scale may plausibly be off, in logs, on the rows that matter to a term.
_MISFIT = 0.25
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Pilot:
    """A fit to all of a group's rows.

    Attributes
    ----------
    panel
        The rows, with a column of ``x`` for each term.
    resid, scale
        Each row's residual, zero where the fit passes through it, and its error scale.
    local_effects
        Whether entity effects were fitted in windows of width ``bandwidth``, or globally.
    """

    panel: Panel
    estimator: Estimator
    bandwidth: float
    resid: Floats
    scale: Floats
    local_effects: bool

    @classmethod
    def of(cls, curve: PooledCurve) -> Pilot:
        """The local fits, with each row at its own index value."""
        panel = replace(curve.panel, x=term_columns(curve.panel))
        resid = without_rounding(curve.residuals(), zero_tolerance(panel))
        return cls(
            panel=panel,
            estimator=curve.estimator,
            bandwidth=curve.bandwidth,
            resid=resid,
            scale=error_scale(panel, resid),
            local_effects=True,
        )

    @cached_property
    def regressors(self) -> Floats:
        """``(d, n)``: each term's column, net of the others and of the effects."""
        panel, ones = self.panel, np.ones(self.panel.nobs)
        if (nuisance := Nuisance(panel)).shared_sets and panel.n_entities > 1:
            x = nuisance.less_shared(centred(panel, panel.x).T, ones)
            # A column that all the entities share is identified against other groups, if at all.
            common = x.std(axis=1) <= _ROUNDING * panel.x.std(axis=0)
            panel = replace(panel, x=np.where(common, panel.x, x.T))
        for degree in (VARYING_DEGREE, 0):
            try:
                return net_regressors(panel, ones, degree)
            except Unsupported:
                continue
        return np.ascontiguousarray(panel.within(panel.x).T)

    @property
    def effect_bandwidth(self) -> float:
        return self.bandwidth if self.local_effects else np.inf

    @cached_property
    def absorbed_share(self) -> float:
        return absorbed_share(self.panel, self.estimator, self.effect_bandwidth)


def absorbed_share(panel: Panel, estimator: Estimator, bandwidth: float) -> float:
    """Roughly the share of an independent error's variance that its entity's effect takes."""
    domain, kernel = estimator.domain, estimator.domain.kernel
    fewest = 1 if estimator.constant_effects else domain.degree + 1
    parameters = max(fewest, (2 * kernel.peak - kernel.nu0) * panel.extent / bandwidth)
    return min((parameters + Nuisance(panel).n_own) * panel.n_entities / panel.nobs, 0.5)


def without_rounding(resid: Floats, tolerance: float) -> Floats:
    """Residuals that are zero where the fit passes through the row, or does not exist."""
    return np.where(np.abs(resid) > tolerance, resid, 0.0)


def zero_tolerance(panel: Panel) -> float:
    """The size below which a residual is rounding error."""
    spread = np.abs(panel.within(panel.y))
    rounding = 1e-14 * float(np.median(np.abs(panel.y)))
    spread = spread[spread > rounding]
    return rounding + (1e-7 * float(np.median(spread)) if len(spread) else 0.0)


def error_scale(panel: Panel, resid: Floats) -> Floats:
    """Each row's error scale: a product of factors for its entity, regressors and index.

    A regressor has a factor for its value, and one for the part that the others do not
    predict. The factors are mean absolute residuals by entity and by bin, fitted in turn and
    shrunk towards one by empirical Bayes, so that they stay flat when the errors are
    homoskedastic.
    """
    seen = resid != 0
    if not seen.any():
        return np.ones(panel.nobs)
    size = np.abs(resid[seen])
    columns = [*panel.x.T, panel.z]
    if panel.n_terms > 1:
        # Rounded, so that values which tie but for rounding error share a bin.
        parts = _unique_parts(panel, np.ones(panel.nobs))
        columns += [(part / (part.std() or 1.0)).round(6) for part in parts]
    codes = [panel.entity, *map(_bins, columns)]
    seen_codes = [code[seen] for code in codes]
    factors = [np.ones(code.max() + 1) for code in codes]
    level = float(np.median(size))
    scale = np.full(len(size), level)
    for _ in range(_SWEEPS):
        for k, code in enumerate(seen_codes):
            ratio = np.minimum(size / scale, _LARGEST_RATIO)
            scale *= ratio.mean()
            level *= ratio.mean()
            factor = _shrunken_factors(code, ratio / ratio.mean(), factors[k])
            scale *= (factor / factors[k])[code]
            factors[k] = factor
    return np.asarray(level * np.prod([f[code] for f, code in zip(factors, codes)], axis=0))


def term_densities(panel: Panel, resid: Floats, scale: Floats) -> Density:
    """Each term's density over the common one, as the whole group's residuals show it.

    ``scale`` is shrunk, and a product, so it can miss on the few rows that decide a term:
    those where its regressor is far from what the others predict. A window is too small to
    show that, but the size of those rows' residuals over the whole group is not.
    """
    seen = resid != 0
    emphasis = _unique_parts(panel, 1 / scale)[:, seen] ** 2 / scale[seen]
    totals = emphasis.sum(axis=1, keepdims=True)
    if not np.all(totals > 0):
        return Density(np.ones(panel.n_terms), np.zeros(panel.n_terms))
    size = np.minimum(np.abs(resid[seen]) / scale[seen], _LARGEST_RATIO)
    size /= size.mean()
    contrast = emphasis / totals - 1 / len(size)
    variance = size.var() * np.einsum("jn,jn->j", contrast, contrast)
    kept = _MISFIT**2 / (_MISFIT**2 + variance)
    return Density(1 / (1 + kept * np.einsum("jn,n->j", contrast, size)), kept * variance)


def _unique_parts(panel: Panel, weights: Floats) -> Floats:
    """The net regressors, or zeros if the group cannot tell the regressors apart."""
    try:
        return net_regressors(panel, weights)
    except Unsupported:
        return np.zeros(panel.x.T.shape)


def _bins(values: Floats) -> Ints:
    """Bins of equal width in normal scores, so that the tails get bins of their own."""
    distinct, count = np.unique(values, return_counts=True)
    score = ndtri((np.cumsum(count) - count / 2) / len(values))
    each_side = int(np.clip(len(values) ** (1 / 3) / 3, 1, 10))
    step = np.clip(np.rint(score * (each_side + 0.5) / _WIDEST_SCORE), -each_side, each_side)
    opens = np.flatnonzero(np.diff(step, prepend=-np.inf))
    bins = (step[opens] + each_side).astype(np.int64)
    return bins[distinct[opens].searchsorted(values, side="right") - 1]


def _shrunken_factors(code: Ints, ratio: Floats, current: Floats) -> Floats:
    """Update the ``current`` factor of each class, given ``ratio``, residual over scale."""
    count = np.bincount(code, minlength=len(current))
    filled = count > 0
    factors = np.ones(len(current))
    if filled.sum() < 2 or len(code) <= filled.sum():
        return factors
    mean = np.bincount(code, ratio, len(current)) / np.maximum(count, 1)
    noise = np.sum((ratio / mean[code] - 1) ** 2) / (len(code) - filled.sum())
    count, logs = count[filled], np.log((current * mean)[filled])
    logs -= np.average(logs, weights=count)
    excess = np.sum(count * logs**2) - (len(count) - 1) * noise
    if excess > 0:
        signal = excess / (len(code) - np.sum(count**2) / len(code))
        factors[filled] = np.exp(logs * signal / (signal + noise / count))
    return factors
