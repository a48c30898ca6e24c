"""The forecasts that a model must beat, and the tests of its record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.fft import dct
from scipy.special import betainc, stdtr

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel import Panel
from fcqr.panel.scaling import centred, entity_medians, row_weights, spread, typical_size
from fcqr.runtime import Runner
from fcqr.smoothing import Nuisance
from fcqr.solvers.dispatch import solve_design
from fcqr.solvers.loss import Loss
from fcqr.solvers.twoway import TwoWayDesign

_COSINES, _FEWEST_COSINES = 0.4, 2  # over T**(2/3), as Lazarus, Lewis, Stock and Watson advise


def linear(panel: Panel, loss: Loss, entity: Ints, rows: Panel) -> Floats:
    """For ``rows``, the fit of ``panel`` on its terms, its controls, the index and its effects."""

    def columns(each: Panel) -> Floats:
        further = (term.values for term in each.further_indices)
        return np.column_stack([each.x, each.const, each.controls, each.z, *further])

    def effects_of(each: Panel) -> Panel:
        return replace(each, absorbed=tuple(t for t in each.absorbed if t.centred is None))

    nuisance, scale = Nuisance(effects_of(panel)), spread(panel, columns(panel))
    design = TwoWayDesign(nuisance.sets, dense=(centred(panel, columns(panel)) / scale).T)
    within = panel.y - entity_medians(panel, panel.y)[panel.entity]
    unit = typical_size(within)
    coef = unit * solve_design(design, within / unit, row_weights(panel), loss, "auto", Runner())
    slopes = coef[design.shared] / scale
    effects = panel.y - within + design.times(coef) - columns(panel) @ slopes
    return np.asarray(
        columns(rows) @ slopes + nuisance.projection(effects)(entity, effects_of(rows))
    )


def historical(panel: Panel, loss: Loss, entity: Ints) -> Floats:
    """Each ``entity``'s own quantile, or mean, over the rows of ``panel``."""
    order = panel.order(panel.y)
    return loss.centres(panel.y[order], row_weights(panel)[order], panel.starts)[entity]


def equal_loss(gaps: Floats, weights: Floats, period: Ints, lead: int) -> float:
    """The p-value that the rows' ``gaps`` in loss have mean zero (Diebold and Mariano).

    Sums by period allow for shared shocks. Their long-run variance is from a few cosines, all
    slower than the overlap of ``lead`` periods.
    """
    mean = np.average(gaps, weights=weights)
    sums = np.bincount(period, weights * (gaps - mean))
    length = len(sums)
    count = int(min(max(_COSINES * length ** (2 / 3), _FEWEST_COSINES), length / 2 / max(lead, 1)))
    if not count or length <= _FEWEST_COSINES:
        return np.nan
    error = np.sqrt(length * np.mean(dct(sums, norm="ortho")[1 : 1 + count] ** 2)) / weights.sum()
    return float(2 * stdtr(count, -abs(mean) / error)) if error else float(mean == 0)


def right_share(below: Bools, weights: Floats, entity: Ints, q: float, lead: int) -> Floats:
    """Each entity's p-value that a share ``q`` of its outcomes, in order of time, lie ``below``.

    It is the binomial mid-p, on as many rows as the dependence leaves. An entity has too few such
    outcomes to show its own dependence, so that is pooled.
    """
    total, count = np.bincount(entity, weights), np.bincount(entity)
    share = np.bincount(entity, weights * below) / total
    gaps, lags = below - share[entity], max(lead - 1, round(np.cbrt(np.median(count))))
    lasting = sum((gaps[k:] * (entity[k:] == entity[:-k])) @ gaps[:-k] for k in range(1, lags + 1))
    # Each entity's own mean has taken this much of the sum.
    kept = max(1 - (2 * lags + 1) / np.median(count), 0.25)
    inflation = max((1 + 2 * lasting / (gaps @ gaps or 1)) / kept, 1)
    rows = total**2 / np.bincount(entity, weights**2) / inflation
    hits, tiny = share * rows, 1e-12
    more = (betainc(hits + tiny, rows - hits + 1, q) + betainc(hits + 1, rows - hits + tiny, q)) / 2
    return np.asarray(2 * np.minimum(more, 1 - more))
