"""Forecasts at several horizons, and the probabilities that they imply."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from fcqr._typing import Floats
from fcqr.estimates.fitted import Estimates
from fcqr.estimates.forecasts import asked_levels, forecasts, level_of, require_forecasts
from fcqr.exceptions import OptionError, PredictionWarning
from fcqr.panel import PanelData
from fcqr.panel.new_rows import Latest, latest_rows
from fcqr.reports.frames import long_frame
from fcqr.runtime import warn
from fcqr.text import some


class Outlook(NamedTuple):
    """The ``values`` ``(entities, horizons, levels)``, from the rows ``origin``."""

    entities: pd.Index
    origin: Latest
    horizons: pd.Index
    levels: pd.Index  # NaN for the mean
    values: Floats

    def frame(self, keys: Sequence[pd.Index], **columns: Floats) -> pd.DataFrame:
        frame = long_frame([self.entities.rename("entity"), *keys], columns)
        frame.insert(1, "time", self.origin.time.repeat(len(frame) // len(self.entities)))
        return frame


def outlook(
    sample: PanelData, paths: Mapping[int, Sequence[Estimates]], data: Any, q: Any
) -> Outlook:
    """From each entity's latest complete row, in ``data`` or else in the ``sample``."""
    require_forecasts(next(iter(paths.values()))[0].fit)
    origin, found = latest_rows(sample, data), []
    entities = sample.entities[origin.entity]
    for fitted in paths.values():
        entity = fitted[0].fit.data.entities.get_indexer(entities)
        cells = [(each, level) for each in fitted for level in asked_levels(each, q)]
        values = np.array([forecasts(each, entity, origin.rows, level) for each, level in cells])
        found.append(np.where(np.isnan(values).any(axis=0), np.nan, np.sort(values, axis=0)))
    if len(lacking := entities[np.isnan(found).any(axis=(0, 1))]):
        warn(
            f"Some forecasts are NaN, for {some(lacking)}. The fit at that horizon has no row "
            "of the entity, or none with its latest category. Use shorter horizons or fewer "
            "controls.",
            PredictionWarning,
        )
    beyond = (origin.rows.z < sample.panel.z.min()) | (origin.rows.z > sample.panel.z.max())
    if beyond.any():
        warn(
            f"For {some(entities[beyond])}, {sample.index_name} is outside its range in the fit, "
            "so the forecasts are those at the nearest end.",
            PredictionWarning,
        )
    levels = pd.Index([level_of(*cell) for cell in cells], name="q")
    horizons = pd.Index(list(paths), name="horizon")
    return Outlook(entities, origin, horizons, levels, np.moveaxis(np.array(found), 2, 0))


def probabilities(found: Outlook, below: float) -> Floats:
    """``(entities, horizons)``. Between two levels, and beyond the last two, the law is normal."""
    if len(found.levels) < 2:
        raise OptionError(
            "A probability needs two or more quantile levels. Fit a quantile model's horizons with "
            "q=[0.05, 0.25, 0.5, 0.75, 0.95], say."
        )
    values, scores = found.values, ndtri(found.levels.to_numpy())
    passed = np.sum(values < below, axis=2)
    last = np.clip(passed, 1, len(scores) - 1)
    low, high = (np.take_along_axis(values, k[..., None], 2)[..., 0] for k in (last - 1, last))
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(below == low, 0, (below - low) / (high - low))
    if (beyond := (passed != last) & np.isfinite(low)).any():
        warn(
            f"{beyond.sum():,} of {beyond.size:,} probabilities lie beyond the fitted levels, and "
            "assume a normal tail through the last two. The fits show only that they are under "
            f"{found.levels[0]:g}, or over {found.levels[-1]:g}.",
            PredictionWarning,
        )
    return np.asarray(ndtr(scores[last - 1] + share * np.diff(scores)[last - 1]))
