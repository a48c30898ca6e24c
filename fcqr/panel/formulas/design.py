"""Factors become design columns, by a recipe that can be saved and applied to new rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from fcqr._typing import Bools, Floats, Ints
from fcqr.exceptions import DataError, FcqrError, FormulaError
from fcqr.panel.arrays import Absorbed
from fcqr.panel.formulas.absorbed import Controls, Recipe
from fcqr.panel.formulas.contrasts import is_narrow, on_used_levels
from fcqr.panel.formulas.evaluate import Scope
from fcqr.panel.formulas.expression import Node
from fcqr.panel.formulas.parse import Formula, Interaction, Role, Source, blaming
from fcqr.panel.frames.columns import check_spellings, check_text, date_error, factorize, is_date
from fcqr.panel.frames.labels import few, plain_index
from fcqr.panel.frames.limits import check_columns
from fcqr.panel.terms import among


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression that gives numbers, or with ``levels``, categories."""

    name: str
    node: Node
    levels: list[Any] | None = None


@dataclass(frozen=True, eq=False)
class DesignSpec:
    """The recipe for the regressors.

    Attributes
    ----------
    columns
        Each column is a product. A part ``(factor, k)`` is column ``k`` of a numeric
        factor, and ``(factor, weights)`` gives each level of a categorical one its value.
    n_const, n_controls
        The columns with curves come first, then so many constant terms, then the controls.
    absorbed
        The controls that need no columns, and the further indices.
    index
        The model's index, if it is an expression.
    instruments
        The recipe for any excluded instruments.
    """

    factors: tuple[Factor, ...]
    names: tuple[str, ...]
    columns: tuple[tuple[tuple[int, Any], ...], ...]
    n_const: int = 0
    n_controls: int = 0
    absorbed: tuple[Recipe, ...] = ()
    index: Factor | None = None
    instruments: DesignSpec | None = None

    @property
    def blocks(self) -> tuple[slice, slice, slice]:
        """Where the columns with curves, the constant terms and the controls are."""
        last = len(self.names) - self.n_controls
        return slice(last - self.n_const), slice(last - self.n_const, last), slice(last, None)

    @property
    def looking_ahead(self) -> tuple[str, ...]:
        """The factors that read a later period."""
        factors = [*self.factors, *filter(None, [self.index])]
        ahead = (f for f in factors if any(sum(read.lags) < 0 for read in f.node.inputs()))
        return tuple(factor.name for factor in ahead)

    def split(self, matrix: Floats) -> list[Floats]:
        """The three blocks of a design."""
        return [np.ascontiguousarray(matrix[:, block]) for block in self.blocks]

    def matrix(self, values: list[np.ndarray], size: int) -> Floats:
        """The design, from each factor's numbers ``(n, k)`` or level codes ``(n,)``."""
        x = np.ones((size, len(self.columns)))
        with np.errstate(all="ignore"):
            for j, parts in enumerate(self.columns):
                for factor, pick in parts:
                    value = values[factor]
                    x[:, j] *= value[:, pick] if value.ndim == 2 else np.asarray(pick)[value]
        return x

    def build(self, values: list[np.ndarray], size: int) -> Built:
        """The columns and the absorbed terms, from the same."""
        absorbed = tuple(recipe.apply(values, size) for recipe in self.absorbed)
        return Built(self, self.matrix(values, size), absorbed)

    def apply(self, scope: Scope, rows: Ints) -> Built:
        """The design in new ``rows``; NaN where a term is undefined."""
        values: list[np.ndarray] = []
        in_columns = {factor for parts in self.columns for factor, _ in parts}
        for k, factor in enumerate(self.factors):
            with blaming(factor.name):
                value = scope.evaluate(factor.node, rows)[1]
                if factor.levels is None:
                    values.append(_numbers(factor, value, scope, rows, allow_nan=True))
                else:
                    values.append(_codes(factor, value, allow_unseen=k not in in_columns))
        with blaming("these rows"):
            return self.build(values, len(rows))


class Built(NamedTuple):
    """A ``design`` in some rows."""

    design: DesignSpec
    matrix: Floats
    absorbed: tuple[Absorbed, ...]


def learn_response(
    source: Source, scope: Scope, rows: Ints, role: str = "response"
) -> tuple[Floats, Node]:
    """The response in ``rows``, and its expression with what that learnt from them."""
    with blaming(source.name):
        node, value = scope.evaluate(source.node, rows, learn=True)
        y = _numbers(Factor(source.name, source.node), value, scope, rows)
    if y.shape[1] != 1 or source.category is not None:
        raise FormulaError(f"The {role} {source.name} must be one column of numbers.")
    return y[:, 0], node


