"""Groups beside common factors: fcqr and groupedpaneldatamodels, on the same panels.

The peer fits Ando and Bai's model, and is told the counts of groups and of factors. fcqr finds
both. Prints one line of JSON.

    python benchmarks/speed_factors.py RUNS
"""

import json
import os
import sys
import warnings
from functools import partial
from time import perf_counter

import numpy as np
from scorecard import drawn, placebo

from fcqr import PanelGroupReg, metrics

PANELS = {"confounded": partial(drawn.confounded, gap=0.5)}
if os.environ.get("FCQR_PANELS"):
    PANELS["UK placebo"] = partial(placebo.real, "uk", gap=0.5)


def ours(data):
    model = PanelGroupReg.from_formula("y ~ x1 + x2", data, entity="id", time="t", factors="auto")
    return model.fit(progress=False).groups.to_numpy()


def theirs(data):
    from groupedpaneldatamodels import GroupedInteractiveFixedEffects

    values = data[["y", "x1", "x2"]].to_numpy().reshape(data.id.nunique(), -1, 3)
    values = values - values.mean(axis=1, keepdims=True)
    counts = {"G": 2, "GF": np.array([2, 2])}
    model = GroupedInteractiveFixedEffects(values[..., :1], values[..., 1:], **counts)
    labels = np.empty(len(values), dtype=int)
    for code, members in enumerate(model.fit().params["g"].values()):
        labels[members] = code
    return labels


def scored(method, data):
    began, labels = perf_counter(), method(data)
    return perf_counter() - began, metrics.adjusted_rand(labels, data.groupby("id").g.first())


def main(runs):
    warnings.simplefilter("ignore")
    report = {}
    for name, method in {"fcqr": ours, "peer": theirs}.items():
        try:
            method(drawn.confounded(0, n=20, t=20, gap=2))  # compiles
        except ImportError:
            continue
        for panel, draw in PANELS.items():
            found = [scored(method, draw(seed)) for seed in range(int(runs))]
            report.setdefault(panel, {})[name] = np.mean(found, axis=0).tolist()
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
