"""Section 3's distances, tree and ratio against SciPy and values worked out on paper."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import cut_tree
from scipy.spatial.distance import pdist

from fcqr.grouping.ratio import deviation, ratios
from fcqr.grouping.tree import by_falling_size, complete_linkage, curve_distances, cut
from fcqr.metrics import nmi
from fcqr.runtime import Runner


def test_distances_integrate_euclidean_distances():
    rng = np.random.default_rng(0)
    coef, mass = rng.normal(size=(500, 7, 3)), rng.dirichlet(np.ones(7))
    expected = sum(mass[g] * pdist(coef[:, g]) for g in range(7))
    np.testing.assert_allclose(curve_distances(coef, mass, Runner(2)), expected)


@pytest.mark.parametrize("count", [1, 2, 5, 30])
def test_cuts_are_scipys(count):
    tree = complete_linkage(np.random.default_rng(1).normal(size=(30, 2, 2)), np.ones(2), Runner())
    assert nmi(cut(tree, count), cut_tree(tree, count)[:, 0]) == pytest.approx(1)


def test_identical_curves_still_cut_into_the_count_asked_for():
    assert cut(complete_linkage(np.zeros((6, 1, 1)), np.ones(1), Runner()), 3).max() == 2


def test_groups_are_numbered_by_size_then_first_member():
    assert by_falling_size(np.array([9, 4, 7, 7, 4, 2, 2, 2])).tolist() == [3, 1, 2, 2, 1, 0, 0, 0]


def test_deviation_weighs_groups_equally():
    coef = np.array([0.0, 2.0, 10.0, 10.0, 19.0]).reshape(5, 1, 1)
    assert deviation(coef, np.ones(1), np.array([0, 0, 1, 1, 1])) == pytest.approx((1 + 4) / 2)


def test_the_ratio_follows_the_papers_conventions():
    deviations = np.array([4.0, 2.0, 0.5, 0.4])
    np.testing.assert_allclose(ratios(deviations, 0.0), [1, 0.5, 0.25, 0.8])
    np.testing.assert_allclose(ratios(deviations, 1.0), [1, 0.5, 0, 1])
    np.testing.assert_allclose(ratios(deviations, 5.0), [1, 1, 1, 1])
