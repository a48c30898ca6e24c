"""The numbers of a panel, without their labels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.terms import (
    CENTRED,
    CONSTANT,
    CURVE,
    DIRECT_EFFECT,
    Term,
    Terms,
    direct_effect_asked,
    terms_of,
)
from fcqr.runtime import threaded_property

TimeEffects = Literal["none", "common", "group"]

_SORTED_ROWS = 1_000  # beyond so many, selecting an order statistic is quicker than a sort


def _no_columns() -> Floats:
    return np.empty((0, 0))


class Batch(NamedTuple):
    """Neighbouring entities, their rows, and where each starts among those."""

    entities: slice
    rows: slice
    starts: Ints


def ranked(values: NDArray[Any]) -> tuple[NDArray[Any], Ints]:
    """The distinct ``values`` in order, and each row's position among them.

    Periods and a common index repeat often, which makes hashing far quicker than sorting, and
    counting quicker still.
    """
    if values.dtype == np.int64 and len(values) and 0 <= values.min() <= values.max() < len(values):
        present = np.bincount(values) > 0
        return np.flatnonzero(present), (np.cumsum(present) - 1).take(values)
    codes, distinct = pd.factorize(values, sort=True)
    return distinct, codes


def located(ordered: NDArray[Any], wanted: NDArray[Any]) -> Ints:
    """The position of each ``wanted`` value among the ``ordered`` ones, or -1."""
    at = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[at] == wanted, at, -1)


def centred_by(code: Ints, values: Floats) -> Floats:
    """``values`` less their mean over the rows with the same ``code``."""
    return np.asarray(values - (np.bincount(code, values) / np.bincount(code).clip(1))[code])


def nested(inner: Ints, outer: Ints) -> bool:
    """Whether rows that share a code of ``inner`` always share one of ``outer``."""
    codes = pd.factorize(inner)[0]
    owner = np.empty(codes.max() + 1, dtype=outer.dtype)
    owner[codes] = outer
    return bool(np.array_equal(owner[codes], outer))


@dataclass(frozen=True, eq=False)
class Absorbed:
    """A control that has coefficients for each of many levels, and no dummies.

    Attributes
    ----------
    values
        ``(n, m)``: what those coefficients multiply.
    level, by_entity
        Each row's category, if there is one, and whether each entity has levels of its own.
    listed
        Whether the panel's ``controls`` hold its dummies too, so that they can be reported.
    estimated
        Whether ``values`` are estimates, as those of common factors are.
    centred
        If this is given, the first column is a further index, and each group has a curve in it
        alone and times each other column. It says whether something else holds each one's level.
    """

    values: Floats
    level: Ints | None = None
    by_entity: bool = True
    listed: bool = False
    estimated: bool = False
    centred: tuple[bool, ...] | None = None

    @property
    def is_own(self) -> bool:
        """Whether these are simply an entity's own columns, as its trend is."""
        return self.level is None and self.centred is None

    def spans(self, period: Ints | None) -> bool:
        """Whether it holds an effect for each ``period``."""
        if period is None or self.level is None:
            return False
        return bool((self.values == 1).all(axis=0).any()) and nested(self.level, period)

    def select(self, rows: Any) -> Absorbed:
        level = None if self.level is None else self.level[rows]
        return replace(self, values=self.values[rows], level=level)


