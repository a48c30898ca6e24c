"""What the results say about time effects, controls, constant terms, trends and weights."""

import numpy as np
import pandas as pd
import pytest
from effect_panels import INDEXED, MODELS, build, draw
from numpy.testing import assert_allclose

import fcqr
from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupReg
from fcqr.exceptions import DataError, OptionError, PredictionWarning, SparseWindowWarning

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
FORMULA = "y ~ x + const(v) + TimeEffects"


def agrees(results, column="g"):
    return results.compare_groups(column)["adjusted_rand"] == 1


@pytest.fixture(scope="module", params=MODELS)
def fitted(request):
    data = draw()
    return data, build(request.param, FORMULA, data, controls="w", weights="weight").fit()


def test_the_truth_is_recovered(fitted):
    data, results = fitted
    assert agrees(results)
    first = results.average_effects().loc[results.groups[0]]
    assert_allclose(first["coef_bc"], [1, -0.5], atol=0.08)
    assert list(results.controls) == ["coef", "std_err", "lower", "upper", "pvalue"]
    assert results.controls.loc["w", "coef"] == pytest.approx(0.7, abs=0.05)
    shock = data.groupby("t")["shock"].first()
    assert_allclose(results.time_effects["effect"], shock - data.shock.mean(), atol=0.4)
    assert "Controls" in results.summary().as_text()


def test_predictions_include_every_part(fitted):
    data, results = fitted
    assert np.std(results.resid) < 0.35
    assert_allclose(results.predict(data[::-1]).sort_index(), results.fittedvalues, atol=1e-9)
    moved = results.predict(data.assign(w=data.w + 1)) - results.fittedvalues
    assert_allclose(moved, results.controls.loc["w", "coef"], atol=1e-9)
    with pytest.warns(PredictionWarning, match="periods that the fit did not see"):
        assert results.predict(data[:3].assign(t=[0, 99, 2])).isna().tolist() == [0, 1, 0]


def test_a_saved_fit_keeps_every_part(fitted, tmp_path):
    data, results = fitted
    results.save(tmp_path / "fit.fcqr")
    loaded = fcqr.load(tmp_path / "fit.fcqr")
    pd.testing.assert_frame_equal(loaded.controls, results.controls)
    pd.testing.assert_frame_equal(loaded.time_effects, results.time_effects)
    assert_allclose(loaded.predict(data), results.predict(data), atol=1e-9)


