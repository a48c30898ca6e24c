"""The runner keeps order, shares nested work, and stops after an error."""

import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

from fcqr.runtime import Runner, one_blas_thread, quiet, threaded_property, warn

PATIENCE = 20  # seconds, spent only when a test fails


@pytest.mark.parametrize("n_jobs", [1, 2, 3, 8])
def test_nested_maps_keep_their_order(n_jobs):
    runner = Runner(n_jobs)

    def tree(path):
        return path if len(path) == 3 else runner.map(lambda k: tree((*path, k)), range(4), "")

    for _ in range(20):
        np.testing.assert_array_equal(tree(()), np.moveaxis(np.indices((4, 4, 4)), 0, -1))


@pytest.mark.parametrize("busy", [0, 1])
def test_a_thread_that_runs_out_of_tasks_helps_with_nested_ones(busy):
    runner, outer, inner = Runner(2), threading.Barrier(2), threading.Barrier(2)

    def task(number):
        outer.wait(PATIENCE)
        if number == busy:
            return sorted(runner.map(lambda _: inner.wait(PATIENCE), range(2), ""))

    assert runner.map(task, range(2), "")[busy] == [0, 1]


def test_the_earliest_error_is_raised_and_no_task_starts_after_one():
    runner, started, second_failed = Runner(2), [], threading.Event()

    def task(number):
        started.append(number)
        if number == 0:
            second_failed.wait(PATIENCE)
        second_failed.set()
        raise KeyError(number)

    with pytest.raises(KeyError, match="0"):
        runner.map(task, range(50), "")
    assert sorted(started) == [0, 1]
    assert runner.map(abs, [-1, -2], "") == [1, 2]


def test_an_interrupt_returns_at_once_and_cancels_the_nested_work_of_other_threads():
    runner, both, started = Runner(2), threading.Barrier(2), []
    returned, ended = threading.Event(), threading.Event()

    def task(_):
        both.wait(PATIENCE)
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        try:
            returned.wait(PATIENCE)
            runner.map(started.append, range(5), "")
        finally:
            ended.set()

    caller = threading.current_thread()
    with pytest.raises(KeyboardInterrupt):
        runner.map(task, range(2), "")
    returned.set()
    assert ended.wait(PATIENCE)
    assert started == []


@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize(("count", "work"), [(1, 1e9), (10, 0), (10, 1e6), (1000, 1e9)])
def test_split_covers_each_item_once(n_jobs, count, work):
    ranges = []
    Runner(n_jobs).split(lambda first, stop: ranges.append(range(first, stop)), count, work)
    assert sorted(item for part in ranges for item in part) == list(range(count))


def test_runners_that_are_kept_hold_no_threads_of_their_own():
    before, runners = threading.active_count(), [Runner(2) for _ in range(60)]
    for runner in runners:
        both = threading.Barrier(2)
        runner.map(both.wait, [PATIENCE, PATIENCE], "")
    assert threading.active_count() < before + 20


@pytest.mark.parametrize(("n_jobs", "threads"), [(None, 8), (-1, 8), (-3, 6), (-20, 1), (3, 3)])
def test_threads_follow_the_cores_and_not_the_active_joblib_backend(n_jobs, threads, monkeypatch):
    monkeypatch.setattr("fcqr.runtime.cpu_count", lambda: 8)
    ranges = []
    with parallel_config(backend="sequential"):
        Runner(n_jobs).split(lambda *ends: ranges.append(ends), 100, work=1e6)
    assert len(ranges) == threads


def test_nested_tasks_join_the_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.tqdm.close", lambda bar: print(bar.desc, bar.n, bar.total))
    monkeypatch.setattr("tqdm.tqdm.__del__", lambda bar: None)
    runner = Runner(2, progress=True)
    runner.map(lambda _: runner.map(abs, range(4), "Inner"), range(3), "Outer")
    assert capsys.readouterr().out == "Outer 15 15\n"


def test_the_blas_setting_comes_back_after_overlapping_fits():
    def threads():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        if 2 not in (before := threads()):
            pytest.skip("this BLAS has no threads to limit")
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        other.submit(second.__enter__).result()
        assert threads().count(1) > before.count(1)
        limited = threads()
        first.__exit__(None, None, None)
        assert threads() == limited
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == before


def test_quiet_holds_back_the_warnings_of_its_own_tasks_and_no_others():
    both = threading.Barrier(2)

    def task(number):
        both.wait(PATIENCE)
        warn(f"task {number}", UserWarning)

    with pytest.warns(UserWarning) as caught, ThreadPoolExecutor(1) as other, quiet() as held:
        Runner(2).map(task, range(2), "")
        other.submit(warn, "another thread", UserWarning).result()
    assert sorted(held) == [("task 0", UserWarning), ("task 1", UserWarning)]
    assert [str(warning.message) for warning in caught] == ["another thread"]


def test_a_checkpoint_ends_a_long_task_once_its_caller_is_interrupted():
    runner, caller = Runner(2), threading.get_ident()
    begun, returned, cancelled = (threading.Event() for _ in range(3))

    def task(_):
        if threading.get_ident() == caller:
            begun.wait(PATIENCE)
            raise KeyboardInterrupt
        runner.checkpoint()
        begun.set()
        returned.wait(PATIENCE)
        try:
            runner.checkpoint()
        except CancelledError:
            cancelled.set()

    with pytest.raises(KeyboardInterrupt):
        runner.map(task, range(2), "")
    returned.set()
    assert begun.is_set() and cancelled.wait(PATIENCE)


def test_a_threaded_property_is_computed_once_for_each_object_and_for_two_at_a_time():
    together, computed = threading.Barrier(2, timeout=PATIENCE), []

    class Thing:
        @threaded_property
        def value(self):
            computed.append(self)
            together.wait()
            return id(self)

    things = [Thing(), Thing()] * 3
    with ThreadPoolExecutor(len(things)) as pool:
        assert list(pool.map(lambda thing: thing.value, things)) == list(map(id, things))
    assert len(computed) == 2
