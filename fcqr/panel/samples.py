"""Samples of entities that depend on the data, and not on labels or on the order of the rows."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Ints
from fcqr.panel.arrays import Panel

_ROUGH_ROWS, _FEWEST_ENTITIES = 50_000, 50  # they give a share of variation to a point or so


def neutral_order(panel: Panel) -> Ints:
    """The entities in the order of their response's variance."""
    return np.argsort(panel.entity_means(panel.within(panel.y) ** 2), kind="stable")


def thinned(entities: Ints, most: int) -> Ints:
    """At ``most`` so many of the ``entities``, evenly spaced in their order."""
    count = min(len(entities), most)
    return np.asarray(entities[np.arange(count) * len(entities) // max(count, 1)])


def rough_sample(panel: Panel, labels: Ints) -> tuple[Panel, Ints]:
    """Enough of the entities for a check of the model, and their groups, numbered anew."""
    count = max(_ROUGH_ROWS * panel.n_entities // panel.nobs, _FEWEST_ENTITIES)
    if count >= panel.n_entities:
        return panel, labels
    entities = np.sort(thinned(neutral_order(panel), count))
    return panel.take(entities), np.unique(labels[entities], return_inverse=True)[1]
