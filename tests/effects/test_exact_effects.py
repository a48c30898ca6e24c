"""Models with effects, controls and weights, beside the same regressions with dummies."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from effect_panels import INDEXED, MODELS, build, draw, dummies, least_squares
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.smoothing import global_fit
from fcqr.solvers.interior import interior_point
from fcqr.solvers.twoway import Banded, EffectSet, TwoWayDesign

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")


def check_loss(resid, weights, q):
    return np.sum(weights * resid * (q - (resid < 0)))


@pytest.mark.parametrize("effects", ["TimeEffects", "GroupTimeEffects"])
def test_constant_slopes_equal_weighted_least_squares(effects):
    data = draw()
    model = build(PanelGroupReg, f"y ~ x + v + {effects}", data, controls="w", weights="weight")
    results = model.fit(groups="g")
    cells = dummies(data.t, data.g) if effects == "GroupTimeEffects" else dummies(data.t)
    slopes = [data[term] * (data.g == g) for g in (0, 1) for term in "xv"]
    design = np.column_stack([*slopes, data.w, dummies(data.id), cells])
    coef = least_squares(design, data.y, data.weight)
    assert_allclose(results.params.to_numpy().ravel(), coef[:4], rtol=1e-9)
    assert_allclose(results.controls["coef"], coef[4], rtol=1e-9)
    assert_allclose(results.fittedvalues, design @ coef, atol=1e-9)


def test_constant_slopes_have_statsmodels_errors():
    data = draw()
    ours = build(PanelGroupReg, "y ~ x + v", data).fit(groups="g", cov_type="robust")
    for g, rows in data.groupby("g"):
        theirs = smf.ols("y ~ x + v + C(id)", rows).fit(cov_type="HC2")
        assert_allclose(ours.params.loc[g], theirs.params[["x", "v"]], rtol=1e-9)
        assert_allclose(ours.bse.loc[g], theirs.bse[["x", "v"]], rtol=1e-9)


def test_errors_beside_time_effects_and_weights_are_near_statsmodels():
    data = draw()
    model = build(PanelGroupReg, "y ~ x + v + TimeEffects", data, controls="w", weights="weight")
    ours = model.fit(groups="g", cov_type="robust")
    formula = "y ~ C(g):x + C(g):v + w + C(id) + C(t)"
    theirs = smf.wls(formula, data, weights=data.weight).fit(cov_type="HC2").bse
    expected = [[theirs[f"C(g)[{g}]:{term}"] for term in "xv"] for g in (0, 1)]
    assert_allclose(ours.bse, expected, rtol=0.02)
    assert_allclose(ours.controls["std_err"], theirs["w"], rtol=0.02)


@pytest.mark.parametrize("index", ["common", "own", "t"])
@pytest.mark.parametrize("entity_effects", ["varying", "constant"])
def test_curves_are_kernel_least_squares_on_what_the_global_fit_leaves(index, entity_effects):
    data = draw(1)
    formula, at, h = "y ~ x + const(v) + TimeEffects", data[index].median(), data[index].std()
    model = build(PanelFCReg, formula, data, index, controls="w", weights="weight")
    results = model.fit(groups="g", pooled_bandwidth=h, entity_effects=entity_effects)
    coef = results.coef_frame(at=at, intervals=False).set_index(["group", "term"])["coef"]
    common = results.controls["coef"]["w"] * data.w + data.t.map(results.time_effects["effect"])
    for g, rows in data.assign(y=data.y - common).groupby("g"):
        y, u = rows.y - coef[g, "const(v)"] * rows.v, ((rows[index] - at) / h).to_numpy()[:, None]
        own = dummies(rows.id)
        if entity_effects == "constant":
            y, own = y - results._fit.effects.entities[rows.id], np.ones_like(u)
        design = np.column_stack([rows.x, own, rows.x * u[:, 0], own * u])
        expected = least_squares(design, y, rows.weight * np.exp(-(u[:, 0] ** 2) / 2))[0]
        assert coef[g, "x"] == pytest.approx(expected, rel=1e-8)


def test_the_global_fit_of_the_mean_is_least_squares_with_dummies(monkeypatch):
    data = draw(2, periods=19, missing=0)
    monkeypatch.setattr(global_fit, "SPLINES", 4)  # which are one cubic
    model = build(PanelFCReg, "y ~ x + const(v) + TimeEffects", data, "own", controls="w")
    results = model.fit(groups="g", entity_effects="constant")
    cubic = np.vander(data.own, 4)
    by_group = [(data.g == g).to_numpy()[:, None] for g in (0, 1)]
    flat = [data.v.to_numpy()[:, None] * member for member in by_group]
    curves = [b * member for member in by_group for b in (cubic, cubic * data[["x"]].to_numpy())]
    design = np.column_stack([*flat, data.w, *curves, dummies(data.t), dummies(data.id)])
    coef = least_squares(design, data.y, np.ones(len(data)))
    assert_allclose(results.params["const(v)"].groupby("group").first(), coef[:2], rtol=1e-8)
    assert_allclose(results.controls["coef"], coef[2], rtol=1e-8)
    periods = coef[-19 - 16 : -16]
    assert_allclose(results.time_effects["effect"], periods - periods.mean(), atol=1e-8)
    at, kept = np.array([0.1, 0.4, 0.9]), results._estimates.solution.curves[0].global_fit
    for g, slope in enumerate([coef[7:11], coef[15:19]]):
        assert_allclose(kept.curves(g, at)[:, 0], np.polyval(slope, at), rtol=1e-7)


@pytest.mark.parametrize(
    "case", list(pd.read_csv(HERE / "two_way.csv").itertuples()), ids=lambda c: c.q
)
def test_linear_quantiles_reach_quantregs_objective(case):
    data = pd.read_csv(HERE / "two_way_panel.csv")
    model = build(
        PanelGroupQuantReg, "y ~ x + v + TimeEffects", data, controls="w", weights="weight"
    )
    results = model.fit(n_groups=1)
    reached = check_loss(data.y - results.predict(q=case.q), data.weight, case.q)
    assert reached == pytest.approx(case.objective, rel=1e-8)
    stated = results.cvxpy_problem(case.q, first_stage=True).solve(solver="HIGHS")
    assert stated * data.weight.mean() == pytest.approx(case.objective, rel=1e-7)
    assert results.n_handovers == 0


@pytest.mark.parametrize("q", [0.03, 0.5, 0.7])
@pytest.mark.parametrize("shape", ["wide", "long", "staggered", "tied", "outliers"])
def test_the_interior_point_method_reaches_the_linear_programs_optimum(shape, q):
    rng = np.random.default_rng(0)
    entities, periods = {"long": (4, 70), "staggered": (70, 6)}.get(shape, (25, 12))
    entity, cells = np.indices((entities, periods)).reshape(2, -1)
    cells = cells + 3 * entity * (shape == "staggered")
    n = len(entity)
    own, shared = np.vstack([np.ones(n), rng.normal(size=n)]), rng.normal(size=(n, 2))
    y, weights = shared[:, 0] + rng.normal(size=n), rng.lognormal(size=n)
    y = {"tied": y.round(), "outliers": y * np.where(np.arange(n) % 50, 1, 1e4)}.get(shape, y)
    sets = [
        EffectSet("effect", own, entity, entities),
        EffectSet("time_effect", np.ones((1, n)), cells, cells.max() + 1),
    ]
    edges, halves = np.arange(entities + 1) * periods, np.arange(entities)[:, None] % 2
    design = TwoWayDesign(sets, Banded(shared.T[:1].copy(), edges, halves, 2), shared.T[1:])
    coef, optimal = interior_point(design, y, weights, q)

    columns = [dummies(entity) * column[:, None] for column in own]
    columns += [dummies(cells), dummies(entity % 2) * shared[:, :1], shared[:, 1:]]
    matrix = np.hstack(columns).T
    bounds = np.outer(weights, [q - 1, q])
    best = -linprog(-y, A_eq=matrix, b_eq=np.zeros(len(matrix)), bounds=bounds).fun
    assert optimal
    assert check_loss(y - design.times(coef), weights, q) == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_cvxpy_runs_the_whole_fit(model):
    data = draw(3, entities=5, periods=15)
    built = build(model, "y ~ x + TimeEffects", data, "own", controls="w", weights="weight")
    at = {"at": 0.45} if model is not PanelGroupReg else {}
    options = {"pooled_bandwidth": 0.5} if model in INDEXED else {}
    ours, theirs = (built.fit(groups="g", solver=solver, **options) for solver in ("auto", "cvxpy"))
    curves = [fit.coef_frame(**at, intervals=False)["coef"] for fit in (ours, theirs)]
    assert_allclose(*curves, atol=1e-5)
    assert_allclose(ours.time_effects, theirs.time_effects, atol=1e-5)


def test_a_global_fit_that_fails_its_check_goes_to_cvxpy(monkeypatch):
    model = build(PanelFCQuantReg, "y ~ x", draw(4, 6, 15), controls="w", weights="weight")
    expected = model.fit(groups="g").controls["coef"]
    monkeypatch.setattr("fcqr.solvers.interior._MOST_STEPS", 2)
    results = model.fit(groups="g")
    assert results.n_handovers == 1
    assert_allclose(results.controls["coef"], expected, atol=1e-6)


def test_whole_weights_give_the_coefficients_of_repeated_rows():
    data = draw(5).assign(weight=lambda d: d.weight.round() + 1)
    repeated = data.loc[data.index.repeat(data.weight)]
    keys, options = {"entity": "id", "index": "own"}, {"groups": "g", "pooled_bandwidth": 0.3}
    options["entity_effects"] = "varying"  # a global fit's splines would depend on the rows' count
    weighted = PanelFCReg.from_formula("y ~ x + v", data, weights="weight", **keys).fit(**options)
    plain = PanelFCReg.from_formula("y ~ x + v", repeated, **keys).fit(**options)
    assert_allclose(weighted.params, plain.params, rtol=1e-8)
    assert weighted.prsquared == pytest.approx(plain.prsquared, rel=1e-3)
    assert_allclose(*(fit.average_effects()["coef"] for fit in (weighted, plain)), rtol=1e-3)


def test_thousands_of_periods_need_no_dummies():
    data = draw(6, entities=6, periods=4000, missing=0)
    results = build(PanelGroupReg, "y ~ x + v + TimeEffects", data, controls="w").fit(groups="g")
    assert_allclose(results.params, [[1, -0.5], [2, 0.5]], atol=0.02)
    assert np.corrcoef(results.time_effects["effect"], data.shock[:4000])[0, 1] > 0.98
