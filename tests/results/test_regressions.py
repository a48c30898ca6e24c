"""``at``, ``average``, contrasts and the test across levels, and the tables made from them."""

import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import fcqr
from fcqr import PanelFCQuantReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import OptionError

COLUMNS = {"entity": "firm", "time": "quarter"}


def columns(flat):
    return np.column_stack([flat.params, flat.bse, flat.conf_int(0.1)])


def test_a_flat_result_holds_what_the_frames_hold(each):
    group, frame = each.group_sizes.index[1], each.coef_frame(alpha=0.1)
    value = frame["at"].iloc[32]
    expected = frame[(frame["group"] == group) & (frame["at"] == value)]
    names = ["coef_bc", "std_err", "lower", "upper"]
    flat = each.at(value, group=group)
    np.testing.assert_allclose(columns(flat), expected[names])
    averages = each.average_effects(0.1).loc[group]
    np.testing.assert_allclose(columns(each.average(group=group)), averages[names])
    np.testing.assert_allclose(each.average(group=group).pvalues, averages["pvalue"], atol=1e-12)
    assert flat.params.index.tolist() == ["x1", "x2"] and flat.cov_type == each.cov_type
    assert flat.nobs == 5 * 40 - 1


@pytest.mark.parametrize("extra", ["", "time effects", "controls"])
def test_tests_of_constant_slopes_equal_statsmodels(frame, extra):
    rows = frame.dropna().query("kind == 'large'")
    rows = rows.assign(period=rows["quarter"].astype(str), w=rows["z"] * rows["x1"])
    ours = PanelGroupReg.from_formula(
        "y ~ x1 + x2" + " + TimeEffects" * (extra == "time effects"),
        rows,
        controls="w" if extra == "controls" else None,
        **COLUMNS,
    )
    flat = ours.fit(n_groups=1, cov_type="robust", n_jobs=1).average()
    more = {"": "", "time effects": " + C(period)", "controls": " + w"}[extra]
    theirs = smf.ols("y ~ x1 + x2 + C(firm)" + more, rows).fit(cov_type="HC2", use_t=True)
    terms = flat.params.index
    assert terms.tolist() == ["x1", "x2", *["w"] * (extra == "controls")]
    np.testing.assert_allclose(flat.cov_params(), theirs.cov_params().loc[terms, terms], rtol=1e-6)
    hypothesis = f"x1 + {terms[-1]} = 2, x2 = -1"
    for name, normal in (("t_test", {"use_t": False}), ("wald_test", {"use_f": False})):
        ours, expected = getattr(flat, name), getattr(theirs, name)
        scalar = {"scalar": True} if name == "wald_test" else {}
        np.testing.assert_allclose(
            ours(hypothesis).statistic, expected(hypothesis, **scalar).statistic, rtol=1e-6
        )
        np.testing.assert_allclose(
            ours(hypothesis, **normal).pvalue,
            expected(hypothesis, **normal, **scalar).pvalue,
            rtol=1e-4,
        )


def test_a_contrast_finds_the_true_change(results):
    found = results.contrast(0.8, 0.2, group=1)
    high, low = (results.at(value, group=1) for value in (0.8, 0.2))
    np.testing.assert_allclose(found.params, high.params - low.params)
    assert (np.abs(found.params - [0.6, 0]) < 3 * found.bse).all() and found.pvalues["x1"] < 0.01
    # Neighbouring points share their errors, which the contrast must allow for.
    assert (results.contrast(0.5, 0.51, group=1).bse < results.at(0.5, group=1).bse / 2).all()


def test_a_contrast_leaves_out_what_cannot_change(frame):
    rows = frame.assign(w=frame["x1"] * frame["x2"])
    model = PanelFCQuantReg.from_formula(
        "y ~ x1 + const(x2)", rows, index="z", controls="w", **COLUMNS
    )
    results = model.fit(groups="kind", pooled_bandwidth=0.3, n_jobs=1)
    assert results.contrast(0.2, 0.8, group="large").params.index.tolist() == ["x1"]
    flat = results.at(0.5, group="large")
    assert flat.params.index.tolist() == ["x1", "const(x2)", "w"]
    expected = results.controls.loc["w", ["coef", "std_err", "pvalue"]]
    np.testing.assert_allclose([flat.params["w"], flat.bse["w"], flat.pvalues["w"]], expected)


