"""Given its thresholds, a model with steps is a linear one with each regime's own regressors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fcqr._typing import Direct, Floats, Ints
from fcqr.panel import Panel
from fcqr.panel.arrays import Absorbed
from fcqr.panel.scaling import centred
from fcqr.smoothing.basis import BSplines
from fcqr.smoothing.global_fit import SPLINES

_ROWS_TO_A_SPLINE = 20  # in a group


class Regimes:
    """Those of ``panel`` in the groups ``labels``, each of which has its ``cuts`` in order."""

    def __init__(self, panel: Panel, labels: Ints, cuts: Sequence[Floats], direct: Direct) -> None:
        self.labels, self.cuts, self.has_levels = labels, cuts, direct == "curve"
        self.count = max(map(len, cuts)) + 1
        self._table = np.array([np.r_[c, [np.inf] * (self.count - len(c))] for c in cuts])
        values, rows = panel.index_ranks[0], panel.nobs // (len(cuts) * _ROWS_TO_A_SPLINE)
        size = min(SPLINES, len(values) // 2, rows) if self.has_levels else 2
        self._basis = BSplines.on(values, max(size, 2))

    def of(self, group: Ints | int, z: Floats) -> Ints:
        """Each row's regime, from zero. A regime includes its upper end."""
        return np.asarray(np.sum(z[:, None] > self._table[group], axis=1))

    def direct(self, z: Floats) -> Floats:
        """``(n, k)``: the columns of the index's smooth direct effect."""
        return self._basis.table(z)[1:].T

    def linear(self, rows: Panel, entity: Ints) -> Panel:
        """Any ``rows`` with all the regressors for each regime in turn, and no index.

        The direct effect, with any levels of the regimes, is their first absorbed term.
        """
        group = self.labels[entity]
        inside = self.of(group, rows.z)[:, None] == np.arange(self.count)
        x = (inside[:, :, None] * rows.x[:, None]).reshape(len(group), self.count * rows.n_terms)
        direct = np.hstack([self.direct(rows.z), inside[:, 1 : self.count * self.has_levels]])
        absorbed = Absorbed(direct, level=group, by_entity=False), *rows.absorbed
        return replace(rows, x=x, z=np.zeros(len(group)), index_is_time=False, absorbed=absorbed)

    def terms(self, regime: int, panel: Panel) -> Ints:
        """Where one regime's terms are among those of the linear model of ``panel``."""
        d = panel.n_terms
        return np.r_[regime * d + np.arange(d), self.count * d + np.arange(panel.const.shape[1])]


def candidates(panel: Panel, cuts: Floats, min_share: float) -> Floats:
    """The values of the index at which a further threshold would leave no regime too small."""
    values, codes = panel.index_ranks
    below, least = np.cumsum(np.bincount(codes)), min_share * panel.nobs
    edges = np.r_[0, below[values.searchsorted(cuts, side="right") - 1], panel.nobs]
    room = np.abs(below[:, None] - edges).min(axis=1)
    moves = centred(panel, panel.x).any(axis=0).sum()
    return np.asarray(values[room >= max(least - 1e-9, moves + 2)])
