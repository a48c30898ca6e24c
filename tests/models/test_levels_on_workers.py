"""fit_quantiles on joblib's backends gives what it gives in one process."""

import warnings

import joblib
import pytest
from pandas.testing import assert_frame_equal

import fcqr
from fcqr.datasets import simulate
from fcqr.exceptions import OptionError

LEVELS = [0.05, 0.5]


@pytest.fixture(scope="module")
def model():
    data = simulate(1, n_entities=20, n_periods=40, seed=0).data
    keys = {"entity": "entity", "index": "z", "time": "time"}
    return fcqr.PanelFCQuantReg.from_formula("y ~ x1 + x2", data, **keys)


def fitted(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fcqr.exceptions.FcqrWarning)
        results = model.fit_quantiles(LEVELS, n_jobs=1, **options)
    ours = [w for w in caught if issubclass(w.category, fcqr.exceptions.FcqrWarning)]
    return results, [str(w.message) for w in ours]


def assert_same(model, spread, **options):
    (results, said), (serial, expected) = spread, fitted(model, **options)
    assert said == expected and any("q=0.05" in text for text in said)
    assert results.model is model and str(results.summary()) == str(serial.summary())
    assert_frame_equal(results.coef_frame(), serial.coef_frame(), check_exact=True)
    if options.get("shared_groups"):
        assert_frame_equal(results.test_equality(), serial.test_equality(), check_exact=True)


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
@pytest.mark.parametrize("shared_groups", [False, True])
def test_threads(model, shared_groups):
    with joblib.parallel_config(backend="threading", n_jobs=2):
        spread = fitted(model, shared_groups=shared_groups)
    assert_same(model, spread, shared_groups=shared_groups)


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
def test_a_dask_cluster(model, dask_client):
    with joblib.parallel_config(backend="dask"):
        apart, shared = fitted(model), fitted(model, shared_groups=True)
        executed = dask_client.run(lambda dask_worker: dask_worker.state.executed_count)
        with pytest.raises(OptionError, match="kernel='box'"):
            fitted(model, kernel="box")
    assert sum(executed.values()) >= 2 * len(LEVELS)
    assert_same(model, apart)
    assert_same(model, shared, shared_groups=True)
