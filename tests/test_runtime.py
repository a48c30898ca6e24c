"""The runner keeps order, survives nesting, and stops after an error."""

import threading

import pytest

from fcqr.runtime import Runner


@pytest.mark.parametrize("n_jobs", [1, 2, 3])
def test_nested_maps_keep_their_order(n_jobs):
    runner = Runner(n_jobs)
    table = runner.map(lambda a: runner.map(lambda b: 10 * a + b, range(7), ""), range(5), "")
    assert table == [[10 * a + b for b in range(7)] for a in range(5)]


def test_no_task_starts_after_an_error_and_the_runner_stays_usable():
    runner, started, release = Runner(2), [], threading.Event()

    def task(number):
        started.append(number)
        if number == 0:
            raise KeyError(number)
        release.wait()

    with pytest.raises(KeyError):
        runner.map(task, range(50), "")
    release.set()
    assert runner.map(abs, [-1, -2], "") == [1, 2]
    assert set(started) <= {0, 1, 2}
