"""Factors become design columns, by a recipe that can be saved and applied to new rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from fcqr._typing import Floats, Ints
from fcqr.exceptions import DataError, FormulaError
from fcqr.panel.columns import check_spellings, check_text, date_error, factorize
from fcqr.panel.evaluate import Scope, as_numbers, is_date, name_of
from fcqr.panel.expression import Node
from fcqr.panel.formula import Source, Terms, blaming
from fcqr.panel.labels import Json, decode_value, encode_value, few
from fcqr.panel.limits import check_columns


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression that gives numbers, or with ``levels``, categories."""

    name: str
    node: Node
    levels: list[Any] | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """The recipe for the regressors.

    Attributes
    ----------
    columns
        Each column is a product. A part ``(factor, k)`` is column ``k`` of a numeric
        factor, and ``(factor, weights)`` gives each level of a categorical one its value.
    """

    factors: tuple[Factor, ...]
    names: tuple[str, ...]
    columns: tuple[tuple[tuple[int, Any], ...], ...]

    def matrix(self, values: list[np.ndarray]) -> Floats:
        """The design, from each factor's numbers ``(n, k)`` or level codes ``(n,)``."""
        x = np.ones((len(values[0]), len(self.columns)))
        with np.errstate(all="ignore"):
            for j, parts in enumerate(self.columns):
                for factor, pick in parts:
                    value = values[factor]
                    x[:, j] *= value[:, pick] if value.ndim == 2 else np.asarray(pick)[value]
        return x

    def apply(self, scope: Scope, rows: Ints) -> Floats:
        """The design in new ``rows``; NaN where a term is undefined."""
        values: list[np.ndarray] = []
        for factor in self.factors:
            with blaming(factor.name):
                value = scope.evaluate(factor.node, rows)[1]
                if factor.levels is None:
                    values.append(_numbers(factor, value, scope, rows, allow_nan=True))
                else:
                    values.append(_codes(factor, value))
        with blaming("these rows"):
            return self.matrix(values)

    def to_state(self) -> Json:
        factors = [
            {"name": f.name, "expression": f.node.to_state(), "levels": encode_value(f.levels)}
            for f in self.factors
        ]
        columns = [[list(part) for part in parts] for parts in self.columns]
        return {"factors": factors, "names": list(self.names), "columns": columns}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Design:
        factors = tuple(
            Factor(f["name"], Node.from_state(f["expression"]), decode_value(f["levels"]))
            for f in state["factors"]
        )
        columns = tuple(tuple((int(f), pick) for f, pick in parts) for parts in state["columns"])
        return cls(factors, tuple(state["names"]), columns)


def learn_response(source: Source, scope: Scope, rows: Ints) -> Floats:
    """The response in ``rows``."""
    with blaming(source.name):
        value = scope.evaluate(source.node, rows, learn=True)[1]
        y = _numbers(Factor(source.name, source.node), value, scope, rows)
    if y.shape[1] != 1 or source.category is not None:
        raise FormulaError(f"The response {source.name} must be one column of numbers.")
    return y[:, 0]


def learn_design(terms: Terms, scope: Scope, rows: Ints) -> tuple[Design, Floats]:
    """Learn transforms, levels and contrasts from ``rows``, and build their design."""
    factors, samples = [], {}
    values: list[np.ndarray] = []
    for source in terms.factors:
        with blaming(source.name):
            node, value = scope.evaluate(source.node, rows, learn=True)
            levels = _levels(source, value)
            factor = Factor(source.name, node, levels)
            if levels is None:
                values.append(_numbers(factor, value, scope, rows))
                samples[source.name] = np.zeros((1, values[-1].shape[1]))
            else:
                values.append(_codes(factor, value))
                contrast = (source.category or {}).get("contrast")
                samples[source.name] = patsy.builtins.C(levels[:1], contrast, levels)
        factors.append(factor)
    widths = [
        value.shape[1] if factor.levels is None else len(factor.levels) - 1
        for factor, value in zip(factors, values, strict=True)
    ]
    fewest = sum(math.prod(widths[k] for k in term) for term in terms.terms)
    check_columns(fewest, len(rows), "The formula")
    with blaming("its contrasts"):
        design = _code(tuple(factors), terms, samples)
    check_columns(len(design.names), len(rows), "The formula")
    return design, design.matrix(values)


