"""The definition of every local problem, as a cvxpy program."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.exceptions import SolverError
from fcqr.solvers.loss import Loss

if TYPE_CHECKING:
    import cvxpy

# cvxpy numbers its objects and tracks its analysis modes in module-level state.
_LOCK = threading.Lock()
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def state_problem(
    blocks: Mapping[str, Any], y: Floats, above: Any, below: Any = None
) -> cvxpy.Problem:
    """Minimise the weighted loss of ``y - sum(block @ variable)``.

    Each block is a dense or sparse matrix, and names its variable. A positive residual
    costs ``above`` a unit and a negative one ``below``: ``q w`` and ``(1 - q) w`` give the
    check loss. Without ``below``, ``above`` weighs the squared residuals.
    """
    import cvxpy as cp

    resid: Any = y
    for name, block in blocks.items():
        resid = resid - block @ cp.Variable(block.shape[1], name=name)
    if below is None:
        return cp.Problem(cp.Minimize(above @ cp.square(resid)))
    over = cp.Variable(len(y), nonneg=True, name="positive_resid")
    under = cp.Variable(len(y), nonneg=True, name="negative_resid")
    return cp.Problem(cp.Minimize(above @ over + below @ under), [over - under == resid])


def by_entity(column: Floats, starts: Ints) -> Any:
    """The sparse block that gives each entity its own coefficient on ``column``."""
    from scipy.sparse import csc_matrix

    return csc_matrix((column, np.arange(len(column)), starts))


class Program:
    """One design, solved by cvxpy under any weights."""

    def __init__(self, blocks: Mapping[str, Any], y: Floats, loss: Loss, solver: str) -> None:
        import cvxpy as cp

        with _LOCK:
            self._costs = [cp.Parameter(len(y), nonneg=True) for _ in loss.costs(y)]
            self._problem = state_problem(blocks, y, *self._costs)
        self._names = list(blocks)
        # Compiling for reuse takes time and memory quadratic in the parameters' size.
        self._reuse = len(y) <= 2000
        self._solvers = loss.cvxpy_solvers if solver in ("auto", "cvxpy") else (solver,)

    def solve(self, weights: Floats, loss: Loss) -> list[Floats]:
        """The optimal value of each block's variable."""
        import cvxpy as cp

        outcome = ""
        with _LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says what the warnings would
            for parameter, value in zip(self._costs, loss.costs(weights), strict=True):
                parameter.value = value
            for solver in self._solvers:
                try:
                    self._problem.solve(
                        solver=solver, ignore_dpp=not self._reuse, **_settings(solver)
                    )
                except (cp.SolverError, ValueError) as error:
                    outcome = str(error)
                    continue
                if self._problem.status == cp.OPTIMAL:
                    return [np.array(self._problem.var_dict[name].value) for name in self._names]
                outcome = f"status {self._problem.status}"
        raise SolverError(
            f"cvxpy's {' and '.join(self._solvers)} did not solve a local problem ({outcome}). "
            "Try another solver=, a wider bandwidth, or look for extreme values in the data."
        )


def _settings(solver: str) -> dict[str, Any]:
    """Tolerances tight enough for the small weights in a kernel's tails."""
    return {
        "SCIPY": {"scipy_options": {"method": "highs-ds", **_TIGHT}},
        "HIGHS": {"warm_start": False, **_TIGHT},
        "CLARABEL": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10},
    }.get(solver, {})  # type: ignore[return-value]
