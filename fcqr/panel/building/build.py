"""The two ways in: a formula with a frame, or arrays."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from fcqr._typing import Bools, FactorCount, Floats, Ints, Missing
from fcqr.exceptions import DataError, FcqrWarning, FormulaError, InputError, OptionError
from fcqr.panel.arrays import Panel
from fcqr.panel.blanks import blank_rows
from fcqr.panel.building import notices
from fcqr.panel.building.absorption import check_absorption
from fcqr.panel.building.assemble import assemble
from fcqr.panel.building.checks import AbsorbedError, check_beside_time_effects, check_panel
from fcqr.panel.building.effects import (
    on_bar,
    pointer_to_indicators,
    pointer_to_time_effects,
    shown_feedback,
    suit_effects,
)
from fcqr.panel.building.indices import check_further, evaluate_index, index_expression
from fcqr.panel.building.instruments import check_instruments, endogenous_columns, on_products
from fcqr.panel.building.screen import screen
from fcqr.panel.building.weights import read_weights, scale_weights
from fcqr.panel.calendar.axis import Axis, read_index
from fcqr.panel.calendar.clock import Clock
from fcqr.panel.calendar.dates import check_unpacked
from fcqr.panel.data import PanelData
from fcqr.panel.factors import check_factors
from fcqr.panel.formulas.design import DesignSpec, Learner, learn_response
from fcqr.panel.formulas.parse import Formula, blaming, parse, time_effects_of
from fcqr.panel.frames import limits
from fcqr.panel.frames.columns import check_spellings
from fcqr.panel.frames.frame import Frame
from fcqr.panel.keys import Keys, common_ranks, follows_time, period_codes
from fcqr.panel.outcomes import other_outcomes
from fcqr.panel.terms import direct_effect_asked
from fcqr.runtime import warn

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3  # or a later edit would reach a view


def capture_environment(eval_env: Any = 0, reference: int = 0) -> patsy.EvalEnvironment:
    """The variables of the function ``eval_env + reference`` calls above the caller."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    if isinstance(eval_env, dict):
        return patsy.EvalEnvironment([eval_env])
    if isinstance(eval_env, int) and eval_env == -1:
        return patsy.EvalEnvironment([{}])
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=reference + 1)
    except (TypeError, ValueError):
        raise OptionError(
            f"eval_env={eval_env!r} is not valid. Give 0 for your own variables, 1 for your "
            "caller's, a dict of names, or a patsy EvalEnvironment."
        ) from None


