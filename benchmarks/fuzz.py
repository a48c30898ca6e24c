"""Fit small, awkward, random panels, and check how each one ends.

    python benchmarks/fuzz.py --panels 5000 --log fuzz.jsonl
    python benchmarks/fuzz.py --show 17      # one panel, with its traceback

A panel passes if it is refused with one of fcqr's input errors, or if it fits and

* a group's curve, at a random point, is optimal for a program built and solved here, given what
  the global fit subtracts;
* every NaN in its curves, intervals, tests, effects and fitted values comes with a warning,
  but for a trend's average and a group's effect in a period where it has no row;
* the summary prints, ``predict`` repeats the fitted values, and no foreign warning escapes;
* one of the changes in ``invariance.py`` leaves its errors and tests as they are.

Anything else is a fault, as is taking longer than ``--timeout``. The log lets a run resume.
"""

import argparse
import faulthandler
import json
import sys
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import get_args

import invariance
import numpy as np
import pandas as pd
from scipy.optimize import linprog

import fcqr
from fcqr._typing import CovType
from fcqr.exceptions import FcqrWarning, InputError

TOLERANCE = 1e-6
KERNELS = {
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "triangular": lambda u: np.maximum(1 - np.abs(u), 0),
    "biweight": lambda u: np.maximum(1 - u**2, 0) ** 2,
}
# Each makes a column from a generator, each row's entity and period, and an index in [0, 1].
REGRESSORS = {
    "normal": lambda r, i, t, z: r.normal(size=len(i)),
    "heavy": lambda r, i, t, z: r.standard_t(1.5, len(i)),
    "counts": lambda r, i, t, z: r.poisson(1.0, len(i)),
    "dummy": lambda r, i, t, z: r.random(len(i)) < 0.5,
    "rare": lambda r, i, t, z: r.random(len(i)) < 0.05,
    "step": lambda r, i, t, z: z > r.random(i.max() + 1)[i],
    "common": lambda r, i, t, z: r.normal(size=t.max() + 1)[t],
    "fixed for some": lambda r, i, t, z: np.where(i % 3 == 0, 1.0, r.normal(size=len(i))),
    "near the index": lambda r, i, t, z: z + 10.0 ** r.integers(-6, 0) * r.normal(size=len(i)),
}
INDEXES = {
    "common": lambda r, i, t: r.random(t.max() + 1)[t],
    "own": lambda r, i, t: r.random(len(i)),
    "time": lambda r, i, t: t / max(t.max(), 1),
    "sparse tail": lambda r, i, t: r.lognormal(0, 1.5, t.max() + 1)[t] / 20,
    "coarse": lambda r, i, t: r.integers(0, r.integers(4, 10), len(i)) / 8,
    "apart": lambda r, i, t: (i + r.random(len(i))) / (i.max() + 1),
    "two clumps": lambda r, i, t: r.integers(0, 2, len(i)) + 0.01 * r.normal(size=len(i)),
}
WEIGHTS = {
    "mild": lambda r, i: r.uniform(0.5, 2, len(i)),
    "by entity": lambda r, i: r.lognormal(0, 2, i.max() + 1)[i],
    "some zero": lambda r, i: r.poisson(1.5, len(i)) * 1e6,
    "extreme": lambda r, i: 10.0 ** r.uniform(-6, 0, len(i)),
}
RESPONSES = {
    "plain": lambda r, i, signal: signal + r.normal(size=len(i)),
    "Cauchy": lambda r, i, signal: signal + r.standard_cauchy(len(i)),
    "rounded": lambda r, i, signal: np.round(signal + r.normal(size=len(i))),
    "zeros": lambda r, i, signal: (r.random(len(i)) < 0.3) * (signal + r.normal(size=len(i))),
    "binary": lambda r, i, signal: 1.0 * (signal + r.normal(size=len(i)) > 0),
    "exact": lambda r, i, signal: signal,
    "constant for some": lambda r, i, signal: (i % 3 > 0) * (signal + r.normal(size=len(i))),
    "unequal scales": lambda r, i, signal: signal + 10.0 ** (i % 5 - 2) * r.normal(size=len(i)),
    "outlier": lambda r, i, signal: (
        signal + r.normal(size=len(i)) + 1e6 * (r.random(len(i)) < 0.01)
    ),
}


