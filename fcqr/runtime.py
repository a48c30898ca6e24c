"""Threads, progress and the count of solved problems for one piece of work."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar

from joblib import effective_n_jobs

from fcqr._typing import Progress

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_SECONDS_BEFORE_BAR = 1.5
# Below this many row visits, threads mostly wait for one another.
_LEAST_PARALLEL_WORK = 200_000


def shows_progress(progress: Progress) -> bool:
    """Resolve ``"auto"``: true in a terminal or a notebook."""
    if progress != "auto":
        return bool(progress)
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Runner:
    """Runs tasks on threads and returns their outcomes in order.

    Callers split work in a way that depends on the data alone, so the number of
    threads never changes a result.
    """

    def __init__(self, n_jobs: int | None = 1, progress: Progress = False) -> None:
        self.n_jobs = n_jobs
        self.progress = progress
        self.problems = 0
        self.handovers = 0
        self._lock = threading.Lock()
        self._inside = threading.local()
        self._working: set[int] = set()
        # joblib's pool polls every 10 ms, which is longer than many steps take. The threads of
        # this one end with the runner.
        self._pool: ThreadPoolExecutor | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        counts = {"problems": self.problems, "handovers": self.handovers}
        return Runner, (self.n_jobs, self.progress), counts

    def count(self, problems: int, handovers: int = 0) -> None:
        """Record solved problems, and those among them that were handed to cvxpy."""
        with self._lock:
            self.problems += problems
            self.handovers += handovers

    def map(
        self,
        function: Callable[[Task], Outcome],
        tasks: Sequence[Task],
        label: str,
        work: float = float("inf"),
    ) -> list[Outcome]:
        """Apply ``function`` to each task, under a progress bar unless ``label`` is empty.

        ``work`` is the rough number of rows that the tasks visit in all; small jobs stay on
        the calling thread. A task may call ``map`` itself, and idle threads then help it.
        """
        outer = getattr(self._inside, "abandoned", None)
        abandoned = outer or threading.Event()

        def run(task: Task) -> Outcome:
            if abandoned.is_set():
                raise CancelledError
            before, self._inside.abandoned = getattr(self._inside, "abandoned", None), abandoned
            try:
                return function(task)
            finally:
                self._inside.abandoned = before

        def run_on_pool(task: Task) -> Outcome:
            self._working.add(threading.get_ident())
            try:
                return run(task)
            finally:
                self._working.discard(threading.get_ident())

        outcomes: Iterable[Outcome] = map(run, tasks)
        if len(tasks) == 1 and not outer:
            outcomes = map(function, tasks)
        elif len(tasks) > 1 and work >= _LEAST_PARALLEL_WORK and (pool := self._idle_pool(outer)):
            futures = [pool.submit(run_on_pool, task) for task in tasks]
            if outer:  # a thread of the pool must not wait for work that no other has begun
                own = {i: run(tasks[i]) for i, future in enumerate(futures) if future.cancel()}
                return [own[i] if i in own else future.result() for i, future in enumerate(futures)]
            outcomes = (future.result() for future in futures)
        if label and not outer and shows_progress(self.progress):
            from tqdm import tqdm

            delay = _SECONDS_BEFORE_BAR if self.progress == "auto" else 0
            outcomes = tqdm(outcomes, label, len(tasks), leave=False, delay=delay)
        try:
            return list(outcomes)
        finally:
            if not outer:  # after an error or Ctrl-C, no further task starts
                abandoned.set()

    def _idle_pool(self, nested: object) -> ThreadPoolExecutor | None:
        """The pool, unless nested work would only queue there, holding on to its memory."""
        if self._threads == 1 or (nested and len(self._working) >= self._threads):
            return None
        with self._lock:
            self._pool = self._pool or ThreadPoolExecutor(self._threads, "fcqr")
            return self._pool

    @cached_property
    def _threads(self) -> int:
        return int(effective_n_jobs(self.n_jobs or -1))


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("fcqr."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
