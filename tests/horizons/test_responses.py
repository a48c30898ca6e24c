"""fit_horizons, against least squares on hand-made leads and against known responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from horizon_panels import MODELS, ahead, model, panel
from pandas.testing import assert_frame_equal
from scorecard.projections import impact
from statsmodels.iolib.summary2 import summary_col

import fcqr
from fcqr.exceptions import DataError, OptionError, PredictionWarning
from fcqr.grouping import split_periods
from fcqr.metrics import adjusted_rand
from fcqr.smoothing.pooled_cv import _layout

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")

LEADS = {
    "level": lambda data, h: ahead(data, h),
    "change": lambda data, h: ahead(data, h) - ahead(data, -1),
    "mean": lambda data, h: np.mean([ahead(data, k + 1) for k in range(h)], axis=0),
}


@pytest.fixture(scope="module")
def paths():
    return model(panel()).fit_horizons([1, 3], q=[0.1, 0.5, 0.9], n_groups=1)


@pytest.mark.parametrize("response", LEADS)
def test_leads_follow_the_calendar_and_reach_rows_that_lack_a_regressor(response):
    rng, data = np.random.default_rng(1), panel()
    data = data.assign(x1=data["x1"].mask(rng.random(len(data)) < 0.1), w=1 + data["id"] % 3)
    data = data[rng.random(len(data)) > 0.1].sample(frac=1, random_state=0)
    paths = model(data, "slopes", weights="w").fit_horizons([1, 4], response, n_groups=1)
    for h, results in paths.items():
        rows = data.assign(lead=LEADS[response](data, h)).dropna()
        theirs = smf.wls("lead ~ x1 + C(id)", rows, weights=rows["w"]).fit()
        assert results.nobs == len(rows)
        assert results.average_effects()["coef"].item() == pytest.approx(theirs.params["x1"])


def test_romer_and_romers_projections(panels):
    lags = "+".join(f"lag({name}, {k})" for name in ("lngdp", "distress") for k in range(1, 5))
    data, keys = pd.read_csv(panels / "romer_romer.csv"), {"entity": "country", "time": "halfyear"}
    built = fcqr.PanelGroupReg.from_formula(
        "lngdp ~ distress + TimeEffects", data, controls=lags, **keys
    )
    published = [2.052, 2.742, 3.072, 3.975, 4.342, 4.375, 4.744, 5.432, 4.958, 4.207, 3.914]
    found = built.fit_horizons(range(11), n_groups=1).average_effects()["coef"]
    np.testing.assert_allclose(-7 * found, published, atol=5e-4)


@pytest.mark.parametrize(("horizon", "rho", "response"), [(8, 1.0, "change"), (0, 0.8, "level")])
def test_feedback_is_corrected_without_a_lagged_response(horizon, rho, response):
    data = panel(n=3000, t=40, rho=rho)
    found = model(data, "slopes").fit_horizons([0, 8], response, n_groups=1)[horizon]
    true = impact(data.loc[data["t"].between(rho == 1, 39 - horizon), "z"]).mean()
    plain, corrected = found.average_effects()[["coef", "coef_bc"]].iloc[0] - true
    assert plain < -0.06 and abs(corrected) < abs(plain) / 2


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_one_grouping_serves_all_horizons_though_they_part_only_later(kind):
    data = panel(n=30, t=120, later_gap=1)
    paths = model(data, kind).fit_horizons([0, 1, 2])
    assert paths.groups.nunique(axis=1).eq(1).all()
    assert adjusted_rand(paths[0].groups, data.groupby("id")["g"].first()) > 0.7
    assert "Response to x1" in str(paths.summary())
    assert len(paths.plot_responses().axes) == paths[0].n_groups


def test_groups_may_be_each_horizons_own():
    paths = model(panel(n=30, t=120, later_gap=1), "slopes").fit_horizons([0, 1], "level", False)
    assert [each.n_groups for each in paths.values()] == [1, 2]
    with pytest.raises(OptionError, match="shared_groups=True"):
        paths.plot_responses()


def test_the_contrast_finds_the_state_dependence():
    paths = model(panel(n=60, t=80), "mean").fit_horizons([0, 1, 6], n_groups=1)
    found = paths.contrast(0.5, -0.5).droplevel(["group", "term"])
    true = 0.3 * 0.5**found.index
    assert (abs(found["difference"] - true) < 3 * found["std_err"]).all()
    assert found["pvalue_any"].max() <= 3 * found["pvalue"].min() < 0.05


@pytest.mark.parametrize("own_index", [False, True])
def test_no_outcome_serves_both_sides_of_a_split(own_index):
    data = panel(t=80)
    data["z"] += own_index * np.random.default_rng(0).normal(size=len(data))
    rows = model(data).fit_horizons([6], "mean", n_groups=1)[6]._estimates.fit.data.panel
    first, second = (np.unique(rows.period[part]) for part in split_periods(rows))
    assert np.abs(first[:, None] - second).min() > 6
    cell, usable, _ = _layout(rows)
    assert np.abs(rows.period[:, None] - rows.period)[usable[cell][:, cell]].min() >= 6


def test_frames_stack_each_horizons_own(paths):
    stacked = paths.coef_frame([0.0]).query("horizon == 3").drop(columns="horizon")
    assert_frame_equal(stacked.reset_index(drop=True), paths[3].coef_frame([0.0]))
    assert_frame_equal(paths.average_effects().loc[1], paths[1].average_effects())
    assert summary_col(paths.to_list()).tables[0].shape[1] == 6


def test_the_plot_draws_the_tables_numbers(paths):
    lines = [each for each in paths.plot_responses([-0.5, 0.5]).axes[1].lines if each.get_gid()]
    table = paths.coef_frame([-0.5, 0.5]).query("q == 0.5")
    np.testing.assert_allclose(
        [each.get_ydata() for each in lines],
        table.pivot(index="at", columns="horizon", values="coef_bc"),
    )
    assert len(paths.plot_forecast([0, 1]).axes) == 2


def test_forecasts_are_the_latest_rows_predictions_in_order(paths):
    latest, found = panel().query("t == 43"), paths.forecast()
    for h, levels in paths.items():
        predicted = [each.predict(latest, by="entity", outside="edge") for each in levels.values()]
        ours = found.loc[found["horizon"] == h, "forecast"].to_numpy().reshape(-1, 3)
        np.testing.assert_allclose(ours, np.sort(predicted, axis=0).T)
    assert (found["time"] == 43).all()


def test_forecasts_come_near_the_true_quantiles():
    data = panel(n=30, t=400, rho=0.0).assign(y=lambda d: d["y"].groupby(d["id"]).shift())
    found = model(data, "linear").fit_horizons([1], n_groups=1).forecast(q=[0.1, 0.9])
    low, high = found["forecast"].to_numpy().reshape(-1, 2).T
    assert np.mean(high - low) == pytest.approx(2 * 1.2816 * 1.03, rel=0.06)


def test_an_entity_too_short_for_a_horizon_has_no_forecast_there():
    data = panel().query("id > 0 or t >= 38")
    paths = model(data, "slopes").fit_horizons([1, 8])
    with pytest.warns(PredictionWarning, match="NaN, for 0"):
        found = paths.forecast()
    assert found.loc[found["forecast"].isna(), ["entity", "horizon"]].values.tolist() == [[0, 8]]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"formula": "y ~ x1 + TimeEffects"}, "time effects"), ({"factors": 1}, "factors")],
)
def test_a_model_that_cannot_forecast_says_why(keywords, cause):
    paths = model(panel(), "slopes", **keywords).fit_horizons([1], n_groups=1)
    for call in (paths.forecast, paths[1].backtest):
        with pytest.raises(OptionError, match=f"{cause} cannot forecast.*Build it without"):
            call()


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ((4,), OptionError, r"range\(0, 9\)"),
        (([1, 1],), OptionError, "different whole numbers"),
        (([0], "mean"), OptionError, "from 1 up"),
        (([0], "sum"), OptionError, "from 1 up"),
        (([1], "total"), OptionError, "response="),
        (([43],), DataError, "shorter horizons"),
    ],
)
def test_bad_horizons(arguments, error, text):
    with pytest.raises(error, match=text):
        model(panel()).fit_horizons(*arguments)


def test_horizons_need_the_order_of_the_periods(paths):
    with pytest.raises(OptionError, match="Pass time="):
        model(panel(), time=None).fit_horizons([1])
    with pytest.raises(KeyError, match="no fit at horizon 2"):
        paths[2]


@pytest.mark.slow
def test_files_and_pickles_give_the_same_results(paths, tmp_path):
    paths.save(tmp_path / "paths.fcqr")
    for copy in (fcqr.load(tmp_path / "paths.fcqr"), pickle.loads(pickle.dumps(paths))):
        assert str(copy.summary()) == str(paths.summary())
        assert_frame_equal(copy.forecast(), paths.forecast())
        assert_frame_equal(*(each[3].backtest(step=30).scores for each in (copy, paths)))


def test_one_horizon_is_saved_with_its_lead(paths, tmp_path):
    paths[3][0.5].save(tmp_path / "one.fcqr")
    copy = fcqr.load(tmp_path / "one.fcqr")
    assert_frame_equal(*(each.backtest(step=30).forecasts for each in (copy, paths[3][0.5])))
