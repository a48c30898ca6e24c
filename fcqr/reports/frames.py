"""Estimates as pandas objects. Each call builds a new one, which the caller may change."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from fcqr._typing import Floats
from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import InferenceWarning, OptionError
from fcqr.fitting.state import Fit
from fcqr.inference import AverageEffects, Constancy, Pointwise
from fcqr.panel import PanelData
from fcqr.panel.arrays import centred_by, linked_sets
from fcqr.panel.frames.labels import in_groups
from fcqr.reports.influential import on_influential
from fcqr.runtime import warn
from fcqr.text import some


def position(names: pd.Index, name: object, what: str) -> int:
    """Where ``name`` stands among the ``names`` of groups, entities or terms."""
    try:
        found = names.get_loc(name)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = None
    if not isinstance(found, int | np.integer):
        raise OptionError(f"There is no {what} {name!r}. Use one of {some(map(repr, names))}.")
    return int(found)


def group_index(fit: Fit) -> pd.Index:
    return fit.group_names.copy(name="group", deep=True)


def term_index(data: PanelData) -> pd.Index:
    return pd.Index(list(data.term_names), name="term")


def long_frame(keys: Sequence[pd.Index], columns: Mapping[str, Floats]) -> pd.DataFrame:
    """A row for each combination of ``keys``, which label the axes of every column."""
    codes = np.indices([len(key) for key in keys]).reshape(len(keys), -1)
    labels = {key.name: key.take(code) for key, code in zip(keys, codes, strict=True)}
    return pd.DataFrame(labels | {name: np.ravel(value) for name, value in columns.items()})


def by_group_and_term(
    estimates: Estimates, columns: Mapping[str, Floats], note: str | None
) -> pd.DataFrame:
    """``(K, d)`` columns with rows (group, term). Any ``note`` is given as a warning."""
    if note:
        warn(note, InferenceWarning)
    keys = [group_index(estimates.fit), term_index(estimates.fit.data)]
    return long_frame(keys, columns).set_index(["group", "term"])


def of_all_indices(
    estimates: Estimates, table: Callable[[Estimates], pd.DataFrame]
) -> pd.DataFrame:
    """Each index's ``table`` of that kind, joined by group."""
    tables = list(map(table, estimates.by_index))
    if len(tables) == 1:
        return tables[0]
    frame = pd.concat(tables)
    codes = estimates.fit.group_names.get_indexer(frame.index.get_level_values("group"))
    return frame.iloc[np.argsort(codes, kind="stable")]


def grid_frame(estimates: Estimates, values: Floats) -> pd.DataFrame:
    """``(K, G, d)`` values with rows (group, at) and a column per term."""
    fit = estimates.fit
    rows = pd.MultiIndex.from_product([group_index(fit), estimates.domain.labels(estimates.grid)])
    frame = pd.DataFrame(values.reshape(len(rows), -1), rows, list(fit.data.term_names), copy=True)
    return frame.droplevel(estimates.domain.hidden)


def by_row(values: Floats, rows: Any, labels: pd.Index, name: str) -> pd.Series:
    """``values`` at the positions ``rows`` among the caller's ``labels``, NaN elsewhere."""
    aligned = np.full(len(labels), np.nan)
    aligned[rows] = values
    return pd.Series(aligned, labels.copy(deep=True), name=name)


def interval_columns(
    groups: Sequence[Pointwise | AverageEffects], critical: Floats
) -> dict[str, Floats]:
    """Estimates, standard errors and interval ends, with a first axis over groups."""
    coef, centre, std_err = (stacked(groups, name) for name in ("coef", "coef_bc", "std_err"))
    return {
        "coef": coef,
        "coef_bc": centre,
        "std_err": std_err,
        "lower": centre - critical * std_err,
        "upper": centre + critical * std_err,
    }


def curve_columns(
    estimates: Estimates, at: Floats | None, alpha: float, uniform: bool = False, seed: int = 0
) -> dict[str, Floats]:
    """``interval_columns`` at any points, with a warning if an interval is missing."""
    groups = checked_pointwise(estimates, at)
    if uniform:
        return interval_columns(groups, estimates.uniform_critical(at, alpha, seed))
    return interval_columns(groups, np.stack([group.critical(alpha) for group in groups]))