def from_formula(
    formula: str,
    data: Any,
    *,
    entity: Hashable,
    index: Hashable | None = None,
    time: Hashable | None = None,
    controls: str | None = None,
    weights: Hashable | None = None,
    factors: FactorCount = None,
    subset: Any = None,
    missing: Missing = "drop",
    eval_env: Any = 0,
) -> PanelData:
    """Check a long frame and build the panel that ``formula`` describes."""
    namespace = capture_environment(eval_env, reference=1).namespace
    frame = Frame(data)
    chosen = frame.select(subset)
    limits.check_rows(int(chosen.sum()))
    expression = index_expression(frame, index, namespace)
    given = {"index": None if expression else index, "time": time, "weights": weights}
    names = {"entity": frame.resolve(entity, "entity")}
    names |= {role: frame.resolve(name, role) for role, name in given.items() if name is not None}
    names |= {"index": index} if expression else {}
    advice = ""
    try:
        terms = replace(parse(formula, frame, namespace, controls), index=expression)
        if advice := pointer_to_time_effects(frame, terms, names["entity"], names.get("time")):
            note = f"A dummy for each period is fitted like any other term. {advice}"
            terms = replace(terms, notes=(*terms.notes, note))
        return _build(frame, terms, formula, chosen, missing, factors, **names)
    except InputError as error:
        if bar := on_bar(frame, formula):
            raise FormulaError(bar) from None
        if isinstance(error, AbsorbedError):
            advice = pointer_to_indicators(frame, terms, names["entity"]) or advice
        error.args = (f"{error} {advice}".strip(),)
        raise


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    entity: Any,
    index: Any = None,
    time: Any = None,
    const: Any = None,
    controls: Any = None,
    weights: Any = None,
    time_effects: bool = False,
    group_time_effects: bool = False,
    group_trend: bool = False,
    vary: Any = None,
    instrumented: Any = None,
    instruments: Any = None,
    factors: FactorCount = None,
    missing: Missing = "drop",
) -> PanelData:
    """Check arrays with a row for each entity and period, and build their panel.

    ``exog`` may be ``None`` if something else forms the groups.
    """
    flags = {
        "time_effects": time_effects,
        "group_time_effects": group_time_effects,
        "group_trend": group_trend,
    }
    for name, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise OptionError(f"{name}= must be True or False, not a {type(flag).__name__}.")
    keys = {"entity": entity, "index": index, "time": time, "weights": weights}
    frame, terms, names = assemble(
        endog,
        vary,
        exog=exog,
        const=const,
        controls=controls,
        instrumented=instrumented,
        instruments=instruments,
        **keys,
    )
    direct = direct_effect_asked(flags)
    regressors = terms.further or any(t.role != "control" for t in terms.terms)
    if not (direct.name or group_time_effects or regressors):
        raise DataError("exog has no columns. At least one regressor is needed.")
    kind = time_effects_of(time_effects, group_time_effects)
    terms = replace(terms, time_effects=kind, direct=direct)
    return _build(frame, terms, None, frame.select(None), missing, factors, **names)


