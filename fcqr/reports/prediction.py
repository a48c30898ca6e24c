"""Predictions for the fitted rows or for new ones."""

from __future__ import annotations

from typing import get_args

import numpy as np
import pandas as pd

from fcqr._typing import By, Floats, Ints, Outside
from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import PredictionWarning
from fcqr.options import check_choice
from fcqr.panel.new_rows import new_rows
from fcqr.reports.frames import by_row
from fcqr.runtime import warn
from fcqr.text import some


def predict(
    estimates: Estimates,
    data: pd.DataFrame | None,
    q: float | None,
    outside: Outside = "nan",
    by: By = "group",
) -> pd.Series:
    """One prediction for each of the caller's rows, NaN where there can be none."""
    check_choice("outside", outside, get_args(Outside))
    check_choice("by", by, get_args(By))
    domain, sample = estimates.domain, estimates.fit.data
    if data is None:
        panel, at = sample.panel, domain.of_rows(sample.panel.z, q)
        if np.array_equal(at, domain.of_rows(panel.z, None)):
            values = fitted(estimates)[0]
        else:
            values = estimates.evaluate(panel.entity, panel, at)[0]
            _warn_unidentified(values)
        if by == "entity":
            values = values + estimates.entities.adjustment(panel.entity, panel, at)
        return by_row(values, sample.rows, sample.row_labels, "predicted")

    new = new_rows(sample, data)
    at = domain.of_rows(new.z, q)
    usable, further = new.valid.copy(), [t.values[:, 0] for t in new.absorbed if t.centred]
    for view, points in zip([estimates, *estimates.further], [at, *further], strict=True):
        if outside != "edge" and (beyond := usable & ~view.domain.contains(points)).any():
            usable &= ~beyond
            warn(
                f"{beyond.sum():,} of {len(at):,} rows have {view.domain.name} outside its range "
                f"in the fit ({view.domain.span()}). Curves are not extrapolated, so their "
                "predictions are NaN. To hold the curves at their ends, pass outside='edge'.",
                PredictionWarning,
            )
    if new.period is not None and (unseen := usable & (new.period < 0)).any():
        lacking = "The factors are unknown there" if sample.factors else "Those have no time effect"
        warn(
            f"{unseen.sum():,} of {len(at):,} rows lie in periods that the fit did not see. "
            f"{lacking}, so their predictions are NaN. To predict new periods, use a model "
            "without time effects or factors.",
            PredictionWarning,
        )
        usable &= ~unseen
    rows = new.like(sample.panel, np.clip(at, domain.low, domain.high))
    if not (settled := estimates.solution.settles(new.entity[usable], rows.rows(usable))).all():
        warn(
            f"In {np.sum(~settled):,} of {len(at):,} rows the fit does not settle the effects: it "
            "saw no row of their period or category, or none that links it to their entity. "
            "Their predictions are NaN.",
            PredictionWarning,
        )
        usable[usable] = settled
    rows = rows.rows(usable)
    _warn_remote(estimates, new.entity[usable], rows.z)
    values = estimates.evaluate(new.entity[usable], rows, rows.z)[0]
    _warn_unidentified(values)
    if by == "entity":
        values += estimates.entities.adjustment(new.entity[usable], rows, rows.z)
    return by_row(values, usable, new.row_labels, "predicted")


def fitted(estimates: Estimates) -> Floats:
    """``Estimates.fitted``, with a warning if a row has no value."""
    values = estimates.fitted()
    _warn_unidentified(values[0])
    return values


def _warn_remote(estimates: Estimates, entity: Ints, at: Floats) -> None:
    """Warn of rows in the panel's range of the index that lie far outside their entity's."""
    if (remote := estimates.solution.extrapolates(entity, at)).any():
        names = estimates.fit.data.entities[np.unique(entity[remote])]
        warn(
            f"{remote.sum():,} of the rows have {estimates.domain.name} more than a bandwidth "
            f"outside the values seen for their entity: {some(names)}. Their entity effects are "
            "extrapolated, so do not rely on those predictions.",
            PredictionWarning,
        )


def _warn_unidentified(values: Floats) -> None:
    count = np.count_nonzero(np.isnan(values))
    if count:
        warn(
            f"{count:,} rows are NaN because their entity or its group has too little data near "
            "their index value, in their period or on one of their terms. A larger "
            "pooled_bandwidth or fewer groups would reach them.",
            PredictionWarning,
        )
