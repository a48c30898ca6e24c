"""A panel as a description and named arrays, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from fcqr.exceptions import FileFormatError
from fcqr.files import schema
from fcqr.panel.arrays import Panel, TimeEffects
from fcqr.panel.data import PanelData
from fcqr.panel.factors import check_factors
from fcqr.panel.frames.labels import (
    Arrays,
    Json,
    decode_labels,
    decode_value,
    encode_labels,
    encode_value,
    plain_index,
)
from fcqr.panel.outcomes import Outcomes

# The arrays of a `Panel`, by their names in a file; and those of the rows that it leaves out.
_FLOATS = ("y", "x", "z", "const", "controls", "weights", "instruments")
_INTS = ("starts", "period")
_OUTCOMES = ("other_entity", "other_position", "other_y")
_LABELS = ("entities", "row_labels", "period_labels")


def write_panel(data: PanelData) -> tuple[Json, Arrays]:
    """Everything but the frame and the estimated factors."""
    panel = data.with_factors(None).panel
    description = schema.SAMPLE.write(data) | {
        "layout": schema.LAYOUT.write(panel),
        "lost_entities": encode_value(data.lost_entities.tolist()),
    }
    arrays = {name: getattr(panel, name) for name in _FLOATS + _INTS}
    arrays |= {"rows": data.rows, "period_positions": data.period_positions}
    arrays |= dict(zip(_OUTCOMES, data.outcomes or ()))
    for name in _LABELS:
        labels = getattr(data, name)
        description[name], more = (None, {}) if labels is None else encode_labels(labels, name)
        arrays |= more
    for k, term in enumerate(panel.absorbed):
        arrays |= {f"absorbed{k}": term.values, f"level{k}": term.level}
    return description, {name: array for name, array in arrays.items() if array is not None}


def read_panel(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> PanelData:
    """The inverse of `write_panel`. It runs nothing that the file holds."""
    try:
        data = _panel_data(dict(description), arrays)
        _check_shapes(data)
        return replace(data, factor_count=check_factors(data.factor_count, data.panel))
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise FileFormatError(
            f"The saved panel is damaged, or from a newer release ({error!r}). Upgrade fcqr, "
            "or fit and save the results again."
        ) from error


def _panel_data(tree: Json, arrays: Mapping[str, np.ndarray]) -> PanelData:
    labels: dict[str, Any] = {name: tree.pop(name) for name in _LABELS}
    labels = {name: each and decode_labels(each, arrays) for name, each in labels.items()}
    layout, lost = schema.LAYOUT.read(tree.pop("layout")), decode_value(tree.pop("lost_entities"))
    sample = schema.SAMPLE.read(tree)
    columns: dict[str, Any] = {
        name: np.ascontiguousarray(arrays[name], dtype=dtype)
        for names, dtype in ((_FLOATS, np.float64), (_INTS, np.int64))
        for name in names
        if name in arrays
    }
    absorbed = tuple(
        recipe.holding(
            np.asarray(arrays[f"absorbed{k}"], dtype=np.float64),
            np.asarray(arrays[f"level{k}"] if recipe.categories else 0, dtype=np.int64),
        )
        for k, recipe in enumerate(sample["design"].absorbed)
    )
    return PanelData(
        panel=Panel(**columns, **layout, absorbed=absorbed),
        lost_entities=plain_index(lost),
        rows=np.ascontiguousarray(arrays["rows"], dtype=np.int64),
        period_positions=arrays.get("period_positions"),
        outcomes=Outcomes(*(arrays[name] for name in _OUTCOMES)) if "other_y" in arrays else None,
        **labels,
        **sample,
    )


def _check_shapes(data: PanelData) -> None:
    """The compiled solvers trust these arrays, so a file's must be consistent."""
    panel, n = data.panel, data.panel.nobs
    period = np.zeros(n) if panel.period is None else panel.period
    weights = np.ones(n) if panel.weights is None else panel.weights
    blocks, excluded = [panel.x, panel.const, panel.controls], data.design.instruments
    named = [len(p) for p in (data.period_labels, data.period_positions) if p is not None]
    if not (
        panel.y.shape == panel.z.shape == data.rows.shape == period.shape == (n,)
        and [b.shape for b in blocks]
        == [(n, len(data.design.names[block])) for block in data.design.blocks]
        and len(data.design.names) == len(data.design.columns)
        and weights.shape == (n,)
        and panel.instruments.shape == (n, len(excluded.names) if excluded else 0)
        and set(panel.endogenous) <= set(range(len(panel.terms)))
        and weights.min() > 0
        and panel.time_effects in get_args(TimeEffects)
        and (panel.time_effects == "none" or (len(named) == 2 and data.clock is not None))
        and set(named) <= {len(np.unique(period))}
        and panel.starts.shape == (len(data.entities) + 1,)
        and (panel.starts[0], panel.starts[-1]) == (0, n)
        and (panel.lengths > 0).all()
        and 0 <= data.rows.min() <= data.rows.max() < len(data.row_labels)
        and period.min() >= 0
        and all(t.values.ndim == 2 and len(t.values) == n for t in panel.absorbed)
        and all(t.level is None or t.level.shape == (n,) for t in panel.absorbed)
        and all(np.isfinite(t.values).all() for t in panel.absorbed)
        and all(np.isfinite(values).all() for values in (panel.y, panel.z, weights, *blocks))
    ):
        raise ValueError("its arrays do not agree")
