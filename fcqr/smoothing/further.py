"""The splines that stand for a further index's curves, in the global fit and in the search."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Absorbed, Panel, ranked
from fcqr.panel.scaling import row_weights
from fcqr.smoothing.basis import BSplines

#: To a curve: as in the global fit, and as in the search for groups.
FITTED, SEARCHED = 8, 6
_ROWS_TO_A_SPLINE = 10  # in a group


class FurtherSplines:
    """Those of the ``term`` of ``panel``, for each of the groups ``labels``."""

    def __init__(self, term: Absorbed, panel: Panel, labels: Ints, most: int = FITTED) -> None:
        self._labels, (values, codes) = labels, ranked(term.values[:, 0])
        count, group = int(labels.max()) + 1, labels[panel.entity]
        rows = (panel.nobs - panel.n_entities) // (count * term.values.shape[1])
        size = max(min(2, len(values)), min(most, len(values) // 2, rows // _ROWS_TO_A_SPLINE))
        self._basis, weights = BSplines.on(values, size), row_weights(panel)
        sums = [np.bincount(group, weights * row[codes]) for row in self._basis.table(values)]
        self._means = np.transpose(sums / np.bincount(group, weights))
        #: How many of the first columns are the index's direct effect.
        self.n_direct = size - 1

    def columns(self, rows: Absorbed, entity: Ints) -> Absorbed:
        """The term in any ``rows``, as columns on which each group has coefficients."""
        assert rows.centred is not None
        group = self._labels[entity]
        bends = (self._basis.table(rows.values[:, 0]).T - self._means[group])[:, 1:]
        parts: list[Floats] = [bends]
        for x, centred in zip(rows.values[:, 1:].T, rows.centred, strict=True):
            parts += [x[:, None] * bends, *([] if centred else [x[:, None]])]
        return Absorbed(np.hstack(parts), level=group, by_entity=False)


def searched_columns(panel: Panel) -> Floats:
    """``(n, k)``: what stands for the further indices' terms among a group's constant ones."""
    whole, found = np.zeros(panel.n_entities, dtype=np.int64), [np.empty((panel.nobs, 0))]
    for term in panel.further_indices:
        splines = FurtherSplines(term, panel, whole, SEARCHED)
        found.append(splines.columns(term, panel.entity).values[:, splines.n_direct :])
    return np.hstack(found)
