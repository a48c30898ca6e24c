"""The default's choices: constant or varying entity effects, the curves, and the direct effect."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scorecard import drawn

import fcqr
from fcqr import PanelFCQuantReg, PanelFCReg
from fcqr.exceptions import (
    ExtremeQuantileWarning,
    OptionError,
    PredictionWarning,
    ShortEntityWarning,
)

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")


def build(data, kind=PanelFCQuantReg, formula="y ~ x1"):
    return kind.from_formula(formula, data, entity="id", index="z", time="t")


def text(results):
    return " ".join(str(results.summary()).split())


def linear(seed=0):
    data = drawn.independent(seed, n=20, t=41, regressors=1)
    return data.assign(z=np.sin(data.t), y=data.y + np.cos(data.id) + np.sin(data.t))


@pytest.mark.parametrize("size", [0.4, 1])
@pytest.mark.slow
def test_effects_that_vary_are_found_at_every_level(size):
    levels = build(drawn.own_curves(0, size=size)).fit_quantiles([0.3, 0.5, 0.8], n_groups=1)
    for results in levels.values():
        assert "Entity effects vary with the index" in text(results)
        assert results.average().params["x1"] == pytest.approx(0.5, abs=0.05)


def test_effects_are_constant_where_nothing_shows_otherwise():
    assert "Entity effects are constant" in text(build(linear()).fit())


def test_short_series_keep_constant_effects_with_a_warning():
    with pytest.warns(ShortEntityWarning, match="seem to vary.*entity_effects='varying'"):
        build(drawn.own_curves(0, n=200, t=28, size=2)).fit(n_groups=1)


@pytest.mark.parametrize("options", [{"method": "paper"}, {"cov_type": "paper"}])
def test_the_papers_options_keep_its_estimator(options):
    model, fixed = build(linear()), {"n_groups": 1, "pooled_bandwidth": 0.5}
    expected = model.fit(entity_effects="varying", **fixed).params
    assert_allclose(model.fit(**options, **fixed).params, expected)


def test_a_constant_slope_gets_a_line_and_is_never_flattened():
    data = linear()
    results = build(data, PanelFCReg).fit()
    theirs = smf.ols("y ~ x1 * z + C(id)", data).fit().params
    at = results.coef_frame(intervals=False)
    assert results.pooled_bandwidth.iloc[0] > 2 * data.z.std() and at.coef.nunique() == len(at)
    assert_allclose(at.coef, theirs["x1"] + theirs["x1:z"] * at["at"], atol=0.015)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shared", [True, False])
def test_a_direct_effect_that_the_regressor_follows_stays_out_of_the_slope(shared, seed):
    """A straight line would put the slope near 0.7."""
    data, rng = drawn.independent(seed, n=40, t=60, regressors=1), np.random.default_rng([seed, 1])
    z = rng.normal(size=60)[data.t] if shared else rng.normal(size=len(data))
    bend = np.cos(1.5 * z)
    data = data.assign(z=z, x1=data.x1 + 0.7 * bend, y=data.y + 1.35 * bend)
    assert build(data).fit(n_groups=1).average().params["x1"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("bandwidth", ["cv", 0.4])
def test_the_cvxpy_problem_keeps_its_variables_and_its_solution(bandwidth):
    results = build(linear()).fit(0.3, pooled_bandwidth=bandwidth)
    problem = results.cvxpy_problem(0.2)
    problem.solve(solver="HIGHS")
    shapes = {"coef": (1,), "coef_slope": (1,), "effect": (20,), "effect_slope": (20,)}
    assert {name: problem.var_dict[name].shape for name in shapes} == shapes
    assert_allclose(problem.var_dict["coef"].value, results.coef_frame(0.2).coef, atol=1e-6)


def test_a_curved_direct_effect_is_recovered():
    data = linear()
    results = build(data.assign(y=data.y + 2 * np.cos(3 * data.z))).fit()
    truth = np.cos(data.id) + data.z + 2 * np.cos(3 * data.z)
    assert np.abs(results.entity_effects - truth).mean() < 0.25


def test_the_direct_effect_does_not_chase_common_shocks():
    data = drawn.independent(0, n=80, t=30, regressors=1)
    data["z"] = np.sin(data.t / 4) + data.t / 100
    data["y"] += 2 * np.random.default_rng(1).normal(size=30)[data.t]
    results = build(data).fit(0.2, pooled_bandwidth=0.15)
    at_means = results.predict(data.assign(x1=data.x1.mean()))[data.id == 0]
    line = np.polyval(np.polyfit(data.z[:30], at_means, 1), data.z[:30])
    assert_allclose(at_means, line, atol=1e-8)
    assert np.mean(results.resid < 0) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("q", [0.05, 0.95])
@pytest.mark.slow
def test_the_tail_slope_is_unbiased(q):
    errors = []
    for seed in range(6):
        data = drawn.tails(seed, q=q, n=600, t=30)
        found = build(data).fit(q, n_groups=1).average().params["x1"]
        errors.append(found - data.attrs["truth"](0, data.z.to_numpy()).mean())
    assert abs(np.mean(errors)) < 0.045  # it is about 0.08 without the correction


def test_varying_effects_warn_in_a_tail_only():
    model = build(drawn.tails(0, q=0.1, n=20, t=80))
    with pytest.warns(ExtremeQuantileWarning, match="towards the median.*'constant'"):
        model.fit(0.1, entity_effects="varying")
    with warnings.catch_warnings():
        warnings.simplefilter("error", ExtremeQuantileWarning)
        model.fit(0.1), model.fit(0.3, entity_effects="varying")


@pytest.mark.parametrize("effects", ["constant", "varying"])
def test_rows_beyond_the_index_take_its_edge(effects, tmp_path):
    data = drawn.tails(1, q=0.5, n=12, t=50)
    levels = build(data).fit_quantiles([0.3, 0.6], entity_effects=effects)
    new = data.head(3).assign(z=[-9, 9, np.nan])
    held = new.assign(z=new.z.clip(data.z.min(), data.z.max()))
    with pytest.warns(PredictionWarning, match="outside='edge'"):
        assert levels[0.3].predict(new).isna().all()
    levels.save(tmp_path / "levels.fcqr")
    for each in levels, fcqr.load(tmp_path / "levels.fcqr"):
        pd.testing.assert_frame_equal(each.predict(new, outside="edge"), levels.predict(held))
    assert levels.predict(held).notna().sum().tolist() == [2, 2]
    with pytest.raises(OptionError, match="'nan', 'edge'"):
        levels[0.3].predict(new, outside="clip")


@pytest.mark.slow
def test_groups_are_counted_where_a_regressor_drives_the_scale():
    counts = [
        build(drawn.heteroskedastic(seed, q=0.75), formula="y ~ x1 + x2").fit(0.75).n_groups
        for seed in (3781460942, 2847654661, 4119961680, 1821962730, 3658989426)
    ]
    assert counts.count(3) >= 4  # with rows at their own scales, the test finds two in each
