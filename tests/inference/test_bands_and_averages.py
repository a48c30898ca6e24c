"""Bands, averages and the constancy test; and coverage on a few small designs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from inference_panels import ESTIMATORS, POINTS, default_fit, draw, dummy_design, infer, truth
from numpy.testing import assert_allclose
from scipy import stats

from fcqr import PanelFCReg
from fcqr.inference import bands
from fcqr.smoothing import Estimator, LevelDomain
from fcqr.smoothing.quadrature import index_nodes

MEAN = ESTIMATORS["mean"]
COVERS = "lower < true < upper"


def test_band_is_sidaks_for_independent_points_and_pointwise_for_equal_ones():
    assert_allclose(bands.pointwise_level(np.eye(10), 0.2, 0), 1 - 0.8**0.1, rtol=0.05)
    assert_allclose(bands.pointwise_level(np.ones((10, 10)), 0.2, 0), 0.2, rtol=0.05)


def test_band_over_very_many_points_is_the_band_over_enough():
    group = infer(draw(0, entities=4, periods=30), MEAN)
    many, few = (group.uniform_critical(np.linspace(0.1, 0.9, count)) for count in (241, 41))
    assert_allclose(many[::6], few, rtol=0.03)


def test_band_matches_a_bootstrap_with_a_multiplier_for_each_row():
    rng = np.random.default_rng(0)
    centres, rows = np.linspace(0, 1, 15), np.linspace(0, 1, 200)
    scores = stats.norm.pdf(rows, centres[:, None], 0.1) * rng.standard_normal(200)
    draws = scores @ rng.standard_normal((200, 10_000)) / np.linalg.norm(scores, axis=1)[:, None]
    found = stats.norm.isf(bands.pointwise_level(bands.correlation(scores), 0.1, 0) / 2)
    assert_allclose(found, np.quantile(abs(draws).max(axis=0), 0.9), rtol=0.02)


def test_band_depends_on_its_seed_alone():
    first, again = (infer(draw(0), MEAN) for _ in range(2))
    assert np.array_equal(first.uniform_critical(), again.uniform_critical())
    assert not np.array_equal(
        first.uniform_critical(alpha=0.3, seed=1), first.uniform_critical(alpha=0.3)
    )
    assert (first.uniform_critical() > first.pointwise().critical()).all()


def test_folding_keeps_covariances():
    scores = np.array([[1, 0], [0.6, 0.8]]) @ np.random.default_rng(0).normal(1, 1, (2, 200_000))
    folded = bands.fold(scores[:, :-1], scores[:, -1], slice(None), 199_999, bands.MOST_UNITS)
    assert folded.shape[1] < 40_000
    assert_allclose(folded @ folded.T, scores @ scores.T, rtol=0.03)


def test_constancy_statistic_is_chi_squared_for_independent_points():
    coef, ones = np.array([0.0, 1.0, -1.5, 2.0, 0.5]), np.ones(5)
    statistic, pvalue = bands.flatness(coef, ones, ones * np.inf, ones, np.eye(5), 0)
    assert_allclose(statistic, coef.var())
    assert_allclose(pvalue, stats.chi2.sf(5 * coef.var(), 4), atol=0.01)


@pytest.mark.parametrize("bandwidth", [1e-6, 0.3, 1e6])
def test_nodes_average_cubics_exactly(bandwidth):
    z = np.random.default_rng(0).lognormal(size=500)
    nodes, mass = index_nodes(z, bandwidth)
    assert len(nodes) <= 40 and z.min() <= nodes.min() and nodes.max() <= z.max()
    assert_allclose(mass @ np.vander(nodes, 4), np.vander(z, 4).mean(axis=0))


def test_average_effect_matches_the_mean_of_dense_fits():
    panel = draw(1, periods=40)
    weights = {}
    for degree in (1, 2):
        fits = []
        for at in np.unique(panel.z):
            design, kernel = dummy_design(panel, at, degree), stats.norm.pdf(panel.z, at, 0.15)
            fits.append(np.linalg.solve(design.T * kernel @ design, design.T * kernel)[:2])
        weights[degree] = np.mean(fits, axis=0)
    ours = infer(panel, MEAN).average_effects()
    assert_allclose(ours.coef, weights[1] @ panel.y, rtol=1e-8)
    assert_allclose(ours.coef_bc, weights[2] @ panel.y, atol=0.005)
    assert_allclose(ours.std_err, np.linalg.norm(weights[2], axis=1), rtol=0.15)


def coverage(groups, true):
    """Pointwise coverage, and the root mean squared standard error over the error's."""
    points = [group.pointwise() for group in groups]
    errors = np.array([p.coef_bc - true for p in points])
    std_err = np.array([p.std_err for p in points])
    covered = abs(errors) < std_err * [p.critical() for p in points]
    return covered.mean(), np.sqrt(np.mean(std_err**2) / np.mean(errors**2))


@pytest.mark.slow
def test_default_intervals_bands_and_averages_cover_under_heteroskedasticity():
    points, bands_hold, averages = [], [], []
    for seed in range(40):
        panel = draw(seed, entities=20, periods=40, scale=lambda x: 0.3 + abs(x[:, 0]))
        results = default_fit(panel)
        curves, band = results.coef_frame(POINTS), results.coef_frame(POINTS, uniform=True)
        true = truth(POINTS).ravel()
        points.append(curves.assign(true=true))
        bands_hold += list(band.assign(true=true).eval(COVERS).groupby(band.term).all())
        averages.append(results.average_effects().assign(true=truth(panel.z).mean(axis=0)))
    assert np.mean(bands_hold) > 0.88
    for found in map(pd.concat, (points, averages)):
        ratio = np.sqrt(np.mean(found.std_err**2) / np.mean((found.coef - found.true) ** 2))
        assert found.eval(COVERS).mean() > 0.9 and 0.85 < ratio < 1.25


@pytest.mark.parametrize(
    ("dependence", "cov_type"), [({"shared": 0.5}, "clustered"), ({"rho": 0.6}, "driscoll-kraay")]
)
@pytest.mark.slow
def test_dependence_needs_its_cov_type(dependence, cov_type):
    panels = [draw(seed, **dependence) for seed in range(50)]
    right, wrong = (
        coverage((infer(panel, MEAN, cov_type=name) for panel in panels), truth(POINTS))[0]
        for name in (cov_type, "robust")
    )
    assert wrong < 0.9 < right


def test_intervals_allow_for_the_bias_from_short_entities():
    """Without the allowance the bias here is about two standard errors."""

    def group(seed):
        panel = draw(seed, entities=600, periods=8)
        x = np.exp(panel.x / 2)
        y = (0.2 + x[:, 0]) * np.random.default_rng(seed + 99).standard_normal(panel.nobs)
        return infer(replace(panel, x=x, y=y), Estimator(domain=LevelDomain()))

    true = np.column_stack([stats.norm.ppf(POINTS), np.zeros(3)])
    assert coverage(map(group, range(15)), true)[0] > 0.9


@pytest.mark.slow
def test_constancy_tells_the_curved_term_from_the_flat_one():
    fits = (default_fit(draw(seed, entities=20, periods=40), PanelFCReg) for seed in range(30))
    pvalues = np.array([results.test_constancy().pvalue for results in fits])
    assert (pvalues[:, 0] < 0.01).all()
    assert stats.kstest(pvalues[:, 1], "uniform").pvalue > 0.05
