"""Shares nested tasks among threads.

Many steps last a millisecond or two. joblib's pool polls less often than that, and an executor
alone leaves the caller asleep and deadlocks when its tasks submit tasks. Here the caller works
too, and a thread that waits for its own tasks helps with whatever they have spawned.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 1024


@cache
def _pool() -> ThreadPoolExecutor:
    """Threads start on demand and serve every scheduler, so that kept results hold none."""
    return ThreadPoolExecutor(_MOST_THREADS, "fcqr")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@dataclass(eq=False)
class _Job:
    """One call of ``map``. Its tasks start in order."""

    function: Callable[[Any], Any]
    tasks: Sequence[Any]
    ancestors: tuple[_Job, ...]
    context: Any
    variables: Context = field(default_factory=copy_context)  # the caller's, for every thread
    outcomes: dict[int, Any] = field(default_factory=dict)
    errors: dict[int, Exception] = field(default_factory=dict)
    started: int = 0
    running: int = 0
    stopped: bool = False

    @property
    def pending(self) -> bool:
        """Whether a further task may start."""
        return self.started < len(self.tasks) and not any(
            job.stopped for job in (self, *self.ancestors)
        )


class Scheduler:
    """Runs tasks on the calling thread and on up to ``threads - 1`` others."""

    def __init__(self, threads: int) -> None:
        self._changed = threading.Condition()
        self._open: list[_Job] = []  # oldest first, since outer tasks are the longer ones
        self._spare = threads - 1
        self._waiting = 0
        self._local = threading.local()

    @property
    def idle(self) -> int:
        """About how many other threads have nothing to do."""
        return self._spare + self._waiting

    @property
    def context(self) -> Any:
        """The ``context`` of the innermost enclosing ``map`` that has one."""
        return self._lineage[-1].context if self._lineage else None

    @property
    def _lineage(self) -> tuple[_Job, ...]:
        return getattr(self._local, "lineage", ())

    def map(
        self,
        function: Callable[[Task], Outcome],
        tasks: Sequence[Task],
        shared: bool,
        context: Any = None,
    ) -> list[Outcome]:
        """Each task's outcome, in order. Other threads take tasks only if ``shared``.

        After an error or Ctrl-C no further task starts. Of several errors, the one that a
        single thread would have met is raised.
        """
        job = _Job(function, tasks, self._lineage, self.context if context is None else context)
        try:
            if shared and len(tasks) > 1:
                self._offer(job)
            while claim := self._wait_for_task(job):
                self._run(*claim)
        finally:
            with self._changed:
                job.stopped = True
                self._open = [other for other in self._open if other is not job]
        if job.errors:
            raise job.errors[min(job.errors)]
        if len(job.outcomes) < len(tasks):
            raise CancelledError
        return [job.outcomes[k] for k in range(len(tasks))]

    def checkpoint(self) -> None:
        """End the task in hand if its caller has gone, as it has after Ctrl-C."""
        if any(job.stopped for job in self._lineage):
            raise CancelledError

    def _offer(self, job: _Job) -> None:
        with self._changed:
            self._open.append(job)
            self._changed.notify_all()
            for _ in range(min(self._spare, len(job.tasks) - 1)):
                _pool().submit(self._serve)
                self._spare -= 1

    def _serve(self) -> None:
        """Run any tasks until there are none."""
        while True:
            with self._changed:
                if not (claim := _claim(self._open)):
                    self._spare += 1
                    return
            self._run(*claim)

    def _wait_for_task(self, job: _Job) -> tuple[_Job, int] | None:
        """A task of ``job`` or of a job within it; ``None`` once it is over."""
        with self._changed:
            while True:
                claim = _claim([job, *(other for other in self._open if job in other.ancestors)])
                if claim or not job.running:
                    return claim
                self._waiting += 1
                try:
                    self._changed.wait()
                finally:
                    self._waiting -= 1

    def _run(self, job: _Job, k: int) -> None:
        outside = self._lineage
        try:
            self._local.lineage = (*job.ancestors, job)
            job.outcomes[k] = job.variables.copy().run(job.function, job.tasks[k])
        except Exception as error:
            job.errors[k] = error
        finally:
            self._local.lineage = outside
            with self._changed:
                job.running -= 1
                if not job.running:
                    self._changed.notify_all()


def _claim(jobs: list[_Job]) -> tuple[_Job, int] | None:
    for job in jobs:
        if job.pending and not job.errors:
            job.started += 1
            job.running += 1
            return job, job.started - 1
    return None
