"""What an estimator supplies for inference: each estimate with every row's influence on it.

Intervals, bands, averages, contrasts and tests are built on this alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fcqr._typing import Bools, Floats, Ints
from fcqr.inference.covariance import Covariance
from fcqr.inference.errors import Errors
from fcqr.inference.estimate import Estimate
from fcqr.inference.sandwich import Influence
from fcqr.panel.arrays import Panel
from fcqr.runtime import Runner


class Points(NamedTuple):
    """A group's curves, solved at some points.

    Attributes
    ----------
    estimate
        Gives the estimate at one of them, by position, with scores for a covariance. The last
        argument asks for scores that can be multiplied with another fit's. Threads may share it.
    identified, lost
        The terms that have corrected estimates, and why any that have plain ones do not.
    is_plain
        Whether the corrected estimates come from the plain curves.
    """

    estimate: Callable[[int, Covariance, bool], Estimate]
    identified: Bools
    lost: str
    is_plain: bool


class GroupInfluences(ABC):
    """One group's part.

    Attributes
    ----------
    panel, rows
        The group's own rows, and their positions in the whole panel.
    identified
        The terms that those rows can estimate.
    nodes
        Points that stand for the group's index values or the levels, and their shares.
    is_local, loss_varies
        Whether a point rests on the rows near it, and whether each has a loss of its own.
    linked
        Whether its scores are for the whole panel's rows, and not for its own alone.
    """

    panel: Panel
    rows: Ints
    identified: Bools
    nodes: tuple[Floats, Floats]
    is_local: bool
    loss_varies: bool
    linked: bool
    errors: Errors
    runner: Runner

    @abstractmethod
    def solve(self, at: Floats) -> Points:
        """The curves at the points ``at``."""

    @abstractmethod
    def mean(self) -> Floats:
        """The plain curves' exact averages."""

    @abstractmethod
    def weights(self, influence: Influence) -> Floats:
        """An estimate's responses to the scores of its own sample, up to a factor by term."""

    def members(self, panel: Panel) -> Ints:
        """The group's entities in the whole ``panel``."""
        return panel.starts.searchsorted(self.rows[self.panel.starts[:-1]])


class Influences(ABC):
    """Those of all the ``groups`` of ``panel``, and of its controls if it has any."""

    panel: Panel
    groups: Sequence[GroupInfluences]
    control_errors: Errors | None

    @abstractmethod
    def controls(self, covariance: Covariance) -> Estimate:
        """The controls' coefficients, with scores for ``covariance``."""
