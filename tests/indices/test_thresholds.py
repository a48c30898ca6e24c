"""fit_thresholds: locations, tests, slopes and results."""

import os
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import linprog
from scorecard.indices import CUT, step
from statsmodels.iolib.summary2 import summary_col

import fcqr
from fcqr import PanelFCQuantReg, PanelFCReg
from fcqr.exceptions import DataError, FcqrWarning, InferenceWarning, OptionError

ONE = {"n_groups": 1}


def model(data, formula="y ~ x1", kind=PanelFCReg, **keys):
    return kind.from_formula(formula, data, **{"entity": "id", "time": "t", "index": "z"} | keys)


def said(results):
    return " ".join(str(results.summary()).split())


@pytest.fixture(scope="module")
def data():
    frame = step(0, n=40, t=30, jump=1.5)
    frame["w"] = np.random.default_rng(1).normal(size=len(frame))
    return frame.assign(half=frame.id % 2, weight=1 + frame.t % 3)


@pytest.fixture(scope="module")
def results(data):
    return model(data, "y ~ x1 + const(w)", PanelFCQuantReg).fit_thresholds(q=0.4)


@pytest.mark.parametrize("q", [None, 0.3])
@pytest.mark.slow
def test_the_location_is_that_of_a_search_over_every_value(q):
    frame = step(1, n=6, t=17, jump=0.6).assign(weight=lambda d: 1 + d.id % 2)
    fixed = np.c_[
        pd.get_dummies(frame.id), pd.get_dummies(frame.t, drop_first=True), frame.z, frame.x1
    ].astype(float)
    y, w = frame.y.to_numpy(), frame.weight.to_numpy()

    def loss(cut):
        design = np.c_[fixed, frame.x1 * (frame.z > cut)]
        if q:
            return -linprog(
                -y, A_eq=design.T, b_eq=0 * design[0], bounds=np.outer(w, [q - 1, q])
            ).fun
        return smf.wls("y ~ design - 1", {"y": y, "design": design}, weights=w).fit().ssr

    values = np.sort(frame.z)[10:-11]
    built = model(
        frame, "y ~ x1 + TimeEffects", PanelFCQuantReg if q else PanelFCReg, weights="weight"
    )
    asked = {"n_thresholds": 1, "min_share": 0.1, "direct": "line"} | ({"q": q} if q else {})
    with fcqr.runtime.quiet():
        found = built.fit_thresholds(**asked, **ONE).thresholds.threshold[0]
    assert loss(found) == pytest.approx(min(map(loss, values)), rel=1e-8)


def test_slopes_and_their_errors_are_those_of_least_squares_at_the_threshold(data):
    found = model(data, controls="w").fit_thresholds(1, direct="line", cov_type="entity", **ONE)
    frame = data.assign(high=data.z > found.thresholds.threshold[0])
    theirs = smf.ols("y ~ x1:high + z + w + C(id)", frame)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": frame.id})
    ours, names = found.coef_frame(), ["x1:high[False]", "x1:high[True]"]
    assert_allclose(ours.coef, theirs.params[names], rtol=1e-8)
    assert_allclose(ours.std_err, theirs.bse[names], rtol=0.05)
    assert ours.nobs.tolist() == np.bincount(frame.high).tolist()
    assert_allclose(found.fittedvalues, theirs.fittedvalues, atol=1e-7)
    assert_allclose(found.contrast(1, -1).params, np.diff(theirs.params[names]))


@pytest.mark.skipif("FCQR_PANELS" not in os.environ, reason="needs the real panels")
@pytest.mark.slow
def test_hansens_firms():
    firms = pd.read_csv(Path(os.environ["FCQR_PANELS"], "hansen_invest.csv"))
    controls = "lag(q) + I(lag(q)**2) + I(lag(q)**3) + lag(q):lag(debt)"
    keys = {"entity": "firm", "time": "year", "index": "lag(debt)", "controls": controls}
    found = model(firms, "invest ~ lag(cash_flow)", **keys).fit_thresholds(2, 0.01, "line", **ONE)
    assert found.thresholds.threshold.tolist() == [0.0157, 0.54003]
    assert found.coef_frame().coef.round(5).tolist() == [0.05933, 0.09313, 0.0381]


def test_the_count_the_location_and_the_verdict(results):
    (found,) = results.thresholds.itertuples()
    assert found.lower <= CUT <= found.upper < found.lower + 0.1
    assert results.threshold_tests.pvalue[1].le(0.05).tolist() == [True, False]
    assert "Steps predict held-out data better" in said(results)
    assert results.params["const(w)"].nunique() == 1 and results.coef_frame(
        [0.0]
    ).term.tolist() == [
        "x1",
        "const(w)",
    ]


def test_two_thresholds_are_found_in_order(data):
    found = model(data.assign(y=data.y - 2 * data.x1 * (data.z > -0.7))).fit_thresholds(**ONE)
    assert_allclose(found.thresholds.threshold, [-0.7, CUT], atol=0.05)


@pytest.mark.slow
def test_a_curved_direct_effect_and_a_jump_in_the_level_are_no_threshold():
    counts = []
    for frame in (step(seed, n=40, t=30, jump=0, direct=1) for seed in range(12)):
        found = model(frame.assign(y=frame.y + (frame.z > 0))).fit_thresholds(groups="g")
        counts.append(len(found.thresholds))
    assert np.count_nonzero(counts) <= 2
    none = model(step(0, n=40, t=30, jump=0)).fit_thresholds(**ONE)
    assert none.thresholds.empty and "no evidence of a threshold" in said(none)
    with pytest.raises(OptionError, match="no threshold to plot"):
        none.plot_thresholds()


