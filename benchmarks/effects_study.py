"""Bias and coverage with a lagged response, time effects, controls and weights.

Every fit has the default options. Finished replications are kept, so the study resumes.

    python benchmarks/effects_study.py --replications 200 --store build/effects --tables docs/tables
"""

import argparse
import json
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from placebo_panels import BURN_IN, SLOPE, ar, long, made
from scipy.stats import norm

from fcqr import PanelFCQuantReg, PanelFCReg
from fcqr.exceptions import FcqrWarning

KEYS = {"entity": "id", "index": "z", "time": "t"}
LOSSES = {"q=0.25": 0.25, "q=0.5": 0.5, "mean": None}
SHARES = [0.25, 0.5, 0.75]  # of the index's distribution: the points of the pointwise intervals
CONTROLS = np.array([0.8, -0.4])


def fit(formula, data, q, **keywords):
    if q is None:
        return PanelFCReg.from_formula(formula, data, **KEYS, **keywords).fit(n_jobs=1)
    return PanelFCQuantReg.from_formula(formula, data, **KEYS, **keywords).fit(q, n_jobs=1)


def covered(frame, truth):
    """The share of intervals that hold the truth. One that is NaN does not."""
    return float(((frame["lower"] <= truth) & (truth <= frame["upper"])).mean())


def flat_measures(results, data, truth):
    """How a fit does on curves that all equal `truth`."""
    averages = results.average_effects()
    return {
        "bias": averages["coef_bc"].mean() - truth,
        "bias of coef": averages["coef"].mean() - truth,
        "pointwise": covered(results.coef_frame(at=data["z"].quantile(SHARES)), truth),
        "average": covered(averages, truth),
        "constancy rejects": float((results.test_constancy()["pvalue"] < 0.05).mean()),
        "right count": results.n_groups == 1,
    }


def dynamic(rho, periods, index, swing, seed, entities=100):
    """y = (rho + swing * a wave in the index) lag(y) + an entity effect + noise."""
    rng, length = np.random.default_rng(seed), periods + 1 + BURN_IN
    z = {
        "time": (np.arange(length) - BURN_IN - periods / 2).clip(-periods / 2) / periods * 3.5,
        "persistent": ar(rng, 0.9, length),
        "noise": rng.standard_normal(length),
    }[index]
    y = rng.standard_normal((entities, length)) + rng.standard_normal((entities, 1)) * (1 - rho)
    for t in range(1, length):
        y[:, t] += (rho + swing * np.sin(z[t])) * y[:, t - 1]
    data = long(y[:, BURN_IN:], np.empty((entities, 0, 0)), z[BURN_IN:], np.zeros(entities))
    results = fit("y ~ lag(y)", data, 0.5)
    if swing:
        return {"constancy rejects": float((results.test_constancy()["pvalue"] < 0.05).mean())}
    return flat_measures(results, data[data["t"] > 0], rho)


def year_shocks(q, seed):
    data = made("year shocks", seed)
    return flat_measures(fit("y ~ x1 + x2 + TimeEffects", data, q), data, SLOPE)


def curves(group, z):
    return np.column_stack([np.sin(z) * (group - 1) + 0.6 * group, 0.5 + 0 * z])


def planted(q, seed, entities=60, periods=60):
    """Three groups in an unbalanced panel, with time effects, two controls and unequal weights.

    Regressors, controls and the index persist, and the first two move with the time effects.
    """
    rng = np.random.default_rng(seed)
    group, shock = np.arange(entities) % 3, ar(rng, 0.5, periods)
    x = np.stack([ar(rng, 0.7, entities, periods) + 0.5 * shock for _ in range(4)], axis=-1)
    x[..., 2] += 0.5 * x[..., 0]
    data = long(np.zeros((entities, periods)), x, ar(rng, 0.8, periods), group)
    errors = rng.standard_normal(len(data)) - norm.ppf(q or 0.5)
    data["y"] = (
        np.sum(curves(data["g"], data["z"]) * data[["x1", "x2"]].to_numpy(), axis=1)
        + data[["x3", "x4"]].to_numpy() @ CONTROLS
        + rng.standard_normal(entities)[data["id"]]
        + shock[data["t"]]
        + errors * rng.uniform(0.6, 1.2, entities)[data["id"]]
    )
    data["weight"] = np.exp(
        rng.normal(0, 0.4, entities)[data["id"]] + rng.normal(0, 0.3, len(data))
    )
    data = data[data["t"] >= rng.integers(0, periods // 4, entities)[data["id"]]]
    results = fit("y ~ x1 + x2 + TimeEffects", data, q, controls="x3 + x4", weights="weight")
    frame = results.coef_frame(at=data["z"].quantile(SHARES))
    true_group = pd.Series(group).groupby(results.groups).agg(lambda g: g.mode()[0])
    truth = curves(frame["group"].map(true_group), frame["at"])
    truth = np.where(frame["term"] == "x1", *truth.T)
    return {
        "bias": (frame["coef_bc"] - truth).mean(),
        "pointwise": covered(frame, truth),
        "controls": covered(results.controls, CONTROLS),
        "right count": results.n_groups == 3,
    }


DYNAMIC = {
    f"lag {rho}, T={periods}, {index}": partial(dynamic, rho, periods, index, 0.0)
    for periods in (40, 100)
    for index in ("time", "persistent", "noise")
    for rho in (0.3, 0.6, 0.8)
} | {"lag 0.5 + 0.2 sin z, T=40, time": partial(dynamic, 0.5, 40, "time", 0.2)}
EFFECTS = {"year shocks, q=0.5": partial(year_shocks, 0.5)} | {
    f"three groups, {name}": partial(planted, q) for name, q in LOSSES.items()
}


def table(rows, designs):
    found = pd.DataFrame([row for row in rows if row["design"] in designs]).drop(columns="number")
    means = found.dropna(axis=1, how="all").set_index("design").astype(float).groupby("design")
    shown = means.mean().reindex([name for name in designs if name in means.groups])
    for column in shown:
        form = "{:.3f}".format if column.startswith("bias") else lambda v: f"{100 * v:.1f}"
        shown[column] = shown[column].map(form, na_action="ignore")
    return shown.assign(runs=means.size())


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the designs' names")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--store", type=Path, default=Path("build/effects"))
    parser.add_argument("--tables", type=Path, help="the folder to write the two tables to")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FcqrWarning)
    arguments.store.mkdir(parents=True, exist_ok=True)
    file = arguments.store / f"seed-{arguments.seed}.jsonl"
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    done = {(row["design"], row["number"]) for row in rows}
    for number in range(arguments.replications):
        for name, design in (DYNAMIC | EFFECTS).items():
            if (name, number) not in done and any(part in name for part in arguments.only):
                seed = [arguments.seed, zlib.crc32(name.encode()), number]
                rows.append({"design": name, "number": number, **design(seed)})
                with file.open("a") as stream:
                    stream.write(json.dumps(rows[-1]) + "\n")
    for name, designs in (("dynamic", DYNAMIC), ("effects", EFFECTS)):
        if any(row["design"] in designs for row in rows):
            print(table(rows, designs).fillna("").to_string(), end="\n\n")
            if arguments.tables:
                table(rows, designs).to_csv(arguments.tables / f"study_{name}.csv")


if __name__ == "__main__":
    main()
