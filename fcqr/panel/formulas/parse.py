"""A formula's text becomes terms, each a product of factors."""

from __future__ import annotations

import ast
import itertools
import json
import math
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, cast

import numpy as np
import patsy
from patsy.parse_formula import parse_formula

from fcqr.exceptions import FcqrError, FormulaError, SizeLimitError
from fcqr.panel.arrays import TimeEffects
from fcqr.panel.formulas.expression import Node
from fcqr.panel.formulas.functions import COMPARISONS
from fcqr.panel.formulas.operators import most_terms, operator_mistakes
from fcqr.panel.formulas.translate import Translator
from fcqr.panel.frames.columns import needs_quoting
from fcqr.panel.frames.frame import Frame
from fcqr.panel.frames.labels import few
from fcqr.panel.frames.limits import MAX_COLUMNS, check_columns
from fcqr.panel.terms import DIRECT_EFFECT, KEYWORDS, Term

Role = Literal["curve", "const", "control"]
EFFECTS = ("EntityEffects", "TimeEffects", "GroupTimeEffects", *KEYWORDS)


@dataclass(frozen=True)
class Source:
    """A factor before it has seen the data. ``category`` holds the arguments of ``C()``."""

    name: str
    node: Node
    category: dict[str, Any] | None = None


@dataclass(frozen=True)
class Interaction:
    """A product of factors, by position. Those in ``marked`` were written inside ``const()``."""

    factors: tuple[int, ...]
    role: Role = "curve"
    marked: frozenset[int] = frozenset()
    endogenous: bool = False


@dataclass(frozen=True)
class Formula:
    """The response, the factors of regressors and controls, their terms, and the effects.

    Each of ``further`` is two factors: a regressor, and the further index that it varies with.
    """

    response: Source
    factors: tuple[Source, ...]
    terms: tuple[Interaction, ...]
    time_effects: TimeEffects = "none"
    direct: Term = DIRECT_EFFECT
    notes: tuple[str, ...] = ()
    further: tuple[tuple[int, int], ...] = ()
    index: Source | None = None
    instruments: Formula | None = None

    @property
    def sources(self) -> list[Source]:
        """All that a row needs, the response first."""
        others = self.instruments.factors if self.instruments else ()
        return [self.response, *self.factors, *filter(None, [self.index]), *others]

    def only_controls(self, factor: int) -> bool:
        """Whether no term but a control has ``factor``."""
        return all(term.role == "control" for term in self.terms if factor in term.factors)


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