def draw(seed):
    """A frame, a description of it, and the calls that fit it."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def units(values):
        return values * pick(1, 1, 1, 1, 1e9, 1e-9, -3) if pick(1, 1, 1, 0) else values + 1e6

    entities, periods = pick(1, 2, 3, 4, 5, 6, 8, 12), pick(6, 12, 15, 20, 20, 25, 30)
    i, t = np.divmod(np.arange(entities * periods), periods)
    if pick(0, 1):
        keep = t >= (rng.integers(0, periods, entities) * (rng.random(entities) < 0.4))[i]
        i, t = i[keep], t[keep]
    index, response = pick(*INDEXES), pick(*RESPONSES)
    kinds = [pick("normal", "normal", *REGRESSORS) for _ in range(pick(1, 1, 2, 2, 3))]
    z = INDEXES[index](rng, i, t)
    xs = {f"x{j}": 1.0 * REGRESSORS[kind](rng, i, t, z) for j, kind in enumerate(kinds)}
    slope = (i % pick(1, 2, 3) - 0.5) * (1 + pick(0, 1) * np.sin(3 * z))
    y = RESPONSES[response](rng, i, i % 4 + slope * sum(xs.values()))
    z = units(z)
    frame = pd.DataFrame({"id": i, "t": t, "z": z, "y": units(y)})
    frame = frame.assign(**{name: units(x) for name, x in xs.items()})
    weights = pick(None, None, None, None, None, None, None, None, *WEIGHTS)
    frame["size"] = WEIGHTS[weights](rng, i) if weights else 1.0
    if pick(0, 0, 0, 1):
        frame = pd.concat([frame, frame[frame.id == 0].assign(id=entities)], ignore_index=True)
    if pick(0, 0, 1):
        frame = frame.mask((rng.random(frame.shape) < 0.03) & (frame.columns != "size"))
    frame = frame.sample(frac=1, random_state=seed)

    model = pick(*["PanelFCQuantReg", "PanelFCReg"] * 2, "PanelGroupQuantReg", "PanelGroupReg")
    indexed = "FC" in model
    terms = [pick(*["{}"] * 6, "lag({})", "diff({})", "center({})").format(name) for name in xs]
    terms += pick([], [], [], [], ["lag(y)"])
    controls = terms.pop(pick(0, -1)) if len(terms) > 1 and pick(0, 0, 1) else None
    terms = [pick(*["{}"] * 5, "const({})").format(term) for term in terms]
    effects = [pick(*[""] * 5, "TimeEffects", "TimeEffects", "GroupTimeEffects", "EntityEffects")]
    effects += ["GroupTrend"] * indexed * pick(0, 0, 0, 0, 0, 1)
    if "Group" in "".join(effects) and pick(0, 0, 1):
        terms = []
    formula = "y ~ " + " + ".join(filter(None, terms + effects))
    timed = any(word in f"{formula}{controls}" for word in ("lag", "diff", "Time")) or pick(0, 1, 1)
    keys = {"entity": "id", "time": "t" if timed else None, "controls": controls}
    keys["weights"] = "size" if weights else None
    options = {"method": pick("refined", "refined", "refined", "paper"), "n_jobs": 1}
    options |= pick({}, {"cov_type": pick(*get_args(CovType))})
    if (
        options.get("cov_type") == "paper"
        and (controls or weights or any(effects))
        and pick(0, 1, 1)
    ):
        del options["cov_type"]  # it would only be refused
    options |= pick(
        {}, {}, {}, {"n_groups": pick(1, 2, 3)}, {"groups": {k: k % 2 for k in range(21)}}
    )
    for name, values in {
        "entity_effects": ["varying", "constant", "constant"],
        "dynamic": [True, False],
        "cluster": [{k: k % count for k in range(21)} for count in (2, 3, 21)],
        "min_group_size": [1, 2, 4],
    }.items():
        if pick(0, 0, 0, 0, 1):
            options[name] = pick(*values)
    if model == "PanelFCQuantReg":
        options["q"] = pick(0.5, 0.5, 0.5, 0.25, 0.1, 0.9, 0.01, 0.999)
    if model == "PanelGroupQuantReg":
        options["trim"] = pick(0.1, 0.1, 0.01, 0.4)
    if indexed:
        keys["index"] = "z"
        options["kernel"] = pick("gaussian", "gaussian", *KERNELS)
        options["bias"] = pick("auto", "quadratic", "jackknife", "undersmooth", "none")
        for name in ("bandwidth", "pooled_bandwidth"):
            if pick(0, 0, 1) and np.ptp(z):
                options[name] = float(np.ptp(z) * pick(1e-4, 0.03, 0.3, 1e3))
    if timed and pick(0, 0, 1):
        keys["factors"] = pick(1, 1, 2, "auto", "auto")
    if pick(0, 0, 0, 0, 0, 1):
        options |= pick({"cov_lags": pick(0, 1, 3)}, {"seed": 7})
    about = f"{entities} x {periods}; index {index}; response {response}; regressors {kinds}"
    about += f"; weights {weights}"
    return frame, about, (model, formula, keys, options)


def least_loss(design, y, weights, q):
    """The least weighted loss: the check loss at ``q``, or with no ``q`` the squared loss."""
    if q is None:
        root = np.sqrt(weights)
        design = design * root[:, None]
        design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        resid = y * root - design @ np.linalg.lstsq(design, y * root, rcond=1e-11)[0]
        return resid @ resid
    bounds = np.column_stack([(q - 1) * weights, q * weights])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for settings in ({"options": tight}, {"method": "highs-ipm"}, {"options": {"presolve": False}}):
        dual = linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds, **settings)
        if dual.status == 0:
            return -dual.fun
    raise AssertionError(f"the reference solver failed: {dual.message}")


def optimality_gap(results, kernel, rng):
    """How far the loss of one reported fit is above the least, as a share of a plain fit's."""
    # The rows of a group, and the width to which a window grew, are not public.
    curve = results._estimates.solution.curves[rng.integers(results.n_groups)]
    grid = results._fit.grid
    at = grid[rng.integers(len(grid))]
    fits = curve.fit(np.array([at]))
    if np.isnan(fits.coef[0]).any() or np.isnan(fits.effects[0]).all():
        return None
    objective, whole = curve.estimator.loss_at(at), curve.panel
    q, panel = objective.q if objective.power == 1 else None, curve.remainder(objective)
    if curve.estimator.constant_effects:  # they are subtracted, and the group has one intercept
        panel = replace(panel, starts=panel.starts[[0, -1]])
    offset = panel.z - at
    weights = np.ones(panel.nobs) if kernel is None else KERNELS[kernel](offset / fits.bandwidth[0])
    weights = weights * (1 if panel.weights is None else panel.weights)
    weights = weights / weights.max()
    powers = offset[:, None] ** np.arange(len(fits.coef[0]))
    effects = np.nan_to_num(curve._effects(fits, 0 * whole.entity, whole.entity))
    local = ((whole.term_columns() @ fits.coef[0].T + effects) * powers).sum(axis=1)
    resid = whole.y - curve._common(objective) - local
    coef = fits.coef[0][:, curve.local[: panel.n_terms]]
    y, x = panel.within(panel.y), panel.within(panel.x)
    unit = np.abs(y).mean()
    if unit <= 1e-7 * np.abs(whole.within(whole.y)).mean() + 1e-12 * np.abs(whole.y).max():
        return 0.0

    def loss(values):
        return weights @ (values**2 if q is None else values * (q - (values < 0)))

    rows = weights > 1e-12
    blocks = np.hstack([x, np.eye(panel.n_entities)[panel.entity]])
    design = (blocks[:, :, None] * powers[:, None, :]).reshape(panel.nobs, -1)[rows]
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
    weights = weights * rows
    best = least_loss(design, y[rows] / unit, weights[rows], q)
    reached = loss(resid / unit)
    if np.abs(effects * powers).max() > 1e9 * unit:
        # Effects this large cancel against a shifted regressor, and their last digits are
        # lost in the caller's units. Hold the curve, and solve for the effects here.
        rest = y - (x @ coef.T * powers).sum(axis=1)
        reached = least_loss(design[:, coef.size :], rest[rows] / unit, weights[rows], q)
    return float((reached - best) / max(loss(y / unit), 1e-6))


