"""Further indices. Each is absorbed while the model's own is smoothed, and then takes its turn.

That is spline-backfitted kernel smoothing (Wang and Yang 2007). A model seen from a further index
is an ordinary one, with that index in place of its own, so no later step needs to know of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Absorbed, Panel
from fcqr.panel.calendar.axis import Axis
from fcqr.panel.data import PanelData
from fcqr.panel.formulas.design import DesignSpec
from fcqr.panel.keys import follows_time
from fcqr.panel.terms import DIRECT_EFFECT, among


def seen_from(data: PanelData, position: int, own_curves: bool = False) -> PanelData:
    """The data in which that of ``data.further_indices`` at ``position`` is the index.

    Only its terms are reported. With ``own_curves``, entities keep theirs in the model's index.
    """
    recipe, design = data.further_indices[position], data.design
    panel, order = turned(data.panel, position, own_curves)
    shared = design.blocks[2]
    design = DesignSpec(
        factors=(),
        names=(*recipe.terms, *design.names[shared]),
        columns=(*[()] * len(recipe.terms), *design.columns[shared]),
        n_controls=design.n_controls,
    )
    changed: Any = {"panel": panel, "design": design, "axis": Axis(), "rows": data.rows[order]}
    return replace(data, index_name=recipe.name, notes=(), reads_index=False, **changed)


def turned(panel: Panel, position: int, own_curves: bool = False) -> tuple[Panel, Ints]:
    """The panel of `seen_from`, and where its rows were."""
    chosen = panel.further_indices[position]
    z, x = chosen.values[:, 0], chosen.values[:, 1:]

    def in_index(index: Floats, columns: Floats, centred: Sequence[bool]) -> Absorbed:
        """The curves of ``x`` now hold the level of any regressor that they share."""
        flags = tuple(flag or among(c, x) for flag, c in zip(centred, columns.T, strict=True))
        return Absorbed(np.column_stack([index, columns]), by_entity=False, centred=flags)

    absorbed = [in_index(panel.z, panel.x, [False] * panel.n_terms)]
    if (const := panel.const[:, [not among(c, x) for c in panel.const.T]]).shape[1]:
        absorbed.append(in_index(0 * z, const, [False] * const.shape[1]))
    if own_curves:
        absorbed.append(Absorbed(np.column_stack([panel.standard_z, panel.standard_z**2])))
    absorbed += [
        t if t.centred is None else in_index(t.values[:, 0], t.values[:, 1:], t.centred)
        for t in panel.absorbed
        if t is not chosen
    ]
    order = np.lexsort((z, panel.entity))
    view = replace(
        panel,
        x=x,
        z=z + 0.0,
        const=np.empty((0, 0)),
        direct=DIRECT_EFFECT,
        absorbed=tuple(absorbed),
        centred=tuple(j for j, flag in enumerate(chosen.centred or ()) if flag),
        index_is_time=panel.ordered and panel.period is not None and follows_time(z, panel.period),
    )
    return view.select(order, panel.starts), order
