"""How often each model finds the true groups on designs other than the paper's.

    python benchmarks/group_study.py --replications 100 --store group_study.jsonl

Each replication is appended to the store as it finishes, so a stopped study resumes.
"""

from __future__ import annotations

import argparse
import json
import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from designs import Design
from joblib import Parallel, delayed

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, metrics
from fcqr.exceptions import FcqrWarning

THREE = {
    "plain": Design(),
    "one regressor": Design(n_terms=1, q=0.25),
    "five regressors": Design(n_terms=5, separation=1.0),
    "unequal error scales": Design(unequal_scales=True, q=0.75),
    "serial correlation": Design(serial=0.6),
    "serial correlation, time as index": Design(serial=0.6, index="time"),
    "common shocks": Design(shocks=True),
    "direct effects of the index": Design(direct=True),
    "outlying entities": Design(outlying=3),
    "heteroskedastic t(3) errors": Design(heteroskedastic=True),
    "index by entity, unbalanced": Design(index="entity", unbalanced=True, q=0.25),
    "mean model": Design(q=None),
    "linear model": Design(index="none"),
}
DESIGNS = {
    **THREE,
    **{f"{name}, one group": replace(design, sizes=(60,)) for name, design in THREE.items()},
    "two groups": Design(sizes=(25, 25), n_terms=3),
    "four groups": Design(sizes=(15,) * 4, n_terms=4, q=0.75, separation=1.0),
    "five groups": Design(sizes=(12,) * 5),
    "six groups": Design(sizes=(12,) * 6, n_terms=3),
    "unequal sizes (45, 10, 5)": Design(sizes=(45, 10, 5)),
}


def replicate(name: str, replication: int) -> dict[str, Any]:
    """Fit one panel with up to seven groups."""
    design = DESIGNS[name]
    frame, formula, truth = design.draw([zlib.crc32(name.encode()), replication])
    keys: dict[str, Any] = {"entity": "entity", "time": "time"}
    options: dict[str, Any] = {"max_groups": 7, "n_jobs": 1, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FcqrWarning)
        if design.index == "none":
            results = PanelGroupQuantReg.from_formula(formula, frame, **keys).fit(**options)
        elif design.q is None:
            results = PanelFCReg.from_formula(formula, frame, index="z", **keys).fit(**options)
        else:
            model = PanelFCQuantReg.from_formula(formula, frame, index="z", **keys)
            results = model.fit(design.q, **options)
    return {
        "design": name,
        "replication": replication,
        "error": results.n_groups - len(design.sizes),
        "nmi": metrics.nmi(results.groups.loc[truth.index].to_numpy(), truth.to_numpy()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--store", type=Path, default=Path("group_study.jsonl"))
    parser.add_argument("--only", default="", help="run the designs whose name holds this text")
    parser.add_argument("--table", type=Path, help="also write the table to this CSV file")
    args = parser.parse_args()

    lines = args.store.read_text().splitlines() if args.store.exists() else []
    rows = [json.loads(line) for line in lines if line.endswith("}")]
    done = {(row["design"], row["replication"]) for row in rows}
    names = [name for name in DESIGNS if args.only in name]
    tasks = [(name, r) for r in range(args.replications) for name in names if (name, r) not in done]
    with args.store.open("a", buffering=1) as store:
        pool = Parallel(args.n_jobs, return_as="generator")
        for row in pool(delayed(replicate)(*task) for task in tasks):
            store.write("\n" + json.dumps(row))
            rows.append(row)

    runs = pd.DataFrame(rows).query("replication < @args.replications")
    table = runs.groupby("design").agg(
        runs=("error", "size"),
        too_few=("error", lambda error: round(100 * (error < 0).mean(), 1)),
        right=("error", lambda error: round(100 * (error == 0).mean(), 1)),
        too_many=("error", lambda error: round(100 * (error > 0).mean(), 1)),
        nmi=("nmi", lambda nmi: round(nmi.mean(), 3)),
    )
    print(table.loc[names].to_string())
    if args.table:
        table.loc[names].to_csv(args.table)


if __name__ == "__main__":
    main()
