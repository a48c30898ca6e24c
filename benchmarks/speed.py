"""fcqr's speed and memory, beside other solvers on the same problems.

    python benchmarks/speed.py [--quick] [--only SECTION ...]

The UK panel is read from the directory that FCQR_PANELS names. Without it, a simulated
panel of the same size stands in. Run it on an idle machine.
"""

import argparse
import contextlib
import functools
import json
import os
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from time import perf_counter

# Solvers are compared on one thread. Whole analyses run in children, as a user has them.
USER_ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import joblib  # noqa: E402
import numpy as np  # noqa: E402
import speed_steps  # noqa: E402
from speed_peers import PEERS  # noqa: E402

import fcqr  # noqa: E402

BR, FNB, SFN, PINBALL, CVXPY, HIGHS, STATSMODELS = PEERS
SECTIONS = ("entity", "pooled", "analysis", "threads", "scaling", "startup", "grid")
SLOW_SECTIONS = ("release", "large", "factors", "horizons", "short", "thresholds")  # when named
SLOW_SECTIONS += ("instruments", "projections", "features")
LAST_RELEASE = "f893550"
LARGE_PANELS = ["10000x50", "100000x50", "2000x5000"]
SMALL_FIT = """
from fcqr import PanelFCQuantReg
from fcqr.datasets import simulate
sample = simulate(n_entities=30, n_periods=50, seed=0)
PanelFCQuantReg.from_formula(sample.formula, sample.data, entity="entity", index="z").fit()
"""


def run_python(*arguments, **environment):
    """The output of a new Python process, and the seconds that it took."""
    began = perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, env=USER_ENVIRONMENT | environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"A child process ended with status {done.returncode}:\n{done.stderr}")
    return done.stdout, perf_counter() - began


@contextlib.contextmanager
def last_release():
    """The environment in which a child imports that release."""
    with tempfile.TemporaryDirectory() as folder:
        git = ["git", "-C", Path(__file__).parents[1], "archive", LAST_RELEASE, "fcqr"]
        archive = subprocess.run(git, capture_output=True, check=True).stdout
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        yield {"PYTHONPATH": folder}


def analyse(panel, repeats, *jobs):
    output, _ = run_python(Path(__file__).with_name("speed_fit.py"), panel, repeats, *jobs)
    return json.loads(output)


def work_through(panel, *options, **environment):
    script = Path(__file__).with_name("workflow.py")
    run = json.loads(run_python(script, panel, *options, **environment)[0])
    steps = ", ".join(f"{step} {seconds:.1f}" for step, seconds in run["steps"].items())
    print(f"  {run['version']}, {panel}: {run['seconds']:.1f} s ({steps}),", end=" ")
    print(f"{run['gigabytes']:.2f} GB, {run['n_groups']} groups found of 3")
    return run


