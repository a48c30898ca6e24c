"""How often the default intervals, bands and tests are right, on panels like real ones.

    FCQR_PANELS=folder python benchmarks/interval_study.py --replications 200

Prints each target with the figure reached, and writes the placebo tables of docs/intervals.rst.
Each replication visits every design, so a run that is cut short is balanced, and `--report`
tabulates it. Started again, it goes on from there. Use a new store after changing the estimator.
"""

import argparse
import hashlib
import re
import sys
import warnings
import zlib
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import placebo_panels as placebo

import fcqr
from fcqr.datasets import simulate
from fcqr.exceptions import FcqrWarning

TABLES = Path(__file__).resolve().parents[1] / "docs" / "tables"
LEVELS = {"q = 0.25": 0.25, "q = 0.5": 0.5, "mean": None}
# Intervals are read at these quantiles of the index, and a band runs over them all.
SHARES = np.linspace(0.05, 0.95, 5)
LIMITS = ["coef_bc", "lower", "upper"]
CLUSTERED, EVENTS = ("entity", "two-way"), ("more groups", "outside", "band", "rejected")
OTHERS_EVERY = 5  # the designs that have no target are drawn in every fifth replication
MODELS = {
    True: (fcqr.PanelFCReg, fcqr.PanelFCQuantReg),
    False: (fcqr.PanelGroupReg, fcqr.PanelGroupQuantReg),
}
source = cache(placebo.source)


class Design(NamedTuple):
    """``draw`` gives a frame for a seed. ``table`` names the designs that are judged together."""

    name: str
    table: str
    draw: object
    effects: str = ""
    has_index: bool = True


def real(name):
    return lambda seed: placebo.real(source(name), seed)


def made(kind, change=lambda data, rng: data, **size):
    return lambda seed: change(placebo.made(kind, seed, **size), np.random.default_rng([seed, 1]))


def with_errors(errors):
    """Keep the regressors, and take new errors from a function of (data, rng, N, T)."""

    def change(data, rng):
        new = errors(data, rng, data.id.nunique(), data.t.nunique())
        return data.assign(y=placebo.SLOPE * (data.x1 + data.x2) + np.ravel(new))

    return change


def slope_shocks(data, rng, n, t):
    return rng.standard_normal(n * t) + 0.3 * data.x1 * placebo.ar(rng, 0.7, t)[data.t]


