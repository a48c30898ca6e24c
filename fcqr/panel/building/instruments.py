"""A model's instruments: their columns, and the checks on them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from fcqr.exceptions import DataError, FormulaError
from fcqr.panel.arrays import Panel
from fcqr.panel.building.checks import check_panel
from fcqr.panel.formulas.design import DesignSpec
from fcqr.panel.formulas.parse import Formula
from fcqr.panel.frames.labels import few
from fcqr.panel.terms import among


def endogenous_columns(terms: Formula, design: DesignSpec) -> tuple[int, ...]:
    """The positions of those that the bracket's terms give."""
    written = {frozenset(term.factors) for term in terms.terms if term.endogenous}
    columns = design.columns[: design.blocks[1].stop]
    return tuple(j for j, parts in enumerate(columns) if frozenset(k for k, _ in parts) in written)


def check_instruments(panel: Panel, design: DesignSpec, response: str, index: Hashable) -> None:
    """Refuse instruments that are too few, or that add nothing to the rest of the model."""
    assert design.instruments
    names, terms = design.instruments.names, [design.names[j] for j in panel.endogenous]
    if len(names) < len(terms):
        raise FormulaError(
            f"There are too few instruments: {len(names)} ({few(names)}) for {len(terms)} "
            f"endogenous terms ({few(terms)}). Give at least one for each."
        )
    every = np.hstack([panel.x, panel.const, panel.controls])
    if twice := [name for name, w in zip(names, panel.instruments.T) if among(w, every)]:
        raise FormulaError(
            f"The instrument {few(twice)} is also a regressor or a control. An instrument must be "
            "left out of the rest of the model; exogenous terms are their own instruments anyway."
        )
    x, const = panel.exogenous()
    others = [name for j, name in enumerate(design.names) if j not in panel.endogenous]
    first = replace(
        panel, x=x, const=const, controls=np.hstack([panel.controls, panel.instruments])
    )
    try:
        check_panel(first.uninstrumented(), response, [*others, *names], index, "")
    except DataError as error:
        raise DataError(f"An instrument cannot be used. {error}") from None


def on_products(terms: Formula) -> Iterator[str]:
    """A note on a term outside the bracket that has an endogenous regressor in it."""
    alone = {term.factors[0] for term in terms.terms if term.endogenous and len(term.factors) == 1}
    for term in terms.terms:
        if not term.endogenous and alone.intersection(term.factors):
            name = ":".join(terms.factors[k].name for k in term.factors)
            yield (
                f"{name} is taken as exogenous, though it has an endogenous regressor in it. Move "
                "it into the bracket, with an instrument of its own."
            )
