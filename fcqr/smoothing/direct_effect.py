"""A group's entity effects and the direct effect of the index, fitted once its slopes are known.

A window's intercept follows whatever the entities share at those index values, common shocks
included. That protects the slopes, but predicts badly, and leaves a tail quantile too near the
median. So under constant effects they are fitted again, with a direct effect that is a line
unless the data show a curve.
"""

from __future__ import annotations

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import centred, entity_medians, row_weights, typical_size
from fcqr.runtime import Runner
from fcqr.smoothing.basis import NaturalSplines
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.nuisance import Nuisance
from fcqr.solvers.dispatch import solve_design
from fcqr.solvers.twoway import TwoWayDesign


class DirectEffectFit:
    """The fit of ``panel``, in which only ``x`` and entity effects are left, on so many ``knots``.

    ``curves`` ``(n, d)`` are each row's slopes. The direct effect is that of regressors at their
    means, so that it takes none of the curves' bends. Any ``further`` columns are fitted with it.
    """

    def __init__(
        self,
        panel: Panel,
        curves: Floats,
        knots: int,
        estimator: Estimator,
        runner: Runner,
        further: Floats | None = None,
    ) -> None:
        self.splines, self._ends = NaturalSplines(panel.z, knots), (panel.z.min(), panel.z.max())
        weights, known = row_weights(panel), np.isfinite(curves)
        self.centre = np.average(panel.x, axis=0, weights=weights)
        # A row that no window identifies takes the mean slopes.
        curves = np.where(known, curves, np.nansum(curves, axis=0) / known.sum(axis=0).clip(1))
        y = panel.y - np.einsum("nd,nd->n", panel.x - self.centre, curves)
        further = np.empty((panel.nobs, 0)) if further is None else further
        values, codes = panel.index_ranks
        columns = np.hstack([further, self.splines(values)[codes, 1:]])
        design = TwoWayDesign(Nuisance(panel).sets, dense=centred(panel, columns).T)
        within = y - entity_medians(panel, y)[panel.entity]
        unit = typical_size(within)
        coef = unit * solve_design(
            design, within / unit, weights, estimator.loss, estimator.solver, runner
        )
        shared = coef[design.shared]
        self.further, direct = np.split(shared, [further.shape[1]])
        self._direct = np.append(0, direct)
        self._levels = panel.entity_means(y - within + design.times(coef) - columns @ shared)

    def effects(self, entity: Ints, at: Floats, slopes: Floats) -> Floats:
        """Each row's entity effect and direct effect, at regressors of zero, given its ``slopes``.

        The direct effect is held beyond the group's own range of the index.
        """
        values, codes = np.unique(np.clip(at, *self._ends), return_inverse=True)
        direct = (self.splines(values) @ self._direct)[codes]
        return np.asarray(self._levels[entity] + direct - slopes @ self.centre)
