"""A lagged response: what it implies for the options, and its bias."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fcqr._typing import Floats
from fcqr.exceptions import OptionError
from fcqr.fitting import requirements, short
from fcqr.options import Options
from fcqr.panel import Panel, PanelData
from fcqr.panel.frames.labels import few
from fcqr.smoothing import Nuisance, serial
from fcqr.smoothing.halves import spells


def resolve(data: PanelData, options: Options) -> Options:
    """Replace ``"auto"`` in ``dynamic`` and ``entity_effects`` by what the model calls for."""
    panel, dynamic, effects = data.panel, options.dynamic, options.entity_effects
    if panel.further_indices and options.method == "paper":
        raise OptionError("method='paper' has one index, and no vary(). Leave method= out.")
    requirements.require_instruments_suit(data, options)
    feedback = False
    if dynamic is not False:
        lags = data.found_feedback
        if dynamic is True and not lags.dated:
            raise OptionError(
                "dynamic=True splits each entity's periods into an earlier and a later half, so it "
                "needs their order. Pass time= when building the model."
            )
        found = bool(lags.names) and lags.dated and options.method != "paper"
        feedback = dynamic is True or found
        dynamic = dynamic is True or (feedback and not is_one_series(panel))
    if (lost := ", ".join(panel.terms.lost_to_entity_curves)) and effects == "varying":
        raise OptionError(
            f"Entity effects that vary with the index absorb {lost}. Leave entity_effects= "
            f"out, or remove {lost}."
        )
    by_data = False
    if effects == "auto":
        as_printed = "paper" in (options.method, options.cov_type)
        fixed = bool(feedback or lost or panel.index_is_trait or panel.endogenous)
        by_data = not (fixed or as_printed or options.domain != "index")
        effects = "constant" if fixed or by_data else "varying"
        if short.is_short(data, options) and not (feedback or as_printed):
            effects = "leave-out"
        nearly = options.domain != "index" and not (feedback or options.method == "paper")
        options = replace(options, nearly_short=nearly and short.is_nearly_short(data, options))
    automatic = [name for name in ("dynamic", "entity_effects") if getattr(options, name) == "auto"]
    options = replace(options, automatic=" ".join(automatic))
    options = replace(options, dynamic=dynamic, entity_effects=effects, effects_by_data=by_data)
    short.require_effects_suit(data, options)
    return options


def is_one_series(panel: Panel) -> bool:
    """Whether a response ahead is explained by terms and an index that all entities share.

    The errors then hold the later values of those same series, so more entities do not average the
    noise out. The bias is as small beside it as in one time series, and the jackknife adds more
    error than it removes.
    """
    terms = np.hstack([panel.x, panel.const])
    if not (panel.lead and terms.shape[1]) or panel.period is None:
        return False
    columns = np.column_stack([terms, panel.z])
    _, first, period = np.unique(panel.period, return_index=True, return_inverse=True)
    return bool(np.all(np.abs(columns - columns[first[period]]) <= 1e-9 * np.ptp(columns, axis=0)))


def likely_bias(panel: Panel, options: Options, bandwidth: float) -> float:
    """About how far a first lag's ``coef_bc`` is off, by Nickell's ``-(1 + rho) / (T - 1)``.

    An effect that varies with a persistent index spends more of an entity's periods than one
    does that is constant, and the jackknife removes only the part of the constant.
    """
    estimator, length = options.estimator, panel.nobs / panel.n_entities

    def autocorrelation(values: Floats) -> float:
        return serial.within_entities(panel, panel.within(values), centred=True)

    own = 1.0 + Nuisance(panel).n_own
    halved, kept = further_effects(panel)
    rho, spent, own = autocorrelation(panel.y), own + halved + kept, own + halved
    if not estimator.constant_effects:
        phi = autocorrelation(panel.z)
        terms = estimator.domain.degree + 1 + (options.bias == "quadratic")
        windows = panel.extent * estimator.domain.kernel.nu0 / bandwidth
        spent += (terms * max(windows, 1.0) - 1) * phi * (1 - rho) / (1 - rho * phi)
    return float(-(1 + rho) * (spent - own * (options.dynamic is True)) / max(length - 1, spent))


def further_effects(panel: Panel) -> tuple[float, float]:
    """An entity's effects for parts of its periods: those that the jackknife halves, and the rest.

    The rest are spells that are too short, and dummies among the controls that only it has.
    """
    long, count = spells(panel)[1], panel.n_entities
    shares = (len(long) / count - 1) * np.array([long.mean(), 1 - long.mean()])
    moves = np.array([np.add.reduceat(c != 0, panel.starts[:-1]) for c in panel.controls.T])
    dummies = np.sum(np.count_nonzero(moves.reshape(-1, count), axis=1) == 1) if count > 1 else 0
    listed = sum(term.values.shape[1] for term in panel.absorbed if term.listed)
    return float(shares[0]), float(shares[1] + max(dummies / count - listed, 0))


def cause(data: PanelData, lagged: Sequence[str]) -> str:
    """Why the model is dynamic, given the names in `PanelData.found_feedback`."""
    terms = [name for name in lagged if name != data.response]
    if terms:
        return f"{few(terms)} holds past values of the response"
    return "the response looks ahead, so its errors hold later values of the regressors"
