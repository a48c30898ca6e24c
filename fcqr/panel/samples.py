"""Samples of entities that depend on the data, and not on labels or on the order of the rows."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel

_ROUGH_ROWS, _FEWEST_ENTITIES = 50_000, 50  # they give a share of variation to a point or so
_FEWEST_CARRIERS = 20  # entities that carry a regressor, in effect


def neutral_order(panel: Panel) -> Ints:
    """The entities in the order of their response's variance."""
    return np.argsort(panel.entity_means(panel.within(panel.y) ** 2), kind="stable")


def thinned(entities: Ints, most: int) -> Ints:
    """At ``most`` so many of the ``entities``, evenly spaced in their order."""
    count = min(len(entities), most)
    return np.asarray(entities[np.arange(count) * len(entities) // max(count, 1)])


def representative_rows(panel: Panel, masses: Floats) -> Ints | None:
    """Those of enough entities to stand for each of the rows' ``masses`` ``(k, n)``.

    It is ``None`` if they would be over half of the panel.
    """
    shares = panel.entity_means(masses.T) * panel.lengths[:, None]
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    share = max(_ROUGH_ROWS / panel.nobs, _FEWEST_CARRIERS * np.sum(shares**2, axis=0).max())
    if share > 0.5:
        return None
    return panel.rows_of(np.sort(thinned(neutral_order(panel), int(share * panel.n_entities))))


def rough_sample(panel: Panel, labels: Ints) -> tuple[Panel, Ints]:
    """Enough of the entities for a check of the model, and their groups, numbered anew."""
    count = max(_ROUGH_ROWS * panel.n_entities // panel.nobs, _FEWEST_ENTITIES)
    if count >= panel.n_entities:
        return panel, labels
    entities = np.sort(thinned(neutral_order(panel), count))
    return panel.take(entities), np.unique(labels[entities], return_inverse=True)[1]