@pytest.mark.parametrize("model", INDEXED)
def test_units_row_order_and_the_scale_of_weights_leave_no_trace(model):
    data = draw(1)
    other = data.sample(frac=1, random_state=0).assign(
        id=lambda d: 99 - d.id,
        y=lambda d: 1e6 * (d.y + 1e3),
        x=lambda d: d.x * 1e-3,
        w=lambda d: d.w + 1e5,
        weight=lambda d: d.weight * 1e7,
    )
    first, second = (
        build(model, FORMULA, frame, controls="w", weights="weight").fit(groups="g", n_jobs=jobs)
        for frame, jobs in ((data, 1), (other, 2))
    )
    assert_allclose(second.params / [1e9, 1e6], first.params, rtol=1e-5)
    assert_allclose(second.controls["std_err"] / 1e6, first.controls["std_err"], rtol=1e-4)
    assert_allclose(second.time_effects / 1e6, first.time_effects, atol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_group_time_effects_alone_form_groups(model):
    data = draw(2, entities=20)
    data["y"] = data.x + np.where(data.g, 1, -1) * data.shock + data.own
    results = build(model, "y ~ x + GroupTimeEffects", data).fit()
    assert agrees(results)
    gap = results.time_effects[results.groups[1]] - results.time_effects[results.groups[0]]
    assert np.corrcoef(gap, data.groupby("t")["shock"].first())[0, 1] > 0.98


@pytest.mark.parametrize("model", INDEXED)
def test_a_constant_term_alone_forms_groups(model):
    data = draw(3).assign(y=lambda d: d.x + d.g * d.v + d.own)
    results = build(model, "y ~ x + const(v)", data).fit()
    assert agrees(results)
    assert (results.params["const(v)"].groupby("group").nunique() == 1).all()
    assert results.test_constancy().index.unique("term").tolist() == ["x"]


def test_a_control_forms_no_groups():
    data = draw(3).assign(v=lambda d: d.v - 0.7 * d.shock, y=lambda d: d.x + d.g * d.v + d.own)
    assert build(PanelFCReg, "y ~ x", data, controls="v").fit().n_groups == 1


def test_rows_of_little_weight_form_no_groups():
    data = draw(4, periods=60).assign(weight=lambda d: np.where(d.t % 2, 1, 1e-8))
    data = data.assign(h=data.id // 8, y=np.where(data.t % 2, data.g, 3 * (data.id // 8)) * data.x)
    data["y"] += data.own
    assert agrees(build(PanelGroupReg, "y ~ x", data, weights="weight").fit(n_groups=2))
    assert agrees(build(PanelGroupReg, "y ~ x", data).fit(n_groups=2), "h")


@pytest.mark.parametrize("model", INDEXED)
def test_a_trend_is_a_whole_model(model):
    data = draw(5, entities=20, periods=41, missing=0)
    trend = np.where(data.g, np.cos(data.t * np.pi / 20), (data.t - 20) / 15)
    results = build(model, "y ~ GroupTrend", data.assign(y=trend + data.id + data.own), "t").fit()
    assert agrees(results)
    frame = results.coef_frame(at=[10, 20, 30]).set_index("group")
    assert_allclose(frame.loc[results.groups[0], "coef_bc"], [-2 / 3, 0, 2 / 3], atol=0.1)
    assert_allclose(frame.loc[results.groups[1], "coef_bc"], [0, -1, 0], atol=0.15)
    assert (results.average_effects()["coef_bc"] == 0).all()
    with pytest.raises(OptionError, match="absorb GroupTrend"):
        build(model, "y ~ GroupTrend", data, "t").fit(entity_effects="varying")


def test_a_term_that_one_group_never_moves_costs_it_no_other_term():
    data = draw(6, entities=20).assign(law=lambda d: d.g * (d.t > d.id))
    data["y"] = np.where(data.g, 2, -2) * data.x + data.law + data.own
    with pytest.warns(SparseWindowWarning, match="'const.law.' does not vary"):
        results = build(PanelFCReg, "y ~ x + const(law)", data).fit(n_groups=2)
    never = results.average_effects().loc[results.groups[0]]
    assert never.loc["x", "lower"] < -2 + 0.05 and never.loc["x", "upper"] > -2 - 0.05
    assert never.loc["const(law)"].isna().all()
    assert results.fittedvalues.notna().all()
    assert results.predict(data[data.g == 0].assign(law=1)).isna().all()


def test_what_the_groups_time_effects_absorb_is_named():
    data = draw(7).assign(policy=lambda d: np.where(d.g, d.shock, d.v))
    with pytest.raises(DataError, match="time effects.*absorb 'policy'"):
        build(PanelGroupReg, "y ~ x + policy + GroupTimeEffects", data).fit(groups="g")


def test_a_control_that_a_curve_absorbs_is_named():
    data = draw(7).assign(hidden=lambda d: d.x * d.own**3)
    with pytest.raises(DataError, match="hidden"):
        build(PanelFCQuantReg, "y ~ x", data, "own", controls="hidden").fit(n_groups=1)


def test_arrays_say_what_a_formula_says():
    data = draw(8)
    keys = {"entity": data.id, "time": data.t, "index": data.own, "weights": data.weight}
    arrays = PanelFCReg(data.y, data.x, const=data.v, controls=data.w, time_effects=True, **keys)
    formula = build(PanelFCReg, FORMULA, data, "own", controls="w", weights="weight")
    assert_allclose(*(model.fit(groups=data.g).params for model in (arrays, formula)))


def test_the_papers_covariance_refuses_terms_that_it_does_not_know():
    with pytest.raises(OptionError, match="no time effects"):
        build(PanelFCReg, FORMULA, draw()).fit(cov_type="paper")
