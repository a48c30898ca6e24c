"""An index that is an expression, and the checks on further indices."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Floats
from fcqr.exceptions import DataError, FormulaError
from fcqr.panel.arrays import Panel
from fcqr.panel.building.checks import check_panel
from fcqr.panel.formulas.design import DesignSpec, Factor, learn_response
from fcqr.panel.formulas.evaluate import Scope
from fcqr.panel.formulas.parse import Source, blaming, source_of
from fcqr.panel.frames.frame import Frame
from fcqr.panel.indices import turned

# Of one index's ranks, what a polynomial in another's must leave. With less, errors grow 20-fold.
_LEAST_LEFT, _DEGREE, _MOST_ROWS = 2.5e-3, 7, 20_000


def index_expression(frame: Frame, index: Any, namespace: Mapping[str, Any]) -> Source | None:
    """``index`` as a formula's factor, if it is one and not a column."""
    if not isinstance(index, str) or index in frame or index.isidentifier():
        return None
    try:
        return source_of(index, frame, namespace)
    except FormulaError:
        if "(" in index:
            raise
        return None  # more likely a misspelt name


def evaluate_index(source: Source, scope: Scope, chosen: Bools) -> tuple[Floats, Factor]:
    """Its value in each row of the frame, or NaN; and the recipe for new rows."""
    with blaming(source.name):
        rows = np.flatnonzero(chosen & ~np.logical_or(*scope.gaps(source.node)))
    if not len(rows):
        raise DataError(f"The index {source.name} has no value in any row. Use a shorter lag.")
    z = np.full(len(chosen), np.nan)
    z[rows], node = learn_response(source, scope, rows, "index")
    return z, Factor(source.name, node)


def check_further(panel: Panel, design: DesignSpec, response: str, index: Hashable) -> None:
    """Refuse a further index that has no curves, or whose curves are another's."""
    recipes = [recipe for recipe in design.absorbed if recipe.terms]
    step = max(panel.nobs // _MOST_ROWS, 1)
    columns = [panel.z, *(term.values[:, 0] for term in panel.further_indices)]
    named = zip([index, *(recipe.name for recipe in recipes)], columns, strict=True)
    for (a, first), (b, second) in combinations(named, 2):
        if _follows(first[::step], second[::step]) or _follows(second[::step], first[::step]):
            raise DataError(
                f"The indices {a!r} and {b!r} are the same, or one is nearly a function of the "
                "other, so the data cannot tell which an effect changes with. Keep one. A plain "
                f"term already varies with {index!r}."
            )
    for k, recipe in enumerate(recipes):
        names = [*recipe.terms, *design.names[design.blocks[2]]]
        check_panel(turned(panel, k)[0], response, names, recipe.name, "")


def _follows(values: Floats, other: Floats) -> bool:
    ranks, place = (2 * pd.Series(v).rank(pct=True).to_numpy() - 1 for v in (values, other))
    degree = min(_DEGREE, len(np.unique(other)) // 2)
    basis = np.polynomial.legendre.legvander(place, degree)
    left = ranks - basis @ np.linalg.lstsq(basis, ranks, rcond=None)[0]
    return bool(left.var() < _LEAST_LEFT * ranks.var())
