"""What the refined search rests on, each beside a convex program, a difference or a full count."""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from fcqr.grouping.moves import with_one_fewer, with_one_more
from fcqr.grouping.pilot import Pilot
from fcqr.grouping.reassign import at_labels, reassign
from fcqr.panel import Panel
from fcqr.runtime import Runner
from fcqr.smoothing import Estimator, PointDomain
from fcqr.smoothing.design import LocalDesign
from fcqr.smoothing.sieve import Sieve
from fcqr.solvers.loss import CheckLoss, SquaredLoss

SLOPES = Estimator(SquaredLoss(), PointDomain())


def make_panel(slopes, periods=40, seed=0, index=True, rho=0.0):
    rng, shape = np.random.default_rng(seed), (len(slopes), periods)
    x, errors = rng.normal(size=(2, *shape))
    for t in range(1, periods):
        for series in (x, errors):
            series[:, t] = rho * series[:, t - 1] + np.sqrt(1 - rho**2) * series[:, t]
    z = np.tile(np.linspace(0, 1, periods) * index, len(slopes))
    y = (np.array(slopes)[:, None] * x + errors).ravel() + z * x.ravel()
    period = np.tile(np.arange(periods), len(slopes))
    return Panel(y, x.reshape(-1, 1), z, np.arange(len(slopes) + 1) * periods, period, True)


def sieve_of(panel, loss):
    return Sieve.build(panel, LocalDesign.of(panel), Estimator(loss), 4, 4, Runner())


def rounded_loss(resid, q, width):
    """The check loss averaged over a uniform shift of the residual, in cvxpy."""
    size = resid.shape[0]
    huber = cp.sum(cp.huber(resid, width)) / (4 * width)
    return huber + (q - 0.5) * cp.sum(resid) + size * width * (q - 0.5) ** 2


@pytest.mark.parametrize("q", [0.2, 0.5])
def test_an_entitys_loss_is_the_optimum_of_a_convex_program(q):
    panel = make_panel([1, 2, 0])
    sieve, coef = sieve_of(panel, CheckLoss(q)), np.array([[[0.3, -0.2, 0.8, 0.5]]])
    found = sieve.losses(np.zeros(3, int), coef, np.zeros((3, 1, 4))).loss - sieve.floor
    z = panel.z[:40]
    bernstein = np.column_stack([(1 - z) ** 3, 3 * z * (1 - z) ** 2, 3 * z**2 * (1 - z), z**3])
    for i, (y, x) in enumerate(zip(*(v.reshape(3, 40) for v in (sieve.scaled.y, sieve.scaled.x)))):
        resid = y - x * (bernstein @ coef[0, 0]) - np.vander(z, 4) @ cp.Variable(4)
        best = cp.Problem(cp.Minimize(rounded_loss(resid, q, sieve.width[i, 0]))).solve()
        assert best * (1 - 1e-6) <= found[i] <= best * 1.002


@pytest.mark.parametrize("loss", [CheckLoss(0.3), SquaredLoss()])
def test_the_score_is_the_losss_derivative(loss):
    sieve, labels = sieve_of(make_panel([1, 2, 0], 400), loss), np.zeros(3, int)

    def settled(coef):
        fit = sieve.losses(labels, coef, np.zeros((3, 1, 4)))
        for _ in range(30):
            fit = sieve.losses(labels, coef, fit.own)
        return fit

    coef = np.full((1, 1, 4), 0.2)
    steps = 1e-3 * np.eye(4)
    slopes = [(settled(coef - step).loss - settled(coef + step).loss) / 2e-3 for step in steps]
    score = settled(coef).score[:, 0]
    assert_allclose(score.T, slopes, atol=2e-3 * np.abs(score).max())


def test_a_groups_fit_solves_the_convex_program_at_its_own_error_scales():
    """The sum of log losses is stationary where the losses weighted by their reciprocals are."""
    panel, q = make_panel([1, 1.3, 0.8, 1.1]), 0.4
    sieve, _, fit = sieve_of(panel, CheckLoss(q)).settled(np.zeros(4, int))
    shares, coef, total = sieve.free_rows / fit.loss, cp.Variable(4), 0
    for i, columns in enumerate(np.split(sieve.columns, 4, axis=1)):
        resid = columns[-1] - columns[4:-1].T @ coef - columns[:4].T @ cp.Variable(4)
        total += shares[i] * rounded_loss(resid, q, sieve.width[i, 0])
    best = cp.Problem(cp.Minimize(total)).solve()
    # The descent stops once a step gains under half a unit, of about 150.
    assert 0 <= shares @ (fit.loss - sieve.floor) - best < 0.5


