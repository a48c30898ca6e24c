"""The numbers of a panel, without their labels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcqr._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Panel:
    """Finite, C-contiguous arrays in the caller's units.

    Rows are sorted by entity, then index, then period, then by their values, so
    the order in which they arrived leaves no trace.

    Attributes
    ----------
    y, x, z
        Response ``(n,)``, regressors ``(n, d)`` and index ``(n,)``. ``z`` is zero
        for the model that has no index.
    starts
        Entity ``i`` owns rows ``starts[i]:starts[i + 1]``, and has at least one.
    period
        Each row's period, counted from zero. With ``ordered``, consecutive periods
        differ by one and a gap leaves codes unused. Without it, the codes only say
        which rows share a period: they are the ranks of an index that is common to
        all entities. ``None`` where nothing identifies periods.
    ordered
        Whether ``period`` follows the order of time.
    index_is_time
        Whether the index is a strictly monotone function of time.
    """

    y: Floats
    x: Floats
    z: Floats
    starts: Ints
    period: Ints | None = None
    ordered: bool = False
    index_is_time: bool = False

    @property
    def nobs(self) -> int:
        return len(self.y)

    @property
    def n_entities(self) -> int:
        return len(self.starts) - 1

    @property
    def n_terms(self) -> int:
        return int(self.x.shape[1])

    @cached_property
    def lengths(self) -> Ints:
        """Rows per entity."""
        return np.diff(self.starts)

    @property
    def entity(self) -> Ints:
        """Each row's entity."""
        return np.repeat(np.arange(self.n_entities), self.lengths)

    @property
    def standard_z(self) -> Floats:
        """The index less its mean, over its standard deviation; zero if it is constant."""
        return np.asarray((self.z - self.z.mean()) / (self.z.std() or 1.0))

    def rows_of(self, entities: Ints) -> Ints:
        """Row numbers of ``entities``, in the order given."""
        lengths = self.lengths[entities]
        offsets = self.starts[entities] - (np.cumsum(lengths) - lengths)
        return np.repeat(offsets, lengths) + np.arange(lengths.sum())

    def take(self, entities: Ints) -> Panel:
        """The panel of ``entities`` alone."""
        rows = self.rows_of(entities)
        return Panel(
            self.y[rows],
            self.x[rows],
            self.z[rows],
            np.concatenate([[0], np.cumsum(self.lengths[entities])]),
            None if self.period is None else self.period[rows],
            self.ordered,
            self.index_is_time,
        )

    def entity_means(self, values: Floats) -> Floats:
        """Mean of row ``values``, ``(n,)`` or ``(n, k)``, for each entity."""
        sums = np.add.reduceat(values, self.starts[:-1], axis=0)
        return np.asarray((sums.T / self.lengths).T)

    def order_statistics(self, values: Floats, *ranks: NDArray[Any]) -> list[Floats]:
        """Each entity's row ``values`` at each of ``ranks`` ``(N,)``, from zero, rounded down."""
        if np.ptp(self.lengths) == 0:
            ordered = np.sort(values.reshape(self.n_entities, -1), axis=1).ravel()
        else:
            ordered = values[np.lexsort((values, self.entity))]
        return [ordered[self.starts[:-1] + rank.astype(np.int64)] for rank in ranks]

    def within(self, values: Floats) -> Floats:
        """Row ``values`` less their entity's mean."""
        return values - np.repeat(self.entity_means(values), self.lengths, axis=0)
