"""The results of a backtest."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fcqr._typing import Floats, Ints
from fcqr.estimators.rivals import equal_loss, right_share
from fcqr.files import storage
from fcqr.panel.frames.labels import few
from fcqr.solvers.loss import CheckLoss, SquaredLoss

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from fcqr.reports.summaries.backtest import Record

METHODS = ("model", "linear", "historical")


def on_hindsight(terms: tuple[str, ...]) -> str:
    return (
        f"These forecasts have hindsight: {few(terms)} takes values from after the period in which "
        "they are made. Remove it, unless its values were known in advance."
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest:
    """Forecasts from fits to the outcomes known at the time, beside those of two rivals.

    ``"linear"`` is a regression on the same terms, the index and the entity effects, under the same
    loss. ``"historical"`` is each entity's own quantile, or mean, so far.

    Examples
    --------
    >>> from fcqr import PanelFCQuantReg
    >>> from fcqr.datasets import simulate
    >>> sample = simulate(1, n_entities=30, n_periods=80, seed=1)
    >>> model = PanelFCQuantReg.from_formula(
    ...     "y ~ x1 + x2", sample.data, entity="entity", index="z", time="time"
    ... )
    >>> backtest = model.fit().backtest(start=61, step=10)
    >>> backtest.scores["loss"].sort_values().index.tolist()
    ['model', 'linear', 'historical']
    """

    response: str
    entities: pd.Index
    periods: pd.Index
    entity: Ints  # (n,) positions among those
    period: Ints
    weights: Floats
    actual: Floats
    levels: Floats  # NaN for the mean
    values: Floats  # (methods, levels, n)
    lead: int
    refits: int
    hindsight: tuple[str, ...] = ()  # the terms that read later periods

    def __repr__(self) -> str:
        return f"<Backtest: {len(self.actual):,} outcomes of {self.response}, {self.refits} refits>"

    @property
    def forecasts(self) -> pd.DataFrame:
        """The model's, with columns ``entity``, ``time``, ``q``, ``actual`` and ``forecast``.

        ``time`` is the period of the regressors, at which the forecast is made. ``q`` is NaN for
        the mean. The rivals' forecasts follow, in ``linear`` and ``historical``.
        """
        row = np.arange(len(self.actual)).repeat(len(self.levels))
        keys = {"entity": self.entities[self.entity[row]], "time": self.periods[self.period[row]]}
        known = {"q": np.tile(self.levels, len(self.actual)), "actual": self.actual[row]}
        names = ("forecast", *METHODS[1:])
        return pd.DataFrame(
            keys | known | {n: v.T.ravel() for n, v in zip(names, self.values)}, copy=True
        )

    @property
    def scores(self) -> pd.DataFrame:
        """By method, and by level if there are several.

        ``loss`` is the mean check loss or squared error, and ``below`` the share of outcomes below
        the forecast. ``pvalue`` tests that the loss equals the model's, allowing for shared shocks
        and overlap. It is NaN for the model itself, and where the periods span under two horizons.
        """
        losses, period = self._losses, np.unique(self.period, return_inverse=True)[1]
        pvalues = np.full(losses.shape[:2], np.nan)
        for m, k in np.ndindex(pvalues[1:].shape):
            gaps = losses[m + 1, k] - losses[0, k]
            pvalues[m + 1, k] = equal_loss(gaps, self.weights, period, self.lead)
        loss, below = (np.average(v, 2, self.weights) for v in (losses, self.actual < self.values))
        index = pd.MultiIndex.from_product([METHODS, self.levels], names=["method", "q"])
        frame = pd.DataFrame(
            {"loss": loss.ravel(), "below": below.ravel(), "pvalue": pvalues.ravel()}, index
        )
        return frame if len(self.levels) > 1 else frame.droplevel("q")

    @property
    def by_entity(self) -> pd.DataFrame:
        """The model's ``loss`` and share ``below`` by entity, and by level if there are several.

        ``pvalue`` tests that the share is ``q``, and allows for outcomes that come in runs. It is
        NaN for the mean.
        """
        seen, entity = np.unique(self.entity, return_inverse=True)
        total, columns = np.bincount(entity, self.weights), []
        for q, loss, forecast in zip(self.levels, self._losses[0], self.values[0], strict=True):
            below = self.actual < forecast
            means = [np.bincount(entity, self.weights * each) / total for each in (loss, below)]
            columns.append([*means, right_share(below, self.weights, entity, q, self.lead)])
        keys = [self.entities[seen], self.levels]
        index = pd.MultiIndex.from_product(keys, names=["entity", "q"])
        values = np.moveaxis(np.array(columns), 2, 0).reshape(len(index), -1)
        frame = pd.DataFrame(values, index, ["loss", "below", "pvalue"])
        return frame if len(self.levels) > 1 else frame.droplevel("q")

    @property
    def _losses(self) -> Floats:
        losses = [SquaredLoss() if np.isnan(q) else CheckLoss(q) for q in self.levels]
        errors = (self.actual - self.values).swapaxes(0, 1)
        return np.stack([loss.value(each) for loss, each in zip(losses, errors)], axis=1)

    @property
    def _record(self) -> Record:
        from fcqr.reports.summaries.backtest import Record

        first, last = self.periods[[self.period.min(), self.period.max()]].astype(str)
        design = (
            f"{len(self.actual):,} forecasts were made from {first} to {last}. The whole analysis "
            f"was run {self.refits} time{'s' * (self.refits > 1)}, each on the outcomes then known."
        )
        if self.hindsight:
            design += f" {on_hindsight(self.hindsight)}"
        scores = self.scores.to_numpy().reshape(len(METHODS), len(self.levels), -1)
        return Record(self.response, self.levels, scores, self.by_entity, design)

    def summary(self) -> Summary:
        """Say whether the model beats its rivals, and tabulate the scores."""
        from fcqr.reports.summaries.backtest import summarise_backtest

        return summarise_backtest(self._record, METHODS)

    def plot(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Plot the loss that the model has saved against each rival, as the periods add up."""
        from fcqr.reports.plots.backtests import gains

        losses, (used, period) = self._losses, np.unique(self.period, return_inverse=True)
        saved = (losses[1:] - losses[0]) * self.weights / self.weights.sum()
        paths = np.apply_along_axis(lambda row: np.bincount(period, row).cumsum(), 2, saved)
        return gains(paths, self.periods[used], self.levels, METHODS[1:], figsize)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the forecasts and the outcomes to a file for :func:`fcqr.load`."""
        storage.save_backtest(path, self)
