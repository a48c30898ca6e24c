"""A lagged response: recognising it, correcting its bias, and warning where that is left."""

import re

import numpy as np
import pandas as pd
import pytest
from effect_panels import MODELS, build, dummies, least_squares

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupReg
from fcqr.exceptions import DynamicBiasWarning, OptionError

pytestmark = pytest.mark.filterwarnings(
    "ignore::fcqr.exceptions.FcqrWarning", "error::fcqr.exceptions.DynamicBiasWarning"
)


def autoregression(entities=100, periods=40, rho=0.6, seed=0, push=0.0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(entities, periods + 50))
    y[:, 50:] += push
    for t in range(1, y.shape[1]):
        y[:, t] += rho * y[:, t - 1]
    entity, period = np.indices((entities, periods)).reshape(2, -1)
    columns = {"y": y[:, 50:].ravel() + 9, "before": y[:, 49:-1].ravel() + 9}
    return pd.DataFrame({"id": entity, "t": period, **columns, "x": rng.normal(size=len(entity))})


@pytest.mark.parametrize("model", MODELS)
def test_a_lagged_response_keeps_its_coefficient(model):
    results = build(model, "y ~ lag(y)", autoregression(300, 21), "t").fit(n_groups=1)
    row = results.average_effects().iloc[0]
    assert row["coef"] < 0.55
    assert row["coef_bc"] == pytest.approx(0.6, abs=0.04)
    assert "jackknife" in results.summary().as_text()


def test_the_jackknife_doubles_the_effects():
    data = autoregression(8, 15).query("t >= id % 3")
    results = build(PanelGroupReg, "y ~ x", data, controls="before").fit(n_groups=1)
    by_entity = data.groupby("id")
    late = by_entity.cumcount() >= by_entity["t"].transform("size") // 2
    whole, halves = (
        least_squares(np.column_stack([data.x, data.before, effects]), data.y, np.ones(len(data)))
        for effects in (dummies(data.id), dummies(data.id, late))
    )
    expected = 2 * whole[:2] - halves[:2]
    assert results.coef_frame()["coef_bc"].item() == pytest.approx(expected[0])
    assert results.controls["coef_bc"].item() == pytest.approx(expected[1])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ x + before", ["before"]),
        ("y ~ x + I(np.round(3 * before - id, 1))", ["I(np.round(3 * before - id, 1))"]),
        ("y ~ np.log(before) + lag(x)", ["np.log(before)"]),
        ("y ~ x + lag(y, 4)", ["lag(y, 4)"]),
        ("diff(y) ~ x + lag(y)", ["lag(y)"]),
        ("y ~ x + lag(diff(y))", ["lag(diff(y))"]),
        ("y ~ x + I(before * (t > 14))", ["I(before * (t > 14))"]),
        ("y ~ x + const(before)", ["const(before)"]),
        ("y ~ x + mean4", ["mean4"]),
        ("y ~ x + smoothed", ["smoothed"]),
        ("y ~ x + far", ["far"]),
        ("y ~ x + I(1 * (before > 9))", ["I(1 * (before > 9))"]),
        ("y ~ x + I((lag(y) - 9) ** 2)", ["I((lag(y) - 9) ** 2)"]),
        ("lag(y, -3) ~ x", ["lag(y, -3)"]),
        ("y ~ x + lag(x, -1)", []),
        ("I(y - 0.01 * x) ~ lag(x)", []),
        ("I(y + 3 * (t % 4 == 0)) ~ I(x + 3 * (t % 4 == 0))", []),
        ("I(y + walk) ~ walk + t", []),
        ("y ~ x + I(y + 0.01 * x**3)", []),
        ("I(y + t**2) ~ I(x + t**2 * id)", []),
        ("I(np.sin(t / 9) * id) ~ x + I(np.sin(t / 9) * id + 1e-4 * y)", []),
    ],
)
def test_lags_are_recognised_from_the_numbers(formula, expected):
    data = autoregression(10, 30).assign(z=lambda d: np.cos(7.0 * d.index))
    past = data.groupby("id").before
    data = data.assign(
        mean4=past.transform(lambda y: y.rolling(4).mean()),
        smoothed=past.transform(lambda y: y.ewm(alpha=0.2).mean()),
        far=past.shift(14).fillna(9),
        walk=data.groupby("id").x.transform(lambda x: x.cumsum().cumsum()),
    )
    model = PanelFCReg.from_formula(formula, data, entity="id", time="t", index="z")
    assert list(model._data.found_feedback.names) == expected