class Learner:
    """Learns transforms, levels and contrasts from ``rows`` of the subset ``chosen``."""

    def __init__(
        self,
        terms: Formula,
        scope: Scope,
        rows: Ints,
        chosen: Bools,
        entity: Ints,
        period: Ints | None,
    ) -> None:
        self._terms, self._size = terms, len(rows)
        self._factors: list[Factor] = []
        self._values: list[np.ndarray] = []
        self._contrasts: dict[int, Any] = {}
        for k, source in enumerate(terms.factors):
            with blaming(source.name):
                node, value = scope.evaluate(source.node, rows, learn=True)
                levels = _levels(source, value, scope, terms.only_controls(k))
                factor = Factor(source.name, node, levels)
                if levels is None:
                    self._values.append(_numbers(factor, value, scope, rows))
                else:
                    self._values.append(_codes(factor, value))
                    if (contrast := (source.category or {}).get("contrast")) is not None:
                        declared = _declared(source, node, value, scope, chosen)
                        self._contrasts[k] = on_used_levels(contrast, declared, levels)
            self._factors.append(factor)
        shared = [term for term in terms.terms if term.role == "control"]
        names = [factor.name for factor in self._factors]
        narrow = {
            k for k, each in self._contrasts.items() if is_narrow(each, self._factors[k].levels)
        }
        self.controls = Controls(shared, names, self._values, entity, period, narrow)

    def build(self, absorbing: bool) -> Built:
        """The design, with dummies for every control or else ``absorbing`` those that it can."""
        terms, recipes = list(self._terms.terms), self.controls.listed()
        if absorbing:
            recipes, left = self.controls.absorbed()
            terms = [term for term in terms if term.role != "control"] + left
        factors = self._factors
        widths = [
            value.shape[1] if factor.levels is None else len(factor.levels) - 1
            for factor, value in zip(factors, self._values, strict=True)
        ]
        names: list[str] = []
        columns: list[Any] = []
        counts: dict[Role, int] = {}
        known: list[Interaction] = []
        for role in get_args(Role):
            own = [term for term in terms if term.role == role]
            shared = role == "control"
            for k in sorted({k for term in own for k in term.factors if factors[k].levels}):
                _check_levels(factors[k].name, widths[k] + 1, self._size, shared)
            before, what = (0, "controls=") if shared else (len(names), "The formula")
            fewest = sum(math.prod(widths[k] for k in term.factors) for term in own)
            check_columns(before + fewest, self._size, what, shared)
            samples = {
                factors[k].name: self._sample(k) for term in known + own for k in term.factors
            }
            with blaming("its contrasts"):
                coded = list(_code(factors, known, own, samples))
            check_columns(before + len(coded), self._size, what, shared)
            names += [name for name, _ in coded]
            columns += [parts for _, parts in coded]
            counts[role] = len(coded)
            known += own
        design = DesignSpec(
            factors=tuple(factors),
            names=tuple(names),
            columns=tuple(columns),
            n_const=counts["const"],
            n_controls=counts["control"],
            absorbed=tuple(recipes),
        )
        built = design.build(self._values, self._size)
        if not self._terms.further:
            return built
        further = self._further(built.matrix[:, : design.blocks[1].stop])
        return replace(design, absorbed=(*recipes, *further)).build(self._values, self._size)

    def _further(self, levelled: Floats) -> Iterator[Recipe]:
        """One for each further index. Other terms hold the level of the columns ``levelled``."""
        pairs = self._terms.further
        for k in (k for pair in pairs for k in pair):
            factor, values = self._factors[k], self._values[k]
            if values.size != self._size or factor.levels not in (None, [False, True]):
                raise FormulaError(
                    f"vary() takes single columns of numbers, and {factor.name} is not one. For "
                    "categories, give a dummy for each, as in vary(I(kind == 'a'), w)."
                )
        for index in dict.fromkeys(w for _, w in pairs):
            own, name = [x for x, w in pairs if w == index], self._factors[index].name
            columns = np.column_stack([self._values[k] for k in own])
            yield Recipe(
                name=name,
                categories=(),
                numbers=(index, *own),
                by_entity=False,
                listed=False,
                terms=tuple(f"vary({self._factors[k].name}, {name})" for k in own),
                centred=tuple(among(column, levelled) for column in columns.T),
            )
            levelled = np.hstack([levelled, columns])

    def _sample(self, k: int) -> Any:
        """A row of the factor ``k``, from which patsy learns its kind."""
        factor = self._factors[k]
        if factor.levels is None:
            return np.zeros((1, self._values[k].shape[1]))
        with blaming(factor.name):
            return patsy.builtins.C(factor.levels[:1], self._contrasts.get(k), factor.levels)


def _check_levels(name: str, count: int, rows: int, controls: bool) -> None:
    check_columns(count - 1, rows, f"{name}, with {count:,} categories,", controls)


