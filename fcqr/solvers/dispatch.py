"""Sends each problem to its loss's solver, and to cvxpy if the answer fails the check."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fcqr._typing import Floats
from fcqr.runtime import Runner
from fcqr.solvers.blocks import BlockDesign
from fcqr.solvers.loss import Loss
from fcqr.solvers.program import Program, by_entity
from fcqr.solvers.twoway import TwoWayDesign


def solve_entities(
    design: Floats, y: Floats, weights: Floats, losses: Sequence[Loss], solver: str, runner: Runner
) -> Floats:
    """Coefficients ``(B, G, p)`` for the arrays of :func:`entity_simplex`, and ``G`` losses."""
    if solver == "auto":
        coef, solved = losses[0].solve_batch(design, y, weights, losses)
    else:
        shape = (len(y), weights.shape[1])
        coef, solved = np.empty((*shape, design.shape[1])), np.zeros(shape, dtype=bool)
    handovers = int((~solved).sum()) if solver == "auto" else 0
    for b in np.flatnonzero(~solved.all(axis=1)).tolist():
        program = Program({"coef": design[b].T}, y[b], losses[0], solver)
        for g in np.flatnonzero(~solved[b]).tolist():
            (coef[b, g],) = program.solve(weights[min(b, len(weights) - 1), g], losses[g])
        handovers += program.handovers
    runner.count(solved.size, handovers)
    return coef


def solve_design(
    design: TwoWayDesign, y: Floats, weights: Floats, loss: Loss, solver: str, runner: Runner
) -> Floats:
    """The coefficients of ``design``."""
    runner.count(1)
    if solver == "auto":
        coef, optimal = loss.solve_two_way(design, y, weights)
        if optimal:
            return coef
        runner.count(0, handovers=1)
    return np.concatenate(Program(design.matrices(), y, loss, solver).solve(weights, loss))


class PooledSolver:
    """Solves one block design under a sequence of weights, and of losses of one kind."""

    def __init__(self, design: BlockDesign, loss: Loss, solver: str, runner: Runner) -> None:
        self._design, self._solver, self._runner = design, solver, runner
        self._compiled = loss.block_solver(design) if solver == "auto" else None
        self._program: Program | None = None

    def solve(self, weights: Floats, loss: Loss, gram: Floats) -> tuple[Floats, Floats]:
        """Shared ``(p,)`` and own ``(N, m)`` coefficients; see :class:`PooledSimplex`."""
        self._runner.count(1)
        if self._compiled:
            shared, own, optimal = self._compiled(weights, loss, gram)
            if optimal:
                return shared, own
            self._runner.count(0, handovers=1)
        self._program = self._program or self._state_program(loss)
        before = self._program.handovers
        shared, *columns = self._program.solve(weights, loss)
        self._runner.count(0, self._program.handovers - before)
        return shared, np.column_stack(columns)

    def _state_program(self, loss: Loss) -> Program:
        columns, starts, m = self._design.columns, self._design.starts, self._design.n_own
        blocks = {"shared": columns[m:-1].T}
        blocks |= {f"own{k}": by_entity(columns[k], starts) for k in range(m)}
        return Program(blocks, columns[-1], loss, self._solver)
