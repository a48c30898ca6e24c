"""Time how soon an oversized panel is refused, and how soon Ctrl-C stops a fit (Linux).

python benchmarks/limits.py refuse
python benchmarks/limits.py interrupt
"""

import argparse
import resource
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

import fcqr
from fcqr.exceptions import SizeLimitError

OVERSIZED = [  # rows, entities, right-hand side
    (20_000_001, 100, "x"),
    (1_000_005, 200_001, "x"),
    (20_000_000, 500_000, "x"),
    (20_000_000, 100, "C(x)"),
    (2_000_050, 100, "bs(x, df=50)"),
    (5_000_000, 100, " + ".join(f"lag(x, {k})" for k in range(21))),
]


def refuse():
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
    for rows, entities, right in OVERSIZED:
        row = np.arange(rows, dtype=np.int32)
        frame = pd.DataFrame({"row": row, "id": row % entities, "x": row}, copy=False)
        start = time.perf_counter()
        try:
            fcqr.PanelFCQuantReg.from_formula(f"row ~ {right}", frame, entity="id", index="row")
        except SizeLimitError as error:
            print(f"{time.perf_counter() - start:.2f} s: {str(error).split('. ')[0]}")
        else:
            raise SystemExit(f"{rows} rows, {entities} entities and {right} were accepted")


def fit_again_and_again(entities, periods, n_jobs):
    """The child: one whole fit to time it, then one for each line of input."""
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for size in ((30, 40), (entities, periods)):
        data = fcqr.datasets.simulate(1, n_entities=size[0], n_periods=size[1], seed=0).data
        keys = {"entity": "entity", "index": "z", "time": "time"}
        model = fcqr.PanelFCQuantReg.from_formula("y ~ x1 + x2", data, **keys)
        start = time.perf_counter()
        model.fit(n_jobs=n_jobs).summary()
    print(time.perf_counter() - start, flush=True)
    for k, _ in enumerate(sys.stdin):
        state = "stopped"
        try:
            # A new level, so that nothing is reused.
            model.fit(q=0.49 - k / 1000, n_jobs=n_jobs).summary()
            state = "had already ended"
            time.sleep(3600)
        except KeyboardInterrupt:
            print(state, flush=True)


def interrupt(entities, periods, n_jobs, trials):
    command = [sys.executable, __file__, "child", f"--entities={entities}", f"--periods={periods}"]
    command.append(f"--n-jobs={n_jobs}")
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as child:
        whole = float(child.stdout.readline())
        print(f"fit and summary of {entities} x {periods}: {whole:.1f} s")
        for share in (np.arange(trials) + 0.5) / trials * 0.9:
            print(file=child.stdin, flush=True)
            time.sleep(share * whole)
            start = time.perf_counter()
            child.send_signal(signal.SIGINT)
            state = child.stdout.readline().strip()
            print(f"Ctrl-C at {share:.0%}: {state}, {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["refuse", "interrupt", "child"])
    parser.add_argument("--entities", type=int, default=1000)
    parser.add_argument("--periods", type=int, default=100)
    parser.add_argument("--n-jobs", type=int, default=2)
    parser.add_argument("--trials", type=int, default=4)
    args = parser.parse_args()
    if args.what == "refuse":
        refuse()
    elif args.what == "child":
        fit_again_and_again(args.entities, args.periods, args.n_jobs)
    else:
        interrupt(args.entities, args.periods, args.n_jobs, args.trials)
