"""vary(x, w), and an index that is an expression."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scorecard.indices import second_index

import fcqr
from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupReg
from fcqr.exceptions import DataError, FormulaError, OptionError, PredictionWarning

BOTH = "y ~ x1 + vary(x1, w)"


def model(data, formula=BOTH, kind=PanelFCReg, **keys):
    return kind.from_formula(formula, data, **{"entity": "id", "time": "t", "index": "z"} | keys)


@pytest.fixture(scope="module")
def data():
    frame = second_index(0, n=40, t=30)
    frame["x2"], frame["v"] = np.random.default_rng(1).normal(size=(2, len(frame)))
    return frame.assign(half=frame.id % 2)


@pytest.fixture(scope="module")
def results(data):
    return model(data, "y ~ x1 + vary(x1 + x2, w)", PanelFCQuantReg, controls="v").fit(n_groups=1)


@pytest.mark.parametrize("kind", [PanelFCQuantReg, PanelFCReg])
def test_the_right_index_is_found_where_one_alone_takes_the_blame(kind):
    frame = second_index(2)
    assert model(frame, "y ~ x1", kind).fit(n_groups=1).test_constancy().pvalue.iloc[0] < 0.01
    found = model(frame, kind=kind).fit()
    pvalue = found.test_constancy().pvalue[1]
    assert pvalue["x1"] > 0.05 and pvalue["vary(x1, w)"] < 0.001
    curve = found.coef_frame([-1.5, 0, 1], index="w")
    true = 0.4 * (np.tanh(curve["at"]) - np.tanh(frame.w).mean())
    assert (abs(curve.coef - true) < 3 * curve.std_err).all() and curve.std_err.max() < 0.07


def test_lines_in_both_indices_are_those_of_least_squares(data):
    frame = data.assign(y=data.y + data.x1 * (5 * data.z + 3 * data.w) + 4 * data.w)
    theirs = smf.ols("y ~ x1 * (z + center(w)) + C(id)", frame).fit()
    ours = model(frame).fit(n_groups=1, pooled_bandwidth={"z": 1e3, "w": 1e3})
    for index, name in ((None, "x1:z"), ("w", "x1:center(w)")):
        slope = ours.contrast(1, 0, index=index)
        assert abs(slope.params.iloc[0] - theirs.params[name]) < 0.3 * theirs.bse[name]
        assert 0.7 < slope.bse.iloc[0] / theirs.bse[name] < 1.5


def test_the_curve_beside_a_plain_term_has_mean_zero_and_the_two_add_up(data, results):
    by_w = results.coef_frame(data.w[:60], index="w", intervals=False)
    by_z = results.coef_frame(data.z[:60], intervals=False).coef
    rise = results.predict(data[:60].assign(x1=data.x1[:60] + 1)) - results.fittedvalues[:60]
    assert_allclose(rise, by_z + by_w.coef[::2].to_numpy(), atol=0.01)
    rows = results.coef_frame(data.w[::10], index="w", intervals=False).groupby("term").coef
    assert abs(rows.mean()["vary(x1, w)"]) < 0.03
    averages = results.average_effects().loc[1]
    assert averages.coef["vary(x1, w)"] == 0 and np.isfinite(averages.std_err["vary(x2, w)"])
    flat = results.average()
    assert flat.params.index.tolist() == ["x1", "vary(x2, w)", "v"]
    assert_allclose(flat.bse[:2], averages.std_err.dropna())


def test_a_further_curve_solves_the_problem_that_cvxpy_states(results):
    problem = results.cvxpy_problem(0.4, index="w")
    problem.solve(solver="SCIPY")
    values = np.concatenate([np.ravel(each.value) for each in problem.variables()])
    for ours in results.coef_frame(0.4, index="w").coef:
        assert np.abs(values - ours).min() < 1e-6


def test_groups_that_differ_only_in_the_further_curve_are_found():
    frame = second_index(3, n=40, t=60)
    frame["g"] = frame.id % 2
    frame["y"] += 1.5 * frame.g * frame.x1 * np.sin(2 * frame.w)
    found = model(frame).fit()
    assert found.compare_groups("g").adjusted_rand == 1
    assert found.holdout().test_difference(1, 2).pvalue["vary(x1, w)"] < 0.01


@pytest.mark.parametrize(
    ("formula", "keys", "options"),
    [
        (BOTH + " + TimeEffects", {"weights": "weight"}, {"groups": "half", "cov_type": "robust"}),
        (BOTH + " + vary(x1, v)", {"factors": 1}, {"n_groups": 1}),
        ("y ~ x2 + const(x1) + vary(x1, w)", {}, {"n_groups": 1, "entity_effects": "varying"}),
        (BOTH + " + lag(y)", {}, {"n_groups": 1}),
    ],
)
def test_it_works_beside_other_terms(data, formula, keys, options):
    frame = data.assign(weight=1 + data.id % 3)
    found = model(frame, formula, **keys).fit(**options)
    curve = found.coef_frame([-1, 1], index="w")
    assert (abs(curve.coef_bc - 0.4 * np.tanh(curve["at"])) < 4 * curve.std_err).all()
    assert curve.std_err.max() < 0.12 and np.isfinite(found.to_list()[0].cov_params()).all().all()


def test_a_short_panel_has_further_indices_too():
    found = model(second_index(4, n=800, t=5), kind=PanelFCQuantReg).fit(q=0.85)
    curve = found.coef_frame([-1, 1], index="w")
    assert (abs(curve.coef - 0.4 * np.tanh(curve["at"])) < 3 * curve.std_err).all()


def test_files_pickles_summaries_and_figures_have_every_index(data, results, tmp_path):
    results.save(tmp_path / "fit.fcqr")
    for copy in (fcqr.load(tmp_path / "fit.fcqr"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        assert_frame_equal(copy.coef_frame(0.1, index="w"), results.coef_frame(0.1, index="w"))
        assert_allclose(copy.predict(data), results.fittedvalues)
    assert "Effects, by w" in str(results.summary()) and "Bandwidth (w)" in str(results.summary())
    figure = results.plot_coefficients()
    assert [ax.get_xlabel() for ax in figure.axes] == ["z", "", "w"]
    plt.close(figure)


@pytest.mark.slow
def test_levels_and_horizons_have_every_index(data):
    levels = model(data, kind=PanelFCQuantReg).fit_quantiles([0.4, 0.6], n_groups=1)
    assert levels.test_equality().loc[1].index.tolist() == ["x1", "vary(x1, w)"]
    assert "vary(x1, w) at w =" in str(levels.summary())
    assert len(levels.coef_frame(0, index="w")) == 2
    paths = model(data).fit_horizons([0, 1], n_groups=1)
    assert "Response to vary(x1, w) at w =" in str(paths.summary())
    assert paths.forecast().forecast.notna().all()


def test_no_curve_is_extrapolated(data, results):
    with pytest.warns(PredictionWarning, match="w outside its range"):
        assert results.predict(data[:3].assign(w=9.0)).isna().all()
    assert results.predict(data[:3].assign(w=9.0), outside="edge").notna().all()


def test_arrays_say_the_same(data):
    keys = {"entity": data.id, "index": data.z, "time": data.t}
    ours = PanelFCReg(data.y, data[["x1"]], **keys, vary=[(data.x1, data.w)]).fit(n_groups=1)
    assert_frame_equal(ours.average_effects(), model(data).fit(n_groups=1).average_effects())


def test_an_index_may_be_an_expression(data, tmp_path):
    ready = data.assign(z=np.exp(data.groupby("id").z.shift()), w=data.groupby("id").w.shift())
    theirs = model(ready).fit(n_groups=1)
    ours = model(data, "y ~ x1 + vary(x1, lag(w))", index="np.exp(lag(z))").fit(n_groups=1)
    assert_allclose(ours.average_effects(), theirs.average_effects())
    ours.save(tmp_path / "fit.fcqr")
    pd.testing.assert_series_equal(
        fcqr.load(tmp_path / "fit.fcqr").predict(data), theirs.fittedvalues, check_names=False
    )


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ x1 + vary(x1, z)", DataError, "indices 'z' and 'z' are the same"),
        ("y ~ x1 + vary(x1, np.exp(z))", DataError, "nearly a function of the other"),
        ("y ~ x1 + vary(x1, I(z + w / 1000))", DataError, "nearly a function"),
        ("y ~ x1 + vary(x1, w) + vary(x2, I(2 * w))", DataError, "nearly a function"),
        ("y ~ x1 + vary(x1, half)", DataError, "too few distinct values"),
        ("y ~ x1 + vary(w, w)", DataError, "index 'w' itself"),
        ("y ~ x1 + vary(half, w)", DataError, "constant within every entity"),
        ("y ~ x1 + vary(C(t), w)", FormulaError, "single columns of numbers"),
        ("y ~ x1 + vary(x1)", FormulaError, r"such as vary\(x, w\)"),
        ("y ~ x1 + vary(x1, w):x2", FormulaError, "a term of its own"),
        ("y ~ x1 + vary(x1, absent)", DataError, "absent"),
    ],
)
def test_bad_terms_are_refused(data, formula, error, message):
    with pytest.raises(error, match=message):
        model(data, formula)


def test_what_is_not_offered_says_so(data, results):
    with pytest.raises(FormulaError, match="this model has none"):
        PanelGroupReg.from_formula(BOTH, data, entity="id")
    with pytest.raises(OptionError, match="method='paper' has one index"):
        model(data).fit(method="paper")
    with pytest.raises(OptionError, match="no index 'u'. Use one of 'z', 'w'"):
        results.coef_frame(index="u")
    with pytest.raises(OptionError, match="The indices are z, w"):
        model(data).fit(pooled_bandwidth={"u": 1})
    with pytest.raises(DataError, match="are collinear"):
        model(data, "y ~ x1 + vary(x2, w)", controls="x2").fit(n_groups=1)
