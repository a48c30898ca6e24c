"""The test that two groups have the same curves."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from fcqr.estimates.comparisons import between_groups
from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import InferenceWarning, OptionError
from fcqr.reports import frames
from fcqr.runtime import warn
from fcqr.text import some


def difference(estimates: Estimates, a: Hashable, b: Hashable) -> pd.DataFrame:
    """Compare the curves of every index, over the values of it that both groups have."""
    return pd.concat([_in_one_index(view, a, b) for view in estimates.by_index])


def _in_one_index(estimates: Estimates, a: Hashable, b: Hashable) -> pd.DataFrame:
    fit, panel = estimates.fit, estimates.fit.data.panel
    if fit.grouping.estimated:
        raise OptionError(
            "These groups were chosen to differ on these very rows, so a test would reject even "
            "where all entities are alike. Use results.holdout().test_difference(...), which forms "
            "them on other periods, or give known groups with groups=."
        )
    codes = [frames.position(fit.group_names, name, "group") for name in (a, b)]
    if codes[0] == codes[1]:
        raise OptionError(f"Give two different groups, not {a!r} twice.")
    values = [estimates.index_values(code) for code in codes]
    low, high = max(map(np.min, values)), min(map(np.max, values))
    if low > high:
        raise OptionError(
            f"Groups {a!r} and {b!r} have no values of {estimates.domain.name} in common, so "
            "their curves cannot be compared."
        )
    rows = np.isin(fit.grouping.labels, codes)[panel.entity] & (low <= panel.z) & (panel.z <= high)
    coef, std_err, test = between_groups(estimates, codes, panel.restricted(rows))
    terms = frames.term_index(fit.data)
    if np.isnan(test.pvalue).any():
        reason = test.reason.rstrip(".")
        warn(
            f"The test is NaN for {some(terms[np.isnan(test.pvalue)])}: {reason}.", InferenceWarning
        )
    columns = {"difference": coef, "std_err": std_err}
    return pd.DataFrame(columns | {"statistic": test.statistic, "pvalue": test.pvalue}, terms)
