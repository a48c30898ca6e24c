from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from fcqr.exceptions import DataError
from fcqr.metrics import adjusted_rand, nmi, purity, rmse

# Manning, Raghavan and Schütze, Introduction to Information Retrieval, figure 16.4.
CLUSTERS = [1] * 6 + [2] * 6 + [3] * 5
CLASSES = list("xxxxxo" + "xooood" + "xxddd")


def test_textbook_example():
    assert purity(CLUSTERS, CLASSES) == pytest.approx(12 / 17)
    assert nmi(CLUSTERS, CLASSES) == pytest.approx(0.36, abs=0.005)


def test_merging_lowers_purity_and_splitting_lowers_its_inverse():
    true, merged = [1, 1, 2, 2, 3, 3, 3, 3], [1, 1, 1, 1, 2, 2, 2, 2]
    assert purity(merged, true) == 0.75
    assert purity(true, merged) == 1
    # The information is 1 bit, and the entropies are 1 and 1.5.
    assert nmi(merged, true) == pytest.approx(2 / 2.5)


@pytest.mark.parametrize("seed", range(5))
def test_adjusted_rand_equals_its_definition_by_pairs(seed):
    first, second = np.random.default_rng(seed).integers(3, size=(2, 25))
    pairs = list(combinations(range(25), 2))
    a, b = (np.array([g[i] == g[j] for i, j in pairs]) for g in (first, second))
    chance = a.mean() * b.mean() + (1 - a.mean()) * (1 - b.mean())
    assert adjusted_rand(first, second) == pytest.approx(((a == b).mean() - chance) / (1 - chance))


@pytest.mark.parametrize("measure", [nmi, purity, adjusted_rand])
@pytest.mark.parametrize("labels", [[7], [7, 7, 7], [1, 2, 3], [1, 1, 2]])
def test_the_same_partition_scores_one(measure, labels):
    assert measure(labels, [f"g{-label}" for label in labels]) == 1


@pytest.mark.parametrize("measure", [nmi, adjusted_rand])
def test_one_group_says_nothing_about_several(measure):
    assert measure([1, 1, 1, 1], [1, 1, 2, 2]) == 0


def test_series_and_mappings_are_matched_by_entity():
    groups = pd.Series([1, 1, 2, 3], index=list("abcd"))
    assert nmi(groups, groups.iloc[::-1]) == 1
    assert nmi(groups, {"d": "z", "a": "x", "c": "y", "b": "x"}) == 1


@pytest.mark.parametrize(
    ("estimated", "true", "message"),
    [
        ([1, 2], [1], "2 and 1 labels"),
        ([], [], "0 and 0 labels"),
        ([1, None], [1, 2], "missing"),
        ({"a": 1}, {"b": 1}, "same entities"),
        ("ab", "ab", "one label per entity"),
        (np.ones((2, 2)), [1, 2], "one label per entity"),
    ],
)
def test_unusable_labels_are_refused(estimated, true, message):
    with pytest.raises(DataError, match=message):
        nmi(estimated, true)


def test_rmse_averages_each_entitys_root():
    errors = np.array([[[3, 4], [3, 4]], [[0, 0], [1, 1]]])
    assert rmse(errors + 2, np.full(errors.shape, 2)) == pytest.approx((5 + 1) / 2)
    with pytest.raises(DataError, match="same shape"):
        rmse(errors, errors[0])
