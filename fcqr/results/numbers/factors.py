"""A fit's common factors, as they are reported."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fcqr._typing import Floats
from fcqr.fitting.factors import factor_part
from fcqr.fitting.state import Fit
from fcqr.panel.arrays import centred_by
from fcqr.panel.factors import positions
from fcqr.smoothing import Nuisance
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.twoway import EffectSet, TwoWayDesign


def paths_frame(fit: Fit) -> pd.DataFrame:
    data = fit.data
    periods = pd.Index([]) if data.period_labels is None else data.period_labels
    paths = data.factors.paths if data.factors else np.empty((len(periods), 0))
    return _frame(paths, periods.copy(name=data.time_name, deep=True))


def loadings_frame(fit: Fit) -> pd.DataFrame:
    return _frame(loadings(fit), fit.data.entities.copy(deep=True))


def loadings(fit: Fit) -> Floats:
    """``(N, r)``: under the fit's own loss. Time effects hold their mean, if there are any."""
    panel, factors, labels = fit.data.panel, fit.data.factors, fit.grouping.labels
    if not (factors and fit.effects):
        return np.empty((len(labels), 0))
    part = factor_part(Nuisance(panel, labels), fit.effects.absorbed)
    columns = np.ascontiguousarray(panel.within(factors.paths[positions(panel)]).T)
    design = TwoWayDesign([EffectSet("", columns, panel.entity, len(labels))])
    found = (
        NormalEquations(design, np.ones(panel.nobs)).least_squares(part).reshape(len(labels), -1)
    )
    if panel.time_effects == "none":
        return found
    owner = labels * (panel.time_effects == "group")
    return np.column_stack([centred_by(owner, column) for column in found.T])


def by_row(fit: Fit) -> Floats | float:
    """Each row's loadings times its factors."""
    if not (factors := fit.data.factors):
        return 0.0
    panel = fit.data.panel
    return np.asarray(np.sum(loadings(fit)[panel.entity] * factors.paths[positions(panel)], axis=1))


def _frame(values: Floats, rows: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        values, rows, pd.RangeIndex(1, values.shape[1] + 1, name="factor"), copy=True
    )
