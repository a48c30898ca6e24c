"""fit_quantiles on joblib's backends gives what it gives in one process."""

import threading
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
    data = simulate(1, n_entities=10, n_periods=30, seed=0).data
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
@pytest.mark.slow
def test_threads(model, shared_groups):
    with joblib.parallel_config(backend="threading", n_jobs=2):
        spread = fitted(model, shared_groups=shared_groups)
    assert_same(model, spread, shared_groups=shared_groups)


@pytest.mark.parametrize(("n_jobs", "expected"), [(None, 1), (3, 3)])
def test_workers_start_threads_only_if_asked(model, monkeypatch, n_jobs, expected):
    counts, scheduler = set(), fcqr.runtime.Scheduler

    def recording(count):
        if threading.current_thread() is not threading.main_thread():
            counts.add(count)
        return scheduler(count)

    monkeypatch.setattr("fcqr.runtime.cpu_count", lambda: 8)
    monkeypatch.setattr("fcqr.runtime.Scheduler", recording)
    with joblib.parallel_config(backend="threading", n_jobs=2):
        model.fit_quantiles([0.4, 0.6], n_groups=1, pooled_bandwidth=0.3, n_jobs=n_jobs)
    assert max(counts) == expected


def test_a_study_takes_its_workers_from_parallel_config(model):
    asked = []

    class Recording(joblib.parallel.ThreadingBackend):
        def configure(self, n_jobs=1, *args, **kwargs):
            asked.append(n_jobs)
            return super().configure(n_jobs, *args, **kwargs)

    results = model.fit(n_groups=1, pooled_bandwidth=0.3)
    with joblib.parallel_config(backend=Recording(), n_jobs=3):
        fcqr.simulation.placebo(results, 1)
        fcqr.simulation.placebo(results, 1, n_jobs=2)
    assert asked == [3, 2]


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
@pytest.mark.processes
def test_a_dask_cluster(model, dask_client):
    with joblib.parallel_config(backend="dask"):
        apart, shared = fitted(model), fitted(model, shared_groups=True)
        executed = dask_client.run(lambda dask_worker: dask_worker.state.executed_count)
        with pytest.raises(OptionError, match="kernel='box'"):
            fitted(model, kernel="box")
    assert sum(executed.values()) >= 2 * len(LEVELS)
    assert_same(model, apart)
    assert_same(model, shared, shared_groups=True)
