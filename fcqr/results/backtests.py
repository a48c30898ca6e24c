"""The backtests of several horizons."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from fcqr.files import storage
from fcqr.results.backtest import METHODS, Backtest
from fcqr.results.stacked import UnknownKeyError
from fcqr.text import some

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class HorizonBacktest(Mapping[int, Backtest]):
    """A mapping from horizon to :class:`Backtest`. Its frames are theirs, under the horizon.

    Examples
    --------
    >>> from fcqr import PanelGroupReg
    >>> from fcqr.datasets import simulate
    >>> data = simulate(1, n_entities=10, n_periods=40, seed=1).data
    >>> model = PanelGroupReg.from_formula("y ~ x1", data, entity="entity", time="time")
    >>> list(model.fit_horizons([1, 2], n_groups=1).backtest(step=10).scores.index.names)
    ['horizon', 'method']
    """

    def __init__(self, backtests: Mapping[int, Backtest]) -> None:
        self._backtests = dict(backtests)

    def __getitem__(self, horizon: int) -> Backtest:
        if horizon not in self._backtests:
            raise UnknownKeyError(f"There is no horizon {horizon!r}. Use one of {some(self, 20)}.")
        return self._backtests[horizon]

    def __iter__(self) -> Iterator[int]:
        return iter(self._backtests)

    def __len__(self) -> int:
        return len(self._backtests)

    def __repr__(self) -> str:
        return f"<HorizonBacktest: horizons {some(self, 20)}>"

    def _stacked(self, name: str) -> pd.DataFrame:
        return pd.concat({h: getattr(each, name) for h, each in self.items()}, names=["horizon"])

    @property
    def scores(self) -> pd.DataFrame:
        """Each horizon's :attr:`Backtest.scores`."""
        return self._stacked("scores")

    @property
    def by_entity(self) -> pd.DataFrame:
        """Each horizon's :attr:`Backtest.by_entity`."""
        return self._stacked("by_entity")

    @property
    def forecasts(self) -> pd.DataFrame:
        """Each horizon's :attr:`Backtest.forecasts`, with the horizon as a first column."""
        return self._stacked("forecasts").reset_index("horizon").reset_index(drop=True)

    def summary(self) -> Summary:
        """Tabulate the model's loss against each rival's, by level and horizon."""
        from fcqr.reports.summaries.backtest import summarise_backtests

        return summarise_backtests({h: each._record for h, each in self.items()}, METHODS)

    def plot(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Plot the model's loss over each rival's, against the horizon."""
        from fcqr.reports.plots.backtests import ratios

        records = [each._record for each in self.values()]
        return ratios(
            list(self), [each.scores for each in records], records[0].levels, METHODS[1:], figsize
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all horizons to one file for :func:`fcqr.load`."""
        storage.save_backtests(path, self)
