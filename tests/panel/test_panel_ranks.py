"""Distinct values and their positions, against NumPy's."""

import numpy as np
import pytest

from fcqr.panel.arrays import ranked


@pytest.mark.parametrize(
    "values", [[4, 0, 4, 2, 2], [3, 3, 3, 3], [5, 0, 1], [-1, 2, -1, 0], [0.5, 0.25, 0.5]]
)
def test_ranks_are_those_of_unique(values):
    for found, expected in zip(ranked(np.array(values)), np.unique(values, return_inverse=True)):
        np.testing.assert_array_equal(found, expected)
