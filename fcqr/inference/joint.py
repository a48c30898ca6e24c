"""The joint distribution of several estimates from one panel, and the test that all are zero."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtr

from fcqr._typing import Floats
from fcqr.inference import bands
from fcqr.inference.covariance import Covariance
from fcqr.inference.estimate import Estimate
from fcqr.inference.records import AverageEffects, Constancy, StandardErrors, commonest
from fcqr.inference.two_way import TwoWayVariance


@dataclass(frozen=True, eq=False)
class Joint:
    """``P`` corrected estimates of ``d`` terms.

    Attributes
    ----------
    coef, dof
        ``(P, d)``.
    cov
        ``(P, d, P, d)``; NaN in the rows and columns of an estimate that has no error.
    reasons
        Why each estimate lacks an error, or empty.
    parts
        The first estimate's `StandardErrors.parts`.
    """

    coef: Floats
    cov: Floats
    dof: Floats
    reasons: tuple[str, ...]
    parts: TwoWayVariance | None = None

    @classmethod
    def of(cls, coef: Sequence[Floats], spreads: Sequence[StandardErrors]) -> Joint:
        units = max(spread.scores.shape[1] for spread in spreads) or 1
        scores = [
            s.scores if s.scores.size else np.full((len(s.dof), units), np.nan) for s in spreads
        ]
        correlation = bands.correlation(np.concatenate(scores))
        std_err = np.array([spread.std_err for spread in spreads])
        return cls(
            coef=np.array(coef),
            cov=correlation.reshape(2 * std_err.shape) * np.multiply.outer(std_err, std_err),
            dof=np.array([spread.dof for spread in spreads]),
            reasons=tuple(spread.reason for spread in spreads),
            parts=spreads[0].parts,
        )

    @property
    def std_err(self) -> Floats:
        return np.asarray(np.sqrt(np.maximum(np.einsum("pjpj->pj", self.cov), 0)))

    def as_reported(self, terms: AverageEffects | None, controls: AverageEffects) -> Joint:
        """One estimate as these tables have it, which a file may hold from an earlier release."""
        values = np.array([self.coef[0], self.std_err[0], self.dof[0]])
        count = values.shape[1] - len(controls.coef)
        for table, place in ((terms, slice(count)), (controls, slice(count, None))):
            if table:
                values[:, place] = table.coef_bc, table.std_err, table.dof
        coef, std_err, dof = values[:, None]
        scale = std_err / np.where(self.std_err > 0, self.std_err, np.nan)
        return Joint(
            coef=coef,
            cov=self.cov * np.multiply.outer(scale, scale),
            dof=dof,
            reasons=((terms and terms.reason) or self.reasons[0],),
            parts=None if np.any(np.abs(scale - 1) > 1e-6) else self.parts,
        )


def jointly(estimates: Iterable[Estimate], covariance: Covariance) -> Joint:
    """Estimates whose scores are for the units of ``covariance``, taken one at a time."""
    found = [(each.coef_bc, covariance.summarise(each, bands.MOST_UNITS)) for each in estimates]
    return Joint.of(*zip(*found, strict=True))


class Wald(NamedTuple):
    statistic: float
    pvalue: float


def wald(found: Joint, rows: Floats) -> Wald:
    """Hotelling's test that these combinations of one estimate's terms are zero."""
    cov, dof = rows @ found.cov[0, :, 0] @ rows.T, np.full(len(rows), found.dof.min(initial=np.inf))
    if found.parts and np.isfinite(cov).all():
        cov, dof = found.parts.combined(rows).matrix()
    if not (len(rows) and np.isfinite(cov).all() and (size := np.sqrt(np.diag(cov))).all()):
        return Wald(np.nan, np.nan)
    t, count = rows @ found.coef[0] / size, len(rows)
    statistic = float(t @ np.linalg.pinv(cov / np.outer(size, size), hermitian=True) @ t)
    whole = 1 / max(float(np.mean(1 / dof)), 1e-10)
    freedom = whole - count + 1
    return Wald(statistic, float(fdtrc(count, freedom, statistic * freedom / whole / count)))


def all_zero(found: Joint, mass: Floats) -> Constancy:
    """Test, for each term, that every estimate is zero, by their mean squared ``t``.

    Each ``t`` becomes a normal score on its own degrees of freedom, and the mean square is
    referred to the scaled chi-squared with its variance (Satterthwaite). Estimates without an
    error are left out, while they have less than half of ``mass``.
    """
    outcome, reason = np.full((2, found.coef.shape[1]), np.nan), ""
    for j, std_err in enumerate(found.std_err.T):
        known = std_err > 0
        if mass[known].sum() < mass.sum() / 2:
            reason = commonest(found.reasons) or "the estimates have no errors"
            continue
        std_err, dof, share = std_err[known], found.dof[known, j], mass[known] / mass[known].sum()
        t = found.coef[known, j] / std_err
        squares = (found.cov[:, j, :, j][np.ix_(known, known)] / np.outer(std_err, std_err)) ** 2
        # On few degrees of freedom a squared correlation is too large, as an R-squared is.
        squares -= (1 - squares) / np.maximum(np.sqrt(np.outer(dof, dof)) - 1, 1)
        scale = max(np.einsum("a,ab,b->", share, squares, share), np.sum(share**2))
        normal = ndtri(np.maximum(stdtr(dof, -np.abs(t)), 1e-300))
        outcome[:, j] = np.sum(share * t**2), chdtrc(1 / scale, np.sum(share * normal**2) / scale)
    return Constancy(statistic=outcome[0], pvalue=outcome[1], reason=reason)
