"""What effects need of a model, and what a formula shows or gets wrong about them."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from dataclasses import replace

from fcqr.exceptions import FormulaError
from fcqr.panel.arrays import nested
from fcqr.panel.formulas.design import DesignSpec, Factor
from fcqr.panel.formulas.parse import Formula, Interaction
from fcqr.panel.frames.frame import Frame
from fcqr.panel.frames.labels import show

_HEAD = 10_000  # rows; enough to tell what a column is, however long the frame


def suit_effects(terms: Formula, has_index: bool, has_time: bool) -> Formula:
    """Refuse effects that the model cannot have. With no index, ``const()`` changes nothing."""
    if terms.time_effects != "none" and not has_time:
        name = "GroupTimeEffects" if terms.time_effects == "group" else "TimeEffects"
        raise FormulaError(
            f"{name} needs to know each row's period. Pass time=, the column that holds it."
        )
    if has_index:
        return terms
    if terms.further:
        raise FormulaError(
            "vary() is for further indices, and this model has none. Use PanelFCQuantReg or "
            "PanelFCReg, whose plain terms vary with index=."
        )
    if name := terms.direct.name:
        raise FormulaError(
            f"{name} is a curve in the index, and this model has no index. For each group's "
            "own path over time, use GroupTimeEffects."
        )
    plain = (replace(term, role="curve") if term.role == "const" else term for term in terms.terms)
    return replace(terms, terms=tuple(plain))


def pointer_to_time_effects(
    frame: Frame, terms: Formula, entity: Hashable, time: Hashable | None
) -> str:
    """Advice to use ``TimeEffects``, if a term is dummies for periods."""

    def dates_rows(term: Interaction) -> bool:
        source = terms.factors[term.factors[0]]
        node = source.node
        others = [t for t in terms.terms if t.role == "control" and len(t.factors) > 1]
        if term.role == "control" and any(term.factors[0] in t.factors for t in others):
            return False  # it is absorbed with its interaction
        if len(term.factors) > 1 or (node.kind != "column" and source.category is None):
            return False
        yearly = str(node.value).casefold() == "year" and term.role != "control"
        if node.kind != "column":
            return yearly
        if source.category is None and node.value != time and not yearly:
            return False
        if source.category is None and frame.column(node.value).kind in ("number", "boolean"):
            return False
        return node.value == time or yearly or _once_each(frame, entity, time, node.value)

    for term in filter(dates_rows, terms.terms):
        return (
            f"For an effect in each period, write TimeEffects in the formula in place of "
            f"{terms.factors[term.factors[0]].name}{', and pass time=' * (time is None)}: it "
            "needs no dummies."
        )
    return ""


def on_bar(frame: Frame, formula: object) -> str:
    """Advice, if ``formula`` lists fixed effects after a bar, as those of fixest and felm do."""
    text, count = str(formula), 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    after = re.search(r"\|\s*(\w+)", text)
    if not after or (after[1] in frame.names and frame.column(after[1]).kind == "boolean"):
        return ""
    return (
        "A | in the formula does not bring in fixed effects. Remove it and what follows: those of "
        "entity= are always fitted. For periods add TimeEffects and pass time=, and give others as "
        "controls='C(name)'. For a logical or, write I(a | b)."
    )


def pointer_to_indicators(frame: Frame, terms: Formula, entity: Hashable) -> str:
    """How to write a difference in differences or an event study, if a term looks like one."""
    head = Frame(frame.data.head(_HEAD))
    owners = head.labels(entity)[0]
    for term in terms.terms:
        sources = [terms.factors[k] for k in term.factors]
        if len(sources) != 2 or any(source.node.kind != "column" for source in sources):
            continue
        fixed = [nested(owners, head.labels(source.node.value)[0]) for source in sources]
        if sum(fixed) != 1:
            continue
        trait, other = (source.node.value for source in sources[:: 1 if fixed[0] else -1])
        traits, values = head.labels(trait)[1], frame.labels(other)[1]
        treated = f"{trait} == {show(traits[-1])}"
        start = "The effects absorb part of this interaction. For"
        if len(values) == 2:
            return (
                f"{start} a difference in differences, write one indicator in place of it and of "
                f"its parts: I(1 * (({treated}) & ({other} == {show(values[-1])})))."
            )
        if sources[fixed[0]].category is not None:
            return (
                f"{start} an event study, give the untreated rows the reference period r, and "
                f"write C(np.where({treated}, {other}, r), Treatment(r)) in place of it and of its "
                "parts."
            )
    return ""


def shown_feedback(terms: Formula, design: DesignSpec) -> tuple[str, ...]:
    """The columns that read all that the response does, but earlier; and a response that leads."""
    latest: dict[Hashable, int] = {}
    for read in terms.response.node.inputs():
        latest[read.name] = min(sum(read.lags), latest.get(read.name, sum(read.lags)))

    def earlier(factor: Factor) -> set[Hashable]:
        reads = factor.node.inputs()
        return {read.name for read in reads if sum(read.lags) > latest.get(read.name, math.inf)}

    past = [bool(latest) and earlier(factor) == set(latest) for factor in design.factors]
    columns = zip(design.names, design.columns, strict=True)
    names = [name for name, parts in columns if any(past[k] for k, _ in parts)]
    for term in design.absorbed:
        own = zip((term.name, *term.terms), term.numbers) if term.terms else ()
        names += [name for name, k in own or ((term.name, k) for k in term.numbers) if past[k]]
    names = list(dict.fromkeys(names))
    return (*names, *[terms.response.name] * (min(latest.values(), default=0) < 0))


def _once_each(frame: Frame, entity: Hashable, time: Hashable | None, name: Hashable) -> bool:
    """Whether no entity has a value of a column twice, and all in a period have the same."""
    head = Frame(frame.data.head(_HEAD))
    owners, values = (head.labels(column)[0] for column in (entity, name))
    if time is not None and not nested(head.labels(time)[0], values):
        return False
    return len(set(zip(owners, values))) == len(head) >= 2 * len(set(values))
