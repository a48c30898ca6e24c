"""What the coefficients run over: an index, the quantile level, or nothing.

Every model solves local polynomial fits at the points of its domain. Without an index the
polynomial is a constant and the bandwidth is infinite, so one window holds all the rows.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from fcqr._typing import Floats, Kernel
from fcqr.panel.arrays import Panel
from fcqr.smoothing.grids import index_grid, index_points, spread_points
from fcqr.smoothing.kernels import KERNELS, UNIFORM, KernelShape
from fcqr.smoothing.quadrature import index_nodes, level_nodes
from fcqr.smoothing.records import BandwidthChoice
from fcqr.solvers.loss import CheckLoss, Loss

#: Points ``(G,)`` and the share of the whole that each stands for.
Quadrature = tuple[Floats, Floats]

_GRID_POINTS = 41  # enough for a plotted curve to look smooth
# Distances integrate over the index's distinct values, or over its quantiles if it has more. The
# benchmark finds that those change a distance by far less than its noise.
_MOST_DISTANCE_VALUES, _DISTANCE_QUANTILES = 128, 40
# Past this many distinct index values, rows get curves interpolated between knots.
_MOST_EXACT_VALUES, _KNOTS = 400, 129
# Neighbouring levels say much the same, so a few carry the distances, and fewer the search.
_DISTANCE_LEVELS, _SEARCH_LEVELS = 17, 5
_MEDIAN = 0.5


class Domain(ABC):
    """The points at which a model has coefficients, and the problem that each one poses."""

    #: The degree of the local polynomial.
    degree: ClassVar[int] = 0
    #: The model's name, with a place for the loss's target.
    title: ClassVar[str] = "Linear Panel {} Regression with Groups"

    @property
    def kernel(self) -> KernelShape:
        """The weights within a window."""
        return UNIFORM

    @property
    def of_mean(self) -> Domain:
        """That of the same model for the mean."""
        return self

    def bandwidth(
        self, asked: Literal["cv"] | float, cross_validate: Callable[[], BandwidthChoice]
    ) -> BandwidthChoice:
        """The bandwidth for an option's value."""
        return BandwidthChoice(math.inf)

    def subtracts_effects(self, entity_effects: str) -> bool:
        """Whether entity effects are subtracted first. A local constant is constant as it is."""
        return False

    def loss_at(self, loss: Loss, at: float) -> Loss:
        """The loss that is minimised at the point ``at``."""
        return loss

    def search_losses(self, loss: Loss) -> tuple[Loss, ...]:
        """The losses whose sum judges a grouping."""
        return (loss,)

    def extreme_level(self, loss: Loss) -> tuple[str, float]:
        """The option that sets the level furthest from the median, and its value."""
        return "q", loss.q

    @abstractmethod
    def support(self, panel: Panel) -> tuple[float, float]:
        """The least and greatest points that ``panel`` speaks for."""

    @abstractmethod
    def grid(self, panel: Panel) -> Floats:
        """The default points of tables and plots."""

    @abstractmethod
    def distance_rule(self, panel: Panel) -> Quadrature:
        """The rule that integrates the distance between two entities' curves."""

    @abstractmethod
    def quadrature(self, panel: Panel, bandwidth: float) -> Quadrature:
        """A rule with few points for the average of a curve smoothed at ``bandwidth``."""

    def distribution(self, panel: Panel) -> Quadrature:
        """The rule that defines that average."""
        return self.quadrature(panel, math.inf)

    @abstractmethod
    def knots(self, panel: Panel) -> Floats:
        """The points that are solved to give the rows their fitted values."""

    def locate(self, panel: Panel) -> Floats:
        """The point of each row's fitted value."""
        return np.repeat(self.knots(panel), panel.nobs)

    def interpolates(self, panel: Panel) -> bool:
        """Whether a row's curves are read off between the knots."""
        return False


