"""The records that the grouping step returns."""

from __future__ import annotations

from dataclasses import dataclass

from fcqr._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Selection:
    """The choice of a count; position ``r`` stands for ``r + 1`` groups.

    Attributes
    ----------
    linkage
        SciPy's linkage matrix over the entities ``leaves``. It has no rows when
        there is one leaf.
    deviation, ratio
        ``D(R)`` of (3.2) before the threshold, and the ratio of (3.3) after it.
    threshold, ratio_choice
        Omega, and the count that the ratio chooses.
    criterion
        The refined method's criterion, least at its choice; ``None`` under
        ``method="paper"``.
    """

    linkage: Floats
    leaves: Ints
    deviation: Floats
    ratio: Floats
    threshold: float
    ratio_choice: int
    criterion: Floats | None


@dataclass(frozen=True, eq=False)
class Grouping:
    """The chosen groups.

    Attributes
    ----------
    labels
        ``(N,)`` codes from zero. Estimated groups are in order of falling size.
    evidence
        ``(N, K)``: each entity's quasi-posterior probability of each group.
    outlying
        ``(N,)``: whether curves of its own fit the entity far better than any group's.
    selection
        ``None`` when the groups were given.
    """

    labels: Ints
    evidence: Floats
    outlying: Bools
    selection: Selection | None
