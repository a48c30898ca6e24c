"""The compiled solvers against the cvxpy program, on awkward problems."""

import numpy as np
import pytest
from scipy.optimize import linprog

from fcqr.exceptions import FcqrWarning
from fcqr.runtime import Runner
from fcqr.solvers import dispatch, tableau
from fcqr.solvers.blocks import BlockDesign
from fcqr.solvers.entity_simplex import entity_simplex
from fcqr.solvers.loss import CheckLoss
from fcqr.solvers.pooled_simplex import PooledSimplex
from fcqr.solvers.program import Program, by_entity
from fcqr.solvers.rank import window_radius
from fcqr.solvers.screened import ScreenedSimplex

KINDS = ["plain", "counts", "mostly zero", "dummy", "outliers", "repeated rows", "tied index"]
LEVELS = [0.01, 0.25, 0.5, 0.97]


def draw(kind, rng, size):
    z, x = rng.uniform(-2, 2, size), rng.normal(size=(2, size))
    y = x[0] * np.sin(z) + rng.normal(size=size)
    if kind == "counts":
        x, y = x.round(), rng.poisson(1.5, size).astype(float)
    elif kind == "mostly zero":
        y *= rng.random(size) < 0.2
    elif kind == "dummy":
        x[1], y = x[1] > 0, y.round()
    elif kind == "outliers":
        x[1], y = rng.standard_t(1.5, size), y * np.where(rng.random(size) < 0.05, 1e4, 1)
    elif kind == "repeated rows":
        z, x, y = (np.repeat(v, 2, axis=-1)[..., :size] for v in (z, x, y))
    elif kind == "tied index":
        z = (2 * z).round() / 2
    return z, x, y


def windows(z, compact):
    u = z - np.array([-1.0, -0.8, 0.5, 1.0])[:, None]
    return np.maximum(1 - (u / 1.5) ** 2, 0) if compact else np.exp(-2 * u**2)


