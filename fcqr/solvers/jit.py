"""How kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk where that is possible."""
    try:
        return cast(Function, njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:  # numba found no folder that it may write to
        return cast(Function, njit(**_SETTINGS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call; it is cached as part of them."""
    return cast(Function, njit(no_cpython_wrapper=True, **_SETTINGS)(function))
