"""The models' arguments: what they change, what they must not, and what is refused."""

import numpy as np
import pandas as pd
import pytest

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, runtime
from fcqr.datasets import simulate
from fcqr.exceptions import DataError, OptionError
from fcqr.smoothing import EntitySmoother

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")

SAMPLE = simulate(1, n_entities=10, n_periods=60, errors="chi2", seed=1)


def build(cls=PanelFCQuantReg, data=SAMPLE.data, formula=SAMPLE.formula):
    index = {} if cls is PanelGroupQuantReg else {"index": "z"}
    return cls.from_formula(formula, data, entity="entity", time="time", **index)


@pytest.mark.parametrize(
    ("cls", "options", "solver"),
    [
        (PanelFCQuantReg, {"q": 0.3}, "cvxpy"),
        (PanelFCQuantReg, {"q": 0.3, "method": "paper", "threshold": 0, "bandwidth": 0.3}, "scipy"),
        (PanelFCReg, {"threshold": 0, "bandwidth": 0.3}, "cvxpy"),
        (PanelGroupQuantReg, {"threshold": 0}, "cvxpy"),
    ],
)
def test_cvxpy_gives_the_same_groups_and_curves(cls, options, solver):
    data = SAMPLE.data[SAMPLE.data.entity.isin([1, 2, 8, 9]) & (SAMPLE.data.time < 14)]
    model = build(cls, data, "y ~ x1")
    options = {"n_groups": 2, "threshold": 0.1, **options}
    compiled, stated = model.fit(**options), model.fit(solver=solver, **options)
    assert stated.bandwidth == pytest.approx(compiled.bandwidth, nan_ok=True)
    pd.testing.assert_series_equal(stated.groups, compiled.groups)
    at = [0.31, 0.62]
    pd.testing.assert_frame_equal(stated.coef_frame(at), compiled.coef_frame(at), atol=1e-5)
    assert stated.n_handovers == compiled.n_handovers == 0


@pytest.mark.parametrize("cls", [PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg])
@pytest.mark.slow
def test_threads_change_nothing(cls, monkeypatch):
    monkeypatch.setattr(runtime, "_LEAST_PARALLEL_WORK", 0)
    data = simulate(1, n_entities=90, n_periods=50, seed=2).data
    one, three = (build(cls, data).fit(n_jobs=n_jobs) for n_jobs in (1, 3))
    for name in ("membership", "selection", "params", "bse"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(three, name), check_exact=True)


def test_arrays_give_what_the_formula_gives():
    data = SAMPLE.data
    model = PanelFCQuantReg(
        data.y, data[["x1", "x2"]], entity=data.entity, index=data.z, time=data.time
    )
    pd.testing.assert_frame_equal(model.fit().params, build().fit().params)


@pytest.mark.parametrize(
    ("other", "reused"),
    [({}, True), ({"q": 0.4}, False), ({"bandwidth": 0.2}, False), ({"kernel": "biweight"}, False)],
)
def test_a_preliminary_fit_is_reused_only_where_that_changes_nothing(other, reused, monkeypatch):
    options = {"q": 0.3, "method": "paper", "threshold": 0} | other
    fresh, model = build().fit(**options), build()
    model.fit_preliminary(0.3)
    solved, curves = [], EntitySmoother.curves
    monkeypatch.setattr(
        EntitySmoother, "curves", lambda *args: solved.append(args) or curves(*args)
    )
    results = model.fit(**options)
    assert bool(solved) != reused
    pd.testing.assert_frame_equal(results.selection, fresh.selection)
    pd.testing.assert_frame_equal(results.params, fresh.params)


@pytest.mark.parametrize("method", ["refined", "paper"])
@pytest.mark.parametrize("count", [1, 7, 10])
def test_any_count_up_to_the_entities_can_be_fixed(count, method):
    results = build().fit(n_groups=count, method=method)
    assert results.group_sizes.index.tolist() == list(range(1, count + 1))
    assert results.group_sizes.is_monotonic_decreasing
    assert np.isfinite(results.params).all(axis=None)


def test_known_groups_keep_their_labels():
    known = SAMPLE.groups.map({1: "north", 2: "east", 3: "south"})
    assert build().fit(groups=known).groups.tolist() == known.tolist()


def test_a_known_group_in_which_a_term_never_varies_is_named():
    data = SAMPLE.data.assign(x2=lambda d: d.x2.where(d.entity.map(SAMPLE.groups) != 2, 1.0))
    with pytest.raises(DataError, match=r"group 2 .*'x2' does not vary"):
        build(data=data).fit(groups=SAMPLE.groups)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "Paper"}, "'refined', 'paper'"),
        ({"kernal": "gaussian"}, "Use kernel="),
        ({"tau": 0.9}, "Use q="),
        ({"q": [0.25, 0.5]}, "one number"),
        ({"n_groups": 2.5}, "whole number"),
        ({"n_groups": 11}, "at most 10"),
        ({"n_groups": 2, "groups": SAMPLE.groups}, "not both"),
        ({"threshold": -1}, "0 or more"),
        ({"pooled_bandwidth": float("inf")}, "above 0"),
        ({"solver": "simplex"}, "'auto', 'cvxpy'"),
        ({"n_jobs": 0}, "threads"),
        ({"progress": "yes"}, "'auto', True, False"),
    ],
)
def test_bad_options_name_the_valid_form(options, message):
    with pytest.raises(OptionError, match=message):
        build().fit(**options)


def test_steps_that_cannot_be_counted_beforehand_show_progress(capsys):
    data = simulate(1, n_entities=20, n_periods=40, seed=0).data
    keys = {"entity": "entity", "time": "time"}
    PanelGroupQuantReg.from_formula("y ~ x1 + TimeEffects", data, **keys).fit(progress=True)
    shown = capsys.readouterr().err
    assert "Fixed effects: 0 steps" in shown and "Finding groups: 0 steps" in shown


def test_progress_is_silent_unless_asked_for(capsys):
    build().fit()
    assert capsys.readouterr() == ("", "")
    build().fit(progress=True)
    assert "Testing groups" in capsys.readouterr().err
