"""Each entity's sequence of weighted quantile regressions, by a warm-started simplex."""

from __future__ import annotations

import numpy as np
from numpy import uint64

from fcqr._typing import Bools, Floats, Ints
from fcqr.solvers.jit import ZERO, kernel
from fcqr.solvers.tableau import (
    SLOPE_TOLERANCE,
    audit,
    balanced,
    closed,
    descend,
    padded,
    perturbation,
    refactorise,
    residuals,
)

_PIVOTS_BETWEEN_REFACTORS = 150


def entity_simplex(design: Floats, y: Floats, weights: Floats, q: Floats) -> tuple[Floats, Bools]:
    """Solve ``G`` problems for each of ``B`` entities with ``T`` rows.

    Parameters
    ----------
    design, y
        ``(B, p, T)`` and ``(B, T)``, of about unit spread.
    weights
        ``(B, G, T)``, or ``(1, G, T)`` when the entities share them. The more alike
        neighbouring problems are, the fewer pivots they take.
    q
        ``(G,)`` quantile levels.

    Returns
    -------
    Coefficients ``(B, G, p)``, and whether each answer passed the optimality check.
    """
    batch, p, length = design.shape
    width = int(padded(p + length))
    source = np.zeros((batch, p + 2, width))
    source[:, :p, :p] = np.eye(p)
    source[:, :p, p : p + length] = design
    source[:, p, p : p + length] = y
    source[:, p + 1, p : p + length] = y + perturbation(length)
    coef = np.empty((batch, len(q), p))
    optimal = np.empty((batch, len(q)), dtype=bool)
    _walk(
        source, np.ascontiguousarray(weights), np.array(q, dtype=float), coef, optimal,
        np.empty((p + 2, width)), np.zeros((5, width)), np.zeros((3, p)),
        np.empty(p, dtype=np.int64), np.empty(width + 1, dtype=np.int64),
    )  # fmt: skip
    return coef, optimal


@kernel
def _walk(
    sources: Floats, weights: Floats, levels: Floats, coef: Floats, optimal: Bools,
    tab: Floats, work: Floats, small: Floats, keys: Ints, order: Ints,
) -> None:  # fmt: skip
    p = len(keys)
    lo, hi = ZERO, tab.shape[1]
    w, dual, resid = work[2], work[3], work[4]
    pull, balance, answer = small[0], small[1], small[2]
    for b in range(len(sources)):
        source = sources[b]
        table = weights[min(b, len(weights) - 1)]
        for k in range(p):
            keys[k] = k
        pivots = _PIVOTS_BETWEEN_REFACTORS
        for g in range(len(levels)):
            q = levels[g]
            mass = 0.0
            for t in range(uint64(table.shape[1])):
                w[uint64(p) + t] = table[g, t]
                mass += table[g, t]
            for attempt in range(3):
                if attempt == 2:
                    for k in range(p):
                        keys[k] = k
                rebuilt = attempt > 0 or pivots >= _PIVOTS_BETWEEN_REFACTORS
                if rebuilt:
                    refactorise(tab, source, keys, lo, hi)
                    pivots = 0
                tolerance = SLOPE_TOLERANCE * mass
                moves = descend(tab, w, keys, q, tolerance, lo, hi, dual, pull, work, order)
                pivots += moves
                for k in range(p):
                    coef[b, g, k] = answer[k] = -tab[p, k]
                    dual[keys[k]] = -pull[k]
                if moves or rebuilt:
                    residuals(source, answer, lo, hi, resid)
                gap, loss = audit(source, w, q, dual, resid, lo, hi, balance)
                optimal[b, g] = closed(gap, loss, mass) and balanced(balance, mass)
                if optimal[b, g]:
                    break
