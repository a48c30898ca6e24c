"""How often the intervals, bands and tests are right, on simulated panels.

    python benchmarks/coverage_study.py --replications 300 --store build/coverage

Prints each target with the figure reached, and writes the tables of docs/intervals.rst.
Stopped and started again, it goes on from the last finished replication. Use a new store
after changing the estimator.
"""

import argparse
import re
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_designs import DESIGNS, draw
from joblib import Parallel, delayed

import fcqr
from fcqr.exceptions import FcqrWarning

TABLES = Path(__file__).resolve().parents[1] / "docs" / "tables"
INTERIOR = np.linspace(0.1, 0.9, 17)


def fit(design, sample, cov_type, bias):
    columns = {"entity": "entity", "time": "time"}
    options = {"cov_type": cov_type, "n_jobs": 1, "progress": False}
    if design.known_groups:
        options["groups"] = sample.groups
    else:
        # The default method does not use the ratio's threshold, so spare estimating it.
        options["threshold"] = 0
    if design.model == "linear":
        model = fcqr.PanelGroupQuantReg.from_formula(sample.formula, sample.data, **columns)
        return model.fit(**options)
    kind = fcqr.PanelFCReg if design.model == "mean" else fcqr.PanelFCQuantReg
    if design.model == "quantile":
        options["q"] = design.q
    model = kind.from_formula(sample.formula, sample.data, index="z", **columns)
    return model.fit(bias=bias, **options)


def measure(design, sample, results):
    """Errors against the truth; each true group is read from the group with most of it.

    Curves are ``(group, point, term, [centre, lower, upper])``. The first and last points
    are the ends of the sample's range, or of the trimmed levels.
    """
    z = np.unique(sample.data.z)
    ends = INTERIOR if design.model == "linear" else z
    at = np.concatenate([ends[:1], INTERIOR, ends[-1:]])
    inside = (at >= ends[0]) & (at <= ends[-1])
    matched = results.groups.groupby(sample.groups).agg(lambda found: found.mode().iloc[0])
    truth = np.array([sample.coef(group, at) for group in matched.index])

    def curves(uniform):
        frame = results.coef_frame(np.clip(at, ends[0], ends[-1]), uniform=uniform)
        values = frame.set_index("group").loc[matched, ["coef_bc", "lower", "upper"]]
        errors = values.to_numpy().reshape(*truth.shape, 3) - truth[..., None]
        return np.where(inside[:, None, None], errors, np.nan)

    def by_group(frame):
        return np.array([frame.loc[group] for group in matched])

    found = {"pointwise": curves(False), "right_count": results.n_groups == len(matched)}
    if design.joint:
        over = np.linspace(0.1, 0.9, 401) if design.model == "linear" else z
        means = np.array([sample.coef(group, over).mean(axis=0) for group in matched.index])
        averages = by_group(results.average_effects()[["coef_bc", "lower", "upper"]])
        found["average"] = averages - means[..., None]
        found["band"] = curves(True)
        found["pvalue"] = by_group(results.test_constancy().pvalue)
    return found


