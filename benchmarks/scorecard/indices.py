"""Slopes that change with a second index, or at thresholds: designs, and what a run yields."""

import warnings
from contextvars import Context

import numpy as np

from fcqr import metrics
from scorecard import measures
from scorecard.placebo import SLOPE, ar, long

CUT = 0.3


def errors(rng, x, kind):
    """Independent; with persistent "shocks", which then move x too; or "widening" with x."""
    n, t = x.shape
    if kind == "shocks":
        x = 0.8 * x + rng.normal(0.6, 0.3, (n, 1)) * ar(rng, 0.8, t)
        return x, 0.7 * ar(rng, 0.5, n, t) + rng.normal(0.7, 0.5, (n, 1)) * ar(rng, 0.8, t)
    return x, rng.standard_normal((n, t)) * (0.5 + 0.5 * np.abs(x) if kind == "widening" else 1)


def second_index(seed, *, n=100, t=40, kind="", common=False, direct=0.0):
    """x1's slope changes with w, and z merely moves with w. Both may be ``common`` to all."""
    rng, rows = np.random.default_rng(seed), 1 if common else n
    (x, noise), w = errors(rng, ar(rng, 0.5, n, t), kind), ar(rng, 0.7, rows, t)
    x, z = x + direct * w, 0.6 * w + 0.8 * ar(rng, 0.7, rows, t)
    y = rng.normal(size=(n, 1)) + x * (SLOPE + 0.4 * np.tanh(w)) + direct * np.cos(w) + noise
    data = long(y, x[..., None], z, np.zeros(n, int))
    return data.assign(w=np.broadcast_to(w, (n, t)).ravel())


def two_curves(design, data):
    """Which index is found to matter, and the intervals of both curves."""
    results, shape = measures.fit(design, data), 0.4 * np.tanh(data.w)
    found = {"false groups": results.n_groups > 1}
    results = results.regroup(1) if results.n_groups > 1 else results
    blamed, seen = results.test_constancy().pvalue <= 0.05
    at = data.w.quantile(measures.SHARES)
    true = np.r_[np.full(len(at), SLOPE + shape.mean()), 0.4 * np.tanh(at) - shape.mean()]
    frames = results.coef_frame(data.z.quantile(measures.SHARES)), results.coef_frame(at, index="w")
    cells = np.vstack([each[["coef_bc", "lower", "upper"]] for each in frames]) - true[:, None]
    first, second = measures.holds(cells).reshape(2, -1).mean(axis=1)
    found |= {"curve errors by point": cells[:, 0], "curve lengths": cells[:, 2] - cells[:, 1]}
    return found | {"z rejects": blamed, "w detects": seen, "z cover": first, "w cover": second}


def step(
    seed, *, n=100, t=40, jump=0.4, kind="", common=False, direct=0.0, smooth=False, apart=0.0
):
    """x1's slope rises by ``jump`` at `CUT`, or ``smooth``ly. Half cut ``apart`` lower."""
    rng = np.random.default_rng(seed)
    (x, noise), z = errors(rng, ar(rng, 0.5, n, t), kind), ar(rng, 0.7, 1 if common else n, t)
    x, group = x + direct * (1 + 0.5 * z), np.arange(n) % 2 * (apart > 0)
    rise = np.tanh(z) / 2 if smooth else z > CUT - apart * group[:, None]
    y = rng.normal(size=(n, 1)) + x * (SLOPE + jump * rise) + direct * np.sin(2 * z) + noise
    data = long(y, x[..., None], z, group)
    data.attrs = {"jump": jump, "smooth": smooth}
    return data


def thresholds(design, data):
    """The count, and where it is right, the intervals. Any design without a jump can use it."""
    model, level = measures.build(design, data), {"q": design.q} if design.q else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = Context().run(
            model.fit_thresholds, **level | design.options | measures.ONE_THREAD
        )
        if not (jump := data.attrs.get("jump")):
            return {"false thresholds": len(results.thresholds) > 0}
        text, found = " ".join(str(results.summary()).split()), results.thresholds
    verdict = {"called jumps": "Steps predict held-out" in text}
    if data.attrs["smooth"]:
        return verdict | {"called smooth": "not jumps" in text}
    if data.g.any():
        rand = metrics.adjusted_rand(results.groups, data.groupby("id").g.first())
        return {"adjusted Rand": rand, "right count": results.n_groups == len(found) == 2}
    found = found.iloc[(found.threshold - CUT).abs().argsort()[:1]]
    slopes = results.coef_frame([data.z.min(), data.z.max()])[
        ["coef_bc", "lower", "upper"]
    ].to_numpy()[:2]
    slopes = slopes - np.array([[SLOPE], [SLOPE + jump]])
    return verdict | {
        "right count": results.n_groups == len(results.thresholds) == 1,
        "location cover": ((found.lower <= CUT) & (found.upper >= CUT)).any(),
        "location width": min((found.upper - found.lower).sum() or 1, 1),
        "slopes cover": measures.holds(slopes).mean(),
        "curve errors by point": slopes[:, 0],
        "curve lengths": slopes[:, 2] - slopes[:, 1],
    }
