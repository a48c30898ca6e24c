"""Show which public numbers differ between two commits.

Three models are fitted to the Texas panel, an unbalanced one and, if FCQR_PANELS is set, the UK
panel. Every `cov_type` meets every `bias`, and the two methods take turns. A commit's numbers are
kept in the store, so it is fitted once. "." stands for the working tree, which is always refitted.

    python benchmarks/compare_commits.py d1233a1 HEAD
    python benchmarks/compare_commits.py 5c9fee9 . --given --options '{"entity_effects": "varying"}'
"""

import argparse
import inspect
import itertools
import json
import os
import subprocess
import sys
import tempfile
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
COV_TYPES = ("robust", "clustered", "driscoll-kraay", "paper")
BIASES = ("quadratic", "jackknife", "undersmooth", "none")
METHODS = ("refined", "paper")


def panel_arguments(name):
    """The formula, the frame, the index and the other keywords of `from_formula`."""
    from fcqr.datasets import load_texas_housing, simulate

    if name == "texas":
        formula = "price_growth ~ lag(price_growth) + sales_growth"
        return formula, load_texas_housing(), "state_inventory", {"entity": "city", "time": "month"}
    if name == "uk":
        data = pd.read_csv(Path(os.environ["FCQR_PANELS"]) / "uk_house_prices.csv")
        data = data.query("quarter <= '2016Q4'")
        return "hp ~ pop + lag(inc)", data, "inflation", {"entity": "lad", "time": "quarter"}
    data = simulate(1, n_entities=30, n_periods=70, seed=3).data
    rng = np.random.default_rng(0)
    first = rng.integers(0, 30, 30)[pd.factorize(data["entity"])[0]]
    data = data[(data["time"] >= first) & (rng.random(len(data)) > 0.1)]
    data = data.assign(z=data["z"] + rng.normal(0, 0.01, len(data)))
    return "y ~ x1 + x2", data, "z", {"entity": "entity", "time": "time"}


def fits(name, extra, given):
    """Each fit of a panel, with its label. `extra` options go to the models that take them."""
    import fcqr

    formula, data, index, keys = panel_arguments(name)
    crossed = [
        {"cov_type": cov_type, "bias": bias, "method": METHODS[(a + b) % 2]}
        for (a, cov_type), (b, bias) in itertools.product(enumerate(COV_TYPES), enumerate(BIASES))
    ]
    linear = [{"cov_type": c, "method": m} for c, m in itertools.product(COV_TYPES, METHODS)]
    for model_class, where, settings in (
        (fcqr.PanelFCQuantReg, {"index": index}, [{"q": 0.4} | each for each in crossed]),
        (fcqr.PanelFCReg, {"index": index}, crossed),
        (fcqr.PanelGroupQuantReg, {}, linear),
    ):
        model = model_class.from_formula(formula, data, **keys, **where)
        halves = pd.factorize(data[keys["entity"]])[0] % 2
        fixed = {"groups": halves, "pooled_bandwidth": data[index].std() / 2} if given else {}
        taken = {
            k: v for k, v in (extra | fixed).items() if k in inspect.signature(model.fit).parameters
        }
        for options in settings:
            label = " ".join([name, model_class.__name__, *map(str, options.values())])
            yield label, model.fit(**options | taken, n_jobs=1, progress=False)


def public_numbers(results):
    """Every column of numbers that the results offer, by name."""
    members = {
        name: getattr(results, name)
        for name in (
            *("groups", "selection", "membership", "bandwidth", "pooled_bandwidth", "prsquared"),
            *("fittedvalues", "entity_effects", "pvalues"),
        )
    }
    members["curves"] = results.coef_frame()
    members["bands"] = results.coef_frame(uniform=True)
    members["averages"] = results.average_effects()
    members["constancy"] = results.test_constancy()
    members["preliminary"] = results.preliminary.coef_frame()
    members["cv_curve"] = results.preliminary.cv_curve
    for name, value in members.items():
        frame = pd.DataFrame(value if np.ndim(value) else [value])
        for column, values in frame.select_dtypes(["number", "bool"]).items():
            yield f"{name}.{column}", values.to_numpy(dtype=float)


def dump(file, panel, extra, given):
    from fcqr.exceptions import FcqrWarning

    warnings.simplefilter("ignore", FcqrWarning)
    numbers = {
        f"{label}|{name}": values
        for label, results in fits(panel, extra, given)
        for name, values in public_numbers(results)
    }
    np.savez_compressed(file, **numbers)


def numbers_at(commit, panel, options, given, store):
    """Fit in a process that imports the package as it was at `commit`."""
    if commit != ".":
        git = ["git", "-C", ROOT, "rev-parse", "--short=12", commit]
        commit = subprocess.check_output(git, text=True).strip()
    file = (
        store
        / f"{commit.replace('.', 'tree')}-{panel}-{zlib.crc32(f'{options}{given}'.encode()):x}.npz"
    )
    if commit == "." or not file.exists():
        with tempfile.TemporaryDirectory() as folder:
            if commit != ".":
                archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "fcqr"])
                subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            command = [sys.executable, __file__, "--dump", file, "--panels", panel]
            command += ["--given"] * given
            environment = os.environ | {"PYTHONPATH": str(ROOT) if commit == "." else folder}
            subprocess.run([*command, "--options", options], env=environment, check=True)
    return np.load(file)


def gap(old, new):
    """The largest difference, relative to the old value where that exceeds one."""
    if old.shape != new.shape or (np.isfinite(old) != np.isfinite(new)).any():
        return np.inf
    old, new = old[np.isfinite(old)], new[np.isfinite(old)]
    return np.max(np.abs(old - new) / np.maximum(np.abs(old), 1), initial=0.0)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    panels = ["texas", "unbalanced", *["uk"] * bool(os.environ.get("FCQR_PANELS"))]
    parser.add_argument("commits", nargs="*", help="the old commit, then the new one")
    parser.add_argument("--panels", nargs="+", default=panels, choices=panels)
    parser.add_argument(
        "--options", default="{}", help="JSON: options, for the commits that take them"
    )
    parser.add_argument("--given", action="store_true", help="fix the groups and bandwidths")
    parser.add_argument("--tolerance", type=float, default=1e-9)
    parser.add_argument("--store", type=Path, default=ROOT / "build" / "compare")
    parser.add_argument("--dump", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.dump:
        return dump(
            arguments.dump, arguments.panels[0], json.loads(arguments.options), arguments.given
        )
    if len(arguments.commits) != 2:
        parser.error("give two commits")
    arguments.store.mkdir(parents=True, exist_ok=True)
    rows = []
    for panel in arguments.panels:
        settings = panel, arguments.options, arguments.given, arguments.store
        old, new = (numbers_at(commit, *settings) for commit in arguments.commits)
        for key in old:
            found = gap(old[key], new[key]) if key in new else np.inf
            rows.append((*key.split("|"), old[key].size, found))
    table = pd.DataFrame(rows, columns=["fit", "member", "numbers", "gap"])
    print(
        f"{table['fit'].nunique()} fits, {table['numbers'].sum():,} numbers, "
        f"largest difference {table['gap'].max():.2g}"
    )
    changed = table[table["gap"] > arguments.tolerance]
    for key in ("member", "fit") if len(changed) else ():
        print(changed.groupby(key)["gap"].agg(["size", "max"]).to_string(), end="\n\n")
    return int(len(changed) > 0)


if __name__ == "__main__":
    sys.exit(main())