@dataclass(frozen=True, eq=False)
class Panel:
    """Finite, C-contiguous arrays in the caller's units.

    Rows are sorted by entity, then index, then period, then by their values, so
    the order in which they arrived leaves no trace.

    Attributes
    ----------
    y, x, z
        Response ``(n,)``, the regressors that get curves ``(n, d)``, of which there may
        be none, and index ``(n,)``. ``z`` is zero for the models that have no index.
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
    const
        Regressors ``(n, c)`` with a constant coefficient for each group.
    controls
        Regressors ``(n, k)`` with one coefficient for the whole panel.
    weights
        Positive sampling weights ``(n,)``, with mean one over the panel that was built.
    time_effects
        Whether each period has an effect, and if so for all entities or for each group.
    direct
        The direct effect of the index.
    absorbed
        Further controls, such as each entity's trend.
    lead
        How many periods after its row the response is known. Errors overlap for about so long.
    centred
        The columns of ``x`` whose curves are reported less their mean.
    instruments, endogenous
        The excluded instruments ``(n, m)``, and the positions of the terms that need them.
    """

    y: Floats
    x: Floats
    z: Floats
    starts: Ints
    period: Ints | None = None
    ordered: bool = False
    index_is_time: bool = False
    const: Floats = field(default_factory=_no_columns)
    controls: Floats = field(default_factory=_no_columns)
    weights: Floats | None = None
    time_effects: TimeEffects = "none"
    direct: Term = DIRECT_EFFECT
    absorbed: tuple[Absorbed, ...] = ()
    lead: int = 0
    centred: tuple[int, ...] = ()
    instruments: Floats = field(default_factory=_no_columns)
    endogenous: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name in ("const", "controls", "instruments"):
            if getattr(self, name).shape[1] == 0:
                object.__setattr__(self, name, np.empty((self.nobs, 0)))

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may lack the fields that have defaults."""
        direct = direct_effect_asked(state)
        vars(self).update(const=_no_columns(), controls=_no_columns(), direct=direct)
        vars(self).update({"instruments": _no_columns()} | state)
        self.__post_init__()

    @property
    def nobs(self) -> int:
        return len(self.y)

    @property
    def n_entities(self) -> int:
        return len(self.starts) - 1

    @property
    def n_terms(self) -> int:
        return int(self.x.shape[1])

    @threaded_property
    def terms(self) -> Terms:
        """Those that each group has coefficients for."""
        curves = terms_of("x", self.n_terms, CURVE, "group")
        curves = [
            replace(t, shape=CENTRED) if j in self.centred else t for j, t in enumerate(curves)
        ]
        constants = terms_of("const", self.const.shape[1], CONSTANT, "group")
        return Terms(term for term in (*curves, self.direct, *constants) if term.scope == "group")

    @property
    def control_terms(self) -> list[Term]:
        """Those whose coefficients all groups share."""
        return terms_of("controls", self.controls.shape[1], CONSTANT, "panel")

    def column(self, term: Term) -> Floats:
        """What the coefficient of ``term`` multiplies."""
        if term.regressor is None:
            return np.ones(self.nobs)
        return np.asarray(getattr(self, term.regressor.block)[:, term.regressor.position])

    def variation(self, term: Term) -> Floats:
        """What must vary for ``term`` to be told from the effects: its regressor, or its index."""
        if term.regressor is None and term.shape.index:
            return np.asarray(getattr(self, term.shape.index))
        return self.column(term)

    def term_columns(self) -> Floats:
        """``(n, d)``: the `column` of each of a group's terms."""
        if len(self.terms) == self.n_terms:
            return self.x
        return np.column_stack([self.column(term) for term in self.terms])

    def exogenous(self) -> tuple[Floats, Floats]:
        """``x`` and ``const`` without their endogenous columns."""
        kept = ~np.isin(np.arange(self.n_terms + self.const.shape[1]), self.endogenous)
        return self.x[:, kept[: self.n_terms]], self.const[:, kept[self.n_terms :]]

    def uninstrumented(self) -> Panel:
        """The panel that takes all its terms as exogenous."""
        return replace(self, instruments=_no_columns(), endogenous=())

    def with_curves(self, x: Floats) -> Panel:
        """The panel in which a group's only terms are the curves of ``x``."""
        return replace(self, x=x, const=_no_columns(), direct=DIRECT_EFFECT)

    @property
    def links_entities(self) -> bool:
        """Whether there are time effects or controls, which are fitted to all entities at once."""
        return bool(self.controls.shape[1] or self.absorbed) or self.time_effects != "none"

    @property
    def further_indices(self) -> list[Absorbed]:
        """The absorbed terms that are curves in another index."""
        return [term for term in self.absorbed if term.centred is not None]

    @property
    def n_factors(self) -> int:
        return sum(t.values.shape[1] for t in self.absorbed if t.estimated and t.is_own)

    def bare(self, y: Floats) -> Panel:
        """The panel whose response is ``y``, from which those terms have been subtracted."""
        return replace(self, y=y, controls=_no_columns(), time_effects="none", absorbed=())

    @threaded_property
    def lengths(self) -> Ints:
        """Rows per entity."""
        return np.diff(self.starts)

    @threaded_property
    def index_ranks(self) -> tuple[Floats, Ints]:
        """The index's distinct values, and each row's position among them."""
        return ranked(self.z)

    @property
    def entity(self) -> Ints:
        """Each row's entity."""
        return np.repeat(np.arange(self.n_entities), self.lengths)

    @property
    def standard_z(self) -> Floats:
        """The index less its mean, over its standard deviation; zero if it is constant."""
        return self.standardised(self.z)

    @property
    def extent(self) -> float:
        """The range of the index that a typical entity would have, were its values uniform.

        If it is constant within entities, that of the whole panel.
        """
        gaps = self.within(self.z) if self.index_varies else self.z - self.z.mean()
        return 4 * float(np.abs(gaps).mean())

    @threaded_property
    def index_varies(self) -> bool:
        """Whether any entity has more than one value of the index, beyond rounding."""
        high, low = (end.reduceat(self.z, self.starts[:-1]) for end in (np.maximum, np.minimum))
        return bool((high - low > 1e-13 * np.maximum(np.abs(high), np.abs(low))).any())

    @property
    def index_is_trait(self) -> bool:
        """Whether there is an index, and it is constant within entities."""
        return not self.index_varies and bool(np.ptp(self.z))

    def standardised(self, at: Floats) -> Floats:
        """Any values of the index on that scale."""
        return np.asarray((at - self.z.mean()) / (self.z.std() or 1.0))

    def by_time(self) -> Ints:
        """The rows by entity and then by period, for a panel that has periods."""
        assert self.period is not None
        return np.argsort(self.entity * (self.period.max() + 1) + self.period, kind="stable")

    def by_index(self) -> Ints:
        """The rows in the order of the index. Short codes sort in linear time."""
        values, codes = self.index_ranks
        return np.argsort(codes.astype(np.min_scalar_type(len(values))), kind="stable")

    def rows_of(self, entities: Ints) -> Ints:
        """Row numbers of ``entities``, in the order given."""
        lengths = self.lengths[entities]
        offsets = self.starts[entities] - (np.cumsum(lengths) - lengths)
        return np.repeat(offsets, lengths) + np.arange(lengths.sum())

    def select(self, rows: Ints | slice, starts: Ints) -> Panel:
        """The panel of ``rows``, in which entity ``i`` owns ``rows[starts[i]:starts[i + 1]]``.

        Weights keep their scale, and periods their codes.
        """
        return replace(
            self,
            y=self.y[rows],
            x=self.x[rows],
            z=self.z[rows],
            starts=starts,
            period=None if self.period is None else self.period[rows],
            const=self.const[rows],
            controls=self.controls[rows],
            instruments=self.instruments[rows],
            weights=None if self.weights is None else self.weights[rows],
            absorbed=tuple(term.select(rows) for term in self.absorbed),
        )

    def rows(self, chosen: Bools | Ints) -> Panel:
        """Some rows as if of one entity, for what reads only their columns and periods."""
        rows = np.arange(self.nobs)[chosen]
        return self.select(rows, np.array([0, len(rows)]))

    def restricted(self, rows: Bools) -> Panel:
        """The panel of ``rows``, without the entities that have none of them."""
        lengths = np.bincount(self.entity[rows])
        return self.select(np.flatnonzero(rows), np.r_[0, np.cumsum(lengths[lengths > 0])])

    def take(self, entities: Ints) -> Panel:
        """The panel of ``entities`` alone."""
        if np.array_equal(entities, np.arange(self.n_entities)):
            return self
        starts = np.concatenate([[0], np.cumsum(self.lengths[entities])])
        return self.select(self.rows_of(entities), starts)

    def batches(self, rows: int) -> list[Batch]:
        """Runs of entities with about so many ``rows``."""
        edges = np.unique(np.searchsorted(self.starts, [*range(0, self.nobs, rows), self.nobs]))
        return [
            Batch(slice(a, b), slice(*self.starts[[a, b]]), self.starts[a : b + 1] - self.starts[a])
            for a, b in pairwise(edges.tolist())
        ]

    def entity_means(self, values: Floats) -> Floats:
        """Mean of row ``values``, ``(n,)`` or ``(n, k)``, for each entity."""
        sums = np.add.reduceat(values, self.starts[:-1], axis=0)
        return np.asarray((sums.T / self.lengths).T)

    def order_statistics(self, values: Floats, *ranks: NDArray[Any]) -> list[Floats]:
        """Each entity's row ``values`` at each of ``ranks`` ``(N,)``, from zero, rounded down."""
        found = np.empty((len(ranks), self.n_entities))
        for alike, rows in self._tables():
            table, wanted = (
                values[rows].reshape(len(alike), -1),
                np.array(ranks)[:, alike].astype(int),
            )
            if table.shape[1] > _SORTED_ROWS:
                table = np.partition(table, np.unique(wanted), axis=1)
            else:
                table = np.sort(table, axis=1)
            found[:, alike] = table[np.arange(len(alike)), wanted]
        return list(found)

    def order(self, values: Floats) -> Ints:
        """The rows by entity, and then by their ``values``."""
        order = np.empty(self.nobs, dtype=np.int64)
        for alike, rows in self._tables():
            ranks = values[rows].reshape(len(alike), -1).argsort(axis=1)
            order[rows] = (ranks + self.starts[alike, None]).ravel()
        return order

    def _tables(self) -> Iterator[tuple[Ints, Ints | slice]]:
        """Entities of one length, and their rows. A table sorts far faster than pairs of keys."""
        for length in np.unique(self.lengths):
            alike = np.flatnonzero(self.lengths == length)
            yield alike, slice(None) if len(alike) == self.n_entities else self.rows_of(alike)

    def within(self, values: Floats) -> Floats:
        """Row ``values`` less their entity's mean."""
        means = self.entity_means(values)
        found = np.repeat(means, self.lengths, axis=0)
        return np.subtract(values, found, out=found)


def linked_sets(first: Ints, second: Ints) -> Ints:
    """Each row's set, from zero, where rows that share either code are in one set."""
    size = int(first.max() + second.max()) + 2
    links = sparse.coo_array((np.ones(len(first)), (first, size - 1 - second)), (size, size))
    return ranked(connected_components(links, directed=False)[1][first].astype(np.int64))[1]