@pytest.mark.parametrize(
    "options", [{"dynamic": False}, {"method": "paper"}, {"entity_effects": "varying"}]
)
def test_a_bias_that_is_left_in_is_given_its_size(options):
    model = build(PanelFCQuantReg, "y ~ lag(y)", autoregression(), "t")
    with pytest.warns(DynamicBiasWarning, match="lag.y.") as caught:
        results = model.fit(n_groups=1, pooled_bandwidth=8, **options)
    (message,) = (str(w.message) for w in caught if w.category is DynamicBiasWarning)
    stated = float(re.search(r"about (-[\d.]+\d)", message)[1])
    assert 0.5 < stated / (results.average_effects()["coef_bc"].item() - 0.6) < 2


def test_without_time_the_remedy_is_to_give_it():
    model = PanelGroupReg.from_formula("y ~ before", autoregression(10), entity="id")
    with pytest.warns(DynamicBiasWarning, match="Pass time="):
        model.fit(n_groups=1)
    with pytest.raises(OptionError, match="Pass time="):
        model.fit(dynamic=True)


def test_a_curve_that_varies_is_still_found():
    rng, y = np.random.default_rng(0), np.zeros((100, 41))
    for t in range(1, 41):
        y[:, t] = (0.2 + t / 70) * y[:, t - 1] + rng.normal(size=100)
    data = autoregression(periods=41).assign(y=y.ravel())
    results = build(PanelFCQuantReg, "y ~ lag(y)", data, "t").fit(n_groups=1)
    assert results.test_constancy()["pvalue"].item() < 0.01
    found = results.coef_frame(at=[14, 28])["coef_bc"]
    np.testing.assert_allclose(found, [0.4, 0.6], atol=0.1)


@pytest.mark.parametrize("model", [PanelFCReg, PanelGroupReg])
def test_the_coding_of_a_binary_response_does_not_matter(model):
    data = autoregression(60, 30).eval("y = 1 * (y > 9)")
    data["last"] = data.groupby("id").y.shift()
    found = [
        build(model, "y ~ last", data.assign(y=data.y + k, last=data["last"] + k), "t")
        .fit(n_groups=1)
        .average_effects()
        .iloc[0]
        for k in (0, 1)
    ]
    assert found[0].coef_bc == pytest.approx(found[1].coef_bc)
    assert found[0].coef_bc > found[0].coef + 0.02


@pytest.mark.parametrize("formula", ["lag(y, -8) ~ x", "ahead ~ x + before"])
def test_a_projection_is_corrected(formula):
    x = np.random.default_rng(5).normal(size=(1500, 50))
    data = autoregression(1500, 50, rho=0.9, push=x).assign(x=x.ravel())
    data["ahead"] = data.groupby("id").y.shift(-8)
    results = build(PanelGroupReg, formula, data).fit(n_groups=1)
    row = results.average_effects().iloc[0]
    assert row.coef < 0.9**8 - 0.12 and row.coef_bc == pytest.approx(0.9**8, abs=0.1)
    assert "for dynamic bias" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("start", [2, 10, 15, 20, 21, 30, 38])
@pytest.mark.parametrize("model", [PanelGroupReg, PanelFCQuantReg])
def test_a_law_keeps_its_precision_wherever_it_starts(model, start):
    law = np.outer(np.arange(200) < 100, np.arange(40) >= start) * 1.0
    data = autoregression(200, push=law).assign(law=law.ravel(), z=lambda d: np.cos(7.0 * d.index))
    built = build(model, "y ~ before + const(law) + TimeEffects", data, "z")
    wide = {"pooled_bandwidth": 9.0} if model is PanelFCQuantReg else {}
    with pytest.warns(DynamicBiasWarning):
        plain = built.fit(n_groups=1, dynamic=False, cov_type="entity", **wide).average()
    corrected = built.fit(n_groups=1, cov_type="entity", **wide).average()
    assert corrected.bse.iloc[1] < (1.5 if model is PanelGroupReg else 2) * plain.bse.iloc[1]
    assert (abs(corrected.params - [0.6, 1]) < 3 * corrected.bse).all()


def test_a_group_trend_beside_a_lag_is_unbiased():
    wave = np.sin(2 * np.pi * np.arange(40) / 40)
    model = build(
        PanelFCReg, "y ~ center(before) + GroupTrend", autoregression(1500, push=wave), "t"
    )
    curves = model.fit(n_groups=1).coef_frame(at=[10, 30]).query("term == 'GroupTrend'")
    assert -curves.coef_bc.diff().iloc[1] == pytest.approx(2, abs=0.08)
