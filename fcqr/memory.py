"""How much memory this process can have."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

#: Where a Linux container's limit stands, in either version of control groups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def most_memory() -> float:
    """The least of the machine's bytes, its container's and the process's limit, where known."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in map(Path, _CONTAINER_LIMITS):
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)