@dataclass(frozen=True)
class IndexDomain(Domain):
    """Curves in an index, by local linear fits under the kernel ``kernel_name``."""

    kernel_name: Kernel = "gaussian"

    degree = 1
    title = "Functional-Coefficient Panel {} Regression"

    @property
    def kernel(self) -> KernelShape:
        return KERNELS[self.kernel_name]

    def bandwidth(
        self, asked: Literal["cv"] | float, cross_validate: Callable[[], BandwidthChoice]
    ) -> BandwidthChoice:
        return cross_validate() if asked == "cv" else BandwidthChoice(float(asked))

    def subtracts_effects(self, entity_effects: str) -> bool:
        return entity_effects != "varying"

    def support(self, panel: Panel) -> tuple[float, float]:
        return float(panel.z.min()), float(panel.z.max())

    def grid(self, panel: Panel) -> Floats:
        return index_grid(panel.z, _GRID_POINTS)

    def distance_rule(self, panel: Panel) -> Quadrature:
        exact = len(panel.index_ranks[0]) <= _MOST_DISTANCE_VALUES
        return index_points(panel.z, _MOST_DISTANCE_VALUES if exact else _DISTANCE_QUANTILES)

    def quadrature(self, panel: Panel, bandwidth: float) -> Quadrature:
        return index_nodes(panel.z, bandwidth, panel.weights)

    def distribution(self, panel: Panel) -> Quadrature:
        values, codes = panel.index_ranks
        mass = np.bincount(codes, panel.weights)
        return values, mass / mass.sum()

    def knots(self, panel: Panel) -> Floats:
        return spread_points(panel.z, _KNOTS) if self.interpolates(panel) else panel.index_ranks[0]

    def locate(self, panel: Panel) -> Floats:
        return panel.z

    def interpolates(self, panel: Panel) -> bool:
        return len(panel.index_ranks[0]) > _MOST_EXACT_VALUES


@dataclass(frozen=True)
class LevelDomain(Domain):
    """Curves in the quantile level, from ``trim`` to ``1 - trim``. Rows get the median."""

    trim: float = 0.1

    @property
    def of_mean(self) -> Domain:
        return PointDomain()

    def loss_at(self, loss: Loss, at: float) -> Loss:
        return CheckLoss(float(at))

    def search_losses(self, loss: Loss) -> tuple[Loss, ...]:
        return tuple(map(CheckLoss, self._levels(_SEARCH_LEVELS).tolist()))

    def extreme_level(self, loss: Loss) -> tuple[str, float]:
        return "trim", self.trim

    def support(self, panel: Panel) -> tuple[float, float]:
        return self.trim, 1 - self.trim

    def grid(self, panel: Panel) -> Floats:
        return self._levels(_GRID_POINTS).round(12)

    def distance_rule(self, panel: Panel) -> Quadrature:
        """The trapezoid rule, divided by the range's length."""
        mass = np.ones(_DISTANCE_LEVELS)
        mass[[0, -1]] = 0.5
        return self._levels(len(mass)).round(12), mass / mass.sum()

    def quadrature(self, panel: Panel, bandwidth: float) -> Quadrature:
        return level_nodes(self.trim)

    def knots(self, panel: Panel) -> Floats:
        return np.array([_MEDIAN])

    def _levels(self, count: int) -> Floats:
        return np.linspace(self.trim, 1 - self.trim, count)


@dataclass(frozen=True)
class PointDomain(Domain):
    """Coefficients that do not change: a single point, called zero."""

    def support(self, panel: Panel) -> tuple[float, float]:
        return 0.0, 0.0

    def grid(self, panel: Panel) -> Floats:
        return np.zeros(1)

    def distance_rule(self, panel: Panel) -> Quadrature:
        return np.zeros(1), np.ones(1)

    def quadrature(self, panel: Panel, bandwidth: float) -> Quadrature:
        return self.distance_rule(panel)

    def knots(self, panel: Panel) -> Floats:
        return np.zeros(1)
