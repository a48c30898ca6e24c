"""Standard errors, intervals, bands and tests for the groups' pooled curves."""

from fcqr.inference.covariance import COVARIANCES, Covariance
from fcqr.inference.group import GroupInference
from fcqr.inference.influential import Carriers
from fcqr.inference.joint import Joint, joint
from fcqr.inference.records import AverageEffects, Constancy, Pointwise
from fcqr.inference.selection import CHOICES
from fcqr.inference.whole import FitInference

__all__ = [
    "CHOICES",
    "COVARIANCES",
    "AverageEffects",
    "Carriers",
    "Constancy",
    "Covariance",
    "FitInference",
    "GroupInference",
    "Joint",
    "Pointwise",
    "joint",
]
