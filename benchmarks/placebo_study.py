"""fcqr.simulation.placebo on the manual's three house-price models, with default options.

    python benchmarks/placebo_study.py --replications 100 --table docs/tables/placebo.csv

The UK and US panels are read from the folder FCQR_PANELS. A stopped study resumes.
"""

import argparse
import os
import warnings
from pathlib import Path

import pandas as pd
from house_prices import FORMULA, build_model, read_panel

from fcqr import PanelFCQuantReg
from fcqr.datasets import load_texas_housing
from fcqr.exceptions import FcqrWarning
from fcqr.simulation import placebo


def models():
    folder = Path(os.environ["FCQR_PANELS"])
    uk = read_panel(folder / "uk_house_prices.csv", None, pd.Period("2016Q4"))
    yield "UK", build_model(uk, "lad", FORMULA)
    us = read_panel(folder / "us_state_house_prices.csv", None, None)
    yield "US", build_model(us, "state", FORMULA)
    keys = {"entity": "city", "index": "state_inventory", "time": "month"}
    formula = "price_growth ~ lag(price_growth) + sales_growth"
    yield "Texas", PanelFCQuantReg.from_formula(formula, load_texas_housing(), **keys)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--n-jobs", type=int)
    parser.add_argument("--store", type=Path, default=Path("build/placebo_study"))
    parser.add_argument("--table", type=Path, help="also write the table to this CSV file")
    args = parser.parse_args()
    warnings.simplefilter("ignore", FcqrWarning)
    rows = {}
    for name, model in models():
        results = model.fit(n_jobs=args.n_jobs)
        runs = placebo(results, args.replications, store=args.store / name, n_jobs=args.n_jobs)
        rows[name] = {
            "runs": len(runs),
            "more groups": round(100 * (runs.n_groups > 1).mean(), 1),
            "pointwise coverage": round(100 * runs.coverage.mean(), 1),
            "coverage of averages": round(100 * runs.average_coverage.mean(), 1),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("panel")
    print(table.to_string())
    if args.table:
        table.to_csv(args.table)


if __name__ == "__main__":
    main()
