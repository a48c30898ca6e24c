"""The summary and plot of so many horizons, on Huang's metropolitan areas. Prints JSON.

python benchmarks/speed_projections.py HORIZONS
"""

import json
import os
import sys
import warnings
from pathlib import Path
from time import perf_counter

import matplotlib
from published import metropolitan_panel
from speed_fit import peak_gigabytes

from fcqr import PanelGroupReg


def analyse(data, controls, count):
    """The seconds that the fits take, and then their summary and plot."""
    keys, began = {"entity": "area", "time": "month", "controls": controls}, perf_counter()
    model = PanelGroupReg.from_formula("inflation ~ shock", data, **keys)
    paths = model.fit_horizons(range(1, count + 1), "mean", groups="g3", progress=False)
    fitted = perf_counter()
    paths.plot_responses()
    str(paths.summary())
    return {"fit": fitted - began, "seconds": perf_counter() - fitted}


if __name__ == "__main__":
    matplotlib.use("agg")
    warnings.simplefilter("ignore")
    data, own = metropolitan_panel(Path(os.environ["FCQR_PANELS"]))
    analyse(data[data.area < "C"], own, 1)  # imports, and compiles
    print(json.dumps(analyse(data, own, int(sys.argv[1])) | {"gigabytes": peak_gigabytes()}))
