"""A fit and summary of many short entities, beside one with constant effects. Prints JSON.

python benchmarks/speed_short.py ENTITIES EFFECTS
"""

import json
import resource
import sys
import warnings
from time import perf_counter

from scorecard.short import short

from fcqr import PanelFCQuantReg


def analyse(entities, effects):
    data, began = short("scale", 0, t=5, rows=5 * entities, wave=0.5), perf_counter()
    model = PanelFCQuantReg.from_formula("y ~ x1", data, entity="id", index="z", time="t")
    str(model.fit(q=0.9, entity_effects=effects).summary())
    return perf_counter() - began


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    analyse(200, sys.argv[2])  # loads the compiled code
    seconds = analyse(int(sys.argv[1]), sys.argv[2])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps({"seconds": seconds, "gigabytes": peak}))
