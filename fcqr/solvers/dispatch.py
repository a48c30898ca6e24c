"""Sends each problem to the right solver, and to cvxpy if its answer fails the check."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats
from fcqr.runtime import Runner
from fcqr.solvers.blocks import BlockDesign
from fcqr.solvers.entity_simplex import entity_simplex
from fcqr.solvers.pooled_simplex import PooledSimplex
from fcqr.solvers.program import Program, by_entity


def solve_entities(
    design: Floats, y: Floats, weights: Floats, q: Floats | None, solver: str, runner: Runner
) -> Floats:
    """Coefficients ``(B, G, p)`` for the arrays of :func:`entity_simplex`.

    ``q=None`` means squared loss.
    """
    shape = (len(y), weights.shape[1])
    if solver != "auto":
        coef, solved = np.empty((*shape, design.shape[1])), np.zeros(shape, dtype=bool)
    elif q is None:
        coef, solved = _least_squares(design, y, weights), np.ones(shape, dtype=bool)
    else:
        coef, solved = entity_simplex(design, y, weights, q)
    for b in np.flatnonzero(~solved.all(axis=1)).tolist():
        program = Program({"coef": design[b].T}, y[b], q is None, solver)
        for g in np.flatnonzero(~solved[b]):
            level = None if q is None else q[g]
            (coef[b, g],) = program.solve(weights[min(b, len(weights) - 1), g], level)
    runner.count(solved.size, int((~solved).sum()) if solver == "auto" else 0)
    return coef


def _least_squares(design: Floats, y: Floats, weights: Floats) -> Floats:
    """Normal equations, with one step of refinement for narrow windows."""
    batch, p, length = design.shape
    coef = np.zeros((batch, weights.shape[1], p))
    for b, (columns, response) in enumerate(zip(design, y, strict=True)):
        w = weights[min(b, len(weights) - 1)]
        products = (columns[:, None] * columns).reshape(p * p, length)
        gram = np.einsum("gt,ct->gc", w, products).reshape(-1, p, p)
        gram[:, range(p), range(p)] *= 1 + 1e-14
        inverse = np.linalg.inv(gram)
        for _ in range(2):
            resid = response - np.einsum("gc,ct->gt", coef[b], columns)
            coef[b] += np.einsum("gck,gk->gc", inverse, np.einsum("gt,kt->gk", w * resid, columns))
    return coef


class PooledSolver:
    """Solves one block design under a sequence of weights."""

    def __init__(self, design: BlockDesign, squared: bool, solver: str, runner: Runner) -> None:
        self._design, self._squared, self._solver, self._runner = design, squared, solver, runner
        self._simplex = PooledSimplex(design) if solver == "auto" and not squared else None
        self._program: Program | None = None

    def solve(self, weights: Floats, q: float | None, gram: Floats) -> tuple[Floats, Floats]:
        """Shared ``(p,)`` and own ``(N, m)`` coefficients; see :class:`PooledSimplex`."""
        self._runner.count(1)
        if self._simplex is not None and q is not None:
            shared, own, optimal = self._simplex.solve(weights, q, gram)
            if optimal:
                return shared, own
            self._runner.count(0, handovers=1)
        elif self._solver == "auto":
            return self._design.least_squares(weights)
        self._program = self._program or self._state_program()
        shared, *columns = self._program.solve(weights, q)
        return shared, np.column_stack(columns)

    def _state_program(self) -> Program:
        columns, starts, m = self._design.columns, self._design.starts, self._design.n_own
        blocks = {"shared": columns[m:-1].T}
        blocks |= {f"own{k}": by_entity(columns[k], starts) for k in range(m)}
        return Program(blocks, columns[-1], self._squared, self._solver)
