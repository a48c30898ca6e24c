"""Threads, progress and the count of solved problems for one piece of work."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from fcqr._typing import Progress

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_SECONDS_BEFORE_BAR = 1.5
# Starting and polling a pool takes about as long as this many row visits.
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
        """Apply ``function`` to each task.

        ``work`` is the rough number of rows that the tasks visit in all; small jobs
        stay on the calling thread. So does a ``map`` called from within a task.
        """
        if getattr(self._inside, "task", False):
            return [function(task) for task in tasks]

        def run(task: Task) -> Outcome:
            self._inside.task = True
            try:
                return function(task)
            finally:
                self._inside.task = False

        threads = min(effective_n_jobs(self.n_jobs or -1), len(tasks))
        outcomes: Iterable[Outcome] = map(run, tasks)
        if threads > 1 and work >= _LEAST_PARALLEL_WORK:
            pool = Parallel(threads, backend="threading", return_as="generator")
            outcomes = pool(delayed(run)(task) for task in tasks)
        if shows_progress(self.progress):
            from tqdm import tqdm

            delay = _SECONDS_BEFORE_BAR if self.progress == "auto" else 0
            outcomes = tqdm(outcomes, label, len(tasks), leave=False, delay=delay)
        return list(outcomes)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("fcqr."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
