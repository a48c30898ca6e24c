"""Frames that must give the clean frame's result, in fitting and in prediction."""

import datetime as dt
import re
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fcqr.exceptions import DataError

FORMULA = "y ~ x + lag(count) + d + g + C(k)"


def brief(model):
    """Options that skip every search, since the input is what is under test."""
    widths = {"bandwidth": 0.5, "pooled_bandwidth": 0.5} if model.has_index else {"trim": 0.4}
    return {"n_groups": 2, "method": "paper", "threshold": 0, "n_jobs": 1} | widths


def fit(model, frame, formula=FORMULA, **keys):
    return model.fit(frame, formula, keys, **brief(model))


@pytest.fixture(scope="module")
def reference(make_frame):
    return cache(lambda model, formula=FORMULA: fit(model, make_frame(), formula))


def arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


def with_empty_rows(frame):
    """Each column then holds a missing value, in a row that carries nothing."""
    return frame.reindex([*frame.index, -1, -2])


def quarters(frame):
    return pd.period_range("1997Q1", periods=40, freq="Q").take(frame.t - 1981)


def unused_columns(frame):
    odd = [[1], {"a": 1}, None, 2j, dt.date(2000, 1, 1)] * (len(frame) // 5)
    extra = pd.DataFrame({"odd": odd, "empty": np.nan, 7: "..", "np": 1, "C": 2, "lag": np.inf})
    return pd.concat([frame, extra, extra[["empty"]]], axis=1)


def dropped_level(frame):
    extra = frame[:2].assign(id="gone", g="east", k=9, y=np.nan, x=np.nan)
    return pd.concat([frame, extra.set_axis([-1, -2])])


# Each keeps the clean frame's row labels, or the rows' order.
KINDS = {
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "repeated labels": lambda f: pd.concat([p.reset_index(drop=True) for _, p in f.groupby("id")]),
    "index levels": lambda f: f.set_index(["id", "t", "z"]),
    "levels and columns": lambda f: f.set_index(["id", "t"], drop=False),
    "integer entities": lambda f: f.assign(id=f.id.str[1:].astype(int) * 7 - 3),
    "categorical entities": lambda f: f.assign(
        id=pd.Categorical(f.id, ["x", *f.id.unique()[::-1]])
    ),
    "long integer entities": lambda f: with_empty_rows(
        f.assign(id=pd.array(2**62 + f.index // 40, dtype="Int64"))
    ),
    "empty rows": with_empty_rows,
    "nullable": lambda f: with_empty_rows(f.convert_dtypes()),
    "Arrow": lambda f: with_empty_rows(arrow(f)),
    "objects": lambda f: with_empty_rows(f).astype(object).replace({np.nan: None}),
    "decimals": lambda f: f.assign(x=f.x.map(Decimal)),
    "small and sparse": lambda f: f.astype({"count": "uint8", "x": "Sparse[float]", "t": "int16"}),
    "strings": lambda f: f.astype({"g": "string", "id": "string"}),
    "unused level": lambda f: f.assign(g=pd.Categorical(f.g, ["east", "north", "south"])),
    "level in dropped rows": dropped_level,
    "datetimes": lambda f: f.assign(t=quarters(f).to_timestamp()),
    "Arrow dates": lambda f: arrow(f.assign(t=quarters(f).to_timestamp())),
    "periods": lambda f: f.assign(t=quarters(f)),
    "ISO strings": lambda f: f.assign(t=quarters(f).strftime("%Y-%m-%d")),
    "1997Q1": lambda f: f.assign(t=quarters(f).astype(str)),
    "1997 Q1": lambda f: f.assign(t=quarters(f).strftime("%Y Q%q")),
    "unused columns": unused_columns,
}


@pytest.mark.parametrize("kind", KINDS)
def test_same_fit_and_prediction(model, clean, reference, kind):
    frame = KINDS[kind](clean)
    before = frame.copy()
    want, got = reference(model), fit(model, frame)
    assert got.nobs == want.nobs == 8 * 39
    assert_array_equal(got.groups, want.groups)
    assert list(got.params.columns) == list(want.params.columns)
    assert_array_equal(got.params, want.params)
    expected = want.fittedvalues
    if kind not in ("repeated labels", "index levels", "levels and columns"):
        expected = expected.reindex(frame.index)
    for values in (got.fittedvalues, got.predict(frame)):
        assert values.index.equals(frame.index)
        assert_allclose(values, expected, atol=1e-10)
    pd.testing.assert_frame_equal(frame, before)


def test_awkward_names(model, clean, reference):
    names = {"z": "inf", "x": "e\u0301µ", "id": "région", "count": "class", "t": "my time"}
    formula = 'y ~ éµ + lag(Q("class")) + d + g + C(k)'
    keys = {"entity": "région", "index": "inf", "time": "my time"}
    got = fit(model, clean.rename(columns=names), formula, **keys)
    assert_array_equal(got.params, reference(model).params)


def test_gaps_and_late_starts(model, clean):
    frame = clean[(clean.index % 13 != 5) & ~((clean.id == "e01") & (clean.t < 1990))]
    earlier = frame[["id", "t", "w"]].assign(t=frame.t + 1).rename(columns={"w": "before"})
    by_hand = frame.merge(earlier)
    want = fit(model, by_hand, "y ~ x + before")
    assert_array_equal(fit(model, frame, "y ~ x + lag(w)").params, want.params)


def test_missing_values_go_before_transforms_and_are_counted(model, clean):
    columns = ["y", "x", "w", "id", "t", *["z"] * model.has_index]
    frame = clean.astype({"t": float})
    for k, name in enumerate(columns):
        frame.loc[[10 + 41 * k, 11 + 41 * k], name] = np.nan
    formula = "y ~ center(x) + standardize(w)"
    complete = frame.dropna()
    scaled = complete.assign(x=lambda f: f.x - f.x.mean(), w=lambda f: f.w / f.w.std(ddof=0))
    got = fit(model, frame, formula)
    assert_allclose(got.params, fit(model, scaled, "y ~ x + w").params, atol=1e-8)
    assert got.resid.isna().tolist() == frame.isna().any(axis=1).tolist()
    assert re.search(rf"Dropped, missing:? +{2 * len(columns)}\b", str(got.summary()))
    with pytest.raises(DataError, match=f"missing in {2 * len(columns)} rows.*missing='drop'"):
        model.build(frame, formula, missing="raise")


def test_time_as_the_index_in_any_form(indexed, clean):
    widths = {"bandwidth": 10, "pooled_bandwidth": 10, "n_groups": 2}
    want = indexed.fit(clean, keys={"index": "t"}, **widths).coef_frame([1985, 2001])
    for times in (quarters(clean), quarters(clean).strftime("%Y Q%q")):
        got = indexed.fit(clean.assign(t=times), keys={"index": "t", "time": None}, **widths)
        frame = got.coef_frame(["1998Q1", "2002Q1"])
        assert_allclose(frame[["coef", "std_err"]], want[["coef", "std_err"]], rtol=1e-6)


def test_changing_the_frame_afterwards_changes_nothing(model, clean, reference):
    built = model.build(clean, FORMULA)
    clean.loc[:, ["x", "y", "z"]] = 0.0
    assert_array_equal(built.fit(**brief(model)).params, reference(model).params)
