"""Runs become figures, each with its Monte Carlo error.

Every figure is a function of the runs, so one bootstrap gives all the errors. Two commits are
resampled alike, which gives the error of their difference. A real panel has a single run, and
there the bootstrap draws runs of neighbouring periods.
"""

import warnings

import numpy as np
import pandas as pd

RESAMPLES = 200
PERIOD_BLOCKS = 12
#: The best value of a figure, by the end of its name. Lengths and losses are best when least.
IDEALS = {"cover": 0.95, "rejects": 0.05, "count": 1, "Rand": 1, "confirms": 1, "detects": 1}
LOSSES = ["loss over linear", "by entity, over linear", "LightGBM, over linear"]
#: The manual's tables. A design appears in each one that it has a figure for.
TABLES = {
    "one_group": ["false groups", "test of groups rejects"],
    "groups": ["right count", "adjusted Rand", "doubted groups"],
    "factors": ["factors", "no factors"],
    "intervals": [
        *("pointwise cover", "average cover", "bands cover", "constancy rejects"),
        *("pointwise length", "average length", "bias"),
    ],
    "tests": [
        *("joint test rejects", "joint test detects", "contrast rejects", "equality rejects"),
        *("holdout rejects", "holdout confirms", "constancy detects", "equality detects"),
    ],
    "entities": [
        *("shrunk error over next best", "shrunk cover", "shrunk length", "own cover"),
        *("mean cover", "spread over true"),
    ],
    "spread": ["spread test rejects", "spread test detects"],
    "horizons": [
        *("largest bias", "least cover", "response cover", "response length", "quartiles cover"),
        *("states detects", "states rejects", "groups in noise"),
    ],
    "horizon_groups": ["both found", "Rand over horizons"],
    "short": [
        *("slope bias", "slope error", "with constant effects", "slope cover", "slope length"),
        *("curve cover", "warned of bias", "spread claimed"),
    ],
    "indices": ["z rejects", "w detects", "z cover", "w cover", "curve length"],
    "thresholds": [
        *("false thresholds", "location cover", "location width", "slopes cover"),
        *("called jumps", "called smooth"),
    ],
    "instruments": [
        *("effect bias", "effect cover", "effect length", "curve cover", "curve length"),
        *("disagreement rejects", "disagreement detects"),
    ],
    "weak": ["set cover", "unbounded", "warned of weakness", "weak and unwarned"],
    "risk": ["direct cover", "curve length", "probability miss"],
    "equal_loss": ["equal loss rejects"],
    "jackknife": ["error over uncorrected"],
    "curves": ["error over best bandwidth's"],
    "held_out": [*LOSSES, "share below, extra miss", "by entity, extra miss"],
}
#: Figures that several tables show, and that alone bring no design into one.
BESIDE = "curve cover", "curve length"
SHARES = ("cover", "rejects", "groups", "count", "confirms", "detects", "no factors")
SHARES += ("found", "in noise", "warned of bias", "claimed", "thresholds", "jumps", "smooth")
SHARES += ("unbounded", "weakness", "unwarned")


def columns(runs):
    """Each measure's values, with a row for each unit that the bootstrap draws."""
    if "held out" in runs[0]:
        blocks = np.array_split(np.array(runs[0]["held out"], float), PERIOD_BLOCKS, axis=1)
        return {"held out": np.array([block.sum(axis=1) for block in blocks])}
    names = [name for name in runs[0] if all(name in run for run in runs)]
    return {name: np.array([run[name] for run in runs], float) for name in names}


