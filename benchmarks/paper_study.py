"""The paper's 72 simulation cells, under both methods, beside the published figures.

    python benchmarks/paper_study.py --replications 50 --store build/paper_study

Prints each target with the figure reached, and writes the tables of docs/simulation.rst.
Stopped and started again, it goes on from the last finished replication. Use a new store
after changing the estimator.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from fcqr.datasets import SimulatedPanel, simulate
from fcqr.simulation import Design, paper_designs, run_study, summarize

HERE = Path(__file__).resolve().parent
CELL = ["design", "errors", "n_periods", "n_entities", "q"]
PAPER_REPLICATIONS = 200
# The published purity is the one that falls when true groups are split.
PAPER_COLUMNS = {"dgp": "design", "N": "n_entities", "T": "n_periods", "purity": "inverse_purity"}


def published():
    paper = pd.read_csv(HERE / "paper-results.csv", comment="#").rename(columns=PAPER_COLUMNS)
    paper["right_count"] = paper.pct_R3.where(paper.true_groups == 3, paper.pct_R2) / 100
    return paper.set_index(CELL)


def one_group(*, q, seed, n_periods):
    """Design 1's first group alone, with 50 entities."""
    sample = simulate(1, n_entities=167, n_periods=n_periods, q=q, seed=seed)
    groups = sample.groups[sample.groups == 1]
    return SimulatedPanel(sample.data[sample.data.entity.isin(groups.index)], groups, sample.coef)


def average(cells, name):
    """The mean of a measure over cells, which are independent, and its standard error."""
    errors = cells[f"{name}_se"].to_numpy()
    return cells[name].mean(), np.sqrt((errors**2).sum()) / len(errors)


def show(value, error=np.nan, percent=False):
    scale, digits = (100, 1) if percent else (1, 3)
    margin = f" ({scale * error:.{digits}f})" if np.isfinite(error) else ""
    return f"{scale * value:.{digits}f}{margin}"


def default_targets(refined, paper):
    """Yield (measure, target, figure reached, whether it is met) for the default method."""
    for periods, cells in refined.groupby("n_periods"):
        least = {50: 0.96, 100: 0.995}[periods]
        share, error = average(cells, "right_count")
        figure = show(share, error, percent=True)
        yield f"Right count at T = {periods}, %", f"{100 * least:g} or more", figure, share >= least
        if periods == 50:
            nmi, error = average(cells, "nmi")
            yield "Mean NMI at T = 50", "0.98 or more", show(nmi, error), nmi >= 0.98

    ours, theirs = refined.right_count, paper.right_count
    variance = ours * (1 - ours) / refined.replications + theirs * (1 - theirs) / PAPER_REPLICATIONS
    below = {k: int((theirs - ours > k * np.sqrt(variance) + 1e-12).sum()) for k in (0, 1, 1.96)}
    yield (
        "Cells whose right count is over 1.96 standard errors below the published one",
        "none",
        f"{below[1.96]} ({below[1]} over one error below; {below[0]} below at all)",
        below[1.96] == 0,
    )
    ratios = refined[["rmse_post", "rmse_post_se"]].div(paper.rmse_post, axis=0)
    ratio, error = average(ratios, "rmse_post")
    yield (
        "Post-grouping RMSE over the published, mean of cells",
        "0.65 or less",
        show(ratio, error),
        ratio <= 0.65,
    )
    worst = (refined.rmse_post / paper.rmse_oracle).max()
    yield (
        "Post-grouping RMSE over the published oracle's, worst cell",
        "below 1",
        show(worst),
        worst < 1,
    )


