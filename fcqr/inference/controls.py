"""Intervals for the controls, whose coefficients all groups share."""

from __future__ import annotations

import numpy as np

from fcqr.inference.bias import HALF_PANEL
from fcqr.inference.covariance import Covariance
from fcqr.inference.errors import Errors
from fcqr.inference.records import AverageEffects, Unsupported
from fcqr.inference.sandwich import combine
from fcqr.inference.windows import gather, stage_errors
from fcqr.smoothing import PooledCurve


def control_effects(curve: PooledCurve, covariance: type[Covariance]) -> AverageEffects:
    """The controls under the loss of the fitted values. ``curve`` is any group's."""
    assert curve.stage is not None
    stages = [each.stage for each in (curve, curve.halves) if each and each.stage]
    multiples = HALF_PANEL if curve.halves else (1,)
    coef = curve.stage.effects().controls
    terms, loss = np.arange(len(coef)), curve.estimator.loss
    known = np.where(np.all([stage.identified[1] for stage in stages], axis=0), 1.0, np.nan)
    coef_bc = known * sum(m * stage.effects().controls for m, stage in zip(multiples, stages))
    errors = [Errors.of(stage_errors(stage).controls_pilot()) for stage in stages]
    chosen, parts = covariance(curve.stage.panel, errors[0]), []
    try:
        for multiple, stage, each in zip(multiples, stages, errors):
            regression = stage_errors(stage).flat(None, terms, terms, loss).moved(stage.rows)
            parts.append(
                gather([regression], len(terms), each, chosen, len(stages) > 1).times(multiple)
            )
    except Unsupported as error:
        return AverageEffects(coef, coef_bc, np.nan * coef, np.nan * coef, str(error))
    return AverageEffects(coef, coef_bc, *chosen.summarise(combine(parts).times(known)))
