"""Standard errors, intervals, bands and tests for one group's pooled curves."""

from fcqr.inference.covariance import COVARIANCES, Covariance
from fcqr.inference.group import GroupInference, dependence_note
from fcqr.inference.records import AverageEffects, Constancy, Pointwise

__all__ = [
    "COVARIANCES",
    "AverageEffects",
    "Constancy",
    "Covariance",
    "GroupInference",
    "Pointwise",
    "dependence_note",
]
