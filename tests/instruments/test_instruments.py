"""Models with instruments, against linearmodels, published figures and known effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from published import metropolitan_panel
from scipy.stats import norm
from scorecard.instruments import endogenous, in_part

import fcqr
from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import DataError, FcqrWarning, FormulaError, InferenceWarning, OptionError
from fcqr.metrics import adjusted_rand

IV2SLS = pytest.importorskip("linearmodels.iv").IV2SLS
ONE = {"n_groups": 1}

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")


def model(data, formula="y ~ [x1 ~ w]", kind=PanelGroupReg, **keys):
    index = {"index": "z"} if "FC" in kind.__name__ else {}
    return kind.from_formula(formula, data, **{"entity": "id", "time": "t"} | index | keys)


@pytest.fixture(scope="module")
def data():
    frame = in_part(0, n=40, t=30, kind="two")
    a, c, u = np.random.default_rng(5).normal(size=(3, len(frame)))
    frame = frame.assign(a=a + 0.3 * frame.w, c=c, u=u, half=frame.id % 2)
    return frame.assign(x2=u + frame.x1 + 0.1 * frame.y)


@pytest.fixture(scope="module")
def curves(data):
    return model(data, "y ~ [x1 ~ w + v]", PanelFCQuantReg).fit(q=0.4)


@pytest.mark.parametrize(
    ("ours", "keys", "theirs"),
    [
        ("[x1 ~ w]", {}, "[x1 ~ w]"),
        ("a + [x1 ~ w + v] + TimeEffects", {}, "a + C(t) + [x1 ~ w + v]"),
        ("[x1 + x2 ~ w + v + u]", {"controls": "c"}, "c + [x1 + x2 ~ w + v + u]"),
        ("[x1 ~ w + v]", {"controls": "C(id):c"}, "C(id):c + [x1 ~ w + v]"),
        ("a + [x1 ~ w + v]", {"weights": "weight"}, "a + [x1 ~ w + v]"),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_the_mean_is_two_stage_least_squares(data, ours, keys, theirs, seed):
    rows = data.sample(frac=0.8, random_state=seed)
    weights = rows.weight if "weights" in keys else None
    expected = IV2SLS.from_formula(f"y ~ C(id) + {theirs}", rows, weights=weights).fit().params
    found = model(rows, f"y ~ {ours}", **keys).fit(**ONE).params.iloc[0]
    assert_allclose(found, expected[found.index], atol=1e-8, rtol=0)


def test_known_groups_have_their_own_first_stages(data):
    found = model(data, "y ~ [x1 ~ w + v]").fit(groups="half").params["x1"]
    for half, rows in data.groupby("half"):
        expected = IV2SLS.from_formula("y ~ C(id) + [x1 ~ w + v]", rows).fit().params["x1"]
        assert found[half] == pytest.approx(expected, abs=1e-8)


def test_a_curve_is_kernel_weighted_two_stage_least_squares(data):
    results = model(data, kind=PanelFCReg).fit(**ONE, pooled_bandwidth=1.0)
    own = results._fit.effects.entities[data.id]
    moving = data.w - data.groupby("id").w.transform("mean")
    rows = data.assign(y=data.y - own, w=moving, u=data.z - 0.3)
    local = IV2SLS.from_formula(
        "y ~ 1 + u + [x1 + x1:u ~ w + w:u]", rows, weights=np.exp(-(rows.u**2) / 2)
    )
    assert results.coef_frame([0.3]).coef[0] == pytest.approx(local.fit().params["x1"], abs=1e-8)


def test_clustered_errors_and_tests_are_those_of_linearmodels():
    rows = in_part(1, n=300, t=8, kind="two", invalid=0.05)
    columns = ["y", "x1", "w", "v"]
    within = rows[columns] - rows.groupby("id")[columns].transform("mean")
    by = {"cov_type": "clustered", "clusters": rows.id}
    theirs = IV2SLS.from_formula("y ~ [x1 ~ w + v]", within).fit(**by)
    ours = model(rows, "y ~ [x1 ~ w + v]").fit(**ONE, cov_type="entity")
    assert ours.average().bse["x1"] == pytest.approx(theirs.std_errors["x1"], rel=0.05)
    stage = smf.ols("x1 ~ w + v - 1", within).fit(cov_type="cluster", cov_kwds={"groups": rows.id})
    assert ours.instrument_strength().statistic.iloc[0] == pytest.approx(stage.fvalue, rel=0.05)
    gmm = pytest.importorskip("linearmodels.iv").IVGMM.from_formula(
        "y ~ [x1 ~ w + v]", within, weight_type="clustered", clusters=rows.id
    )
    found = ours.test_overidentification().iloc[0]
    assert (found.statistic, found.df) == pytest.approx((gmm.fit().j_stat.stat, 1), rel=0.1)


def test_the_set_ends_where_the_instrument_is_just_significant(data):
    results = model(data).fit(**ONE, cov_type="entity")
    for end in results.weak_instrument_set(0.1).iloc[0]:
        left = model(data.assign(y=data.y - end * data.x1), "y ~ w").fit(**ONE, cov_type="entity")
        assert left.average().pvalues["w"] == pytest.approx(0.1, abs=0.002)


@pytest.mark.parametrize("kind", [PanelGroupReg, PanelFCQuantReg])
@pytest.mark.slow
def test_weak_instruments_are_named_and_their_set_has_no_end(kind):
    with pytest.warns(FcqrWarning) as given:
        results = model(endogenous(0, n=20, t=25, strength=0), kind=kind).fit(**ONE)
    assert any("instruments are weak for x1" in str(each.message) for each in given)
    assert np.isinf(results.weak_instrument_set()).any(axis=None)


def test_an_offer_that_nobody_near_the_quantile_takes_is_never_a_silent_number():
    rows = endogenous(2, n=30, t=40, kind="take-up")
    with pytest.warns(FcqrWarning, match="at this quantile|No solution"):
        model(rows, kind=PanelFCQuantReg).fit(q=0.02, **ONE)


@pytest.mark.parametrize(("kind", "q"), [("continuous", 0.2), ("take-up", 0.8)])
def test_quantiles_find_the_structural_curve(kind, q):
    rows, at = endogenous(3, n=80, t=80, kind=kind, wave=0.5), np.array([-1.0, 0, 1])
    found = model(rows, kind=PanelFCQuantReg).fit(q=q, **ONE).coef_frame(at, alpha=0.01)
    true = 1 + 0.5 * norm.ppf(q) + 0.5 * np.tanh(at)
    assert ((found.lower < true) & (true < found.upper) & (found.std_err < 0.2)).all()


@pytest.mark.parametrize("kind", [PanelGroupReg, PanelFCQuantReg])
def test_groups_are_in_the_effect_and_not_in_the_first_stage(kind):
    assert model(endogenous(4, n=30, t=100, stages=True), kind=kind).fit().n_groups == 1
    rows = endogenous(4, n=30, t=100, gap=3)
    assert adjusted_rand(model(rows, kind=kind).fit().groups, rows.groupby("id").g.first()) > 0.85


def test_an_invalid_instrument_is_found():
    rows = endogenous(5, n=40, t=40, kind="two", invalid=0.5)
    results = model(rows, "y ~ [x1 ~ w + v]", PanelFCQuantReg).fit(**ONE)
    assert results.test_overidentification().pvalue.iloc[0] < 0.001


def test_a_horizon_is_the_fit_of_its_outcome(data):
    found = model(data).fit_horizons([0, 2], **ONE, dynamic=False)
    ahead = data.merge(data[["id", "t", "y"]].eval("t = t - 2"), on=["id", "t"], suffixes=("0", ""))
    expected = IV2SLS.from_formula("y ~ C(id) + [x1 ~ w]", ahead).fit().params["x1"]
    assert found[2].params.iloc[0, 0] == pytest.approx(expected, abs=1e-8)
    assert "Instruments" in str(found.summary())


def test_levels_follow_the_widening_errors():
    rows = endogenous(6, n=60, t=60)
    formula = "y ~ [x1 ~ w] + TimeEffects"
    levels = model(rows, formula, PanelFCQuantReg, weights="weight").fit_quantiles([0.15, 0.85])
    assert_allclose(levels.average_effects().coef, 1 + 0.5 * norm.ppf([0.15, 0.85]), atol=0.3)
    assert levels.test_equality().pvalue.iloc[0] < 0.01


def test_units_order_and_arrays_change_nothing(data, curves):
    other = data.sample(frac=1, random_state=0).eval("w = 1000 * w + 5\nx1 = x1 / 10 - 3")
    found = model(other, "y ~ [x1 ~ v + w]", PanelFCQuantReg).fit(q=0.4).average_effects()
    expected = curves.average_effects()[["coef", "std_err"]]
    assert_allclose(found[["coef", "std_err"]] / 10, expected, rtol=1e-3)
    keys = {"entity": data.id, "time": data.t, "instrumented": data.x1, "instruments": data.w}
    arrays = PanelGroupReg(data.y, data[["a"]], **keys).fit(**ONE)
    assert_frame_equal(arrays.params, model(data, "y ~ a + [x1 ~ w]").fit(**ONE).params)


def test_results_are_saved_and_pickled_whole(curves, tmp_path):
    curves.save(tmp_path / "a.fcqr")
    for again in fcqr.load(tmp_path / "a.fcqr"), pickle.loads(pickle.dumps(curves)):
        assert str(again.summary()) == str(curves.summary())
        assert_frame_equal(again.test_overidentification(), curves.test_overidentification())
    assert list(curves.instrument_strength()) == ["statistic", "low", "middle", "high"]


@pytest.mark.parametrize("kind", [PanelGroupReg, PanelFCQuantReg])
@pytest.mark.parametrize(
    ("terms", "error", "words"),
    [
        ("[x1 + x2 ~ w]", FormulaError, "too few instruments"),
        ("a + [x1 ~ a]", FormulaError, "also"),
        ("[x1 ~ weight]", DataError, "instrument cannot be used.*weight"),
        ("[x1 ~ t] + TimeEffects", DataError, "instrument cannot be used"),
        ("[x1 ~ w + I(2 * w)]", DataError, "instrument cannot be used"),
        ("x1 + [x1 ~ w]", FormulaError, "x1"),
        ("[x1 ~ ]", FormulaError, "bracket"),
        ("[x1 ~ w] + [x2 ~ v]", FormulaError, "bracket"),
    ],
)
def test_bad_instruments_are_refused(data, kind, terms, error, words):
    with pytest.raises(error, match=words):
        model(data, f"y ~ {terms}", kind).fit(**ONE)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.backtest(), "no meaning"),
        (lambda r: r.entity_coef(), "no meaning"),
        (lambda r: r.model.fit_preliminary(), "no meaning"),
        (lambda r: fcqr.simulation.placebo(r, 1), "no meaning"),
        (lambda r: r.cvxpy_problem(0.0), "not a convex program"),
        (lambda r: r.model.fit_thresholds(), "instruments"),
    ],
)
def test_members_without_a_meaning_say_so(curves, call, words):
    with pytest.raises(OptionError, match=words):
        call(curves)


def test_evidence_that_cannot_be_had_says_why(data):
    with pytest.warns(InferenceWarning, match="more instruments"):
        assert model(data).fit(**ONE).test_overidentification().pvalue.isna().all()
    with pytest.raises(OptionError, match="one endogenous term"):
        model(data, "y ~ [x1 + x2 ~ w + u]").fit(**ONE).weak_instrument_set()
    with pytest.raises(OptionError, match="no instruments"):
        model(data, "y ~ x1").fit(**ONE).instrument_strength()


@pytest.mark.parametrize(
    ("instrument", "coef", "error", "rows"),
    [("lag(nsave, 2)", -0.0348, 0.0943, 900), ("lag(worldincome)", -0.2130, 0.1502, 906)],
)
def test_income_and_democracy(panels, instrument, coef, error, rows):
    frame = pd.read_csv(panels / "income_democracy.csv")
    frame["y"] = frame.fhpolrigaug.where(frame["sample"] == 1)
    formula = f"y ~ [lag(lrgdpch) ~ {instrument}] + TimeEffects"
    results = model(frame, formula, entity="code", time="year").fit(**ONE, cov_type="entity")
    found = results.average_effects().iloc[0]
    assert (found.coef, results.nobs) == (pytest.approx(coef, abs=5e-5), rows)
    assert 0.9 < found.std_err / error < 1.25  # these allow for a few countries' leverage


def test_job_training_at_five_quantiles(panels):
    frame = pd.read_csv(panels / "jtpa.csv")
    others = " + ".join(frame.columns.difference(["earnings", "treatment", "assignment"]))
    formula = f"earnings ~ [treatment ~ assignment] + {others}"
    results = model(frame.assign(id=0), formula, PanelGroupQuantReg, time=None).fit()
    found = results.coef_frame([0.15, 0.25, 0.5, 0.75, 0.85]).query("term == 'treatment'")
    assert (abs(found.coef - [-200, 500, 300, 2700, 3200]) < [630, 708, 964, 1510, 1616]).all()


@pytest.mark.slow
def test_house_prices_in_the_groups_of_huang(panels):
    frame, own = metropolitan_panel(panels)
    keys = {"entity": "area", "time": "month", "controls": own}
    first = model(frame[frame.g3 == 1], "inflation ~ [ffr ~ shock]", **keys)
    found = first.fit_horizons([1, 12], "sum", **ONE, dynamic=False).coef_frame(intervals=False)
    assert_allclose(found.coef, [0.726, 7.047], atol=5e-4)
