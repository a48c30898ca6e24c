"""Controls with categories that are fitted without dummies, such as ``C(id):t``.

An interaction with a category can be absorbed, and so can one category that cuts the periods
finer. It is absorbed where its dummies would be too many, or would overlap with the effects.
Otherwise it stays an ordinary control, whose coefficients the results list.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Absorbed, nested
from fcqr.panel.formulas.parse import Interaction


@dataclass(frozen=True)
class Recipe:
    """How to build an `Absorbed` from the factors' values.

    ``categories`` are factors with their counts of levels, and ``numbers`` are factors. For a
    further index those are the index and the regressors of its ``terms``.
    """

    name: str
    categories: tuple[tuple[int, int], ...]
    numbers: tuple[int, ...]
    by_entity: bool
    listed: bool
    terms: tuple[str, ...] = ()
    centred: tuple[bool, ...] = ()

    def apply(self, values: Sequence[np.ndarray], size: int) -> Absorbed:
        """A row with a level that the fit did not see, coded -1, gets -1."""
        level = np.zeros(size, dtype=np.int64)
        if self.terms:
            return self.holding(1.0 * np.column_stack([values[k] for k in self.numbers]), level)
        for factor, count in self.categories:
            level = np.where((level < 0) | (values[factor] < 0), -1, level * count + values[factor])
        choices = itertools.product(*(values[factor].T for factor in self.numbers))
        columns = [np.prod([np.ones(size), *choice], axis=0) for choice in choices]
        return self.holding(np.column_stack(columns), level)

    def holding(self, values: Floats, level: Ints) -> Absorbed:
        return Absorbed(
            values=values,
            level=level if self.categories else None,
            by_entity=self.by_entity,
            listed=self.listed,
            centred=self.centred if self.terms else None,
        )


class Controls:
    """The control ``terms``, given each factor's name and its numbers ``(n, k)`` or codes.

    The contrasts of the ``narrow`` factors restrict their levels, so their terms keep columns.
    """

    def __init__(
        self,
        terms: Sequence[Interaction],
        names: Sequence[str],
        values: Sequence[np.ndarray],
        entity: Ints,
        period: Ints | None,
        narrow: set[int],
    ) -> None:
        self._names, self._values, self._entity, self._period = names, values, entity, period
        used = {k for term in terms for k in term.factors}
        same = np.diff(entity) == 0
        self._fixed = {k for k in used if not np.diff(values[k], axis=0)[same].any()}
        self._numbers = {k for k in used if values[k].ndim == 2}
        free = (term for term in terms if narrow.isdisjoint(term.factors))
        self._terms, self.absorbable = terms, list(filter(self._can_be_absorbed, free))

    def _can_be_absorbed(self, term: Interaction) -> bool:
        factors = set(term.factors)
        if factors <= self._numbers or factors <= self._fixed:
            return False
        if len(factors) > 1 or self._period is None:
            return len(factors) > 1
        codes = self._values[term.factors[0]]
        return nested(codes, self._period) and not nested(self._period, codes)

    @property
    def overlap(self) -> bool:
        """Whether a term's dummies plainly add up to a trait, which the entity effects hold."""
        moving = [set(term.factors) - self._fixed for term in self.absorbable]
        pairs = zip(self.absorbable, moving)
        return any(len(m) == 1 < len(t.factors) and not m & self._numbers for t, m in pairs)

    def numbers(self) -> list[Floats]:
        """The columns that the dummies of each absorbable term add up to."""
        recipes = [self._recipe(term, listed=False) for term in self.absorbable]
        terms = [each.apply(self._values, len(self._entity)) for each in recipes if each.numbers]
        return [column for term in terms for column in term.values.T]

    def listed(self) -> list[Recipe]:
        """The entities' own columns, among terms that keep their dummies."""
        recipes = (self._recipe(term, listed=True) for term in self.absorbable)
        return [each for each in recipes if each.by_entity and not each.categories]

    def absorbed(self) -> tuple[list[Recipe], list[Interaction]]:
        """What is absorbed, and the ordinary controls that are left.

        Of the lower terms that ``a*b`` brings, those that the interaction holds are dropped.
        """
        recipes, left = [], []
        for term in self._terms:
            factors = set(term.factors)
            above = [set(t.factors) for t in self.absorbable if factors < set(t.factors)]
            held = any(not (each - factors) & self._numbers for each in above)
            if held or (above and factors <= self._fixed):
                continue
            if term in self.absorbable or (above and not factors <= self._numbers):
                recipes.append(self._recipe(term, listed=False))
            else:
                left.append(term)
        return recipes, left

    def _recipe(self, term: Interaction, listed: bool) -> Recipe:
        categories = [k for k in term.factors if k not in self._numbers]
        traits = [k for k in categories if k in self._fixed]
        by_entity = any(nested(self._values[k], self._entity) for k in traits)
        kept = [k for k in categories if not (by_entity and k in traits)]
        return Recipe(
            name=":".join(self._names[k] for k in term.factors),
            categories=tuple((k, int(self._values[k].max()) + 1) for k in kept),
            numbers=tuple(k for k in term.factors if k in self._numbers),
            by_entity=by_entity,
            listed=listed,
        )
