"""The joint distribution of several estimates from one panel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fcqr._typing import Floats
from fcqr.inference import bands
from fcqr.inference.group import GroupInference
from fcqr.inference.records import Spread, commonest
from fcqr.runtime import one_blas_thread

# Up to this many scores in all, they are kept apart and the covariances are exact.
_MOST_SCORES = 30_000_000


@dataclass(frozen=True, eq=False)
class Joint:
    """``P`` bias-corrected estimates of ``d`` terms.

    Attributes
    ----------
    coef, dof
        ``(P, d)``.
    cov
        ``(P, d, P, d)``; NaN in the rows and columns of an estimate that has no error.
    reasons
        Why each estimate lacks an error, or empty.
    """

    coef: Floats
    cov: Floats
    dof: Floats
    reasons: tuple[str, ...]

    @property
    def std_err(self) -> Floats:
        return np.asarray(np.sqrt(np.maximum(np.einsum("pjpj->pj", self.cov), 0)))

    def combine(self, matrix: Floats) -> Joint:
        """The combinations ``(Q, P)``, term by term, each with the least ``dof`` that it uses."""
        used = (matrix != 0)[:, :, None]
        dof = np.where(used, self.dof, np.inf).min(axis=1)
        coef = np.where(used, matrix[:, :, None] * self.coef, 0).sum(axis=1)
        cov = np.einsum("ap,pjqk,bq->ajbk", matrix, np.nan_to_num(self.cov), matrix, optimize=True)
        known = np.where(np.isnan(dof), np.nan, 1.0)
        reasons = tuple(commonest(np.array(self.reasons)[row != 0].tolist()) for row in matrix)
        return Joint(coef, cov * np.multiply.outer(known, known), dof, reasons)


def joint(
    requests: Sequence[tuple[GroupInference, Floats | None]], controls: bool = False
) -> Joint:
    """Stack the estimates of any groups and fits of one panel: at points, or ``None`` for averages.

    Fits whose covariances differ all take the one that allows for most. With ``controls``, each
    estimate has its fit's controls after its terms.
    """
    groups = list(dict.fromkeys(group for group, _ in requests))
    controls = controls and bool(groups[0].curve.panel.controls.shape[1])
    count = sum(1 if at is None else len(at) for _, at in requests)
    most = max(_MOST_SCORES // (count * max(len(groups[0].curve.identified), 1)), bands.MOST_UNITS)
    coef, rows = [], list[list[Spread]]()
    with one_blas_thread():
        alike = GroupInference.aligned(groups) if controls or len(groups) > 1 else groups
        for given, at in requests:
            group = alike[groups.index(given)]
            values, spreads = group.estimates(at, most)
            if at is None and group.spec == given.spec:
                # Signed scores estimate an average's variance a little differently from its table.
                table = given.average_effects()
                spreads = [replace(spreads[0], std_err=table.std_err, dof=table.dof)]
            further = [group.controls(most)] if controls else []
            coef += [np.concatenate([row, *(each[0] for each in further)]) for row in values]
            rows += [[spread, *(each[1] for each in further)] for spread in spreads]
        units = max(spread.scores.shape[1] for row in rows for spread in row) or 1
        scores = [
            spread.scores if spread.scores.size else np.full((len(spread.dof), units), np.nan)
            for row in rows
            for spread in row
        ]
        correlation = bands.correlation(np.concatenate(scores))
    std_err = np.array([np.concatenate([spread.std_err for spread in row]) for row in rows])
    return Joint(
        coef=np.array(coef),
        cov=correlation.reshape(2 * std_err.shape) * np.multiply.outer(std_err, std_err),
        dof=np.array([np.concatenate([spread.dof for spread in row]) for row in rows]),
        reasons=tuple(commonest([spread.reason for spread in row]) for row in rows),
    )
