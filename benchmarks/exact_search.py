"""Compare the refined search, whose check loss has a rounded corner, with one on the exact loss.

The exact search has the same splines. It alternates exact fits of each group with moves of each
entity to its least loss, starts both from fcqr's groups and from the true ones, and keeps the
better end. Two groups lie close enough for a few entities to be misplaced.

    python benchmarks/exact_search.py --replications 50
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scorecard.placebo import ar, long

from fcqr import PanelFCQuantReg
from fcqr.exceptions import FcqrWarning
from fcqr.grouping import Pilot
from fcqr.runtime import Runner
from fcqr.solvers.interior import interior_point
from fcqr.solvers.twoway import SharedBlock, TwoWayDesign

ENTITIES, PERIODS, GAP = 30, 50, 0.7


def exact_search(sieve, labels, q):
    """The groups at which the alternation ends, and their sum of log losses."""
    panel, (own, shared, (y,)) = sieve.panel, np.split(sieve.columns, [sieve.n_own, -1])
    rows, p = np.arange(panel.nobs), len(shared)
    effects_only = TwoWayDesign(
        own, panel.starts, None, [SharedBlock(rows, shared.T[:, :0], rows[:0])]
    )

    def losses(coef):
        rest = y - coef @ shared
        resid = rest - effects_only.times(interior_point(effects_only, rest, np.ones(len(y)), q)[0])
        return np.add.reduceat(resid * (q - (resid < 0)), panel.starts[:-1])

    scale = np.ones(panel.n_entities)
    for step in range(20):
        members = [rows[labels[panel.entity] == k] for k in (0, 1)]
        blocks = [SharedBlock(r, shared.T[r], k * p + np.arange(p)) for k, r in enumerate(members)]
        design = TwoWayDesign(own, panel.starts, None, blocks)
        coef = interior_point(design, y, (scale.mean() / scale)[panel.entity], q)[0]
        table = np.array([losses(each) for each in coef[design.shared].reshape(2, p)])
        before, labels, scale = labels, table.argmin(axis=0), table.min(axis=0)
        if step and (before == labels).all():
            break
    return labels, np.log(scale).sum()


def apart(first, second):
    share = np.mean(first != second)
    return 100 * min(share, 1 - share)


def replicate(q, seed):
    rng, truth = np.random.default_rng(seed), np.arange(ENTITIES) % 2
    x, z = ar(rng, 0.5, ENTITIES, PERIODS)[..., None], ar(rng, 0.8, PERIODS)
    y = (np.sin(z) + GAP * truth[:, None]) * x[..., 0] + rng.standard_t(4, (ENTITIES, PERIODS))
    keys = {"entity": "id", "index": "z", "time": "t"}
    fit = (
        PanelFCQuantReg.from_formula("y ~ x1", long(y, x, z, truth), **keys).fit(q, n_groups=2)._fit
    )
    sieve = Pilot(fit.data.panel, fit.options.estimator, Runner()).sieve
    rounded = fit.grouping.labels
    exact, _ = min((exact_search(sieve, g, q) for g in (rounded, truth)), key=lambda end: end[1])
    return {
        "q": q,
        "misplaced, rounded": apart(rounded, truth),
        "misplaced, exact": apart(exact, truth),
        "placed differently": apart(rounded, exact),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    warnings.simplefilter("ignore", FcqrWarning)
    seeds = range(parser.parse_args().replications)
    found = pd.DataFrame([replicate(q, seed) for q in (0.25, 0.5) for seed in seeds])
    print("Percent of the entities")
    print(found.groupby("q").agg(["mean", "sem"]).round(1).to_string())