@pytest.mark.slow
def test_a_smooth_rise_is_not_called_a_jump():
    with pytest.warns(InferenceWarning, match="do not report them as jumps"):
        found = model(step(0, jump=6, smooth=True)).fit_thresholds(**ONE)
    assert "these are not jumps" in said(found)


def test_latent_groups_have_their_own_thresholds():
    found = model(step(0, n=40, t=50, jump=2, apart=1.2)).fit_thresholds()
    assert found.compare_groups("g").adjusted_rand == 1
    assert_allclose(np.sort(found.thresholds.threshold), [CUT - 1.2, CUT], atol=0.05)


def test_known_groups_may_have_different_counts(data):
    frame = data.assign(y=data.y - 1.5 * data.half * data.x1 * (data.z > CUT))
    found = model(frame, "y ~ x1 + TimeEffects").fit_thresholds(groups="half")
    assert found.thresholds.group.tolist() == [0] and len(found.to_list()) == 3
    assert_allclose(found.coef_frame().coef, [0.5, 2, 0.5], atol=0.2)
    assert np.isfinite(found.predict(frame)).all() and "NaN" not in said(found)


@pytest.mark.parametrize(
    ("formula", "keys", "options"),
    [
        (
            "y ~ x1",
            {"factors": 1, "weights": "weight"},
            {"cluster": {k: k // 2 for k in range(40)}},
        ),
        ("y ~ x1 + const(lag(y))", {"controls": "C(id):t"}, {}),
    ],
)
def test_it_takes_what_fit_takes(data, formula, keys, options):
    found = model(data, formula, **keys).fit_thresholds(**options, **ONE)
    slopes = found.coef_frame().query("term == 'x1'")
    assert (abs(slopes.coef_bc - [0.5, 2]) < 3 * slopes.std_err).all()


@pytest.mark.slow
def test_a_tail_of_a_short_panel():
    found = model(step(2, n=600, t=4, jump=1), kind=PanelFCQuantReg).fit_thresholds(0.9)
    slopes = found.coef_frame()
    assert (abs(slopes.coef - [0.5, 1.5]) < 3 * slopes.std_err).all() and "leave-out" in said(found)


def test_a_break_in_time_is_a_date(data):
    frame = data.assign(t=pd.period_range("2000Q1", periods=30, freq="Q")[data.t])
    frame["y"] += data.x1 * (2 * (data.t > 11) - 1.5 * (data.z > CUT))
    found = model(frame, index="t").fit_thresholds(1, **ONE)
    assert found.thresholds.threshold.astype(str).tolist() == ["2002Q4"]
    assert len(found.to_list()) == 2
    plt.close(found.plot_coefficients())


def test_ties_stay_in_one_regime(data):
    frame = data.assign(z=data.z.clip(lower=CUT))
    found = model(frame).fit_thresholds(**ONE)
    assert found.coef_frame().nobs[0] == (frame.z == CUT).sum()
    with pytest.raises(DataError, match="no room for threshold number 1.*commonest value of z has"):
        model(frame).fit_thresholds(1, min_share=0.45, **ONE)
    assert model(frame).fit_thresholds(min_share=0.45, **ONE).thresholds.empty


def test_files_pickles_tables_and_figures(data, results, tmp_path):
    results.save(tmp_path / "steps.fcqr")
    for copy in (fcqr.load(tmp_path / "steps.fcqr"), pickle.loads(pickle.dumps(results))):
        assert said(copy) == said(results)
        assert_frame_equal(copy.thresholds, results.thresholds)
        assert_frame_equal(copy.coef_frame(0.77), results.coef_frame(0.77))
        assert_allclose(copy.predict(data), results.fittedvalues)
    assert "regime 2" in str(summary_col(results.to_list()))
    figure = results.plot_coefficients(curve=True)
    assert {"coef", "curve"} <= {line.get_gid() for line in figure.axes[0].lines}
    profile = results.plot_thresholds().axes[0].lines[0]
    assert profile.get_xdata()[profile.get_ydata().argmin()] == results.thresholds.threshold[0]
    plt.close("all")


@pytest.mark.slow
def test_threads_and_the_order_of_rows_change_nothing(data):
    first = model(data).fit_thresholds(n_jobs=1, **ONE)
    second = model(data.sample(frac=1, random_state=0)).fit_thresholds(n_jobs=3, **ONE)
    assert said(first) == said(second)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {"n_thresholds": 4}, "at most 3"),
        ("y ~ x1", {"min_share": 0.5}, "min_share=0.5 is not valid"),
        ("y ~ x1", {"direct": "none"}, "'curve', 'line'"),
        ("y ~ x1", {"q": 0.5}, "no option 'q'"),
        ("y ~ x1", {"entity_effects": "varying"}, "not offered with entity_effects"),
        ("y ~ x1 + vary(x1, w)", {}, "not offered with vary"),
        ("y ~ const(x1)", {}, "not offered with const"),
    ],
)
def test_bad_options_are_refused(data, formula, options, message):
    with pytest.raises(OptionError, match=message):
        model(data, formula).fit_thresholds(**options)


def test_the_option_of_the_same_name_points_here(data):
    with pytest.warns(FcqrWarning, match=r"use fit_thresholds\(\)"):
        model(data).fit(threshold=0.3, **ONE)