@pytest.mark.parametrize("cov_type", ["robust", "entity", "two-way", "driscoll-kraay"])
def test_equality_tells_a_term_that_moves_the_spread_from_one_that_does_not(cov_type):
    rng = np.random.default_rng(0)
    entity, time = np.divmod(np.arange(20 * 60), 60)
    data = pd.DataFrame({"firm": entity, "quarter": time, "z": rng.uniform(size=60)[time]})
    data = data.assign(x1=rng.uniform(0, 2, 1200), x2=rng.normal(size=1200), all="all")
    data["y"] = data["x2"] + (0.2 + data["x1"]) * rng.normal(size=1200)
    options = {"groups": "all", "cov_type": cov_type, "n_jobs": 1}
    model = PanelFCQuantReg.from_formula("y ~ x1 + x2", data, index="z", **COLUMNS)
    test = model.fit_quantiles(pooled_bandwidth=0.3, **options).test_equality()
    assert test.index.names == ["group", "term"] and list(test) == ["statistic", "pvalue"]
    assert test["pvalue"]["all", "x1"] < 0.001 and test["pvalue"]["all", "x2"] > 0.05
    linear = PanelGroupQuantReg.from_formula("y ~ x1 + x2", data, **COLUMNS).fit(**options)
    gap = linear.contrast(0.75, 0.25)
    assert (np.abs(gap.params - [2 * 0.6745, 0]) < 3 * gap.bse).all()


def test_what_cannot_be_asked_says_why(results, model, levels):
    with pytest.raises(OptionError, match="2 groups. Give group= as one of 1, 2"):
        results.average()
    with pytest.raises(OptionError, match="outside the range of z"):
        results.at(2, group=1)
    with pytest.raises(OptionError, match="two different values"):
        results.contrast(0.5, 0.5, group=1)
    with pytest.raises(OptionError, match="at least two"):
        fcqr.MultiQuantileResults([results]).test_equality()
    options = {"pooled_bandwidth": 0.3, "n_jobs": 1}
    other = model.fit(0.3, groups={f"f{i:02}": i % 2 for i in range(12)}, **options)
    with pytest.raises(OptionError, match="shared_groups=True"):
        fcqr.MultiQuantileResults([results, other]).test_equality()


@pytest.mark.slow
def test_saved_and_pickled_results_give_the_same(levels, model, tmp_path):
    assert levels.model is model and levels[0.5].regroup(1).model is model
    levels.save(tmp_path / "levels.fcqr")
    for again in (fcqr.load(tmp_path / "levels.fcqr"), pickle.loads(pickle.dumps(levels))):
        assert type(again.model) is PanelFCQuantReg and again.model.nobs == model.nobs
        assert again.cov_type == levels.cov_type
        pd.testing.assert_frame_equal(again.test_equality(), levels.test_equality())
        ours, expected = (each[0.5].at(0.4, group=2).cov_params() for each in (again, levels))
        pd.testing.assert_frame_equal(ours, expected)


def test_an_earlier_releases_file_keeps_its_averages():
    results = fcqr.load(Path(__file__).parent / "saved" / "v1" / "quantile.fcqr")
    expected = results.average_effects(0.1).loc[1, ["coef_bc", "std_err", "lower", "upper"]]
    np.testing.assert_allclose(columns(results.average(group=1)), expected)


def test_whole_results_work_or_say_what_to_pass(results, levels):
    for whole in (results, levels):
        with pytest.raises((OptionError, AttributeError), match=r"to_list\(\)"):
            summary_col([whole])
    heads = summary_col(results.to_list()).tables[0].columns.tolist()
    assert heads == ["y (q = 0.5, group 1)", "y (q = 0.5, group 2)"]
    table = pytest.importorskip("maketables").ETable([results, levels]).df
    assert table.shape[1] == 8 and table.columns[1][0] == heads[1]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("library", ["statsmodels", "maketables"])
def test_two_groups_at_three_quantiles_compile_in_latex(levels, library, tmp_path):
    flats = [levels[q].average(group=group) for group in (1, 2) for q in levels]
    heads = [[f"Group {group}" for group in (1, 2) for _ in levels], [f"{q}" for q in levels] * 2]
    packages = ["booktabs"]
    if library == "statsmodels":
        names = list(map(", ".join, zip(*heads)))
        body = summary_col(flats, "%.3f", names, stars=True).as_latex()
    else:
        packages += ["makecell", "tabularx", "threeparttable"]
        if subprocess.run(["kpsewhich", "makecell.sty"], capture_output=True).returncode:
            pytest.skip("LaTeX lacks the packages that maketables needs")
        body = pytest.importorskip("maketables").ETable(flats, model_heads=heads).make("tex")
    for value in levels.average_effects()[["coef_bc", "std_err"]].to_numpy().ravel():
        assert f"{value:.3f}" in body
    preamble = rf"\documentclass{{article}}\usepackage{{{','.join(packages)}}}\begin{{document}}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{body}\n\\end{{document}}\n", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
