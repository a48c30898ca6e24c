"""The panel that groups are formed on: what is left once the common parts are subtracted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from fcqr._typing import Floats
from fcqr.panel.arrays import Panel
from fcqr.panel.factors import index_is_common
from fcqr.panel.samples import neutral_order, thinned
from fcqr.panel.scaling import typical_size
from fcqr.smoothing.factors import principal_components
from fcqr.smoothing.further import searched_columns
from fcqr.smoothing.global_fit import GlobalFit

_MOST_FACTORS = 4  # they tell five groups apart, which is as many as are tried by default
# Under noise alone, no singular value is much above this many times the median one (Gavish and
# Donoho's threshold for a square matrix, which is the highest).
_ABOVE_NOISE = 2.858
_LARGEST_RESID = 6.0  # in typical sizes; a single outlier would otherwise be a factor
_MOST_ENTITIES = 500  # that show the factors; more only cost time


def has_common_parts(panel: Panel) -> bool:
    """Whether forming groups needs a global fit."""
    return panel.links_entities or bool(panel.terms.lost_to_entity_curves)


def has_own_paths(panel: Panel) -> bool:
    """Whether each group has a path in time, which would be lost with the common shocks."""
    trend = len(panel.terms.intercepts) > 0 and panel.ordered and index_is_common(panel)
    return trend or panel.time_effects == "group"


def net_panel(panel: Panel, global_fit: GlobalFit | None, searched: bool = True) -> Panel:
    """``panel`` less the controls, the common time effects and any constant entity effects.

    Time effects of ``K`` groups differ along ``K - 1`` paths. Those paths join the constant
    terms, so that the effects count in forming groups without a column for each period. So, before
    them, do splines for the terms of further indices, which unless ``searched`` are subtracted.
    """
    if global_fit is None or not has_common_parts(panel):
        return panel
    effects, nuisance, entity = global_fit.effects(), global_fit.nuisance, panel.entity
    common = np.nanmean(effects.periods, axis=0)
    const = np.hstack([panel.const, searched_columns(panel)]) if searched else panel.const
    if panel.time_effects == "group":
        paths = (
            np.nan_to_num(effects.periods - common)[1:]
            if global_fit.count > 1
            else _factors(global_fit)
        )
        const = np.hstack([const, paths.T[nuisance.periods[1]]])
    tables = nuisance.without_slopes(effects.absorbed) if searched else effects.absorbed
    alike = replace(effects, periods=np.tile(common, (global_fit.count, 1)), absorbed=tables)
    y = panel.y - nuisance.common(alike, entity, panel) - effects.entities[entity]
    # An entity's own columns are fitted again under each group's curves, as its level is.
    own = tuple(replace(term, listed=False) for term in panel.absorbed if term.is_own)
    return replace(panel.bare(y), const=const, absorbed=own)


def _factors(global_fit: GlobalFit) -> Floats:
    """``(r, T)``: the principal components of one group's residuals that stand above noise."""
    panel, resid = global_fit.panel, global_fit.effects().resid
    resid = panel.within(np.clip(resid / typical_size(resid), -_LARGEST_RESID, _LARGEST_RESID))
    table = sparse.csr_array((resid, (panel.entity, global_fit.nuisance.periods[1])))
    table = table[thinned(neutral_order(replace(panel, y=resid)), _MOST_ENTITIES)].toarray()
    values = np.linalg.svd(table, compute_uv=False)
    strong = int(np.sum(values > _ABOVE_NOISE * np.median(values)))
    fewest = int(not panel.terms)
    rank = int(np.clip(strong, fewest, _MOST_FACTORS))
    return principal_components(table, table != 0, rank).factors.T
