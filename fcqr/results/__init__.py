"""Labelled views of a fit: frames, summaries, plots and files."""

from fcqr.results.backtest import Backtest
from fcqr.results.backtests import HorizonBacktest
from fcqr.results.flat import FlatResults
from fcqr.results.grouped import PanelResults
from fcqr.results.horizons import HorizonResults
from fcqr.results.loading import load
from fcqr.results.preliminary import PreliminaryResults
from fcqr.results.quantiles import MultiQuantileResults
from fcqr.results.thresholds import ThresholdResults

__all__ = [
    "Backtest",
    "FlatResults",
    "HorizonBacktest",
    "HorizonResults",
    "MultiQuantileResults",
    "PanelResults",
    "PreliminaryResults",
    "ThresholdResults",
    "load",
]
