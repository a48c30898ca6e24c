"""Threads, progress and the count of solved problems for one piece of work."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, cached_property
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from fcqr._typing import Progress
from fcqr.scheduler import Scheduler

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Other = TypeVar("Other")
#: Warnings that were held back: each one's text and class.
Held = list[tuple[str, type[Warning]]]

_SECONDS_BEFORE_BAR = 1.5
# Below this many row visits, threads mostly wait for one another.
_LEAST_PARALLEL_WORK = 200_000
_LONGEST_PIECE = 20_000_000  # row visits; Ctrl-C waits for the piece in hand
_COUNTER: ContextVar[Callable[[], object] | None] = ContextVar("counter", default=None)
_ALONE: ContextVar[bool] = ContextVar("alone", default=False)
_HELD: ContextVar[Held | None] = ContextVar("held", default=None)


def shows_progress(progress: Progress) -> bool:
    """Resolve ``"auto"``: true in a terminal or a notebook."""
    if progress != "auto":
        return bool(progress)
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _threads(n_jobs: int) -> int:
    """joblib's rule. Its own function would count the workers of whichever backend is active."""
    return n_jobs if n_jobs > 0 else max(int(cpu_count()) + 1 + n_jobs, 1)


@contextmanager
def in_worker() -> Iterator[None]:
    """Make ``n_jobs=None`` mean one thread, where other workers have the other cores."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)


class Runner:
    """Runs tasks on threads and returns their outcomes in order.

    Callers split work in a way that depends on the data alone, or that leaves no trace in
    the outcome, so the number of threads never changes a result.
    """

    def __init__(self, n_jobs: int | None = 1, progress: Progress = False) -> None:
        self.n_jobs = n_jobs
        self.progress = progress
        self.problems = 0
        self.handovers = 0
        self._lock = threading.Lock()
        self._scheduler = Scheduler(_threads(n_jobs or (1 if _ALONE.get() else -1)))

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
        the calling thread. A task may call ``map`` itself: idle threads then help it, and
        its tasks join the bar.
        """
        shared = work >= _LEAST_PARALLEL_WORK
        if not (label and shows_progress(self.progress)):
            return self._scheduler.map(function, tasks, shared)
        bar = outer = self._scheduler.context
        if outer is None:
            bar = self._bar(desc=label, total=len(tasks))
        else:
            with self._lock:
                bar.total += len(tasks)

        def counted(task: Task) -> Outcome:
            outcome = function(task)
            with self._lock:
                bar.update()
            return outcome

        try:
            return self._scheduler.map(counted, tasks, shared, context=bar)
        finally:
            if outer is None:
                bar.close()

    @contextmanager
    def counting(self, label: str) -> Iterator[None]:
        """Show a count of the enclosed work's `step_done`, whose number cannot be foreseen."""
        if not shows_progress(self.progress) or _COUNTER.get():
            yield
            return
        with self._bar(desc=label, unit=" steps") as bar:
            token = _COUNTER.set(bar.update)
            try:
                yield
            finally:
                _COUNTER.reset(token)

    def _bar(self, **settings: Any) -> Any:
        from tqdm import tqdm

        delay = _SECONDS_BEFORE_BAR if self.progress == "auto" else 0
        return tqdm(leave=False, delay=delay, **settings)

    def checkpoint(self) -> None:
        """Let Ctrl-C end a long task on another thread between two of its steps."""
        self._scheduler.checkpoint()

    def both(
        self, first: Callable[[], Outcome], second: Callable[[], Other], label: str, work: float
    ) -> tuple[Outcome, Other]:
        """The outcomes of two independent steps, run side by side."""
        steps: list[Callable[[], Any]] = [first, second]
        one, other = self.map(lambda step: step(), steps, label, work)
        return one, other

    def split(self, function: Callable[[int, int], object], count: int, work: float) -> None:
        """Call ``function(first, stop)`` on ranges that cover ``count`` independent items.

        The ranges depend on how many threads are idle, so the outcome must not.
        """
        threads = 1 + self._scheduler.idle if work >= _LEAST_PARALLEL_WORK else 1
        pieces = min(threads * (1 + int(work / threads / _LONGEST_PIECE)), count)
        self._scheduler.map(
            lambda k: function(k * count // pieces, (k + 1) * count // pieces), range(pieces), True
        )
        step_done()


class threaded_property(cached_property[Outcome]):  # noqa: N801
    """A `cached_property` that threads compute once for an object, and side by side for several.

    Up to Python 3.11 the plain one has a single lock for all objects, and later it has none.
    """

    def __init__(self, func: Callable[[Any], Outcome]) -> None:
        super().__init__(func)
        self._locks: dict[int, threading.RLock] = {}

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        with self._locks.setdefault(id(instance), threading.RLock()):
            try:
                if self.attrname not in (kept := vars(instance)):
                    kept[self.attrname] = self.func(instance)
            finally:
                self._locks.pop(id(instance), None)
        return kept[self.attrname]


def step_done() -> None:
    """Add a step to the enclosing `Runner.counting`, if there is one."""
    if count := _COUNTER.get():
        count()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The limit is the whole process's, so of overlapping fits the last to end lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._limiter is None and _blas_threads() > 1:
                limiter = _blas().limit(limits=1)
                self._limiter = limiter if _blas_threads() == 1 else None
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders and self._limiter is not None:
                _release_blas()
                self._limiter.restore_original_limits()
                _release_blas()
                self._limiter = None


def _blas_threads() -> int:
    return max((library["num_threads"] or 1 for library in _blas().info()), default=1)


def _release_blas() -> None:
    """Newer threadpoolctl lets only the thread that set a limit change it, until this is called."""
    for library in _blas().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


_BLAS_LIMIT = _BlasLimit()


def one_blas_thread() -> AbstractContextManager[None]:
    """Hold BLAS to one thread.

    Our matrices are too small to gain from more, and after each call its other threads would
    spin on the cores that the solvers need.
    """
    return _BLAS_LIMIT


@contextmanager
def quiet() -> Iterator[Held]:
    """Hold back what :func:`warn` is given by this thread and its tasks, and list it.

    A warning filter would silence every other thread too.
    """
    held: Held = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("fcqr."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
