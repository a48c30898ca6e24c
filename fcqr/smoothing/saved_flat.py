"""The flat slopes that release 0.3.0 could put in place of curves. Only its results have them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fcqr._typing import Floats
from fcqr.panel.scaling import row_weights, spread
from fcqr.smoothing.direct_effect import DirectEffectFit
from fcqr.smoothing.group_curve import PooledCurve
from fcqr.solvers.program import by_entity as entity_columns
from fcqr.solvers.program import state_problem

if TYPE_CHECKING:
    import cvxpy


class FlatSlopes(PooledCurve):
    """Slopes that are fitted along with the direct effect. Intervals still use the local fits."""

    def coef(self, at: Floats) -> Floats:
        return self.reported(self.coef_by_row(at))

    def held_ends(self, x: Floats, at: Floats) -> Floats:
        return np.zeros(len(at))

    def coef_by_row(self, at: Floats) -> Floats:
        coef = np.zeros((len(at), len(self._varies)))
        coef[:, self.regressors] = self.direct_fit.further / spread(self.panel, self._x)
        coef[:, self.panel.terms.constants] = self._constants(None)[0]
        return coef

    @property
    def _x(self) -> Floats:
        return self.panel.x[:, self.regressors]

    def _fit_direct_effect(self, knots: int) -> DirectEffectFit:
        x = self._x - np.average(self._x, axis=0, weights=row_weights(self.panel))
        further, none = x / spread(self.panel, self._x), np.zeros_like(x)
        return DirectEffectFit(self.remainder(), none, knots, self.estimator, self.runner, further)

    def program(self, at: float, by_entity: bool = False) -> cvxpy.Problem:
        """It has the variables of (3.4), and ``direct`` for the splines."""
        import cvxpy as cp

        panel, splines, offset = self.remainder(), self.direct_fit.splines, self.panel.z - at
        blocks = {
            "coef": panel.x,
            "effect": entity_columns(np.ones(panel.nobs), panel.starts),
            "coef_slope": panel.x * offset[:, None],
            "effect_slope": entity_columns(offset, panel.starts),
            "direct": (splines(panel.z) - splines(at))[:, 1:],
        }
        y = panel.y + self._constants(None)[1][panel.entity]
        free = state_problem(blocks, y, *self.estimator.loss.costs(row_weights(panel)))
        flat = [free.var_dict[name] == 0 for name in ("coef_slope", "effect_slope")]
        return cp.Problem(free.objective, [*free.constraints, *flat])
