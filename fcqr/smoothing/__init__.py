"""Domains, designs, per-entity and pooled local fits, and the choice of bandwidths."""

from fcqr.smoothing.domain import Domain, IndexDomain, LevelDomain, PointDomain
from fcqr.smoothing.entity import EntitySmoother, entity_curves
from fcqr.smoothing.entity_cv import entity_bandwidth
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.first_stage import FirstStage
from fcqr.smoothing.group_curve import PooledCurve
from fcqr.smoothing.groups import add_halves, first_stage_of, pooled_curves
from fcqr.smoothing.kernels import KERNELS
from fcqr.smoothing.nuisance import Effects, Nuisance
from fcqr.smoothing.pooled_cv import Validation
from fcqr.smoothing.programs import entity_program
from fcqr.smoothing.records import BandwidthChoice, EntityCurves, LocalFits, LocalProblem, Shape

__all__ = [
    "KERNELS",
    "BandwidthChoice",
    "Domain",
    "Effects",
    "EntityCurves",
    "EntitySmoother",
    "Estimator",
    "FirstStage",
    "IndexDomain",
    "LevelDomain",
    "LocalFits",
    "LocalProblem",
    "Nuisance",
    "PointDomain",
    "PooledCurve",
    "Shape",
    "Validation",
    "add_halves",
    "entity_bandwidth",
    "entity_curves",
    "entity_program",
    "first_stage_of",
    "pooled_curves",
]
