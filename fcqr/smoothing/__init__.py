"""Domains, designs, per-entity and pooled local fits, and the choice of bandwidths."""

from fcqr.smoothing.domain import Domain, IndexDomain, LevelDomain, PointDomain
from fcqr.smoothing.entity import EntitySmoother, entity_curves
from fcqr.smoothing.entity_cv import entity_bandwidth
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.global_fit import GlobalFit
from fcqr.smoothing.group_curve import PooledCurve
from fcqr.smoothing.groups import add_halves, global_fit_of, pooled_curves, within_remainder
from fcqr.smoothing.kernels import KERNELS
from fcqr.smoothing.leave_out import LeaveOut
from fcqr.smoothing.nuisance import GlobalEstimates, Nuisance
from fcqr.smoothing.pooled_cv import Validation
from fcqr.smoothing.programs import entity_program
from fcqr.smoothing.records import (
    BandwidthChoice,
    DirectEffect,
    EntityCurves,
    LocalFits,
    LocalProblem,
)

__all__ = [
    "KERNELS",
    "BandwidthChoice",
    "Domain",
    "DirectEffect",
    "EntityCurves",
    "EntitySmoother",
    "Estimator",
    "GlobalEstimates",
    "GlobalFit",
    "IndexDomain",
    "LeaveOut",
    "LevelDomain",
    "LocalFits",
    "LocalProblem",
    "Nuisance",
    "PointDomain",
    "PooledCurve",
    "Validation",
    "add_halves",
    "entity_bandwidth",
    "entity_curves",
    "entity_program",
    "global_fit_of",
    "pooled_curves",
    "within_remainder",
]
