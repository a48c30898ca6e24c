"""A fit's thresholds, their tests and its regimes, as frames."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcqr.estimates.fitted import Estimates
from fcqr.fitting.steps import GroupSteps
from fcqr.reports import frames


class Regime(NamedTuple):
    """``point`` is where the fit's grid has its slopes."""

    group: int
    number: int
    start: float
    end: float
    nobs: int
    point: int


def of(estimates: Estimates) -> Sequence[GroupSteps]:
    """Each group's steps."""
    assert estimates.fit.steps
    return estimates.fit.steps.groups


def regimes(estimates: Estimates) -> Iterator[Regime]:
    """Every group's, in order."""
    for k, group in enumerate(of(estimates)):
        z = estimates.index_values(k)
        edges = np.r_[z.min(), group.cuts, z.max()]
        points = estimates.grid.searchsorted(np.append(group.cuts, estimates.grid[-1]))
        for r, rows in enumerate(np.bincount(group.cuts.searchsorted(z))):
            yield Regime(k, r + 1, edges[r], edges[r + 1], int(rows), int(points[r]))


def thresholds_frame(estimates: Estimates) -> pd.DataFrame:
    found = [(k, each) for k, group in enumerate(of(estimates)) for each in group.thresholds]
    columns = {"group": estimates.fit.group_names.take([k for k, _ in found])}
    for name, field in (("threshold", "at"), ("lower", "lower"), ("upper", "upper")):
        columns[name] = estimates.domain.labels(np.array([getattr(t, field) for _, t in found]))
    return pd.DataFrame(columns)


def tests_frame(estimates: Estimates) -> pd.DataFrame:
    tables = [
        pd.DataFrame(each.tests, columns=["statistic", "pvalue"], copy=True)
        for each in of(estimates)
    ]
    codes = np.repeat(range(len(tables)), list(map(len, tables)))
    frame = pd.concat(tables)
    keys = [frames.group_index(estimates.fit).take(codes), frame.index.rename("n_thresholds")]
    return frame.set_index(keys)


def regimes_frame(estimates: Estimates, alpha: float) -> pd.DataFrame:
    found, terms = list(regimes(estimates)), frames.term_index(estimates.fit.data)
    group, number, start, end, nobs, point = (np.repeat(each, len(terms)) for each in zip(*found))
    term, labels = np.tile(np.arange(len(terms)), len(found)), estimates.domain.labels
    keys = {"group": estimates.fit.group_names.take(group), "regime": number, "term": terms[term]}
    keys |= {"start": labels(start), "end": labels(end), "nobs": nobs}
    columns = frames.tested_columns(frames.checked_pointwise(estimates), alpha)
    return pd.DataFrame(keys | {name: each[group, point, term] for name, each in columns.items()})
