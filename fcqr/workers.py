"""Tasks on the workers of joblib's active backend."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import get_active_backend

from fcqr._typing import Progress
from fcqr.runtime import Runner, in_worker, shows_progress

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Where a backend returns nothing until all its tasks end, an interruption loses this many a worker.
_ROUND = 4


def configured() -> bool:
    """Whether the caller has given joblib several workers."""
    return bool(effective_n_jobs(Parallel().n_jobs) > 1)


def or_all_cores(n_jobs: int | None) -> int:
    """``n_jobs``, or else that of ``parallel_config``, or else every core."""
    return int(n_jobs or get_active_backend()[1] or -1)


def as_finished(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], n_jobs: int | None
) -> Iterator[Outcome]:
    """The outcomes in any order, as soon as the backend can give them."""
    try:
        # One task to a batch, so that no finished one waits in a worker's memory.
        stream = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    except ValueError:  # the backend returns lists only, and may use plain pickle
        with Parallel(n_jobs) as pool:
            step = _ROUND * effective_n_jobs(pool.n_jobs)
            for first in range(0, len(tasks), step):
                calls = [partial(function, task) for task in tasks[first : first + step]]
                yield from pool(delayed(_perform)(wrap_non_picklable_objects(c)) for c in calls)
    else:
        yield from stream([delayed(function)(task) for task in tasks])


def outcomes(
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    label: str,
    n_jobs: int | None,
    progress: Progress,
) -> list[Outcome]:
    """The outcomes in order: from the backend if one is `configured`, and else from threads."""
    if not configured():
        return Runner(n_jobs, progress).map(function, tasks, label)
    finished: Any = as_finished(partial(_numbered, function), [*enumerate(tasks)], None)
    if shows_progress(progress):
        from tqdm import tqdm

        finished = tqdm(finished, label, len(tasks), leave=False)
    found = dict(finished)
    return [found[k] for k in range(len(tasks))]


def _numbered(function: Callable[[Task], Outcome], task: tuple[int, Task]) -> tuple[int, Outcome]:
    with in_worker():
        return task[0], function(task[1])


def _perform(call: Callable[[], Outcome]) -> Outcome:
    return call()
