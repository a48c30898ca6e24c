"""The index's own effect, with labels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fcqr._typing import Floats
from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import InferenceWarning
from fcqr.inference.records import commonest
from fcqr.reports import frames
from fcqr.runtime import warn


def reference_of(estimates: Estimates, reference: Any) -> float:
    """The caller's, or else the median."""
    estimates.direct.require()
    if reference is None:
        return estimates.direct.median
    return estimates.domain.point(reference, "reference")


def columns(
    estimates: Estimates, points: Floats, reference: float, alpha: float
) -> dict[str, Floats]:
    """`frames.interval_columns`, ``(K, G, 1)``, with a warning if an interval is missing."""
    direct = estimates.direct
    usual = reference == direct.median and np.array_equal(points, direct.low_and_high)
    groups = direct.ends() if usual else direct.at(points, reference)
    if note := frames.missing_intervals(estimates, groups):
        warn(note, InferenceWarning)
    return frames.interval_columns(groups, np.stack([each.critical(alpha) for each in groups]))


def frame(estimates: Estimates, at: Any, reference: Any, alpha: float) -> pd.DataFrame:
    domain, base = estimates.domain, reference_of(estimates, reference)
    asked = estimates.grid if at is None else domain.points(at)
    points, order = np.unique(asked, return_inverse=True)
    found = columns(estimates, points, base, alpha)
    keys = (
        frames.group_index(estimates.fit),
        domain.labels(asked),
        pd.Index([domain.name], name="term"),
    )
    return frames.long_frame(keys, {name: value[:, order] for name, value in found.items()})


def meaning(estimates: Estimates, reference: float | None = None) -> str:
    """`against`, as a caption."""
    return f"A{against(estimates, reference)[1:]}."


def against(estimates: Estimates, reference: float | None = None) -> str:
    """What the effect is measured against."""
    domain = estimates.domain
    base = "its median" if reference is None else domain.texts(np.array([reference]))[0]
    means = ", with the regressors at their means" * bool(estimates.fit.data.panel.n_terms)
    return f"against {domain.name} at {base}{means}"


def missing(estimates: Estimates) -> Iterator[str]:
    """A summary's note on those of its intervals that are NaN."""
    groups = [] if estimates.direct.obstacle else estimates.direct.ends()
    if reason := commonest([reason for each in groups for reason in each.reasons]):
        yield f"An interval of the direct effect is NaN: {reason}."
