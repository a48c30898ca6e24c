"""Expression trees are evaluated on chosen rows of a frame.

Which rows lack an input is worked out first, from the tree alone. Only the others
are evaluated, so a transform never sees a row that the fit will not use, and a
comparison never turns a missing value into ``False``.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Ints
from fcqr.exceptions import DataError, FormulaError
from fcqr.panel import functions
from fcqr.panel.clock import Lags
from fcqr.panel.columns import date_error, read_column, take, text_error
from fcqr.panel.expression import Node
from fcqr.panel.frame import Frame

_SEES_MISSING = re.compile(rf"\b({'|'.join(functions.SEE_MISSING)})\(")


@dataclass(frozen=True)
class Scope:
    """A frame, and the means to look back in it. ``lags`` raises if there is none."""

    frame: Frame
    entity: Hashable
    lags: Callable[[], Lags]

    def gaps(self, node: Node) -> tuple[Bools, Bools]:
        """The rows with a missing input, and those whose lag reaches a period with no row."""
        missing, unreached = np.zeros((2, len(self.frame)), dtype=bool)
        if node.kind == "column":
            return self.frame.column(node.value).missing, unreached
        if node.kind == "outside" and node.value is None:
            return self.gaps(self._stand_in(node))
        for child in node.children:
            more = self.gaps(child)
            missing, unreached = missing | more[0], unreached | more[1]
        if node.kind in ("lag", "diff"):
            source = self.lags().source(node.value)
            earlier = missing[source] & (source >= 0), unreached[source] | (source < 0)
            if node.kind == "lag":
                return earlier
            return missing | earlier[0], unreached | earlier[1]
        return missing & (not _sees_missing(node)), unreached

    def evaluate(self, node: Node, rows: Ints, learn: bool = False) -> tuple[Node, Any]:
        """The value in ``rows``, and the tree with all that it learnt from them made constant."""
        if node.kind == "constant":
            return node, node.value
        if node.kind == "column":
            return node, self._column(node.value, rows)
        if node.kind == "outside" and node.value is None:
            return node, self.evaluate(self._stand_in(node), rows)[1]
        if node.kind == "lag":
            inner, value = self.evaluate(node.args[0], self.lags().source(node.value)[rows], learn)
            return replace(node, args=(inner,)), value
        if node.kind == "diff":
            both = np.concatenate([rows, self.lags().source(node.value)[rows]])
            needed, back = np.unique(both, return_inverse=True)
            inner, value = self.evaluate(node.args[0], needed, learn)
            value = as_numbers(inner, value)[back]
            return replace(node, args=(inner,)), value[: len(rows)] - value[len(rows) :]
        args = [self.evaluate(child, rows, learn) for child in node.args]
        keywords = {key: self.evaluate(child, rows, learn) for key, child in node.keywords.items()}
        node = replace(
            node,
            args=tuple(child for child, _ in args),
            keywords={key: child for key, (child, _) in keywords.items()},
        )
        values = [value for _, value in args]
        settings = {key: value for key, (_, value) in keywords.items()}
        if node.kind == "outside":
            return _run_outside(node, values, len(rows), learn)
        if node.kind == "learn":
            return _learn(node, values, settings)
        return node, _call(node, values, settings)

    def _column(self, name: Hashable, rows: Ints) -> Any:
        values = self.frame.column(name).take(rows)
        if isinstance(values, np.ndarray) and np.isinf(values).any():
            raise DataError(
                f"{name!r} is infinite in {self.frame.where(rows[np.isinf(values)], self.entity)}. "
                "Correct those values, or drop them: data.replace([np.inf, -np.inf], np.nan)."
            )
        return values

    def _stand_in(self, node: Node) -> Node:
        if node.text not in self.frame:
            raise FormulaError(
                f"{node.text} cannot be worked out for new rows: it is your own code, which is "
                "not saved with results, or its value in one row depends on the other rows. "
                f"Compute it yourself and pass it as a column: data[{node.text!r}] = ..."
            )
        return Node("column", node.text)


def as_numbers(node: Node, value: Any) -> Any:
    """``value`` as floats, or an error that names the column which is not numbers."""
    if not isinstance(value, pd.Series):
        return np.asarray(value, dtype=float) if isinstance(value, np.ndarray) else value
    if isinstance(value.dtype, pd.CategoricalDtype):
        column = read_column(name_of(node), value.astype(object))
        if column.kind in ("number", "boolean"):
            return column.values.astype(float)
    if is_date(value):
        raise date_error(name_of(node), value.unique())
    raise text_error(name_of(node), value)


def is_date(value: Any) -> bool:
    """Whether ``value`` is a column of dates, periods or durations."""
    return isinstance(value, pd.Series) and (
        value.dtype.kind in "mM" or isinstance(value.dtype, pd.PeriodDtype)
    )


def name_of(node: Node) -> Hashable:
    """The first column that ``node`` reads."""
    names = (n.value if n.kind == "column" else n.text for n in node.walk())
    return next((name for name in names if name != ""), "")


def _sees_missing(node: Node) -> bool:
    if node.kind == "call" and node.value == "where":
        return any(_sees_missing(below) for below in node.args[0].walk())
    if node.kind == "call":
        return node.value in functions.SEE_MISSING
    return _SEES_MISSING.search(node.text) is not None


def _call(node: Node, values: list[Any], settings: dict[str, Any]) -> Any:
    name, pairs = node.value, list(zip(node.args, values, strict=True))
    labelled = [isinstance(v, pd.Series) or not _is_numeric(v) for v in values]
    if name in ("add", "subtract") and all(labelled) and (name == "add" or is_date(values[0])):
        # Dates have their own arithmetic, and + joins text.
        return _plain(values[0] + values[1] if name == "add" else values[0] - values[1])
    if name in functions.NUMERIC:
        values = [as_numbers(child, value) for child, value in pairs]
    elif name in (*functions.COMPARISONS, "between", "isin") and not all(labelled):
        # Text is never equal to a number, so comparing them would be false without a word.
        values = [as_numbers(child, value) for child, value in pairs]
        if not all(map(_is_numeric, values)):
            raise FormulaError(f"{name_of(node)!r} holds numbers, so compare it with a number")
    return _plain(functions.FUNCTIONS[name](*values, **settings))


def _is_numeric(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "biuf"


def _plain(value: Any) -> Any:
    """A function's result in the form that columns have."""
    if np.ndim(value) == 0:
        return value
    if np.ndim(value) > 1:
        return np.asarray(value, dtype=float)
    column = read_column("the result", value)
    return column.take(np.arange(len(column.missing)))


