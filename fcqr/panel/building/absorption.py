"""Terms that the curves or the entity effects absorb, although no columns are collinear.

An entity effect can follow any smooth function of the index, and a curve any such function
times its regressor. Where the formula shows one, it is refused. In a ready-made column it can
only be measured, so it gets a warning.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from itertools import compress
from operator import itemgetter

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.panel.building.checks import absorbed_by_curve, absorbed_by_index
from fcqr.panel.formulas.design import DesignSpec
from fcqr.panel.formulas.expression import Input, Node
from fcqr.panel.formulas.parse import Formula
from fcqr.panel.frames.labels import few
from fcqr.runtime import one_blas_thread

# Seasonal terms are functions of a time index, but too rough for the entity effect to follow.
_CYCLES = ("remainder", "sin", "cos", "quarter", "month", "day", "dayofweek", "dayofyear", "hour")
_POWERS = 4  # a cubic follows a smooth function closely over a few neighbouring values
_LEFT = 1e-3  # with this share of its spread left, a term's error grows a thousandfold
_WINDOWS = 9  # the median of so many ignores a kink or a pole
_WINDOW_ROWS = 120
_MOST_JUMPS = 4


def check_absorption(
    panel: Panel, terms: Formula, design: DesignSpec, index: Hashable
) -> list[str]:
    """Refuse a smooth function of the index, alone or times a regressor that has a curve.

    Returns notes on other functions of the index, and on what can only be measured.
    """
    smooth = [f.levels is None and _is_of_index(f.node, index, False) for f in design.factors]
    of_index = [
        known or _is_of_index(source.node, index, not panel.index_is_time)
        for known, source in zip(smooth, terms.factors, strict=True)
    ]
    curves = [sorted(parts, key=itemgetter(0)) for parts in design.columns[design.blocks[0]]]
    notes = []
    for name, parts in zip(design.names, design.columns, strict=True):
        rest = sorted((part for part in parts if not of_index[part[0]]), key=itemgetter(0))
        if len(rest) < len(parts) and (not rest or rest in curves):
            pair = [design.names[curves.index(rest)], name] if rest else []
            error = absorbed_by_curve(pair, index) if pair else absorbed_by_index(name, index)
            if all(smooth[k] for k, _ in parts if of_index[k]):
                raise error
            notes.append(f"{error} As it is, only its jumps or quick swings identify it.")
    return notes[:1] or list(_measured(panel, design.names, index))


def _is_of_index(factor: Node, index: Hashable, rough: bool) -> bool:
    """Whether ``factor`` reads the index alone. Cycles and the caller's code may be ``rough``."""
    return set(factor.inputs()) == {Input(index, False, ())} and all(
        rough or (node.kind != "outside" and (node.kind != "call" or node.value not in _CYCLES))
        for node in factor.walk()
    )


def _measured(panel: Panel, names: Sequence[str], index: Hashable) -> Iterator[str]:
    """A note on the columns of ``x``, ``const`` and ``controls`` that are absorbed, or nearly."""
    columns = [*panel.x.T, *panel.const.T, *panel.controls.T]
    order = panel.by_index()
    z = panel.z[order]
    with one_blas_thread():
        alone = _smooth_in_entities(panel, columns)
        alone |= np.array([_is_step(z, values[order]) for values in columns])
        product = _follows_curves(panel, columns, order) & ~alone
    if alone.any():
        yield (
            f"{few(compress(names, alone))} is a function of the index {index!r} "
            "in each entity, or very nearly. Entity effects that vary with the index absorb it, so "
            "its coefficient means little. Remove it; for a curve in the index, write GroupTrend."
        )
    for j in np.flatnonzero(product)[:1].tolist():
        yield (
            f"At most values of the index {index!r}, {names[j]!r} is a function of the index times "
            f"{few(names[: min(j, panel.n_terms)], 8)}, or very nearly. A curve absorbs such a "
            "product, so their coefficients cannot be told apart. Remove the product."
        )


def _is_step(z: Floats, values: Floats) -> bool:
    """Whether ``values`` change only at a few points of the sorted index."""
    jumps = np.flatnonzero(np.diff(values))
    if len(jumps) > _MOST_JUMPS or (z[jumps] == z[jumps + 1]).any():
        return False
    return bool(np.diff([-1, *jumps, len(z) - 1]).min() > _POWERS)  # a rare event is no step


