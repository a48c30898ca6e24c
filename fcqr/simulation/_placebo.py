"""A user's own model, refitted to panels in which it is known that there are no groups."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pandas as pd

from fcqr._typing import Floats, Progress
from fcqr.exceptions import OptionError
from fcqr.files.panels import write_panel
from fcqr.fitting import pipeline
from fcqr.fitting.requirements import refuse_with_instruments
from fcqr.fitting.state import Fit
from fcqr.grouping.calendar import Calendar
from fcqr.grouping.rotation import completed
from fcqr.options import check_count
from fcqr.panel.samples import neutral_order
from fcqr.results import PanelResults
from fcqr.simulation._run import check_seed, run
from fcqr.simulation._store import Rows, Store

_NAME = "placebo"
_LEAST_TURN = 8  # errors move by at least this part of the calendar, to leave their regressors


def placebo(
    results: PanelResults,
    replications: int = 100,
    *,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> pd.DataFrame:
    """Refit a model to panels with its own regressors and errors, but one group and no effects.

    Each panel's response is the fit's residuals, cut loose from the regressors: every entity is
    dealt another's, and all are rotated in time together. That keeps their serial correlation
    and common shocks, and makes every true coefficient zero. A lagged response stays as it was
    observed, so its bias is not checked.

    Parameters
    ----------
    results : PanelResults
        Their model is refitted with their options.
    replications, seed, store, n_jobs, progress
        As for :func:`run_study`.

    Returns
    -------
    DataFrame
        A row per ``replication``. ``n_groups`` is the number found, which should be 1.
        ``coverage`` is the share of the 95% intervals on the default grid that hold the truth,
        and ``average_coverage`` that of the average effects. Missing intervals are not counted.
    """
    if not isinstance(results, PanelResults):
        raise OptionError(
            "placebo takes the results of one fit, such as model.fit() or, from fit_quantiles, "
            f"results[0.5]; not a {type(results).__name__}."
        )
    replications, seed = check_count("replications", replications), check_seed(seed)
    fit = results._fit
    refuse_with_instruments(fit.data, "Placebos, which cut the errors loose,")
    replace(fit.options, n_jobs=n_jobs, progress=progress)  # which checks them
    options = replace(fit.options, n_jobs=1, progress=False)
    data = replace(fit.data, frame=None, entity_columns={})  # workers need only the arrays
    errors = _errors(results)
    disk = None
    if store is not None:
        disk = Store(store, {"seed": seed})
        settings = asdict(options) | {"formula": data.formula, "inputs": _digest(fit)}
        disk.register(_NAME, settings, [float(np.abs(errors).sum())])
    replicate = partial(_replicate, replace(fit, data=data, options=options), errors, seed)
    done = run({_NAME: replicate}, replications, store=disk, n_jobs=n_jobs, progress=progress)
    return pd.DataFrame([{"replication": k, **row} for k, (row,) in enumerate(done[_NAME])])


def _digest(fit: Fit) -> str:
    """It changes with anything but the options that a refit depends on."""
    description, arrays = write_panel(fit.data)
    given = None if fit.grouping.estimated else fit.grouping.labels
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for values in (*arrays.values(), fit.clusters, given, fit.grouping.levels):
        digest.update(b"none" if values is None else values.tobytes())
    return digest.hexdigest()[:16]


def _errors(results: PanelResults) -> Floats:
    """``(N, T)``, with the entities in their neutral order.

    The entity effects' movements are put back, or the refits would lose that variance twice.
    """
    panel = results._fit.data.panel
    fitted, effects = results._estimates.fitted()
    errors, calendar = panel.y - fitted + effects, Calendar(panel)
    known = np.isfinite(errors)
    table = np.zeros((panel.n_entities, calendar.length))
    seen = np.zeros(table.shape, dtype=bool)
    table[panel.entity[known], calendar.period[known]] = errors[known]
    seen[panel.entity[known], calendar.period[known]] = True
    order = neutral_order(panel)
    order = order[seen[order].sum(axis=1) > 1]
    table, seen = table[order], seen[order]
    return completed(table - seen * np.mean(table, axis=1, keepdims=True, where=seen), seen)


def _replicate(fit: Fit, errors: Floats, seed: int, number: int) -> Rows:
    generator = np.random.default_rng([seed, number])
    panel, length = fit.data.panel, errors.shape[1]
    least = max(length // _LEAST_TURN, 1)
    moved = np.roll(errors, generator.integers(least, length - least + 1), axis=1)
    moved = moved[:, :: generator.choice([-1, 1])]
    donor = np.empty(panel.n_entities, dtype=np.int64)
    donor[neutral_order(panel)] = np.resize(generator.permutation(len(errors)), len(donor))
    y = moved[donor[panel.entity], Calendar(panel).period]
    results = PanelResults(pipeline.repeat(fit, replace(fit.data, panel=replace(panel, y=y))))
    return [
        {
            "n_groups": results.n_groups,
            "coverage": _coverage(results.coef_frame()),
            "average_coverage": _coverage(results.average_effects()),
        }
    ]


def _coverage(intervals: pd.DataFrame) -> float:
    known = intervals.dropna(subset=["lower", "upper"])
    return float(((known["lower"] <= 0) & (known["upper"] >= 0)).mean())
