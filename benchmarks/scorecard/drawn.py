"""Drawn panels, each of which has caught a fault. Frames are as in `placebo`."""

import numpy as np
from scipy.stats import norm

from fcqr.datasets import simulate
from scorecard.placebo import BURN_IN, SLOPE, ar, long, made, with_truth

CONTROLS = np.array([0.8, -0.4])


def one_group(y, x, z):
    return long(y, x, z, np.zeros(len(y), int))


def independent(seed, *, n=56, t=50, regressors=2, dummies=0):
    """Independent errors and regressors, with time as the index."""
    rng = np.random.default_rng(seed)
    category = rng.integers(dummies + 1, size=(n, t, 1)) == np.arange(dummies)
    x = np.concatenate([rng.normal(size=(n, t, regressors)), category], axis=2)
    return one_group(SLOPE * x.sum(2) + rng.normal(size=(n, t)), x, np.arange(t))


def persistent(seed, *, n=30, t=60):
    """Regressors, index and errors persist, but the entities share no error."""
    data = made("factor", seed, n=n, t=t)
    errors = ar(np.random.default_rng([seed, 1]), 0.6, n, t)
    return data.assign(y=SLOPE * (data.x1 + data.x2) + errors.ravel())


def slope_shocks(seed, *, n=50, t=80):
    """All entities' slope of x1 takes a persistent shock each period."""
    data, rng = made("factor", seed, n=n, t=t), np.random.default_rng([seed, 1])
    errors = rng.standard_normal(n * t) + 0.3 * data.x1 * ar(rng, 0.7, t)[data.t]
    return data.assign(y=SLOPE * (data.x1 + data.x2) + errors)


def regions(seed, *, n=120, t=100):
    """Eight regions, each with its own slow cycle in the errors and in the regressors."""
    rng = np.random.default_rng(seed)
    region = rng.integers(8, size=n)

    def series(rho):
        return 0.6 * ar(rng, 0.5, n, t) + ar(rng, rho, 8, t)[region] + 0.5 * ar(rng, rho, t)

    x = np.stack([series(0.9), series(0.7)], -1)
    data = one_group(SLOPE * x.sum(2) + series(0.85), x, ar(rng, 0.95, t))
    return data.assign(region=region[data.id])


def returns(seed, *, n=60, t=120):
    """Heavy tails, unequal scales and sector shocks, in a volatility that the regressor shares."""
    rng = np.random.default_rng(seed)
    volatility = np.exp(0.6 * ar(rng, 0.95, t))
    market = volatility * rng.standard_t(5, t)
    sectors = rng.standard_t(5, (5, t))[rng.integers(5, size=n)]
    errors = volatility * (sectors + rng.lognormal(0, 0.4, (n, 1)) * rng.standard_t(4, (n, t)))
    x = np.broadcast_to(market[:, None], (n, t, 1))
    return one_group(SLOPE * market + errors, x, ar(rng, 0.97, t))


