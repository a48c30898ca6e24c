"""The estimators, each behind the interface `Solution`."""

from fcqr.estimators.instruments.solution import InstrumentedSolution
from fcqr.estimators.leave_out.solution import smoothed
from fcqr.estimators.solution import InstrumentEvidence, Solution
from fcqr.estimators.steps.solution import StepSolution
from fcqr.fitting import pipeline
from fcqr.fitting.state import Fit

__all__ = ["InstrumentEvidence", "Solution", "solve"]


def solve(fit: Fit) -> Solution:
    """The estimator that ``fit`` calls for."""
    if fit.data.panel.endogenous:
        return InstrumentedSolution(fit, pipeline.group_curves(fit))
    return StepSolution.of(fit) if fit.steps else smoothed(fit)
