"""Errors clustered by entity and two ways, against other packages and dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.formula.api import ols

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import InferenceWarning, OptionError
from fcqr.inference import long_run
from fcqr.inference.dependence import shared_movement
from fcqr.smoothing.serial import autocorrelation

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")


def series(rng, rho, *shape):
    shocks = rng.standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def panel(seed, n=40, t=30, rho=0.0, shared=0.0, common_rho=0.0, spread=0.0):
    """Both slopes average one. Regressors and errors have the same dependence."""
    rng = np.random.default_rng(seed)
    x, w, e = (series(rng, rho, n, t) + shared * series(rng, common_rho, t) for _ in range(3))
    y = (1 + spread * rng.standard_normal((n, 1))) * x + w + e + rng.standard_normal((n, 1))
    entity, time = np.indices((n, t))
    columns = {"y": y, "x": x, "w": w, "z": rng.uniform(size=(n, t)), "id": entity, "t": time}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.assign(one=0, region=data.id // 4)


def slopes(formula, data, **options):
    model = PanelGroupReg.from_formula(formula, data, entity="id", time="t")
    return model.fit(groups="one", n_jobs=1, **options)


def errors(results):
    return results.average_effects().std_err.to_numpy()


@pytest.mark.parametrize("cluster", [None, "region"])
def test_one_regressor_gives_the_cluster_jackknife(cluster):
    data = panel(0, n=12, t=8, rho=0.7).sample(frac=0.8, random_state=0)
    found = slopes("y ~ x", data, cov_type="entity", cluster=cluster)
    x, y = ((data[name] - data.groupby("id")[name].transform("mean")).to_numpy() for name in "xy")
    residual_maker = np.eye(len(x)) - np.outer(x, x) / (x @ x)
    columns = []
    for rows in data.groupby(cluster or "id").indices.values():
        values, axes = np.linalg.eigh(residual_maker[np.ix_(rows, rows)])
        columns.append(residual_maker[:, rows] @ (axes / np.sqrt(values)) @ axes.T @ x[rows])
    columns = np.array(columns) / (x @ x)
    labels = data[cluster or "id"].to_numpy()
    without = [
        x[kept] @ y[kept] / (x[kept] @ x[kept]) for kept in labels != np.unique(labels)[:, None]
    ]
    jackknife = (len(without) - 1) * np.mean((without - x @ y / (x @ x)) ** 2)
    assert_allclose(errors(found) ** 2, jackknife, rtol=1e-8)
    gram = columns @ columns.T
    dof = found._estimates.averages()[0].dof
    # Ours also weighs the clusters by their errors' scale.
    assert_allclose(dof, np.trace(gram) ** 2 / np.sum(gram**2), rtol=0.1)


@pytest.mark.parametrize("cluster", [None, "region"])
@pytest.mark.parametrize("effects", ["", " + TimeEffects"])
def test_entity_errors_are_statsmodels_but_for_the_correction(effects, cluster):
    data = panel(1, n=120, t=10, rho=0.7, spread=0.3)
    dummies = "y ~ x + w + C(id)" + " + C(t)" * bool(effects)
    options = {"groups": data[cluster or "id"], "use_correction": False}
    plain = ols(dummies, data).fit(cov_type="cluster", cov_kwds=options).bse[["x", "w"]]
    ratio = errors(slopes("y ~ x + w" + effects, data, cov_type="entity", cluster=cluster)) / plain
    count = data[cluster or "id"].nunique()
    assert ((ratio > 1) & (ratio < 1 + 3 / count)).all()


def test_two_way_errors_are_linearmodels_when_shocks_do_not_last():
    linearmodels = pytest.importorskip("linearmodels")
    data = panel(3, n=80, t=80, shared=0.7, spread=0.3)
    model = linearmodels.PanelOLS.from_formula(
        "y ~ x + w + EntityEffects", data.set_index(["id", "t"])
    )
    theirs = model.fit(cov_type="clustered", cluster_entity=True, cluster_time=True)
    ours = slopes("y ~ x + w", data, cov_type="two-way", cov_lags=0)
    assert_allclose(errors(ours), theirs.std_errors, rtol=0.03)


def test_a_wide_window_is_statsmodels_regression_on_a_quadratic():
    data = panel(3, n=100, t=20, rho=0.5, spread=0.3).assign(u=lambda d: d.z - 0.5)
    plain = ols("y ~ (x + C(id)) * (u + I(u**2))", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False}
    )
    model = PanelFCReg.from_formula("y ~ x", data, entity="id", index="z", time="t")
    results = model.fit(
        groups="one",
        pooled_bandwidth=1e3,
        cov_type="entity",
        entity_effects="varying",
        bias="quadratic",
    )
    row = results.coef_frame([0.5]).iloc[0]
    assert_allclose(row.coef_bc, plain.params["x"], rtol=1e-5)
    assert 1 < row.std_err / plain.bse["x"] < 1.06


def test_the_working_model_is_the_dense_regressions_response():
    data = panel(4, n=5, t=12, rho=0.5, shared=1).sample(frac=0.9, random_state=0)
    model = PanelFCReg.from_formula("y ~ x", data, entity="id", index="z", time="t")
    results = model.fit(groups="one", pooled_bandwidth=0.6, entity_effects="varying")
    group = results._estimates.inference[0]
    curve, rows = group.source.curve, group.source.panel
    problem = curve.problem(curve.fit([0.4]), 0)
    regression = group.source.errors.regression(problem, curve.local)
    found = long_run.SlopeShocks(regression, rows.period, 12).response(regression)[0]

    def fit_on(columns):
        return np.linalg.solve(columns.T * kernel @ columns, columns.T * kernel)

    u, kernel, periods = rows.z[:, None] - 0.4, problem.kernel, np.eye(12)[rows.period]
    own = np.hstack([np.eye(5)[rows.entity] * u**power for power in (0, 1)])
    design = np.hstack([rows.x, rows.x * u, own])
    shocks = (rows.x - own @ fit_on(own) @ rows.x) * periods
    shocks /= np.sqrt(kernel @ shocks**2 / (kernel @ periods))
    weights = fit_on(design)[0]
    assert_allclose(found[0], weights @ shocks, atol=1e-5)
    shared = design[:, :2] - own @ fit_on(own) @ design[:, :2]
    left = shocks - shared @ fit_on(shared) @ shocks
    assert_allclose(found[1:], periods.T * weights @ left, atol=1e-5)


def sample_mean(size):
    """How a sum, and the residuals from the mean, respond to a shock in each period."""
    return np.vstack([np.ones(size), np.eye(size) - 1 / size])


def test_for_a_sample_mean_the_working_model_gives_students_t():
    model = long_run.WorkingModel.of(sample_mean(50), lags=0, persistence=0.0)
    assert_allclose(model, [50 / 49, 50 / 49, 49])


@pytest.mark.parametrize("rho", [0.0, 0.75])
def test_the_scaled_bartlett_variance_is_unbiased_under_its_working_model(rho):
    shocks = series(np.random.default_rng(0), rho, 40_000, 40)
    runs = long_run.run_sums(shocks.T - shocks.mean(axis=1), lags=4).T
    model, variances = long_run.WorkingModel.of(sample_mean(40), 4, rho), np.sum(runs**2, axis=1)
    assert_allclose(model.persistent_scale * variances.mean(), shocks.sum(axis=1).var(), rtol=0.03)
    if not rho:
        assert_allclose(2 * variances.mean() ** 2 / variances.var(), model.dof, rtol=0.05)


def test_summing_a_long_panel_in_runs_of_periods_changes_its_errors_little(monkeypatch):
    data = panel(0, n=6, t=800, rho=0.5, shared=1, common_rho=0.5)
    in_runs = errors(slopes("y ~ x + w", data))
    monkeypatch.setattr(long_run, "_MOST_PERIODS", 800)
    by_period = errors(slopes("y ~ x + w", data))
    assert (in_runs != by_period).all()
    assert_allclose(in_runs, by_period, rtol=0.1)


@pytest.mark.parametrize("kind", [PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg])
@pytest.mark.parametrize("shared", [0, 1])
@pytest.mark.parametrize(("periods", "name"), [(9, "entity"), (10, "two-way")])
def test_the_default_rests_on_the_number_of_periods_alone(kind, shared, periods, name):
    index = {"index": "z"} if kind in (PanelFCQuantReg, PanelFCReg) else {}
    data = panel(8, 60, periods, shared=shared)
    model = kind.from_formula("y ~ x + w", data, entity="id", time="t", **index)
    results = model.fit(groups="one", n_jobs=1)
    text = " ".join(str(results.summary()).split())
    assert results.cov_type == name
    assert ("too few periods to allow for shared shocks" in text) == (shared and periods < 10)


@pytest.mark.parametrize("periods", [60, 240])
@pytest.mark.slow
def test_the_moulton_factor_of_equal_loadings_is_moultons(periods):
    """Half of the regressor's variance is shared, and half of the error's."""
    found = [
        slopes("y ~ x", data.assign(y=data.y - data.w))._estimates._errors._dependence
        for data in (panel(seed, 21, periods, shared=1) for seed in range(20))
    ]
    assert np.mean([each.moulton_factor for each in found]) == pytest.approx(1 + 20 / 4, rel=0.1)


@pytest.mark.parametrize("formula", ["y ~ x + w", "y ~ x + lag(y)"])
def test_entities_that_share_nothing_have_a_moulton_factor_of_one(formula):
    found = slopes(formula, panel(0, 100, 60, rho=0.5))._estimates._errors._dependence
    assert found.moulton_factor == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("dependence", "chosen", "ignored"),
    [
        ({}, "robust", None),
        ({"shared": 1}, "robust", "across entities"),
        ({"shared": 1}, "paper", "across entities"),
        ({"shared": 1}, "entity", "across entities"),
        ({"shared": 1}, "clustered", None),
        ({"spread": 0.5}, "robust", "within entities"),
        ({"rho": 0.6}, "clustered", "over time"),
        ({"rho": 0.6}, "entity", None),
        ({"rho": 0.6}, "driscoll-kraay", None),
    ],
)
def test_a_note_says_what_the_chosen_cov_type_ignores(dependence, chosen, ignored):
    note = slopes("y ~ x + w", panel(6, **dependence), cov_type=chosen)._estimates.dependence()
    assert note is None if ignored is None else ignored in note and "cov_type='auto'" in note


def test_independent_rows_with_many_ties_show_no_dependence():
    notes = []
    for seed in range(10):
        data = panel(seed, n=20, t=60).assign(y=lambda d: np.maximum(0, d.x + d.w / 2 - 0.3))
        model = PanelFCQuantReg.from_formula("y ~ x", data, entity="id", index="z", time="t")
        notes.append(model.fit(0.25, groups="one", cov_type="robust")._estimates.dependence())
    assert sum(map(bool, notes)) <= 1


@pytest.mark.slow
def test_auto_covers_under_persistent_shared_shocks_where_robust_does_not():
    hits = {"auto": [], "robust": []}
    for seed in range(20):
        data = panel(seed, n=15, t=50, rho=0.5, shared=1, common_rho=0.8)
        model = PanelGroupReg.from_formula("y ~ x + w", data, entity="id", time="t")
        for name, found in hits.items():
            found += list(
                model.fit(groups="one", cov_type=name).average_effects().eval("lower < 1 < upper")
            )
    assert np.mean(hits["auto"]) > 0.85 and np.mean(hits["robust"]) < 0.6


def test_without_time_auto_clusters_by_entity_and_says_what_it_could_not_check():
    model = PanelGroupReg.from_formula("y ~ x", panel(0, spread=0.5), entity="id")
    text = " ".join(str(model.fit(groups="one").summary()).split())
    assert "clustered by entity." in text and "shared shocks, pass time=" in text
    with pytest.raises(OptionError, match="share a period.*time="):
        model.fit(groups="one", cov_type="two-way")


def test_a_single_entity_has_errors_by_period_and_none_by_entity():
    data = panel(0, n=1, t=200, rho=0.7)
    assert np.isfinite(errors(slopes("y ~ x", data))).all()
    assert np.isnan(errors(slopes("y ~ x", data, cov_type="entity"))).all()


def test_clusters_are_used_or_refused():
    data = panel(0)
    assert slopes("y ~ x", data, cluster="region").cov_type != "robust"
    by_name = slopes("y ~ x", data, cluster="region", cov_type="two-way")
    mapped = slopes("y ~ x", data, cluster={i: f"r{i // 4}" for i in range(40)}, cov_type="two-way")
    assert_allclose(errors(by_name), errors(mapped))
    assert "10 clusters" in " ".join(str(by_name.summary()).split())
    with pytest.raises(OptionError, match="cluster= has no meaning.*'entity'"):
        slopes("y ~ x", data, cluster="region", cov_type="clustered")
    with pytest.raises(OptionError, match="one cluster"):
        slopes("y ~ x", data, cluster="one")


@pytest.mark.parametrize("cov_type", ["entity", "two-way"])
@pytest.mark.parametrize(
    "formula", ["y ~ x + const(w) + TimeEffects", "y ~ x + GroupTrend", "y ~ x + lag(y)"]
)
def test_with_independent_errors_every_kind_of_term_gets_about_its_robust_error(formula, cov_type):
    data = panel(5, n=80, t=40).assign(half=lambda d: d.id % 2, size=lambda d: 1 + d.id % 3)
    data["v"] = np.random.default_rng(0).standard_normal(len(data))
    model = PanelFCReg.from_formula(
        formula, data, entity="id", index="z", time="t", controls="v", weights="size"
    )

    def all_errors(name):
        results = model.fit(groups="half", pooled_bandwidth=0.3, cov_type=name, n_jobs=1)
        return np.r_[results.coef_frame([0.5]).std_err, results.controls.std_err]

    ratio = all_errors(cov_type) / all_errors("robust")
    assert ratio.min() > 0.65 and ratio.max() < 1.6 and 0.85 < ratio.mean() < 1.3


def test_effects_that_are_not_unique_do_not_shrink_the_errors():
    """With even counts the median's effects are not unique, and with odd ones they are."""
    data = panel(9, n=51, t=31)
    found = []
    for rows in (data, data.query("id < 50 and t < 30")):
        model = PanelGroupQuantReg.from_formula(
            "y ~ x + w + TimeEffects", rows, entity="id", time="t"
        )
        error = model.fit(groups="one", cov_type="robust").coef_frame([0.5]).std_err.mean()
        found.append(error * np.sqrt(len(rows)))
    assert_allclose(found[1], found[0], rtol=0.08)
    assert_allclose(found, np.sqrt(np.pi / 2), rtol=0.15)


