"""Short panels: their designs, and what a run of one yields."""

import warnings
from contextvars import Context

import numpy as np
from scipy import stats

from scorecard import measures
from scorecard.placebo import ar, long

KINDS = ("scale", "own scale", "persistent", "tail only")
ERRORS = {"t(3)": stats.t(3), "skewed": stats.chi2(3, loc=-1.2, scale=0.4)}


def short(kind, seed, *, t=8, rows=4000, q=0.9, wave=0.0, missing=0.0, trait_index=False):
    """Many entities, with large effects that x1 does not reveal. Column b holds the slope at ``q``.

    Under "scale" x1 widens the errors, and under "own scale" the entity does too. "persistent"
    errors last, and in "lasting" x1 does too. In "tail only" x1 stretches the upper tail alone, and
    in "wider entities" it does nothing, but entities with a larger x1 have wider errors. "shocks"
    move y and x1 each period, "small effects" are skewed, and `ERRORS` are not normal.
    """
    rng, n = np.random.default_rng(seed), rows // t
    trait, law = rng.normal(size=(n, 1)), ERRORS.get(kind, stats.norm)
    shock = (kind == "shocks") * rng.standard_normal(t)
    moves = 0.5 * ar(rng, 0.8 * (kind == "lasting"), n, t) + 0.2 * shock
    x = np.clip(1 + 0.35 * trait + moves, 0, None)
    z = 0.7 * rng.normal(size=(n, 1)) + 0.7 * rng.standard_normal((n, 1 if trait_index else t))
    rank = stats.norm.cdf(ar(rng, 0.5 * (kind in ("persistent", "lasting")), n, t))
    own = np.exp(0.4 * trait * (kind in ("own scale", "wider entities")))

    def widening(level):
        if kind == "tail only":
            return 4 * np.clip(level - 0.6, 0, None)
        return 0.5 * law.ppf(level) * (kind != "wider entities")

    effect = rng.exponential(0.7, (n, 1)) if kind == "small effects" else rng.normal(0, 2.5, (n, 1))
    slope = 1 + wave * np.tanh(z)
    y = (
        trait
        + effect
        + shock
        + wave * np.sin(z)
        + (slope + widening(rank)) * x
        + own * law.ppf(rank)
    )
    data = long(y, x[..., None], z, np.zeros(n, int))
    data["b"] = np.broadcast_to(slope + widening(q), (n, t)).ravel()
    data["weight"] = rng.lognormal(0, 0.5, n)[data.id]
    return data[rng.random(len(data)) >= missing]


def tail_slope(design, data):
    """x1's slope by default, beside its error with constant effects, which was the old default."""
    at = np.quantile(data.z, measures.SHARES, method="nearest")

    def slope(results):
        frame = results.average_effects() if design.indexed else results.coef_frame(design.q)
        return frame[["coef_bc", "lower", "upper"]].to_numpy() - data.b.mean()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = measures.fit(design, data)
        found = {"false groups": results.n_groups > 1, "warned of bias": results.biased}
        results = results.regroup(1) if results.n_groups > 1 else results
        old = measures.fit(design, data, n_groups=1, entity_effects="constant")
        average, before = slope(results), slope(old)[:, 0]
        if design.indexed:
            true = data.b.groupby(data.z).first()[at].to_numpy()[:, None]
            cells = results.coef_frame(at)[["coef_bc", "lower", "upper"]].to_numpy() - true
            found["curve cover"] = measures.holds(cells).mean()
        found["spread claimed"] = results.heterogeneity().pvalue.iloc[0] <= 0.05
    found["slope errors"] = [average[0, 0], before[0], average[0, 2] - average[0, 1]]
    return found | {"slope cover": measures.holds(average).mean()}


def equality(design, data):
    """Whether x1's slope is found to differ between quantiles."""
    model, one = measures.build(design, data), {"n_groups": 1} | measures.ONE_THREAD
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if design.indexed:
            pvalue = Context().run(model.fit_quantiles, [0.1, 0.5, 0.9], **one).test_equality()
        else:
            pvalue = Context().run(model.fit, **one).test_constancy()
    differ = "wider entities" not in design.title
    return {f"equality {'detects' if differ else 'rejects'}": pvalue.pvalue.iloc[0] <= 0.05}
