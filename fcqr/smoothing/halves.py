"""The jackknife's twin panel, in which each entity's earlier and later periods are two entities.

Two sets of own columns double the bias of a lagged response wherever the cut falls, and the middle
leaves the least of second order. But they also absorb any step at the cut. So a law or a trend
that the middle would cost much of its variation has the cut moved to a quartile.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.smoothing.nuisance import Nuisance
from fcqr.smoothing.scaling import centred, spread
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.twoway import TwoWayDesign

# The shares of their periods that alternate entities have before the cut.
_MIDDLE, _ALTERNATE = (0.5, 0.5), (0.25, 0.75)
_QUARTILES = (_ALTERNATE, (0.25, 0.25), (0.75, 0.75))
_ENOUGH = 0.7  # of a term's variation; its corrected error is then 1.2 times the uncorrected
_ROUNDING = 1e-8


class Halves(NamedTuple):
    panel: Panel
    labels: Ints
    rows: Ints  # their positions in the whole panel


def halves(panel: Panel, labels: Ints) -> Halves:
    """The twin of ``panel`` in the groups ``labels``."""
    steady = _steady_columns(panel)
    # Like entities alternate, in an order that the data fix and their names do not.
    sizes = panel.entity_means(np.column_stack([panel.within(panel.y), steady.sum(axis=0)]) ** 2)
    turn = np.argsort(np.lexsort((sizes[:, 0], sizes[:, 1].round(6), labels))) % 2

    def cut(shares: tuple[float, float]) -> Halves:
        return _cut(panel, labels, np.array(shares)[turn])

    if panel.group_trend:  # it is free to step at any one date
        return cut(_ALTERNATE)
    middle = cut(_MIDDLE)
    if not len(steady):
        return middle
    values, axes = np.linalg.eigh(_variation(panel, labels, steady))
    free = values > _ROUNDING * panel.nobs
    columns = (axes[:, free] / np.sqrt(values[free])).T @ steady

    def kept(twin: Halves) -> float:
        """The least share of its variation that any combination of the columns keeps."""
        variation = _variation(twin.panel, twin.labels, columns[:, twin.rows])
        return round(float(np.linalg.eigvalsh(variation).min(initial=1)), 6)

    return middle if kept(middle) >= _ENOUGH else max([middle, *map(cut, _QUARTILES)], key=kept)


def _cut(panel: Panel, labels: Ints, shares: Floats) -> Halves:
    entity, lengths = panel.entity, panel.lengths
    rank = np.empty(panel.nobs, dtype=np.int64)
    rank[panel.by_time()] = np.arange(panel.nobs) - panel.starts[entity]
    least = Nuisance(panel).n_own + 2  # the own columns would take all of a shorter part
    earlier = np.clip(np.floor(lengths * shares), least, lengths - least)
    half = 2 * entity + (rank >= np.where(lengths >= 2 * least, earlier, lengths)[entity])
    rows = np.argsort(half, kind="stable")
    kept, counts = np.unique(half, return_counts=True)
    return Halves(panel.select(rows, np.r_[0, np.cumsum(counts)]), labels[kept // 2], rows)


def _steady_columns(panel: Panel) -> Floats:
    """``(k, n)``: the terms and controls that are level or straight in most periods."""
    columns = np.hstack([panel.x, panel.const, panel.controls])
    columns = centred(panel, columns) / spread(panel, columns)
    inside = panel.entity[2:] == panel.entity[:-2]
    bends = np.abs(np.diff(columns[panel.by_time()], 2, axis=0)[inside]) > _ROUNDING
    return np.ascontiguousarray(columns.T[2 * bends.sum(axis=0) <= inside.sum()])


def _variation(panel: Panel, labels: Ints, columns: Floats) -> Floats:
    """The products of ``columns`` once the effects are partialled out."""
    design = TwoWayDesign(Nuisance(panel, labels).sets, dense=np.ascontiguousarray(columns))
    return NormalEquations(design, np.ones(panel.nobs)).reduced
