import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "house_prices.py"


@pytest.mark.processes
def test_the_script_makes_tables_curves_and_maps(panels, tmp_path, monkeypatch):
    pytest.importorskip("geopandas")
    files = [panels / "us_state_house_prices.csv", "--shapes", panels / "us_states.geojson"]
    options = "--start 2008Q1 --quantiles 0.5 --n-groups 2 --stability 1 --holdout --n-jobs 1 --out"
    monkeypatch.setattr(sys, "argv", list(map(str, [SCRIPT, *files, *options.split(), tmp_path])))
    runpy.run_path(str(SCRIPT), run_name="__main__")
    pictures = {path.stem for path in tmp_path.glob("*.png")}
    assert pictures == {"curves_q0.5", "map_q0.5", "transitions"}
    assert pd.read_csv(tmp_path / "groups.csv")["0.5"].agg(["size", "nunique"]).tolist() == [51, 2]
    assert str(51 * 53) in (tmp_path / "summary_q0.5.txt").read_text()
    assert pd.read_csv(tmp_path / "stability.csv")["nmi"].between(0, 1).tolist() == [True]
    assert pd.read_csv(tmp_path / "holdout.csv")["pvalue"].between(0, 1).tolist() == [True] * 2
