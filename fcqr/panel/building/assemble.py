"""Arrays become a frame and terms, so that they take the same way in as a formula."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fcqr.exceptions import DataError
from fcqr.panel.formulas.expression import Node
from fcqr.panel.formulas.parse import Formula, Interaction, Role, Source
from fcqr.panel.frames import limits
from fcqr.panel.frames.columns import in_pandas
from fcqr.panel.frames.frame import Frame
from fcqr.panel.frames.labels import few

_ROLES: dict[str, Role] = {
    "exog": "curve",
    "instrumented": "curve",
    "const": "const",
    "controls": "control",
}
_STEMS = {"exog": "x", "const": "v", "controls": "w", "instrumented": "d", "instruments": "z"}


def assemble(endog: Any, vary: Any, **arrays: Any) -> tuple[Frame, Formula, dict[str, Hashable]]:
    """One frame of all the arrays, the terms to read from it, and the column of each key.

    Unnamed columns of ``exog``, ``const`` and ``controls`` are called ``x1``, ``v1``, ``w1`` and
    so on, the response ``y``, and the others after their argument.
    """
    if isinstance(endog, str):
        raise DataError("endog must be an array. To give a formula, call .from_formula().")
    if (arrays["instrumented"] is None) != (arrays["instruments"] is None):
        raise DataError("Give both instrumented= and instruments=, or neither.")
    keys = {role: values for role, values in arrays.items() if role not in _STEMS}
    given = {"endog": endog}
    given |= {role: v for role, v in arrays.items() if v is not None or role == "entity"}
    pairs = _pairs(vary)
    for k, pair in enumerate(pairs, 1):
        given |= dict(zip((f"vary{k}", f"index{k + 1}"), pair))
    labelled = {k: v.index for k, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)}
    labels = next(iter(labelled.values()), None)
    for role in keys:
        if isinstance(keys[role], str) and labels is not None and keys[role] in labels.names:
            given[role] = labels.get_level_values(keys[role])
    tables = {role: _table(role, values) for role, values in given.items()}
    size = len(tables["endog"])
    if any(len(table) != size for table in tables.values()):
        lengths = ", ".join(f"{role} has {len(table):,}" for role, table in tables.items())
        raise DataError(f"The arrays need the same number of rows, but {lengths}.")
    if other := [role for role, index in labelled.items() if not index.equals(labels)]:
        raise DataError(
            f"The row labels of {few(other)} differ from those of {next(iter(labelled))!r}. Take "
            "them all from one frame, or pass .to_numpy() to match rows by position."
        )
    widths = {role: tables[role].shape[1] if role in tables else 0 for role in _ROLES}
    limits.check_columns(widths["exog"] + widths["instrumented"] + widths["const"], size, "exog")
    limits.check_columns(widths["controls"], size, "controls=", controls=True)

    columns: dict[str, pd.Series] = {}
    names: dict[str, list[str]] = {}
    for role, table in tables.items():
        names[role] = []
        for j, label in enumerate(table.columns):
            default = f"{_STEMS[role]}{j + 1}" if role in _STEMS else {"endog": "y"}.get(role, role)
            default += f"_{j + 1}" * role.startswith("vary")
            name = label if isinstance(label, str) else default
            column = table.iloc[:, j].reset_index(drop=True)
            if name in names[role]:
                raise DataError(f"{role} has more than one column named {name!r}. Rename them.")
            while name in columns and not columns[name].equals(column):
                name = f"{name}_{role}"
            columns[name] = column
            names[role].append(name)
    data = pd.DataFrame(columns, copy=False)
    if labels is not None:
        data.index = labels
    further = [
        (x, *names[f"index{k + 2}"]) for k in range(len(pairs)) for x in names[f"vary{k + 1}"]
    ]
    used = [name for role in _ROLES for name in names.get(role, ())]
    used = list(dict.fromkeys([*used, *(name for pair in further for name in pair)]))
    response, *factors = (Source(n, Node("column", n)) for n in names["endog"] + used)
    terms = [
        Interaction(
            (k,), role, frozenset([k] if role == "const" else []), argument == "instrumented"
        )
        for argument, role in _ROLES.items()
        for k in map(used.index, names.get(argument, ()))
    ]
    key_names: dict[str, Hashable] = {role: names[role][0] for role in keys if role in names}
    varying = tuple((used.index(x), used.index(w)) for x, w in further)
    formula = Formula(response, tuple(factors), tuple(terms), further=varying)
    if excluded := tuple(Source(n, Node("column", n)) for n in names.get("instruments", ())):
        alone = tuple(Interaction((k,)) for k in range(len(excluded)))
        formula = replace(formula, instruments=Formula(response, excluded, alone))
    return Frame(data), formula, key_names


def _pairs(vary: Any) -> list[Any]:
    listed = isinstance(vary, list | None)
    if not (listed and all(isinstance(each, tuple) and len(each) == 2 for each in vary or ())):
        raise DataError("vary= takes a list of pairs of regressors and an index, as in [(x, w)].")
    return vary or []


def _table(role: str, values: Any) -> pd.DataFrame:
    values = in_pandas(values)
    wide = role in _STEMS or role.startswith("vary")
    form = "a table" if wide else "one column"
    wrong = f"{role} must be {form} of values with a row for each entity and period"
    if not pd.api.types.is_list_like(values) or isinstance(values, set):
        raise DataError(f"{wrong}, not {values!r}. To name columns, call .from_formula().")
    if hasattr(values, "__len__"):
        limits.check_rows(len(values))
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    try:
        if isinstance(values, pd.Series | pd.Index):
            table = pd.Series(values, copy=False).to_frame()
        elif isinstance(values, np.ndarray):
            table = pd.DataFrame(values, copy=False)
        else:
            table = pd.DataFrame(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"{wrong}: {error}") from None
    if not wide and table.shape[1] != 1 and len(table):
        raise DataError(f"{wrong}, but its shape is {table.shape}. Reshape a wide panel to long.")
    return table if table.shape[1] or role in _ROLES else pd.DataFrame({0: []})
