"""Standard errors, intervals, bands and tests for one group's pooled curves."""

from fcqr.inference.controls import control_effects
from fcqr.inference.covariance import COVARIANCES, DEFAULT_COV_TYPE, Covariance
from fcqr.inference.group import GroupInference, dependence_note
from fcqr.inference.records import AverageEffects, Constancy, Pointwise

__all__ = [
    "COVARIANCES",
    "DEFAULT_COV_TYPE",
    "AverageEffects",
    "Constancy",
    "Covariance",
    "GroupInference",
    "Pointwise",
    "control_effects",
    "dependence_note",
]
