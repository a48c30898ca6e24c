"""What a whole default fit must not depend on, over seeded random panels."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

COLUMNS = ["coef", "coef_bc", "std_err"]
AT = np.array([0.23, 0.51, 0.77])

pytestmark = [
    pytest.mark.parametrize("seed", [1, 2]),
    pytest.mark.filterwarnings("ignore::fcqr.exceptions.InferenceWarning"),
]


@pytest.fixture(scope="module")
def panel(make_frame):
    @cache
    def make(seed):
        """Unbalanced, with a common index for odd seeds and one by entity for even seeds."""
        rng = np.random.default_rng(seed)
        frame = make_frame(seed)
        if seed % 2 == 0:
            frame["z"] = rng.random(len(frame))
        return frame[rng.random(len(frame)) < 0.93]

    return make


def fit(model, frame, q=0.37):
    return model.fit(frame, **({"q": q} if model.has_q else {}))


@pytest.fixture(scope="module")
def reference(panel):
    return cache(lambda model, seed: fit(model, panel(seed)))


def curves(results, at=AT):
    """An array over group, point, term and column."""
    return results.coef_frame(at)[COLUMNS].to_numpy().reshape(results.n_groups, len(at), -1, 3)


def assert_same(got, want, values=None):
    assert want.groups.tolist() == [1] * 5 + [2] * 3
    assert_array_equal(got.groups, want.groups)
    assert_allclose(curves(got) if values is None else values, curves(want), rtol=1e-5, atol=1e-6)


def test_row_order(model, seed, panel, reference):
    got = fit(model, panel(seed).sample(frac=1, random_state=seed))
    assert_array_equal(curves(got), curves(reference(model, seed)))


def test_relabelled_entities(model, seed, panel, reference):
    frame, want = panel(seed), reference(model, seed)
    names = dict(zip(want.groups.index, np.random.default_rng(seed).permutation(8)))
    got = fit(model, frame.assign(id=frame.id.map(names)))
    assert_array_equal(got.groups[list(names.values())], want.groups)
    assert_allclose(curves(got), curves(want), rtol=1e-5, atol=1e-6)


def test_units(model, seed, panel, reference):
    frame, big = panel(seed), 1e9 if seed % 2 else 1e-9
    got = fit(model, frame.assign(y=frame.y * big, x=frame.x / big, z=frame.z * 100 + 1900))
    at = AT * 100 + 1900 if model.has_index else AT
    assert_same(got, reference(model, seed), curves(got, at) / [[big**2], [big]])


def test_shifts_and_a_constant_for_each_entity(model, seed, panel, reference):
    frame, want = panel(seed), reference(model, seed)
    own = frame.id.map(dict(zip(want.groups.index, np.random.default_rng(seed).normal(0, 50, 8))))
    got = fit(model, frame.assign(y=frame.y + 1e6 + own, x=frame.x + 1e6))
    assert_same(got, want)


def test_mirror(model, seed, panel, reference):
    frame = panel(seed)
    got = fit(model, frame.assign(y=-frame.y), q=0.63)
    mirrored = curves(got, AT if model.has_index else 1 - AT) * [-1, -1, 1]
    assert_same(got, reference(model, seed), mirrored)
