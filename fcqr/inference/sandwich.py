"""The sandwich: one local fit written as a sum of uncorrelated scores."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.density import Density, error_density, quantile_shift
from fcqr.inference.periods import Periods
from fcqr.inference.projection import project
from fcqr.inference.records import Unsupported
from fcqr.smoothing.records import LocalProblem

_LEAST_WEIGHT = 1e-8
_LEAST_RETAINED = 1e-8
_MOST_LEVERAGE = 0.75


@dataclass(frozen=True, eq=False)
class Influence:
    """The sampling error of an estimate of ``d`` coefficients.

    Attributes
    ----------
    loading
        ``(d, n)``: the error is about ``loading @ v`` for row errors ``v`` of equal variance.
    scores
        ``(d, units)``, for rows or for blocks of periods. Products of scores, summed over
        units, estimate variances and covariances.
    noise
        ``(d,)``: the relative variance that the density estimate adds to a standard error.
    drift
        ``(d,)``: the rough bias from estimating the entity effects. It counts as one more
        score, which every point shares.
    """

    loading: Floats
    scores: Floats
    noise: Floats
    drift: Floats

    @property
    def std_err(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("ju,ju->j", self.scores, self.scores) + self.drift**2))

    def times(self, factor: float | Floats) -> Influence:
        """The error of the estimate times ``factor``, one number or one for each term."""
        column = np.reshape(factor, (-1, 1))
        return Influence(
            self.loading * column, self.scores * column, self.noise, self.drift * factor
        )


def combine(parts: Iterable[Influence]) -> Influence:
    """The error of a sum of estimates."""
    sums: list[Floats] = []
    for part in parts:
        size = part.std_err
        terms = [part.loading, part.scores, size * part.noise, part.drift, size]
        sums = [a + b for a, b in zip(sums, terms)] if sums else terms
    loading, scores, noise, drift, size = sums
    return Influence(loading, scores, noise / size, drift)


def linearise(
    problem: LocalProblem,
    usual: Density,
    scale: Floats,
    tolerance: float,
    periods: Periods | None,
    signed: bool = False,
) -> Influence:
    """The influence of one solved problem.

    Parameters
    ----------
    usual
        Each term's error density over the common one, in the whole group.
    scale, tolerance
        Each row's error scale, and the size below which a residual is zero.
    periods
        How scores are summed over periods; ``None`` where rows are independent.
    signed
        Whether the scores must carry the residuals' signs, as they must to give
        covariances between quantile levels.
    """
    n_terms = len(usual.value)
    rows = np.flatnonzero(problem.weights > _LEAST_WEIGHT * problem.weights.max())
    weights, resid, scale, q = problem.weights[rows], problem.resid[rows], scale[rows], problem.q
    resid = np.where(np.abs(resid) > tolerance, resid, 0.0)
    if not resid.any():
        raise Unsupported("the fit passes through every row in the window")
    curvature = weights if q is None else weights / scale
    design = project(
        problem.shared.T.take(rows, axis=1),
        problem.own.T.take(rows, axis=1),
        np.searchsorted(rows, problem.starts),
        curvature,
        n_terms,
    )
    response = design.response()
    slope = response * weights
    retained = np.maximum(design.retained, _LEAST_RETAINED)
    noise = drift = np.zeros(n_terms)
    if q is None:
        errors, loading = resid / np.sqrt(retained), slope * scale
        factor = np.ones(n_terms)
    else:
        own = float(np.sum(weights * design.leverage) / weights.sum())
        if own > _MOST_LEVERAGE:
            raise Unsupported("the entity effects use up nearly all the rows in the window")
        # Without a kernel every row counts, and the scale fitted at the median may not suit q.
        windowed = problem.own.shape[1] > 1
        emphasis = response**2 * curvature
        density = error_density(resid / scale, weights, q, emphasis, usual, windowed)
        # The score of a row that the fit passes through has variance near 1/12, not 1/4.
        spread = np.sqrt(q * (1 - q) * (1 - 2 * own / 3) * (1 - own)) / density.value
        noise, loading = density.noise, slope * spread[:, None]
        drift = slope.sum(axis=1) * quantile_shift(q, own) / density.value
        errors = (q - 0.5 + np.sign(resid) / 2) / np.sqrt(retained)
        # The variance of a quantile's score is known; the signs supply only its correlations.
        factor = np.sqrt(np.sum(loading**2, axis=1) / np.sum((slope * errors) ** 2, axis=1))

    everywhere = _spread(loading, rows, problem)
    if periods is not None:
        scores = periods.scores(rows, design, curvature, weights * errors) * factor[:, None]
    elif q is None:
        shared = curvature * np.einsum("kn,kn->n", design.basis, design.basis)
        left = 1 - shared / np.maximum(1 - design.leverage, _LEAST_RETAINED)
        scores = _spread(slope * errors / np.sqrt(np.maximum(left, _LEAST_RETAINED)), rows, problem)
    elif signed:
        scores = _spread(slope * errors * factor[:, None], rows, problem)
    else:
        scores = everywhere
    return Influence(everywhere, scores, noise, drift)


def _spread(values: Floats, rows: Ints, problem: LocalProblem) -> Floats:
    """Place the window's columns among zeros for the other rows."""
    if len(rows) == len(problem.weights):
        return values
    full = np.zeros((len(values), len(problem.weights)))
    full[:, rows] = values
    return full