def _build(
    frame: Frame,
    terms: Formula,
    formula: str | None,
    chosen: Bools,
    missing: Missing,
    factors: FactorCount,
    *,
    entity: Hashable,
    index: Hashable | None = None,
    time: Hashable | None = None,
    weights: Hashable | None = None,
) -> PanelData:
    if not isinstance(missing, str) or missing not in ("drop", "raise"):
        raise OptionError(f"missing={missing!r} is not valid. Use 'drop' or 'raise'.")
    if not chosen.any():
        cause = "subset= keeps no rows" if len(frame) else "The frame has no rows"
        raise DataError(f"{cause}. A row is needed for each entity and period.")
    if entity in (index, time):
        raise OptionError(f"{entity!r} is the entity, so it cannot be the index or time too.")
    screen(frame, terms, chosen, entity)
    keys = Keys(frame, entity)
    present = np.flatnonzero(np.bincount(keys.entity[chosen] + 1)[1:])
    limits.check_entities(len(present), entity)
    check_spellings(entity, keys.labels[present])
    axis, z, index_factor = Axis(), np.zeros(len(frame)), None
    if index is not None and not terms.index:
        axis, z = read_index(frame.column(index))
    keys = _with_time(keys, time, index if axis.kind != "number" else None, chosen)
    terms = suit_effects(terms, has_index=index is not None, has_time=keys.clock is not None)

    given = np.ones(len(frame)) if weights is None else read_weights(keys, weights, chosen)
    weighed = chosen & (given != 0)
    if terms.index:
        z, index_factor = evaluate_index(terms.index, keys.scope, weighed)
    usable = _usable_rows(keys, terms, None if terms.index else index, weighed, missing)
    rows, dropped = usable.rows, usable.note
    if np.isinf(z[rows]).any():
        raise DataError(
            f"The index {index!r} is infinite in {frame.where(rows[np.isinf(z[rows])], entity)}. "
            "Correct those values, or drop them: data.replace([np.inf, -np.inf], np.nan)."
        )
    ticks = [] if keys.clock is None else [keys.ticks[rows]]
    rows = rows[np.lexsort([*ticks, z[rows], keys.entity[rows]])]
    y, response = learn_response(terms.response, keys.scope, rows)
    used = np.flatnonzero(lengths := np.bincount(keys.entity[rows]))
    lengths = lengths[used]
    every_z, z = z, z[rows] + 0.0  # no negative zero
    period, period_labels, period_positions = _periods(keys, rows, z, axis, index)
    ordered = keys.clock is not None
    is_time = ordered and index is not None and period is not None and follows_time(z, period)
    timed = period if ordered else None
    learner = Learner(terms, keys.scope, rows, chosen, keys.entity[rows], timed)
    recipe, excluded = None, np.empty((len(rows), 0))
    if terms.instruments:
        learning = keys.scope, rows, chosen, keys.entity[rows], timed
        recipe, excluded, _ = Learner(terms.instruments, *learning).build(absorbing=False)

    def checked(absorbing: bool) -> tuple[Panel, DesignSpec, Ints, list[str]]:
        design, matrix, absorbed = learner.build(absorbing)
        design = replace(design, index=index_factor, instruments=recipe)
        order: Any = slice(None)
        if not ordered:
            parts = [part for t in absorbed for part in (*t.values.T, t.level) if part is not None]
            order = _break_ties(
                keys.entity[rows], z, [y, *matrix.T, *parts, *excluded.T, given[rows]]
            )
        x, const, controls = design.split(matrix[order])
        panel = Panel(
            y=np.ascontiguousarray(y[order]),
            x=x,
            z=z,
            starts=np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64),
            period=period,
            ordered=ordered,
            index_is_time=is_time,
            const=const,
            controls=controls,
            weights=None if weights is None else scale_weights(keys, weights, given, rows[order]),
            time_effects=terms.time_effects,
            direct=terms.direct,
            absorbed=tuple(term.select(order) for term in absorbed),
            lead=max([0, *(-sum(read.lags) for read in response.inputs())]),
            instruments=np.ascontiguousarray(excluded[order]),
            endogenous=endogenous_columns(terms, design),
        )
        check_panel(panel, terms.response.name, design.names, index, dropped)
        if recipe:
            check_instruments(panel, design, terms.response.name, index)
        if terms.further:
            check_further(panel, design, terms.response.name, index)
        if not absorbing and learner.controls.absorbable:
            check_beside_time_effects(panel, learner.controls.numbers())
        found = (
            check_absorption(panel, terms, design, index)
            if index is not None and design.names
            else []
        )
        if panel.time_effects == "none" and any(term.spans(timed) for term in panel.absorbed):
            panel = replace(panel, time_effects="common")
        return panel, design, rows[order], found

    try:
        panel, design, rows, on_absorption = checked(learner.controls.overlap)
    except InputError:
        if learner.controls.overlap or not learner.controls.absorbable:
            raise
        panel, design, rows, on_absorption = checked(absorbing=True)
    notes = [*terms.notes, *keys.notes, *notices.typing_slips(keys, chosen)]
    notes += notices.annual_rows(keys, chosen)
    notes += notices.lag_losses(keys, terms, weighed & ~np.isnan(every_z), rows)
    notes += [*on_absorption, *on_products(terms)]
    if is_time and axis.kind == "number":
        check_unpacked(index, pd.unique(z))
    for note in dict.fromkeys(notes):
        warn(note, FcqrWarning)
    return PanelData(
        panel=panel,
        entities=keys.labels[used].rename(entity),
        lost_entities=keys.labels[np.setdiff1d(present, used)],
        response=terms.response.name,
        formula=formula,
        index_name=index,
        time_name=keys.time_name,
        axis=axis,
        rows=rows,
        row_labels=frame.data.index.copy(),
        n_dropped=int(usable.incomplete.sum()),
        n_lag_dropped=usable.n_unreached,
        design=design,
        clock=keys.clock,
        frame=frame.data.copy(deep=not _COPIES_ON_WRITE),
        weights_name=weights,
        n_zero_weight=int((chosen & ~weighed).sum()),
        period_labels=period_labels,
        period_positions=period_positions,
        notes=tuple(dict.fromkeys(notes)),
        feedback=shown_feedback(terms, design),
        factor_count=check_factors(factors, panel),
        outcomes=other_outcomes(keys, response, rows, used),
        blanks=blank_rows(
            keys, design, usable.blank, used, usable.incomplete, every_z, given / given[rows].mean()
        ),
        reads_index=any(read.name == index and not sum(read.lags) for read in response.inputs()),
    )