def figures(found, q):
    """The figures of one design, from its `columns`."""
    row = {name: values.mean() for name, values in found.items() if values.ndim == 1}
    if "average errors" in found:
        row["bias"] = np.nanmean(found["average errors"][:, 0])
        row["average error"] = np.sqrt(np.nanmean(found["average errors"][:, 0] ** 2))
        row["average width"] = np.nanmedian(found["average lengths"][:, 0])
        row["pointwise error"] = np.sqrt(np.nanmean(found["pointwise errors"] ** 2))
        for name in ("pointwise", "average"):
            errors, lengths = found[f"{name} errors"], found[f"{name} lengths"]
            needed = 3.92 * np.nanstd(errors, axis=0)
            row[f"{name} length"] = np.mean(np.nanmedian(lengths, axis=0) / needed)
    if "response errors" in found:
        errors, cover = found["response errors"], found["response covers"].mean(axis=0)
        row["largest bias"] = np.abs(errors.mean(axis=0)).max()
        row["least cover"], row["response cover"] = cover.min(), cover.mean()
        lengths = np.median(found["response lengths"], axis=0)
        row["response length"] = np.mean(lengths / (3.92 * errors.std(axis=0)))
    if "slope errors" in found:
        errors, before, lengths = found["slope errors"].T
        row["slope bias"], row["slope error"] = errors.mean(), np.sqrt(np.mean(errors**2))
        row["with constant effects"] = np.sqrt(np.mean(before**2))
        row["slope length"] = np.nanmedian(lengths) / (3.92 * errors.std())
    if "effect errors" in found:
        errors, lengths = found["effect errors"].T
        row["effect bias"] = np.nanmean(errors)
        row["effect length"] = np.nanmedian(lengths) / (3.92 * np.nanstd(errors))
    if "curve lengths" in found:
        needed = 3.92 * np.nanstd(found["curve errors by point"], axis=0)
        row["curve length"] = np.mean(np.nanmedian(found["curve lengths"], axis=0) / needed)
    if "entity errors" in found:
        shrunk, own, pooled = np.sqrt(found["entity errors"].mean(axis=0))
        row["shrunk error over next best"] = shrunk / min(own, pooled)
        row["shrunk length"] = np.sqrt(np.nanmean(found["shrunk widths"])) / (3.92 * shrunk)
        row["own length"] = np.sqrt(np.nanmean(found["own widths"])) / (3.92 * own)
    if "curve errors" in found:
        chosen, *fixed = np.sqrt(found["curve errors"].mean(axis=0))
        row["error over best bandwidth's"] = chosen / min(fixed)
    if "held out" in found:
        losses, below, (rows,) = np.split(found["held out"].sum(axis=0), [4, 8])
        row |= dict(zip(LOSSES, losses[[0, 1, 3]] / losses[2]))
        misses = abs(below / rows - q)
        row["share below, extra miss"], row["by entity, extra miss"] = misses[:2] - misses[2]
    return row


def resampled(runs, q):
    """A frame of figures. Its first row is the sample's, and the others are resampled."""
    found = columns(runs)
    count = len(next(iter(found.values())))
    draws = [np.arange(count), *np.random.default_rng(0).integers(count, size=(RESAMPLES, count))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a resample of few runs may be all alike
        rows = [figures({name: v[draw] for name, v in found.items()}, q) for draw in draws]
    return pd.DataFrame(rows).replace([np.inf, -np.inf], np.nan)


def shortfall(figure, value):
    """How far a figure falls short. Cover above, or a size below, its level is no fault."""
    ideal = IDEALS.get(figure.split()[-1])
    if figure in ("bias", "slope bias", "effect bias"):
        return abs(value)
    if ideal is None:
        return value
    return max(value - ideal, 0) if figure.endswith("rejects") else max(ideal - value, 0)


def overall(by_design):
    """The mean of each figure over the designs that have it; of losses, the geometric mean."""
    stacked = pd.concat(by_design.values()).drop(
        columns=["bias", "pointwise error", "average error", "average width"], errors="ignore"
    )
    means = stacked.groupby(level=0).mean()
    for name in stacked.columns.intersection(LOSSES):
        means[name] = np.exp(np.log(stacked[name]).groupby(level=0).mean())
    return means


def table(new, old=None):
    """A row for each design and figure, from their `resampled` frames; beside ``old``, if given.

    A figure is marked worse or better where it has moved by more than its own error.
    """
    old = {name: frame for name, frame in (old or {}).items() if name in new}
    new = new | {"all designs": overall(new)}
    if old:
        new["all designs of both"] = overall({name: new[name] for name in old})
        old["all designs of both"] = overall(old)
    rows = []
    for design, frame in new.items():
        for figure, values in frame.items():
            row = {
                "design": design,
                "figure": figure,
                "value": values[0],
                "error": values[1:].std(),
            }
            if design in old and figure in old[design]:
                before = old[design][figure]
                loss = shortfall(figure, values[0]) - shortfall(figure, before[0])
                noise = max(row["error"], before[1:].std())
                row |= {
                    "before": before[0],
                    "error of change": (values - before)[1:].std(),
                    "verdict": "worse" if loss > noise else "better" if -loss > noise else "",
                }
            rows.append(row)
    return pd.DataFrame(rows).set_index(["design", "figure"])


def for_manual(table):
    """The same as a few wide tables of text, with shares in per cent."""

    def cell(row):
        scale, digits = (100, 1) if row.name[1].endswith(SHARES) else (1, 3)
        digits -= row.name[1].endswith("length")
        return f"{scale * row.value:.{digits}f} ({scale * row.error:.{digits}f})"

    cells = table.apply(cell, axis=1).unstack().reindex(table.index.unique("design"))
    tables = {
        name: cells.filter(shown).dropna(how="all", subset=cells.columns.intersection(own))
        for name, shown in TABLES.items()
        if len(cells.columns.intersection(own := [c for c in shown if c not in BESIDE]))
    }
    return {name: each for name, each in tables.items() if len(each)}
