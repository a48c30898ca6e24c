"""Labelled views of a fit: frames, summaries, plots and files."""

from fcqr.results.grouped import PanelResults
from fcqr.results.loading import load
from fcqr.results.preliminary import PreliminaryResults
from fcqr.results.quantiles import MultiQuantileResults

__all__ = ["MultiQuantileResults", "PanelResults", "PreliminaryResults", "load"]
