"""Replications run through joblib, and kept as they finish."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

from fcqr._typing import Progress
from fcqr.exceptions import FcqrError, OptionError
from fcqr.runtime import quiet, shows_progress
from fcqr.simulation._store import Rows, Store

Replicate = Callable[[int], Rows]
Task = tuple[str, int, Replicate]
Outcome = tuple[str, int, Rows]

# Where a backend returns nothing until all its tasks end, an interruption loses this many a worker.
_ROUND = 4


def check_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise OptionError(f"seed={seed!r} is not valid. Give a whole number of 0 or more.")
    return int(seed)


def run(
    cells: Mapping[str, Replicate],
    replications: int,
    *,
    store: Store | None,
    n_jobs: int | None,
    progress: Progress,
) -> dict[str, list[Rows]]:
    """Each named cell's rows, by replication. Only those that ``store`` lacks are computed."""
    done = {name: store.finished(name, replications) if store else {} for name in cells}
    tasks = [
        (name, number, replicate)
        for number in range(replications)
        for name, replicate in cells.items()
        if number not in done[name]
    ]
    finished = _outcomes(tasks, n_jobs or -1)
    if shows_progress(progress):
        from tqdm import tqdm

        total = len(cells) * replications
        finished = tqdm(finished, "Replications", total, initial=total - len(tasks))
    for name, number, rows in finished:
        if store:
            store.save(name, number, rows)
        done[name][number] = rows
    return {name: [done[name][number] for number in range(replications)] for name in cells}


def _outcomes(tasks: list[Task], n_jobs: int) -> Iterator[Outcome]:
    """The outcomes as soon as the active backend can give them."""
    try:
        # One task to a batch, so that no finished replication waits in a worker's memory.
        stream = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    except ValueError:  # the backend returns lists only, and may use plain pickle
        step = _ROUND * effective_n_jobs(n_jobs)
        with Parallel(n_jobs) as pool:
            for first in range(0, len(tasks), step):
                yield from pool(
                    delayed(_perform)(name, number, wrap_non_picklable_objects(replicate))
                    for name, number, replicate in tasks[first : first + step]
                )
    else:
        yield from stream([delayed(_perform)(*task) for task in tasks])


def _perform(name: str, number: int, replicate: Replicate) -> Outcome:
    try:
        with quiet():
            return name, number, replicate(number)
    except FcqrError as error:
        raise type(error)(f"In replication {number} of {name!r}: {error}") from error