def parse(
    formula: Any, frame: Frame, namespace: Mapping[str, Any], controls: Any = None
) -> Formula:
    """Parse ``formula``, and the right side ``controls``, against the names in ``frame``."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string such as 'y ~ x1 + x2', not a {type(formula).__name__}."
        )
    if not isinstance(controls, str | None):
        raise FormulaError(
            "controls= must be the right side of a formula, such as 'a + C(b)', not a "
            f"{type(controls).__name__}."
        )
    texts = [formula, controls or ""]
    try:
        return _Parser(frame, namespace).terms(*texts)
    except SizeLimitError:
        raise
    except FcqrError:
        # Blame a name only if quoting it, and the longer ones before it, is the cure.
        blamed = []
        for name, pattern in _unquoted(" ".join(texts), frame):
            if any(map(pattern.search, texts)):
                blamed.append(name)
                stand_in = f"Q(_awkward[{len(blamed) - 1}])"
                texts = [pattern.sub(stand_in, text) for text in texts]
                try:
                    _Parser(frame, ChainMap({"_awkward": blamed}, cast(Any, namespace))).terms(
                        *texts
                    )
                except FcqrError:
                    continue
                quoted = " and ".join(f"Q({json.dumps(n, ensure_ascii=False)})" for n in blamed)
                raise FormulaError(
                    f"The column name {few(blamed)} cannot stand as it is in a formula. "
                    f"Write {quoted}, or rename the column."
                ) from None
        raise


# A term as it was written: the code of each factor, and whether it stood inside const().
_Product = dict[str, bool]


@dataclass(frozen=True)
class _Parser:
    frame: Frame
    namespace: Mapping[str, Any]
    notes: list[str] = field(default_factory=list)

    def terms(self, formula: str, controls: str) -> Formula:
        plain, inside, excluded = _without_bracket(formula)
        left, right = self._sides(plain)
        endogenous = self._right_side(inside) if inside else []
        if twice := [":".join(p) for p in endogenous if p.keys() in map(dict.keys, right)]:
            raise FormulaError(f"{few(twice)} is both inside the bracket and outside it. Keep one.")
        right += endogenous
        if len(left) != 1 or len(left[0]) != 1 or any(left[0].values()):
            raise FormulaError(
                f"The formula {formula!r} needs one response on the left of ~, as in "
                "'y ~ x1 + x2'. For arithmetic, write I(a - b)."
            )
        (response,) = left[0]
        effects = {code for product in right for code in self._effects(product)}
        further = [pair for product in right for pair in self._varying(product)]
        right = [p for p in right if not (self._effects(p) or self._varying(p))]
        if not (right or further or effects & {"GroupTrend", "GroupTimeEffects"}):
            raise FormulaError(
                f"The formula {formula!r} has no regressors. At least one is needed, as in "
                "'y ~ x': the entity effect absorbs the intercept."
            )
        shared = self._right_side(controls) if controls.strip() else []
        if any(any(p.values()) or self._effects(p) or self._varying(p) for p in shared):
            raise FormulaError(
                f"controls={controls!r} takes plain terms, each with one coefficient for the "
                "whole panel. Put const(), vary() and effects in the formula."
            )
        codes = list(dict.fromkeys(itertools.chain(*right, *shared, *further)))
        if response in codes:
            raise FormulaError(
                f"The response {response} is among the regressors. Remove it, or write "
                f"lag({response}). With fit_horizons, its value today is lag({response}, 0)."
            )
        terms = []
        for k, product in enumerate(right + shared):
            marked = frozenset(codes.index(code) for code in product if product[code])
            role: Role = "control" if k >= len(right) else "const" if marked else "curve"
            terms.append(
                Interaction(tuple(map(codes.index, product)), role, marked, product in endogenous)
            )
        return Formula(
            response=self._source(response),
            factors=tuple(map(self._source, codes)),
            terms=tuple(terms),
            time_effects=time_effects_of("TimeEffects" in effects, "GroupTimeEffects" in effects),
            direct=next((KEYWORDS[name] for name in KEYWORDS if name in effects), DIRECT_EFFECT),
            instruments=self._instruments(excluded, endogenous, response) if inside else None,
            notes=tuple(self.notes),
            further=tuple((codes.index(x), codes.index(w)) for x, w in dict.fromkeys(further)),
        )

    def _instruments(self, text: str, endogenous: list[_Product], response: str) -> Formula:
        products = self._right_side(text)
        special = any(self._effects(p) or self._varying(p) for p in (*endogenous, *products))
        codes = list(dict.fromkeys(itertools.chain(*products)))
        if special or not (products and endogenous) or response in codes:
            raise FormulaError(
                "The bracket takes endogenous regressors on the left and their instruments on the "
                "right, as in [d ~ w1 + w2]. Effects, vary() and the response do not belong there."
            )
        terms = tuple(Interaction(tuple(map(codes.index, product))) for product in products)
        return Formula(self._source(response), tuple(map(self._source, codes)), terms)

    def _sides(self, formula: str) -> tuple[list[_Product], list[_Product]]:
        text = " ".join(formula.splitlines()).strip()
        try:
            tree = parse_formula(text)
            if (most := most_terms(tree)) > 100 * MAX_COLUMNS:
                check_columns(most, len(self.frame), "The formula, in which a*b means a + b + a:b,")
            description = patsy.ModelDesc.from_formula(tree)
        except SizeLimitError:
            raise
        except Exception as error:  # patsy lets tokenizer errors and failed assertions through
            arithmetic = re.search(r"numbers besides|[uU]nary minus|interact|\*\*' req", str(error))
            raise FormulaError(
                f"The formula {formula!r} cannot be parsed: {error}"
                + "\nFor arithmetic, enclose it in I(), as in I(2 * x)." * bool(arithmetic)
            ) from None
        left = description.lhs_termlist
        if left and (len(left) > 1 or next(operator_mistakes(tree.args[0], self._is_number), None)):
            raise FormulaError(
                f"The formula {formula!r} needs one response on the left of ~, where operators "
                f"are not arithmetic. For that, write I({text.partition('~')[0].strip()})."
            )
        if left and tree.args[0].args:
            written = text.partition("~")[0].strip()
            self.notes.append(
                f"On the left of ~, {written} is just {left[0].name()}. For arithmetic, write "
                f"I({written})."
            )
        self.notes.extend(operator_mistakes(tree, self._is_number))
        return self._products(description.lhs_termlist), self._products(description.rhs_termlist)

    def _right_side(self, text: str) -> list[_Product]:
        left, right = self._sides(text)
        if left:
            raise FormulaError(f"{text!r} must be a right side alone, such as 'a + C(b)'.")
        return right

    def _products(self, terms: list[patsy.Term]) -> list[_Product]:
        """Multiply out ``const(a + b):c`` and its like."""
        products = []
        for term in terms:
            choices = [self._expand(factor.code) for factor in term.factors]
            check_columns(math.prod(map(len, choices)), len(self.frame), "const()")
            products += [dict(ChainMap(*parts[::-1])) for parts in itertools.product(*choices)]
        return [product for product in products if product]

    def _expand(self, code: str) -> list[_Product]:
        if not code.startswith("const(") or callable(self.namespace.get("const")):
            return [{code: False}]
        inner, depth = code[len("const(") : -1], 0
        for char in re.sub(r"""(["']).*?\1""", "", inner):
            if (depth := depth + (char == "(") - (char == ")")) < 0:
                return [{code: False}]  # const(a).abs(), which the translator explains
        products = self._right_side(inner) if inner else []
        if not products or any(map(self._effects, products)):
            raise FormulaError(f"{code} must enclose regressors, as in const(x) or const(a + b).")
        return [dict.fromkeys(product, True) for product in products]

    def _is_vary(self, code: str) -> bool:
        return code.startswith("vary(") and not callable(self.namespace.get("vary"))

    def _varying(self, product: _Product) -> list[tuple[str, str]]:
        """The regressors and the index of ``vary(a + b, w)``."""
        if not (code := next(filter(self._is_vary, product), None)):
            return []
        call, parts = ast.parse(code, mode="eval").body, []
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.keywords:
            parts = [self._right_side(ast.get_source_segment(code, a) or "") for a in call.args]
        plain = all(list(p.values()) == [False] for p in (product, *itertools.chain(*parts)))
        if not (plain and len(parts) == 2 and parts[0] and len(parts[1]) == 1):
            raise FormulaError(
                f"{':'.join(product)} is not valid. Write a term of its own such as vary(x, w) or "
                "vary(a + b, w), where w is the index. For arithmetic or a product, use I(a * b)."
            )
        return [(*regressor, *parts[1][0]) for regressor in parts[0]]  # type: ignore[misc]

    def _effects(self, product: _Product) -> list[str]:
        effects = [code for code in product if code in EFFECTS and code not in self.frame]
        if effects and len(product) > 1:
            raise FormulaError(
                f"{effects[0]} cannot be part of the interaction {':'.join(product)}. Add it as "
                f"a term of its own, as in 'y ~ x + {effects[0]}'."
            )
        return effects

    def _is_number(self, code: str) -> bool:
        if code in EFFECTS or self._is_vary(code) or self._expand(code) != [{code: False}]:
            return False
        source = self._source(code)
        if source.category is not None or source.node.kind != "column":
            return source.category is None and source.node.value not in COMPARISONS
        return self.frame.column(source.node.value).kind == "number"

    def _source(self, code: str) -> Source:
        if code == ".":
            raise FormulaError("A formula cannot use '.' for all other columns. List them.")
        return source_of(code, self.frame, self.namespace)


def source_of(code: str, frame: Frame, namespace: Mapping[str, Any]) -> Source:
    """One factor, against the names in ``frame``."""
    translator = Translator(frame, namespace)
    with blaming(code):
        return Source(code, translator.factor(code), translator.category)


def _without_bracket(formula: str) -> tuple[str, str, str]:
    """The formula without its term ``[d ~ w]``, and the two sides of that."""
    hidden = re.sub(r"""(["']).*?\1""", lambda text: "_" * len(text[0]), formula)
    while inner := re.search(r"\([^()]*\)", hidden):
        hidden = hidden[: inner.start()] + "_" * len(inner[0]) + hidden[inner.end() :]
    found = list(re.finditer(r"(?<=[~+])\s*\[([^][~]*)~([^][~]*)\](?=\s*(?:[+-]|$))", hidden))
    if not found:
        return formula, "", ""
    bracket, *others = found
    inside, excluded = (formula[slice(*bracket.span(k))].strip() for k in (1, 2))
    if others or not (inside and excluded):
        raise FormulaError(
            f"The formula {formula!r} needs one bracket with all the endogenous regressors and all "
            "their instruments, as in 'y ~ x + [d1 + d2 ~ w1 + w2]'."
        )
    return f"{formula[: bracket.start()]} 1 {formula[bracket.end() :]}", inside, excluded


def time_effects_of(common: bool, by_group: bool) -> TimeEffects:
    """The kind of time effects. Those of each group include the common ones."""
    return "group" if by_group else "common" if common else "none"


def _unquoted(text: str, frame: Frame) -> Iterator[tuple[str, re.Pattern[str]]]:
    """The columns that ``text`` seems to name without the quoting that they need, and where."""
    bare = re.sub(r"""(["']).*?\1""", "", text)
    for name in sorted((n for n in frame.names if isinstance(n, str)), key=len, reverse=True):
        awkward = needs_quoting(name) and name == name.strip() and name not in ("", "0", "1")
        pattern = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
        if awkward and pattern.search(bare):
            yield name, pattern
