"""How kernels are compiled."""

from __future__ import annotations

import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import event
from numba.core.cpu import CPUTargetOptions

from fcqr._typing import Progress
from fcqr.runtime import shows_progress

Function = TypeVar("Function", bound=Callable[..., Any])

#: Zero as an argument of a helper. A literal would make numba compile the helper again.
ZERO: Any = np.int64(0)

_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
# Kernels allocate nothing, so they can skip the atomic reference counts on their arrays.
if hasattr(CPUTargetOptions, "_nrt"):
    _SETTINGS["_nrt"] = False
# numba checks only a kernel's own file against its cache, and not the helpers' files.
_SOURCES = map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))
_REVISION = zlib.crc32(b"".join(text for text in _SOURCES if b"@helper" in text))


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk where that is possible."""
    function.__qualname__ += f"_{_REVISION:08x}"
    try:
        return cast(Function, njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:  # numba found no folder that it may write to
        return cast(Function, njit(**_SETTINGS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call; it is cached as part of them."""
    return cast(Function, njit(no_cpython_wrapper=True, **_SETTINGS)(function))


def in_order(function: Function) -> Function:
    """A helper with no sums, where reordering would turn a product into a slower division."""
    settings = _SETTINGS | {"fastmath": {"contract"}}
    return cast(Function, njit(no_cpython_wrapper=True, **settings)(function))


class _Notice(event.Listener):
    """Explains the first compile of a process. Loading from the cache is not one."""

    given = False

    def on_start(self, started: Any) -> None:
        if not _Notice.given and started.data["dispatcher"].__module__.startswith("fcqr."):
            _Notice.given = True
            print(
                "fcqr is compiling its solvers. This takes up to half a minute, once after "
                "installing; the result is kept for later runs.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        """Nothing more to say."""


@contextmanager
def compile_notice(progress: Progress) -> Iterator[None]:
    """Say so, where progress is shown, if the enclosed work has to compile kernels."""
    if not shows_progress(progress):
        yield
        return
    with event.install_listener("numba:compile", _Notice()):
        yield
