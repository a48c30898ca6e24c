"""Functional-coefficient quantile regression for panel data with latent groups."""

__version__ = "0.1.0"

from fcqr import datasets, exceptions, metrics, simulation
from fcqr.models import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg
from fcqr.results import MultiQuantileResults, PanelResults, PreliminaryResults, load

__all__ = [
    "MultiQuantileResults",
    "PanelFCQuantReg",
    "PanelFCReg",
    "PanelGroupQuantReg",
    "PanelResults",
    "PreliminaryResults",
    "datasets",
    "exceptions",
    "load",
    "metrics",
    "simulation",
]
