"""Samples of entities that depend on the data, and not on labels or on the order of the rows."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Ints
from fcqr.panel.arrays import Panel


def neutral_order(panel: Panel) -> Ints:
    """The entities in the order of their response's variance."""
    return np.argsort(panel.entity_means(panel.within(panel.y) ** 2), kind="stable")


def thinned(entities: Ints, most: int) -> Ints:
    """At ``most`` so many of the ``entities``, evenly spaced in their order."""
    count = min(len(entities), most)
    return np.asarray(entities[np.arange(count) * len(entities) // max(count, 1)])