def _periods(
    keys: Keys, rows: Ints, z: Floats, axis: Axis, index: Hashable | None
) -> tuple[Ints | None, pd.Index | None, Floats | None]:
    """Each row's period, and each distinct period's label and position on the clock."""
    if keys.clock is not None:
        period = period_codes(keys.periods[rows])
        return period, *keys.name_periods(rows, period)
    ranks = None if index is None else common_ranks(keys.entity[rows], z)
    return ranks, None if ranks is None else axis.decode(np.unique(z)).rename(index), None


def _with_time(keys: Keys, time: Hashable | None, dated: Hashable | None, chosen: Bools) -> Keys:
    """Set the time column: ``time``, or else an index of dates that no entity repeats."""
    name = dated if time is None else time
    if name is not None:
        keys.set_time(name, Clock.of(keys.frame.column(name), keys.entity))
        if time is not None:
            keys.check_repeats(chosen)
            keys.check_renamed()
        elif len(keys.lags.repeated(chosen)):
            keys.set_time(None, None)
    return keys


class _Usable(NamedTuple):
    rows: Ints
    blank: Ints  # the rows that lack only the response
    incomplete: Bools  # by row of the frame
    n_unreached: int  # complete rows whose lag reaches a period with no row
    note: str


def _usable_rows(
    keys: Keys, terms: Formula, index: Hashable | None, chosen: Bools, missing: Missing
) -> _Usable:
    """The complete rows, and an account of the others."""
    frame = keys.frame
    named = (keys.entity_name, index, keys.time_name)
    lacking = {name: frame.column(name).missing & chosen for name in named if name is not None}
    unreached, ready = np.zeros(len(frame), dtype=bool), ~np.logical_or.reduce([*lacking.values()])
    for source in terms.sources:
        with blaming(source.name):
            absent, early = keys.scope.gaps(source.node)
        lacking[source.name] = (absent & chosen) | lacking.get(source.name, False)
        unreached |= early
        if source is not terms.response:
            ready &= ~(absent | early)
    incomplete = np.logical_or.reduce(list(lacking.values()))
    unreached &= chosen & ~incomplete
    counts = ", ".join(f"{name!r} in {gap.sum():,}" for name, gap in lacking.items() if gap.any())
    if counts and missing == "raise":
        raise DataError(
            f"Values are missing in {frame.where(np.flatnonzero(incomplete), keys.entity_name)}: "
            f"{counts}. Fill them, or pass missing='drop' to leave those rows out."
        )
    note = f" {incomplete.sum():,} rows have missing values: {counts}." if counts else ""
    if unreached.any():
        note += (
            f" {unreached.sum():,} rows have no row in the period that a lag refers to. If "
            f"the entities keep different calendars, or the values come only every few periods, "
            f"{keys.numbering(by_entity=not incomplete.any(), blanks=bool(incomplete.any()))}."
        )
    rows = np.flatnonzero(chosen & ~incomplete & ~unreached)
    if not len(rows):
        raise DataError(f"No rows are left, and a fit needs complete rows.{note}")
    blank = np.flatnonzero(chosen & ready & (incomplete | unreached))
    return _Usable(rows, blank, incomplete, int(unreached.sum()), note)


def _break_ties(entity: Ints, z: Floats, values: list[Any]) -> Any:
    """Order the rows that share an entity and index value by their other values."""
    if ((np.diff(entity) != 0) | (np.diff(z) != 0)).all():
        return slice(None)
    return np.lexsort([*values[::-1], z, entity])
