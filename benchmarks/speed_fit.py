"""Times whole analyses in a process of their own, so that its peak memory is theirs.

    python speed_fit.py PANEL REPEATS N_JOBS...

PANEL is ``uk`` or a size such as ``300x80``. It may end in ``+TimeEffects`` or ``+factors``.
Prints one line of JSON.
"""

import functools
import hashlib
import json
import os
import re
import sys
import warnings
from pathlib import Path
from statistics import median
from time import perf_counter

import pandas as pd

from fcqr import PanelFCQuantReg
from fcqr.datasets import simulate
from fcqr.exceptions import FcqrWarning


def model_maker(panel, terms=None, controls=None):
    """A function that builds a new model, so that no fit finds an earlier one's work."""
    panel, _, ending = panel.partition("+")
    terms = ending if ending == "TimeEffects" else terms
    if panel == "uk":
        data = pd.read_csv(Path(os.environ["FCQR_PANELS"], "uk_house_prices.csv"))
        formula, data = "hp ~ pop + lag(inc)", data[data.quarter <= "2016Q4"]
        columns = {"entity": "lad", "index": "inflation", "time": "quarter"}
    else:
        entities, periods = map(int, panel.split("x"))
        sample = simulate(1, n_entities=entities, n_periods=periods, seed=0)
        formula, data = sample.formula, sample.data
        columns = {"entity": "entity", "index": "z", "time": "time"}
    formula += f" + {terms}" if terms else ""
    columns |= {"controls": controls} if controls else {}
    columns |= {"factors": "auto"} if ending == "factors" else {}
    return functools.partial(PanelFCQuantReg.from_formula, formula, data, **columns)


def analyse(make_model, n_jobs):
    began = perf_counter()
    results = make_model().fit(n_jobs=n_jobs, progress=False)
    str(results.summary())
    return perf_counter() - began, results


def peak_gigabytes():
    # On Linux, getrusage would count the memory that the parent had when it forked.
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) * 1024 / 1e9
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main(panel, repeats, *jobs):
    warnings.simplefilter("ignore", FcqrWarning)
    analyse(model_maker("30x50"), 1)
    make_model = model_maker(panel)
    seconds, digests = {n_jobs: [] for n_jobs in jobs}, set()
    for n_jobs in jobs * int(repeats):
        taken, results = analyse(make_model, int(n_jobs))
        seconds[n_jobs].append(taken)
        if len(jobs) > 1:
            numbers = (results.groups, results.params, results.bse)
            digests.add(
                hashlib.sha256(b"".join(part.values.tobytes() for part in numbers)).digest()
            )
    report = {
        "seconds": [min(times) for times in seconds.values()],
        "medians": [median(times) for times in seconds.values()],
        "identical": len(digests) == 1 if len(jobs) > 1 else None,
        "gigabytes": peak_gigabytes(),
        "n_groups": results.n_groups,
        "problems": results.n_problems,
        "handovers": results.n_handovers,
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
