"""Fits at several quantile levels, on the workers of joblib's active backend if it has any."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from joblib import Parallel, delayed

from fcqr.fitting.state import Fit
from fcqr.models.base import Model
from fcqr.reports.repeats import at_levels
from fcqr.results import PanelResults
from fcqr.runtime import Held, in_worker, quiet, warn
from fcqr.workers import configured

Fields = dict[str, Any]


def fit_levels(
    model: Model, levels: Sequence[float], fit: Callable[[float], PanelResults]
) -> list[PanelResults]:
    """``fit`` at each of the ``levels`` of ``model``. It must be able to be pickled."""
    if len(levels) == 1 or not configured():
        return at_levels(levels, fit)
    outcomes = dict(zip(levels, Parallel()(delayed(_work)(fit, q) for q in levels), strict=True))

    def receive(q: float) -> PanelResults:
        made, reported, held = outcomes[q]
        for message, category in held:
            warn(message, category)
        results = PanelResults(Fit.received(made, model._data), model)
        results._estimates.reported.update(reported)
        return results

    return at_levels(levels, receive)


def _work(fit: Callable[[float], PanelResults], q: float) -> tuple[Fields, Fields, Held]:
    """Fit, and compute what would otherwise be left to the caller's machine on first use."""
    with in_worker(), quiet() as held:
        estimates = fit(q)._estimates
        reported = estimates.complete()
    return estimates.fit.to_send(), reported, held
