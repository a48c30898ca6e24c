"""A group's entity effects and the direct effect of the index, fitted once its slopes are known.

A window's intercept follows whatever the entities share at those index values, common shocks
included. That protects the slopes, but predicts badly, and leaves a tail quantile too near the
median. So under constant effects they are fitted again, with a direct effect that is a line
unless the data show a curve. Flat slopes are fitted along with them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.runtime import Runner
from fcqr.smoothing.design import natural_splines
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.nuisance import Nuisance
from fcqr.smoothing.scaling import entity_medians, row_weights, spread, typical_size
from fcqr.solvers.dispatch import solve_design
from fcqr.solvers.program import by_entity, state_problem
from fcqr.solvers.twoway import TwoWayDesign

if TYPE_CHECKING:
    import cvxpy


class Baseline:
    """The fit of ``panel``, in which only ``x`` and entity effects are left, on so many ``knots``.

    ``curves`` ``(n, d)`` are each row's slopes, or ``None`` for flat ones. The direct effect is
    that of regressors at their means, so that it takes none of the curves' bends.
    """

    def __init__(
        self, panel: Panel, curves: Floats | None, knots: int, estimator: Estimator, runner: Runner
    ) -> None:
        self._panel, self._loss, weights = panel, estimator.loss, row_weights(panel)
        self._splines, self._ends = natural_splines(panel.z, knots), (panel.z.min(), panel.z.max())
        self.centre = np.average(panel.x, axis=0, weights=weights)
        x, scale = panel.x - self.centre, spread(panel, panel.x)
        if curves is not None:  # a row that no window identifies takes the mean slopes
            known = np.isfinite(curves)
            curves = np.where(known, curves, np.nansum(curves, axis=0) / known.sum(axis=0).clip(1))
        y = panel.y if curves is None else panel.y - np.einsum("nd,nd->n", x, curves)
        values, codes = panel.index_ranks
        columns = self._splines(values)[codes, 1:]
        columns = np.hstack([x / scale, columns]) if curves is None else columns
        design = TwoWayDesign(Nuisance(panel).sets, dense=panel.within(columns).T)
        within = y - entity_medians(panel, y)[panel.entity]
        unit = typical_size(within)
        coef = unit * solve_design(
            design, within / unit, weights, self._loss, estimator.solver, runner
        )
        shared = coef[design.shared]
        #: The flat slopes, if there are any.
        self.slopes = shared[: len(scale)] / scale if curves is None else None
        self._direct = np.append(0, shared[len(scale) * (curves is None) :])
        self._levels = panel.entity_means(y - within + design.times(coef) - columns @ shared)

    def effects(self, entity: Ints, at: Floats, slopes: Floats) -> Floats:
        """Each row's entity effect and direct effect, at regressors of zero, given its ``slopes``.

        The direct effect is held beyond the group's own range of the index.
        """
        values, codes = np.unique(np.clip(at, *self._ends), return_inverse=True)
        direct = (self._splines(values) @ self._direct)[codes]
        return np.asarray(self._levels[entity] + direct - slopes @ self.centre)

    def program(self, at: float, levels: Floats) -> cvxpy.Problem:
        """The problem of flat slopes, with the variables of (3.4) and ``direct`` for the splines.

        The entities' ``levels`` were subtracted from the response, and are put back.
        """
        import cvxpy as cp

        panel, offset = self._panel, self._panel.z - at
        blocks = {
            "coef": panel.x,
            "effect": by_entity(np.ones(panel.nobs), panel.starts),
            "coef_slope": panel.x * offset[:, None],
            "effect_slope": by_entity(offset, panel.starts),
            "direct": (self._splines(panel.z) - self._splines(at))[:, 1:],
        }
        free = state_problem(
            blocks, panel.y + levels[panel.entity], *self._loss.costs(row_weights(panel))
        )
        flat = [free.var_dict[name] == 0 for name in ("coef_slope", "effect_slope")]
        return cp.Problem(free.objective, [*free.constraints, *flat])
