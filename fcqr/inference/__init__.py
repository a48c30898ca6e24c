"""Standard errors, intervals, bands and tests for one group's pooled curves."""

from fcqr.inference.group import GroupInference, dependence_note
from fcqr.inference.periods import check_cov_type
from fcqr.inference.records import AverageEffects, Constancy, Pointwise

__all__ = [
    "AverageEffects",
    "Constancy",
    "GroupInference",
    "Pointwise",
    "check_cov_type",
    "dependence_note",
]
