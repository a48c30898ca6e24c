"""Forecasts for rows that a fit has not seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import OptionError
from fcqr.fitting.requirements import refuse_with_instruments
from fcqr.fitting.state import Fit
from fcqr.panel import Panel


def require_forecasts(fit: Fit) -> None:
    """Refuse a model that needs an effect for each period."""
    data, panel = fit.data, fit.data.panel
    refuse_with_instruments(data, "Forecasts and backtests")
    if data.factor_count or panel.time_effects != "none":
        cause, remedy = "time effects", "TimeEffects, or any control for each period"
        if data.factor_count:
            cause, remedy = "factors", "factors="
        raise OptionError(
            f"A model with {cause} cannot forecast, since those of future periods are unknown. "
            f"Build it without {remedy}. To keep what the entities share, add a regressor that is "
            "known today, such as their mean response."
        )


def asked_levels(estimates: Estimates, q: Any) -> Sequence[float | None]:
    """The levels at which one fit forecasts. Only the linear quantile model takes a ``q``."""
    if q is None:
        return [None]
    given = list(q) if np.ndim(q) else [q]
    return sorted({float(estimates.domain.of_rows(np.zeros(1), each)[0]) for each in given})


def level_of(estimates: Estimates, q: float | None) -> float:
    """The quantile level of those forecasts; NaN for the mean."""
    options = estimates.fit.options
    return np.nan if options.loss == "squared" else q or options.estimator.loss.q


def forecasts(estimates: Estimates, entity: Ints, rows: Panel, q: float | None) -> Floats:
    """By entity, and held at the ends of the index.

    They are NaN where ``entity`` is -1, or where the row needs an effect that the fit lacks.
    """
    fit, domain = estimates.fit, estimates.domain
    rows = replace(rows, z=np.clip(rows.z, fit.data.panel.z.min(), fit.data.panel.z.max()))
    usable, values = entity >= 0, np.full(len(entity), np.nan)
    usable[usable] = estimates.solution.settles(entity[usable], rows.rows(usable))
    entity, rows = entity[usable], rows.rows(usable)
    at = domain.of_rows(rows.z, q)
    values[usable] = estimates.evaluate(entity, rows, at)[0]
    values[usable] += estimates.entities.adjustment(entity, rows, at)
    return values
