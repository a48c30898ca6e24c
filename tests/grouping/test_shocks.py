"""Groups are formed net of common shocks, and a skewed range of slopes is no grouping."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scorecard import drawn
from scorecard.placebo import made

import fcqr
from fcqr import PanelFCQuantReg, PanelGroupReg
from fcqr.exceptions import SpuriousGroupsWarning
from fcqr.metrics import adjusted_rand


def model(data, kind=PanelGroupReg, extra="", **keywords):
    keywords |= {"entity": "id", "time": "t"} | ({} if kind is PanelGroupReg else {"index": "z"})
    return kind.from_formula(f"y ~ {'+'.join(data.filter(regex='^x'))}{extra}", data, **keywords)


def rand(results, data):
    return adjusted_rand(results.groups, data.groupby("id").g.first())


def text(results):
    return " ".join(str(results.summary()).split())


def doubts(model, **options):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        assert model.fit(**options).n_groups > 1
    return [str(each.message) for each in given if each.category is SpuriousGroupsWarning]


@pytest.fixture(scope="module")
def data():
    return made("factor", 0, n=60, gap=0.8)


@pytest.mark.slow
def test_groups_under_a_shock_are_found_and_the_model_stays_as_written(data, tmp_path):
    results = model(data, PanelFCQuantReg).fit()
    assert rand(results, data) > 0.8 and results.n_factors == 0
    assert "took out one common shock" in text(results)
    given = model(data, PanelFCQuantReg, factors=0).fit(groups=results.groups)
    pd.testing.assert_frame_equal(results.average_effects(), given.average_effects())
    assert np.isfinite(results.predict(data.assign(t=data.t + 1000))).all()
    results.save(tmp_path / "file")
    assert text(fcqr.load(tmp_path / "file")) == text(results)


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.SpuriousGroupsWarning")
@pytest.mark.slow
def test_other_ways_to_groups_take_the_shock_out_too(data):
    def ways(**keywords):
        built = model(data, PanelFCQuantReg, **keywords)
        two = built.fit(n_groups=1).regroup(2)
        levels = built.fit_quantiles([0.4, 0.6], shared_groups=True, n_groups=2)
        paths = built.fit_horizons([0, 1], n_groups=2)
        return np.array([rand(each, data) for each in (two, two.holdout(), levels[0.4], paths[0])])

    assert (ways() > ways(factors=0) + 0.05).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_shock_that_moves_the_regressors_of_a_bloc_makes_no_groups(seed):
    assert model(drawn.confounded(seed, blocs=True)).fit().n_groups == 1


@pytest.mark.parametrize("more", [{}, {"wave": True}, {"shock": 1}])
def test_groups_that_differ_in_their_response_to_one_series_stay_visible(more):
    panel = drawn.shared_regressor(0, gap=1, **more)
    assert rand(model(panel, PanelFCQuantReg).fit(), panel) > 0.9


def test_the_papers_method_is_the_same_under_either_setting(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpuriousGroupsWarning)
        new, old = (
            model(data, PanelFCQuantReg, factors=each).fit(method="paper") for each in (None, 0)
        )
    pd.testing.assert_frame_equal(new.membership, old.membership)
    pd.testing.assert_frame_equal(new.selection, old.selection)


def test_shocks_that_are_left_in_and_trends_come_with_a_warning():
    (shocks,) = doubts(model(drawn.confounded(0, blocs=True), factors=0))
    assert "Leave factors=0 out" in shocks
    (trends,) = doubts(model(drawn.random_walks(0)), n_groups=2)
    assert "Fit differences" in trends


@pytest.mark.parametrize("panel", [drawn.confounded(0, gap=3), drawn.paper(0)])
def test_sound_groups_come_with_none(panel):
    assert not doubts(model(panel))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_a_skewed_range_of_slopes_is_one_group(sign):
    panels = (drawn.continuum(seed, skewed=True) for seed in range(8))
    counts = [model(each.assign(y=sign * each.y)).fit().n_groups for each in panels]
    assert counts.count(1) >= 7


def test_levels_that_drift_apart_are_one_group():
    fits = [model(drawn.random_walks(seed)).fit(n_jobs=1) for seed in range(8)]
    assert sum(each.n_groups > 1 for each in fits) <= 1
    assert np.median([each.test_homogeneity().pvalue for each in fits]) > 0.15
    assert "a trend for each entity" in text(fits[0]) and "common shock" not in text(fits[0])


@pytest.mark.parametrize("step", [0, 1])
def test_groups_that_make_the_residuals_drift_stay_visible(step):
    rng, group = np.random.default_rng(0), np.arange(30) % 2
    x = np.cumsum(rng.normal(1, step, (30, 30)), axis=1)
    y = (1 + 3 * group[:, None]) * x + rng.normal(size=x.shape)
    found = model(drawn.one_group(y, x[..., None], rng.random(30))).fit().groups
    assert adjusted_rand(found, group) == 1
