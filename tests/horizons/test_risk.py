"""The direct effect, outlooks from any date, probabilities, and backtests of all horizons."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from horizon_panels import ahead, check_loss, model, panel
from matplotlib import dates
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scorecard.risk import LEVELS, SHAPES, at_risk, directly

import fcqr
from fcqr.estimators.rivals import right_share
from fcqr.exceptions import DataError, OptionError, PredictionWarning

ONE = {"n_groups": 1}

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")


@pytest.fixture(scope="module")
def data():
    frame = panel()
    return frame.assign(t=pd.period_range("2000Q1", periods=44, freq="Q")[frame.t])


@pytest.fixture(scope="module")
def paths(data):
    return model(data, formula="y ~ x1 + lag(y)").fit_horizons([1, 3], q=[0.2, 0.5, 0.8], **ONE)


def test_without_bends_the_direct_effect_is_that_of_least_squares():
    rows = directly(0, n=12, t=40, shape="line").assign(half=lambda d: d.id % 2)
    results = model(rows, "mean").fit(groups="half", pooled_bandwidth=1e5, cov_type="robust")
    found = results.direct_effect([1.0, -0.5], reference=-0.5).set_index(["group", "at"])
    for half, own in rows.groupby("half"):
        own = own.assign(x1=own.x1 - own.x1.mean(), effects=results._fit.effects.entities[own.id])
        line = smf.ols("I(y - effects) ~ x1 * z", own).fit()
        dummies = smf.ols("y ~ x1 * z + C(id)", own).fit(cov_type="HC3")
        assert found.coef[half, 1.0] == pytest.approx(1.5 * line.params["z"], rel=1e-6)
        assert found.std_err[half, 1.0] == pytest.approx(1.5 * dummies.bse["z"], rel=0.25)
    assert (found.xs(-0.5, level="at").drop(columns="term") == 0).all(axis=None)
    assert list(results.direct_effect()) == list(results.coef_frame())


def test_it_finds_the_stress_in_the_low_quantile_and_says_so():
    rows = directly(1, n=40, t=80).eval("x1 = x1 + 50")  # the regressor's origin must not matter
    results, z = model(rows).fit(q=0.1, **ONE), np.array([-1.0, 1.2, rows.z.median()])
    true = SHAPES["stress"](z) + np.tanh(z) * (0.2 + 0.3 * stats.norm.ppf(0.1))
    found = results.direct_effect(z[:2], alpha=0.01)
    assert ((found.lower < true[:2] - true[2]) & (true[:2] - true[2] < found.upper)).all()
    assert found.upper[1] < 0
    high = results.direct_effect(np.quantile(rows.z, 0.9, method="inverted_cdf"))
    assert repr(float(high.coef_bc[0])) in results.summary().as_csv()
    ax = results.plot_direct_effect().axes[0]
    x, y = next(line for line in ax.lines if line.get_gid() == "coef_bc").get_data()
    assert_allclose(y[::7], results.direct_effect(x[::7]).coef_bc)
    assert ax.get_ylim()[0] < y.min() and y.max() < ax.get_ylim()[1]


def test_a_further_index_has_a_direct_effect_too():
    rows = directly(2, n=30, t=40, shape="none")
    rows["w"] = np.random.default_rng(0).normal(size=len(rows))
    results = model(rows.eval("y = y + 2 * w"), "mean", "y ~ x1 + vary(x1, w)").fit(**ONE)
    assert results.direct_effect(1, reference=0, index="w").coef[0] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("kind", "formula", "change", "words"),
    [
        ("slopes", "y ~ x1", "z = z", "no index"),
        ("mean", "y ~ x1 + TimeEffects", "z = sin(t)", "time effects"),
        ("mean", "y ~ x1", "z = id", "constant within entities"),
    ],
)
def test_where_there_is_none_the_error_says_why(kind, formula, change, words):
    results = model(panel().eval(change), kind, formula).fit(**ONE)
    with pytest.raises(OptionError, match=words):
        results.direct_effect()
    assert "Direct effect" not in str(results.summary())


@pytest.mark.slow
def test_horizons_share_a_reference_and_name_the_outcome(paths):
    stacked = paths.direct_effect([0.5]).set_index(["horizon", "q"])
    median = np.quantile(paths._data.panel.z, 0.5, method="inverted_cdf")
    assert stacked.coef[3, 0.2] == paths[3][0.2].direct_effect(0.5, median).coef[0]
    assert "Direct effect at z" in str(paths.summary())
    for figure in paths.plot_direct_effect(), paths.plot_responses():
        assert figure.get_suptitle().endswith(" y")


def test_a_sum_is_the_mean_times_the_horizon():
    rows = panel()
    found = model(rows, "slopes").fit_horizons([3], "sum", **ONE)[3].params.iloc[0, 0]
    total = sum(ahead(rows, k) for k in (1, 2, 3))
    assert found == pytest.approx(smf.ols("y ~ x1 + C(id)", rows.assign(y=total)).fit().params.x1)


def test_the_linear_model_gives_responses_at_its_levels(tmp_path):
    linear = model(panel(), "linear")
    found = linear.fit_horizons([0, 2], q=[0.23, 0.71], **ONE)
    curves = linear.fit_horizons([0, 2], **ONE).coef_frame([0.23, 0.71])
    averages = found.average_effects()
    assert averages.index.names == ["horizon", "q", "group", "term"]
    assert_allclose(averages.coef, curves.coef)
    assert linear.fit_horizons([2], q=0.23, **ONE)[2].q == 0.23
    assert len(found[2].plot_coefficients().axes[0].get_yticks()) == 2
    found.save(tmp_path / "a.fcqr")
    assert_frame_equal(fcqr.load(tmp_path / "a.fcqr").average_effects(), averages)


def test_a_band_over_independent_horizons_has_its_level(paths):
    alpha = 1 - np.sqrt(0.95)
    assert_frame_equal(paths.average_effects(uniform=True), paths.average_effects(alpha))
    band, each = (
        paths.plot_responses(**given).axes[0].collections[0].get_paths()[0].vertices
        for given in ({"uniform": True}, {"alpha": alpha})
    )
    assert_allclose(band, each)


def test_a_past_date_is_forecast_as_its_rows_are_predicted(data, paths):
    past = data[(data.t <= "2005Q2") & (data.id < 3)]
    found = paths.forecast(past.sample(frac=1, random_state=0)).query("horizon == 3")
    predicted = [each.predict(past, by="entity")[past.t == "2005Q2"] for each in paths[3].values()]
    assert_allclose(found.forecast, np.sort(predicted, axis=0).T.ravel())
    assert set(found.time.astype(str)) == {"2005Q2"} and set(found.entity) == {0, 1, 2}
    assert_frame_equal(paths.forecast(data), paths.forecast(), check_dtype=False)
    with pytest.raises(DataError, match="earlier periods"):
        paths.forecast(data[data.t == "2005Q2"])
    with pytest.warns(PredictionWarning, match="outside its range"):
        paths.forecast(past.assign(z=99.0))


def test_a_fan_has_dates_and_what_came(data, paths):
    ax = paths.plot_forecast(1, data[data.t <= "2005Q2"]).axes[0]
    lines = {line.get_gid(): line.get_data() for line in ax.lines}
    own = data[data.id == 1].set_index("t").y
    assert_allclose(lines["outcome"][1], own[["2005Q3", "2006Q1"]])
    assert_allclose(lines["data"][1], own["2003Q4":"2005Q2"])
    expected = dates.date2num(pd.to_datetime(["2005-07-01", "2006-01-01"]))
    assert_allclose(lines["outcome"][0], expected, atol=3, rtol=0)


def test_probabilities_are_near_the_true_ones_and_name_their_tail():
    rows = at_risk(0, n=20, t=150)
    paths, latest = model(rows).fit_horizons([1], q=LEVELS, **ONE), rows[rows.t == 149]
    true = stats.norm.cdf((0.5 - latest.level) / (1 + 0.3 * np.tanh(latest.z)))
    found = paths.probability(0.5)
    assert list(found) == ["entity", "time", "horizon", "probability"]
    assert np.abs(found.probability - true).mean() < 0.04
    quartile = paths.forecast().query("entity == 0 and q == 0.25").forecast.iloc[0]
    assert paths.probability(quartile).probability[0] == pytest.approx(0.25)
    with pytest.warns(PredictionWarning, match="normal tail"):
        assert (paths.probability(-20).probability < 0.05).all()


def test_a_probability_needs_levels_and_a_number(paths):
    with pytest.raises(OptionError, match="two or more"):
        model(panel(), "slopes").fit_horizons([1], **ONE).probability(0)
    with pytest.raises(OptionError, match="one number"):
        paths.probability("recession")
    assert (
        model(panel(), "linear")
        .fit_horizons([1], **ONE)
        .probability(0)
        .probability.between(0, 1)
        .all()
    )


def test_one_backtest_holds_every_horizon(paths, tmp_path):
    whole = paths.backtest("2008Q1", step=20)
    assert_frame_equal(whole.scores.loc[3], paths[3].backtest("2008Q1", step=20).scores)
    rows = whole.forecasts.eval("below = actual < forecast")
    rows["loss"] = check_loss(rows.actual - rows.forecast, rows.q)
    expected = rows.groupby(["horizon", "entity", "q"])[["loss", "below"]].mean()
    assert_frame_equal(whole.by_entity[["loss", "below"]], expected)
    whole.save(tmp_path / "a.fcqr")
    for again in fcqr.load(tmp_path / "a.fcqr"), pickle.loads(pickle.dumps(whole)):
        assert str(again.summary()) == str(whole.summary())
    ratio = whole.scores.loss[:, "model", 0.2] / whole.scores.loss[:, "linear", 0.2]
    assert_allclose(whole.plot().axes[0].lines[0].get_ydata(), ratio)


@pytest.mark.parametrize("lead", [1, 4, 8])
def test_a_right_share_is_seldom_called_wrong_and_a_wrong_one_often(lead):
    steps = np.random.default_rng(lead).normal(size=(2000, 130 + lead)).cumsum(axis=1)
    errors, entity = (steps[:, lead:] - steps[:, :-lead]) / lead**0.5, np.arange(2000).repeat(130)
    errors[:50] -= 1.2
    below = errors.ravel() < stats.norm.ppf(0.05)
    wrong = right_share(below, np.ones(len(below)), entity, 0.05, lead) < 0.05
    assert wrong[50:].mean() < 0.07 and wrong[:50].mean() > 0.7


@pytest.mark.slow
def test_many_own_controls_take_one_line_and_horizons_keep_only_their_estimates():
    rows = panel(n=60, t=70)
    controls = " + ".join(f"C(id):lag(x1, {k})" for k in range(1, 11))
    built = model(rows, "slopes", controls=controls)

    def kept(count):
        gc.collect()
        tracemalloc.start()
        paths = built.fit_horizons(range(1, 1 + count), **ONE, n_jobs=1)
        text = str(paths.summary())
        paths.coef_frame()
        gc.collect()
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert text.count("Absorbed:") == 1
        return size

    kept(1)
    assert (kept(6) - kept(2)) / 4 < 5 * 8 * len(rows)  # five numbers a row, where the data have 14
