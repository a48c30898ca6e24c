"""Whether a panel can identify its curves at all, and if not, which term is at fault."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.exceptions import AbsorbedError, DataError
from fcqr.panel.arrays import Panel
from fcqr.panel.frames.labels import few
from fcqr.runtime import one_blas_thread

MIN_INDEX_VALUES = 5
_LARGEST = 1e100
_ROUNDING = 1e-13  # variation below this share of the level is rounding error
_COLLINEAR = 1e-6  # the share of a column's length that must be its own
_STALLED = 0.99  # a sweep that leaves this share of a column has found what is its own
_CHUNK = 1_000_000  # cells


def check_panel(
    panel: Panel, response: str, terms: Sequence[str], index: Hashable | None, dropped: str
) -> None:
    """Refuse a panel that no bandwidth or grouping could fit.

    ``terms`` names the columns of ``x``, ``const`` and ``controls``. ``dropped`` explains
    lost rows.
    """
    columns = [*panel.x.T, *panel.const.T, *panel.controls.T]
    needed = len(terms) + (panel.n_terms + 1) * (index is not None)
    if (spare := panel.nobs - panel.n_entities) <= needed:
        raise DataError(
            f"Every entity is too short: the longest has {panel.lengths.max()} usable rows. The "
            f"entity effects leave {spare} in all, and the model needs more than {needed}. The "
            f"frame should have a row for each entity and period; check that entity= is right."
            + dropped
        )
    if not _varies(panel, panel.y, response):
        raise DataError(
            f"The response {response!r} is constant within every entity, so the entity effects "
            "leave nothing to explain. Use a response that changes over time."
        )
    if index is not None:
        _check_index(panel, index)
    if fixed := [t for t, values in zip(terms, columns) if not _varies(panel, values, t)]:
        raise AbsorbedError(
            f"{few(fixed)} is constant within every entity, so the entity effect absorbs it, as "
            "it does an intercept. "
            + (_spline_remedy(fixed) or "Remove it, or interact it with a regressor that varies.")
        )
    if panel.time_effects != "none":
        _check_time_effects(panel, response, dict(zip(terms, columns)), index)
    if terms:
        _check_rank(panel, terms, index)


def absorbed_by_index(term: str, index: Hashable) -> DataError:
    """The error for a regressor that is a function of the index."""
    return DataError(
        f"The term {term!r} is the index {index!r} itself, or a function of it within each "
        "entity. The model already has the index's direct effect, which absorbs the term. "
        "Remove it, and read that effect from direct_effect()."
    )


def absorbed_by_curve(terms: Sequence[str], index: Hashable) -> DataError:
    """The error for a regressor that is another's product with a function of the index."""
    return DataError(
        f"The terms {few(terms, 8)} are collinear once their coefficients vary with the index "
        f"{index!r}: the curve of a regressor absorbs its product with the index, or with a "
        "function of it. Remove the product, or use a regressor that takes several values at "
        "each index value."
    )


