"""One feature's fit and summary on so many rows: seconds, and the memory added. Prints JSON.

python benchmarks/speed_features.py FEATURE ROWS
"""

import json
import sys
import tracemalloc
import warnings
from time import perf_counter

from scorecard import indices, instruments, projections, short

from fcqr import PanelFCQuantReg

PERIODS = 50


def model(data, formula="y ~ x1"):
    return PanelFCQuantReg.from_formula(formula, data, entity="id", time="t", index="z")


def sized(draw):
    return lambda rows: draw(0, n=rows // PERIODS, t=PERIODS)


#: How each one's panel is drawn, and then fitted.
FEATURES = {
    "short": (
        lambda rows: short.short("scale", 0, t=5, q=0.9, rows=rows),
        lambda d: model(d).fit(q=0.9),
    ),
    "vary": (sized(indices.second_index), lambda d: model(d, "y ~ x1 + vary(x1, w)").fit()),
    "thresholds": (sized(indices.step), lambda d: model(d).fit_thresholds()),
    "instruments": (sized(instruments.endogenous), lambda d: model(d, "y ~ [x1 ~ w]").fit()),
    "horizons": (sized(projections.responding), lambda d: model(d).fit_horizons(range(3))),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (draw, fit), rows = FEATURES[sys.argv[1]], int(sys.argv[2])
    data = draw(rows)
    tracemalloc.start()  # this run also compiles what the size needs
    str(fit(data).summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    began = perf_counter()
    str(fit(data).summary())
    print(json.dumps({"seconds": perf_counter() - began, "gigabytes": peak / 1e9}))
