"""Domains, designs, per-entity and pooled local fits, and the choice of bandwidths."""

from fcqr.smoothing.domain import Domain, IndexDomain, LevelDomain, PointDomain
from fcqr.smoothing.entity import EntitySmoother, entity_curves
from fcqr.smoothing.entity_cv import entity_bandwidth
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.kernels import KERNELS
from fcqr.smoothing.pooled import PooledCurve
from fcqr.smoothing.pooled_cv import pooled_bandwidth
from fcqr.smoothing.programs import entity_program
from fcqr.smoothing.records import BandwidthChoice, EntityCurves, LocalFits, LocalProblem

__all__ = [
    "KERNELS",
    "BandwidthChoice",
    "Domain",
    "EntityCurves",
    "EntitySmoother",
    "Estimator",
    "IndexDomain",
    "LevelDomain",
    "LocalFits",
    "LocalProblem",
    "PointDomain",
    "PooledCurve",
    "entity_bandwidth",
    "entity_curves",
    "entity_program",
    "pooled_bandwidth",
]
