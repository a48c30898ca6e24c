"""The designs of evidence_study.py: panels with dependence, and with one group or a known two."""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import placebo_panels
from placebo_panels import ar, long, made

source = cache(placebo_panels.source)
PANELS = {"uk": "UK", "us": "US", "texas": "Texas"}


@dataclass(frozen=True)
class Design:
    """`draw(seed)` gives a frame as placebo_panels does, which `model` fits with `options`."""

    draw: object
    model: str = "PanelFCQuantReg"
    effects: str = ""
    time: str | None = "t"
    options: dict = field(default_factory=dict)


def real(name, seed, **settings):
    return placebo_panels.real(source(name), seed, **settings)


def regions(seed, n=120, t=100):
    """Eight regions, each with its own slow cycle in the errors and in the regressors."""
    rng = np.random.default_rng(seed)
    region = rng.integers(8, size=n)

    def series(rho):
        return 0.6 * ar(rng, 0.5, n, t) + ar(rng, rho, 8, t)[region] + 0.5 * ar(rng, rho, t)

    x = np.stack([series(0.9), series(0.7)], -1)
    return long(0.5 * x.sum(2) + series(0.85), x, ar(rng, 0.95, t), np.zeros(n, int))


def returns(seed, n=100, t=150):
    """Heavy tails, unequal scales and sector shocks, in a volatility that the regressor shares."""
    rng = np.random.default_rng(seed)
    volatility = np.exp(0.6 * ar(rng, 0.95, t))
    market = volatility * rng.standard_t(5, t)
    sectors = rng.standard_t(5, (5, t))[rng.integers(5, size=n)]
    errors = volatility * (sectors + rng.lognormal(0, 0.4, (n, 1)) * rng.standard_t(4, (n, t)))
    x = np.broadcast_to(market[:, None], (n, t, 1))
    return long(0.5 * market + errors, x, ar(rng, 0.97, t), np.zeros(n, int))


def staggered(draw, seed):
    """Each entity is seen for one stretch, of a quarter of the periods or more."""
    data, rng = draw(seed), np.random.default_rng([seed, 1])
    n, t = data.id.max() + 1, data.t.max() + 1
    length = rng.integers(t // 4, t + 1, n)
    first = rng.integers(t - length + 1)
    return data[(data.t >= first[data.id]) & (data.t < (first + length)[data.id])]


def gappy(draw, seed):
    """Three rows in ten are missing."""
    data = draw(seed)
    return data[np.random.default_rng([seed, 1]).random(len(data)) > 0.3]


def independent(seed, t, regressors=4, dummies=0, n=56):
    """Independent errors and regressors, with time as the index."""
    rng = np.random.default_rng(seed)
    category = rng.integers(dummies + 1, size=(n, t, 1)) == np.arange(dummies)
    x = np.concatenate([rng.normal(size=(n, t, regressors)), category], axis=2)
    return long(0.5 * x.sum(2) + rng.normal(size=(n, t)), x, np.arange(t), np.zeros(n, int))


factor = partial(made, "factor")
CUTS = {"rotated": {}, "dealt": {"rotate": False, "deal": True}, "both": {"deal": True}}
ONE_GROUP = {
    **{
        f"{title}, {cut}": Design(partial(real, name, **settings))
        for name, title in PANELS.items()
        for cut, settings in CUTS.items()
    },
    **{
        f"{kind}, {n} entities": Design(partial(made, kind, n=n))
        for kind in ("factor", "volatile", "dynamic")
        for n in (200, 1000)
    },
    "regional cycles": Design(regions),
    "regional cycles, staggered": Design(partial(staggered, regions)),
    "regional cycles, time effects, mean": Design(regions, "PanelFCReg", "TimeEffects"),
    "regional cycles, 30 periods, no index": Design(partial(regions, t=30), "PanelGroupReg"),
    "returns, q = 0.25": Design(returns, options={"q": 0.25}),
    "UK, rotated, staggered": Design(partial(staggered, partial(real, "uk"))),
    "factor, with gaps": Design(partial(gappy, factor)),
    "factor, without time": Design(factor, time=None),
}
SHORT = {
    **{
        f"{t} periods{title}": Design(partial(independent, t=t), model)
        for t in (15, 20, 30)
        for title, model in {"": "PanelFCQuantReg", ", mean": "PanelFCReg"}.items()
    },
    "a dozen dummies": Design(partial(independent, t=60, regressors=1, dummies=12)),
}
TWO_GROUPS = {
    f"{title}, gap {gap}": Design(partial(real, name, gap=gap))
    for gap in (1, 0.5)
    for name, title in PANELS.items()
}
FORCED = {
    **{
        f"{title}, gap {gap}": Design(partial(real, name, gap=gap), options={"n_groups": 2})
        for gap in (0, 1)
        for name, title in PANELS.items()
    },
    **{
        f"{kind}, gap 0": Design(partial(made, kind, n=100), options={"n_groups": 2})
        for kind in ("factor", "dynamic")
    },
}