def curves_frame(
    estimates: Estimates,
    at: Any,
    alpha: float,
    uniform: bool = False,
    intervals: bool = True,
    seed: int = 0,
) -> pd.DataFrame:
    """The frame of ``coef_frame``, at the caller's values of the index or else on the grid."""
    asked = estimates.grid if at is None else estimates.domain.points(at)
    distinct, order = np.unique(asked, return_inverse=True)
    points = None if at is None else distinct
    if intervals:
        columns = curve_columns(estimates, points, alpha, uniform, seed)
    else:
        columns = {"coef": estimates.coef(points)}
    fit = estimates.fit
    keys = [
        group_index(fit),
        estimates.domain.labels(asked),
        term_index(fit.data),
    ]
    frame = long_frame(keys, {name: value[:, order] for name, value in columns.items()})
    return frame.drop(columns=estimates.domain.hidden)


def tested_columns(groups: Sequence[Pointwise | AverageEffects], alpha: float) -> dict[str, Floats]:
    """``interval_columns`` with pointwise intervals and p-values."""
    critical = np.stack([group.critical(alpha) for group in groups])
    return interval_columns(groups, critical) | {"pvalue": stacked(groups, "pvalues")}


def stacked(records: Sequence[object], field: str) -> Floats:
    return np.stack([getattr(record, field) for record in records])


def checked_pointwise(estimates: Estimates, at: Floats | None = None) -> list[Pointwise]:
    groups = estimates.pointwise(at)
    note = missing_intervals(estimates, groups)
    if note:
        warn(note, InferenceWarning)
    return groups


def missing_intervals(estimates: Estimates, groups: Sequence[Pointwise]) -> str | None:
    """Which intervals are NaN and why, or ``None`` if all are there."""
    domain = estimates.domain
    places: dict[str, list[str]] = {}
    label = "group {}".format if len(groups) > 1 else lambda name: "the estimates"
    for name, group in zip(estimates.fit.group_names, groups, strict=True):
        reasons = np.array(group.reasons)
        for reason in filter(None, dict.fromkeys(group.reasons)):
            hit = reasons == reason
            where = "throughout" if hit.all() and len(hit) > 3 else domain.place(group.at[hit])
            places.setdefault(reason.rstrip("."), []).append(f"{label(name)} {where}".strip())
    sentences = [f"For {_few(where)}: {reason}." for reason, where in places.items()]
    if any(reason.startswith("too few") for reason in places):
        sentences += on_influential(estimates)
    return " ".join(["Some intervals are NaN.", *sentences, _remedy(estimates)]) if places else None


def missing_by_group(
    estimates: Estimates, groups: Sequence[AverageEffects | Constancy], what: str
) -> str | None:
    """Which groups lack ``what`` and why, or ``None`` if none does."""
    reasons, names = (
        np.array([each.reason.rstrip(".") for each in groups]),
        estimates.fit.group_names,
    )
    sentences = [
        f"{what} is NaN{in_groups(names, reasons == why)}: {why}."
        for why in dict.fromkeys(reasons[reasons != ""])
    ]
    return " ".join([*sentences, _remedy(estimates)]) if sentences else None


def _remedy(estimates: Estimates) -> str:
    fit = estimates.fit
    estimator = fit.options.estimator
    level = estimator.domain.extreme_level(estimator.loss)[1]
    beyond = min(level, 1 - level) * np.median(fit.data.panel.lengths)
    too_short = beyond <= 1 and fit.options.loss == "check"
    if too_short and not fit.options.leaves_out:
        return (
            "A typical entity has no row beyond the quantile once its effect is fitted. Only more "
            "periods, a level nearer the median, or entity_effects='leave-out' would help."
        )
    ways = [estimates.domain.more_data]
    if len(estimates.fit.group_names) > 1:
        ways.append("fewer groups")
    return f"Report only the rest, or give each estimate more data with {' or '.join(ways)}."


