"""Intervals for the controls, whose coefficients all groups share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fcqr._typing import Ints
from fcqr.inference.bias import HALF_PANEL
from fcqr.inference.covariance import Covariance, CovarianceSpec
from fcqr.inference.errors import Errors
from fcqr.inference.records import AverageEffects, Spread, Unsupported
from fcqr.inference.sandwich import combine
from fcqr.inference.staged import StageErrors
from fcqr.inference.windows import gather


def control_effects(
    stages: Sequence[StageErrors],
    covariance: CovarianceSpec,
    clusters: Ints,
    like: Covariance | None = None,
) -> tuple[AverageEffects, Spread]:
    """The controls under the loss of the fitted values, with ``stages`` as in `Windows`.

    Their scores can be multiplied with signed ones from the covariance ``like``.
    """
    fits, multiples = [each.stage for each in stages], HALF_PANEL if len(stages) > 1 else (1,)
    coef = fits[0].effects().controls
    terms, loss = np.arange(len(coef)), fits[0].estimator.loss
    known = np.where(np.all([fit.identified[1] for fit in fits], axis=0), 1.0, np.nan)
    coef_bc = known * sum(m * fit.effects().controls for m, fit in zip(multiples, fits))
    errors = [Errors.of(stage.of_controls.residuals) for stage in stages]
    chosen, parts = covariance.build(fits[0].panel, errors[0], clusters), []
    if like:
        chosen.match([like])
    try:
        for multiple, stage, each in zip(multiples, stages, errors):
            regression = stage.of_controls.flat(terms, terms, loss)
            signed = bool(like) or len(stages) > 1
            part = gather([regression.moved(stage.stage.rows)], len(terms), each, chosen, signed)
            parts.append(part.times(multiple))
        spread = chosen.summarise(combine(parts).times(known))
    except Unsupported as error:
        spread = Spread.missing(len(coef), str(error))
    return AverageEffects(coef, coef_bc, spread.std_err, spread.dof, spread.reason), spread