def _code(factors: tuple[Factor, ...], terms: Terms, samples: dict[str, Any]) -> Design:
    """Let patsy choose contrasts and names, with the intercept that entity effects supply."""
    lookups = [patsy.LookupFactor(factor.name) for factor in factors]
    wanted = [patsy.INTERCEPT, *(patsy.Term([lookups[k] for k in term]) for term in terms.terms)]
    (info,) = patsy.design_matrix_builders([wanted], lambda: [samples], patsy.EvalEnvironment([]))
    columns = []
    for subterm in itertools.chain.from_iterable(info.term_codings.values()):
        choices = []
        for lookup in subterm.factors:
            if lookup in subterm.contrast_matrices:
                picks = subterm.contrast_matrices[lookup].matrix.T.astype(float).tolist()
            else:
                picks = range(info.factor_infos[lookup].num_columns)
            choices.append([(lookups.index(lookup), pick) for pick in picks])
        # In patsy's order, the first factor varies fastest.
        columns += [parts[::-1] for parts in itertools.product(*choices[::-1])]
    return Design(factors, tuple(info.column_names[1:]), tuple(columns[1:]))


def _levels(source: Source, value: Any) -> list[Any] | None:
    """The levels that occur in ``value``, in order; ``None`` if it is numbers."""
    name = name_of(source.node)
    if source.category is None:
        if not isinstance(value, pd.Series) and np.asarray(value).dtype != bool:
            return None
        if isinstance(value, pd.Series):
            if is_date(value) or is_date(pd.Series(getattr(value.dtype, "categories", []))):
                raise date_error(name, value.unique())
            check_text(name, value)
    if np.ndim(value) != 1:
        raise FormulaError("categories need one value for each row")
    found = factorize(value)[1]
    check_columns(len(found) - 1, len(value), f"{source.name}, with {len(found):,} categories,")
    check_spellings(name, found)
    levels = found.tolist()
    order = (source.category or {}).get("levels")
    if order is None:
        order = getattr(value.dtype, "categories", None)
    if order is not None:
        order = list(order)
        if unlisted := [level for level in levels if level not in order]:
            raise FormulaError(f"levels= lacks {few(unlisted)}")
        levels.sort(key=order.index)
    if len(levels) < 2:
        raise DataError(
            f"{source.name} has the one value {few(levels)} in the rows used, so the entity "
            "effect absorbs it. Remove it from the formula."
        )
    return levels


def _codes(factor: Factor, value: Any) -> Ints:
    assert factor.levels is not None
    codes, found = factorize(value)
    if (codes < 0).any():
        raise DataError(
            f"{factor.name} gives no category in {(codes < 0).sum():,} rows whose inputs are "
            "present. Make it cover every value, or leave those rows out."
        )
    position = {level: k for k, level in enumerate(factor.levels)}
    if unseen := [label for label in found if label not in position]:
        raise DataError(
            f"{factor.name} has categories that the fit did not see: {few(unseen)}. It knows "
            f"{few(factor.levels, 8)}. Leave those rows out, or refit with them."
        )
    return np.array([position[label] for label in found], dtype=np.int64)[codes]


def _numbers(
    factor: Factor, value: Any, scope: Scope, rows: Ints, allow_nan: bool = False
) -> Floats:
    if np.ndim(value) not in (1, 2) or len(value) != len(rows):
        raise FormulaError("it does not give one value for each row")
    numbers = as_numbers(factor.node, value).reshape(len(rows), -1)
    for wrong, what in ((np.isinf, "infinite"), (np.isnan, "undefined"))[: 2 - allow_nan]:
        if (bad := wrong(numbers).any(axis=1)).any():
            raise DataError(
                f"{factor.name} is {what} in {scope.frame.where(rows[bad], scope.entity)}, as "
                "from the log of a number that is not positive, or a division by zero. Use "
                "another transform, or leave those rows out."
            )
    return np.asarray(numbers)
