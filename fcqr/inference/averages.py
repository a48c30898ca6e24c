"""A curve's average, as a sum over nodes that no sparse tail of the index can upset.

The nodes are taken from the middle outwards. Where a window is too sparse it widens, and where
that does not help, its few rows count at the last sound node.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.records import Unsupported
from fcqr.inference.sandwich import Influence

# In a sound window, the variance times the rows' share is about the same everywhere. At the ends of
# a normal index it is up to five times as large.
_MOST_COST = 20
# In standard deviations of the window's rows. A Gaussian window at the end of the data is 1.3 off.
_MOST_OFF_CENTRE = 1.5
_MOST_MOVED = 0.1  # of the rows; to move more would change what the average means
_MOST_MENDED = 0.5  # past it the bandwidth is at fault, and not a tail


class Node(NamedTuple):
    """An estimate at ``at``, from windows ``stretch`` times as wide as usual."""

    at: float
    stretch: float
    coef: Floats
    influence: Influence
    #: Whether it is far out in the index, and extrapolated from nearer rows.
    remote: bool = False

    @property
    def variance(self) -> Floats:
        """What the design alone would give, so that no residual decides which nodes count."""
        return np.asarray(np.einsum("jn,jn->j", self.influence.loading, self.influence.loading))


def outwards(mass: Floats) -> Ints:
    """The nodes' positions, by their distance in probability from the median."""
    return np.argsort(np.abs(np.cumsum(mass) - mass / 2 - 0.5).round(9), kind="stable")


def extrapolates(offset: Floats, weights: Floats) -> bool:
    """Whether a window's weight lies so far to one side that its point is beyond the data."""
    total, first, second = (weights @ offset**power for power in range(3))
    return bool(first**2 >= _MOST_OFF_CENTRE**2 * (second * total - first**2))


def sound_nodes(
    at: Floats,
    mass: Floats,
    usual: Iterator[Node | str],
    wider: Callable[[float], Iterator[Node | str]] | None,
) -> Iterator[tuple[int, Node]]:
    """Each node's position and the estimate that stands for it; `Unsupported` if one has none.

    ``usual`` gives the estimates `outwards`, or the reasons why they have no error. ``wider``
    gives those at one point from ever wider windows, where there are windows.
    """
    variance: Floats | float = 0.0
    counted = mended = moved = 0.0
    sound: list[Node] = []  # the outermost on either side

    def is_sound(node: Node | str, share: float) -> bool:
        """Whether it adds less variance than many times its rows would, or than all of them."""
        if isinstance(node, str) or node.remote:
            return False
        return not np.any(
            share**2 * node.variance * counted > variance * min(1, _MOST_COST * share)
        )

    for g, first in zip(outwards(mass).tolist(), usual, strict=True):
        node, share = first, float(mass[g])
        if wider and not is_sound(first, share) and (mended := mended + share) <= _MOST_MENDED:
            node = next((each for each in wider(at[g]) if is_sound(each, share)), first)
            if node is first and sound and moved + share <= _MOST_MOVED:
                node, moved = min(sound, key=lambda each: abs(each.at - at[g])), moved + share
        if isinstance(node, str):
            raise Unsupported(node)
        variance, counted = variance + share**2 * node.variance, counted + share
        sound = [end([*sound, node], key=lambda each: each.at) for end in (min, max)]
        yield g, node