class Bench:
    """One method for each of ``SECTIONS``."""

    def __init__(self, quick):
        self.quick, self.repeats, self.missed = quick, 1 if quick else 3, []
        self.panel = "40x50" if quick else "uk" if os.environ.get("FCQR_PANELS") else "316x77"

    def target(self, what, value, *, least=-np.inf, most=np.inf):
        if not np.isfinite(value):
            print(f"  {what}: not measured, since a peer is absent")
            return
        met = least <= value <= most
        wanted = f"at least {least:g}" if np.isfinite(least) else f"at most {most:g}"
        figure = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        verdict = "" if self.quick else f" (target {wanted}: {'met' if met else 'MISSED'})"
        print(f"  {what}: {figure}{verdict}")
        if not (met or self.quick):
            self.missed.append(what)

    def compare(self, step, sizes):
        """Print each peer beside fcqr, and return the seconds of each for all the problems.

        ``sizes`` gives the most problems on which to time a peer.
        """
        problems, seconds, ours = step
        count, times, excess = len(ours), {"fcqr": seconds}, []
        row = "  {:22}{:>9}{:>13}{:>12}{:>10}   {}".format
        print(
            row("solver", "timed on", "µs a problem", "all, s", "x fcqr", "objective / fcqr's - 1")
        )
        print(row("fcqr", count, f"{1e6 * seconds / count:,.1f}", f"{seconds:.3f}", 1, ""))
        for name, most in sizes.items():
            some = problems.subsample(min(most, 10) if self.quick else most)
            answer = PEERS[name](some)
            if answer is None:
                times[name] = np.nan
                print(row(name, "absent", "", "", "", ""))
                continue
            timed = len(some.table)
            total = times[name] = answer[0] * count / timed
            gaps = (answer[1] / ours[some.table.index] - 1).dropna()
            excess.append(-gaps.min())
            failures = f"; {timed - len(gaps)} failed" if len(gaps) < timed else ""
            agreement = f"{gaps.min():.0e} to {gaps.max():.0e}{failures}"
            each, ratio = f"{1e6 * total / count:,.1f}", f"{total / seconds:,.0f}"
            print(row(name, timed, each, f"{total:.3f}", ratio, agreement))
        self.target("fcqr's worst relative excess over any peer", np.nanmax(excess), most=1e-7)
        return times

    @functools.cached_property
    def entity_step(self):
        return speed_steps.entity_step(self.panel, self.repeats)

    def entity(self):
        """The per-entity step at one bandwidth, on one thread."""
        sizes = {BR: 10**6, FNB: 5000, SFN: 2000, PINBALL: 5000}
        sizes |= {CVXPY: 300, HIGHS: 300, STATSMODELS: 200}
        times = self.compare(self.entity_step, sizes)
        fastest = np.min([times[name] for name in sizes])
        self.target("Times faster than the fastest peer", fastest / times["fcqr"], least=75)
        self.target("Times faster than cvxpy", times[CVXPY] / times["fcqr"], least=1000)

    def pooled(self):
        """The pooled step over the default grid, on one thread."""
        print("  12 entities x 50 periods, small enough for the solvers that need a dense design")
        self.compare(speed_steps.pooled_step(12, 50, self.repeats), dict.fromkeys(PEERS, 41))
        size = (40, 50) if self.quick else (270, 80)
        print("  {} entities x {} periods".format(*size))
        step = speed_steps.pooled_step(*size, self.repeats)
        times = self.compare(step, {SFN: 41, CVXPY: 4, HIGHS: 4})
        self.target("Times faster than rq.fit.sfn", times[SFN] / times["fcqr"], least=20)

    def analysis(self):
        """The default fit and summary on two threads, against one per-entity pass of quantreg."""
        run = analyse(self.panel, self.repeats, 2)
        (seconds,) = run["seconds"]
        print(f"  fcqr: {seconds:.2f} s, {run['problems']:,} problems, {run['handovers']} to cvxpy")
        one_pass = np.nan
        if answer := PEERS[BR](self.entity_step[0]):
            one_pass = answer[0]
            print(f"  rq.fit.br: {one_pass:.2f} s, {len(answer[1]):,} problems")
        self.target("fcqr's time over quantreg's", seconds / one_pass, most=0.5)

    def threads(self):
        """The default fit and summary on one thread and on two."""
        # Other tenants of a virtual machine slow single runs by a third, so short ones repeat.
        panels = {self.panel: 1} if self.quick else {self.panel: 6, "10000x50": 2}
        for panel, repeats in panels.items():
            run = analyse(panel, repeats, 1, 2)
            one, two = run["seconds"]
            results = "identical" if run["identical"] else "DIFFERENT"
            print(f"  {panel}: {one:.2f} s and {two:.2f} s, with {results} results")
            print(f"  {panel}, ratio of the median times: {np.divide(*run['medians']):.2f}")
            self.target(f"{panel}, times faster on two", one / two, least=1.5)
            if not run["identical"]:
                self.missed.append(f"{panel}, identical results")

    def scaling(self):
        """The default fit and summary as a simulated panel grows, on all cores."""
        panels = ["20x40", "200x40", "20x400"] if self.quick else ["300x80", "3000x80", "300x800"]
        runs = {}
        for panel, repeats in zip(panels, [self.repeats, 1, 1]):
            run = runs[panel] = analyse(panel, repeats, -1)
            print(f"  {panel}: {run['seconds'][0]:.2f} s, {run['n_groups']} groups found of 3")
            self.target(f"{panel}, peak GB", run["gigabytes"], most=2)
        for panel in panels[1:]:
            growth = runs[panel]["seconds"][0] / runs[panels[0]]["seconds"][0]
            self.target(f"Time of {panel} over {panels[0]}", growth, most=12)

    def release(self):
        """Fit, summary, plot and save with default options, against the last release."""
        with last_release() as old:
            for panel in ["30x200"] if self.quick else ["300x1500", "100000x50"]:
                before, now = work_through(panel, **old), work_through(panel)
                self.target(f"{panel}, times faster", before["seconds"] / now["seconds"], least=2)
        rows = np.prod([int(each) for each in panel.split("x")])
        self.target("Bytes a row", 1e9 * now["gigabytes"] / rows, most=600)

    def large(self):
        """Fit, summary, plot and save with default options, on the largest panels."""
        panels = ["100x50", "1000x50", "20x500"] if self.quick else LARGE_PANELS
        small, wide, long = map(work_through, panels)
        self.target(f"{panels[1]} over {panels[0]}", wide["seconds"] / small["seconds"], most=13)
        self.target(f"{panels[1]}, peak GB", wide["gigabytes"], most=8)
        self.target(f"{panels[2]}, peak GB", long["gigabytes"], most=12)

    def factors(self):
        """Groups beside common factors, against groupedpaneldatamodels and against TimeEffects."""
        output, _ = run_python(Path(__file__).with_name("speed_factors.py"), self.repeats)
        for panel, found in json.loads(output.splitlines()[-1]).items():
            ours, theirs = found["fcqr"], found.get("peer", [np.nan, np.nan])
            print(f"  {panel}: {ours[0]:.2f} s and Rand index {ours[1]:.2f};", end=" ")
            print(f"the peer, {theirs[0]:.1f} s and {theirs[1]:.2f}")
            self.target(f"{panel}, times faster", theirs[0] / ours[0], least=20)
            self.target(f"{panel}, gain in the Rand index", ours[1] - theirs[1], least=0)
        factored, timed = (
            analyse(f"{self.panel}+{terms}", self.repeats, 2)["seconds"][0]
            for terms in ("factors", "TimeEffects")
        )
        print(f"  Fit and summary: {factored:.2f} s with factors, {timed:.2f} s with TimeEffects")
        self.target("Their ratio", factored / timed, most=2)

    def horizons(self):
        """Many fits against one, each with its summary, on all cores."""
        script = Path(__file__).with_name("speed_horizons.py")
        found = json.loads(run_python(script, self.panel, min(self.repeats, 2))[0])
        for (name, (many, one)), most in zip(found.items(), (20, 15)):
            print(f"  {name}: {many:.2f} s, and {one:.2f} s for one fit")
            self.target(f"{name}, over one fit", many / one, most=most)

    def short(self):
        """100,000 entities of five periods at q = 0.9, with the summary, on all cores."""
        script, count = Path(__file__).with_name("speed_short.py"), 2000 if self.quick else 100_000
        ours, old = (json.loads(run_python(script, count, e)[0]) for e in ("auto", "constant"))
        print(f"  over constant effects: {ours['seconds'] / old['seconds']:.2f} of the time")
        self.target("Seconds for a short panel", ours["seconds"], most=60)
        self.target("Gigabytes for a short panel", ours["gigabytes"], most=2)

    def thresholds(self):
        """Two thresholds in Hansen's firms, with the tests, on all cores."""
        found = json.loads(run_python(Path(__file__).with_name("speed_thresholds.py"))[0])
        for name, most in (("mean", 10), ("median", 60)):
            print(f"  {name}, over pyxthreg's mean: {found[name] / found['pyxthreg']:.2f}")
            self.target(f"Seconds for the {name}", found[name], most=most)

    def instruments(self):
        """A fit and summary of 100 entities x 100 periods, with an instrument and without."""
        found = json.loads(run_python(Path(__file__).with_name("speed_instruments.py"))[0])
        for name, (plain, instrumented) in found.items():
            self.target(f"{name}, over the plain fit", instrumented / plain, most=3)

    def projections(self):
        """The summary and plot of 24 horizons, with 28 controls for each of 382 entities."""
        script, count = Path(__file__).with_name("speed_projections.py"), 3 if self.quick else 24
        with last_release() as old:
            before, now, fewer = (
                json.loads(run_python(script, horizons, **environment)[0])
                for horizons, environment in ((count, old), (count, {}), (count // 3, {}))
            )
        print(f"  last release: {before}\n  now: {now}\n  a third of the horizons: {fewer}")
        self.target("Time over the last release's", now["seconds"] / before["seconds"], most=1 / 3)
        self.target("Peak GB", now["gigabytes"], most=1.2)

    def features(self):
        """A fit and summary with each feature, on 20,000 rows and on ten times as many."""
        script, rows = Path(__file__).with_name("speed_features.py"), 1000 if self.quick else 20_000
        for name in ("short", "vary", "thresholds", "instruments", "horizons"):
            few, many = (json.loads(run_python(script, name, k * rows)[0]) for k in (1, 10))
            for measure in few:
                self.target(f"{name}, growth in {measure}", many[measure] / few[measure], most=12)

    def startup(self):
        """A new process that imports fcqr and fits 30 entities x 50 periods."""
        run_python("-c", "import fcqr, statsmodels.api")  # writes any missing bytecode
        with tempfile.TemporaryDirectory() as cache:
            first = run_python("-c", SMALL_FIT, NUMBA_CACHE_DIR=cache)[1]
            scripts = [SMALL_FIT, "import statsmodels.api"] * self.repeats
            times = [run_python("-c", script, NUMBA_CACHE_DIR=cache)[1] for script in scripts]
        later, baseline = min(times[::2]), min(times[1::2])
        print(f"  first: {first:.1f} s; later: {later:.2f} s; statsmodels.api: {baseline:.2f} s")
        self.target("Seconds of compiling", first - later, most=30)
        self.target("Seconds beyond importing statsmodels.api", later - baseline, most=1.5)

    def grid(self):
        """The grids of a long panel, against solving at every index value."""
        size = (12, 450) if self.quick else (100, 800)
        points, gaps, interpolation, estimation = speed_steps.grid_errors(*size)
        print("  {} entities x {} periods".format(*size))
        print(
            f"  Distances on {points} points: off by {gaps.mean():.1%}, at worst {gaps.max():.1%}"
        )
        print(f"  Curves at the rows: RMSE {interpolation:.4f} from the exact fit,", end=" ")
        print(f"which has RMSE {estimation:.4f} from the truth")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=SECTIONS + SLOW_SECTIONS, default=SECTIONS)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    args = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)

    bench, began = Bench(args.quick), perf_counter()
    packages = ("numba", "numpy", "scipy", "cvxpy", "statsmodels")
    print(f"{platform.machine()}, {joblib.cpu_count()} cores, Python {platform.python_version()}")
    print(f"fcqr {fcqr.__version__}", *(f"{name} {version(name)}" for name in packages), sep=", ")
    print(f"Panel: {bench.panel}, at the median. Repeated timings of fcqr give the least.")
    for name in args.only:
        section = getattr(bench, name)
        print(f"\n{name}: {section.__doc__}")
        section()
    print(
        f"\nTook {perf_counter() - began:.0f} s.", *(f"Missed: {m}" for m in bench.missed), sep="\n"
    )


if __name__ == "__main__":
    main()
