"""Entities' effects, against regressions on each entity alone and against a known truth."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.signal import lfilter
from scorecard import drawn
from statsmodels.stats.weightstats import ttest_ind

import fcqr
from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.entities.noise import Rotations
from fcqr.estimates.entities import _satterthwaite
from fcqr.exceptions import InferenceWarning, OptionError
from fcqr.grouping.calendar import Calendar
from fcqr.smoothing.serial import within_entities

MODELS = [PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg]
pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")


def fit(kind, data, formula="y ~ x1", options=None, **keywords):
    keywords |= {"index": "z"} if kind in MODELS[:2] else {}
    model = kind.from_formula(formula, data, entity="id", time="t", **keywords)
    return model.fit(**options or {"n_groups": 1})


@pytest.fixture(scope="module")
def cloud():
    return drawn.continuum(0)


@pytest.fixture(scope="module")
def small():
    data = drawn.continuum(1, n=12, t=25, spread=1).sample(frac=0.9, random_state=0)
    return data.assign(x2=np.sin(3.0 * data.index), size=np.exp(np.cos(data.index)))


def test_own_slopes_and_their_mean_are_those_of_separate_regressions(small):
    results = fit(
        PanelGroupReg, small, "y ~ x1 + x2", {"n_groups": 1, "cov_type": "entity"}, weights="size"
    )
    expected = np.array(
        [
            smf.wls("y ~ x1 + x2", rows, weights=rows["size"]).fit().params[1:]
            for _, rows in small.groupby("id")
        ]
    )
    np.testing.assert_allclose(results.entity_coef(shrink=False).coef, expected.ravel(), atol=1e-7)
    table = results.heterogeneity()
    np.testing.assert_allclose(table["mean"], expected.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(table["std_err"], expected.std(axis=0, ddof=1) / 12**0.5, rtol=1e-6)


def test_own_slopes_beside_effects_are_those_of_the_regression_with_dummies(small):
    results = fit(PanelGroupReg, small, "y ~ x1 + TimeEffects", controls="x2 + C(id):t")
    expected = smf.ols("y ~ C(id):x1 + C(id) + C(id):t + C(t) + x2", small).fit().params
    own = results.entity_coef(shrink=False).coef
    np.testing.assert_allclose(own, expected.filter(like=":x1"), atol=1e-6)


def test_own_quantile_slopes_reach_the_least_loss_of_each_entity(small):
    own = fit(PanelGroupQuantReg, small, options={"n_groups": 1, "trim": 0.49}).entity_coef(
        at=0.5, shrink=False
    )
    for slope, (_, rows) in zip(own.coef, small.groupby("id"), strict=True):
        left, best = rows.y - slope * rows.x1, smf.quantreg("y ~ x1", rows).fit().resid
        assert np.abs(left - left.median()).sum() <= np.abs(best).sum() + 1e-6


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_a_continuum_is_measured_shrunk_and_left_whole(cloud, kind):
    results, true = fit(kind, cloud, options={"seed": 0}), cloud.groupby("id").b.first().to_numpy()
    assert results.n_groups == 1
    shrunk, own = (results.entity_coef(shrink=each) for each in (True, False))
    assert list(shrunk) == ["entity", "group", "term", "coef", "std_err", "lower", "upper"]
    pooled = results.average_effects().coef.iloc[0]
    errors = [np.sqrt(np.mean((each - true) ** 2)) for each in (shrunk.coef, own.coef, pooled)]
    assert errors[0] < 0.85 * min(errors[1:])
    for frame in (shrunk, own):
        assert ((frame.lower < true) & (true < frame.upper)).mean() >= 0.88
    assert shrunk.std_err.mean() < 1.3 * errors[0]
    row = results.heterogeneity().loc[1, "x1"]
    assert row.lower < true.mean() < row.upper and pooled < row.lower and row.pvalue < 0.01
    assert row.spread == pytest.approx(true.std(), rel=0.2)
    summary = results.summary()
    assert "Differences between entities" in [table.title for table in summary.tables]
    assert f"highest for {shrunk.entity[shrunk.coef.idxmax()]} (" in summary.extra_txt


@pytest.mark.parametrize("kind", MODELS)
def test_like_entities_keep_the_pooled_estimate(kind):
    results = fit(kind, drawn.continuum(0, spread=0))
    assert results.heterogeneity().pvalue.iloc[0] > 0.05
    np.testing.assert_allclose(results.entity_coef().coef, results.average_effects().coef.iloc[0])
    assert "Differences between entities" not in str(results.summary())


def test_short_and_idle_entities_get_wide_intervals(cloud):
    data = cloud[(cloud.id > 1) | (cloud.t < 1 + 2 * cloud.id)]
    data = data.assign(x1=data.x1.mask(data.id == 2, 1.0))
    for kind in (PanelFCQuantReg, PanelGroupReg):
        results = fit(kind, data)
        shrunk, own = (results.entity_coef(shrink=each) for each in (True, False))
        assert np.isfinite(shrunk[["coef", "lower", "upper"]]).all(axis=None)
        assert (shrunk.std_err[:3] > shrunk.std_err.median()).all()
        assert own.coef[[0, 2]].isna().all() and np.isposinf(own.upper[[0, 2]]).all()
        assert 2 * own.std_err.median() < own.std_err[1] < np.inf
        assert np.isfinite(results.heterogeneity()).all(axis=None)


def test_curves_are_the_groups_plus_a_constant_and_predictions_use_them(cloud):
    data = cloud.assign(
        y=cloud.y + np.sin(cloud.z) * cloud.x1 + 3 * (cloud.id < 30) * cloud.x1, g=cloud.id < 30
    )
    results, at = fit(PanelFCQuantReg, data, options={"groups": "g"}), [-0.5, 0.5]
    frame = results.entity_coef(at).merge(results.coef_frame(at), on=["group", "at", "term"])
    assert (frame.coef_x - frame.coef_y).groupby(frame.entity).std().max() < 1e-12
    new = pd.DataFrame({"id": range(100), "t": 0, "z": 0.5, "x1": 0.0})
    steps = results.predict(new.assign(x1=1.0), by="entity") - results.predict(new, by="entity")
    np.testing.assert_allclose(steps, results.entity_coef(0.5).coef, atol=1e-9)
    np.testing.assert_allclose(results.predict(data, by="entity"), results.predict(by="entity"))


@pytest.mark.parametrize("keywords", [{"factors": 1}, {"controls": "C(id):t"}, {}])
def test_deviations_are_not_counted_twice_beside_effects(cloud, keywords):
    x = cloud.x1 + cloud.t / 10 + 3 * np.sin(cloud.t) * (cloud.id % 3)
    shock = 5 * np.sin(cloud.t) * (cloud.id % 5) * ("factors" in keywords)
    data = cloud.assign(x1=x, y=cloud.y + cloud.b * (x - cloud.x1) + shock)
    results = fit(PanelGroupReg, data, "y ~ x1 + TimeEffects", **keywords)
    assert (data.y - results.predict(data, by="entity")).std() < results.resid.std()


@pytest.mark.parametrize("q", [0.05, 0.5])
def test_shrunk_levels_predict_new_periods_better(q):
    data = drawn.independent(0, n=150, t=60).assign(z=lambda d: np.sin(d.t))
    seen, new = data[data.t < 20], data[data.t >= 20]
    results = fit(PanelFCQuantReg, seen, "y ~ x1 + x2", {"q": q, "n_groups": 1})
    errors = [new.y - results.predict(new, by=by, outside="edge") for by in ("entity", "group")]
    by_entity, by_group = (np.mean(each * (q - (each < 0))) for each in errors)
    assert by_entity < 0.99 * by_group and abs(np.mean(errors[0] < 0) - q) < 0.015


def test_levels_are_not_shrunk_towards_the_rounding_in_a_demeaned_regressor(cloud):
    within = cloud.x1 - cloud.groupby("id").x1.transform("mean")
    frames = (cloud.assign(x1=x) for x in (within + 1, within))
    exact, rounded = (fit(PanelGroupReg, each).predict(each, by="entity") for each in frames)
    np.testing.assert_allclose(rounded, exact, atol=1e-8)


def test_the_mean_of_a_lags_own_slopes_is_corrected():
    row = fit(PanelGroupReg, drawn.lagged(0, n=400, t=20)).heterogeneity().iloc[0]
    assert row["mean"] == pytest.approx(0.6, abs=0.04)  # own slopes are biased by 0.14


def test_rotations_are_the_sums_written_out(cloud):
    panel = PanelGroupReg.from_formula(
        "y ~ x1", cloud.query("id < 5"), entity="id", time="t"
    )._data.panel
    scores = panel.within(panel.y)
    found = Rotations(panel, scores, Calendar(panel)).sums(panel.x.T)[0]
    rho, table = within_entities(panel, scores, centred=True), scores.reshape(5, -1)
    shocks = lfilter([1, -rho], [1], table)
    shocks[:, 0] *= np.sqrt(1 - rho**2)
    for shift in (0, 7, 59):
        moved = np.roll(shocks, -shift, axis=1)
        moved[:, 0] /= np.sqrt(1 - rho**2)
        expected = np.sum(lfilter([1], [1, -rho], moved) * panel.x.reshape(5, -1), axis=1)
        np.testing.assert_allclose(found[:, shift], expected)


@pytest.mark.slow
def test_the_test_keeps_its_size_under_persistent_shared_shocks():
    draws = (drawn.made("factor", seed, n=30, t=40) for seed in range(40))
    pvalues = [
        fit(PanelGroupReg, data, "y ~ x1 + x2")._estimates.entities.test().pvalue for data in draws
    ]
    assert np.mean(np.array(pvalues) <= 0.05) <= 0.1


@pytest.mark.filterwarnings("error:.*too extreme")
@pytest.mark.parametrize(("y", "x"), [(1e6, 1e-3), (1e34, 1), (1e-34, 1), (1e-17, 1e17)])
def test_units_and_labels_change_nothing(small, y, x):
    other = small.assign(y=y * small.y, x1=x * small.x1, id=50 - small.id)
    columns = ["coef", "std_err", "lower"]
    a, b = (fit(PanelFCReg, data).entity_coef()[columns] for data in (small, other))
    np.testing.assert_allclose(a, b[::-1] * x / y, rtol=1e-5)


@pytest.mark.parametrize(
    ("units", "named"),
    [
        ({"y": 1e-50}, "of 'y' are"),
        ({"x1": 1e40}, "of 'x1' are"),
        ({"x2": 1e-40}, "of 'x2' are"),
        ({"y": 1e25, "x1": 1e-25}, "of 'y'.* 'x1' are"),
    ],
)
def test_units_in_which_variances_fail_are_named(small, units, named):
    data = small.assign(**{name: unit * small[name] for name, unit in units.items()})
    with pytest.warns(InferenceWarning, match=f"{named} too extreme"):
        fit(PanelFCReg, data, "y ~ x1 + GroupTrend", controls="x2")


@pytest.mark.parametrize("unit", [1.0, 1e-200])
def test_degrees_of_freedom_are_welchs_however_small_the_variances(unit):
    a, b = np.array([0.0, 1, 3, 7]), np.array([2.0, 3, 3, 4, 6, 9])
    parts = [(np.array([unit * v.var(ddof=1) / len(v)]), len(v) - 1) for v in (a, b)]
    expected = ttest_ind(a, b, usevar="unequal")[2]
    assert _satterthwaite(*parts[0], *parts[1]) == pytest.approx([expected])


def test_files_hold_what_the_summary_printed(cloud, tmp_path, monkeypatch):
    results = fit(PanelFCQuantReg, cloud)
    results.save(tmp_path / "results.fcqr")
    for name in ("deviations", "spread_test"):
        monkeypatch.delattr(f"fcqr.estimates.entities.{name}")
    loaded = fcqr.load(tmp_path / "results.fcqr")
    pd.testing.assert_frame_equal(loaded.entity_coef(), results.entity_coef())
    assert str(loaded.summary()) == str(results.summary())


def test_levels_stack_their_entities(cloud):
    model = PanelFCQuantReg.from_formula("y ~ x1", cloud, entity="id", index="z", time="t")
    levels = model.fit_quantiles([0.25, 0.75], n_groups=1)
    assert levels.entity_coef().q.tolist() == [0.25] * 100 + [0.75] * 100
    assert levels.heterogeneity().index.names == ["q", "group", "term"]
    by_entity = levels.predict(by="entity", rearrange=False)
    np.testing.assert_array_equal(by_entity[0.25], levels[0.25].predict(by="entity"))


@pytest.mark.parametrize(("count", "named"), [(30, 30), (100, 16)])
def test_plots_name_the_extremes(cloud, count, named):
    results = fit(PanelFCReg, cloud[cloud.id < count])
    ranked, ax = results.entity_coef().sort_values("coef"), results.plot_entities().axes[0]
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert len(labels) == named and labels[:8] == ranked.entity[:8].astype(str).tolist()
    dots = next(each for each in ax.collections if each.get_gid() == "coef")
    np.testing.assert_allclose(dots.get_offsets()[:, 0], ranked.coef)
    for each in (results, fit(PanelGroupReg, cloud[cloud.id < count])):
        ax = each.plot_preliminary().axes[0]
        places = np.array([text.xy for text in ax.texts])
        assert (
            len(places) == 2 and (ax.viewLim.min < places).all() and (places < ax.viewLim.max).all()
        )


@pytest.mark.parametrize("kind", [PanelFCReg, PanelGroupReg])
@pytest.mark.slow
def test_very_many_groups_give_a_short_summary_and_a_small_figure(kind):
    data = drawn.independent(0, n=120, t=20).assign(g=lambda d: d.id // 3)
    results = fit(kind, data, "y ~ x1 + x2", {"groups": "g"})
    text = str(results.summary())
    assert len(text.splitlines()) < 120 and "12 largest of the 40 groups" in text
    assert f"{results.average_effects().coef_bc.max():.4f}" in text
    assert results.plot_coefficients().get_figheight() < 14


def test_bad_requests_are_refused(small):
    results = fit(PanelGroupReg, small)
    for call, message in [
        (lambda: results.predict(by="entities"), "by='entities' is not valid"),
        (lambda: results.entity_coef(shrink="no"), "Use True or False"),
        (lambda: results.entity_coef(at=1), "leave at= out"),
        (fit(PanelFCReg, small, "y ~ GroupTrend").heterogeneity, "no slopes"),
    ]:
        with pytest.raises(OptionError, match=message):
            call()


@pytest.mark.skipif(not os.environ.get("FCQR_PANELS"), reason="needs the real panels")
@pytest.mark.parametrize(
    ("name", "formula", "entity", "published"),
    [
        ("tobin_q", "ikn ~ qn", "cusip", [0.0128, 0.0012]),
        ("us_real_house_prices", "np.log(price) ~ np.log(income)", "state", [0.3018, 0.0933]),
    ],
)
def test_published_mean_group_estimates(name, formula, entity, published):
    data = pd.read_csv(Path(os.environ["FCQR_PANELS"], f"{name}.csv"))
    model = PanelGroupReg.from_formula(formula, data, entity=entity, time="year")
    row = model.fit(n_groups=1, cov_type="entity").heterogeneity().iloc[0]
    assert row[["mean", "std_err"]].round(4).tolist() == published


def test_a_shared_regressor_has_a_sane_slope_at_a_lone_index_value():
    rng = np.random.default_rng(0)
    y, z = rng.normal(size=60) + rng.normal(size=(30, 60)), np.r_[rng.uniform(size=57), 1.5, 2, 3]
    others = (y.sum(axis=0) - y) / 29
    data = drawn.one_group(y, others[..., None], z)
    results = fit(PanelFCReg, data, options={"n_groups": 1, "pooled_bandwidth": 0.1})
    assert results.prsquared > 0.2  # a window of one period has the slope -29
