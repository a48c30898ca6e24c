"""Backtests: no hindsight, the rivals' values, the scores, and workers."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from horizon_panels import MODELS, ahead, check_loss, model, panel
from pandas.testing import assert_frame_equal
from scorecard import heldout, projections
from scorecard.designs import DESIGNS

import fcqr
from fcqr.exceptions import DataError, OptionError, PredictionWarning

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")

Q = 0.23  # no count of rows here times this is whole, so that quantiles are unique


@pytest.fixture(scope="module")
def results():
    return model(panel()).fit_horizons([3], q=Q)[3]


@pytest.fixture(scope="module")
def backtest(results):
    return results.backtest(30, step=5)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(("horizon", "response"), [(1, "level"), (3, "mean"), (2, "change")])
def test_later_rows_leave_earlier_forecasts_as_they_were(kind, horizon, response):
    data, rng = panel(gap=2).assign(w=1.0), np.random.default_rng(0)
    changed, later = data.copy(), data["t"] > 32
    changed.loc[later, ["y", "x1", "z", "w"]] = rng.uniform(1, 9, (later.sum(), 4))
    before, after = (
        model(each, kind, "y ~ x1 + lag(y)", weights="w")
        .fit_horizons([horizon], response)[horizon]
        .backtest(28, step=4)
        .forecasts.drop(columns="actual")
        for each in (data, changed)
    )
    earlier = before["time"] <= 32
    assert_frame_equal(before[earlier], after[earlier], rtol=1e-7, atol=1e-7)
    assert not np.allclose(before["forecast"], after["forecast"])


def test_an_origin_is_the_analysis_of_the_rows_until_then(backtest):
    then = model(panel().query("t <= 35")).fit_horizons([3], q=Q).forecast()
    np.testing.assert_allclose(backtest.forecasts.query("time == 35")["forecast"], then["forecast"])


def test_the_rivals_are_the_linear_fit_and_the_entitys_own_quantile(backtest):
    data = panel().assign(y=lambda d: ahead(d, 3))
    seen, new = data.query("t <= 27"), data.query("30 <= t < 35")
    found = backtest.forecasts.query("time < 35")
    np.testing.assert_allclose(found["actual"], new["y"])
    np.testing.assert_allclose(found["linear"], heldout.linear(seen, new, Q), atol=1e-6)
    own = seen.groupby("id")["y"].agg(np.quantile, Q, method="inverted_cdf")
    np.testing.assert_allclose(found["historical"], own[new["id"]])


def test_a_fit_without_a_lead_is_tested_on_each_later_period():
    data = panel()
    found = model(data, "slopes").fit(n_groups=1).backtest(40, step=9).forecasts
    theirs = smf.ols("y ~ x1 + C(id)", data.query("t < 40")).fit().predict(data.query("t >= 40"))
    np.testing.assert_allclose(found["linear"], theirs)


def test_the_scores_are_those_of_the_forecasts(backtest):
    rows, scores = backtest.forecasts, backtest.scores
    for method, column in zip(scores.index, ["forecast", "linear", "historical"], strict=True):
        errors = rows["actual"] - rows[column]
        assert scores.loc[method, "loss"] == pytest.approx(check_loss(errors, Q).mean())
        assert scores.loc[method, "below"] == pytest.approx((errors < 0).mean())
    ends = [line.get_ydata()[-1] for line in backtest.plot().axes[0].lines[:2]]
    np.testing.assert_allclose(ends, scores["loss"].iloc[1:] - scores["loss"].iloc[0])


def test_levels_do_not_cross():
    found = model(panel()).fit_horizons([2], q=[0.45, 0.5, 0.55])[2].backtest(step=12)
    assert (np.diff(found.forecasts["forecast"].to_numpy().reshape(-1, 3)) >= 0).all()
    assert found.scores.index.names == ["method", "q"]


@pytest.mark.parametrize("lead", [1, 8])
def test_equal_losses_are_seldom_told_apart(lead):
    design = DESIGNS[f"horizon {lead}, equal losses, q=0.05"]
    runs = [projections.equal_loss(design, design.draw(seed)) for seed in range(300)]
    assert 0.01 <= pd.DataFrame(runs).mean().item() <= 0.09


def test_the_verdict_says_who_won():
    data = panel(n=40, t=80, gap=3, rho=0.0)
    text = " ".join(str(model(data, "slopes").fit().backtest(step=20).summary()).split())
    assert "The model beats a linear regression" in text
    noise = data.assign(y=np.random.default_rng(0).normal(size=len(data)))
    wiggly = model(noise, "mean").fit(n_groups=4, pooled_bandwidth=0.1).backtest(step=20)
    assert "loses to a linear regression" in " ".join(str(wiggly.summary()).split())


def test_rows_of_entities_not_yet_seen_are_counted():
    results = model(panel().query("id > 0 or t >= 33"), "slopes").fit(n_groups=1)
    with pytest.warns(PredictionWarning, match="7 of 193 rows are left out"):
        results.backtest(30, step=10)


@pytest.mark.slow
def test_bad_starts(results):
    with pytest.raises(OptionError, match="up to 40"):
        results.backtest(42)
    with pytest.raises(DataError, match="give a later start="):
        results.backtest(2)


def test_dates_may_be_given_as_text():
    data = panel().assign(t=lambda d: pd.period_range("2000Q1", periods=44, freq="Q")[d["t"]])
    found = model(data, "slopes").fit_horizons([2], n_groups=1)[2].backtest("2009Q1", step=4)
    assert found.forecasts["time"].agg(["min", "max"]).astype(str).tolist() == ["2009Q1", "2010Q2"]


def test_files_and_pickles(backtest, tmp_path):
    backtest.save(tmp_path / "backtest.fcqr")
    for copy in (fcqr.load(tmp_path / "backtest.fcqr"), pickle.loads(pickle.dumps(backtest))):
        assert_frame_equal(copy.forecasts, backtest.forecasts, check_exact=True)
        assert str(copy.summary()) == str(backtest.summary())


@pytest.mark.processes
def test_workers_give_the_same_forecasts(results, backtest, dask_client):
    def executed():
        return sum(dask_client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = executed()
    for backend in ({"backend": "threading", "n_jobs": 2}, {"backend": "dask"}):
        with joblib.parallel_config(**backend):
            spread = results.backtest(30, step=5)
        assert_frame_equal(spread.forecasts, backtest.forecasts, check_exact=True)
    assert executed() >= before + backtest.refits


@pytest.mark.processes
def test_workers_give_the_same_horizons(dask_client):
    def executed():
        return sum(dask_client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    def analyse():
        paths = model(panel()).fit_horizons([1, 3], q=[0.3, 0.7])
        return str(paths.summary()), paths.coef_frame(), paths.forecast()

    alone, before = analyse(), executed()
    with joblib.parallel_config(backend="dask"):
        spread = analyse()
    assert executed() >= before + 8  # each fit, and its part of the summary
    assert spread[0] == alone[0]
    for found, expected in zip(spread[1:], alone[1:], strict=True):
        assert_frame_equal(found, expected, check_exact=True)


def test_progress_is_shown(capsys):
    model(panel(), "slopes").fit(n_groups=1, progress=True).backtest(step=5)
    assert "Origins" in capsys.readouterr().err
