import csv
import io
import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupReg
from fcqr.datasets import load_texas_housing
from fcqr.exceptions import ExtremeQuantileWarning
from fcqr.text import for_latex

NAMES = ["<b>", "R&D_%", "a,b", "$x$", "=1+1", '"q" \\input{x} #~^', "[1]\n*", "Łódź β 北ð"]
SHOWN = [name.replace("\n", "\\n") for name in NAMES]


@pytest.fixture(scope="module")
def awkward(frame):
    """The summary of a fit in which the names are those of groups, terms and the response."""
    rows = frame.dropna()
    exog = rows[["x1", "x2"]].set_axis(["@SUM(A1)", "<i>_&" + "long_name" * 6], axis=1)
    model = PanelFCReg(rows["y"].rename("-y^2"), exog, entity=rows["firm"], index=rows["z"])
    groups = {f"f{i:02}": NAMES[i % len(NAMES)] for i in range(12)}
    return model.fit(groups=groups, pooled_bandwidth=0.5, n_jobs=1).summary()


def table(summary, title):
    return next(table for table in summary.tables if table.title.startswith(title))


def test_every_model_has_a_statsmodels_summary_that_fits_a_terminal(each):
    summary = each.summary()
    assert isinstance(summary, Summary)
    assert max(map(len, str(summary).splitlines())) <= 80
    chosen = "Method: refined" in " ".join(str(summary).split()) and each.n_groups > 1
    assert not chosen or "cannot show that two groups differ" in summary.extra_txt
    notes = summary.extra_txt.splitlines()[1:]
    assert len({note.partition("] ")[2] for note in notes}) == len(notes)
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


def test_the_summary_names_the_method_and_what_was_dropped(results):
    summary = results.summary()
    assert ["Dep. Variable:", "y", "Method:", "refined"] in summary.tables[0].data
    assert ["Dropped, missing:", "1"] in [row[:2] for row in summary.tables[0].data]


def test_the_summary_prints_what_the_frames_hold(results, frame):
    rows = list(csv.reader(io.StringIO(table(results.summary(0.1), "Group 2").as_csv())))
    assert rows[1] == ["term", "z", "coef", "std err", "df", "P>|t|", "[0.05", "0.95]"]
    printed = np.array([row[2:4] + row[6:] for row in rows[6:]], dtype=float)
    quartiles = np.quantile(frame.dropna()["z"], [0.25, 0.5, 0.75], method="inverted_cdf")
    columns = ["coef", "std_err", "lower", "upper"]
    np.testing.assert_allclose(printed[0], results.average_effects(0.1).loc[(2, "x2"), columns])
    curve = results.coef_frame(quartiles, 0.1).query("group == 2 and term == 'x2'")
    np.testing.assert_allclose(printed[1:], curve[columns])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_numbers_keep_their_digits_at_any_scale(frame, scale):
    rows = frame.assign(y=frame["y"] * scale, z=frame["z"] + 1e6)
    model = PanelFCQuantReg.from_formula("y ~ x1 + x2", rows, entity="firm", index="z")
    results = model.fit(groups="kind", pooled_bandwidth=0.3, n_jobs=1)
    cells = table(results.summary(), "Group large").data
    expected = results.average_effects().loc[("large", "x1")]
    assert float(cells[1][2]) / expected["coef"] == pytest.approx(1, rel=1e-3)
    assert float(cells[1][3]) / expected["std_err"] == pytest.approx(1, rel=1e-3)
    assert len({row[1] for row in cells[2:5]}) == 3


def test_names_stay_text_in_html(awkward):
    tags, texts = set(), []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    Reader().feed(awkward._repr_html_() + table(awkward, "Groups")._repr_html_())
    assert tags <= {"table", "caption", "thead", "tr", "th", "td", "p", "br", "span"}
    assert all(name in "".join(texts) for name in [*SHOWN, "<i>_&"])
    assert all(text.count("$") < 2 for text in texts)


def test_names_stay_text_in_csv(awkward):
    rows = csv.reader(io.StringIO(awkward.as_csv()), quoting=csv.QUOTE_NONNUMERIC)
    texts = {cell for row in rows for cell in row if isinstance(cell, str)}
    assert {*SHOWN, "'=1+1", "'@SUM(A1)", "'-y^2"} - {"=1+1"} <= texts
    assert not any(text.startswith(("=", "+", "-", "@")) for text in texts)


