"""The interface behind which every estimator stands. Results, summaries and plots use only this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fcqr._typing import Bools, Floats, Ints
from fcqr.inference.influences import Influences
from fcqr.panel import Panel
from fcqr.runtime import Runner

if TYPE_CHECKING:
    import cvxpy


class Solution(ABC):
    """A fit, ready to be evaluated. Groups and entities are codes from zero."""

    runner: Runner

    @abstractmethod
    def coef(self, group: int, at: Floats) -> Floats:
        """``(G, d)``: the plain estimates of a group's terms at the points ``at``."""

    @abstractmethod
    def coef_by_row(self, group: int, at: Floats) -> Floats:
        """The same as fitted values take them: at any number of points, and held at the ends."""

    @abstractmethod
    def influences(self) -> Influences:
        """The same estimates with each row's influence on them, which take far longer."""

    @abstractmethod
    def nodes(self, groups: Sequence[int], rows: Panel) -> tuple[Floats, Floats]:
        """Points, and their shares, that average the curves of ``groups`` over these ``rows``."""

    @abstractmethod
    def evaluate(self, entity: Ints, rows: Panel, at: Floats) -> Floats:
        """Predictions for ``rows``, and the entity effects within them, ``(2, n)``.

        Only the columns and periods of ``rows`` are read, and all of ``at`` has one loss.
        """

    @abstractmethod
    def misses(self, fitted: Floats) -> Floats:
        """``(2, n)``: the residuals about the ``fitted`` values, and about the effects alone."""

    @abstractmethod
    def settles(self, entity: Ints, rows: Panel) -> Bools:
        """Whether the fit has the effects that each row needs."""

    @abstractmethod
    def extrapolates(self, entity: Ints, at: Floats) -> Bools:
        """Whether each row's entity effect would be carried far beyond its entity's data."""

    @abstractmethod
    def held_ends(self, entity: Ints, rows: Panel) -> Floats:
        """What predictions gain if the slopes are held in the outer shares of the index."""

    @abstractmethod
    def entity_residuals(self) -> tuple[Floats, int] | None:
        """Residuals that show entities' own slopes, if the usual ones do not.

        With them comes the degree of the polynomial in the index that each entity was given.
        """

    @abstractmethod
    def time_effects(self) -> tuple[Floats, Ints, Ints]:
        """The effects ``(T, 1 or K)``; and each row's period and column among those."""

    @abstractmethod
    def loadings(self) -> Floats:
        """``(N, r)``: under the fit's own loss. Time effects hold their mean, if there are any."""

    @abstractmethod
    def program(self, group: int, at: float) -> cvxpy.Problem:
        """The problem behind a group's estimate at one point."""

    @abstractmethod
    def global_program(self, at: float | None) -> cvxpy.Problem | None:
        """That of the global fit, if there is one, under the loss at ``at`` or the usual one."""


class InstrumentEvidence(ABC):
    """What a solution with instruments also gives. First axes run over the groups."""

    @abstractmethod
    def strength(self) -> Floats:
        """``(K, p, 1 or 4)``: each endogenous term's F; for a curve, by thirds of the index."""

    @abstractmethod
    def relevance(self) -> Floats:
        """``(K,)``: the share of that strength which is left at the quantile; 1 for the mean."""

    @abstractmethod
    def overidentification(self) -> Floats:
        """``(K, 3)``: the statistic, its degrees of freedom and its p-value."""

    @abstractmethod
    def anderson_rubin(self, at: float, alpha: float, near: Floats) -> list[Floats]:
        """Intervals ``(k, 2)``, under the loss at ``at``. ``near`` has estimates and errors."""