def replicate(design, number, seed, file):
    sample = draw(design, np.random.default_rng([seed, zlib.crc32(design.name.encode()), number]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FcqrWarning)
        found = [measure(design, sample, fit(design, sample, *pair)) for pair in design.variants]
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_suffix(".draft.npz")
    np.savez(draft, **{name: np.array([one[name] for one in found]) for name in found[0]})
    draft.replace(file)


def covers(errors):
    """One where the interval holds the truth, zero where not, NaN where there is none."""
    lower, upper = errors[..., 1], errors[..., 2]
    return np.where(np.isnan(lower), np.nan, (lower <= 0) & (upper >= 0))


def summarise(found):
    """The measures of one design and variant, from arrays with replications first."""
    errors = found["pointwise"]
    interior, hit = errors[:, :, 1:-1], covers(errors)
    given = np.where(np.isnan(interior[..., 1]), np.nan, interior[..., 0])
    length = np.nanmean(interior[..., 2] - interior[..., 1], axis=0) / np.nanstd(given, axis=0)
    by_run = np.nanmean(hit[:, :, 1:-1], axis=(1, 2, 3))
    row = {
        "runs": len(errors),
        "right count": 100 * found["right_count"].mean(),
        "interior": 100 * np.nanmean(hit[:, :, 1:-1]),
        "error": 100 * np.nanstd(by_run) / np.sqrt(len(by_run)),
        "worst point": 100 * np.nanmean(hit[:, :, 1:-1], axis=(0, 1, 3)).min(),
        "worst cell": 100 * np.nanmean(hit[:, :, 1:-1], axis=0).min(),
        "length": length.mean() / 3.92,
        "ends": 100 * np.nanmean(hit[:, :, [0, -1]]),
        "missing": 100 * np.isnan(hit[:, :, 1:-1]).mean(),
        "missing at ends": 100 * np.isnan(hit[:, :, [0, -1]]).mean(),
    }
    if "band" in found:
        row["band"] = 100 * (covers(found["band"]) != 0).all(axis=2).mean()
        row["average effect"] = 100 * np.nanmean(covers(found["average"]))
        row["rejected"] = 100 * (found["pvalue"] < 0.05).mean()
    return row


def targets(design, cov_type):
    """Yield (measure, least, most) for each target that applies to a row of the table."""
    if design.model != "quantile":
        yield "interior", 92, 100
    elif not design.known_groups:
        yield from [("interior", 93, 97), ("worst point", 90, 100), ("worst cell", 90, 100)]
        yield "length", 0, 1.2
    elif cov_type in ("clustered", "driscoll-kraay"):
        yield "interior", 92 if cov_type == "clustered" else 91, 100
    if design.joint:
        yield "band", 92, 100
    if design.flat:
        yield "rejected", 3, 8


def write_tables(table, folder):
    shown = table.map(lambda value: f"{value:.1f}", na_action="ignore")
    shown["runs"] = table.runs.map("{:.0f}".format)
    shown["length"] = table.length.map("{:.2f}".format)
    shown["interior"] += " (" + shown.error + ")"
    shown = shown.reset_index()
    known = shown.design.map({design.name: design.known_groups for design in DESIGNS})
    common = ["runs", "interior", "worst point", "worst cell", "length", "missing", "ends"]
    tables = {
        "default": shown.loc[~known, ["design", *common, "missing at ends", "right count"]],
        "options": shown.loc[known, ["design", "cov_type", "bias", *common]],
        "joint": shown.reindex(columns=["design", "runs", "band", "average effect", "rejected"]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, part in tables.items():
        part.dropna().to_csv(folder / f"coverage_{name}.csv", index=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--store", type=Path, default=Path("build/coverage"))
    parser.add_argument("--tables", type=Path, help="where to write tables; needed with --only")
    parser.add_argument("--only", default="", help="a pattern that design names must match")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=1)
    args = parser.parse_args()

    def file(design, number):
        folder = re.sub(r"\W+", "-", design.name)
        return args.store / f"seed-{args.seed}" / folder / f"{number:05d}.npz"

    designs = [design for design in DESIGNS if re.search(args.only, design.name)]
    numbers = range(args.replications)
    Parallel(args.n_jobs, verbose=1)(
        delayed(replicate)(design, number, args.seed, file(design, number))
        for design in designs
        for number in numbers
        if not file(design, number).exists()
    )

    rows, missed = {}, 0
    for design in designs:
        runs = [dict(np.load(file(design, number))) for number in numbers]
        for k, variant in enumerate(design.variants):
            found = {name: np.array([run[name][k] for run in runs]) for name in runs[0]}
            row = rows[(design.name, *variant)] = summarise(found)
            for name, least, most in targets(design, variant[0]):
                met = least <= row[name] <= most
                missed += not met
                verdict = "met" if met else "MISSED"
                print(f"{design.name}: {name} {row[name]:.2f}, wanted {least} to {most}: {verdict}")
    table = pd.DataFrame(rows).T.rename_axis(["design", "cov_type", "bias"])
    print(table.round(2).to_string())
    if args.tables or not args.only:
        write_tables(table, args.tables or TABLES)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