def test_latex_escapes():
    assert for_latex("R&D_% --é") == r"R\&D\_\% -{}-\'{e}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_within_the_margins(awkward, results, levels, tmp_path):
    body = "".join(each.as_latex() for each in (awkward, results.summary(), levels.summary()))
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "s.tex").write_text(f"{preamble}\n{body}\\end{{document}}\n", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "s.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Overfull" not in run.stdout


def test_warnings_and_lost_entities_reach_the_notes(frame):
    rows = frame.assign(x1=frame["x1"].mask(frame["firm"] == "f04"))
    model = PanelFCQuantReg.from_formula("y ~ x1 + x2", rows, entity="firm", index="z")
    with pytest.warns(ExtremeQuantileWarning) as caught:
        results = model.fit(0.02, groups="kind", pooled_bandwidth=0.3, n_jobs=1)
    notes = results.summary().extra_txt
    assert all(str(warning.message) in notes for warning in caught)
    assert "complete row are left out: f04." in notes


def test_the_first_note_says_which_effects_change():
    rng = np.random.default_rng(1)
    x1, x2, z, noise = rng.normal(size=(4, 1200))
    rows = pd.DataFrame({"id": np.arange(1200) // 60, "x1": x1, "x2": x2, "z": z})
    rows["y"] = x1 + z * x2 + noise
    results = PanelFCReg.from_formula("y ~ x1 + x2", rows, entity="id", index="z").fit(n_groups=1)
    flat = results.test_constancy()["pvalue"][1, "x1"]
    assert results.summary().extra_txt.splitlines()[1] == (
        "[1] The effect of x2 (p < 0.001) changes with z. There is no evidence that the effect of "
        f"x1 (p = {flat:.2f}) changes with z."
    )


def test_a_single_regressions_column_is_named_as_in_the_other_tables(results):
    header, first = results.average(group=1).summary().tables[0].data[:2]
    assert header[1] == "coef"
    assert float(first[1]) == pytest.approx(results.average_effects()["coef"].iloc[0], abs=1e-4)


def test_outlying_entities_are_named(frame):
    rows = frame.assign(y=frame["y"] + np.where(frame["firm"] == "f09", 15 * frame["x2"], 0))
    model = PanelFCQuantReg.from_formula("y ~ x1 + x2", rows, entity="firm", index="z")
    results = model.fit(groups="kind", pooled_bandwidth=0.3, n_jobs=1)
    assert results.membership["outlying"]["f09"]
    assert any(
        "outlying" in note and "f09" in note for note in results.summary().extra_txt.split("\n")
    )


def test_the_summary_reads_from_the_model_to_the_members_to_the_estimates(results, model):
    summary = results.summary()
    titles = [table.title for table in summary.tables[1:]]
    assert titles == [
        "Groups",
        "Group 1 (7 entities)",
        "Group 2 (5 entities)",
        "Direct effect of z",
    ]
    members = [row[-1] for row in table(summary, "Groups").data]
    assert members[0] == "members" and members[2] == "f00, f01, f02, f03, f04"
    assert "inf" not in str(summary).split() and "ratio" not in str(summary).split()
    paper = model.fit(method="paper", bandwidth=0.3, pooled_bandwidth=0.3, n_jobs=1).summary()
    assert table(paper, "Group selection").data[0][:3] == ["groups", "deviation", "ratio"]


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
def test_one_group_takes_a_screen_and_five_notes_with_its_findings_first():
    keys = {"entity": "city", "index": "inventory", "time": "month"}
    model = PanelFCQuantReg.from_formula(
        "price_growth ~ sales_growth", load_texas_housing(), **keys
    )
    results = model.fit()
    notes = results.summary().extra_txt.splitlines()[1:]
    assert len(str(results.summary()).splitlines()) <= 55 and len(notes) == 5
    assert "changes with inventory" in notes[0] and "form groups" in notes[1]
    assert "too sparse" in notes[3] and "common shocks" in notes[2]


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
def test_levels_and_horizons_say_where_an_effect_changes():
    rng, entity = np.random.default_rng(0), np.repeat(np.arange(30), 60)
    x, z, noise = rng.normal(size=(3, len(entity)))
    rows = pd.DataFrame({"id": entity, "t": np.tile(range(60), 30), "x": x, "z": z})
    rows["y"] = x * np.tanh(z) + noise
    model = PanelFCQuantReg.from_formula("y ~ x", rows, entity="id", index="z", time="t")
    levels = model.fit_quantiles([0.3, 0.7], n_groups=1).summary().extra_txt
    assert "[1] The effect of x changes with z at q = 0.3 (p < 0.001), 0.7 (p < 0.001)." in levels
    paths = model.fit_horizons([0, 2], shared_groups=False).summary().extra_txt
    assert "at horizon 0 (p < 0.001); elsewhere there is no evidence of that." in paths


def test_html_cells_carry_their_own_spacing_and_no_colour(results):
    page = results.summary().as_html()
    cells = re.findall(r"<t[dh][ >][^>]*", page)
    assert cells and all("padding" in cell for cell in cells)
    assert set(re.findall(r"(?:color|background): (\w+)", page)) == {"inherit", "transparent"}


def test_a_control_without_an_interval_is_explained(frame):
    rows = frame.assign(w=frame["z"] * (frame["firm"] == "f03"))
    model = PanelGroupReg.from_formula("y ~ x1 + x2", rows, entity="firm", controls="w")
    summary = model.fit(groups="kind", cov_type="entity", n_jobs=1).summary()
    assert "nan" in table(summary, "Controls").data[1]
    assert "A control's interval is NaN (w): too few" in summary.extra_txt
