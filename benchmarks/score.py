"""The scorecard: groups, intervals, tests and held-out loss, each with its Monte Carlo error.

    make score                                 # the quick setting, on the working tree
    make score ARGS="--full --against 5c9fee9" # beside another commit, on the same draws
    make score ARGS="--only tails --runs 50"

Runs are kept by the package's source, so a stopped scorecard resumes and a commit is run once.
Without FCQR_PANELS, the designs that need its files are left out.
"""

import argparse
import os
import re
import sys
from pathlib import Path

from scorecard import figures, running
from scorecard.designs import DESIGNS

QUICK, FULL = 25, 100
NEEDS_FILES = r"\b(UK|US|uk|us|pwt|states)\b"


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--runs", type=int, default=QUICK, help="of each drawn design")
    add("--full", dest="runs", action="store_const", const=FULL, help=f"{FULL} runs")
    add("--only", default="", help="a pattern that a design's name must match")
    add("--commit", default=running.WORKING_TREE, help="to score, in place of the working tree")
    add("--against", help="a commit to compare with")
    add("--seed", type=int, default=0, help="develop on one, and report on another")
    add("--report", action="store_true", help="tabulate what is stored, and run nothing")
    add("--tables", type=Path, help="a folder for the manual's tables, such as docs/tables")
    add("--store", type=Path, default=running.ROOT / "build" / "score")
    add("--n-jobs", type=int, default=-1)
    return parser.parse_args()


def gather(commit, names, args):
    """Each design's runs at ``commit``, less the designs that it refuses."""
    folder = running.snapshot(commit, args.store)
    if not args.report:
        running.complete(folder, names, args.runs, args.seed, args.n_jobs)
    found, seconds = {}, 0.0
    for name, runs in running.finished(folder, names, args.runs, args.seed).items():
        if refusals := [run[0]["refused"] for run in runs if "refused" in run[0]]:
            print(
                f"{commit} refuses {len(refusals)} runs of {name}: {refusals[0]}", file=sys.stderr
            )
        elif runs:
            found[name] = [measured for measured, _ in runs]
            seconds += sum(cost["seconds"] for _, cost in runs)
    count = sum(map(len, found.values()))
    print(f"{commit}: {count:,} runs of {len(found)} designs, in {seconds / 60:.1f} core-minutes")
    return found


def main():
    args = parse()
    names = [name for name in DESIGNS if re.search(args.only, name)]
    if not os.environ.get("FCQR_PANELS"):
        names = [name for name in names if not re.search(NEEDS_FILES, name)]
    if not (new := gather(args.commit, names, args)):
        sys.exit("There is nothing to report. Check --only, or leave --report out.")
    old = gather(args.against, names, args) if args.against else {}
    for name in old.keys() & new.keys():  # the same draws on both sides
        count = min(len(old[name]), len(new[name]))
        old[name], new[name] = old[name][:count], new[name][:count]
    table = figures.table(
        *(
            {n: figures.resampled(runs, DESIGNS[n].q) for n, runs in each.items()}
            for each in (new, old)
        )
    )
    print(table.round(3).to_string(na_rep=""))
    for name, part in figures.for_manual(table).items() if args.tables else ():
        part.to_csv(args.tables / f"score_{name}.csv")


if __name__ == "__main__":
    main()
