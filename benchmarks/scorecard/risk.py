"""The index's own effect, and probabilities ahead: designs, and what a run yields."""

import warnings
from contextvars import Context

import numpy as np
from scipy import stats

from scorecard import measures
from scorecard.placebo import SLOPE, ar, long

SHAPES = {
    "none": np.zeros_like,
    "line": lambda z: -0.5 * z,
    "stress": lambda z: -0.5 * np.logaddexp(0, 3 * (z - 0.5)) / 1.5,
    "wave": lambda z: 0.5 * np.sin(2 * z),
}
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def directly(seed, *, n=30, t=120, shape="stress", memory=0.7, common=False, shared=0.0):
    """z moves y by ``shape`` and widens its errors. x1 has a mean, moves with z, and has a curve.

    The index may be ``common``, and errors may have lasting shocks with a ``shared`` variance.
    """
    rng = np.random.default_rng(seed)
    z = np.broadcast_to(ar(rng, memory, 1 if common else n, t), (n, t))
    x = 1 + 0.3 * z + ar(rng, 0.5, n, t)
    noise = np.sqrt(1 - shared) * ar(rng, 0.3, n, t) + np.sqrt(shared) * ar(rng, 0.5, t)
    y = rng.normal(size=(n, 1)) + SHAPES[shape](z) + _slope(z) * x + _spread(z) * noise
    data = long(y, x[..., None], z, np.zeros(n, int))
    data.attrs["shape"] = shape
    return data.assign(weight=rng.lognormal(0, 0.5, n)[data.id])


def _slope(z):
    return SLOPE + 0.2 * np.tanh(z)


def _spread(z):
    return 1 + 0.3 * np.tanh(z)


def direct_effect(design, data):
    """Its intervals at four quantiles of the index, against the median."""
    z = np.quantile(data.z, [0.05, 0.25, 0.75, 0.95, 0.5], method="inverted_cdf")
    mean = np.average(data.x1, weights=data.weight if design.keywords.get("weights") else None)
    true = SHAPES[data.attrs["shape"]](z) + _slope(z) * mean
    true += _spread(z) * stats.norm.ppf(design.q or 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = measures.fit(design, data, n_groups=1).direct_effect(z[:4])
    cells = found[["coef_bc", "lower", "upper"]].to_numpy() - (true[:4] - true[4])[:, None]
    lengths = {"curve errors by point": cells[:, 0], "curve lengths": cells[:, 2] - cells[:, 1]}
    return lengths | {"direct cover": measures.holds(cells).mean()}


def at_risk(seed, *, n=30, t=120, law=stats.norm):
    """Column ``level`` and the spread give the distribution of the next y, which is ``law``."""
    rng = np.random.default_rng(seed)
    z, x = ar(rng, 0.9, n, t), ar(rng, 0.5, n, t)
    level = rng.normal(1, 0.5, (n, 1)) + SHAPES["stress"](z) + _slope(z) * x
    y = np.roll(level + _spread(z) * law.rvs(size=(n, t), random_state=rng), 1, axis=1)
    data = long(y, x[..., None], z, np.zeros(n, int)).assign(level=level.ravel())
    data.attrs["law"] = law
    return data


def probabilities(design, data):
    """How far those from five levels are from the truth, for three bounds at the latest rows."""
    latest, misses = data[data.t == data.t.max()], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = measures.build(design, data).fit_horizons
        paths = Context().run(fit, [1], q=LEVELS, n_groups=1, **measures.ONE_THREAD)
        for below in (-1, 0, 1):
            true = data.attrs["law"].cdf((below - latest.level) / _spread(latest.z))
            misses.append(paths.probability(below).probability - true)
    return {"probability miss": np.abs(misses).mean()}
