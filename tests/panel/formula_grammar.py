"""Random formulas of the kind that people write, and frames to use them on.

Each factor states for itself which rows it needs, and how to ask patsy for the same thing
where the manual lists a difference.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

ENTITIES, PERIODS = 5, 30
LEVELS = ["none", "lo", "mid", "rare", "hi"]


@dataclass(frozen=True)
class Factor:
    """``needs`` holds sets of columns, one of which must be present in a row."""

    code: str
    needs: tuple = ()
    for_patsy: str = ""
    mixes_rows: bool = False
    refused: str = ""


def cube(values):
    return values**3


def winsorise(values):
    return values.clip(*values.quantile([0.02, 0.98]))


NAMES = {"np": np, "pd": pd, "cube": cube, "winsorise": winsorise, "CUT": 0.3, "KNOTS": [-0.2, 0.4]}
# The columns of the reference frame that stand for lags.
LAGS = {"lag(x)": "x_1", "lag(v, 2)": "v_2", "diff(v)": "v_d", "lag(x, -1)": "x_f", "lag(g)": "g_1"}

ROW_BY_ROW = [
    *("{a}", "{a}", "{a}", "I({a} ** 2)", "I({a} * {b})", "I({a} - 2 * {b})", "np.exp({a} / 4)"),
    *("abs({a})", "np.maximum({a}, CUT)", "{a}.clip(-1, 1)", "{a}.round(1)", "cube({a})"),
    *("I({a} // 0.5)", "{a}.map(cube)"),
    *("center({a})", "standardize({a})", "I({a} - {a}.mean())", "I({a} / {a}.std())"),
    *("{a}.clip(upper={a}.quantile(0.9))", "{a}.where({b} > 0, 0)"),
]
MIXING = [
    *("{a}.rank()", "winsorise({a})", "{a}.round().rank(method='dense')"),
    *("I({a} - {a}.groupby(id).transform('median'))", "I({a} * {b}.groupby(level=0).rank())"),
]
LAST = [
    *("np.where({a} > 0, {b}, 0)", "np.sinc({a})"),
    *("I({a} > CUT)", "C({a} > 0)", "{a}.between(-1, 0.5)", "I(({a} > 0) & ~({b} > 1))"),
    *("np.logical_or({a} > 1, {b} > 0)", "bs({a}, df=4)", "bs({a}, knots=KNOTS, degree=1)"),
    *("cr({a}, df=3, constraints='center')", "pd.cut({a}, [-1e9, 0, 0.5, 1e9])"),
]
CONTRASTS = [
    *("{g}", "{g}", "C({g})", "C({g}, Sum)", "C({g}, Helmert)", "C({g}, Diff)"),
    *("C({g}, Treatment('mid'))", "C({g}, Sum('lo'))", "C(C({g}, Helmert), Sum)"),
    *("C(C({g}, Sum))", "I({g} == 'mid')", "{g}.isin(['lo', 'hi'])"),
]
OTHERS = [
    *(Factor(code, ({"w"},)) for code in ("w", "np.log(w)", "np.sqrt(w)", "I(1 / w)", "Q('w')")),
    *(Factor(code, ({"k"},)) for code in ("k", "C(k)", "C(k, Poly)", "C(k // 2)", "k.isin([1])")),
    Factor("C(k, Treatment(2))", ({"k"},)),
    Factor("C(k, levels=[3, 1, 2])", ({"k"},)),
    Factor("d", ({"d"},)),
    Factor("I(~d)", ({"d"},)),
    Factor("d.astype(int)", ({"d"},)),
    Factor("I(d * x)", ({"d"}, {"x"})),
    Factor("I(d + (x > 0))", ({"d"}, {"x"}), "I(1 * d + (x > 0))"),
    Factor("I(d * (x > 0))", ({"d"}, {"x"}), "I(1 * d * (x > 0))"),
    Factor("g.str.len()", ({"g"},)),
    Factor("C(c, Treatment(2))", ({"c"},), "C(c, Treatment('mid'))"),
    Factor("C(c, Sum(1))", ({"c"},), "C(c, Sum('lo'))"),
    Factor("C(c, Poly)", ({"c"},), "C(c, Poly([1, 2, 4]))"),
    Factor("I(c > 'lo')", ({"c"},)),
    Factor("x.fillna(0)"),
    Factor("np.nan_to_num(x)"),
    Factor("x.fillna(x.mean())"),
    Factor("np.where(x.isna(), 0, x > 0)"),
    Factor("lag(x).fillna(0)"),
    Factor("x.fillna(lag(x))", ({"x", "x_1"},)),
    Factor("x.fillna(v)", ({"x", "v"},)),
    # Before pandas 3, this method itself fails on repeated row labels.
    Factor("x.fillna(v)" if pd.__version__ < "3" else "x.combine_first(v)", ({"x", "v"},)),
    Factor("I(x.fillna(v) > 0)", ({"x", "v"},)),
    Factor("np.where(pd.isna(x), v, x)", ({"v"},)),
    Factor("x.where(x.notnull(), v)", ({"v"},)),
    Factor("np.logical_and(x.fillna(0) > 0, v > 0)", ({"v"},)),
    Factor("cube(v + center(x).fillna(0))", ({"v"},), "cube(v + (x - x.mean()).fillna(0))"),
    Factor("np.log(x)", ({"x"},), refused="undefined"),
    Factor("x.shift()", ({"x"},), refused="order of the rows"),
    Factor("x.rolling(3, 1, True).mean()", ({"x"},), refused="order of the rows"),
    Factor("I(x - x.iloc[0])", ({"x"},), refused="order of the rows"),
    Factor("x.groupby(level=0).cumsum()", ({"x"},), refused="order of the rows"),
]  # fmt: skip


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def number(rng, depth):
    """A factor of one column of numbers that takes both signs, or a function of such."""
    if depth == 0:
        code = pick(rng, ["x", "x", "v", "v", "u", "u", *list(LAGS)[:4]])
        return Factor(code, ({LAGS.get(code, code)},))
    mixing = rng.random() < 0.12
    return applied(pick(rng, MIXING if mixing else ROW_BY_ROW), rng, depth - 1, mixing)


def applied(form, rng, depth, mixing=False):
    parts = {"a": number(rng, depth)} | ({"b": number(rng, 0)} if "{b}" in form else {})
    # A summary inside code that fcqr cannot read makes that code mix rows.
    mixing |= ".quantile(" in parts["a"].code and ("cube" in form or ".where(" in form)
    return Factor(
        form.format(**{key: part.code for key, part in parts.items()}),
        sum((part.needs for part in parts.values()), ()),
        mixes_rows=mixing or parts["a"].mixes_rows,
    )


def factor(rng):
    kind = rng.random()
    if kind < 0.4:
        return number(rng, pick(rng, [0, 1, 1, 2]))
    if kind < 0.55:
        return applied(pick(rng, LAST), rng, 0)
    if kind < 0.7:
        code = pick(rng, ["g", "g", "c", "lag(g)"])
        return Factor(pick(rng, CONTRASTS).format(g=code), ({LAGS.get(code, code)},))
    return pick(rng, OTHERS)


def right_side(rng):
    """A template with a slot for each factor, and the factors."""
    forms = ["{}"] * 6 + ["{}:{}", "{} * {}", "{} / {}", "({} + {})**2", "({} + {}):{}"]
    template = " + ".join(pick(rng, forms) for _ in range(pick(rng, [1, 1, 2, 2, 3])))
    factors = {}
    while len(factors) < template.count("{}"):
        drawn = factor(rng)
        factors[drawn.code] = drawn
    return template, list(factors.values())


def plain_frame(rng):
    """NumPy types only, with holes in the calendar, missing values, and the lags as columns."""
    i, t = np.divmod(np.arange(ENTITIES * PERIODS), PERIODS)
    n = len(i)
    frame = pd.DataFrame({name: rng.normal(size=n) for name in "yxvu"})
    frame = frame.assign(
        id=np.array(list("abcde"))[i],
        t=t,
        w=rng.gamma(2.0, size=n),
        k=rng.integers(1, 4, n),
        d=rng.random(n) < 0.5,
        g=pd.Series(rng.choice(["lo", "mid", "hi"], n), dtype=object),
        c=pd.Categorical(rng.choice(["lo", "mid", "hi"], n), LEVELS, ordered=True),
    )
    frame = frame[rng.random(n) > pick(rng, [0, 0.05])].copy()
    for name in "yxvwgckd":
        if rng.random() < 0.3:
            frame[name] = frame[name].mask(rng.random(len(frame)) < 0.05)
    indexed = frame.set_index(["id", "t"])
    for name, k in {"x_1": 1, "v_2": 2, "v_1": 1, "x_f": -1, "g_1": 1}.items():
        earlier = pd.MultiIndex.from_arrays([frame.id, frame.t - k])
        frame[name] = indexed[name[0]].reindex(earlier).to_numpy()
    return frame.assign(v_d=frame.v - frame.v_1)


def with_index(frame, rng):
    """The frame with the columns ``time`` and ``z``, and the name of the index."""
    quarters = pd.period_range("1990Q1", periods=PERIODS, freq="Q")
    years = np.arange(PERIODS) + 1980
    times = pick(rng, [years, quarters, quarters.to_timestamp(), quarters.astype(str)])
    z = pick(rng, [rng.random(len(frame)), rng.random(PERIODS)[frame.t]])
    return frame.assign(time=times.take(frame.t), z=z), pick(rng, ["z", "z", "time", None])


def dressed(frame, rng):
    """The same values, shuffled and in other containers. The first row label is the entity."""
    frame = frame.drop(columns=[*LAGS.values(), "v_1"]).assign(row=np.arange(len(frame)))
    frame = frame.sample(frac=1, random_state=rng)
    if backend := pick(rng, [None, None, "numpy_nullable", "pyarrow"]):
        names = [*"yxvuwkdg", "id"]
        frame[names] = frame[names].convert_dtypes(dtype_backend=backend)
    if rng.random() < 0.5:
        return frame.set_index(["id", "time"])
    return frame.set_axis(frame.id.to_numpy())  # labels that repeat
