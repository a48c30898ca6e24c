"""The losses. Each knows its value, its derivatives, its program and its solvers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.solvers.blocks import BlockDesign, batch_least_squares
from fcqr.solvers.entity_simplex import entity_simplex
from fcqr.solvers.interior import interior_point
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.pooled_simplex import PooledSimplex
from fcqr.solvers.screened import ScreenedSimplex
from fcqr.solvers.twoway import TwoWayDesign

#: Takes row weights, a loss and the shared columns' Gram matrix. Returns the shared and the own
#: coefficients, and whether they passed the check of optimality.
BlockSolver = Callable[[Floats, "Loss", Floats], tuple[Floats, Floats, bool]]

# The rounded corner covers this share, times T**(-1/3), of the residuals on the quantile's thinner
# side. That is the rate of Hall and Sheather's bandwidth; the cap leaves some rows outside it.
_CORNER_SHARE, _MOST_CORNER_SHARE = 2.5, 0.8
# Tied residuals would close the corner, and leave Newton steps no curvature.
_NARROWEST_CORNER = 0.15
# No residual is this many error scales from zero, so the rounded loss is all parabola.
_ALL_CORNER = 1e6


class Derivatives(NamedTuple):
    """A loss's first two derivatives at each row, and the summed variance of the first."""

    score: Floats
    curvature: Floats
    score_variance: float


class Loss(ABC):
    """What a fit minimises, summed over weighted rows."""

    #: What the fit estimates, and the name of the share of loss that it saves.
    target: ClassVar[str]
    fit_measure: ClassVar[str]
    #: Multiplying a residual by ``c`` multiplies its loss by ``c**power``.
    power: ClassVar[int]
    #: A row with less than this share of a window's largest weight cannot move the solution.
    negligible: ClassVar[float]
    #: The cvxpy solvers to try, in order.
    cvxpy_solvers: ClassVar[tuple[str, ...]]
    #: The share of the loss's slope that falls on positive residuals; a half if it is symmetric.
    q: float

    @abstractmethod
    def value(self, resid: Floats) -> Floats:
        """Each residual's loss."""

    @abstractmethod
    def costs(self, weights: Floats) -> tuple[Floats, ...]:
        """The costs that state this loss in :func:`~fcqr.solvers.program.state_problem`."""

    @abstractmethod
    def centres(self, values: Floats, weights: Floats, starts: Ints) -> Floats:
        """The constant with the least loss, for each entity. Its ``values`` are in rising order."""

    @abstractmethod
    def derivatives(self, resid: Floats, score: Floats, curvature: Floats) -> Derivatives:
        """The derivatives, given the ``score`` and ``curvature`` of the rounded check loss."""

    @abstractmethod
    def corner(self, resid: Floats, length: float) -> float:
        """The half-width at which the rounded check loss stands for this one.

        ``resid`` and the answer are in error scales; entities have about ``length`` rows.
        """

    @property
    @abstractmethod
    def floor(self) -> float:
        """A rounded loss far below any real fit's, for one row and in error scales."""

    @abstractmethod
    def solve_batch(
        self, design: Floats, y: Floats, weights: Floats, losses: Sequence[Loss]
    ) -> tuple[Floats, Bools]:
        """Solve the arrays of :func:`entity_simplex`, under ``losses`` of this kind."""

    @abstractmethod
    def block_solver(self, design: BlockDesign) -> BlockSolver:
        """A solver of ``design`` under any weights and any loss of this kind."""

    @abstractmethod
    def solve_two_way(
        self, design: TwoWayDesign, y: Floats, weights: Floats
    ) -> tuple[Floats, bool]:
        """The coefficients of ``design``, and whether they passed the check of optimality."""


@dataclass(frozen=True)
class CheckLoss(Loss):
    """Koenker and Bassett's loss, whose minimiser is the quantile ``q``."""

    q: float = 0.5

    target = "Quantile"
    fit_measure = "Pseudo R-squared"
    power = 1
    negligible = 1e-10  # the solution is a vertex, and its check allows ten times as much
    cvxpy_solvers = ("SCIPY", "CLARABEL")

    def value(self, resid: Floats) -> Floats:
        return resid * (self.q - (resid < 0))

    def costs(self, weights: Floats) -> tuple[Floats, ...]:
        return self.q * weights, (1 - self.q) * weights

    def centres(self, values: Floats, weights: Floats, starts: Ints) -> Floats:
        mass = np.concatenate([[0], np.cumsum(weights)])
        wanted = mass[starts[:-1]] + self.q * np.diff(mass[starts])
        return values[(np.searchsorted(mass, wanted) - 1).clip(starts[:-1], starts[1:] - 1)]

    def derivatives(self, resid: Floats, score: Floats, curvature: Floats) -> Derivatives:
        return Derivatives(score, curvature, self.q * (1 - self.q) * len(resid))

    def corner(self, resid: Floats, length: float) -> float:
        share = min(_MOST_CORNER_SHARE, _CORNER_SHARE * length ** (-1 / 3))
        reach = share * min(self.q, 1 - self.q)
        low, high = np.quantile(resid, [self.q - reach, self.q + reach])
        return float(max((high - low) / 2, _NARROWEST_CORNER))

    @property
    def floor(self) -> float:
        return 1e-2 * self.q * (1 - self.q)

    def solve_batch(
        self, design: Floats, y: Floats, weights: Floats, losses: Sequence[Loss]
    ) -> tuple[Floats, Bools]:
        return entity_simplex(design, y, weights, np.array([loss.q for loss in losses]))

    def block_solver(self, design: BlockDesign) -> BlockSolver:
        simplex = (ScreenedSimplex if len(design.starts) == 2 else PooledSimplex)(design)
        return lambda weights, loss, gram: simplex.solve(weights, loss.q, gram)

    def solve_two_way(
        self, design: TwoWayDesign, y: Floats, weights: Floats
    ) -> tuple[Floats, bool]:
        return interior_point(design, y, weights, self.q)


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """Least squares, whose minimiser is the mean."""

    target = "Mean"
    fit_measure = "R-squared (within)"
    power = 2
    negligible = 0.0
    cvxpy_solvers = ("CLARABEL",)
    q = 0.5

    def value(self, resid: Floats) -> Floats:
        return resid**2

    def costs(self, weights: Floats) -> tuple[Floats, ...]:
        return (weights,)

    def centres(self, values: Floats, weights: Floats, starts: Ints) -> Floats:
        firsts = starts[:-1]
        return np.add.reduceat(weights * values, firsts) / np.add.reduceat(weights, firsts)

    def derivatives(self, resid: Floats, score: Floats, curvature: Floats) -> Derivatives:
        return Derivatives(2 * resid, np.full(len(resid), 2.0), float(np.sum((2 * resid) ** 2)))

    def corner(self, resid: Floats, length: float) -> float:
        return _ALL_CORNER

    @property
    def floor(self) -> float:
        return 1e-3 / _ALL_CORNER

    def solve_batch(
        self, design: Floats, y: Floats, weights: Floats, losses: Sequence[Loss]
    ) -> tuple[Floats, Bools]:
        coef = batch_least_squares(design, y, weights)
        return coef, np.ones(coef.shape[:2], dtype=bool)

    def block_solver(self, design: BlockDesign) -> BlockSolver:
        return lambda weights, loss, gram: (*design.least_squares(weights), True)

    def solve_two_way(
        self, design: TwoWayDesign, y: Floats, weights: Floats
    ) -> tuple[Floats, bool]:
        return NormalEquations(design, weights).least_squares(y), True
