"""What repeats from one quantile level to the next."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fcqr.results.estimates import Estimates


def same_groups(levels: Sequence[Estimates]) -> bool:
    """Whether every level has the same groups, under the same numbers."""
    first = levels[0].fit.grouping.labels
    return all(np.array_equal(each.fit.grouping.labels, first) for each in levels)
