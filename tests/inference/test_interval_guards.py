"""What must not change an interval, and where there must be none."""

from dataclasses import replace

import numpy as np
import pytest
from inference_panels import COV_TYPES, ESTIMATORS, POINTS, draw, infer
from numpy.testing import assert_allclose, assert_array_equal

from fcqr.exceptions import OptionError
from fcqr.inference import COVARIANCES
from fcqr.runtime import Runner
from fcqr.smoothing import Estimator
from fcqr.solvers.loss import CheckLoss


def everything(group, at):
    """All that a user reads: first what scales with the response, then what does not."""
    points, average = group.pointwise(at), group.average_effects()
    scaled = np.vstack([points.coef_bc, points.std_err, average.coef_bc, average.std_err])
    free = np.vstack([points.critical(), group.uniform_critical(at), group.constancy().pvalue])
    assert np.isfinite(scaled).all() and np.isfinite(free).all()
    return scaled, free


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize(
    ("kind", "bias"),
    [("quantile", bias) for bias in ("quadratic", "jackknife", "undersmooth", "none")]
    + [("mean", "quadratic")],
)
def test_units_of_the_index_leave_intervals_unchanged(kind, bias, cov_type):
    panel = draw(0, entities=8, shared=0.2, rho=0.3)
    before = everything(infer(panel, ESTIMATORS[kind], 0.16, cov_type, bias), POINTS)
    moved = replace(panel, z=100 * panel.z + 2000)
    after = everything(infer(moved, ESTIMATORS[kind], 16, cov_type, bias), 100 * POINTS + 2000)
    assert_allclose(np.vstack(after), np.vstack(before), rtol=1e-5)


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_units_of_the_data_and_order_of_entities(kind, cov_type):
    panel = draw(1, entities=8, periods=61, shared=0.2)
    scaled, free = everything(infer(panel, ESTIMATORS[kind], cov_type=cov_type), POINTS)
    units = np.array([1e9, 1e-3])
    moved = replace(panel, y=1e-9 * panel.y, x=panel.x * units).take(np.arange(8)[::-1])
    after = everything(infer(moved, ESTIMATORS[kind], cov_type=cov_type), POINTS)
    assert_allclose(after[0] * units * 1e9, scaled, rtol=1e-5)
    assert_allclose(after[1], free, rtol=1e-5)


def test_mirrored_quantile_has_the_same_errors():
    panel = draw(2, scale=lambda x: np.exp(x[:, 0] / 2))
    low = infer(panel, Estimator(CheckLoss(0.3))).pointwise()
    high = infer(replace(panel, y=-panel.y), Estimator(CheckLoss(0.7))).pointwise()
    assert_allclose(high.std_err, low.std_err, rtol=1e-6)


def test_threads_and_other_points_change_nothing():
    panel, at = draw(3, entities=100, periods=100), np.linspace(0.1, 0.9, 21)
    one, two = (infer(panel, ESTIMATORS["mean"], runner=Runner(jobs)) for jobs in (1, 2))
    assert_array_equal(one.pointwise(at).std_err, two.pointwise(at).std_err)
    assert_allclose(one.pointwise(at[[4]]).std_err[0], one.pointwise(at).std_err[4], rtol=1e-9)


def assert_refused(points, words):
    assert np.isnan(points.std_err).all() and np.isnan(points.critical()).all()
    assert all(words in reason for reason in points.reasons)


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_perfect_fit_has_no_interval(kind, cov_type):
    panel = draw(4)
    group = infer(replace(panel, y=panel.x @ [1.0, 2.0]), ESTIMATORS[kind], cov_type=cov_type)
    assert_refused(group.pointwise(), "passes through every row")
    assert np.isnan(group.uniform_critical()).all()
    assert np.isnan(group.average_effects().std_err).all() and group.average_effects().reason
    assert np.isnan(group.constancy().pvalue).all() and group.constancy().reason
    assert_allclose(group.average_effects().coef, [1, 2])


def test_no_interval_beyond_the_groups_index_values():
    group = infer(draw(5))
    assert_refused(group.pointwise([-0.2, 1.1]), "outside")
    assert np.isfinite(group.uniform_critical([0.5, 1.1])).tolist() == [[True] * 2, [False] * 2]


def test_no_interval_at_a_quantile_with_no_rows_beyond_it():
    assert_refused(infer(draw(6), Estimator(CheckLoss(0.001))).pointwise(), "too few rows")


def test_no_interval_when_one_period_carries_a_regressor():
    panel = draw(7)
    x = panel.x * np.column_stack([np.ones(panel.nobs), panel.period == 30])
    points = infer(
        replace(panel, x=x), bandwidth=1.0, cov_type="clustered", bias="none"
    ).pointwise()
    assert np.isnan(points.std_err[:, 1]).all() and all(points.reasons)


def test_no_plug_in_interval_in_a_gap_of_the_index():
    panel = draw(7)
    group = infer(replace(panel, z=panel.z + 9 * (panel.z > 0.9)), cov_type="paper")
    assert_refused(group.pointwise([4.0]), "index's density")


def test_ties_at_the_quantile_do_not_shrink_the_interval():
    panel = draw(8, entities=30)
    errors = np.random.default_rng(0).standard_normal(panel.nobs)
    smooth = infer(replace(panel, y=errors)).pointwise()
    tied = infer(replace(panel, y=np.where(abs(errors) < 0.2, 0, errors))).pointwise()
    assert (tied.std_err > 0.8 * smooth.std_err).all()


def test_cov_types_that_need_periods_say_so():
    panel = draw(9)
    COVARIANCES["robust"].check(replace(panel, period=None))
    COVARIANCES["clustered"].check(replace(panel, ordered=False))
    with pytest.raises(OptionError, match="order of the periods.*time="):
        COVARIANCES["driscoll-kraay"].check(replace(panel, ordered=False))
    with pytest.raises(OptionError, match="share a period.*time="):
        COVARIANCES["clustered"].check(replace(panel, period=None))
    with pytest.raises(OptionError, match="at least 4 periods"):
        COVARIANCES["clustered"].check(draw(9, periods=3))
