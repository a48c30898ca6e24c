"""The index's own effect: the intercept of local fits in which the regressors are centred.

The slopes' bandwidth may be far too wide for it, so it is a fit of its own, in the same groups.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fcqr._typing import EntityEffects
from fcqr.fitting import pipeline
from fcqr.fitting.grouper import Grouper
from fcqr.fitting.state import Fit
from fcqr.panel.arrays import nested
from fcqr.panel.scaling import row_weights
from fcqr.panel.terms import KEYWORDS
from fcqr.runtime import one_blas_thread, quiet


def obstacle(fit: Fit) -> str | None:
    """Why the fit has no direct effect to report, as a clause."""
    panel, name = fit.data.panel, fit.data.index_name
    if fit.options.domain != "index":
        return "the model has no index. To give it one, fit PanelFCQuantReg or PanelFCReg"
    if panel.endogenous or fit.steps:
        return "that is not offered with instruments or thresholds"
    if fit.options.cov_type == "paper":
        return "cov_type='paper' has no error for it. Fit with another covariance"
    if panel.index_is_trait:
        return f"{name} is constant within entities, so their effects absorb it"
    by_period = panel.time_effects != "none" or fit.data.factor_count
    if by_period and panel.period is not None and nested(panel.period, panel.index_ranks[1]):
        cause = "factors=" if fit.data.factor_count else "the time effects"
        return f"all entities share {name}, so {cause} would absorb it. Fit without those"
    return None


def of_direct_effect(fit: Fit) -> Fit:
    """The fit whose intercept is the direct effect, with each group's regressors at their means."""
    panel, labels, options = fit.data.panel, fit.grouping.labels, fit.options
    group, weights = labels[panel.entity], row_weights(panel)
    sums = np.reshape([np.bincount(group, weights * x) for x in panel.x.T], (-1, labels.max() + 1))
    x = panel.x - (sums / np.bincount(group, weights)).T[group]
    data = replace(fit.data, panel=replace(panel, x=x, direct=KEYWORDS["GroupTrend"], centred=()))
    effects: EntityEffects = "leave-out" if options.leaves_out else "constant"
    options = replace(options, entity_effects=effects, effects_by_data=False)
    grouper = Grouper.given(data, options, labels)
    with quiet(), one_blas_thread():
        if fit.options.entity_effects == "constant":  # centring leaves the global fit as it was
            grouper.reuse(labels, fit.effects)
        smoothing = pipeline.smooth(grouper, labels, True)[0]
    return replace(fit, data=data, options=options, further=(), **vars(smoothing))
