"""Fits at several horizons, and the one grouping that serves them all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Floats
from fcqr.exceptions import DataError
from fcqr.fitting import dynamics, pipeline
from fcqr.fitting.grouper import FoundGroups, Grouper
from fcqr.fitting.state import Fit
from fcqr.grouping import Grouping, given_groups, least_pvalue
from fcqr.options import Options
from fcqr.panel import PanelData
from fcqr.panel.horizons import Leads
from fcqr.runtime import Held, Runner, one_blas_thread, quiet
from fcqr.workers import outcomes

_SURE = 0.9  # evidence from a row or two can be anything, so it stands only against less than this


def estimate_horizons(
    leads: Leads,
    horizons: Sequence[int],
    levels: Sequence[Options],
    known: pd.Series | None,
    clusters: pd.Series | None,
    shared: bool,
) -> list[list[tuple[Fit, Held]]]:
    """By horizon and level, each fit and its warnings. The options are as the caller gave them."""
    panels = [leads.at(h) for h in horizons[::-1]][::-1]  # the furthest is the first to be refused
    if max(horizons):
        # All are fitted as the furthest is. Where an effect lasts, even the errors of horizon 0
        # hold other periods' regressors.
        furthest = dynamics.resolve(panels[-1], levels[0])
        if furthest.dynamic:
            levels = [replace(each, dynamic=True) for each in levels]
        if not furthest.effects_by_data:
            levels = [replace(each, entity_effects=furthest.entity_effects) for each in levels]

    with one_blas_thread():
        formed = _shared_groups(leads, horizons, levels) if shared and known is None else None
        tasks = [
            _Task(
                data=data,
                options=options,
                groups=_among(*formed, data) if formed else _of(known, data),
                clusters=_of(clusters, data),
                # Shocks that are left in show at one horizon as at another.
                checks_shocks=not shared or (data is panels[0] and k == len(levels) // 2),
            )
            for data in panels
            for k, options in enumerate(levels)
        ]
        found = outcomes(_estimate, tasks, "Horizons", levels[0].n_jobs, levels[0].progress)
    done = [
        (Fit.received(fields, task.data), held)
        for task, (fields, held) in zip(tasks, found, strict=True)
    ]
    return [done[first : first + len(levels)] for first in range(0, len(done), len(levels))]


class _Task(NamedTuple):
    data: PanelData
    options: Options
    groups: pd.Series | FoundGroups | None
    clusters: pd.Series | None
    checks_shocks: bool


def _estimate(task: _Task) -> tuple[dict[str, Any], Held]:
    with quiet() as held:
        options = dynamics.resolve(task.data, task.options)
        fit = pipeline.estimate(
            task.data, options, task.groups, None, task.clusters, task.checks_shocks
        )
    return fit.to_send(), held


def _of(labels: pd.Series | None, data: PanelData) -> pd.Series | None:
    return None if labels is None else labels.iloc[labels.index.get_indexer(data.entities)]


def _shared_groups(
    leads: Leads, horizons: Sequence[int], levels: Sequence[Options]
) -> tuple[Grouping, pd.Index]:
    """The groups of the nearest horizon, or of a mean of the others if that shows them better.

    The nearest has the least noise, and the mean shows a difference that builds up. Each is tested
    at half the level. Noise builds up too: a plain mean found no groups that these weights missed.
    """
    options, responses = levels[len(levels) // 2], [leads.response(h) for h in horizons]
    ends = sorted({0, len(horizons) - 1})
    candidates = [leads.holding(_later(responses[: last + 1]), horizons[last]) for last in ends]
    if options.group_alpha < 1:
        half = options.group_alpha / len(candidates)
        if options.n_groups == 1 or least_pvalue(candidates[-1].panel) > half:
            candidates = candidates[:1]
        options = replace(options, group_alpha=options.group_alpha / len(candidates))
    qs: Floats | None = np.array([each.q for each in levels]) if len(levels) > 1 else None

    def form(data: PanelData) -> tuple[Grouping, pd.Index]:
        formed = pipeline.form_groups(data, dynamics.resolve(data, options), qs)
        return formed.grouping, data.entities

    found = Runner(options.n_jobs).map(form, candidates, "")
    last = max(range(len(found)), key=lambda k: _clarity(found[k][0]))
    grouping, entities = _for(*found[last], leads.data.entities), leads.data.entities
    for k, short in (
        _short_entities(leads, responses[: ends[last] + 1]) if grouping.labels.any() else ()
    ):
        data = leads.holding(_later(responses[: k + 1]), horizons[k])
        grouping = _placed(grouping, entities, short, data, options, qs)
    if grouping.counts is not None and grouping.homogeneity is not None:  # Bonferroni's correction
        counts, test = grouping.counts.copy(), grouping.homogeneity.copy()
        counts[1], test[1] = (np.minimum(p * len(found), 1) for p in (counts[1], test[1]))
        grouping = replace(grouping, counts=counts, homogeneity=test)
    return grouping, entities


def _later(responses: Sequence[Floats]) -> Floats:
    """A mean of all but the first, if there are others."""
    weights = np.arange(1.0, len(responses)) ** -2
    return np.average(responses[1:], 0, weights) if len(weights) else responses[0]


def _short_entities(leads: Leads, responses: Sequence[Floats]) -> Iterator[tuple[int, Bools]]:
    """Those whom `_later` leaves few rows, by the last response that leaves them enough.

    Enough is over half of their own, or of what a typical entity has left.
    """
    entity, known = leads.data.panel.entity, np.isfinite(responses)
    rows = np.array([np.bincount(entity, each) for each in np.logical_and.accumulate(known)])
    reach = np.sum(2 * rows[1:] > np.minimum(rows[0], np.median(rows[-1])), axis=0)
    return ((k, reach == k) for k in np.unique(reach[reach < len(rows) - 1]).tolist())


def _clarity(grouping: Grouping) -> tuple[bool, float]:
    """Several groups come first, by how surely they place their members; then the least p-value."""
    if grouping.labels.any():
        return True, float(np.mean(grouping.evidence.max(axis=1)))
    return False, 0.0 if grouping.homogeneity is None else -float(grouping.homogeneity[1])


def _placed(
    grouping: Grouping,
    entities: pd.Index,
    short: Bools,
    data: PanelData,
    options: Options,
    levels: Floats | None,
) -> Grouping:
    """The same with each ``short`` entity in its best group for ``data``, if that shows one."""
    assert grouping.informative is not None
    place = entities.get_indexer(data.entities)
    labels = np.where(short | ~grouping.informative, -1, grouping.labels)[place]
    if len(np.unique(labels[labels >= 0])) < grouping.evidence.shape[1]:
        return grouping
    pilot = Grouper(data, dynamics.resolve(data, options), levels).pilot()
    found, evidence = given_groups(pilot, labels).evidence, grouping.evidence.copy()
    before = np.minimum(evidence[place].max(axis=1), _SURE)
    surer = short[place] & pilot.informative & (found.max(axis=1) > before)
    evidence[place[surer]] = found[surer]
    moved = np.isin(np.arange(len(entities)), place[surer])
    return replace(
        grouping,
        labels=np.where(moved, evidence.argmax(axis=1), grouping.labels),
        evidence=evidence,
        outlying=grouping.outlying & ~moved,
        informative=grouping.informative | moved,
    )


def _among(grouping: Grouping, entities: pd.Index, data: PanelData) -> FoundGroups:
    """The groups of one horizon's ``data``. A fit names the entities that nothing placed."""
    found = _for(grouping, entities, data.entities)
    if len(np.unique(found.labels)) < grouping.evidence.shape[1]:
        raise DataError(
            f"One of the groups has no rows left for {data.response}. Use shorter horizons, or "
            "shared_groups=False."
        )
    return FoundGroups(found, usable=found.informative if found.labels.any() else None)


def _for(grouping: Grouping, entities: pd.Index, wanted: pd.Index) -> Grouping:
    """The ``grouping`` of some ``entities``, for the ``wanted`` ones. Others join the largest."""
    if entities.equals(wanted):
        return grouping
    place, count = entities.get_indexer(wanted), grouping.evidence.shape[1]
    placed = place >= 0
    assert grouping.informative is not None
    return replace(
        grouping,
        labels=np.append(grouping.labels, 0)[place],
        evidence=np.where(placed[:, None], grouping.evidence[place], 1 / count),
        outlying=grouping.outlying[place] & placed,
        informative=grouping.informative[place] & placed,
        selection=None,
    )
