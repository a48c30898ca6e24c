"""Whether the default reports groups only when they are real, and how sure it says they are.

    python benchmarks/evidence_study.py one-group short two-groups holdout --tables docs/tables

Each replication is appended to the store as it finishes, so a stopped study resumes. The UK and
US panels are read from the folder FCQR_PANELS. "two-groups" also runs on release 0.1.0, with a
store of its own.
"""

import argparse
import json
import warnings
from pathlib import Path

import evidence_designs as designs
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fcqr
from fcqr import metrics

FIRST_SEED = 10_000  # the method was developed on seeds below it


def fit(design, data, **options):
    terms = [name for name in data if name.startswith("x")] + design.effects.split()
    keys = {"entity": "id", "time": design.time}
    if design.model.startswith("PanelFC"):
        keys["index"] = "z"
    else:
        options.pop("pooled_bandwidth", None)
    model = getattr(fcqr, design.model).from_formula("y ~ " + " + ".join(terms), data, **keys)
    return model.fit(n_jobs=1, progress=False, **design.options, **options)


def count(design, data):
    # The groups do not depend on the pooled bandwidth, so its search is spared.
    results, truth = fit(design, data, pooled_bandwidth=1e3), data.groupby("id").g.first()
    error = results.n_groups - truth.nunique()
    row = {"too few": error < 0, "right": error == 0, "too many": error > 0}
    row["adjusted Rand"] = metrics.adjusted_rand(results.groups, truth)
    return results, truth, row


def one_group(design, data):
    results, _, row = count(design, data)
    return {
        "more groups": row["too many"],
        "test rejects": results.test_homogeneity().pvalue <= 0.05,
    }


def two_groups(design, data):
    results, truth, row = count(design, data)
    if row["right"] and "possible" in results.membership:
        names = pd.crosstab(truth, results.groups).idxmax(axis=1)
        possible = results.membership.possible
        row["possible holds"] = np.mean([k in some for k, some in zip(truth.map(names), possible)])
        row["possible is one"] = (possible.map(len) == 1).mean()
    return row


def holdout(design, data):
    pvalues = fit(design, data).holdout().test_difference(1, 2).pvalue
    return {"x1 differs": pvalues["x1"] <= 0.05, "no p-value": pvalues.isna()["x1"]}


PARTS = {
    "one-group": (designs.ONE_GROUP, one_group),
    "short": (designs.SHORT, one_group),
    "two-groups": (designs.TWO_GROUPS, two_groups),
    "holdout": (designs.FORCED, holdout),
}


def replicate(part, name, replication):
    cells, measure = PARTS[part]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fcqr.exceptions.FcqrWarning)
        row = measure(cells[name], cells[name].draw(FIRST_SEED + replication))
    measures = {key: float(value) for key, value in row.items()}
    return {"part": part, "design": name, "replication": replication} | measures


def table(runs, part):
    """Means by design and, where they aim at one value, over all. Shares are in per cent."""
    cells = (
        runs[runs.part == part]
        .drop(columns=["part", "replication"])
        .dropna(axis=1, how="all")
        .groupby("design")
    )
    means = cells.mean().reindex(list(PARTS[part][0])).dropna(how="all")
    if part not in ("two-groups", "holdout"):
        means.loc["mean"] = means.mean()
    shares = [name for name in means if name != "adjusted Rand"]
    means[shares] = (100 * means[shares]).round(1)
    means.insert(0, "runs", cells.size().astype("Int64"))
    return means.round(3)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--store", type=Path, default=Path("build/evidence_study.jsonl"))
    parser.add_argument("--tables", type=Path, help="also write the tables to this folder")
    args = parser.parse_args()

    args.store.parent.mkdir(parents=True, exist_ok=True)
    lines = args.store.read_text().splitlines() if args.store.exists() else []
    rows = [json.loads(line) for line in lines if line.endswith("}")]
    done = {(row["part"], row["design"], row["replication"]) for row in rows}
    tasks = [
        (part, name, replication)
        for replication in range(args.replications)
        for part in args.parts
        for name in PARTS[part][0]
        if (part, name, replication) not in done
    ]
    with args.store.open("a", buffering=1) as store:
        pool = Parallel(args.n_jobs, return_as="generator")
        for row in pool(delayed(replicate)(*task) for task in tasks):
            store.write("\n" + json.dumps(row))
            rows.append(row)

    runs = pd.DataFrame(rows).query("replication < @args.replications")
    for part in args.parts:
        means = table(runs, part)
        print(f"\n{part}\n{means.to_string()}")
        if args.tables:
            means.to_csv(args.tables / f"evidence_{part.replace('-', '_')}.csv")


if __name__ == "__main__":
    main()
