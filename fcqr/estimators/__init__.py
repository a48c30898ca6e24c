"""The estimators, each behind the interface `Solution`."""

from fcqr.estimators.leave_out.solution import smoothed
from fcqr.estimators.solution import Solution
from fcqr.estimators.steps.solution import StepSolution
from fcqr.fitting.state import Fit

__all__ = ["Solution", "solve"]


def solve(fit: Fit) -> Solution:
    """The estimator that ``fit`` calls for."""
    return StepSolution.of(fit) if fit.steps else smoothed(fit)
