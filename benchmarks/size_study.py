"""How often joint tests, contrasts and the test across quantiles reject true hypotheses.

    python benchmarks/size_study.py --replications 200

Prints the percentage rejected at the 5% level, and writes docs/tables/test_sizes.csv.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import placebo_panels as placebo

from fcqr import PanelFCQuantReg, PanelGroupQuantReg
from fcqr.exceptions import FcqrWarning

TABLE = Path(__file__).resolve().parents[1] / "docs" / "tables" / "test_sizes.csv"
ENTITIES, PERIODS = 30, 60
BOTH = f"x1 = {placebo.SLOPE}, x2 = {placebo.SLOPE}"


def independent(seed):
    rng = np.random.default_rng(seed)
    x, errors = rng.standard_normal((ENTITIES, PERIODS, 2)), rng.standard_t(5, (ENTITIES, PERIODS))
    y = placebo.SLOPE * x.sum(axis=2) + errors
    return placebo.long(y, x, rng.uniform(size=PERIODS), np.zeros(ENTITIES))


def persistent(seed):
    """Regressors, index and errors persist, but the entities share no error."""
    data = shared(seed)
    errors = placebo.ar(np.random.default_rng([seed, 1]), 0.6, ENTITIES, PERIODS)
    return data.assign(y=placebo.SLOPE * (data.x1 + data.x2) + errors.ravel())


def shared(seed):
    return placebo.made("factor", seed, n=ENTITIES, t=PERIODS)


def dynamic(seed):
    return placebo.made("dynamic", seed, n=ENTITIES, t=PERIODS)


DESIGNS = {
    "independent": independent,
    "persistent": persistent,
    "shared shocks": shared,
    "lagged response": dynamic,
}


def pvalues(data):
    """Each test's p-values on one panel, whose slopes are the same everywhere."""
    columns = {"entity": "id", "time": "t"}
    options = {"groups": "g", "n_jobs": 1, "progress": False}
    model = PanelFCQuantReg.from_formula("y ~ x1 + x2", data, index="z", **columns)
    levels = model.fit_quantiles([0.25, 0.5, 0.75], **options)
    linear = PanelGroupQuantReg.from_formula("y ~ x1 + x2", data, **columns).fit(**options)
    low, middle, high = np.quantile(data.z, [0.25, 0.5, 0.75])
    return {
        "Both terms at the median of the index": [
            fit.at(middle).wald_test(BOTH).pvalue for fit in levels.values()
        ],
        "Both average effects": [fit.average().wald_test(BOTH).pvalue for fit in levels.values()],
        "Contrast of the index's quartiles": [
            fit.contrast(high, low).pvalues for fit in levels.values()
        ],
        "Equality of three quantiles": levels.test_equality().pvalue,
        "No index: both terms at the median": [linear.at(0.5).wald_test(BOTH).pvalue],
        "No index: contrast of the quartiles": linear.contrast(0.75, 0.25).pvalues,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--table", type=Path, default=TABLE)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FcqrWarning)
    rejected = {}
    for name, draw in DESIGNS.items():
        seeds = arguments.first_seed + np.arange(arguments.replications)
        runs = [pvalues(draw(seed)) for seed in seeds]
        found = {test: np.ravel([run[test] for run in runs]) for test in runs[0]}
        rejected[name] = {test: 100 * np.mean(p[~np.isnan(p)] < 0.05) for test, p in found.items()}
        print(f"{name}: {np.isnan(np.concatenate(list(found.values()))).mean():.1%} are NaN")
    table = pd.DataFrame(rejected).round(1).rename_axis("Test")
    table.to_csv(arguments.table)
    print(table.to_string())


if __name__ == "__main__":
    main()