def _code(
    factors: list[Factor], known: list[Interaction], own: list[Interaction], samples: dict[str, Any]
) -> Iterator[tuple[str, tuple[tuple[int, Any], ...]]]:
    """The name and parts of each column of the terms ``own``.

    patsy chooses the contrasts, given the terms ``known`` and the intercept that entity
    effects supply.
    """
    if not own:
        return
    lookups = [patsy.LookupFactor(factor.name) for factor in factors]
    written: dict[patsy.Term, Interaction] = {}
    for term in known + own:
        key = patsy.Term([lookups[k] for k in term.factors])
        if written.setdefault(key, term) != term:
            raise DataError(
                f"The term {key.name()!r} is given twice. It can have a curve, be in const() or "
                "be a control, but only one of these: each absorbs the next. Keep one."
            )
    wanted = [patsy.INTERCEPT, *written]
    (info,) = patsy.design_matrix_builders([wanted], lambda: [samples], patsy.EvalEnvironment([]))
    for key, subterms in info.term_codings.items():
        for subterm in subterms if written.get(key) in own else ():
            choices = []
            for lookup in subterm.factors:
                k = lookups.index(lookup)
                name = f"const({lookup.name()})" if k in written[key].marked else lookup.name()
                if contrast := subterm.contrast_matrices.get(lookup):
                    picks = contrast.matrix.T.astype(float).tolist()
                    suffixes = contrast.column_suffixes
                else:
                    picks = range(info.factor_infos[lookup].num_columns)
                    suffixes = [f"[{pick}]" * (len(picks) > 1) for pick in picks]
                choices.append([(name + end, (k, pick)) for end, pick in zip(suffixes, picks)])
            # In patsy's order, the first factor varies fastest.
            for choice in itertools.product(*choices[::-1]):
                labels, parts = zip(*choice[::-1])
                yield ":".join(labels), parts


def _levels(source: Source, value: Any, scope: Scope, controls: bool) -> list[Any] | None:
    """The levels that occur in ``value``, in order; ``None`` if it is numbers."""
    name = source.node.label
    if source.category is None:
        if not isinstance(value, pd.Series) and np.asarray(value).dtype != bool:
            return None
        if isinstance(value, pd.Series):
            if is_date(value) or is_date(pd.Series(getattr(value.dtype, "categories", []))):
                raise date_error(name, value.unique())
            check_text(name, value, scope.whole(source.node, value))
    if np.ndim(value) != 1:
        raise FormulaError("categories need one value for each row")
    found = factorize(value)[1]
    if not controls:  # which may be absorbed
        _check_levels(source.name, len(found), len(value), controls)
    check_spellings(name, found)
    levels = found.tolist()
    if (stated := _stated_order(source, value)) is not None:
        order = {level: k for k, level in reversed(list(enumerate(stated)))}
        if unlisted := [level for level in levels if level not in order]:
            raise FormulaError(f"levels= lacks {few(unlisted)}")
        levels.sort(key=order.get)
    if len(levels) < 2:
        raise DataError(
            f"{source.name} has the one value {few(levels)} in the rows used, so the entity "
            "effect absorbs it. Remove it from the formula."
        )
    return levels


def _stated_order(source: Source, value: Any) -> list[Any] | None:
    order = (source.category or {}).get("levels")
    order = getattr(value.dtype, "categories", None) if order is None else order
    return None if order is None else list(order)


def _declared(source: Source, node: Node, value: Any, scope: Scope, chosen: Bools) -> list[Any]:
    """The levels that patsy would count: also unused ones, and those of incomplete rows."""
    if (order := _stated_order(source, value)) is not None:
        return order
    found = list(pd.unique(value))
    with suppress(FcqrError):  # rows that the fit does not use may be beyond evaluating
        rows = np.flatnonzero(chosen & ~np.logical_or(*scope.gaps(node)))
        found += list(pd.unique(scope.evaluate(node, rows)[1]))
    return list(factorize(plain_index(found))[1].tolist())


def _codes(factor: Factor, value: Any, allow_unseen: bool = False) -> Ints:
    assert factor.levels is not None
    codes, found = factorize(value)
    if (codes < 0).any():
        raise DataError(
            f"{factor.name} gives no category in {(codes < 0).sum():,} rows whose inputs are "
            "present. Make it cover every value, or leave those rows out."
        )
    position = {level: k for k, level in enumerate(factor.levels)}
    unseen = [label for label in found if label not in position]
    if unseen and not allow_unseen:
        raise DataError(
            f"{factor.name} has categories that the fit did not see: {few(unseen)}. It knows "
            f"{few(factor.levels, 8)}. Leave those rows out, or refit with them."
        )
    return np.array([position.get(label, -1) for label in found], dtype=np.int64)[codes]


def _numbers(
    factor: Factor, value: Any, scope: Scope, rows: Ints, allow_nan: bool = False
) -> Floats:
    if np.ndim(value) not in (1, 2) or len(value) != len(rows):
        raise FormulaError("it does not give one value for each row")
    numbers = scope.numbers(factor.node, value).reshape(len(rows), -1)
    for wrong, what in ((np.isinf, "infinite"), (np.isnan, "undefined"))[: 2 - allow_nan]:
        if (bad := wrong(numbers).any(axis=1)).any():
            raise DataError(
                f"{factor.name} is {what} in {scope.frame.where(rows[bad], scope.entity)}, as "
                "from the log of a number that is not positive, or a division by zero. Use "
                "another transform, or leave those rows out."
            )
    return np.asarray(numbers)