def _spline_remedy(terms: Sequence[str]) -> str:
    """What to do if ``terms`` are the columns of one spline, which cannot be removed singly."""
    bases = {re.sub(r"\[\d+\]$", "", term) for term in terms}
    base = bases.pop()
    if bases or not (kind := re.match(r"(?:const\()?(bs|cr|cc|te)\(", base)):
        return ""
    if kind[1] != "bs" and "constraints" not in base:
        return "Give the spline constraints='center'."
    if re.search(r"include_intercept ?= ?True", base):
        return "Leave include_intercept out."
    return (
        "The spline has knots that coincide, as where many values are tied, or that have no data "
        "between them. Lower df, or give knots= that lie apart, inside the range of the values."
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
    if not _varies(panel, panel.z, index) and len(panel.terms.intercepts):
        raise DataError(
            f"The index {index!r} is constant within every entity, so the entity effects absorb "
            f"{panel.direct.name}. Remove that, or use an index that changes over time."
        )


def _check_time_effects(
    panel: Panel, response: str, columns: dict[str, Floats], index: Hashable | None
) -> None:
    assert panel.period is not None
    name = "GroupTimeEffects" if panel.time_effects == "group" else "TimeEffects"
    period = np.unique(panel.period, return_inverse=True)[1]
    if period.max() + 1 == panel.nobs:
        raise DataError(
            f"No two entities share a period, so {name} would absorb every row. Give time= a "
            "column of periods that they share, such as the year, or remove the effects."
        )
    if _two_way(panel, period, panel.y):
        raise DataError(
            f"The response {response!r} moves alike in all entities, so {name} leaves nothing to "
            "explain. Use a response that differs between entities within a period."
        )
    differences = (
        "only the differences between groups would be identified"
        if panel.time_effects == "common"
        else "not even the differences between groups would be identified"
    )
    if len(panel.terms.intercepts) and _two_way(panel, period, panel.z):
        raise DataError(
            f"The index {index!r} is common to all entities, so {name} absorbs "
            f"{panel.direct.name}: {differences}. Keep one of them; GroupTimeEffects alone gives "
            "each group any path."
        )
    for k, (term, values) in enumerate(columns.items()):
        if _two_way(panel, period, values):
            grouped = k < panel.n_terms + panel.const.shape[1]
            raise AbsorbedError(
                f"{term!r} is the same for all entities in each period, or differs only by a "
                f"constant for each, so {name} absorbs it{f': {differences}' * grouped}. Remove "
                f"the term, or remove {name}."
            )


def check_beside_time_effects(panel: Panel, sums: Sequence[Floats]) -> None:
    """Refuse dummies whose ``sums`` the time effects absorb, as they do that of regional trends."""
    if panel.time_effects != "none" and panel.period is not None:
        period = np.unique(panel.period, return_inverse=True)[1]
        if any(_two_way(panel, period, values) for values in sums):
            raise DataError("The time effects absorb the sum of a control's columns.")


def _two_way(panel: Panel, period: Ints, values: Floats) -> bool:
    """Whether ``values`` are a period's value plus an entity's.

    The means of each are taken out in turn, for as long as that gains anything.
    """
    counts = np.bincount(period)
    size = np.linalg.norm(panel.within(values))
    last = np.inf
    while (left := float(np.linalg.norm(values))) < _STALLED * last and left > _COLLINEAR * size:
        last = left
        values = panel.within(values - (np.bincount(period, values) / counts)[period])
    return bool(left <= _COLLINEAR * size)


def _check_rank(panel: Panel, terms: Sequence[str], index: Hashable | None) -> None:
    d = panel.n_terms
    # The term of each column: the curves' levels, their slopes in the index, and the rest.
    slopes = np.arange(d * (index is not None))
    term = np.concatenate([np.arange(d), slopes, np.arange(d, len(terms))])
    levels = np.delete(np.arange(len(term)), d + slopes)
    with one_blas_thread():
        factor, lengths, beyond_square = _triangular_factor(panel, len(term), index is not None)
    if index is not None:
        left = np.linalg.norm(factor, axis=0)
        if np.maximum(panel.lengths - 3, 0).sum() > len(term) or not _has_lines(panel, len(term)):
            left = np.minimum(left, beyond_square)
        for j in np.flatnonzero((left <= _COLLINEAR * lengths)[levels]).tolist():
            raise absorbed_by_index(terms[j], index)
    factor = factor / np.where(lengths > 0, lengths, 1.0)
    for j in np.flatnonzero(np.abs(np.diag(factor)) <= _COLLINEAR).tolist():
        weights = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j]))
        used = np.append(np.flatnonzero(weights > 1e-4 * weights.max(initial=0)), j)
        involved = [terms[k] for k in np.unique(term[used])]
        if np.isin(used, d + slopes).any():
            raise absorbed_by_curve(involved, index)
        raise AbsorbedError(
            f"The terms {few(involved, 8)} are collinear: the others and the entity effect"
            f"{', which varies with the index,' * (index is not None)} absorb {terms[term[j]]!r}. "
            + (_spline_remedy(involved) or "Remove one of them.")
        )


def _has_lines(panel: Panel, width: int) -> bool:
    """Whether entities that each had a line in the index would leave rows for ``width`` columns."""
    return bool(np.maximum(panel.lengths - 2, 0).sum() > width)


def _triangular_factor(panel: Panel, width: int, local: bool) -> tuple[Floats, Floats, Floats]:
    """R of the local design less each entity's own columns, built a few entities at a time.

    Also each column's length before the index is taken out, and after its square is too.
    """
    factor, squares, beyond = np.zeros((width, width)), np.zeros(width), np.zeros(width)
    centre, spread = panel.z.mean(), np.ptp(panel.z)
    lines = _has_lines(panel, width)
    chunk = panel.starts[:-1] * width // _CHUNK
    for entities in np.split(np.arange(panel.n_entities), np.flatnonzero(np.diff(chunk)) + 1):
        part = panel.take(entities)
        columns = part.within(part.x)
        if local:
            z = (part.z - centre) / spread
            columns = np.hstack([columns, part.within(columns * z[:, None])])
        columns = np.hstack([columns, part.within(part.const), part.within(part.controls)])
        squares += (columns**2).sum(axis=0)
        if local:
            line = part.within(z)[:, None]
            square = part.within(line**2 if lines else z[:, None] ** 2)
            part = part if lines else replace(part, starts=part.starts[[0, -1]])
            columns, square = _without(part, columns, line), _without(part, square, line)
            beyond += (_without(part, columns, square) ** 2).sum(axis=0)
        factor = np.asarray(np.linalg.qr(np.vstack([factor, columns]), mode="r"))
    return factor, np.sqrt(squares), np.sqrt(beyond)


def _without(panel: Panel, columns: Floats, direction: Floats) -> Floats:
    """``columns`` less their projection, entity by entity, on ``direction`` ``(n, 1)``."""
    size = panel.entity_means(direction**2)
    usable: Bools = size > 1e-26
    slopes = usable * panel.entity_means(columns * direction) / np.where(usable, size, 1.0)
    return columns - direction * np.repeat(slopes, panel.lengths, axis=0)