def explained(compute, name):
    """Compute a table, and require one of fcqr's warnings if it holds NaN."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FcqrWarning)
        table = compute()
    numbers = pd.DataFrame(table).select_dtypes("number").to_numpy(dtype=float)
    assert caught or not np.isnan(numbers).any(), f"unexplained NaN in {name}"
    assert not np.isinf(numbers).any() or name == "test_constancy", f"infinite value in {name}"
    return table


def without_trend(averages):
    """A trend averages zero by definition, so it has no interval."""
    return averages[averages.index.get_level_values("term") != "GroupTrend"]


def observed_effects(results, frame):
    """The time effect of each row of the fit. A group has none in a period without rows."""
    rows, effects = frame.iloc[results._fit.data.rows], results.time_effects
    columns = ["effect"] * len(rows) if "effect" in effects else results.groups[rows.id]
    return [effects.at[period, column] for period, column in zip(rows.t, columns)]


def look_ahead(model, options, rng):
    """Horizons, a forecast and a backtest, any of which may be refused."""
    horizons = rng.choice(np.arange(1, 6), 2, replace=False)
    response, shared = rng.choice(["level", "change", "mean"]), rng.random() < 0.7
    paths = model.fit_horizons(horizons, str(response), shared, **options)
    explained(lambda: without_trend(paths.average_effects()), "the responses")
    assert str(paths.summary())
    explained(lambda: paths.forecast().forecast, "forecast")
    backtest = paths[horizons[0]].backtest(step=6)
    assert np.isfinite(backtest.scores.loss).all() and str(backtest.summary())


def run(seed):
    """The outcome for one panel; a fault raises."""
    frame, _, (model, formula, keys, options) = draw(seed)
    before = frame.copy()

    def fit(frame, options):
        return getattr(fcqr, model).from_formula(formula, frame, **keys).fit(**options)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", FcqrWarning)
        try:
            results = fit(frame, options)
        except InputError as error:
            return {"outcome": "refused", "detail": f"{type(error).__name__}: {error}"}
        assert results.groups.notna().all(), "an entity has no group"
        for name in ["coef_frame"] + ["test_constancy"] * (model != "PanelGroupReg"):
            explained(getattr(results, name), name)
        explained(lambda: without_trend(results.average_effects()), "average_effects")
        if keys["controls"]:
            explained(lambda: results.controls, "controls")
        if "Time" in formula:
            explained(lambda: observed_effects(results, frame), "time_effects")
        if len(results._estimates.entities.terms):
            explained(results.entity_coef, "entity_coef")
            explained(lambda: results.heterogeneity()["mean"], "heterogeneity")
            results.entity_coef(shrink=False)
        by_entity = results.predict(by="entity")
        assert by_entity.isna().equals(results.fittedvalues.isna()), "by='entity' is NaN"
        if "factors" in keys:
            assert results.factors.notna().all(axis=None), "a factor is NaN"
            assert results.loadings.notna().all(axis=None), "a loading is NaN"
        if seed % 10 == 0:  # each refits
            for name in ("test_homogeneity", "holdout"):
                with suppress(InputError):
                    str(getattr(results, name)())
        if seed % 4 == 1:
            with suppress(InputError):
                look_ahead(results.model, options, np.random.default_rng(seed))
        used = results._fit.data.rows
        fitted = explained(lambda: results.fittedvalues.iloc[used], "fittedvalues")
        again = results.predict(frame[frame.id.isin(results.groups.index)])[fitted.index]
        # With shifted regressors, a fitted value is the difference of two large numbers.
        spread = 1e-6 * frame.y.std() + 1e-14 * np.nan_to_num(results.entity_effects.abs().max())
        assert np.allclose(again, fitted, 0, spread, equal_nan=True), "predict differs from the fit"
        assert str(results.summary())
        change = invariance.CHANGES[seed // 4 % len(invariance.CHANGES)]
        changed = invariance.check(results, fit, frame, options, change)
    assert frame.equals(before), "the frame was changed"
    gap = optimality_gap(results, options.get("kernel"), np.random.default_rng(seed))
    assert gap is None or gap < TOLERANCE, f"the loss is above the optimum by {gap:.2g}"
    counts = {"problems": results.n_problems, "handovers": results.n_handovers, "changed": changed}
    return {"outcome": "unidentified" if gap is None else "optimal", "gap": gap} | counts


def attempt(seed, timeout):
    """Run one panel. A hang prints its stack and ends the process, so the log stops before it."""
    faulthandler.dump_traceback_later(timeout, exit=True)
    start = time.process_time()
    try:
        record = run(seed)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)
        ours = [step for step in place if "fcqr" in Path(step.filename).parts] or place
        where = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}"
        record = {"outcome": "fault", "detail": f"{where} {type(error).__name__}: {error}"}
    faulthandler.cancel_dump_traceback_later()
    return {"seed": seed, "seconds": round(time.process_time() - start, 3)} | record


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--panels", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--timeout", type=float, default=120, help="seconds for one panel")
    parser.add_argument("--log", type=Path, help="append each outcome here, and skip those in it")
    parser.add_argument("--show", type=int, metavar="SEED", help="describe and run one panel")
    args = parser.parse_args()
    if args.show is not None:
        print(*draw(args.show)[1:], sep="\n")
        print(run(args.show))
        return 0

    lines = args.log.read_text().splitlines() if args.log and args.log.exists() else []
    done = {record["seed"]: record for record in map(json.loads, lines)}
    records = []
    for seed in range(args.first, args.first + args.panels):
        record = done.get(seed) or attempt(seed, args.timeout)
        records.append(record)
        if args.log and seed not in done:
            with args.log.open("a") as log:
                print(json.dumps(record), file=log)
        if record["outcome"] == "fault":
            print(f"seed {seed}: {record['detail'][:200]}", flush=True)
    outcomes = Counter(record["outcome"] for record in records)
    print(dict(outcomes))
    print(f"after a change: {dict(Counter(r['changed'] for r in records if 'changed' in r))}")
    print(f"largest gap: {max(record.get('gap') or 0 for record in records):.1e}")
    print(f"slowest panel: {max(record['seconds'] for record in records):.1f} s")
    problems, handovers = (sum(r.get(key, 0) for r in records) for key in ("problems", "handovers"))
    print(f"handed to cvxpy: {handovers:,} of {problems:,} problems")
    return 1 if outcomes["fault"] else 0


if __name__ == "__main__":
    sys.exit(main())
