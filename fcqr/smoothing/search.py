"""The search for a bandwidth with the least validation loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from fcqr.smoothing.records import BandwidthChoice

_MOST_DOUBLINGS = 12  # bounds the search when a far value stretches the index's range


def search_bandwidth(
    losses_at: Callable[[list[float]], Iterable[float]], lowest: float, highest: float, steps: int
) -> BandwidthChoice:
    """Try doublings from ``lowest`` past ``highest``, then ``steps`` to a doubling downhill."""
    top = steps * min(max(math.ceil(math.log2(highest / lowest) - 1e-9), 2), _MOST_DOUBLINGS)
    ladder = lowest * 2 ** (np.arange(top + 1) / steps)
    loss = np.full(top + 1, np.inf)
    untried, best = list(range(0, top + 1, steps)), top
    tried: list[int] = []
    while untried:
        loss[untried] = list(losses_at(ladder[untried].tolist()))
        tried = sorted(tried + untried)
        # Among losses equal to rounding, the smoothest fit wins.
        best = int(np.flatnonzero(loss <= loss.min() + 1e-9 * abs(loss.min()))[-1])
        untried = [step for step in (best - 1, best + 1) if 0 <= step <= top and step not in tried]
    return BandwidthChoice(float(ladder[best]), ladder[tried], loss[tried])
