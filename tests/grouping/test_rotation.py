"""The parts of the test for groups, each against a value from outside the package."""

from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scorecard import drawn
from scorecard.curves import RandomCurves

from fcqr import PanelFCReg, PanelGroupReg
from fcqr.grouping import split_periods
from fcqr.grouping.calendar import Calendar
from fcqr.grouping.rotation import completed
from fcqr.grouping.splits import best_splits, split_prices


def frame(n, t, seed=0, rho=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(n), t), "t": np.tile(range(t), n)})
    x = lfilter([1], [1, -rho], rng.normal(size=(n, t))).ravel()
    return data.assign(x=x, z=rng.random(t)[data.t], y=rng.normal(size=n * t))


def panel_of(data, index="z", time="t", formula="y ~ x"):
    return PanelFCReg.from_formula(formula, data, entity="id", index=index, time=time)._data


@pytest.mark.parametrize("length", [5, 12, 20, 77, 300])
def test_the_draws_are_permutations_that_keep_neighbours_together(length):
    orders = Calendar(panel_of(frame(4, length)).panel).orders
    assert len(orders) == np.clip(2 * length, 40, 200)
    assert (np.sort(orders, axis=1) == np.arange(length)).all()
    assert (orders == np.arange(length)).all(axis=1).tolist() == [True] + [False] * (
        len(orders) - 1
    )
    parted = ~np.isin((orders - np.roll(orders, 1, axis=1)) % length, [1, length - 1])
    assert not parted[: 2 * length].any() and parted.sum(axis=1).max() <= 2


def test_stand_ins_carry_the_common_shock_and_the_entitys_scale():
    rng = np.random.default_rng(0)
    shock, scale = rng.normal(size=60), rng.lognormal(size=(80, 1))
    common = scale * rng.normal(size=(80, 1)) * shock
    values, seen = common + 0.5 * scale * rng.normal(size=(80, 60)), rng.random((80, 60)) > 0.3
    filled = completed(values * seen, seen)
    assert_allclose(filled[seen], values[seen])
    assert np.corrcoef((filled / scale)[~seen], (common / scale)[~seen])[0, 1] > 0.75
    assert (filled / scale)[~seen].std() == pytest.approx((values / scale)[~seen].std(), rel=0.15)


def test_without_time_persistent_regressors_show_its_order():
    data = frame(60, 40, rho=0.9)
    built = panel_of(data, time=None)
    period, true = Calendar(built.panel).period, data.t.to_numpy()[built.rows]
    assert np.array_equal(period, true) or np.array_equal(period, 39 - true)


def test_an_index_value_met_twice_is_two_periods():
    data = frame(6, 30)
    panel = panel_of(data.assign(z=data.z.round(1)), time=None).panel
    calendar = Calendar(panel)
    assert calendar.shared and calendar.length == 30
    assert len(set(zip(panel.entity, calendar.period))) == panel.nobs


@pytest.mark.parametrize("apart", [1, 4])
def test_the_split_is_the_best_of_all_splits(apart):
    rng = np.random.default_rng(apart)
    x = rng.normal(size=(9, 20, 2)) * rng.uniform(0.5, 2, (9, 1, 1))
    y = x[..., 0] * (np.arange(9) < apart)[:, None] * 1.5 + rng.normal(size=(9, 20))

    def half_rss(some):
        return sm.OLS(y[some].ravel(), x[some].reshape(-1, 2)).fit().ssr / 2

    def ratio(some):
        side = np.isin(range(9), some)
        price = 5 - sum(size * np.log(size / 9) for size in np.bincount(side))
        return (half_rss(slice(9)) - half_rss(side) - half_rss(~side)) / price

    best = max(ratio(some) for size in range(1, 5) for some in combinations(range(9), size))
    scores, curvature = np.einsum("etp,et->ep", x, y), x.swapaxes(1, 2) @ x
    found = best_splits(scores[None, :, None], curvature, split_prices(9, penalty=5))
    assert found.gain[0] / found.price[0] == pytest.approx(best, rel=1e-4)


def test_the_statistic_is_walds_with_whites_variance(monkeypatch):
    monkeypatch.setattr("fcqr.grouping.pilot._EVEN", np.inf)  # rows keep their own scales
    data = frame(12, 30)
    data["second"] = data.x * (data.id < 4)
    data["y"] = data.y * (0.5 + data.x.abs()) + 3 * data.second
    results = PanelGroupReg.from_formula("y ~ x", data, entity="id", time="t").fit(n_groups=1)

    within = data[["y", "x", "second"]].sub(data.groupby("id").transform("mean")).dropna(axis=1)

    def weighted(columns, weights):
        return sm.WLS(within.y, within[columns], weights).fit(cov_type="HC0")

    weights = np.ones(len(data))
    for _ in range(30):  # each entity counts by the inverse of its variance under one group
        weights = 1 / (weighted(["x"], weights).resid ** 2).groupby(data.id).transform("mean")
    wald = weighted(["x", "second"], weights).tvalues["second"] ** 2
    price = 1.25 + 2 * np.log(360) - 4 * np.log(4 / 12) - 8 * np.log(8 / 12)
    assert results.test_homogeneity().statistic == pytest.approx(wald / 2 / price, rel=0.02)


@pytest.mark.parametrize(
    ("index", "formula", "blocks"), [("z", "y ~ x", 2), ("t", "y ~ x", 8), ("z", "y ~ x + law", 8)]
)
def test_the_parts_are_halves_unless_the_index_or_a_term_needs_blocks(index, formula, blocks):
    data = frame(4, 90).assign(law=lambda d: 1.0 * (d.t >= 45))
    panel = panel_of(data, index, formula=formula).panel
    first, second = (np.unique(panel.period[rows]) for rows in split_periods(panel))
    assert np.abs(first[:, None] - second).min() > 2
    assert [np.sum(np.diff(part) > 1) + 1 for part in (first, second)] == [blocks // 2] * 2
    assert min(len(first), len(second)) >= 36


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
@pytest.mark.parametrize(
    ("draw", "kind", "effects"),
    [
        (partial(drawn.uneven, weights=1.5), PanelGroupReg, ""),
        (partial(drawn.uneven, shared_scale=0.5), PanelGroupReg, ""),
        (drawn.law, PanelGroupReg, " + TimeEffects"),
        (partial(drawn.tails, q=0.5, n=40), PanelFCReg, ""),
        (RandomCurves(sizes=(20,), n_periods=40, direct=True), PanelFCReg, ""),
    ],
    ids=["weights", "shared scale", "law", "common curve", "own curves"],
)
@pytest.mark.slow
def test_like_entities_are_seldom_said_to_differ(draw, kind, effects):
    rejected = 0
    for data in map(draw, range(40)):
        keys = {"weights": "weight"} if "weight" in data else {}
        keys |= {"index": "z"} if kind is PanelFCReg else {}
        formula = f"y ~ {' + '.join(data.filter(like='x'))}{effects}"
        model = kind.from_formula(formula, data, entity="id", time="t", **keys)
        rejected += model.fit(n_groups=1, n_jobs=1).test_homogeneity().pvalue <= 0.05
    assert rejected <= 5


def test_the_seed_settles_the_draws_of_a_short_panel_and_nothing_else():
    def pvalues(periods):
        model = PanelGroupReg.from_formula("y ~ x", frame(30, periods), entity="id", time="t")
        return [model.fit(seed=seed).test_homogeneity().pvalue for seed in (0, 0, 1, 2, 3)]

    short = pvalues(8)
    assert short[0] == short[1] and len(set(short)) > 1
    assert len(set(pvalues(30))) == 1
