"""Intervals for the controls, whose coefficients all groups share."""

from __future__ import annotations

import numpy as np

from fcqr._typing import Ints
from fcqr.inference.bias import HALF_PANEL
from fcqr.inference.covariance import Covariance
from fcqr.inference.errors import Errors
from fcqr.inference.records import AverageEffects, Spread, Unsupported
from fcqr.inference.sandwich import combine
from fcqr.inference.windows import gather, stage_errors
from fcqr.smoothing import FirstStage, PooledCurve


def control_errors(stage: FirstStage) -> Errors:
    """The whole panel's errors, with the controls as the terms."""
    return Errors.of(stage_errors(stage).controls_pilot())


def control_effects(
    curve: PooledCurve, covariance: type[Covariance], clusters: Ints, like: Covariance | None = None
) -> tuple[AverageEffects, Spread]:
    """The controls under the loss of the fitted values. ``curve`` is any group's.

    Their scores can be multiplied with signed ones from the covariance ``like``.
    """
    assert curve.stage is not None
    stages = [each.stage for each in (curve, curve.halves) if each and each.stage]
    multiples = HALF_PANEL if curve.halves else (1,)
    coef = curve.stage.effects().controls
    terms, loss = np.arange(len(coef)), curve.estimator.loss
    known = np.where(np.all([stage.identified[1] for stage in stages], axis=0), 1.0, np.nan)
    coef_bc = known * sum(m * stage.effects().controls for m, stage in zip(multiples, stages))
    errors = [control_errors(stage) for stage in stages]
    chosen, parts = covariance(curve.stage.panel, errors[0], clusters), []
    if like:
        chosen.match([like])
    try:
        for multiple, stage, each in zip(multiples, stages, errors):
            regression = stage_errors(stage).flat(None, terms, terms, loss, each.pilot)
            signed = bool(like) or len(stages) > 1
            part = gather([regression.moved(stage.rows)], len(terms), each, chosen, signed)
            parts.append(part.times(multiple))
        spread = chosen.summarise(combine(parts).times(known))
    except Unsupported as error:
        spread = Spread.missing(len(coef), str(error))
    return AverageEffects(coef, coef_bc, spread.std_err, spread.dof, spread.reason), spread
