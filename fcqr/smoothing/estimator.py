"""The parts that make a model's local problems."""

from __future__ import annotations

from dataclasses import dataclass

from fcqr.smoothing.domain import Domain, IndexDomain
from fcqr.solvers.loss import CheckLoss, Loss


@dataclass(frozen=True)
class Estimator:
    """A loss, minimised at each point of a domain by ``solver``.

    Where the domain sets the loss at each point, ``loss`` is that of the fitted values.
    """

    loss: Loss = CheckLoss()
    domain: Domain = IndexDomain()
    solver: str = "auto"
    #: Whether entity effects are subtracted first, and not left to vary with the index.
    constant_effects: bool = False

    def loss_at(self, at: float) -> Loss:
        return self.domain.loss_at(self.loss, at)

    @property
    def search_losses(self) -> tuple[Loss, ...]:
        return self.domain.search_losses(self.loss)

    @property
    def loss_varies(self) -> bool:
        """Whether the domain's points have different losses."""
        return self.search_losses != (self.loss,)
