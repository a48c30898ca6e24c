import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fcqr.datasets import load_texas_housing, simulate
from fcqr.exceptions import OptionError


def test_design_1_has_the_papers_groups_and_curves():
    sample = simulate(1, n_entities=50, n_periods=7, seed=0)
    assert list(sample.data) == ["entity", "time", "z", "x1", "x2", "y"]
    assert sample.groups.value_counts().to_dict() == {1: 15, 2: 15, 3: 20}
    assert (sample.data.groupby("time").z.nunique() == 1).all()
    step = stats.logistic(0, 1).cdf
    at_half = [
        [0.5, 0.25 + step(-1)],
        [step(-4), step(-5)],
        [0.5 + step(-2), 0.125 + step(1 / 0.7)],
    ]
    for group, expected in enumerate(at_half, 1):
        np.testing.assert_allclose(sample.coef(group, [0.5]), 3 * np.array([expected]))


def test_design_2_mixes_two_groups_and_merges_them_at_the_median():
    z = np.linspace(0, 1, 9)
    one, two, three = (simulate(1).coef(group, z) for group in (1, 2, 3))
    lower, median = simulate(2, q=0.25), simulate(2, q=0.5)
    np.testing.assert_allclose(lower.coef(1, z), 0.5 * one + 1.5 * two)
    np.testing.assert_allclose(lower.coef(2, z), 1.5 * one + 0.5 * two)
    assert median.groups.value_counts().to_dict() == {1: 30, 2: 20}
    np.testing.assert_allclose(median.coef(1, z), one + two)
    np.testing.assert_allclose(median.coef(2, z), three)


@pytest.mark.parametrize(
    ("errors", "law"),
    [("normal", stats.norm()), ("t5", stats.t(5)), ("chi2", stats.chi2(3, -1.2, 0.4))],
)
def test_the_truth_leaves_errors_of_the_stated_law(errors, law):
    sample = simulate(2, n_entities=2000, n_periods=10, errors=errors, q=0.75, seed=1)
    data = sample.data
    x = data[["x1", "x2"]]
    left = data.y - (x.groupby(data.entity).transform("mean") ** 2).sum(axis=1) / 5
    for group, rows in data.groupby(data.entity.map(sample.groups)):
        left[rows.index] -= (x.loc[rows.index] * sample.coef(group, rows.z)).sum(axis=1)
    assert stats.kstest(left, law.cdf).pvalue > 0.01
    np.testing.assert_allclose(x.cov(), [[1, 0.5], [0.5, 1]], atol=0.03)


def test_a_seed_fixes_the_panel_and_the_record_pickles():
    copy = pickle.loads(pickle.dumps(simulate(seed=3)))
    pd.testing.assert_frame_equal(copy.data, simulate(seed=3).data)
    assert not copy.data.equals(simulate(seed=4).data)


@pytest.mark.parametrize(
    "option", [{"design": 3}, {"errors": "t"}, {"q": 50}, {"n_entities": 3}, {"n_periods": 0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(OptionError, match=next(iter(option))):
        simulate(**option)


def test_texas_matches_its_source():
    data = load_texas_housing()
    assert (data.city.nunique(), data.month.nunique(), len(data)) == (46, 187, 8602)
    assert data.iloc[0, :7].tolist() == [
        *("Abilene", pd.Period("2000-01"), 72, 5_380_000, 71_400, 701, 6.3)
    ]
    assert not np.isinf(data.select_dtypes("number")).any(axis=None)


def test_texas_growth_is_over_a_calendar_year_within_a_city():
    data = load_texas_housing()
    earlier = data.assign(month=data.month + 12)
    both = data.merge(earlier, "left", on=["city", "month"], suffixes=("", "_before"))
    np.testing.assert_allclose(
        both.price_growth, 100 * np.log(both.price / both.price_before), atol=1e-10
    )
    np.testing.assert_allclose(
        both.state_inventory, both.groupby("month").inventory_before.transform("median")
    )