def _smooth_in_entities(panel: Panel, columns: list[Floats]) -> np.ndarray:
    """Whether a cubic in the index gives each column, over a few values in one entity."""
    shares = []
    for place, entity in enumerate(np.linspace(0, panel.n_entities - 1, _WINDOWS).astype(int)):
        own = np.arange(*panel.starts[entity : entity + 2])
        rows = _window(_bounds(panel.z[own]), own, place, 2 * _POWERS, 0)
        if len(np.unique(panel.z[rows])) >= 2 * _POWERS:
            values = np.column_stack([column[rows] - column[rows[0]] for column in columns])
            basis = np.linalg.qr(_cubic(panel.z[rows]))[0]
            left = (values - basis @ (basis.T @ values)).std(axis=0)
            spread = _spread(np.column_stack([column[own] for column in columns]))
            shares.append(np.where(values.any(axis=0), left / spread, np.nan))
    return _mostly_small(shares, len(columns))


def _follows_curves(panel: Panel, columns: list[Floats], order: Ints) -> np.ndarray:
    """Whether cubics times the earlier curves' regressors give each column, near an index value."""
    d, shares, bounds = panel.n_terms, [], _bounds(panel.z[order])
    # Regressors that all entities share need this many index values, or a fit is exact by count.
    needed = _POWERS * (np.minimum(np.arange(len(columns)), d) + 2)
    size = max(min(_WINDOW_ROWS, panel.nobs // _WINDOWS), 2 * needed[-1])
    means = np.array([panel.entity_means(column) for column in columns]).T
    for place in range(_WINDOWS * (d > 0 and len(columns) > 1)):
        rows = _window(bounds, order, place, needed[-1], size)
        z, values = panel.z[rows], np.column_stack([column[rows] for column in columns])
        spread = np.abs(values - means[np.searchsorted(panel.starts, rows, "right") - 1]).mean(0)
        values = values - np.median(values, axis=0)
        cubic = _cubic(z)
        curves = np.hstack([cubic, *(cubic * x[:, None] for x in values.T[:d])])
        if len(rows) >= 2 * curves.shape[1]:
            basis, factor = np.linalg.qr(curves)
            rest = values[:, d:] - basis @ (basis.T @ values[:, d:])
            own = np.abs(np.diag(factor))[_POWERS::_POWERS]
            left = np.append(own, np.linalg.norm(rest, axis=0)) / np.sqrt(len(rows))
            active = np.array([len(np.unique(z[column != 0])) for column in values.T])
            telling = (active >= needed) & (spread > 0)
            shares.append(np.where(telling, left / np.where(telling, spread, 1), np.nan))
    return _mostly_small(shares, len(columns)) & (np.arange(len(columns)) > 0)


def _bounds(z: Floats) -> Ints:
    """Where each value of the sorted ``z`` begins, and where the last ends."""
    return np.flatnonzero(np.diff(z, prepend=-np.inf, append=np.inf))


def _window(bounds: Ints, order: Ints, place: int, values: int, rows: int) -> Ints:
    """Neighbours in ``order``, which sorts the index: so many distinct ``values``, and ``rows``."""
    count = len(bounds) - 1
    width = min(max(values, -(-rows * count // len(order))), count)
    first = (count - width) * place // (_WINDOWS - 1)
    found = order[bounds[first] : bounds[first + width]]
    return found[:: max(len(found) // max(5 * rows, _WINDOW_ROWS), 1)]


def _cubic(z: Floats) -> Floats:
    return np.vander((z - z.mean()) / (np.ptp(z) or 1), _POWERS, increasing=True)


def _spread(values: Floats) -> Floats:
    """Each column's median distance from its median, which no outlier inflates; else the mean."""
    distance = np.abs(values - np.median(values, axis=0))
    median = np.median(distance, axis=0)
    return np.where(median > 0, median, distance.mean(axis=0) + np.finfo(float).tiny)


def _mostly_small(shares: list[Floats], width: int) -> np.ndarray:
    """Whether little is left in most windows. Those in which a column is idle hold NaN."""
    table = np.reshape(shares, (-1, width))
    return np.asarray((table < _LEFT).sum(axis=0) > np.maximum((table >= _LEFT).sum(axis=0), 1))