def _few(places: list[str]) -> str:
    return "; ".join(places[:5]) + (f"; and {len(places) - 5} more" if len(places) > 5 else "")


def missing_controls(estimates: Estimates) -> str | None:
    """Which controls lack an interval and why, or ``None`` if none does."""
    found = estimates.controls()
    if not found.reason:
        return None
    names = some(compress(estimates.fit.data.control_names, np.isnan(found.std_err)))
    return f"A control's interval is NaN ({names}): {found.reason}. Look for outlying values of it."


def controls_frame(estimates: Estimates, alpha: float) -> pd.DataFrame:
    found, fit = estimates.controls(), estimates.fit
    if note := missing_controls(estimates):
        warn(note, InferenceWarning)
    columns = {name: value[0] for name, value in tested_columns([found], alpha).items()}
    frame = pd.DataFrame(columns, pd.Index(list(fit.data.control_names), name="term"))
    return (
        frame
        if fit.options.dynamic is True or fit.data.panel.lead
        else frame.drop(columns="coef_bc")
    )


def factor_frame(values: Floats, rows: pd.Index) -> pd.DataFrame:
    """``values`` with a column for each factor."""
    columns = pd.RangeIndex(1, values.shape[1] + 1, name="factor")
    return pd.DataFrame(values, rows.copy(deep=True), columns, copy=True)


def time_effects_frame(estimates: Estimates) -> pd.DataFrame:
    fit = estimates.fit
    periods, kind = fit.data.period_labels, fit.data.panel.time_effects
    if kind == "none" or periods is None:
        return pd.DataFrame({"effect": np.empty(0)}, pd.Index([], name=fit.data.time_name))
    columns = group_index(fit) if kind == "group" else pd.Index(["effect"])
    values, position, owner = estimates.solution.time_effects()
    for code, column in enumerate(values.T):
        rows = owner == code
        period = position[rows]
        sets = linked_sets(fit.data.panel.entity[rows], period)
        if sets.any():
            column[period] = centred_by(sets, column[period])
            starts = periods[np.sort(pd.Series(period).groupby(sets).min())]
            warn(
                f"No entity links the sets of periods that start at {some(starts)}, so their time "
                "effects cannot be compared. Each set has been given mean zero.",
                InferenceWarning,
            )
    return pd.DataFrame(values, periods.copy(name=fit.data.time_name), columns, copy=True)


def selection_frame(estimates: Estimates) -> pd.DataFrame:
    tree, evidence = estimates.evidence.tree(), estimates.evidence
    names = ["deviation", "ratio", "criterion", "pvalue"]
    table = (tree.deviation, tree.ratio, *evidence.counts()) if tree else np.empty((4, 0))
    counts = pd.RangeIndex(1, len(table[0]) + 1, name="n_groups")
    frame = pd.DataFrame(dict(zip(names, table, strict=True)), counts, copy=True)
    return frame if estimates.fit.options.method == "refined" else frame.drop(columns="criterion")


def membership_frame(estimates: Estimates) -> pd.DataFrame:
    grouping, names = estimates.fit.grouping, estimates.fit.group_names
    own = np.arange(len(grouping.labels)), grouping.labels
    rivals = grouping.evidence.copy()
    rivals[own] = -1
    listed = names.tolist()
    columns = {
        "group": names.take(grouping.labels),
        "runner_up": np.nan if len(names) == 1 else names.take(rivals.argmax(axis=1)),
        "margin": grouping.evidence[own] - np.maximum(rivals.max(axis=1), 0),
        "outlying": grouping.outlying,
        "possible": [tuple(compress(listed, row)) for row in estimates.evidence.possible()],
        "informative": True if grouping.informative is None else grouping.informative,
    }
    entities = estimates.fit.data.entities.copy(deep=True)
    evidence = pd.DataFrame(grouping.evidence, entities, [f"evidence_{name}" for name in names])
    return pd.concat([pd.DataFrame(columns, entities), evidence], axis=1).copy()
