"""A model's terms. Each is a regressor, times a coefficient with some shape and some scope.

Code outside this file asks what a term has, and never what kind of term it is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar, cast

import numpy as np

from fcqr._typing import Floats, Ints

Array = TypeVar("Array", bound=np.ndarray)

#: Who shares one coefficient. Those of the panel and of groups are reported.
Scope = Literal["panel", "group", "entity"]


class Column(NamedTuple):
    """Where a panel keeps a regressor: the name of an array, and a column of it."""

    block: str
    position: int


@dataclass(frozen=True)
class Shape:
    """How a coefficient changes with ``index``, the name of a panel's array; if at all.

    A ``centred`` curve has mean zero by definition, since something else holds its level.
    """

    index: str | None = None
    centred: bool = False

    @property
    def varies(self) -> bool:
        return self.index is not None


@dataclass(frozen=True)
class Term:
    """Without a ``regressor`` it is an intercept. ``name`` is its keyword, if it has one."""

    regressor: Column | None
    shape: Shape
    scope: Scope
    name: str = ""


CONSTANT, CURVE, CENTRED = Shape(), Shape("z"), Shape("z", centred=True)
#: The index's direct effect, as the paper has it: part of the entity effects, and not reported.
DIRECT_EFFECT = Term(None, CURVE, "entity")
#: The words of a formula that give a model another direct effect.
KEYWORDS = {"GroupTrend": Term(None, CENTRED, "group", "GroupTrend")}


def direct_effect_asked(arguments: dict[str, Any]) -> Term:
    """Take the array constructors' flag out of ``arguments``. Old files and pickles have it too."""
    return KEYWORDS["GroupTrend"] if arguments.pop("group_trend", False) else DIRECT_EFFECT


def among(column: Floats, columns: Floats) -> bool:
    """Whether a regressor is one of ``columns`` ``(n, k)``."""
    return any(np.array_equal(column, each) for each in columns.T)


def terms_of(block: str, count: int, shape: Shape, scope: Scope) -> list[Term]:
    """A term for each column of a panel's array ``block``."""
    return [Term(Column(block, j), shape, scope) for j in range(count)]


class Terms(tuple[Term, ...]):
    """A group's terms, in the order of the results: curves, any intercept, and constants."""

    __slots__ = ()

    def _where(self, holds: Callable[[Term], bool]) -> Ints:
        return np.flatnonzero([holds(term) for term in self])

    @property
    def curves(self) -> Ints:
        """The positions of those whose coefficient varies."""
        return self._where(lambda term: term.shape.varies)

    @property
    def constants(self) -> Ints:
        """Of those whose coefficient does not."""
        return self._where(lambda term: not term.shape.varies)

    @property
    def centred(self) -> Ints:
        """Of those whose average is zero by definition."""
        return self._where(lambda term: term.shape.centred)

    @property
    def slopes(self) -> Ints:
        """Of those that have a regressor."""
        return self._where(lambda term: term.regressor is not None)

    @property
    def intercepts(self) -> Ints:
        """Of those that have none."""
        return self._where(lambda term: term.regressor is None)

    @property
    def lost_to_entity_curves(self) -> list[str]:
        """The names of those that entity effects would absorb, if they varied with the index."""
        return [self[j].name for j in self.intercepts]

    def arrange(self, curves: Array, intercept: Array, constants: Array) -> Array:
        """Values for all the terms, along the last axis. The ``intercept`` may be none of them."""
        wanted = intercept[..., None][..., : len(self.intercepts)]
        return cast(Array, np.concatenate([curves, wanted, constants], axis=-1))
