"""Common factors, against Bai's objective minimised directly and against a known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from effect_panels import INDEXED, MODELS, build, dummies
from scipy.optimize import minimize
from scorecard import drawn
from scorecard.placebo import ar

import fcqr
from fcqr import PanelFCQuantReg, PanelGroupReg
from fcqr.exceptions import DataError, OptionError, PredictionWarning

pytestmark = pytest.mark.filterwarnings(
    "ignore::fcqr.exceptions.SparseWindowWarning", "ignore::fcqr.exceptions.ExtremeQuantileWarning"
)


def model(kind, data, formula="y ~ x1 + x2", **keywords):
    return build(kind, formula, data, index="z", **{"factors": "auto"} | keywords)


def tables(data, time_effects):
    values = data[["y", "x1", "x2"]].to_numpy().T.reshape(3, data.id.nunique(), -1)
    values = values - values.mean(axis=2, keepdims=True)
    return values - time_effects * values.mean(axis=1, keepdims=True)


@pytest.fixture(scope="module")
def data():
    return drawn.confounded(0, n=40, t=40)


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("levels", [False, True])
def test_one_group_reaches_the_least_of_bais_objective(data, count, time_effects, levels):
    if levels:
        data = data.assign(**data.groupby("id")[["y", "x1", "x2"]].cumsum())
    y, *x = tables(data, time_effects)

    def objective(slopes):
        values = np.linalg.svd(y - np.tensordot(slopes, x, 1), compute_uv=False)
        return np.log(np.sum(values[count:] ** 2))

    best = min((minimize(objective, [b, b]) for b in (-1, 0.5, 2)), key=lambda found: found.fun)
    formula = "y ~ x1 + x2" + " + TimeEffects" * time_effects
    results = model(PanelGroupReg, data, formula, factors=count).fit(n_groups=1)
    assert np.log(np.sum(results.resid**2)) == pytest.approx(best.fun, abs=1e-6)
    np.testing.assert_allclose(results.params.iloc[0], best.x, atol=1e-3)


def test_the_robust_error_is_bais_with_both_factors_and_loadings_partialled_out(data):
    results = model(PanelGroupReg, data, factors=2).fit(n_groups=1, cov_type="robust")
    paths, loadings = results.factors.to_numpy()[data.t], results.loadings.to_numpy()[data.id]
    effects = [dummies(data.id) * column[:, None] for column in (np.ones(len(data)), *paths.T)]
    effects += [dummies(data.t) * column[:, None] for column in loadings.T]
    design = np.hstack([data[["x1", "x2"]], *effects])
    inverse = np.linalg.pinv(design, 1e-10)
    left = 1 - np.einsum("nk,kn->n", design, inverse)
    hc2 = np.sqrt(inverse[:2] ** 2 @ (results.resid**2 / left))
    np.testing.assert_allclose(results.bse.iloc[0], hc2, rtol=0.01)


@pytest.mark.parametrize("kind", MODELS)
def test_factors_remove_the_bias_of_an_unbalanced_weighted_panel(kind):
    data = drawn.confounded(1, n=60, t=50).sample(frac=0.85, random_state=0)
    data["size"] = np.exp(0.3 * np.sin(data.index))
    plain, results = (
        model(kind, data, factors=count, weights="size").fit(n_groups=1) for count in (0, "auto")
    )
    assert (results.n_factors, plain.n_factors, results.n_handovers) == (2, 0, 0)
    assert (plain.average_effects()["coef"] > 0.8).all()
    np.testing.assert_allclose(results.average_effects()["coef_bc"], 0.5, atol=0.08)
    assert "2 common factors hold" in results.summary().extra_txt
    assert "compare factors='auto'" in plain.summary().extra_txt
    assert plain.factors.shape == (50, 0) and plain.loadings.shape == (60, 0)


@pytest.mark.parametrize("kind", [PanelFCQuantReg, PanelGroupReg])
@pytest.mark.parametrize("effects", ["", " + TimeEffects"])
def test_the_reported_parts_are_the_true_ones_and_add_up(kind, effects):
    rng = np.random.default_rng(0)
    path, loading, x = rng.normal(size=30), rng.normal(2, 1, 25), rng.normal(size=(25, 30))
    y = x + np.outer(loading, path) + 0.05 * rng.normal(size=x.shape)
    data = drawn.one_group(y, x[..., None], rng.uniform(size=30))
    results = model(kind, data, "y ~ x1" + effects, factors=1).fit(n_groups=1)
    factor, loadings = results.factors[1], results.loadings[1]
    sign = np.sign(factor @ path)
    np.testing.assert_allclose(sign * factor, (path - path.mean()) / path.std(), atol=0.05)
    expected = (loading - loading.mean() * bool(effects)) * path.std()
    np.testing.assert_allclose(sign * loadings, expected, atol=0.06)
    parts = results.entity_effects + loadings[data.id].values * factor[data.t].values + data.x1
    parts += results.time_effects["effect"][data.t].values if effects else 0
    np.testing.assert_allclose(parts, results.fittedvalues, atol=0.05)


def test_an_outlier_does_not_take_a_quantile_models_factor(data):
    wild = data.assign(y=data.y.mask(data.index == 77, 1e6))
    results = model(PanelFCQuantReg, wild, factors=2).fit(n_groups=1)
    np.testing.assert_allclose(results.average_effects()["coef"], 0.5, atol=0.1)


def test_the_global_fit_is_at_the_optimum_of_its_cvxpy_statement():
    data = drawn.confounded(2, n=12, t=20)
    results = model(PanelFCQuantReg, data, factors=1).fit(0.3, n_groups=1)
    resid = results._fit.effects.resid
    optimum = results.cvxpy_problem(first_stage=True).solve("HIGHS")
    assert resid @ (0.3 - (resid < 0)) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("draw", [drawn.independent, drawn.persistent])
def test_auto_finds_none_in_noise_and_then_changes_nothing(draw):
    auto, plain = (model(PanelFCQuantReg, draw(0), factors=k).fit() for k in ("auto", 0))
    assert auto.n_factors == 0 and "no common factor" in auto.summary().extra_txt
    pd.testing.assert_frame_equal(auto.average_effects(), plain.average_effects())
    assert "factors='auto'" not in plain.summary().extra_txt


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_groups_are_found_held_out_saved_and_predicted(kind, tmp_path):
    data = drawn.confounded(3, n=40, t=48, gap=2).sample(frac=0.95, random_state=0)
    results = model(kind, data, factors=2).fit()
    assert results.compare_groups("g")["adjusted_rand"] == 1
    held = results.holdout()
    assert len(held.factors) < 24 and held.test_difference(1, 2).pvalue["x1"] < 0.01
    results.save(tmp_path / "results.fcqr")
    for copy in (fcqr.load(tmp_path / "results.fcqr"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        pd.testing.assert_frame_equal(copy.factors, results.factors)
        pd.testing.assert_frame_equal(copy.loadings, results.loadings)
        np.testing.assert_allclose(copy.predict(data), results.fittedvalues, atol=1e-6)
    assert copy.model.fit(n_groups=1).n_factors == 2
    with pytest.warns(PredictionWarning, match="factors are unknown there"):
        later = results.predict(data.assign(t=data.t + 1))
    assert later.isna().equals(data.t == 47)


@pytest.mark.slow
def test_levels_keep_the_factors_of_their_own_groups(tmp_path):
    levels = model(PanelFCQuantReg, drawn.confounded(3, n=20, t=30, gap=2)).fit_quantiles(
        [0.4, 0.6]
    )
    levels.save(tmp_path / "levels.fcqr")
    for q, loaded in fcqr.load(tmp_path / "levels.fcqr").items():
        pd.testing.assert_frame_equal(loaded.loadings, levels[q].loadings)


def test_a_lagged_response_is_corrected_beside_factors():
    data = drawn.made("dynamic", 0, n=150, t=24)
    found = model(PanelGroupReg, data).fit(n_groups=1).average_effects().loc[1, "x2"]
    assert abs(found["coef_bc"] - 0.5) < 0.03 and found["coef_bc"] > found["coef"] + 0.02


@pytest.mark.parametrize("kind", MODELS)
def test_arrays_say_the_same_as_a_formula(data, kind):
    index = {"index": data.z} if kind in INDEXED else {}
    ours = kind(data.y, data[["x1", "x2"]], entity=data.id, time=data.t, factors=2, **index)
    expected = model(kind, data, factors=2).fit(n_groups=1).loadings
    pd.testing.assert_frame_equal(ours.fit(n_groups=1).loadings, expected)


def test_units_and_labels_change_nothing(data):
    other = data.assign(y=1e6 * data.y + 1e7, id=100 - data.id).sample(frac=1, random_state=0)
    a, b = (model(PanelFCQuantReg, frame).fit(n_groups=1) for frame in (data, other))
    np.testing.assert_allclose(a.factors, b.factors, atol=1e-5)
    np.testing.assert_allclose(a.params, b.params / 1e6, atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "keywords", "error", "message"),
    [
        ("y ~ x1", {"factors": -1}, OptionError, "factors=-1 is not valid"),
        ("y ~ x1", {"factors": True}, OptionError, "factors=True is not valid"),
        ("y ~ x1", {"factors": 14}, OptionError, "too small for factors=14.*at most 13"),
        ("y ~ x1 + I(t % 7)", {}, DataError, r"'I\(t % 7\)' cannot be estimated beside factors"),
        ("y ~ x1 + GroupTrend", {}, DataError, "'GroupTrend' cannot be estimated beside factors"),
    ],
)
def test_what_cannot_be_fitted_is_refused(data, formula, keywords, error, message):
    with pytest.raises(error, match=message):
        model(PanelFCQuantReg, data.sample(frac=0.99, random_state=0), formula, **keywords).fit()


def test_factors_need_time_and_another_covariance_than_the_papers(data):
    with pytest.raises(OptionError, match="Pass time="):
        PanelGroupReg.from_formula("y ~ x1", data, entity="id", factors=1)
    with pytest.raises(OptionError, match="no time effects, factors"):
        model(PanelFCQuantReg, data).fit(n_groups=1, cov_type="paper")


@pytest.mark.slow
def test_groups_that_one_groups_factors_would_blur_are_found():
    found = []
    for data in (drawn.confounded(seed, gap=0.5) for seed in range(5)):
        groups = model(PanelFCQuantReg, data).fit().groups
        found.append(fcqr.metrics.adjusted_rand(groups, data.groupby("id").g.first()))
    assert np.mean(found) > 0.6


def noise(kind, rng, n, t):
    if kind == "volatile":
        return rng.normal(size=(n, t)) * np.exp(rng.normal(size=t))
    if kind == "both":
        return ar(rng, 0.6, n, t) * np.exp(0.7 * ar(rng, 0.5, t))
    return rng.normal(size=(n, t)).cumsum(axis=1) if kind == "walk" else ar(rng, kind, n, t)


@pytest.mark.parametrize(("n", "t"), [(30, 40), (300, 10)])
@pytest.mark.parametrize("kind", ["volatile", "both", "walk", 0.8])
def test_shared_volatility_and_own_persistence_are_no_factors(kind, n, t):
    claims = 0
    for rng in map(np.random.default_rng, range(6)):
        x = ar(rng, 0.5, n, t)
        panel = drawn.one_group(x + noise(kind, rng, n, t), x[..., None], np.arange(t))
        auto, plain = (
            model(PanelGroupReg, panel, "y ~ x1", factors=each).fit(n_groups=1)
            for each in ("auto", None)
        )
        claims += auto.n_factors > 0 or "common shock" in plain.summary().extra_txt
    assert claims <= 1


@pytest.mark.parametrize("overlap", [0, 1])
@pytest.mark.parametrize("cohorts", [2, 3])
def test_cohorts_that_hardly_meet_each_get_their_factors(cohorts, overlap):
    panel = drawn.confounded(1, n=20 * cohorts, t=25 * cohorts)
    start = 25 * (panel.id // 20)
    panel = panel[(panel.t >= start) & (panel.t < start + 25 + overlap)]
    results = model(PanelGroupReg, panel, factors=2).fit(n_groups=1)
    apart = [
        model(PanelGroupReg, part, factors=2).fit(n_groups=1)
        for _, part in panel.groupby(panel.id // 20)
    ]
    assert np.sum(results.resid**2) < 1.05 * sum(np.sum(each.resid**2) for each in apart)


def test_a_note_says_when_the_count_of_factors_is_at_its_limit(data):
    few = drawn.confounded(0, n=14, t=200)  # room for two
    for panel, said in ((few, True), (data, False)):
        results = model(PanelGroupReg, panel).fit(n_groups=1)
        assert results.n_factors == 2
        assert ("More factors may remain" in str(results.summary())) == said
