"""The scorecard's arithmetic, and a small run of it."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scorecard import drawn, figures, heldout, measures
from scorecard.designs import DESIGNS

from fcqr.runtime import quiet

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "score.py"


def shares(count, runs=100):
    return figures.resampled([{"false groups": k < count} for k in range(runs)], 0.5)


def test_a_shares_error_is_the_binomial_one():
    row = figures.table({"design": shares(20)}).loc["design", "false groups"]
    assert row.value == 0.2
    assert row.error == pytest.approx(np.sqrt(0.2 * 0.8 / 100), rel=0.15)


@pytest.mark.parametrize(("count", "verdict"), [(30, "worse"), (22, ""), (10, "better")])
def test_commits_are_compared_run_by_run(count, verdict):
    row = figures.table({"d": shares(count)}, {"d": shares(20)}).loc["d", "false groups"]
    changed = abs(count - 20) / 100
    assert row.verdict == verdict
    assert row["error of change"] == pytest.approx(np.sqrt(changed * (1 - changed) / 100), rel=0.2)


def test_the_rival_is_the_linear_quantile_regression():
    data = drawn.persistent(0, n=5, t=31).drop(columns="g")
    theirs = smf.quantreg("y ~ x1 + x2 + z + C(id)", data).fit(0.3, p_tol=1e-9, max_iter=5000)
    np.testing.assert_allclose(heldout.linear(data, data, 0.3), theirs.fittedvalues, atol=1e-3)


@pytest.mark.processes
def test_a_small_scorecard_runs_and_writes_its_tables(tmp_path):
    options = ["--only", "^independent, q", "--runs", "3", "--n-jobs", "1"]
    folders = ["--store", tmp_path / "store", "--tables", tmp_path]
    subprocess.run([sys.executable, SCRIPT, *options, *folders], check=True)
    table = pd.read_csv(tmp_path / "score_intervals.csv", index_col=0)
    assert float(table.loc["independent, q=0.5", "pointwise cover"].split()[0]) > 70


def test_a_warning_is_counted_although_a_study_holds_warnings_back():
    design = DESIGNS["random walks, mean"]
    with quiet():
        assert measures.fit(design, design.draw(0), n_groups=2).doubted