def test_a_window_holds_several_changes_of_a_law():
    rng = np.random.default_rng(0)
    data = panel(0, n=30, t=40, rho=0.8).assign(z=lambda d: d.t)
    data["law"] = 1.0 * (data.t >= rng.permutation(np.arange(5, 35))[data.id])
    model = PanelFCReg.from_formula("y ~ law", data, entity="id", index="z", time="t")
    # One year has rows enough for a fit, but a single change of the law.
    narrowest = model.fit(groups="one")._estimates.fit.bandwidths[0].candidates[0]
    adoptions = data[data.law == 1].groupby("id").t.min()
    assert (abs(adoptions - 20) <= narrowest).sum() > 5


def test_years_before_any_adoption_leave_the_time_effects_sound():
    rng = np.random.default_rng(0)
    data = panel(0, n=50, t=30, rho=0.8).assign(z=lambda d: d.t)
    data["law"] = 1.0 * (data.t >= np.r_[7, 7, 8, rng.integers(10, 45, 47)][data.id])
    data["y"] = 0.5 * data.law + data.w
    model = PanelFCReg.from_formula("y ~ law + TimeEffects", data, entity="id", index="z", time="t")
    results = model.fit(groups="one")
    assert results.time_effects.abs().max().max() < 1  # they are all zero
    assert (
        results.average_effects()
        .eval("(lower < 0.5 < upper) & (0 < coef < 1) & (std_err < 1)")
        .all()
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("cov_type", ["auto", "entity", "two-way"])
def test_a_control_of_an_exact_fit_has_no_interval(cov_type):
    data = panel(0, n=6, t=10).assign(y=lambda d: d.x + 2 * d.w)
    model = PanelGroupReg.from_formula("y ~ x", data, entity="id", time="t", controls="w")
    with pytest.warns(InferenceWarning, match="passes through every row"):
        row = model.fit(groups="one", cov_type=cov_type).controls.loc["w"]
    assert row.coef == pytest.approx(2) and np.isnan(row.pvalue)


def test_bartlett_lags_are_statsmodels():
    data = panel(2, n=25, t=200, rho=0.6, shared=0.7, common_rho=0.6)
    for lags in (0, 3, 8):
        options = {"time": data.t.to_numpy(), "maxlags": lags, "use_correction": False}
        theirs = ols("y ~ x + w + C(id)", data).fit(cov_type="hac-groupsum", cov_kwds=options)
        for name in ("driscoll-kraay", "auto")[: 1 + (lags == 8)]:
            ours = slopes("y ~ x + w", data, cov_type=name, cov_lags=lags)
            # They differ by the correction for what the fit takes, a few times lags / T.
            assert_allclose(errors(ours), theirs.bse[["x", "w"]], rtol=0.1)
    assert ours.cov_type == "two-way" and "with 8 lags" in " ".join(str(ours.summary()).split())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cov_lags": 2, "cov_type": "entity"}, "has no lags"),
        ({"cov_lags": -1}, "whole number of 0 or more"),
        ({"cov_lags": 30}, "too many for 30 periods"),
        ({"maxlags": 2}, "Use cov_lags="),
        ({"seed": 0.5}, "whole number"),
    ],
)
def test_lags_and_seeds_that_cannot_be_used_are_refused(options, words):
    with pytest.raises(OptionError, match=words):
        slopes("y ~ x", panel(0), **options)


def test_the_test_of_shared_shocks_has_its_size_whatever_the_entities_own_dependence():
    rng = np.random.default_rng(0)
    scales = rng.lognormal(0, 0.5, (30, 1))
    pvalues = [shared_movement(scales * series(rng, 0.8, 30, 40)).pvalue for _ in range(600)]
    assert 0.15 < np.mean(np.less(pvalues, 0.2)) < 0.25
    assert shared_movement(series(rng, 0.8, 30, 40) + series(rng, 0.8, 40)).pvalue < 1e-6


def test_the_autocorrelation_of_short_centred_series_is_nearly_unbiased():
    values = series(np.random.default_rng(0), 0.5, 2000, 25)
    values = (values - values.mean(axis=1, keepdims=True)).ravel()
    follows = np.arange(1, values.size) % 25 > 0
    assert autocorrelation(values, follows) < 0.45
    assert autocorrelation(values, follows, means=2000) == pytest.approx(0.5, abs=0.04)