def unbalanced(data, rng):
    """Entities come and go, and each has an index of its own."""
    n, t = data.id.nunique(), data.t.nunique()
    first = rng.integers(0, t // 2, n)[data.id]
    kept = (data.t >= first) & (data.t < first + rng.integers(t // 3, t, n)[data.id])
    return data.assign(z=placebo.ar(rng, 0.9, n, t).ravel())[kept & (rng.random(n * t) > 0.05)]


def law(seed, n=50, t=30):
    """States adopt a law at different dates, or never. Its effect is the usual slope."""
    rng = np.random.default_rng(seed)
    passed = np.arange(t) >= rng.integers(t // 6, t + t // 2, (n, 1))
    y = placebo.SLOPE * passed + placebo.ar(rng, 0.8, n, t) + placebo.ar(rng, 0.8, t)
    return placebo.long(y, 1.0 * passed[..., None], np.arange(t), np.zeros(n))


def paper(seed):
    """The paper's design 1, with the true curves in ``attrs``."""
    sample = simulate(1, n_entities=50, n_periods=50, seed=seed)
    data = sample.data.rename(columns={"entity": "id", "time": "t"})
    data["g"] = data.id.map(sample.groups)
    data.attrs["truth"] = sample.coef
    return data


PANELS = {"UK": "uk", "US": "us", "Texas": "texas"}
TIME = " + TimeEffects"
INDEPENDENT = with_errors(lambda data, rng, n, t: rng.standard_normal((n, t)))
DESIGNS = [
    *(Design(name, "placebo", real(key)) for name, key in PANELS.items()),
    *(Design(f"{name}, time effects", "placebo", real(key), TIME) for name, key in PANELS.items()),
    *(Design(k, "placebo", made(k)) for k in ("factor", "volatile", "dynamic", "spread slopes")),
    Design("independent", "independent", made("factor", INDEPENDENT, n=50, t=50)),
    Design("design 1", "independent", paper),
    Design("law", "law", law, TIME),
    Design("law, no index", "law", law, TIME, has_index=False),
    Design("25 periods", "other", made("factor", n=50, t=25)),
    Design("8 entities", "other", made("factor", n=8)),
    Design("time as index", "other", made("factor", lambda d, rng: d.assign(z=d.t), n=50)),
    Design("unbalanced", "other", made("factor", unbalanced, n=50)),
    Design("slope shocks", "other", made("factor", with_errors(slope_shocks), n=50)),
    Design("no index", "other", made("factor", n=50), has_index=False),
]


def build(design, data):
    """The models of the mean and of quantiles, each built when it is first asked for."""
    formula = "y ~ " + " + ".join(data.filter(regex=r"^x\d")) + design.effects
    columns = {"entity": "id", "time": "t"} | ({"index": "z"} if design.has_index else {})
    kinds = MODELS[design.has_index]
    return cache(lambda quantile: kinds[quantile].from_formula(formula, data, **columns))


def measure(design, data, models, q):
    """Centres and limits less the truth, as ``(group, cell, [centre, lower, upper])``; the tests.

    Every group that the default finds counts, the largest first. In the paper's design, each true
    group is read from the group that holds most of it.
    """
    level = {"q": q} if q and design.has_index else {}
    fit = partial(models(q is not None).fit, **level, n_jobs=1, progress=False)
    results = fit()
    truth, true_groups = data.attrs.get("truth"), data.groupby("id").g.first()
    groups = results.groups.value_counts().index
    if truth:
        groups = results.groups.groupby(true_groups).agg(lambda found: found.mode().iloc[0])

    def errors(frame, at=None, mean=False):
        frame = frame.reset_index()
        limits = np.array([frame.loc[frame.group == g, LIMITS] for g in groups])
        if truth is None:
            return limits - placebo.SLOPE
        true = [truth(g, at).mean(axis=0) if mean else truth(g, at) for g in groups.index]
        return limits - np.reshape(true, (len(groups), -1, 1))

    frame = results.average_effects()
    found = {"cov_type": results.cov_type, "average": errors(frame, data.z.unique(), mean=True)}
    found["more groups"] = results.n_groups > true_groups.nunique()
    if not design.has_index:
        found["pointwise"] = errors(results.coef_frame([q])) if q else found["average"]
    else:
        at = np.quantile(data.z, SHARES)
        frame = results.coef_frame(at)
        found["pointwise"] = errors(frame, at)
        band = holds(errors(results.coef_frame(at, uniform=True), at))
        found["band"] = band.reshape(len(groups), len(at), -1).all(axis=1)
        if truth is None:
            found["rejected"] = results.test_constancy().pvalue < 0.05
        if design.table == "independent":
            robust = results if results.cov_type == "robust" else fit(cov_type="robust")
            plain = robust.coef_frame(at)
            found["over robust"] = (
                (frame.upper - frame.lower) / (plain.upper - plain.lower)
            ).mean()
    found["outside"] = (frame.coef < frame.lower) | (frame.coef > frame.upper)
    return found


def holds(errors):
    """Whether each interval holds the truth. One that is missing does not."""
    return (errors[..., 1] <= 0) & (errors[..., 2] >= 0)


def length(errors):
    """The median length over 3.92 standard deviations of the estimate, averaged over cells."""
    # Where the number of groups varies, the largest stands for them.
    common = min(map(len, errors))
    errors = np.array([run[:common] for run in errors])
    median = np.nanmedian(errors[..., 2] - errors[..., 1], axis=0)
    return np.mean(median / np.nanstd(errors[..., 0], axis=0)) / 3.92


def summarise(runs):
    found = {name: [run[name] for run in runs] for name in runs[0]}

    def percent(name, event=np.asarray):
        return 100 * np.mean([np.mean(event(run)) for run in found[name]])

    row = {
        "runs": len(runs),
        "pointwise": percent("pointwise", holds),
        "average": percent("average", holds),
        "length": length(found["pointwise"]),
        "length of average": length(found["average"]),
        "missing": percent("pointwise", lambda errors: np.isnan(errors[..., 1])),
        "wrong": percent("average", lambda errors: (errors[..., 1] > 0) | (errors[..., 2] < 0)),
        **{name: percent("cov_type", lambda used, name=name: used == name) for name in CLUSTERED},
        **{name: percent(name) for name in EVENTS if name in found},
    }
    if "over robust" in found:
        row["over robust"] = np.nanmean(found["over robust"])
    return row


def targets(table):
    """Yield (what, the figure, its least, its most)."""
    for (kind, level), part in table.groupby(["table", "level"]):
        if kind == "placebo":
            for name in ("pointwise", "average"):
                yield f"{level}: mean {name} coverage", part[name].mean(), 92, 100
                yield f"{level}: least {name} coverage", part[name].min(), 85, 100
            yield f"{level}: mean coverage of bands", part.band.mean(), 90, 100
            yield f"{level}: mean rejections of constancy", part.rejected.mean(), 0, 10
            yield (
                f"{level}: most length",
                part[["length", "length of average"]].max(axis=None),
                0,
                1.6,
            )
        if kind == "independent":
            yield f"{level}: most length over robust's", part["over robust"].max(), 0, 1.1
            for value in part.pointwise[part.design == "design 1"]:
                yield f"{level}: coverage in design 1", value, 93, 97
        if kind == "law":
            yield f"{level}: most rejections of the placebo law", part.wrong.max(), 0, 9


def write_tables(table, folder):
    """One row for each design, whose cells give the three levels side by side."""

    def cell(values):
        digits = 2 if "length" in values.name or "robust" in values.name else 0
        return " / ".join(f"{value:.{digits}f}" for value in values.dropna())

    columns = ["pointwise", "average", "band", "rejected", "length", "length of average"]
    folder.mkdir(parents=True, exist_ok=True)
    for name, part in table.groupby(table.table.where(table.table == "placebo", "further")):
        by_design = part.groupby("design", sort=False)
        shown = by_design[columns].agg(cell)
        shown.insert(0, "runs", by_design.runs.min())
        shown.to_csv(folder / f"intervals_{name}.csv")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--store", type=Path, default=Path("build/intervals"))
    parser.add_argument("--tables", type=Path, help="where to write tables; needed with --only")
    parser.add_argument("--only", default="", help="a pattern that 'design, level' must match")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--report", action="store_true", help="tabulate what is stored, and stop")
    args = parser.parse_args()
    warnings.simplefilter("ignore", FcqrWarning)

    def folder(design, level):
        return args.store / f"seed-{args.seed}" / re.sub(r"\W+", "-", f"{design.name} {level}")

    cells = [(d, k) for d in DESIGNS for k in LEVELS if re.search(args.only, f"{d.name}, {k}")]
    seen = {}

    @lru_cache(maxsize=1)
    def sample(design, number):
        """The levels share a draw."""
        data = design.draw(zlib.crc32(f"{args.seed} {design.name} {number}".encode()))
        return data, build(design, data)

    for number in range(0 if args.report else args.replications):
        for design, level in cells:
            file = folder(design, level) / f"{number:05d}.npz"
            if not (file.exists() or (design.table == "other" and number % OTHERS_EVERY)):
                data, models = sample(design, number)
                # A real panel has few rotations, so draws repeat, and need fitting only once.
                key = design.name, level, hashlib.sha256(data.y.to_numpy().tobytes()).digest()
                seen[key] = seen.get(key) or measure(design, data, models, LEVELS[level])
                file.parent.mkdir(parents=True, exist_ok=True)
                np.savez(draft := file.with_name("draft.npz"), **seen[key])
                draft.replace(file)

    rows = []
    for design, level in cells:
        files = sorted(folder(design, level).glob("[0-9]*.npz"))[: args.replications]
        if runs := [dict(np.load(file)) for file in files]:
            rows.append({"table": design.table, "design": design.name, "level": level})
            rows[-1] |= summarise(runs)
    table = pd.DataFrame(rows)
    print(table.drop(columns="table").round(2).to_string(index=False))
    verdicts = [(*target, target[2] <= target[1] <= target[3]) for target in targets(table)]
    for what, figure, least, most, met in verdicts:
        print(f"{what} {figure:.2f}, wanted {least} to {most}: {'met' if met else 'MISSED'}")
    if args.tables or not args.only:
        write_tables(table, args.tables or TABLES)
    return 0 if all(verdict[-1] for verdict in verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
