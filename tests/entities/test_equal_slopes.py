"""The test of equal slopes, on panels whose slopes are known to be equal or to differ."""

from functools import partial

import numpy as np
import pytest
from scorecard import drawn

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupReg

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")


def fit(data, kind=PanelGroupReg, q=None, factors=0, formula="y ~ x1"):
    keys, options = {"entity": "id", "time": "t", "factors": factors}, {"q": q} if q else {}
    if kind is not PanelGroupReg:
        keys["index"], options["pooled_bandwidth"] = "z", 2.0
    return kind.from_formula(formula, data, **keys).fit(n_groups=1, n_jobs=1, **options)


def pvalue(data, **settings):
    return fit(data, **settings)._estimates.entities.test().pvalue[0, 0]


def random_walks(seed):
    x, errors = np.random.default_rng(seed).normal(size=(2, 60, 40)).cumsum(axis=2)
    return drawn.one_group(x + errors, x[..., None], np.sin(np.arange(40)))


EQUAL = {
    "widening": (partial(drawn.widening, n=300, t=40), {"kind": PanelFCQuantReg, "q": 0.5}),
    "widening, tail": (partial(drawn.widening, n=200, q=0.9), {"kind": PanelFCQuantReg, "q": 0.9}),
    "direct effect": (drawn.moved_by_index, {"kind": PanelFCReg}),
    "short, factors": (drawn.two_shocks, {"factors": 2}),
    "sparse, factors": (partial(drawn.two_shocks, n=100, t=40, seen=0.4), {"factors": 2}),
    "years copied to months": (partial(drawn.copied, n=100, t=10, copies=12), {}),
    "random walks": (random_walks, {"kind": PanelFCQuantReg, "q": 0.5}),
}


@pytest.mark.parametrize("name", EQUAL)
@pytest.mark.slow
def test_equal_slopes_are_not_said_to_differ(name):
    """The median of five uniform p-values is under 0.06 in one try of 500."""
    draw, settings = EQUAL[name]
    assert np.median([pvalue(draw(seed), **settings) for seed in range(5)]) > 0.06


@pytest.mark.parametrize("effect", [0, 5])
def test_a_direct_effect_of_the_index_hides_no_differences(effect):
    assert pvalue(drawn.moved_by_index(0, spread=0.25, effect=effect), kind=PanelFCReg) < 1e-3


@pytest.mark.parametrize(("kind", "q"), [(PanelFCQuantReg, 0.25), (PanelFCReg, None)])
def test_shifts_units_labels_and_mirrors_leave_the_pvalue(kind, q):
    data = drawn.continuum(0, n=20, t=41, spread=0.2)
    expected = pvalue(data, kind=kind, q=q)
    for changed in (
        data.assign(x1=data.x1 + 50),
        data.assign(x1=data.x1 / 1e3, y=data.y * 1e4),
        data.assign(id=-data.id),
    ):
        assert pvalue(changed, kind=kind, q=q) == pytest.approx(expected, rel=1e-4)
    assert pvalue(data.assign(y=-data.y), kind=kind, q=q and 1 - q) == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("share", [0, 0.15])
def test_rounding_and_ties_are_no_differences(share):
    """All the median slopes are 0.1, and most rows or all lie exactly on that line."""
    data, rng = drawn.continuum(0, n=30, t=40), np.random.default_rng(0)
    off = (rng.random(len(data)) < share) * data.x1 * (data.id % 2 - 0.5)
    results = fit(data.assign(y=data.id + 0.1 * data.x1 + off), PanelFCQuantReg, 0.5)
    assert results.heterogeneity().pvalue.isna().all()
    assert "differ between entities" not in " ".join(str(results.summary()).split())


def test_a_sample_of_a_large_group_still_shows_its_spread(monkeypatch):
    monkeypatch.setattr("fcqr.entities.spread._MOST_ENTITIES", 30)
    data = drawn.continuum(0, n=100, spread=0.5).assign(g=lambda d: d.id % 2)
    data["y"] -= (data.b - 0.5) * data.x1 * data.g
    model = PanelGroupReg.from_formula("y ~ x1", data, entity="id", time="t")
    differing, alike = model.fit(groups="g").heterogeneity().pvalue
    assert differing < 1e-4 and alike > 0.01


@pytest.mark.parametrize("spread", [0, 0.3])
def test_persistence_differs_only_where_it_does(spread):
    def draw(seed):
        rng = np.random.default_rng(seed)
        rho, y = 0.5 + spread * rng.uniform(-1, 1, 100), rng.normal(size=(100, 80))
        for t in range(1, 80):
            y[:, t] += rho * y[:, t - 1]
        return drawn.one_group(y[:, 20:], y[:, 19:-1, None], np.arange(60))

    typical = np.median([pvalue(draw(seed)) for seed in range(5)])
    assert typical < 0.001 if spread else typical > 0.06
