"""The sandwich: one local fit written as a sum of uncorrelated scores."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fcqr._typing import Floats
from fcqr.inference.density import error_density
from fcqr.inference.periods import Periods
from fcqr.inference.projection import project
from fcqr.inference.records import Unsupported
from fcqr.smoothing.records import LocalProblem

_LEAST_WEIGHT = 1e-8
_LEAST_RETAINED = 1e-8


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
    """

    loading: Floats
    scores: Floats
    noise: Floats

    @property
    def std_err(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("ju,ju->j", self.scores, self.scores)))

    def times(self, factor: float | Floats) -> Influence:
        """The error of the estimate times ``factor``, one number or one for each term."""
        column = np.reshape(factor, (-1, 1))
        return Influence(self.loading * column, self.scores * column, self.noise)


def combine(parts: Iterable[Influence]) -> Influence:
    """The error of a sum of estimates."""
    sums: list[Floats] = []
    for part in parts:
        terms = [part.loading, part.scores, part.std_err * part.noise, part.std_err]
        sums = [a + b for a, b in zip(sums, terms)] if sums else terms
    loading, scores, noise, size = sums
    return Influence(loading, scores, noise / size)


def linearise(
    problem: LocalProblem,
    n_terms: int,
    scale: Floats,
    tolerance: float,
    periods: Periods | None,
    signed: bool = False,
) -> Influence:
    """The influence of one solved problem.

    Parameters
    ----------
    scale, tolerance
        Each row's error scale, and the size below which a residual is zero.
    periods
        How scores are summed over periods; ``None`` where rows are independent.
    signed
        Whether the scores must carry the residuals' signs, as they must to give
        covariances between quantile levels.
    """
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
    shared_leverage = curvature * np.einsum("kn,kn->n", design.basis, design.basis)
    if q is None:
        errors, noise = resid / np.sqrt(retained), np.zeros(n_terms)
        factor, loading = np.ones(n_terms), slope * scale
    else:
        density = error_density(resid / scale, weights, q, response**2 * curvature)
        own = np.sum(weights * design.leverage) / weights.sum()
        factor = np.sqrt(q * (1 - q) * (1 - 2 * own / 3) * (1 - own)) / density.value
        noise, loading = density.noise, slope * factor[:, None]
        errors = (q - 0.5 + np.sign(resid) / 2) / np.sqrt(retained)
        # The variance of a quantile's score is known; the signs supply only its correlations.
        factor = np.sqrt(np.sum(loading**2, axis=1) / np.sum((slope * errors) ** 2, axis=1))

    if periods is not None:
        scores = periods.scores(rows, design, curvature, weights * errors) * factor[:, None]
        return Influence(_spread(loading, rows, problem), scores, noise)
    scores = loading
    if q is None:
        left = 1 - shared_leverage / np.maximum(1 - design.leverage, _LEAST_RETAINED)
        scores = slope * (errors / np.sqrt(np.maximum(left, _LEAST_RETAINED)))
    elif signed:
        scores = slope * errors * factor[:, None]
    return Influence(_spread(loading, rows, problem), _spread(scores, rows, problem), noise)


def _spread(values: Floats, rows: np.ndarray, problem: LocalProblem) -> Floats:
    """Place the window's columns among zeros for the other rows."""
    if len(rows) == len(problem.weights):
        return values
    full = np.zeros((len(values), len(problem.weights)))
    full[:, rows] = values
    return full
