"""Common factors against a singular value decomposition, and against a known table."""

import numpy as np
import pytest

from fcqr.smoothing.factors import principal_components


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_components_recover_a_table_of_low_rank(missing):
    rng = np.random.default_rng(0)
    common = rng.normal(size=(80, 2)) @ rng.normal(size=(2, 120)) / np.sqrt(2)
    noisy = common + 0.2 * rng.normal(size=common.shape)
    seen = rng.random(common.shape) >= missing
    loadings, factors = principal_components(noisy * seen, seen, 2)
    u, s, vt = np.linalg.svd(noisy, full_matrices=False)
    best = np.std(u[:, :2] * s[:2] @ vt[:2] - common)
    assert np.std(loadings @ factors.T - common) < 2 * best < 0.1
