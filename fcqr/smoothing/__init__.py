"""Kernels, per-entity and pooled local fits, and the choice of bandwidths."""

from fcqr.smoothing.entity import EntitySmoother, entity_curves
from fcqr.smoothing.entity_cv import entity_bandwidth
from fcqr.smoothing.grids import default_grid, index_points
from fcqr.smoothing.kernels import KERNELS, kernel_weights
from fcqr.smoothing.pooled import PooledCurve
from fcqr.smoothing.pooled_cv import pooled_bandwidth
from fcqr.smoothing.programs import entity_program
from fcqr.smoothing.records import (
    BandwidthChoice,
    EntityCurves,
    Estimator,
    LocalFits,
    LocalProblem,
)

__all__ = [
    "KERNELS",
    "BandwidthChoice",
    "EntityCurves",
    "EntitySmoother",
    "Estimator",
    "LocalFits",
    "LocalProblem",
    "PooledCurve",
    "default_grid",
    "entity_bandwidth",
    "entity_curves",
    "entity_program",
    "index_points",
    "kernel_weights",
    "pooled_bandwidth",
]
