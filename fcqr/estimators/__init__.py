"""The estimators, each behind the interface `Solution`."""

from fcqr.estimators.kernel.solution import KernelSolution
from fcqr.estimators.leave_out.solution import LeaveOutSolution
from fcqr.estimators.solution import Solution
from fcqr.fitting import pipeline
from fcqr.fitting.state import Fit

__all__ = ["Solution", "solve"]


def solve(fit: Fit) -> Solution:
    """The estimator that ``fit`` calls for."""
    if fit.options.leaves_out:
        return LeaveOutSolution(fit)
    return KernelSolution(fit, pipeline.group_curves(fit))