def _learn(node: Node, values: list[Any], settings: dict[str, Any]) -> tuple[Node, Any]:
    args = node.args if node.value == "te" else node.args[:1]
    data = [as_numbers(child, value) for child, value in zip(args, values, strict=False)]
    rest = values[len(args) :]
    if not all(np.isfinite(value).all() for value in data):
        return node, np.where(np.isfinite(data[0]), 0.0, data[0])  # the caller reports the rows
    if node.value in functions.SPLINES:
        fixed = functions.learn_spline(node.value, data + rest, settings)
        node = Node("call", node.value, args, {k: Node("constant", v) for k, v in fixed.items()})
        return node, _call(node, data, fixed)
    shift, divisor = functions.learn_scaling(node.value, *data, *rest, **settings)
    centred = Node("call", "subtract", (*args, Node("constant", shift)))
    return Node("call", "divide", (centred, Node("constant", divisor))), (data[0] - shift) / divisor


def _run_outside(node: Node, values: list[Any], size: int, learn: bool) -> tuple[Node, Any]:
    def run(rows: Ints) -> Any:
        chosen = [take(v, rows) if np.ndim(v) else v for v in values]
        return _plain(node.value(*(pd.Series(v) if np.ndim(v) == 1 else v for v in chosen)))

    every = np.arange(size)
    try:
        result = run(every)
    except (TypeError, ValueError):
        for child, value in zip(node.args, values, strict=True):
            if isinstance(value, pd.Series) and value.dtype == object:
                raise text_error(name_of(child), value) from None
        raise
    if not learn:
        return node, result
    if np.ndim(result) == 0 or (len(result) != size and len(result) < min(100, size / 2)):
        # A summary such as x.mean() keeps the fitted sample's value in prediction.
        constant = result.tolist() if np.ndim(result) else result
        return Node("constant", constant), constant
    if len(result) != size or not _same(run(every[::-1]), take(result, every[::-1])):
        raise FormulaError(
            f"{node.text} depends on the order of the rows, so it could run from one entity into "
            "the next. Use lag(x, k) or diff(x, k), or compute it as a column of the frame"
        )
    for part in (every[::2], every[: size // 3 + 1], every[-1:]):
        try:
            alone = _same(run(part), take(result, part))
        except Exception:  # the caller's code may fail in any way on part of the sample
            alone = False
        if not alone:
            return Node("outside", text=node.text), result
    return node, result


def _same(left: Any, right: Any) -> bool:
    if np.shape(left) != np.shape(right):
        return False
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        size = np.abs(right[np.isfinite(right)].astype(float)).max(initial=0.0)
        return np.allclose(left, right, rtol=0, atol=1e-9 * size, equal_nan=True)
    return pd.Series(left).astype(object).equals(pd.Series(right).astype(object))
