"""A formula's text becomes terms, each a product of factors."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from patsy.parse_formula import parse_formula

from fcqr.exceptions import FcqrError, FormulaError, SizeLimitError
from fcqr.panel.columns import needs_quoting
from fcqr.panel.expression import Node
from fcqr.panel.frame import Frame
from fcqr.panel.limits import MAX_COLUMNS, check_columns
from fcqr.panel.translate import Translator


@dataclass(frozen=True)
class Source:
    """A factor before it has seen the data. ``category`` holds the arguments of ``C()``."""

    name: str
    node: Node
    category: dict[str, Any] | None = None


@dataclass(frozen=True)
class Terms:
    """The response, the factors on the right, and each term's factors by position."""

    response: Source
    factors: tuple[Source, ...]
    terms: tuple[tuple[int, ...], ...]


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn any failure in the factor ``name`` into an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # a formula is the caller's code, and can raise anything
        if isinstance(error, FcqrError) and not isinstance(error, FormulaError):
            raise
        reason = str(error) if isinstance(error, FcqrError) else f"{type(error).__name__}: {error}"
        end = "" if reason.endswith(".") else "."
        raise FormulaError(f"The formula cannot use {name}: {reason}{end}") from error


def parse(formula: Any, frame: Frame, namespace: Mapping[str, Any]) -> Terms:
    """Parse ``formula`` against the names in ``frame``."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string such as 'y ~ x1 + x2', not a {type(formula).__name__}."
        )
    try:
        return _parse(formula, frame, namespace)
    except SizeLimitError:
        raise
    except FcqrError:
        if (name := _unquoted(formula, frame)) is None:
            raise
        raise FormulaError(
            f"The column name {name!r} cannot stand as it is in a formula. "
            f'Write Q("{name}"), or rename the column.'
        ) from None


def _parse(formula: str, frame: Frame, namespace: Mapping[str, Any]) -> Terms:
    text = " ".join(formula.splitlines()).strip()
    try:
        if (most := _most_terms(parse_formula(text))) > 100 * MAX_COLUMNS:
            check_columns(most, len(frame), "The formula, in which a*b means a + b + a:b,")
        description = patsy.ModelDesc.from_formula(text)
    except SizeLimitError:
        raise
    except Exception as error:  # patsy lets tokenizer errors and failed assertions through
        raise FormulaError(f"The formula {formula!r} cannot be parsed: {error}") from None
    left = description.lhs_termlist
    right = [term for term in description.rhs_termlist if term.factors]
    if len(left) != 1 or len(left[0].factors) != 1:
        raise FormulaError(
            f"The formula {formula!r} needs one response on the left of ~, as in 'y ~ x1 + x2'. "
            "For arithmetic, write I(a - b)."
        )
    if not right:
        raise FormulaError(
            f"The formula {formula!r} has no regressors. At least one is needed, as in 'y ~ x': "
            "the entity effect absorbs the intercept."
        )
    codes = list(dict.fromkeys(factor.code for term in right for factor in term.factors))
    if (response := left[0].factors[0].code) in codes:
        raise FormulaError(
            f"The response {response} is among the regressors. Remove it, or write lag({response})."
        )

    def source(code: str) -> Source:
        if code == ".":
            raise FormulaError("A formula cannot use '.' for all other columns. List them.")
        translator = Translator(frame, namespace)
        with blaming(code):
            return Source(code, translator.factor(code), translator.category)

    return Terms(
        source(response),
        tuple(map(source, codes)),
        tuple(tuple(codes.index(factor.code) for factor in term.factors) for term in right),
    )


def _most_terms(tree: Any) -> int:
    """A bound on the count of terms, which can be too many for patsy to list."""
    counts = [_most_terms(arg) for arg in tree.args]
    if tree.type == "*":
        return counts[0] * counts[1] + sum(counts)
    if tree.type == ":":
        return counts[0] * counts[1]
    if tree.type == "**" and tree.args[1].token and tree.args[1].token.extra.isdigit():
        power = min(int(tree.args[1].token.extra), counts[0], 64)
        return sum(math.comb(counts[0], k) for k in range(1, power + 1))
    return sum(counts) or 1


def _unquoted(formula: str, frame: Frame) -> str | None:
    """A column that ``formula`` names without the quoting that it needs."""
    bare = re.sub(r"""(["']).*?\1""", "", formula)
    for name in sorted((n for n in frame.names if isinstance(n, str)), key=len, reverse=True):
        awkward = needs_quoting(name) and name == name.strip() and name not in ("", "0", "1")
        if awkward and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            return name
    return None