@pytest.mark.parametrize(
    ("loss", "rho", "expected"),
    [
        (SquaredLoss(), 0.0, 1 / 2),
        (SquaredLoss(), 0.6, (1 - 0.36) / (1 + 0.36) / 2),
        # The mean check loss, times the density, over the variance of a sign.
        (CheckLoss(0.5), 0.0, norm.pdf(0) ** 2 / 0.25),
    ],
)
def test_the_rate_puts_the_loss_on_the_scale_of_a_log_likelihood(loss, rho, expected):
    panel = make_panel([1] * 20, 1500, index=False, rho=rho)
    pilot = Pilot(panel, Estimator(loss, PointDomain()), Runner())
    assert pilot.likelihood(pilot.whole).rate == pytest.approx(expected, rel=0.12)


def criterion(panel, labels, rate, penalty):
    """The criterion of constant slopes under squared loss, by iterated least squares."""
    y, x = (panel.within(v).reshape(panel.n_entities, -1) for v in (panel.y, panel.x[:, 0]))
    rows, total = y.shape[1] - 1, 0.0
    for members in (labels == k for k in np.unique(labels)):
        squares = np.ones(members.sum())
        for _ in range(20):
            weighted = x[members] / squares[:, None]
            slope = np.sum(weighted * y[members]) / np.sum(weighted * x[members])
            squares = np.sum((y[members] - slope * x[members]) ** 2, axis=1)
        total += rate * rows * np.log(squares).sum() - members.sum() * np.log(members.mean())
        total += penalty
    return total


def without_outliers(panel, labels):
    likelihood = Pilot(panel, SLOPES, Runner()).likelihood(labels)
    return replace(likelihood, alone=np.full(len(labels), np.inf))


def partitions(count):
    return [np.array([0, *rest]) for rest in product([0, 1], repeat=count - 1) if any(rest)]


def same(first, second):
    return len(set(zip(first, second))) == len(set(first)) == len(set(second))


def test_the_criterion_is_the_classification_likelihood():
    panel, truth = make_panel([0, 0, 0, 1, 1, 1], index=False), np.repeat([0, 1], 3)
    likelihood = without_outliers(panel, truth)
    groupings = [np.zeros(6, int), truth, np.arange(6) % 2, np.arange(6) // 2]
    ours = np.array([at_labels(likelihood, labels).criterion for labels in groupings])
    theirs = np.array([criterion(panel, g, likelihood.rate, likelihood.penalty) for g in groupings])
    assert_allclose(ours - ours[0], theirs - theirs[0], atol=0.1, rtol=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_a_split_and_a_descent_reach_the_best_of_all_partitions(seed):
    panel = make_panel([0, 0, 0.1, 0.1, 0.7, 0.8, 0.8], seed=seed, index=False)
    likelihood = without_outliers(panel, np.arange(7) // 4)
    whole = at_labels(likelihood, np.zeros(7, int))
    (start,) = with_one_more(likelihood, whole)
    best = min(partitions(7), key=lambda g: criterion(panel, g, likelihood.rate, 0))
    assert same(reassign(likelihood, whole, start).labels, best)


@pytest.mark.parametrize("seed", range(3))
def test_the_merger_is_the_best_of_all_pairs(seed):
    labels = np.arange(12) // 3
    panel = make_panel(np.array([0, 1.5, 1, 2.4])[labels], seed=seed, index=False)
    likelihood = without_outliers(panel, labels)
    merged = [np.where(labels == b, a, labels) for b in range(4) for a in range(b)]
    best = min(merged, key=lambda g: criterion(panel, g, likelihood.rate, 0))
    found = with_one_fewer(likelihood, at_labels(likelihood, labels))
    assert same(found.argmax(axis=0), best)
