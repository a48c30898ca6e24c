"""What a fit says of common shocks and of trends that its model leaves in the residuals."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from fcqr._typing import Floats
from fcqr.exceptions import SpuriousGroupsWarning
from fcqr.fitting.factors import MeanFit, shared_terms
from fcqr.fitting.state import Finding, Fit
from fcqr.grouping import has_own_paths
from fcqr.panel import Panel
from fcqr.panel.samples import rough_sample
from fcqr.smoothing import serial
from fcqr.smoothing.factor_count import STRONG, most_chosen

#: How a warning on the groups begins.
DOUBTED = "These groups may"
# Autocorrelations at which a few dozen periods cannot be told from a random walk.
_TRENDING = 0.85


def on_shocks(fit: Fit) -> Iterator[Finding]:
    """A note on strong shocks, and a warning if they or trends may have made the groups."""
    data, labels, taken = fit.data, fit.grouping.labels, fit.grouping.shocks
    found = fit.grouping.estimated and labels.any()
    if not data.panel.ordered or (data.factor_count and not found):
        return
    panel, sampled = rough_sample(data.panel, labels)
    mean_fit = cache(lambda: MeanFit(panel, sampled, fit.options.estimator))
    if found and _trend(panel, mean_fit().resid):
        yield (
            SpuriousGroupsWarning,
            f"{DOUBTED} be false. The residuals and a regressor both trend, and unrelated trends "
            "pass for different slopes. Fit differences, as in diff(y) ~ diff(x).",
        )
        return
    if data.factor_count or not most_chosen(panel):
        return
    left_in = taken is None or taken.held_back
    share = taken.share if taken and not left_in else mean_fit().next_share()
    if share < STRONG:
        return
    shocks = f"common shocks, which make up {share:.0%} of the residual variation"
    if found and left_in and (remedy := _remedy(fit)):
        yield SpuriousGroupsWarning, f"{DOUBTED} come from {shocks}. {remedy}"
    elif not shared_terms(panel):
        yield (
            None,
            f"The errors hold {shocks}. If those move the regressors too, they bias the slopes: "
            "compare factors='auto'.",
        )


def _remedy(fit: Fit) -> str | None:
    """For groups that were formed with the shocks left in, unless those are what they are about."""
    if has_own_paths(fit.data.panel):
        return None
    if fit.grouping.shocks:
        return (
            "They move with a regressor that the entities share, so the data cannot tell a "
            "response to one from a response to the other. Control for them if you can."
        )
    if fit.options.method == "paper":
        return "Compare the default method, which forms groups net of them."
    return (
        "Leave factors=0 out, and groups are formed net of them."
        if fit.data.factor_count == 0
        else None
    )


def _trend(panel: Panel, resid: Floats) -> bool:
    def trends(values: Floats) -> bool:
        return serial.within_entities(panel, panel.within(values), centred=True) > _TRENDING

    return trends(resid) and any(map(trends, np.asarray(panel.term_columns().T)))
