"""A real panel of house prices, and the paper's simulated panels."""

from fcqr.datasets._designs import SimulatedPanel, simulate
from fcqr.datasets._texas import load_texas_housing

__all__ = ["SimulatedPanel", "load_texas_housing", "simulate"]
