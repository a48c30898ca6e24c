"""Input that must be refused, with the cause and the remedy."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from fcqr import PanelGroupReg
from fcqr.exceptions import DataError, FormulaError, InputError, OptionError, SizeLimitError


def with_cell(frame, column, value):
    values = frame[column].astype(object)
    values.iloc[3] = value
    return frame.assign(**{column: values})


def as_text(frame, column, form):
    return frame.assign(**{column: frame[column].map(form)})


def dates(frame):
    return pd.date_range("2001-01-01", periods=40, freq="MS").take(frame.t - 1981)


TEXT = {
    "decimal comma": (lambda v: f"{v:.2f}".replace(".", ","), r"'-?\d+,\d\d'.*decimal=\",\""),
    "thousands": (lambda v: f"{1000 + abs(v) * 1000:,.0f}", r"'\d+,\d{3}'.*thousands=\",\""),
    "per cent": (lambda v: f"{v:.0%}", r"'-?\d+%'.*str\.replace"),
    "currency": (lambda v: f"${abs(v):.2f}", r"'\$\d.*str\.replace"),
    "plain": (lambda v: f"{v:.2f}", r"pd\.to_numeric"),
}


@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize("kind", TEXT)
def test_numbers_as_text(model, clean, column, kind):
    form, message = TEXT[kind]
    with pytest.raises(DataError, match=f"'{column}' holds numbers as text.*{message}"):
        model.build(as_text(clean, column, form))


@pytest.mark.parametrize("marker", ["..", "n/a", "#DIV/0!"])
@pytest.mark.parametrize(
    "term", ["x", "np.log(x)", "center(x)", "lag(x)", "I(x == 1)", "np.sinc(x)"]
)
def test_one_stray_marker_never_makes_dummies(quantile, clean, marker, term):
    for frame in (with_cell(clean, "x", marker), with_cell(as_text(clean, "x", str), "x", marker)):
        with pytest.raises(DataError, match=rf"'x' holds numbers as text.*na_values=\['{marker}"):
            quantile.build(frame, f"y ~ {term}")


def test_numbers_as_text_are_categories_only_inside_c(quantile, clean):
    for kind in (str, "category"):
        frame = clean.assign(k=clean.k.astype(str).astype(kind))
        with pytest.raises(DataError, match=r"write C\(k\)"):
            quantile.build(frame, "y ~ x + k")
        assert list(quantile.fit(frame, "y ~ x + C(k)").params) == ["C(k)[T.2]", "x"]


FRAMES = {
    "case": (lambda f: f.rename(columns={"x": "X"}), "nearest name is 'X'"),
    "spaces": (lambda f: f.rename(columns={"id": " id "}), "nearest name is ' id '"),
    "typo": (lambda f: f.rename(columns={"id": "ids"}), "nearest name is 'ids'"),
    "date regressor": (lambda f: f.assign(x=dates(f)), r"'x' holds dates.*\.dt\.year"),
    "date text": (lambda f: f.assign(x=dates(f).astype(str)), "'x' holds dates"),
    "period regressor": (lambda f: f.assign(x=dates(f).to_period("M")), "'x' holds dates"),
    "day or month": (lambda f: f.assign(t=dates(f).strftime("%d/%m/%Y")), "either way.*%d/%m"),
    "short year": (lambda f: f.assign(t=dates(f).strftime("%b-%y")), "two-digit years"),
    "stray time": (
        lambda f: with_cell(f.assign(t=dates(f).astype(str)), "t", "Total"),
        "'t' mixes.*'Total'",
    ),
    "no such day": (
        lambda f: with_cell(f.assign(t=dates(f).astype(str)), "t", "2001-02-30"),
        "'2001-02-30', which cannot be read",
    ),
    "unordered time": (lambda f: as_text(f, "t", "wave {}".format), "order is unknown"),
    "repeated pair": (lambda f: pd.concat([f, f[45:46]]), r"repeated \(id, t\).*\('e01', 1986\)"),
    "repeated name": (lambda f: pd.concat([f, f.x], axis=1), "more than one column named 'x'"),
    "infinite": (lambda f: with_cell(f, "w", np.inf), "'w' is infinite.*labelled 3; id 'e00'"),
    "infinite response": (lambda f: with_cell(f, "y", -np.inf), "'y' is infinite"),
    "huge": (lambda f: with_cell(f, "x", 1e300), "'x' has values of size 1e\\+300"),
    "padded entity": (lambda f: with_cell(f, "id", "e00 "), "both 'e00' and 'e00 '"),
    "entity in two cases": (lambda f: with_cell(f, "id", "E00"), "'E00', 'e00'.*only in case"),
    "category in two cases": (lambda f: with_cell(f.assign(w=f.g), "w", "NORTH"), "'NORTH'"),
    "rounded entity codes": (lambda f: f.assign(id=2.0**62 + f.index // 40), "Read it as text"),
    "lists": (lambda f: f.assign(x=[[1, 2]] * len(f)), "'x' holds containers"),
    "complex": (lambda f: f.assign(x=f.x + 1j), "'x' holds complex"),
    "fixed term": (lambda f: f.assign(w=f.index // 40 / 3), "'w' is constant.*entity effect"),
    "fixed response": (lambda f: f.assign(y=1.0), "response 'y' is constant"),
    "collinear": (lambda f: f.assign(w=1e6 - 2 * f.x + f.index // 40), "'x', 'w' are collinear"),
    "one row each": (lambda f: f[f.t == 1990], "too short.*needs more than"),
    "no rows": (lambda f: f[:0], "no rows"),
    "empty column": (lambda f: f.assign(w=None), "No rows are left.*'w' in 320"),
    "not a frame": (lambda f: f.to_numpy(), "must be a pandas DataFrame"),
    "wide": (lambda f: f.pivot(index="t", columns="id"), "several header rows"),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_unusable_frames(model, clean, kind):
    change, message = FRAMES[kind]
    with pytest.raises(DataError, match=message):
        model.build(change(clean))


@pytest.mark.parametrize(
    "formula, error, message",
    [
        ("y ~ x + inf", FormulaError, r'Q\("inf"\)'),
        ("y ~ x + class", FormulaError, r'Q\("class"\)'),
        ("y ~ x + np.log(house price)", FormulaError, r'Q\("house price"\)'),
        ("y ~ x + gdp.pc", FormulaError, r'Q\("gdp.pc"\)'),
        ("y ~ 1", FormulaError, "no regressors"),
        ("y ~ x + y", FormulaError, "among the regressors"),
        ("x + w", FormulaError, "one response"),
        ("y + w ~ x", FormulaError, "one response"),
        ("y ~ (x", FormulaError, "cannot be parsed"),
        ("y ~ log(w)", FormulaError, "Write np.log"),
        ("y ~ count^2", FormulaError, r"I\(x\*\*2\)"),
        ("y ~ x | k", FormulaError, "entity= are always fitted"),
        ("y ~ lag(x, 0.5)", FormulaError, "whole number"),
        ("y ~ C(g, Treatment('west'))", FormulaError, "west"),
        ("y ~ np.log(count)", DataError, r"np\.log\(count\) is infinite in \d+ rows \(labelled"),
        ("y ~ center(np.log(count))", DataError, "is infinite in"),
        ("np.log(x) ~ w", DataError, r"np\.log\(x\) is undefined"),
        ("g ~ x", DataError, "'g' holds text"),
        ("y ~ x + id", DataError, "constant within every entity"),
        ("y ~ x + lag(x) + diff(x)", DataError, "collinear"),
        ("y ~ cr(x, df=3)", DataError, "constraints='center'"),
    ],
)
def test_unusable_formulas(model, clean, formula, error, message):
    frame = clean.assign(**dict.fromkeys(["inf", "class", "house price", "gdp.pc"], clean.w))
    with pytest.raises(error, match=message):
        model.build(frame, formula)


@pytest.mark.parametrize("term", ["v", "np.log(v)", "I(x * v)", "lag(v)", "max(x * v)", "clean.w"])
def test_the_callers_data_never_stands_in_for_a_column(model, clean, term):
    v = clean.w  # noqa: F841
    with pytest.raises(DataError, match="is missing from the frame.*Your variable"):
        model.build(clean, f"y ~ x + {term}")


@pytest.mark.parametrize(
    "formula, change, message",
    [
        ("y ~ x + z", {}, "'z' is the index 'z' itself.*absorbs"),
        ("y ~ x + np.exp(z)", {}, "function of it"),
        ("y ~ x + w", {"w": lambda f: 3 * f.z**2}, "'w' is the index 'z' itself, or a function"),
        ("y ~ x + x:z", {}, "absorbs its product with the index"),
        ("y ~ x", {"z": lambda f: f.k}, "too few distinct values: 2.*at least 5"),
        (
            "y ~ x + GroupTrend",
            {"z": lambda f: f.index // 40},
            "constant within.*absorb GroupTrend",
        ),
        ("y ~ x", {"z": lambda f: f.z.astype(str)}, "'z' holds numbers as text"),
        ("y ~ x", {"z": lambda f: f.z / (f.t != 1990)}, "index 'z' is infinite in 8 rows"),
        ("y ~ x", {"z": lambda f: dates(f).strftime("%Y%m").astype(int)}, "form yyyymm"),
    ],
)
def test_unusable_indexes(indexed, clean, formula, change, message):
    with pytest.raises(DataError, match=message):
        indexed.build(clean.assign(**change), formula)


def test_every_entity_too_short_for_its_own_fit(model, clean):
    with pytest.raises(DataError, match="short|too few|rows"):
        model.fit(clean[clean.t < (1986 if model.has_index else 1984)], n_groups=2)


@pytest.mark.parametrize(
    "options, message",
    [
        *[({"q": q}, "between 0 and 1") for q in (0, 1, 50, np.nan)],
        ({"tau": 0.5}, "q="),
        ({"quantile": 0.5}, "q="),
        ({"n_groups": 9}, "n_groups=9.*8"),
        ({"bandwidth": 0}, "above 0"),
        ({"pooled_bandwidth": -1.0}, "above 0"),
    ],
)
def test_unusable_options(quantile, clean, options, message):
    with pytest.raises(OptionError, match=message):
        quantile.fit(clean, **options)


def test_prediction_names_what_it_cannot_use(model, clean):
    results = model.fit(clean, "y ~ x + g", n_groups=2)
    for frame, message in [
        (with_cell(clean, "id", "e99"), "'id' has entities.*'e99'"),
        (with_cell(clean, "g", "west"), "g has categories.*'west'"),
        (with_cell(clean, "x", ".."), "'x' holds numbers as text"),
        (with_cell(clean, "x", np.inf), "'x' is infinite"),
        (clean.drop(columns="x"), "'x' is missing"),
    ]:
        with pytest.raises(DataError, match=message):
            results.predict(frame)


@pytest.mark.parametrize(
    "right",
    [
        "C(row)",
        "name",
        "bs(x, df=10**7)",
        "C(count):C(t)",
        "*".join(f"lag(x, {k})" for k in range(30)),
    ],
    ids=lambda right: right[:15],
)
def test_too_many_columns(model, clean, right):
    frame = clean.assign(row=clean.index, name="r" + clean.index.astype(str))
    with pytest.raises(SizeLimitError, match=r"limit is 50\..*[MG]B"):
        model.build(frame, f"y ~ {right}")


CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
import numpy as np, pandas as pd, fcqr

for rows, entities, right in [
    (20_000_001, 100, "x"),
    (1_000_005, 200_001, "x"),
    (2_000_000, 100, "C(x)"),
    (2_000_050, 100, "+".join(f"I(x**{k})" for k in range(50))),
]:
    row = np.arange(rows, dtype=np.int32)
    frame = pd.DataFrame({"row": row, "id": row % entities, "x": row}, copy=False)
    try:
        fcqr.PanelFCQuantReg.from_formula("row ~ " + right, frame, entity="id", index="row")
    except fcqr.exceptions.SizeLimitError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.processes
def test_oversized_panels_are_refused_under_a_memory_cap(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    lines = run.stdout.splitlines()
    assert len(lines) == 4, run.stderr
    for line, limit in zip(lines, ["20,000,000", "200,000", "50", "100,000,000 cells"]):
        assert f"the limit is {limit}." in line and "B of memory" in line


def test_only_the_papers_method_is_limited_by_its_tree():
    row = np.arange(20_001 * 5)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(len(row), 2)), columns=["x", "e"])
    frame = frame.assign(id=row // 5, y=2 * frame.x + frame.e)
    model = PanelGroupReg.from_formula("y ~ x", frame, entity="id")
    with pytest.raises(SizeLimitError, match=r'20,000\. .*3\.2 GB.*default, method="refined"'):
        model.fit(method="paper")
    assert model.fit(n_groups=1).params.to_numpy().item() == pytest.approx(2, abs=0.02)


def csv(frame, before="", encoding="utf-8", **options):
    return io.BytesIO((before + frame.to_csv(index=False, **options)).encode(encoding))


def excel(frame, **options):
    pytest.importorskip("openpyxl")
    file = io.BytesIO()
    frame.to_excel(file, index=False, **options)
    return pd.read_excel(file)


@pytest.mark.parametrize(
    "read, message",
    [
        (lambda f: pd.read_csv(csv(f, sep=";")), "sep=';'"),
        (lambda f: pd.read_csv(csv(f, sep=";", decimal=",")), "sep=';'"),
        (lambda f: pd.read_csv(csv(f, sep=";", decimal=","), sep=";"), 'decimal=","'),
        (lambda f: pd.read_csv(csv(f, sep="\t")), r"sep='\\t'"),
        (lambda f: pd.read_csv(csv(f, "Table 1\n")), "title row"),
        (lambda f: pd.read_csv(csv(f, "Table 1" + "," * 9 + "\n")), "title row"),
        (lambda f: pd.read_csv(csv(f, encoding="utf-16"), encoding="latin-1"), "utf-16"),
        (lambda f: pd.read_csv(csv(f, encoding="utf-8-sig"), encoding="latin-1"), "utf-8-sig"),
        (lambda f: pd.read_csv(io.BytesIO(csv(f).getvalue() * 2)), "repeat the header"),
        (lambda f: excel(f, startrow=2), "title row"),
        (lambda f: excel(with_cell(f, "x", "..")), r"na_values=\['\.\.'\]"),
    ],
)
def test_misread_files(quantile, clean, read, message):
    with pytest.raises(InputError, match=message):
        quantile.build(read(clean))


def test_files_that_pandas_reads_correctly(quantile, clean):
    want = quantile.fit(clean, n_groups=2).params
    padded = clean.assign(t=dates(clean)).reindex([-1, *clean.index, -2])
    for frame in (
        pd.read_csv(csv(padded, encoding="utf-8-sig", date_format="%d %b %Y")),
        excel(padded),
    ):
        np.testing.assert_allclose(quantile.fit(frame, n_groups=2).params, want, atol=1e-8)
