"""The same analysis, repeated at each origin on what was known by then."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fcqr._typing import Floats, Ints
from fcqr.estimates.fitted import Estimates
from fcqr.estimates.forecasts import asked_levels, forecasts, level_of, require_forecasts
from fcqr.estimators import rivals
from fcqr.exceptions import DataError, InputError, OptionError, PredictionWarning
from fcqr.fitting import dynamics, pipeline
from fcqr.fitting.state import Fit
from fcqr.options import Options, check_count
from fcqr.panel import PanelData
from fcqr.panel.factors import positions
from fcqr.panel.frames.columns import read_column
from fcqr.panel.scaling import row_weights
from fcqr.results.backtest import Backtest, on_hindsight
from fcqr.runtime import one_blas_thread, quiet, warn
from fcqr.workers import outcomes

_USUAL_REFITS = 20
_FEWEST_FOR_THREADS = 20_000  # rows; smaller fits mostly wait for the interpreter's lock


@dataclass(frozen=True, eq=False)
class _Analysis:
    """What a worker needs of the fits at one or more levels.

    Attributes
    ----------
    labels
        For each fit, its groups if they were given.
    shared
        The levels that form one grouping, if they do.
    """

    data: PanelData
    options: tuple[Options, ...]
    labels: tuple[Ints | None, ...]
    shared: Floats | None
    asked: Sequence[float | None]


def backtest(fitted: Sequence[Estimates], start: Any, step: int | None, q: Any = None) -> Backtest:
    """That of one fit, or of several at rising levels."""
    fit, data = fitted[0].fit, fitted[0].fit.data
    require_forecasts(fit)
    if hindsight := data.design.looking_ahead:
        warn(on_hindsight(hindsight), PredictionWarning)
    when, known = _calendar(data)
    times = np.unique(when)
    times = times[_first(data, times, start) :]
    step = -(-len(times) // _USUAL_REFITS) if step is None else check_count("step", step)
    block = (times - times[0]) // (step * _stride(data))
    origins, asked = times[np.unique(block, return_index=True)[1]], asked_levels(fitted[0], q)
    analysis = _Analysis(
        data=replace(data, frame=None, entity_columns={}, outcomes=None, blanks=None),
        options=tuple(_as_asked(each.fit) for each in fitted),
        labels=tuple(None if e.fit.grouping.estimated else e.fit.grouping.labels for e in fitted),
        shared=fit.grouping.levels,
        asked=asked,
    )
    spans = list(zip(origins, [*origins[1:], np.inf]))[::-1]  # the longest fits go first
    levels = np.array([level_of(each, level) for each in fitted for level in asked])
    values = np.full((3, len(levels), data.panel.nobs), np.nan)
    run = partial(_at_origin, analysis, when, known)
    with one_blas_thread():
        n_jobs = fit.options.n_jobs if data.panel.nobs >= _FEWEST_FOR_THREADS else 1
        done = outcomes(run, spans, "Origins", n_jobs, fit.options.progress)
    for rows, found in done:
        values[..., rows] = found
    order = data.panel.by_time()
    wanted = order[when[order] >= origins[0]]
    rows = wanted[np.isfinite(values[..., wanted]).all(axis=(0, 1))]
    if not len(rows):
        raise DataError("No row could be forecast, since the fits never saw its entity or effects.")
    if lost := len(wanted) - len(rows):
        warn(
            f"{lost:,} of {len(wanted):,} rows are left out of the backtest. At their origin, the "
            "fit knew too little of their entity, their category or one of their terms.",
            PredictionWarning,
        )
    assert data.period_labels is not None
    return Backtest(
        response=data.response,
        entities=data.entities,
        periods=data.period_labels,
        entity=data.panel.entity[rows],
        period=positions(data.panel)[rows],
        weights=row_weights(data.panel)[rows],
        actual=data.panel.y[rows],
        levels=levels,
        values=np.ascontiguousarray(np.sort(values[..., rows], axis=1)),
        lead=data.panel.lead,
        refits=len(origins),
        hindsight=hindsight,
    )


def _stride(data: PanelData) -> int:
    return data.clock.stride if data.clock and data.clock.cut is None else 1


def _calendar(data: PanelData) -> tuple[Floats, Floats]:
    """Each row's place on the clock, and the first origin at which its outcome may be used."""
    if data.clock is None or data.period_positions is None:
        raise OptionError(
            "A backtest needs the order of the periods. Build the model with time=, and refit it."
        )
    if data.response in data.feedback and not data.panel.lead:
        raise OptionError(
            "These results are from an earlier release, which did not record how far ahead the "
            "response lies. Build the model and fit it again."
        )
    when = data.positions if data.clock.step is not None else positions(data.panel).astype(float)
    return when, when + max(data.panel.lead, 1) * _stride(data)


