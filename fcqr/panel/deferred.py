"""Data whose arrays are made anew when they are needed, so that many can be held at little cost."""

from __future__ import annotations

import weakref
from dataclasses import fields
from typing import Any, Protocol

from fcqr._typing import Floats
from fcqr.panel.arrays import Panel
from fcqr.panel.data import PanelData
from fcqr.panel.factors import Factors

_ARRAYS = "panel", "rows"


class Source(Protocol):
    """It makes the data, and keeps the ``latest`` panel that any of them gave out."""

    latest: Panel | None

    def holding(self, y: Floats, horizon: int) -> PanelData: ...


class Deferred(PanelData):
    """Its panel lasts only while something else uses it, or until a sibling's is asked for."""

    _recipe: tuple[Source, Floats, int]
    _made: weakref.ref[Panel]

    def __new__(cls, **given: Any) -> Any:
        """What `dataclasses.replace` makes of it is ordinary."""
        return PanelData(**given)

    def __getattr__(self, name: str) -> Any:
        if name not in _ARRAYS:
            raise AttributeError(name)
        source, y, horizon = self._recipe
        if name == "rows":
            return source.holding(y, horizon).rows
        panel = self._made() or source.holding(y, horizon).with_factors(self.factors).panel
        vars(self)["_made"], source.latest = weakref.ref(panel), panel
        return panel

    def __reduce__(self) -> tuple[Any, ...]:
        return deferred, (*self._recipe, self.factors)

    def with_factors(self, factors: Factors | None) -> PanelData:
        return self if factors is self.factors else deferred(*self._recipe, factors)


def deferred(source: Source, y: Floats, horizon: int, factors: Factors | None = None) -> PanelData:
    """``source.holding(y, horizon)``, with those ``factors``."""
    data, found = source.holding(y, horizon).with_factors(factors), object.__new__(Deferred)
    kept = {
        each.name: getattr(data, each.name) for each in fields(data) if each.name not in _ARRAYS
    }
    vars(found).update(kept, _recipe=(source, y, horizon), _made=weakref.ref(data.panel))
    source.latest = data.panel
    return found
