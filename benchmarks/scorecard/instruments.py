"""A regressor that moves with the error, and its instruments: designs, and what a run yields."""

import warnings

import numpy as np
from scipy.stats import norm

from fcqr import metrics
from scorecard import measures
from scorecard.placebo import ar, long

WEAK = 10  # a first stage with a smaller F must bring the warning


def endogenous(
    seed, *, n=60, t=60, kind="", strength=0.7, wave=0.0, gap=0.0, stages=False, invalid=0.0
):
    """x1's slope is ``1 + 0.5 * norm.ppf(q) + wave * tanh(z)``, and a third have a ``gap`` more.

    Under "take-up" w is an offer, which some accept. Under "shocks" all series last and share
    shocks, and the index has a direct effect; in "common" the instrument is one series, too. With
    ``stages``, a third respond thrice as much to w. The second instrument v may be ``invalid``.
    """
    rng, shared = np.random.default_rng(seed), kind in ("shocks", "common")

    def series(rows=n):
        if not shared:
            return rng.standard_normal((n, t))
        return 0.8 * ar(rng, 0.5, rows, t) + 0.6 * ar(rng, 0.7, t)

    effect, z, third = rng.normal(size=(n, 1)), ar(rng, 0.7, n, t), np.arange(n) % 3 == 0
    w, v, choice = series(1 if kind == "common" else n), series(), series()
    errors, w = 0.7 * choice + np.sqrt(0.51) * series(), np.broadcast_to(w, (n, t))
    if kind == "take-up":
        w = 1.0 * (w > 0)
        x = w * (choice + 0.3 * effect > -0.3)
    else:
        pull = strength * (np.where(third, 1.5, 0.5)[:, None] if stages else 1)
        x = 2 * norm.cdf(pull * w + 0.7 * choice + 0.3 * effect + 0.5 * v * (kind == "two"))
    slope = 1 + wave * np.tanh(z) + gap * third[:, None]
    y = effect + slope * x + (1 + 0.5 * x) * errors + shared * np.sin(z) + invalid * v
    data = long(y, x[..., None], z, third * (gap > 0))
    data.attrs = {"wave": wave, "instruments": "w + v" if kind == "two" else "w"}
    data.attrs["invalid"] = invalid
    return data.assign(w=w.ravel(), v=v.ravel(), weight=rng.lognormal(0, 0.5, n)[data.id])


def in_part(seed, **keywords):
    """A fifth of the rows are missing."""
    data = endogenous(seed, **keywords)
    return data[np.random.default_rng(seed + 1).random(len(data)) > 0.2]


def _true(design, data, z):
    level = 0.5 * norm.ppf(design.q or 0.5)
    return 1 + level + data.attrs["wave"] * np.tanh(np.asarray(z))


def effect(design, data):
    """The count of groups; then in one group, the average effect and the curve."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = measures.fit(design, data)
        found = {"false groups": results.n_groups > 1}
        results = results.regroup(1) if results.n_groups > 1 else results
        columns, level = ["coef_bc", "lower", "upper"], design.q and not design.indexed
        frame = results.coef_frame(design.q) if level else results.average_effects()
        average = frame[columns].to_numpy()[0] - _true(design, data, data.z).mean()
        if design.indexed:
            at = data.z.quantile(measures.SHARES)
            cells = results.coef_frame(at)[columns].to_numpy() - _true(design, data, at)[:, None]
            found |= {
                "curve errors by point": cells[:, 0],
                "curve cover": measures.holds(cells).mean(),
            }
            found["curve lengths"] = cells[:, 2] - cells[:, 1]
        if "v" in data.attrs["instruments"]:
            verdict = "detects" if data.attrs["invalid"] else "rejects"
            found[f"disagreement {verdict}"] = (
                results.test_overidentification().pvalue.iloc[0] <= 0.05
            )
    found["effect errors"] = [average[0], average[2] - average[1]]
    return found | {"effect cover": measures.holds(average)}


def weak(design, data):
    """The Anderson-Rubin set, and the warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results, true = measures.fit(design, data), _true(design, data, 0)
        found = {"false groups": results.n_groups > 1}
        results = measures.fit(design, data, n_groups=1) if results.n_groups > 1 else results
        ends, stage = results.weak_instrument_set(), results.instrument_strength().statistic.iloc[0]
    return found | {
        "set cover": ((ends.lower <= true) & (ends.upper >= true)).any(),
        "unbounded": np.isinf(ends.to_numpy()).any(),
        "warned of weakness": results.weak,
        "weak and unwarned": stage < WEAK and not results.weak,
    }


def groups(design, data):
    """The count of groups and their members, without the test that only some searches make."""
    results, true = measures.fit(design, data), data.groupby("id").g.first()
    if not true.any():
        return {"false groups": results.n_groups > 1}
    rand = metrics.adjusted_rand(results.groups, true)
    return {"right count": results.n_groups == 2, "adjusted Rand": rand}
