"""Many entities and few periods: one group, leave-out effects, and an index that is a trait."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scorecard.short import short

import fcqr
from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import (
    DataError,
    ExtremeQuantileWarning,
    InferenceWarning,
    OptionError,
)

pytestmark = pytest.mark.filterwarnings("error::fcqr.exceptions.FcqrWarning")


def model(data, kind=PanelFCQuantReg, formula="y ~ x1", **keys):
    keys |= {"index": "z"} if "FC" in kind.__name__ else {}
    return kind.from_formula(formula, data, entity="id", time="t", **keys)


def said(results):
    return " ".join(str(results.summary()).split())


@pytest.fixture(scope="module")
def data():
    frame = short("scale", 0, t=4, rows=1200, wave=0.5, missing=0.1)
    rng = np.random.default_rng(1)
    return frame.assign(w=rng.normal(size=len(frame)), half=frame.id % 2)


@pytest.mark.parametrize("kind", [PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg])
def test_series_too_short_for_groups_get_one_and_the_reason(data, kind):
    results = model(data, kind).fit()
    assert results.n_groups == 1 and "too short to tell groups apart" in said(results)
    with pytest.raises(DataError, match="too short to tell groups apart"):
        model(data, kind).fit(n_groups=2)


@pytest.mark.parametrize("kind", ["scale", "own scale", "persistent", "tail only"])
def test_the_tail_slope_is_unbiased_where_constant_effects_lose_a_third(kind):
    frame = short(kind, 0, t=4, rows=24_000)
    ours = model(frame, PanelGroupQuantReg).fit().coef_frame(0.9).iloc[0]
    assert abs(ours.coef - frame.b[0]) < 0.13 and ours.coef == ours.coef_bc and ours.std_err < 0.07
    with pytest.warns(ExtremeQuantileWarning, match="towards the median's, by up to about 73%"):
        old = model(frame, PanelGroupQuantReg).fit(entity_effects="constant")
    assert old.coef_frame(0.9, intervals=False).coef[0] < frame.b[0] - 0.3


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
@pytest.mark.parametrize("column", ["z", "w", "x1 * w"])
def test_effects_that_follow_the_means_of_an_absorbed_term_move_no_slope(data, column):
    def slopes(frame):
        if column == "z":
            return model(frame).fit_thresholds(0.9, n_thresholds=1).coef_frame().coef
        built = model(frame, formula="y ~ x1 + vary(x1, w)")
        return built.fit(0.9, pooled_bandwidth=1.0).coef_frame([0.0], intervals=False).coef

    effects = 3 * data.eval(column).groupby(data.id).transform("mean")
    assert_allclose(slopes(data.assign(y=data.y + effects)), slopes(data), atol=1e-6)


def test_means_that_are_only_rounding_are_not_fitted(data):
    within = data.x1 - data.groupby("id").x1.transform("mean")
    exact, rounded = (
        model(data.assign(x1=x), PanelGroupQuantReg).fit().coef_frame(0.9).coef
        for x in (within + 1, within)
    )
    assert_allclose(rounded, exact, atol=1e-8)


@pytest.mark.parametrize("t", [2, 5])
@pytest.mark.slow
def test_errors_match_the_spread_of_the_estimates_and_wider_entities_make_no_difference(t):
    found = []
    for seed in range(30):
        frame = short("wider entities", seed, t=t, rows=800)
        frame["y"] -= 0.7 * frame.groupby("id").y.transform("mean") * (t == 2)  # small effects
        frame["w"] = np.random.default_rng(seed).normal(size=len(frame))
        built = model(frame, PanelGroupQuantReg, controls="w")
        with fcqr.runtime.quiet():
            results = built.fit(groups="g")
        found.append([results.coef_frame(0.8).iloc[0], results.controls.iloc[0]])
    for estimates, true in zip(map(pd.DataFrame, zip(*found)), (1, 0)):
        errors = estimates.coef - true
        assert abs(errors.mean()) < 0.4 * errors.std()
        assert 0.7 < estimates.std_err.mean() / errors.std() < 1.4


def test_the_tail_slope_does_not_jump_where_the_method_changes():
    frame = short("scale", 1, t=16, rows=48_000)
    with fcqr.runtime.quiet():
        fits = [model(frame[frame.t < t], PanelGroupQuantReg).fit(groups="g") for t in (15, 16)]
    before, after = (each.coef_frame(0.9).iloc[0] for each in fits)
    assert abs(before.coef_bc - after.coef_bc) < 0.05 < after.coef_bc - after.coef


def test_curves_in_known_groups_beside_effects_controls_and_weights():
    frame = short("shocks", 2, t=5, rows=10_000, wave=0.5, missing=0.1)
    frame["w"], frame["half"] = np.random.default_rng(0).normal(size=len(frame)), frame.id % 2
    frame["y"] += 0.7 * frame.w + frame.half * frame.x1
    built = model(frame, formula="y ~ x1 + TimeEffects", controls="w", weights="weight")
    results = built.fit(q=0.9, groups="half")
    found = results.coef_frame([-1, 0, 1])
    true = 1.64 + 0.5 * np.tanh(found["at"]) + found.group
    assert (abs(found.coef - true) < 2.5 * found.std_err).all() and found.std_err.max() < 0.3
    assert abs(results.controls.coef["w"] - 0.7) < 0.1
    dummies = smf.ols("y ~ C(t) + w", frame.assign(y=frame.y - (frame.b - 0.64) * frame.x1)).fit()
    assert_allclose(np.diff(results.time_effects.effect[:2]), dummies.params["C(t)[T.1]"], atol=0.4)


def test_each_point_solves_the_problem_that_cvxpy_states(data):
    results = model(data, formula="y ~ x1 + TimeEffects").fit(q=0.8, groups="half")
    problem = results.cvxpy_problem(0.3, group=1)
    problem.solve(solver="SCIPY")
    values = np.concatenate([np.ravel(each.value) for each in problem.variables()])
    ours = results.coef_frame(0.3).query("group == 1").coef.iloc[0]
    assert np.abs(values - ours).min() < 1e-7


@pytest.mark.parametrize("kind", [PanelFCQuantReg, PanelGroupQuantReg])
def test_new_periods_fall_below_the_prediction_as_often_as_they_should(kind):
    frame = short("scale", 3, t=6, rows=6000)
    seen, new = frame[frame.t < 4], frame[frame.t >= 4]
    level = {"q": 0.9}
    fit, predict = (level, {}) if kind is PanelFCQuantReg else ({}, level)
    results = model(seen, kind).fit(**fit)
    for by in ("group", "entity"):
        below = np.mean(new.y < results.predict(new, outside="edge", by=by, **predict))
        assert abs(below - 0.9) < 0.025
    assert 0 < results.prsquared < 0.3


def test_labels_order_units_and_shifts_change_nothing(data):
    moved = data.sample(frac=1, random_state=0)
    moved = moved.assign(id=moved.id * 7 % 300, y=5 * moved.y + 3, x1=moved.x1 + 10)
    first, second = (model(each).fit(q=0.75).average_effects() for each in (data, moved))
    assert_allclose(5 * first[["coef", "std_err"]], second[["coef", "std_err"]], rtol=1e-4)


def test_an_outlier_does_not_pass_through_least_squares(data):
    wild = data.assign(y=data.y.mask(data.index == data.x1.idxmax(), 1e7))
    clean, found = (model(each, PanelGroupQuantReg).fit().coef_frame(0.5) for each in (data, wild))
    assert abs(found.coef[0] - clean.coef[0]) < clean.std_err[0]
    assert found.std_err[0] < 1.3 * clean.std_err[0]


@pytest.mark.parametrize("kind", [PanelFCQuantReg, PanelGroupQuantReg])
def test_files_and_pickles_give_the_same(data, kind, tmp_path):
    results = model(data, kind, "y ~ x1 + TimeEffects", controls="w").fit()
    results.save(tmp_path / "short.fcqr")
    for copy in (fcqr.load(tmp_path / "short.fcqr"), pickle.loads(pickle.dumps(results))):
        assert said(copy) == said(results)
        pd.testing.assert_frame_equal(copy.coef_frame(0.33), results.coef_frame(0.33))
        assert_allclose(copy.predict(data), results.fittedvalues)


@pytest.mark.slow
def test_levels_are_fitted_and_told_apart():
    levels = model(short("scale", 4, t=4)).fit_quantiles([0.1, 0.9])
    assert levels.test_equality().pvalue.iloc[0] < 0.001 and "other rows" in said(levels)


def test_two_periods_of_large_effects_warn_of_the_bias_that_stays():
    frame = short("scale", 5, t=2, rows=30_000)
    with pytest.warns(ExtremeQuantileWarning, match=r"towards the mean's, and lack about [45]\d%"):
        found = model(frame, PanelGroupQuantReg).fit().coef_frame(0.9, intervals=False).coef[0]
    assert 0.3 < (frame.b[0] - found) / (frame.b[0] - 1) < 0.75


def test_a_level_beyond_those_tried_is_warned_of(data):
    with pytest.warns(ExtremeQuantileWarning, match="At q=0.97 the slopes may be biased"):
        model(data).fit(q=0.97)


def test_errors_are_always_clustered_by_entity(data):
    with pytest.warns(InferenceWarning, match="'robust' became 'entity'"):
        results = model(data).fit(cov_type="robust")
    assert results.cov_type == "entity"


def test_constant_effects_are_not_advised_a_wider_bandwidth(data):
    with pytest.warns(ExtremeQuantileWarning, match="Use entity_effects='leave-out'"):
        text = said(model(data).fit(q=0.9, entity_effects="constant"))
    assert "entity_effects='leave-out' would help" in text and "pooled_bandwidth" not in text


@pytest.mark.parametrize(
    ("kind", "keys", "options", "obstacle"),
    [
        (PanelFCReg, {}, {}, "the mean"),
        (PanelFCQuantReg, {"controls": "C(id):t"}, {}, "own coefficients"),
        (PanelFCQuantReg, {}, {"dynamic": True}, "jackknife"),
    ],
)
def test_leave_out_effects_are_refused_where_they_are_not_offered(kind, keys, options, obstacle):
    built = model(short("scale", 0, t=8, rows=400), kind, **keys)
    with pytest.raises(OptionError, match=f"not offered with .*{obstacle}"):
        built.fit(entity_effects="leave-out", **options)


class TestAnIndexThatIsATrait:
    @pytest.mark.parametrize(
        ("kind", "t"), [(PanelFCQuantReg, 4), (PanelFCQuantReg, 20), (PanelFCReg, 2)]
    )
    def test_the_slope_follows_it(self, kind, t):
        results = model(short("scale", 6, t=t, rows=8000, wave=1, trait_index=True), kind).fit()
        found = results.coef_frame([-1, 0, 1])
        assert (abs(found.coef - 1 - np.tanh(found["at"])) < 3 * found.std_err).all()
        assert found.std_err.max() < 0.2 and results.test_constancy().pvalue.iloc[0] < 0.001
        assert "z is constant within entities" in said(results)
        assert np.isfinite(results.fittedvalues).all()

    def test_a_wide_window_is_least_squares_with_the_product(self):
        frame = short("scale", 7, t=4, rows=400, trait_index=True)
        frame["y"] += 20 * frame.x1 * frame.z
        theirs = smf.ols("y ~ x1 + x1:z + C(id)", frame).fit()
        ours = model(frame, PanelFCReg).fit(pooled_bandwidth=1e4).coef_frame(0.5).iloc[0]
        expected = theirs.params["x1"] + 0.5 * theirs.params["x1:z"]
        assert abs(ours.coef - expected) < ours.std_err < 0.3

    def test_latent_groups_and_varying_effects_are_refused(self):
        built = model(short("scale", 0, t=20, rows=400, trait_index=True))
        with pytest.raises(DataError, match="one point of its curve.*known groups"):
            built.fit(n_groups=2)
        with pytest.raises(OptionError, match="cannot vary with it"):
            built.fit(entity_effects="varying")