def _first(data: PanelData, times: Floats, start: Any) -> int:
    """The position of the first period at or after ``start``; by default, the middle one."""
    clock, labels = data.clock, data.period_labels
    assert clock is not None and labels is not None and data.period_positions is not None
    if start is None:
        return len(times) // 2
    place = np.nan
    if not pd.api.types.is_list_like(start):
        place = clock.periods(clock.positions(read_column("start", pd.Series([start]))))[0]
    first = int(data.period_positions.searchsorted(place))
    if not 0 < first < len(times):
        raise OptionError(
            f"start={start!r} leaves no periods to fit, or none to forecast. Give one after "
            f"{labels[0]} and up to {labels[-1]}, the last whose outcome is known."
        )
    return first


def _as_asked(fit: Fit) -> Options:
    """Its options with the automatic ones open again, for one thread."""
    automatic: Any = dict.fromkeys(fit.options.automatic.split(), "auto")
    return replace(
        fit.options, n_jobs=1, progress=False, cov_type="auto", cov_lags=None, **automatic
    )


def _at_origin(
    analysis: _Analysis, when: Floats, known: Floats, span: tuple[float, float]
) -> tuple[Ints, Floats]:
    """The rows of ``span``, and the model's and rivals' forecasts ``(3, levels, rows)``."""
    data, panel = analysis.data, analysis.data.panel
    seen, ahead = known <= span[0], (when >= span[0]) & (when < span[1])
    present = np.bincount(panel.entity, seen) > 0
    ahead &= present[panel.entity]
    entity, rows, found = (np.cumsum(present) - 1)[panel.entity[ahead]], panel.rows(ahead), []
    try:
        if not seen.any():
            raise DataError("No outcome was known by then.")
        with quiet(), one_blas_thread():
            for fit in _refits(analysis, data.restricted(seen), present):
                estimates, past, estimator = Estimates(fit), fit.data.panel, fit.options.estimator
                for q in analysis.asked:
                    loss = estimator.loss if q is None else estimator.loss_at(q)
                    model = forecasts(estimates, entity, rows, q)
                    line = rivals.linear(past, loss, entity, rows)
                    found.append([model, line, rivals.historical(past, loss, entity)])
    except InputError as error:
        assert data.period_labels is not None
        origin = data.period_labels[np.unique(when).searchsorted(span[0])]
        raise type(error)(
            f"The backtest cannot fit the model on what was known in {origin}, so give a later "
            f"start=. {error}"
        ) from error
    return np.flatnonzero(ahead), np.swapaxes(found, 0, 1)


def _refits(analysis: _Analysis, data: PanelData, present: Any) -> list[Fit]:
    # Forecasts take nothing from the jackknife.
    settled = [replace(dynamics.resolve(data, each), dynamic=False) for each in analysis.options]
    formed = None
    if analysis.shared is not None:
        formed = pipeline.form_groups(data, settled[0], analysis.shared)
    groups = [formed if each is None else pd.Series(each[present]) for each in analysis.labels]
    return [
        pipeline.estimate(data, o, known, checks_shocks=False) for o, known in zip(settled, groups)
    ]