def check_loss(resid, weights, q):
    return np.sum(weights * resid * (q - (resid < 0)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_entity_simplex_reaches_the_optimum_of_cvxpy(kind, seed):
    rng = np.random.default_rng(seed)
    z, x, y = draw(kind, rng, int(rng.integers(40, 90)))
    design = np.vstack([np.ones_like(z), x, z, x * z])
    weights, levels = windows(z, seed), rng.permutation(LEVELS)
    coef, optimal = entity_simplex(design[None], y[None], weights[None], levels)
    assert optimal.all()
    program = Program({"coef": design.T}, y, CheckLoss(), "cvxpy")
    for ours, w, q in zip(coef[0], weights, levels):
        (theirs,) = program.solve(w, CheckLoss(q))
        expected = check_loss(y - theirs @ design, w, q)
        assert check_loss(y - ours @ design, w, q) == pytest.approx(expected, rel=1e-7, abs=1e-10)


def block_design(kind, rng, degree):
    lengths = np.r_[1, 2, rng.integers(5, 50, 10)]
    z, x, y = draw(kind, rng, lengths.sum())
    own = np.array([z**k for k in range(degree + 1)])
    columns = np.vstack([own, (own[:, None] * x).reshape(-1, len(z)), y])
    return BlockDesign(columns, np.r_[0, lengths.cumsum()], degree + 1), z


def residuals(design, shared, own):
    m, by_row = design.n_own, np.repeat(own, np.diff(design.starts), axis=0)
    return (
        design.columns[-1] - shared @ design.columns[m:-1] - (by_row.T * design.columns[:m]).sum(0)
    )


@pytest.mark.parametrize("degree", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_pooled_simplex_reaches_the_optimum_of_cvxpy(kind, degree):
    rng = np.random.default_rng(degree)
    design, z = block_design(kind, rng, degree)
    ours, theirs = (
        PooledSimplex(design),
        dispatch.PooledSolver(design, CheckLoss(), "cvxpy", Runner()),
    )
    for w, q in zip(windows(z, degree == 1), rng.permutation(LEVELS)):
        gram = design.moments(w[None]).gram[0, :-1, :-1]
        shared, own, optimal = ours.solve(w, q, gram)
        assert optimal
        expected = check_loss(residuals(design, *theirs.solve(w, CheckLoss(q), gram)), w, q)
        reached = check_loss(residuals(design, shared, own), w, q)
        assert reached == pytest.approx(expected, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("seed", [20, 45, 133, 154])
def test_a_block_of_tiny_weight_that_holds_an_extra_is_balanced(seed):
    """These draws fail the check if every block has the whole problem's tolerance."""
    rng = np.random.default_rng(seed)
    x, y = rng.integers(0, 2, (2, 120)), rng.normal(size=120)
    design = BlockDesign(np.vstack([np.ones(120), x, y]), np.arange(0, 121, 4), 1)
    w = np.repeat(np.r_[np.ones(4), 10 ** -rng.uniform(9, 12, 26)], 4)
    gram = design.moments(w[None]).gram[0, :-1, :-1] + 1e-30 * np.eye(2)
    shared, own, optimal = PooledSimplex(design).solve(w, 0.5, gram)
    assert optimal
    theirs = dispatch.PooledSolver(design, CheckLoss(), "cvxpy", Runner())
    expected = check_loss(residuals(design, *theirs.solve(w, CheckLoss(), gram)), w, 0.5)
    assert check_loss(residuals(design, shared, own), w, 0.5) == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
def test_handing_a_huge_problem_to_cvxpy_says_so_first():
    ones = np.ones(50_000)
    with pytest.warns(FcqrWarning, match="50,000 rows failed .* minutes to hours"):
        Program({"coef": ones[:, None]}, ones, CheckLoss(), "auto")
    Program({"coef": ones[:, None]}, ones, CheckLoss(), "cvxpy")  # asked for, so no surprise


@pytest.mark.parametrize("slope", [0.0, 3.0, 30.0, 1000.0])
def test_newton_steps_learn_the_sparsity_from_any_distance(slope):
    """Otherwise the answer is still exact, but takes a hundred times the pivots."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, 4000))
    y = slope * x.sum(axis=0) + rng.standard_normal(4000)
    design = BlockDesign(np.vstack([np.ones(4000), x, y]), np.arange(0, 4001, 100), 1)
    solver, w = PooledSimplex(design), np.ones(4000)
    assert solver.solve(w, 0.5, design.moments(w[None]).gram[0, :-1, :-1])[2]
    sparsity = np.sqrt(2 * np.pi)
    assert sparsity / 3 < solver._stride < 3 * sparsity


def test_block_least_squares_equals_the_regression_with_dummies():
    design, z = block_design("plain", np.random.default_rng(0), 1)
    w = windows(z, False)[2]
    dummies = [by_entity(column, design.starts).toarray() for column in design.columns[:2]]
    dense = np.hstack([design.columns[2:-1].T, *dummies])
    expected = np.linalg.lstsq(dense * w[:, None] ** 0.5, design.columns[-1] * w**0.5, rcond=None)
    np.testing.assert_allclose(design.least_squares(w)[0], expected[0][:4], atol=1e-10)


def test_the_audit_accepts_a_median_and_nothing_else():
    y = np.array([1.0, 2.0, 7.0])
    source, w, balance = np.vstack([np.ones(3), y]), np.ones(3), np.zeros(1)

    def accepted(value, dual):
        # Helpers have no Python entry point, and are run here uncompiled.
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(tableau, "products", tableau.products.py_func)
            gap, loss = tableau.audit.py_func(
                source, w, 0.5, np.array(dual), y - value, 0, 3, balance
            )
        return tableau.closed.py_func(gap, loss, 3.0) and tableau.balanced.py_func(balance, 3.0)

    assert accepted(2.0, [-0.5, 0.0, 0.5])
    assert not accepted(2.001, [-0.5, 0.0, 0.5])  # a gap
    assert not accepted(1.0, [-1.0, 0.5, 0.5])  # a dual outside its box
    assert not accepted(3.0, [-0.5, -0.5, 0.5])  # a dual out of balance


def test_answers_that_fail_the_check_go_to_cvxpy_and_are_counted(monkeypatch):
    y, runner = np.array([[1.0, 2.0, 7.0]]), Runner()
    wrong = np.array([[[99.0], [7.0]]]), np.array([[False, True]])
    monkeypatch.setattr("fcqr.solvers.loss.entity_simplex", lambda *_: wrong)
    levels = [CheckLoss(0.5), CheckLoss(0.9)]
    coef = dispatch.solve_entities(
        np.ones((1, 1, 3)), y, np.ones((1, 2, 3)), levels, "auto", runner
    )
    np.testing.assert_allclose(coef.ravel(), [2.0, 7.0])
    assert (runner.problems, runner.handovers) == (2, 1)

    x = np.arange(5.0)
    design = BlockDesign(np.vstack([np.ones(5), x, 1 + 3 * x]), np.array([0, 5]), 1)
    monkeypatch.setattr(PooledSimplex, "solve", lambda *_: (np.zeros(1), np.zeros((1, 1)), False))
    solver = dispatch.PooledSolver(design, CheckLoss(), "auto", runner)
    shared, own = solver.solve(np.ones(5), CheckLoss(), np.eye(1))
    np.testing.assert_allclose([shared[0], own[0, 0]], [3.0, 1.0])
    assert (runner.problems, runner.handovers) == (3, 2)


@pytest.mark.parametrize("least", [0.0, 0.2])
def test_window_radius_is_the_least_with_enough_rows_and_full_rank(least):
    rng = np.random.default_rng(3)
    z, dummy = np.sort(rng.uniform(size=40)), rng.random(40) < 0.15
    design = np.vstack([np.ones(40), dummy, z, dummy * z])
    left_out = np.column_stack([np.arange(40), np.arange(40) + 1])
    radius = window_radius(design[None], z[None], z[None], left_out, 6, least)[0]
    for t in range(40):
        others, distance = np.delete(design, t, axis=1), np.delete(np.abs(z - z[t]), t)
        enough = [
            r for r in np.sort(distance)[5:] if np.linalg.matrix_rank(others[:, distance <= r]) == 4
        ]
        assert radius[t] == max(enough[0], least)


def test_a_fit_that_is_perfect_but_for_rounding_needs_no_hand_over():
    z, x, _ = draw("plain", np.random.default_rng(0), 60)
    design, truth = np.vstack([np.ones_like(z), x]), np.array([0.3, 1.0, -0.7])
    y = (truth @ design).round(10)
    coef, optimal = entity_simplex(design[None], y[None], windows(z, False)[None], np.array(LEVELS))
    assert optimal.all()
    np.testing.assert_allclose(coef[0], np.tile(truth, (4, 1)), atol=1e-8)


@pytest.mark.parametrize("q", [0.03, 0.5])
@pytest.mark.parametrize("kind", ["normal", "cauchy", "tied", "rare dummy"])
def test_many_rows_are_screened_without_changing_the_optimum(kind, q):
    rng = np.random.default_rng(0)
    z, x, noise = np.sort(rng.uniform(size=3000)), rng.normal(size=3000), rng.normal(size=3000)
    x = 1.0 * (x > 2) if kind == "rare dummy" else x
    y = np.sin(6 * z) * x + (noise / rng.normal(size=3000) if kind == "cauchy" else noise)
    columns = np.vstack([np.ones(3000), z, x, x * z, y.round() if kind == "tied" else y])
    design = BlockDesign(columns, np.array([0, 3000]), 2)
    solver = ScreenedSimplex(design)
    for at in 0.2, 0.7:
        weights = np.exp(-(((z - at) / 0.15) ** 2) / 2)
        shared, own, optimal = solver.solve(
            weights, q, design.moments(weights[None]).gram[0, :2, :2]
        )
        reached = weights @ CheckLoss(q).value(columns[-1] - np.append(own, shared) @ columns[:-1])
        bounds = np.outer(weights, [q - 1, q])
        best = linprog(-columns[-1], A_eq=columns[:-1], b_eq=np.zeros(4), bounds=bounds)
        assert optimal
        assert reached == pytest.approx(-best.fun, rel=1e-7)
    assert kind == "tied" or "_whole" not in vars(solver)


def test_screening_survives_a_start_on_a_corner():
    """Ties leave Newton steps no descent, and the next problem starts from this one's."""
    rng = np.random.default_rng(1)
    x = rng.integers(3, size=5000).astype(float)
    columns = np.vstack([np.ones(5000), x, x + (rng.random(5000) < 0.3) * rng.normal(size=5000)])
    design = BlockDesign(columns, np.array([0, 5000]), 1)
    solver = ScreenedSimplex(design)
    for weights in rng.uniform(size=(6, 5000)):
        shared, own, optimal = solver.solve(weights, 0.5, np.eye(1) * 1000)
        assert optimal
        np.testing.assert_allclose([*own[0], *shared], [0, 1], atol=1e-8)
