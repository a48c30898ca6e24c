"""Whether a panel can identify its curves at all, and if not, which term is at fault."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from fcqr._typing import Bools, Floats
from fcqr.exceptions import DataError
from fcqr.panel.arrays import Panel
from fcqr.panel.labels import few
from fcqr.runtime import one_blas_thread

MIN_INDEX_VALUES = 5
_LARGEST = 1e100
_ROUNDING = 1e-13  # variation below this share of the level is rounding error
_COLLINEAR = 1e-6  # the share of a column's length that must be its own
_CHUNK = 1_000_000  # cells


def check_panel(
    panel: Panel, response: str, terms: Sequence[str], index: Hashable | None, dropped: str
) -> None:
    """Refuse a panel that no bandwidth or grouping could fit. ``dropped`` explains lost rows."""
    own = 1 if index is None else 2
    if np.maximum(panel.lengths - own, 0).sum() <= own * panel.n_terms:
        raise DataError(
            f"Every entity is too short: the longest has {panel.lengths.max()} usable rows, and "
            f"a fit of its own needs more than {own * (panel.n_terms + 1)}. The frame should have "
            f"a row for each entity and period; check that entity= is right.{dropped}"
        )
    if not _varies(panel, panel.y, response):
        raise DataError(
            f"The response {response!r} is constant within every entity, so the entity effects "
            "leave nothing to explain. Use a response that changes over time."
        )
    if index is not None:
        _check_index(panel, index)
    if fixed := [t for j, t in enumerate(terms) if not _varies(panel, panel.x[:, j], t)]:
        raise DataError(
            f"{few(fixed)} is constant within every entity, so the entity effect absorbs it, as "
            "it does an intercept. Remove it, or interact it with a regressor that varies."
        )
    _check_rank(panel, terms, index)


def absorbed_by_index(term: str, index: Hashable) -> DataError:
    """The error for a regressor that is a function of the index."""
    return DataError(
        f"The term {term!r} is the index {index!r} itself, or a function of it within each "
        "entity. The entity effect varies freely with the index, so it absorbs the term. "
        "Remove it from the regressors."
    )


def _varies(panel: Panel, values: Floats, name: Hashable) -> bool:
    high = np.maximum.reduceat(values, panel.starts[:-1])
    low = np.minimum.reduceat(values, panel.starts[:-1])
    level = np.maximum(np.abs(high), np.abs(low))
    if not level.max() <= _LARGEST or 0 < level.max() < 1 / _LARGEST:
        raise DataError(
            f"{name!r} has values of size {level.max():.3g}, too extreme to compute with. Rescale "
            "it, or replace them with NaN if they mark missing values."
        )
    return bool((high - low > _ROUNDING * level).any())


def _check_index(panel: Panel, index: Hashable) -> None:
    values = np.unique(panel.z[:1000])
    if len(values) < MIN_INDEX_VALUES:
        values = np.unique(panel.z)
    if len(values) < MIN_INDEX_VALUES:
        raise DataError(
            f"The index {index!r} has too few distinct values: {len(values)}, where a curve needs "
            f"at least {MIN_INDEX_VALUES}. Use a continuous index, or interact the regressors "
            "with this one in PanelGroupQuantReg."
        )
    if not _varies(panel, panel.z, index):
        raise DataError(
            f"The index {index!r} is constant within every entity, so no entity traces out a "
            "curve. Use an index that changes over time."
        )


def _check_rank(panel: Panel, terms: Sequence[str], index: Hashable | None) -> None:
    d = panel.n_terms
    with one_blas_thread():
        factor, lengths, beyond_square = _triangular_factor(panel, index is not None)
    if index is not None:
        left = np.linalg.norm(factor[:, :d], axis=0)
        if np.maximum(panel.lengths - 3, 0).sum() > 2 * d:
            left = np.minimum(left, beyond_square)
        for j in np.flatnonzero(left <= _COLLINEAR * lengths[:d]).tolist():
            raise absorbed_by_index(terms[j], index)
    factor = factor / np.where(lengths > 0, lengths, 1.0)
    for j in np.flatnonzero(np.abs(np.diag(factor)) <= _COLLINEAR).tolist():
        weights = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j]))
        involved = {int(j) % d, *(np.flatnonzero(weights > 1e-4 * weights.max(initial=0)) % d)}
        names = few([terms[k] for k in sorted(involved)], 8)
        if j >= d:
            raise DataError(
                f"The terms {names} are collinear once their coefficients vary with the index "
                f"{index!r}: the curve of a regressor absorbs its product with the index. Remove "
                "the product, or use a regressor that takes several values at each index value."
            )
        spline = any(terms[k].startswith(("cr(", "cc(", "te(")) for k in involved)
        raise DataError(
            f"The terms {names} are collinear: the others and the entity effect"
            f"{', which varies with the index,' * (index is not None)} absorb {terms[j]!r}. "
            + ("Give the spline constraints='center'." if spline else "Remove one of them.")
        )


def _triangular_factor(panel: Panel, local: bool) -> tuple[Floats, Floats, Floats]:
    """R of the local design less each entity's own columns, built a few entities at a time.

    Also each column's length before the index is taken out, and each regressor's
    after the index's square is too.
    """
    d = panel.n_terms
    width = d * (1 + local)
    factor, squares, beyond = np.zeros((width, width)), np.zeros(width), np.zeros(d)
    centre, spread = panel.z.mean(), np.ptp(panel.z)
    chunk = panel.starts[:-1] * width // _CHUNK
    for entities in np.split(np.arange(panel.n_entities), np.flatnonzero(np.diff(chunk)) + 1):
        part = panel.take(entities)
        columns = part.within(part.x)
        if local:
            z = (part.z - centre) / spread
            columns = np.hstack([columns, part.within(columns * z[:, None])])
        squares += (columns**2).sum(axis=0)
        if local:
            line = part.within(z)[:, None]
            columns = _without(part, columns, line)
            square = _without(part, part.within(line**2), line)
            beyond += (_without(part, columns[:, :d], square) ** 2).sum(axis=0)
        factor = np.asarray(np.linalg.qr(np.vstack([factor, columns]), mode="r"))
    return factor, np.sqrt(squares), np.sqrt(beyond)


def _without(panel: Panel, columns: Floats, direction: Floats) -> Floats:
    """``columns`` less their projection, entity by entity, on ``direction`` ``(n, 1)``."""
    size = panel.entity_means(direction**2)
    usable: Bools = size > 1e-26
    slopes = usable * panel.entity_means(columns * direction) / np.where(usable, size, 1.0)
    return columns - direction * np.repeat(slopes, panel.lengths, axis=0)