def replication_targets(replications, run):
    """Targets that tell whether ``method="paper"`` is the published estimator."""
    benchmark = paper_designs(design=1, errors="normal", n_entities=50, q=0.5)
    alone = [Design(f"one group, T={t}", one_group, settings={"n_periods": t}) for t in (50, 100)]
    cells = summarize(run(benchmark + alone, replications), ["method", "name"]).loc["paper"]
    runs = f"{replications} runs"
    for design in benchmark:
        cell, periods = cells.loc[design.name], design.settings["n_periods"]
        theirs = published().rmse_preliminary[1, "normal", periods, 50, 0.5]
        ratio = cell.rmse_preliminary / theirs
        yield (
            f"Preliminary RMSE over the published, first cell at T = {periods}, {runs}",
            "0.95 to 1.05",
            show(ratio, cell.rmse_preliminary_se / theirs),
            abs(ratio - 1) <= 0.05,
        )
    for design in [benchmark[1], *alone]:
        cell, periods = cells.loc[design.name], design.settings["n_periods"]
        truth = "one group of one" if design in alone else "three groups of three"
        yield (
            f'``method="paper"`` finds {truth} at T = {periods}, % of {runs}',
            "90 or more",
            show(cell.right_count, cell.right_count_se, percent=True),
            cell.right_count >= 0.9,
        )


MEASURES = {
    "right_count": "Right count, %",
    "nmi": "NMI",
    "inverse_purity": "Inverse purity",
    "rmse_preliminary": "Preliminary RMSE",
    "rmse_oracle": "Oracle RMSE",
    "rmse_post": "Post-grouping RMSE",
}


def overview(methods, paper):
    rows = []
    for periods, theirs in paper.groupby("n_periods"):
        for name, label in MEASURES.items():
            percent = name == "right_count"
            row = {"T": periods, "Measure": label}
            row["Published"] = show(theirs[name].mean(), percent=percent)
            for method, cells in methods.items():
                row[method] = show(*average(cells.loc[theirs.index], name), percent)
            rows.append(row)
    return pd.DataFrame(rows)


def by_cell(methods, paper, names):
    """A row per cell: each measure as published and under each method."""
    table = paper.index.to_frame(name=["Design", "Errors", "T", "N", "q"])
    for name in names:
        label, percent = MEASURES[name], name == "right_count"
        table[f"{label}: published"] = [show(value, percent=percent) for value in paper[name]]
        for method, cells in methods.items():
            pairs = zip(cells[name], cells[f"{name}_se"])
            table[f"{label}: {method}"] = [show(*pair, percent) for pair in pairs]
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=50, help="in each cell")
    parser.add_argument(
        "--check-replications",
        type=int,
        default=100,
        help='for the targets of method="paper"; 0 leaves them out',
    )
    parser.add_argument("--every", type=int, default=1, help="run only every n-th cell, as a trial")
    parser.add_argument("--n-jobs", type=int, help="processes; all cores by default")
    parser.add_argument("--store", type=Path, default=Path("build/paper_study"))
    parser.add_argument("--tables", type=Path, default=HERE.parent / "docs" / "tables")
    args = parser.parse_args()

    def run(designs, replications):
        return run_study(designs, replications, store=args.store, n_jobs=args.n_jobs, progress=True)

    designs = paper_designs()[:: args.every]
    cells = summarize(run(designs, args.replications), ["method", *CELL])
    methods = {name: cells.xs(name) for name in ("paper", "refined")}
    paper = published().loc[methods["refined"].index]

    reached = list(default_targets(methods["refined"], paper))
    if args.check_replications:
        reached += replication_targets(args.check_replications, run)
    targets = pd.DataFrame(reached, columns=["Measure", "Target", "Value", "Met"])
    tables = {
        "overview": overview(methods, paper),
        "checks": targets[["Measure", "Value"]].iloc[3:],  # the overview has the first three
        "groups": by_cell(methods, paper, ["right_count", "nmi"]),
        "post": by_cell(methods, paper, ["inverse_purity", "rmse_post"]),
        "steps": by_cell({"fcqr": methods["refined"]}, paper, ["rmse_preliminary", "rmse_oracle"]),
    }
    args.tables.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(args.tables / f"simulation_{name}.csv", index=False)
    size = f"The tables rest on {args.replications} replications in each of {len(designs)} cells.\n"
    (args.tables / "simulation_size.txt").write_text(size)
    print(
        size, *(each.to_string(index=False) for each in (tables["overview"], targets)), sep="\n\n"
    )
    return 0 if targets.Met.all() else 1


if __name__ == "__main__":
    sys.exit(main())
