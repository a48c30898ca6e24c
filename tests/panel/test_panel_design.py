"""Designs against patsy's, and their survival in a saved state or pickle."""

import json
import pickle
import subprocess
import sys

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fcqr.exceptions import DataError, FileFormatError, FormulaError
from fcqr.files.panels import read_panel, write_panel
from fcqr.panel import from_arrays, from_formula
from fcqr.panel.new_rows import new_rows

POWER = 2
KNOTS = np.array([-0.5, 0.5])
FORMULAS = [
    "x * w",
    "np.log(w) + I(x ** POWER) + abs(x) + np.maximum(x, 0.5)",
    "center(x) + standardize(w, ddof=1) + scale(x * w, center=False)",
    "bs(x, df=5)",
    "bs(x, 3, None, 2)",
    "bs(x, knots=KNOTS, degree=1)",
    "bs(center(x), df=3):g",
    "cr(x, df=3, constraints='center')",
    "cc(w, df=3, constraints='center')",
    "te(cr(x, df=3), cr(w, df=3), constraints='center')",
    "g + x:g",
    "g * C(k)",
    "g:C(k)",
    "C(g, Treatment('mid')) + C(k, Sum)",
    "C(k, Poly) + C(g, levels=['top', 'mid', 'low'])",
    "I(x > 0) + I((w > 1) & ~(g == 'low'))",
    "np.where(x > 0, w, 0) + x.clip(-1, upper=1) + k.isin([1, 3])",
    "Q('x') + I((g == 'mid').astype(int))",
]


def build(formula, frame, **options):
    options = {"entity": "id", "index": "z", "time": "t", "eval_env": 1} | options
    return from_formula(formula, frame, **options)


def reloaded(data):
    state, arrays = write_panel(data)
    assert all(array.dtype.kind in "biuf" for array in arrays.values())
    return read_panel(json.loads(json.dumps(state, allow_nan=False)), arrays)


def inner_rows(frame):
    return frame.iloc[5:40:3].assign(x=lambda f: f.x / 2, w=lambda f: (f.w + 2) / 2)


@pytest.mark.parametrize("right", FORMULAS)
def test_design_and_new_rows_equal_patsys(frame, right):
    data = build(f"y ~ {right}", frame)
    want = patsy.dmatrix(right, frame)
    assert list(data.term_names) == want.design_info.column_names[1:]
    assert_allclose(data.panel.x, np.asarray(want)[data.rows, 1:], atol=1e-10)
    new = inner_rows(frame)
    (later,) = patsy.build_design_matrices([want.design_info], new)
    for copy in (data, reloaded(data), pickle.loads(pickle.dumps(data))):
        assert_allclose(new_rows(copy, new).x, np.asarray(later)[:, 1:], atol=1e-10)
        assert_allclose(new_rows(copy, new[:1]).x, np.asarray(later)[:1, 1:], atol=1e-10)


def test_the_entity_effect_is_the_intercept_whatever_the_formula_says(frame):
    assert build("y ~ 0 + g", frame).term_names == ("g[T.mid]", "g[T.top]")


