"""Results from a saved file."""

from __future__ import annotations

import os

from fcqr.files import storage
from fcqr.results.backtest import Backtest
from fcqr.results.backtests import HorizonBacktest
from fcqr.results.grouped import PanelResults
from fcqr.results.horizons import HorizonResults, by_horizon
from fcqr.results.quantiles import MultiQuantileResults
from fcqr.results.thresholds import ThresholdResults

Loaded = (
    PanelResults
    | MultiQuantileResults
    | HorizonResults
    | ThresholdResults
    | Backtest
    | HorizonBacktest
)


def load(path: str | os.PathLike[str]) -> Loaded:
    """Read results that ``save`` wrote, in this release or an earlier one.

    The file holds arrays and JSON, and neither loading nor predicting runs code from it.

    Raises
    ------
    fcqr.exceptions.FileFormatError
        If the file is damaged, is not a results file, or needs a newer release.
    """
    return storage.read(path, _build)


def _build(saved: storage.Saved) -> Loaded:
    if saved.content == "fit" and saved.estimates[0].fit.steps:
        return ThresholdResults._around(saved.estimates[0])
    results, parts = list(map(PanelResults._around, saved.estimates)), saved.parts
    if saved.content == "backtest":
        return Backtest(**parts)
    if saved.content == "backtests":
        return HorizonBacktest({h: Backtest(**each) for h, each in parts["records"].items()})
    if saved.content == "horizons":
        fits: dict[int, list[PanelResults]] = {}
        for horizon, each in zip(parts["horizons"], results, strict=True):
            fits.setdefault(horizon, []).append(each)
        return by_horizon(parts["data"], parts["response"], fits, parts["several"])
    return MultiQuantileResults(results) if saved.content == "quantiles" else results[0]
