"""What the results of several fits share, whether those differ in their level or their horizon."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, ClassVar, Protocol, TypeVar

import pandas as pd

from fcqr.exceptions import OptionError
from fcqr.reports.repeats import at_levels
from fcqr.results.flat import FlatResults


class _Results(Protocol):
    @property
    def groups(self) -> Any: ...
    @property
    def coef_frame(self) -> Callable[..., pd.DataFrame]: ...
    @property
    def direct_effect(self) -> Callable[..., pd.DataFrame]: ...
    def average_effects(self, alpha: float = ...) -> pd.DataFrame: ...
    def to_list(self) -> list[FlatResults]: ...


Key = TypeVar("Key", int, float)
Results = TypeVar("Results", bound=_Results)


class UnknownKeyError(OptionError, KeyError):
    """No fit has that level or horizon."""

    __str__ = OptionError.__str__


class Stacked(Mapping[Key, Results]):
    """Fits by a key, whose frames are stacked under it."""

    _results: dict[Key, Results]
    #: The key's name in frames, and what comes before its values in a warning.
    _key: ClassVar[str]
    _prefix: ClassVar[str]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _each(self, call: Callable[[Results], Any]) -> dict[Key, Any]:
        found = at_levels(self, lambda key: call(self[key]), self._prefix)
        return dict(zip(self, found, strict=True))

    def _by_level(self, call: Callable[[Results], pd.DataFrame]) -> pd.DataFrame:
        """The frames under a first level of the index."""
        return pd.concat(self._each(call), names=[self._key])

    def _by_column(self, call: Callable[[Results], pd.DataFrame]) -> pd.DataFrame:
        """Long frames, with the key as a first column."""
        return self._by_level(call).reset_index(self._key).reset_index(drop=True)

    @property
    def groups(self) -> pd.DataFrame:
        """Each entity's group, with a column for each fit."""
        return pd.concat(
            {key: each.groups for key, each in self.items()}, axis=1, names=[self._key]
        )

    def coef_frame(
        self,
        at: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
        *,
        intervals: bool = True,
        seed: int = 0,
        index: Hashable | None = None,
    ) -> pd.DataFrame:
        """Stack each fit's :meth:`PanelResults.coef_frame`, with its level or horizon first."""
        return self._by_column(
            lambda each: each.coef_frame(
                at, alpha, uniform, intervals=intervals, seed=seed, index=index
            )
        )

    def direct_effect(
        self,
        at: Any = None,
        reference: Any = None,
        alpha: float = 0.05,
        *,
        index: Hashable | None = None,
    ) -> pd.DataFrame:
        """Stack each fit's :meth:`PanelResults.direct_effect`, with its level or horizon first."""
        return self._by_column(lambda each: each.direct_effect(at, reference, alpha, index=index))

    def average_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Stack each fit's :meth:`PanelResults.average_effects`, under its level or horizon."""
        return self._by_level(lambda each: each.average_effects(alpha))

    def to_list(self) -> list[FlatResults]:
        """Join each fit's :meth:`PanelResults.to_list`, for ``summary_col`` or ``ETable``."""
        return [
            flat for flats in self._each(lambda each: each.to_list()).values() for flat in flats
        ]
