"""Other solvers on fcqr's local problems.

Each returns the seconds spent in its solver calls and the objective of each answer.
Building designs and weights, starting processes and a first warm-up call are not timed.
"""

import functools
import shutil
import subprocess
import tempfile
import warnings
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from fcqr.panel.arrays import Panel


@dataclass(frozen=True)
class Problems:
    """Local linear check-loss problems under a Gaussian kernel.

    ``table`` has a row for each: the panel rows from ``start`` to ``stop`` that it uses,
    its point ``at`` and its ``bandwidth``.
    """

    panel: Panel
    table: pd.DataFrame
    q: float

    def subsample(self, most):
        """At most ``most`` of the problems, drawn at random with a fixed seed."""
        chosen = self.table.sample(min(most, len(self.table)), random_state=0)
        return replace(self, table=chosen.sort_index())

    def arrays(self):
        """Yield each problem's sparse design, response and weights."""
        panel, entities = self.panel, self.panel.entity
        for start, stop, at, bandwidth in self.table.itertuples(index=False):
            u, x = panel.z[start:stop, None] - at, panel.x[start:stop]
            cells = np.arange(len(u)), entities[start:stop] - entities[start]
            dummies = sparse.csr_matrix((np.ones(len(u)), cells))
            design = sparse.hstack([dummies, dummies.multiply(u), x, u * x], format="csr")
            yield design, panel.y[start:stop], np.exp(-0.5 * (u[:, 0] / bandwidth) ** 2)


def check_loss(resid, weights, q):
    return (weights * resid * (q - (resid < 0))).sum(axis=-1)


@functools.cache
def has_quantreg():
    command = ["Rscript", "-e", "library(quantreg)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def quantreg(method, problems):
    """``None`` where R or quantreg is not installed."""
    if not has_quantreg():
        return None
    panel = problems.panel
    rows = pd.DataFrame(panel.x).add_prefix("x").assign(entity=panel.entity, y=panel.y, z=panel.z)
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder, "rows.csv"), index=False)
        problems.table.to_csv(Path(folder, "problems.csv"), index=False)
        script = Path(__file__).with_name("speed_quantreg.R")
        subprocess.run(["Rscript", script, folder, method, str(problems.q)], check=True)
        answer = np.loadtxt(Path(folder, "answer.txt"))
    return answer[0], answer[1:]


def _timed(prepare, problems):
    """``prepare(design, y, weights, q)`` returns the call to time, which gives coefficients."""
    seconds, objectives = 0.0, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for design, y, weights in problems.arrays():
            solve = prepare(design, y, weights, problems.q)
            if not objectives and len(y) < 1000:
                solve()
            began = perf_counter()
            coef = solve()
            seconds += perf_counter() - began
            failed = coef is None
            objectives.append(
                np.nan if failed else check_loss(y - design @ coef, weights, problems.q)
            )
    return seconds, np.array(objectives)


def _cvxpy(solver, design, y, weights, q):
    """The weights are a parameter, and the program is compiled before the clock starts."""
    import cvxpy as cp

    # Compiling takes memory quadratic in a parameter's size, so long weights are constants.
    w = cp.Parameter(len(y), nonneg=True, value=weights) if len(y) <= 2000 else weights
    coef = cp.Variable(design.shape[1])
    over, under = cp.Variable(len(y), nonneg=True), cp.Variable(len(y), nonneg=True)
    loss = w @ (q * over + (1 - q) * under)
    program = cp.Problem(cp.Minimize(loss), [over - under == y - design @ coef])
    program.get_problem_data(solver)

    def solve():
        try:
            program.solve(solver=solver, warm_start=False)
        except cp.SolverError:
            return None
        return coef.value

    return solve


def _highs(design, y, weights, q):
    """The dual program, which has one constraint per coefficient and is the quicker form."""
    bounds = np.column_stack([(q - 1) * weights, q * weights])
    constraints, zeros = design.T.tocsc(), np.zeros(design.shape[1])

    def solve():
        answer = linprog(-y, A_eq=constraints, b_eq=zeros, bounds=bounds, method="highs")
        return -answer.eqlin.marginals if answer.success else None

    return solve


def _statsmodels(design, y, weights, q):
    from statsmodels.regression.quantile_regression import QuantReg

    model = QuantReg(weights * y, weights[:, None] * design.toarray())
    return lambda: model.fit(q).params


def pinball(problems):
    """pinball-qr's Barrodale-Roberts solver; ``None`` where it is not installed."""
    if not find_spec("pinball"):
        return None
    from pinball import get_solver

    solver = get_solver("br")

    def prepare(design, y, weights, q):
        columns, response = weights[:, None] * design.toarray(), weights * y
        return lambda: solver.solve(columns, response, q).coefficients

    return _timed(prepare, problems)


PEERS = {
    "quantreg rq.fit.br": functools.partial(quantreg, "br"),
    "quantreg rq.fit.fnb": functools.partial(quantreg, "fnb"),
    "quantreg rq.fit.sfn": functools.partial(quantreg, "sfn"),
    "pinball-qr br": pinball,
    "cvxpy with Clarabel": functools.partial(_timed, functools.partial(_cvxpy, "CLARABEL")),
    "SciPy HiGHS": functools.partial(_timed, _highs),
    "statsmodels QuantReg": functools.partial(_timed, _statsmodels),
}
