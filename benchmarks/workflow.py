"""Times a fit, its summary, its plot and its saving, in a process of their own.

    python benchmarks/workflow.py 500x2000 [--entity-effects constant] [--terms TimeEffects]

The panel is the paper's design 1. Prints one line of JSON. It uses only the public interface, so
that it can time any checkout on the PYTHONPATH.
"""

import argparse
import json
import tempfile
import warnings
from functools import partial
from pathlib import Path
from time import perf_counter

import matplotlib
from speed_fit import model_maker, peak_gigabytes

import fcqr
from fcqr.exceptions import FcqrWarning


def work_through(make_model, **options):
    """The seconds of each step, and the results."""
    marks = {"start": perf_counter()}
    results = make_model().fit(progress=False, **options)
    marks["fit"] = perf_counter()
    str(results.summary())
    marks["summary"] = perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        results.plot_coefficients().savefig(Path(folder, "curves.png"))
        marks["plot"] = perf_counter()
        results.save(Path(folder, "results.fcqr"))
        marks["save"] = perf_counter()
    times = list(marks.values())
    return {step: marks[step] - last for step, last in zip(list(marks)[1:], times)}, results


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("panel", help="uk, or a size such as 300x80")
    parser.add_argument("--cov-type", help="the default, if left out")
    parser.add_argument("--entity-effects", help="the default, if left out")
    parser.add_argument("--terms", help="to add to the formula, such as TimeEffects")
    parser.add_argument("--controls", help="such as C(entity):time")
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    given = {name: getattr(args, name) for name in ("n_jobs", "cov_type", "entity_effects")}
    options = {name: value for name, value in given.items() if value}
    maker = partial(model_maker, terms=args.terms, controls=args.controls)
    matplotlib.use("agg")
    warnings.simplefilter("ignore", FcqrWarning)
    for warm_up in ("30x50", "60x1700"):  # imports, and compiles for small and large panels
        work_through(maker(warm_up), **options)
    steps, results = work_through(maker(args.panel), **options)
    report = {"seconds": sum(steps.values()), "steps": steps, "gigabytes": peak_gigabytes()}
    print(json.dumps(report | {"n_groups": results.n_groups, "version": fcqr.__version__}))


if __name__ == "__main__":
    main()
