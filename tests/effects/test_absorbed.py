"""Trends and period effects by entity, region or trait, beside regressions with their dummies."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from effect_panels import INDEXED, MODELS, build, draw
from numpy.testing import assert_allclose

import fcqr
from fcqr import PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import DataError, PredictionWarning, SizeLimitError

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore")
USUAL = ["C(id):t", "C(region):t", "C(region):C(t)", "base:C(t)"]
OTHERS = [
    "C(cell)",
    "C(region)*C(t)",
    "C(id)*t + w",
    "C(id):t + C(id):I(t**2)",
    "C(id):C(t % 4)",
    "C(region):C(t // 4) + base*C(t)",
    " + ".join(USUAL),
]


def with_traits(data):
    data = data.assign(region=data.id // 4, base=np.sin(data.id))
    return data.assign(cell=data.region * 1000 + data.t)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("controls", USUAL + OTHERS)
def test_slopes_and_fitted_values_equal_least_squares_with_dummies(controls, timed):
    data = with_traits(draw())
    formula = "y ~ x + v" + " + TimeEffects" * timed
    ours = build(PanelGroupReg, formula, data, controls=controls, weights="weight").fit(groups="g")
    formula = f"y ~ C(g):x + C(g):v + C(id) + {controls}" + " + C(t)" * timed
    theirs = smf.wls(formula, data, weights=data.weight).fit()
    expected = [[theirs.params[f"C(g)[{g}]:{term}"] for term in "xv"] for g in (0, 1)]
    assert_allclose(ours.params, expected, rtol=1e-7)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-7)
    assert_allclose(ours.predict(data), theirs.fittedvalues, atol=1e-7)


@pytest.mark.parametrize("controls", USUAL)
def test_errors_are_near_those_with_dummies(controls):
    data = with_traits(draw(missing=0))
    model = build(PanelGroupReg, "y ~ x + v + TimeEffects", data, controls=controls)
    theirs = smf.ols(f"y ~ x + v + C(id) + C(t) + {controls}", data).fit(cov_type="HC2")
    ours = model.fit(n_groups=1, cov_type="robust").average()
    assert_allclose(ours.bse, theirs.bse[["x", "v"]], rtol=0.03)


@pytest.mark.parametrize(
    "case", list(pd.read_csv(HERE / "absorbed.csv").itertuples()), ids=lambda c: f"{c[1]} {c.q}"
)
def test_linear_quantiles_reach_quantregs_objective(case):
    data = with_traits(pd.read_csv(HERE / "two_way_panel.csv"))
    model = build(PanelGroupQuantReg, "y ~ x + v + TimeEffects", data, controls=case.controls)
    results = model.fit(n_groups=1)
    resid = data.y - results.predict(q=case.q)
    assert np.sum(resid * (case.q - (resid < 0))) == pytest.approx(case.objective, rel=1e-8)
    stated = results.cvxpy_problem(case.q, first_stage=True).solve(solver="HIGHS")
    assert stated == pytest.approx(case.objective, rel=1e-7)
    assert results.n_handovers == 0


@pytest.mark.parametrize("controls", ["C(id):t", "t + C(id):t + w", "C(region):t"])
def test_terms_that_can_be_listed_keep_their_coefficients(controls):
    data = with_traits(draw(missing=0))
    ours = build(PanelGroupReg, "y ~ x", data, controls=controls).fit(n_groups=1, cov_type="robust")
    theirs = smf.ols(f"y ~ x + C(id) + {controls}", data).fit(cov_type="HC2")
    names = ours.controls.index
    assert len(names) == len(theirs.params) - 1 - data.id.nunique()
    assert_allclose(ours.controls.coef, theirs.params[names], atol=1e-9)
    assert_allclose(ours.controls.std_err, theirs.bse[names], rtol=0.02)


@pytest.mark.parametrize("entity_effects", ["varying", "constant"])
@pytest.mark.parametrize("index", ["common", "own", "t"])
def test_curves_do_not_move_with_what_is_absorbed(index, entity_effects):
    data, rng = with_traits(draw(1)), np.random.default_rng(0)
    moved = data.y + rng.normal(size=16)[data.id] * data.t + rng.normal(size=4000)[data.cell]
    fits = [
        build(PanelFCReg, "y ~ x", each, index, controls="C(id):t + C(region):C(t)").fit(
            groups="g", pooled_bandwidth=data[index].std(), entity_effects=entity_effects
        )
        for each in (data, data.assign(y=moved))
    ]
    assert_allclose(*(fit.params for fit in fits), atol=1e-5)
    assert_allclose(*(fit.resid for fit in fits), atol=1e-5)
    assert_allclose(*(fit.bse for fit in fits), rtol=1e-3)


def test_time_effects_hold_what_the_absorbed_terms_share():
    data = with_traits(draw(missing=0))
    results = build(PanelGroupReg, "y ~ x + TimeEffects", data, controls="C(id):t").fit(n_groups=1)
    left = data.y - results.params.x.iloc[0] * data.x
    expected = left.groupby(data.t).mean() - left.mean()
    assert_allclose(results.time_effects.effect, expected, atol=1e-8)
    parts = data.y - left + results.entity_effects + data.t.map(expected)
    assert_allclose(parts, results.fittedvalues, atol=1e-8)
    assert "Absorbed:" in str(results.summary())


@pytest.mark.parametrize("timed", ["", " + TimeEffects"])
def test_the_jackknife_splits_an_entitys_trend(timed):
    data = draw(missing=0)
    data["late"] = data.t >= data.t.nunique() // 2
    model = build(PanelGroupReg, f"y ~ x{timed}", data, controls="C(id):t")
    dummies = " + C(t)" * bool(timed)
    whole = smf.ols(f"y ~ x + C(id) + C(id):t{dummies}", data).fit().params.x
    halves = smf.ols(f"y ~ x + C(id):C(late) + C(id):C(late):t{dummies}", data).fit().params.x
    corrected = model.fit(n_groups=1, dynamic=True).average().params["x"]
    assert corrected == pytest.approx(2 * whole - halves, rel=1e-7)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_groups_are_found_beside_trends_and_the_results_are_saved(model, tmp_path):
    data = with_traits(draw(2, periods=60))
    data["y"] += np.cos(data.id) * data.t
    results = build(
        model, "y ~ x + v + TimeEffects", data, "own", controls="C(id):t + base:C(t) + w"
    ).fit()
    assert results.compare_groups("g")["adjusted_rand"] == 1
    assert results.holdout().compare_groups("g")["adjusted_rand"] == 1
    results.save(tmp_path / "fit.fcqr")
    for copy in fcqr.load(tmp_path / "fit.fcqr"), pickle.loads(pickle.dumps(results)):
        assert_allclose(
            copy.predict(data), results.fittedvalues, atol=1e-8 + 0.05 * (model in INDEXED)
        )
        assert str(copy.summary()) == str(results.summary())


def test_a_trend_is_extrapolated_but_an_unseen_cell_is_not_predicted():
    data = with_traits(draw(missing=0))
    seen, new = data[data.t < 20], data[data.t >= 20]
    trends = build(PanelGroupReg, "y ~ x", seen, controls="C(id):t").fit(n_groups=1)
    assert_allclose(trends.predict(new), smf.ols("y ~ x + C(id) * t", seen).fit().predict(new))
    lacking = (data.region == 0) & (data.t == 3)
    model = build(PanelGroupReg, "y ~ x", data[~lacking], controls="C(region):C(t)")
    with pytest.warns(PredictionWarning, match="does not settle"):
        assert model.fit(n_groups=1).predict(data).isna().equals(lacking)


def test_an_entity_with_one_row_has_no_trend_to_predict_from():
    data = draw(missing=0)
    lost = (data.id == 0) & (data.t > 0)
    results = build(PanelGroupReg, "y ~ x", data[~lost], controls="C(id):t").fit(n_groups=1)
    with pytest.warns(PredictionWarning, match="does not settle"):
        assert results.predict(data).isna().equals(lost)


def test_what_an_absorbed_term_holds_is_refused():
    data = with_traits(draw()).assign(regional=lambda d: np.sin(d.cell))
    with pytest.raises(DataError, match=r"regional.*C\(region\):C\(t\)"):
        build(PanelGroupReg, "y ~ x + regional", data, controls="C(region):C(t)").fit()
    with pytest.raises(DataError, match=r"GroupTrend.*C\(id\):t"):
        build(PanelFCReg, "y ~ x + GroupTrend", data, "t", controls="C(id):t").fit()


def sparse_panel(entities, periods, spread):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(entities), 10)})
    first = np.arange(entities) * (periods - 10) // entities
    spells = (
        [rng.choice(periods, 10, replace=False) for _ in first]
        if spread
        else first[:, None] + range(10)
    )
    data = data.assign(t=np.ravel(spells), x=rng.normal(size=len(data)))
    return data.assign(y=data.x + 5 * np.sin(data.t) + 5 * np.cos(data.id))


def test_entities_that_come_and_go_need_no_dense_system():
    data = sparse_panel(16_000, 40_000, spread=False)
    results = build(PanelGroupReg, "y ~ x + TimeEffects", data).fit(n_groups=1)
    assert results.params.x.iloc[0] == pytest.approx(1, abs=1e-6)


def test_effects_that_cannot_be_solved_together_are_refused():
    model = build(PanelGroupReg, "y ~ x + TimeEffects", sparse_panel(16_000, 20_000, spread=True))
    with pytest.raises(SizeLimitError, match="16,000 equations.*longer periods"):
        model.fit()


def test_thousands_of_trends_and_cells_need_no_dummies():
    data = draw(3, entities=3000, periods=12, missing=0).assign(county=lambda d: d.id // 5)
    data["y"] += np.cos(data.id) * data.t + np.sin(data.county * data.t)
    model = build(PanelGroupReg, "y ~ x + v", data, controls="C(id):t + C(county):C(t) + w")
    assert_allclose(model.fit(groups="g").params, [[1, -0.5], [2, 0.5]], atol=0.03)