def coming_and_going(draw, seed, *, own_index=False):
    """Each entity is seen for one stretch of the periods, and a twentieth of its rows are lost."""
    data, rng = draw(seed), np.random.default_rng([seed, 1])
    n, t = data.id.max() + 1, data.t.max() + 1
    length = rng.integers(t // 3, t + 1, n)
    first = rng.integers(t - length + 1)
    if own_index:
        data = data.assign(z=ar(rng, 0.9, n, t).ravel())
    seen = (data.t >= first[data.id]) & (data.t < (first + length)[data.id])
    return data[seen & (rng.random(n * t) > 0.05)]


def uneven(seed, *, weights=0.0, shared_scale=0.0, n=40, t=40):
    """Row weights, or a scale that the regressors and the error share, with these log spreads."""
    rng = np.random.default_rng(seed)
    weight, scale = np.exp(rng.normal(size=(2, n, t)) * [[[weights]], [[shared_scale]]])
    x = scale[..., None] * rng.normal(size=(n, t, 2))
    y = SLOPE * x.sum(2) + scale * rng.normal(size=(n, t))
    return one_group(y, x, rng.uniform(size=t)).assign(weight=weight.ravel())


def law(seed, *, n=50, t=30):
    """States adopt a law at different dates, or never. Its effect is the usual slope."""
    rng = np.random.default_rng(seed)
    passed = np.arange(t) >= rng.integers(t // 6, t + t // 2, (n, 1))
    y = SLOPE * passed + ar(rng, 0.8, n, t) + ar(rng, 0.8, t)
    return one_group(y, 1.0 * passed[..., None], np.arange(t))


def lagged(seed, *, rho=0.6, n=100, t=40, index_memory=0.9, trends=0.0):
    """x1 is the lagged response. ``trends`` is the spread of the entities' own trends."""
    rng, length = np.random.default_rng(seed), t + BURN_IN
    y = rng.standard_normal((n, length)) + rng.standard_normal((n, 1)) * (1 - rho)
    y += trends * rng.standard_normal((n, 1)) * (np.arange(length) - BURN_IN)
    for s in range(1, length):
        y[:, s] += rho * y[:, s - 1]
    data = one_group(y[:, BURN_IN:], y[:, BURN_IN - 1 : -1, None], ar(rng, index_memory, t))
    return with_truth(data, lambda group, at: np.full((len(at), 1), rho))


def trending(seed, *, n=60, t=50, gap=0.0):
    """Each entity has a trend of its own in the response, which its regressor shares."""
    rng = np.random.default_rng(seed)
    group, shock = (np.arange(n) % 3 == 0) * (gap > 0) * 1, ar(rng, 0.5, t)
    trend = rng.normal(0, 4, (n, 1)) * np.linspace(0, 1, t)
    x = ar(rng, 0.5, n, t) + 0.5 * trend + 0.5 * shock
    y = (SLOPE + gap * group[:, None]) * x + trend + shock + ar(rng, 0.3, n, t)
    data = long(y, x[..., None], ar(rng, 0.8, t), group)
    return with_truth(data, lambda g, at: np.full((len(at), 1), SLOPE + gap * g))


def crossing(seed, *, q=0.5, n=60, t=60):
    """Three groups whose curves cross, with time effects, two controls and unequal weights."""
    rng = np.random.default_rng(seed)

    def truth(group, at):
        return np.column_stack([np.sin(at) * (group - 1) + 0.6 * group, SLOPE + 0 * at])

    shock = ar(rng, 0.5, t)
    x = np.stack([ar(rng, 0.7, n, t) + 0.5 * shock for _ in range(4)], axis=-1)
    x[..., 2] += 0.5 * x[..., 0]
    data = long(np.zeros((n, t)), x, ar(rng, 0.8, t), np.arange(n) % 3)
    data = data.rename(columns={"x3": "w1", "x4": "w2"})
    errors = rng.standard_normal(len(data)) - norm.ppf(q)
    data["y"] = (
        np.sum(truth(data.g, data.z) * data[["x1", "x2"]].to_numpy(), axis=1)
        + data[["w1", "w2"]].to_numpy() @ CONTROLS
        + rng.standard_normal(n)[data.id]
        + shock[data.t]
        + errors * rng.uniform(0.6, 1.2, n)[data.id]
    )
    data["weight"] = np.exp(rng.normal(0, 0.4, n)[data.id] + rng.normal(0, 0.3, len(data)))
    return with_truth(data[data.t >= rng.integers(0, t // 4, n)[data.id]], truth)


def paper(seed, *, n=50, t=50):
    """The paper's design 1."""
    sample = simulate(1, n_entities=n, n_periods=t, seed=seed)
    data = sample.data.rename(columns={"entity": "id", "time": "t"})
    return with_truth(data.assign(g=data.id.map(sample.groups)), sample.coef)


def heteroskedastic(seed, *, q, n=50, t=50):
    """The paper's curves, with a scale that is linear in a positive x1 and differs by entity."""
    data, rng = paper(seed, n=n, t=t), np.random.default_rng([seed, 1])
    curves, x1 = data.attrs["truth"], np.exp(data.x1 / 2) / 0.6
    own = np.repeat(np.exp(0.3 * rng.standard_normal(n)), t)
    errors = rng.standard_normal(n * t) * (0.5 + data.z) * (0.3 * own + 0.4 * x1)
    slopes = np.array([curves(g, data.z) for g in (1, 2, 3)])[data.g - 1, np.arange(n * t)]
    y = x1 * slopes[:, 0] + data.x2 * slopes[:, 1] + np.repeat(rng.standard_normal(n), t) + errors

    def truth(group, at):
        return curves(group, at) + np.outer(0.4 * (0.5 + at) * norm.ppf(q), [1, 0])

    return with_truth(data.assign(x1=x1, y=y), truth)


def tails(seed, *, q, n=200, t=40):
    """One group with a wave in its slope, whose regressor also widens the errors."""
    rng = np.random.default_rng([22, seed])

    def slope(at, level):
        return SLOPE + np.sin(1.5 * at) + 0.5 * norm.ppf(level)

    x, z = 2 * norm.cdf(ar(rng, 0.5, n, t)), ar(rng, 0.8, t)
    y = rng.normal(size=(n, 1)) + x * slope(z, 0.5) + (0.5 + 0.5 * x) * rng.standard_normal((n, t))
    return with_truth(one_group(y, x[..., None], z), lambda group, at: slope(at, q)[:, None])


def own_curves(seed, *, n=100, t=80, size=1.0):
    """The index moves each entity's response and regressor in a way of its own."""
    rng = np.random.default_rng([23, seed])
    z = ar(rng, 0.8, t)
    own = size * rng.normal(size=(n, 1)) * np.tanh(z)
    x = own + ar(rng, 0.5, n, t)
    return one_group(SLOPE * x + own + rng.standard_normal((n, t)), x[..., None], z)


def clustered(seed, *, clusters, restrictions, t=15):
    """Two entities to a region, and controls that do nothing. All share the region's shocks."""
    rng, n = np.random.default_rng(seed), 2 * clusters
    x = rng.normal(size=(restrictions + 2, n, t))
    x += 0.5 * rng.normal(size=(len(x), clusters, t)).repeat(2, axis=1)
    data = one_group(SLOPE * x[0] + x[1], x[0, ..., None], np.arange(t))
    idle = {f"v{j}": values.ravel() for j, values in enumerate(x[2:])}
    return data.assign(region=data.id // 2, **idle)


def event_study(seed, *, n=40, t=12):
    """A dummy for each treated period but the fifth, under errors that all but stay put."""
    rng = np.random.default_rng(seed)
    x = (np.arange(n) < n // 2)[:, None, None] * np.delete(np.eye(t), 4, axis=1)
    return one_group(SLOPE * x.sum(2) + ar(rng, 0.95, n, t), x, np.arange(t))


def law_and_lag(seed, *, start, n=60, t=40):
    """x1 is the lagged response, and x2 a law that half of the entities pass at one date."""
    rng, length = np.random.default_rng(seed), t + BURN_IN
    passed = 1.0 * (np.arange(length) >= BURN_IN + start) * (np.arange(n) < n // 2)[:, None]
    y = rng.standard_normal((n, length)) + rng.standard_normal((n, 1)) + SLOPE * passed
    for s in range(1, length):
        y[:, s] += 0.5 * y[:, s - 1]
    x = np.stack([y[:, BURN_IN - 1 : -1], passed[:, BURN_IN:]], axis=-1)
    data = one_group(y[:, BURN_IN:], x, np.arange(t))
    return with_truth(data, lambda group, at: np.tile([0.5, SLOPE], (len(at), 1)))


def past_average(seed, *, n=100, t=30):
    """x1 is the response's mean over the four periods before."""
    rng, length = np.random.default_rng(seed), t + BURN_IN
    y, past = rng.standard_normal((n, length)) + rng.standard_normal((n, 1)), np.zeros((n, length))
    for s in range(4, length):
        past[:, s] = y[:, s - 4 : s].mean(axis=1)
        y[:, s] += 0.5 * past[:, s]
    data = one_group(y[:, BURN_IN:], past[:, BURN_IN:, None], np.arange(t))
    return with_truth(data, lambda group, at: np.full((len(at), 1), 0.5))


def parting(seed, *, n=30, t=60):
    """Two regressors that are nearly parallel, and errors that are large where they part."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, t, 2))
    errors = (0.4 + 1.2 * np.abs(x[..., 0] - x[..., 1])) * rng.standard_normal((n, t))
    x = x @ [[1, 0.6], [0.6, 1]]
    return one_group(SLOPE * x.sum(2) + errors, x, ar(rng, 0.5, t))


def skewed_index(seed, *, n=20, t=60):
    """Each row has a lognormal index of its own, whose tail is too sparse for any window."""
    rng = np.random.default_rng(seed)

    def truth(group, at):
        return (at / (1 + at))[..., None]

    x, z = rng.normal(size=(n, t, 1)), rng.lognormal(0, 1.5, (n, t))
    data = one_group((x * truth(0, z))[..., 0] + rng.standard_t(5, (n, t)), x, z)
    return with_truth(data, truth)


def passing_shocks(seed, *, n=60, t=80):
    """The errors share a shock that lasts one period, and the regressors share others."""
    rng = np.random.default_rng(seed)
    series = rng.standard_normal((3, n, t)) + 0.7 * rng.standard_normal((3, 1, t))
    x = np.moveaxis(series[:2], 0, -1)
    return one_group(SLOPE * x.sum(2) + series[2], x, ar(rng, 0.9, t))


def two_peaked(seed, *, n=40, t=60):
    """A dummy, x1, thins the errors out around their median, and leaves their mean size alone."""
    rng = np.random.default_rng(seed)
    x, errors = 1.0 * (rng.random((n, t, 1)) < 0.2), rng.standard_normal((n, t))
    split = 0.75 * rng.choice([-1, 1], (n, t)) + 0.5 * errors
    return one_group(SLOPE * x[..., 0] + np.where(x[..., 0], split, errors), x, ar(rng, 0.5, t))


def confounded(seed, *, n=100, t=60, gap=0.0, blocs=False):
    """Two persistent shocks move the response and the regressors, with unequal loadings.

    With ``blocs``, half of the entities feel the first shock and half do not.
    """
    rng = np.random.default_rng([21, seed])
    shocks, group = ar(rng, 0.8, 2, t), (rng.random(n) < 1 / 3) * (gap > 0) * 1
    loadings = rng.normal(1, 0.7, (n, 2))
    if blocs:
        loadings[:, 0] = 2 * (rng.random(n) < 0.5)

    def regressor():
        return ar(rng, 0.6, n, t) + (0.5 * loadings + rng.normal(0, 0.4, (n, 2))) @ shocks

    x = np.stack([regressor(), regressor()], -1)
    y = SLOPE * x.sum(2) + gap * group[:, None] * x[..., 0] + loadings @ shocks + ar(rng, 0.3, n, t)
    data = long(y, x, ar(rng, 0.9, t), group)
    return with_truth(data, lambda g, at: np.tile([SLOPE + gap * g, SLOPE], (len(at), 1)))


def shared_regressor(seed, *, n=60, t=80, gap=0.0, wave=False, shock=0.0):
    """All entities have the same x1. The groups differ in its slope, or in a ``wave`` of it.

    Their errors may also share a ``shock`` that has nothing to do with x1.
    """
    rng = np.random.default_rng([25, seed])
    group, (x, z) = (rng.random(n) < 1 / 3) * (gap > 0) * 1, ar(rng, 0.7, 2, t)
    slope = SLOPE + gap * group[:, None] * (1.4 * np.sin(2 * z) if wave else 1)
    y = slope * x + shock * rng.normal(1, 0.7, (n, 1)) * ar(rng, 0.6, t) + ar(rng, 0.3, n, t)
    return long(y, np.broadcast_to(x[:, None], (n, t, 1)), z, group)


def three_shocks(seed, *, n=80, t=70):
    """A trend, a cycle and a passing shock, in errors of unequal scales with heavy tails."""
    rng = np.random.default_rng(seed)
    shocks = np.array([np.linspace(-2, 2, t), ar(rng, 0.7, t), rng.standard_t(5, t)])
    loadings = rng.normal([0.5, 1, 0], [0.8, 0.6, 0.7], (n, 3))
    x = ar(rng, 0.5, n, t) + (0.6 * loadings + rng.normal(0, 0.3, (n, 3))) @ shocks
    errors = rng.lognormal(0, 0.3, (n, 1)) * rng.standard_t(5, (n, t))
    data = one_group(SLOPE * x + loadings @ shocks + errors, x[..., None], ar(rng, 0.8, t))
    return data.assign(weight=rng.lognormal(0, 0.4, n * t))


def random_walks(seed, *, n=50, t=30):
    """Levels that drift, each entity's regressor and error at rates of their own."""
    rng = np.random.default_rng(seed)
    x, errors = np.cumsum(rng.normal(rng.normal(0.3, 0.3, (2, n, 1)), 1, (2, n, t)), axis=2)
    return one_group(SLOPE * x + errors, x[..., None], ar(rng, 0.8, t))


def continuum(seed, *, n=100, t=60, spread=0.3, skewed=False):
    """Slopes scatter around 0.5, and are lower where the regressor varies more. b holds each one.

    If they are ``skewed`` they are exponential, and the errors have heavy tails and unequal scales.
    """
    rng = np.random.default_rng([24, seed])
    size = rng.standard_normal((n, 1))
    slope = SLOPE + spread * (0.8 * rng.standard_normal((n, 1)) - 0.6 * size)
    x = np.exp(0.5 * size) * ar(rng, 0.6, n, t)
    errors = 0.8 * ar(rng, 0.4, n, t) + rng.normal(0.5, 0.3, (n, 1)) * ar(rng, 0.6, t)
    if skewed:
        slope = SLOPE + spread * (rng.exponential(size=(n, 1)) - 1)
        x = ar(rng, 0.7, n, t) + 0.5 * ar(rng, 0.7, t)
        errors = errors + rng.lognormal(0, 0.4, (n, 1)) * rng.standard_t(4, (n, t)) * 0.8
    data = one_group(slope * x + errors, x[..., None], ar(rng, 0.8, t))
    return data.assign(b=np.repeat(slope, t))


def widening(seed, *, n=60, t=60, q=0.5):
    """The textbook quantile model: x1 widens the errors, and has one slope at the level ``q``."""
    rng = np.random.default_rng([26, seed])
    x, errors = rng.uniform(0, 2, (n, t)), rng.standard_normal((n, t)) - norm.ppf(q)
    y = rng.normal(size=(n, 1)) + SLOPE * x + (0.2 + 0.5 * x) * errors
    return one_group(y, x[..., None], rng.uniform(size=(n, t)))


def moved_by_index(seed, *, n=40, t=60, spread=0.0, effect=1.0):
    """The index has a direct ``effect``, and each entity's x1 follows it to a degree of its own."""
    rng = np.random.default_rng([27, seed])
    z, slope = rng.normal(size=(n, t)), SLOPE + spread * rng.normal(size=(n, 1))
    x = rng.normal(size=(n, t)) + 0.5 * rng.normal(size=(n, 1)) * z
    y = rng.normal(size=(n, 1)) + slope * x + effect * z + rng.normal(size=(n, t))
    return one_group(y, x[..., None], z).assign(b=np.repeat(slope, t))


def two_shocks(seed, *, n=200, t=12, seen=1.0):
    """Two shocks move x1 and the response, in few periods or with only a share of rows ``seen``."""
    rng = np.random.default_rng([28, seed])
    common = rng.normal(1, 1, (n, 2)) @ rng.normal(size=(2, t))
    x = rng.normal(size=(n, t)) + 0.5 * common
    y = rng.normal(size=(n, 1)) + SLOPE * x + common + 0.5 * rng.normal(size=(n, t))
    return one_group(y, x[..., None], rng.uniform(size=(n, t)))[rng.random(n * t) < seen]


def copied(seed, *, n=30, t=30, copies=3):
    """Quarterly values, copied to each month."""
    x, errors = np.random.default_rng([29, seed]).normal(size=(2, n, t)).repeat(copies, axis=2)
    return one_group(SLOPE * x + errors, x[..., None], np.arange(t * copies))