@pytest.mark.processes
def test_a_new_process_gives_the_same_rows(frame, tmp_path):
    cut = 0.25  # noqa: F841
    data = build("y ~ bs(lag(x), df=4) + center(w):g + I(x > cut)", frame)
    (tmp_path / "in").write_bytes(pickle.dumps((data, write_panel(data), frame)))
    script = (
        "import pickle, numpy as np; from fcqr.files.panels import read_panel\n"
        "from fcqr.panel.new_rows import new_rows\n"
        "data, state, frame = pickle.load(open('in', 'rb'))\n"
        "np.save('out', [new_rows(d, frame).x for d in (data, read_panel(*state))])"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for x in np.load(tmp_path / "out.npy"):
        assert_array_equal(x[data.rows], data.panel.x)


def test_summaries_keep_the_fitted_samples_value(frame):
    data = reloaded(build("y ~ I((x - x.mean()) / np.std(w))", frame))
    want = (frame.x - frame.x.mean()) / np.std(frame.w)
    assert_allclose(new_rows(data, frame[:3]).x[:, 0], want[:3])


def test_the_callers_function_works_until_saved_and_then_takes_a_column(frame):
    def cube(values):
        return values**3

    data = build("y ~ center(cube(x))", frame)
    want = (frame.x**3 - (frame.x**3).mean())[:7]
    assert_allclose(new_rows(data, frame[:7]).x[:, 0], want)
    for copy in (reloaded(data), pickle.loads(pickle.dumps(data))):
        with pytest.raises(FormulaError, match=r"data\['cube\(x\)'\] = "):
            new_rows(copy, frame)
        given = frame[:7].assign(**{"cube(x)": frame.x**3})
        assert_allclose(new_rows(copy, given).x[:, 0], want)


def test_an_importable_function_survives_a_pickle(frame):
    data = pickle.loads(pickle.dumps(build("y ~ np.sinc(x)", frame)))
    assert_allclose(new_rows(data, frame).x[:, 0], np.sinc(frame.x))


def test_the_callers_own_transform_is_not_overridden(frame):
    data = build("y ~ scale(x)", frame, eval_env={"scale": lambda x: x / 100})
    assert_allclose(data.panel.x[:, 0], frame.x.iloc[data.rows] / 100)


@pytest.mark.parametrize("term", ["x.rank()", "pd.qcut(x, 3)", "x.groupby(g).transform('max')"])
def test_code_that_mixes_rows_fits_but_is_not_recomputed(frame, term):
    data = build(f"y ~ {term}", frame)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        new_rows(data, frame[:30])


def test_missing_values_reach_only_code_that_asks_for_them(frame):
    frame.loc[[3, 50], "x"] = np.nan
    assert build("y ~ I(x > 0)", frame).n_dropped == 2
    for term in ("x.fillna(0)", "np.where(np.isnan(x), 0, x)", "np.nan_to_num(x)"):
        data = build(f"y ~ {term}", frame)
        assert data.n_dropped == 0
        assert_array_equal(data.panel.x[:, 0], frame.x.fillna(0).iloc[data.rows])


def test_rows_beyond_a_splines_bounds_are_not_valid(frame):
    new = new_rows(build("y ~ bs(x, df=4)", frame), frame[:3].assign(x=[0, 99, np.nan]))
    assert new.valid.tolist() == [True, False, False]


@pytest.mark.parametrize("step", [{"kind": "call", "value": "eval"}, {"kind": "learn", "value": 1}])
def test_a_state_with_an_unlisted_step_is_refused(frame, step):
    state, arrays = write_panel(build("y ~ x", frame))
    state["design"]["factors"][0]["expression"] = step
    with pytest.raises(FileFormatError, match="unknown step"):
        read_panel(state, arrays)


def test_text_in_a_state_is_never_run(frame, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    state, arrays = write_panel(build("y ~ x", frame))
    state["formula"] = f"y ~ {code}"
    state["design"]["factors"][0] |= {"name": code, "expression": {"kind": "outside", "text": code}}
    with pytest.raises(FormulaError):
        new_rows(read_panel(state, arrays), frame)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["y", "x", "z", "starts", "rows", "period", "entities"])
def test_a_state_with_inconsistent_arrays_is_refused(frame, name):
    state, arrays = write_panel(build("y ~ x", frame))
    with pytest.raises(FileFormatError):
        read_panel(state, arrays | {name: arrays[name][:-1]})


def test_arrays_give_the_formulas_panel(frame):
    want = build("y ~ x + w", frame)
    keys = {"entity": frame.id, "index": frame.z, "time": frame.t}
    named = from_arrays(frame.y, frame[["x", "w"]], **keys)
    plain = from_arrays(
        frame.y.tolist(), frame[["x", "w"]].to_numpy(), **{k: v.to_numpy() for k, v in keys.items()}
    )
    levels = frame.set_index(["id", "t"])
    indexed = from_arrays(levels.y, levels[["x", "w"]], entity="id", index=levels.z, time="t")
    assert (named.term_names, plain.term_names) == (("x", "w"), ("x1", "x2"))
    for data in (named, plain, indexed):
        for name in ("y", "x", "z", "starts", "period"):
            assert_array_equal(getattr(data.panel, name), getattr(want.panel, name))
    assert_array_equal(new_rows(named, frame).x, frame[["x", "w"]])


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda f: {"endog": f.y[:-1]}, "endog has 119, exog has 120"),
        (lambda f: {"endog": f.y[::-1]}, "row labels"),
        (lambda f: {"endog": f[["y", "w"]]}, "one column"),
        (lambda f: {"endog": "y ~ x"}, "from_formula"),
        (lambda f: {"entity": "id"}, "from_formula"),
        (lambda f: {"exog": f[[]]}, "no columns"),
        (lambda f: {"exog": f[["x", "x"]]}, "more than one column"),
        (lambda f: {"exog": np.ones((120, 2, 2))}, "a table"),
        (lambda f: {"exog": f[["x"]].assign(const=1.0)}, "'const' is constant.*intercept"),
        (lambda f: {"exog": f[["x", "z"]]}, "index 'z' itself"),
    ],
)
def test_unusable_arrays(frame, change, message):
    given = {"endog": frame.y, "exog": frame.x, "entity": frame.id, "index": frame.z}
    with pytest.raises(DataError, match=message):
        from_arrays(**given | change(frame))
