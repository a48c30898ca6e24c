"""Local fits and bandwidths against closed forms and direct computation."""

import numpy as np
import pytest
import statsmodels.regression.linear_model as lm
from scipy.integrate import quad
from scipy.optimize import linprog

from fcqr.panel import Panel
from fcqr.runtime import Runner
from fcqr.smoothing import (
    KERNELS,
    EntitySmoother,
    Estimator,
    IndexDomain,
    PooledCurve,
    Validation,
    entity_bandwidth,
    entity_curves,
    entity_program,
)
from fcqr.solvers.loss import CheckLoss, SquaredLoss


def make_panel(curve, lengths, noise=1.0, seed=0, common=False):
    rng = np.random.default_rng(seed)
    shared = np.sort(rng.uniform(size=max(lengths)))
    z = np.concatenate([shared if common else np.sort(rng.uniform(size=n)) for n in lengths])
    x = 3 + rng.normal(size=(len(z), 1))
    y = x[:, 0] * curve(z) + np.repeat(np.arange(len(lengths)), lengths)
    return Panel(y + noise * rng.normal(size=len(z)), x, z, np.r_[0, np.cumsum(lengths)])


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_constants_are_its_integrals(name):
    kernel = KERNELS[name]

    def integral(f):
        return quad(
            lambda u: f(u, kernel.peak * kernel.shape(np.array(u))), -9, 9, points=[-1, 0, 1]
        )[0]

    assert integral(lambda u, k: k) == pytest.approx(1)
    assert integral(lambda u, k: u * u * k) == pytest.approx(kernel.mu2)
    assert integral(lambda u, k: k * k) == pytest.approx(kernel.nu0)


@pytest.mark.parametrize(
    "estimator", [Estimator(CheckLoss(0.2), IndexDomain("biweight")), Estimator(SquaredLoss())]
)
def test_polynomial_curves_without_noise_are_recovered(estimator):
    at = np.array([0.9, 0.1, 0.5, 0.5])
    line = make_panel(lambda z: 1 + 2 * z, [30, 41, 30], noise=0)
    curves = entity_curves(line, estimator, 0.05, at)
    np.testing.assert_allclose(curves[:, :, 0], np.tile(1 + 2 * at, (3, 1)), atol=1e-8)

    parabola = make_panel(lambda z: z**2, [30, 41, 30], noise=0)
    fits = PooledCurve(parabola, estimator, 0.3).fit(at, degree=2)
    np.testing.assert_allclose(fits.coef[:, :, 0].T, [at**2, 2 * at, at**0], atol=1e-7)
    np.testing.assert_allclose(fits.effects[:, :, 0], np.tile(np.arange(3), (4, 1)), atol=1e-7)


def test_the_mean_model_is_weighted_least_squares_with_dummies():
    panel, at, h = make_panel(np.sin, [30, 41, 25]), 0.3, 0.2
    dummies, u = np.eye(3)[panel.entity], (panel.z - at)[:, None]
    exog = np.hstack([panel.x, panel.x * u, dummies, dummies * u])
    expected = lm.WLS(panel.y, exog, weights=np.exp(-0.5 * (u[:, 0] / h) ** 2)).fit()
    curve = PooledCurve(panel, Estimator(SquaredLoss()), h)
    fits = curve.fit([at])
    ours = np.r_[fits.coef.ravel(), fits.effects[0].T.ravel()]
    np.testing.assert_allclose(ours, expected.params, rtol=0, atol=1e-8)
    np.testing.assert_allclose(curve.problem(fits, 0).resid, expected.resid, rtol=0, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_badly_scaled_data_reach_the_optimum_of_well_scaled_data(scale):
    panel, estimator = make_panel(np.sin, [30, 41, 25]), Estimator(CheckLoss(0.3))
    scaled = Panel(panel.y * scale, panel.x + 1e6, panel.z / scale, panel.starts)
    pooled = PooledCurve(panel, estimator, 0.2).program(0.4)
    alone = entity_program(panel, estimator, 0.2, 1, 0.4)
    at = np.array([0.4 / scale])
    ours = (
        PooledCurve(scaled, estimator, 0.2 / scale).fit(at).coef[0, 0],
        entity_curves(scaled, estimator, 0.2 / scale, at)[1, 0],
    )
    for program, coef in zip((pooled, alone), ours):
        program.solve(solver="SCIPY", scipy_options={"method": "highs"})
        np.testing.assert_allclose(coef / scale, program.var_dict["coef"].value, rtol=1e-6)


def test_the_validation_loss_is_leave_one_out_check_loss():
    panel, q = make_panel(lambda z: np.sin(5 * z), [25]), 0.3
    choice = entity_bandwidth(EntitySmoother(panel, Estimator(CheckLoss(q)), Runner()))
    h, losses = choice.candidates[-2], []
    for t in range(25):
        u = (panel.z - panel.z[t])[:, None]
        design = np.hstack([u**0, panel.x, u, panel.x * u])
        w = np.exp(-0.5 * (u[:, 0] / h) ** 2) * (np.arange(25) != t)
        solved = linprog(
            np.r_[np.zeros(4), q * w, (1 - q) * w],
            A_eq=np.hstack([design, np.eye(25), -np.eye(25)]),
            b_eq=panel.y,
            bounds=[(None, None)] * 4 + [(0, None)] * 50,
        )
        resid = panel.y[t] - design[t] @ solved.x[:4]
        losses.append(resid * (q - (resid < 0)))
    assert choice.loss[-2] == pytest.approx(np.mean(losses), rel=1e-6)
    assert choice.value == choice.candidates[choice.loss.argmin()]


@pytest.mark.parametrize("common", [True, False])
@pytest.mark.parametrize("estimator", [Estimator(), Estimator(SquaredLoss())])
def test_the_pooled_bandwidth_is_near_the_best_for_the_true_curve(estimator, common):
    def truth(z):
        return np.sin(8 * z)

    panel, at = make_panel(truth, [70] * 30, common=common), np.linspace(0.05, 0.95, 19)
    h = Validation(panel, estimator).bandwidth().value
    errors = [
        np.std(PooledCurve(panel, estimator, h * factor).fit(at).coef[:, 0, 0] - truth(at))
        for factor in (1, 0.4, 0.7, 1.4, 2.5)
    ]
    assert errors[0] < 1.3 * min(errors)


def test_interpolated_curves_are_close_to_exact_ones():
    panel = make_panel(lambda z: np.sin(4 * z), [60] * 10)
    curve, rows = PooledCurve(panel, Estimator(), 0.1), np.arange(0, 600, 25)
    coef, _ = curve.evaluate(panel.entity[rows], panel.z[rows])
    # The curve's standard error is about 0.1.
    assert np.abs(coef - curve.fit(panel.z[rows]).coef[:, 0]).mean() < 0.01
