"""What the data say of the instruments: their strength, whether they agree, and a set that holds
however weak they are.

Each is a regression of something on the instruments, under the fit's own covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import ndtri

from fcqr._typing import Floats
from fcqr.estimators.linear import Auxiliary
from fcqr.fitting.state import Fit
from fcqr.inference.covariance import Covariance
from fcqr.inference.estimate import Estimate, between_fits
from fcqr.inference.joint import Wald, jointly, wald
from fcqr.inference.sandwich import Influence
from fcqr.panel import Panel
from fcqr.panel.arrays import Absorbed
from fcqr.panel.scaling import row_weights, spread
from fcqr.smoothing.instrumented_fit import JACOBIAN_WIDTH, InstrumentedFit
from fcqr.solvers.loss import CheckLoss, Loss

# In spreads of the response for one of the term. A set that reaches so far has no end.
_FURTHEST = 100.0
_STEP = 0.7  # of the grid, in the inverse hyperbolic sine of standard errors


def _on_instruments(panel: Panel, instruments: Floats) -> Panel:
    """The panel whose only terms are these, and in which the exogenous ones are absorbed."""
    absorbed = [
        Absorbed(np.column_stack([index, x]), by_entity=False, centred=(False,) * x.shape[1])
        for index, x in zip((panel.z, 0 * panel.z), panel.exogenous(), strict=True)
        if x.shape[1] or index.any()
    ]
    return replace(
        panel.uninstrumented(),
        x=np.ascontiguousarray(instruments),
        z=0 * panel.z,
        index_is_time=False,
        const=np.empty((0, 0)),
        absorbed=(*absorbed, *panel.absorbed),
    )


def _endogenous(panel: Panel) -> Floats:
    return np.asarray(panel.term_columns().T[list(panel.endogenous)])


def _test(found: Estimate, covariance: Covariance, rows: Floats | None = None) -> Wald:
    """That the instruments' coefficients are zero, or these combinations of those that it has."""
    known = np.flatnonzero(np.isfinite(found.coef))
    rows = np.eye(len(known)) if rows is None else rows
    return wald(jointly([found.take(known)], covariance), rows)


def strength(fit: Fit) -> Floats:
    """``(K, p, 1 or 4)``: each endogenous term's F; with an index, also in each third of it.

    Given the other endogenous terms, it is Sanderson and Windmeijer's (2016).
    """
    panel, m = fit.data.panel, fit.data.panel.instruments.shape[1]
    layouts = [panel.instruments]
    if min(panel.endogenous) < panel.n_terms and panel.z.any():
        third = np.quantile(panel.z, [1 / 3, 2 / 3]).searchsorted(panel.z)
        moving = panel.instruments - panel.instruments.mean(axis=0)
        layouts.append(np.hstack([moving * (third == k)[:, None] for k in range(3)]))
    found = []
    for columns in layouts:
        stages = Auxiliary(fit).together(_on_instruments(panel, columns), _endogenous(panel))
        for part in np.arange(columns.shape[1]).reshape(-1, m):
            found.append([_conditional([e.take(part) for e in each], cov) for each, cov in stages])
    return np.moveaxis(np.array(found), 0, -1)


def _conditional(stages: Sequence[Estimate], covariance: Covariance) -> list[float]:
    known, error = np.isfinite(stages[0].coef), stages[0].error
    if not isinstance(error, Influence) or known.sum() < len(stages):
        return [np.nan] * len(stages)
    # Under this metric, least squares of one first stage on the others is two-stage least squares.
    root = np.linalg.cholesky(np.linalg.inv(error.loading[known] @ error.loading[known].T))
    coef, found = np.array([each.coef[known] for each in stages]) @ root, []
    for j, own in enumerate(coef):
        weights = np.insert(-np.linalg.lstsq(np.delete(coef, j, 0).T, own, rcond=None)[0], j, 1)
        test = _test(between_fits(stages, weights), covariance)
        found.append(test.statistic / (known.sum() - len(stages) + 1))
    return found


def overidentification(fit: Fit, whole: InstrumentedFit) -> Floats:
    """``(K, 3)``: Hansen's J, its degrees of freedom and its p-value."""
    panel, (score, _) = fit.data.panel, whole.scores()
    slope, found = whole.scores(None, JACOBIAN_WIDTH)[1] + 1e-100, []
    mass = slope * row_weights(panel)
    terms = [
        d - (panel.entity_means(mass * d) / panel.entity_means(mass))[panel.entity]
        for d in _endogenous(panel)
    ]
    responses = np.array([score, *(slope * d for d in terms)])
    for (own, *moved), covariance in Auxiliary(fit).together(
        _on_instruments(panel, panel.instruments), responses
    ):
        known = np.isfinite(own.coef)
        scale = spread(panel, panel.instruments)[known]
        pulled = np.array([each.coef[known] * scale for each in moved])
        pulled /= np.abs(pulled).max(axis=1, initial=1e-100, keepdims=True)
        rows = null_space(pulled).T * scale  # what estimating the slopes cannot move
        testable = len(rows) and whole.effects().holds
        test = _test(own, covariance, rows) if testable else Wald(np.nan, np.nan)
        found.append([test.statistic, len(rows), test.pvalue])
    return np.array(found)


def anderson_rubin(fit: Fit, loss: Loss, alpha: float, near: Floats) -> list[Floats]:
    """For each group, the intervals ``(k, 2)`` of constant effects that the instruments accept.

    For a quantile it is Chernozhukov and Hansen's (2008) test. ``near`` ``(K, 2)`` has each group's
    estimate and its error, or NaN, around which the values are tried.
    """
    panel, (term,) = fit.data.panel, _endogenous(fit.data.panel)
    reduced, regressions = _on_instruments(panel, panel.instruments), Auxiliary(fit)
    natural = float(np.divide(*spread(panel, np.column_stack([panel.y, term]))))
    stages = cache(lambda: regressions.together(reduced, np.array([panel.y, term])))

    def pvalue(code: int, effect: float) -> float:
        if isinstance(loss, CheckLoss):
            return _test(
                *regressions.of(replace(reduced, y=panel.y - effect * term), loss)[code]
            ).pvalue
        parts, covariance = stages()[code]
        return _test(between_fits(parts, np.array([1, -effect])), covariance).pvalue

    found = []
    for code, (centre, error) in enumerate(near):
        if not (abs(centre) < _FURTHEST * natural and error > 0):
            centre, error = 0.0, natural
        unit = min(error, natural / 2)
        last = np.ceil(np.arcsinh(_FURTHEST * natural / unit) / _STEP)
        grid = centre + unit * np.sinh(_STEP * np.arange(-last, last + 1))
        found.append(_accepted(lambda b, k=code: pvalue(k, b), grid, alpha, unit))  # type: ignore[misc]
    return found


def _accepted(pvalue: Callable[[float], float], grid: Floats, alpha: float, unit: float) -> Floats:
    """The runs of ``grid`` that are not rejected. A value that cannot be tested is not."""

    @cache
    def margin(effect: float) -> float:
        return float(
            ndtri(np.clip(np.nan_to_num(pvalue(effect), nan=1), 1e-12, 1) / 2) - ndtri(alpha / 2)
        )

    inside = np.array([margin(effect) >= 0 for effect in grid.tolist()])
    crossings = np.flatnonzero(inside[1:] != inside[:-1])
    ends = [brentq(margin, grid[k], grid[k + 1], xtol=unit / 200, rtol=1e-3 / 4) for k in crossings]
    return np.reshape([*[-np.inf] * int(inside[0]), *ends, *[np.inf] * int(inside[-1])], (-1, 2))
