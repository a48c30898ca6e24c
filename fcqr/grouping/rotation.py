"""Noise with a panel's own dependence: its residuals, moved in time, all entities together.

Rotating or reflecting the calendar cuts the residuals loose from the regressors. It keeps
each entity's serial correlation, and the shocks that entities share. What moves is the innovations:
a persistent series would jump where its ends meet, and lose some of its slowest movement.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Panel, ranked
from fcqr.smoothing.scaling import centred, spread
from fcqr.solvers.jit import kernel

#: Two in this many is 5%, so a draw or two that resemble the sample cannot hide a finding.
FEWEST_DRAWS = 40
_MOST_SHIFTS = 100  # with their reflections, p-values then go down to 0.005
_MOST_FACTORS = 3  # a national cycle and two regional contrasts; more overfit short entities
_FACTOR_ROUNDS = 3
_MOST_PERSISTENCE = 0.95
_SPARSEST = 20  # calendar periods for each row of a typical entity; past it, few rows meet
_MOST_SERIATED = 1000  # periods; the time that their ordering takes grows with the cube
_SERIATING_ENTITIES = 300  # more show the order no better
_SMOOTHER = 0.8  # of the index's squared steps; among many entities, chance saves less


def rearrangements(length: int) -> Ints:
    """Orders ``(B, length)`` of the periods, beginning with the order as it is.

    They are the rotations and their reflections, the first ``FEWEST_DRAWS`` evenly spaced.
    A short calendar has too few, and adds rotations with one run of periods reversed.
    """
    steps = np.arange(length)
    count = min(length, _MOST_SHIFTS)
    coarse = np.unique(np.arange(FEWEST_DRAWS // 2) * count // (FEWEST_DRAWS // 2))
    shifts = np.r_[coarse, np.setdiff1d(np.arange(count), coarse)] * length // count
    rotations = (steps + shifts[:, None]) % length
    orders = list(np.stack([rotations, rotations[:, ::-1]], axis=1).reshape(-1, length))
    generator = np.random.default_rng(0)
    while length > 3 and len(orders) < FEWEST_DRAWS:
        order = np.roll(steps, generator.integers(length))
        run = generator.integers(2, length - 1)
        orders.append(np.roll(np.r_[order[:run][::-1], order[run:]], generator.integers(length)))
    return np.array(orders)


def neutral_order(panel: Panel) -> Ints:
    """The entities in an order that the data fix, and their labels do not."""
    return np.argsort(panel.entity_means(panel.within(panel.y) ** 2), kind="stable")


def thinned(entities: Ints, most: int) -> Ints:
    """At ``most`` so many of the ``entities``, evenly spaced in their order."""
    count = min(len(entities), most)
    return np.asarray(entities[np.arange(count) * len(entities) // max(count, 1)])


@dataclass(frozen=True, eq=False)
class Calendar:
    """The periods over which residuals are moved.

    Attributes
    ----------
    period
        Each row's, from zero and with none unused.
    shared
        Whether rows of one period are simultaneous. If not, an entity's periods only count
        its rows, in the order of time or else of the index.
    """

    period: Ints
    shared: bool

    @classmethod
    def of(cls, panel: Panel) -> Calendar:
        if panel not in _CALENDARS:
            _CALENDARS[panel] = cls._build(panel)
        return _CALENDARS[panel]

    @classmethod
    def _build(cls, panel: Panel) -> Calendar:
        period = panel.period
        if period is not None and not panel.ordered:
            # An index value that an entity meets twice stands for two periods.
            visit = _positions(panel, [period, panel.entity])
            period = period * (visit.max() + 1) + visit
        if period is not None:
            period = ranked(period)[1]
            if period.max() < _SPARSEST * np.median(panel.lengths):
                return cls(period if panel.ordered else _seriated(panel, period), shared=True)
        order = panel.z if period is None else period
        return cls(_positions(panel, [panel.entity], order), shared=False)

    @property
    def length(self) -> int:
        return int(self.period.max()) + 1


_CALENDARS: WeakKeyDictionary[Panel, Calendar] = WeakKeyDictionary()  # ordering one can be slow


def _positions(panel: Panel, cell: list[Ints], *keys: Floats | Ints) -> Ints:
    """Each row's place among those with its values of ``cell``, by ``keys`` and then by lot.

    The panel sorts tied rows by their values, an order that would pass for persistence.
    """
    lots = np.empty(panel.nobs)
    lots[panel.rows_of(neutral_order(panel))] = np.random.default_rng(0).random(panel.nobs)
    order, steps = np.lexsort((lots, *keys, *cell)), np.arange(panel.nobs)
    opens = np.diff(np.array(cell)[:, order], prepend=-1).any(axis=0)
    positions = np.empty(panel.nobs, dtype=np.int64)
    positions[order] = steps - np.maximum.accumulate(steps * opens)
    return positions


def _seriated(panel: Panel, period: Ints) -> Ints:
    """Renumber periods of unknown order, so that neighbours have like regressors.

    Serial correlation matters only as far as the regressors persist, and then they show the
    order of time. The periods stay in the order of the index unless another is clearly smoother.
    """
    from scipy.cluster.hierarchy import leaves_list, linkage, optimal_leaf_ordering

    length, terms = period.max() + 1, np.hstack([panel.x, panel.const])
    if not (3 < length <= _MOST_SERIATED and terms.size):
        return period
    order = neutral_order(panel)
    entities = order[:: -(-len(order) // _SERIATING_ENTITIES)]
    rows = panel.rows_of(entities)
    table = np.zeros((length, len(entities), terms.shape[1]))
    place = period[rows], np.repeat(np.arange(len(entities)), panel.lengths[entities])
    table[place] = (centred(panel, terms) / spread(panel, terms))[rows]
    table = table.reshape(length, -1)
    path = leaves_list(optimal_leaf_ordering(linkage(table, "single"), table))
    steps, by_index = (np.sum(np.diff(values, axis=0) ** 2) for values in (table[path], table))
    return np.argsort(path)[period] if steps < _SMOOTHER * by_index else period


def persistence(values: Floats, seen: Bools) -> float:
    """The first autocorrelation of residuals ``(L, E, T)``, with what centring took put back."""
    pairs = seen[:, 1:] & seen[:, :-1]
    squares = np.sum((values[..., 1:] ** 2 + values[..., :-1] ** 2) * pairs) / 2
    rho = np.sum(values[..., 1:] * values[..., :-1]) / (squares + 1e-100)
    rho += (1 + 3 * rho) * len(seen) / seen.sum() * pairs.any()
    return float(np.clip(rho, 0, _MOST_PERSISTENCE))


def whitened(values: Floats, seen: Bools, rho: float) -> Floats:
    """Their innovations. The first of each spell is scaled to match, as by Prais and Winsten."""
    shocks = values * np.sqrt(1 - rho**2)
    follows = seen[:, 1:] & seen[:, :-1]
    np.copyto(shocks[..., 1:], values[..., 1:] - rho * values[..., :-1], where=follows)
    return np.asarray(shocks)


@kernel
def recolour(shocks: Floats, rho: float) -> None:
    """Turn each row of innovations back into a series, in place."""
    for row in shocks:
        row[0] /= np.sqrt(1 - rho**2)
        for t in range(1, len(row)):
            row[t] += rho * row[t - 1]


def completed(values: Floats, seen: Bools) -> Floats:
    """Residuals ``(E, T)``, with stand-ins in the periods that an entity was not ``seen``.

    A stand-in is the entity's share of that period's common shocks, plus some of its own
    noise, read back and forth along its rows. So it keeps both kinds of dependence.
    """
    if seen.all():
        return values
    lengths = seen.sum(axis=1, keepdims=True)
    spread = np.sqrt(np.sum(values**2, axis=1, keepdims=True) / lengths) + 1e-100
    common = spread * _common_shocks(values / spread, seen.astype(float))
    own = (values - common)[seen]
    # Entities start at unrelated rows, or one rotation would put all their rows back in place.
    start = np.random.default_rng(0).integers(2 * lengths)
    row = (start + np.arange(seen.shape[1])) % (2 * lengths)
    row = np.minimum(row, 2 * lengths - 1 - row) + np.cumsum(lengths)[:, None] - lengths
    return np.where(seen, values, common + own[row])


def _common_shocks(values: Floats, seen: Floats) -> Floats:
    """The part of standardised ``values`` that a few factors explain, in every period."""
    rank = min(_MOST_FACTORS, min(values.shape) // 4)
    if not rank:
        return np.zeros_like(values)

    def regress(left: Floats, mask: Floats, on: Floats, ridge: float) -> Floats:
        squares = (on[:, :, None] * on[:, None]).reshape(len(on), rank**2)
        gram = (mask @ squares).reshape(len(mask), rank, rank) + ridge * np.eye(rank)
        return np.asarray(np.linalg.solve(gram, (left @ on)[..., None])[..., 0])

    # The ridges are priors: factors have unit variance, and loadings share about as much.
    factors = np.linalg.svd(values, full_matrices=False)[2][:rank].T * np.sqrt(values.shape[1])
    for _ in range(_FACTOR_ROUNDS):
        loadings = regress(values, seen, factors, rank)
        factors = regress(values.T, seen.T, loadings, 1.0)
    return np.asarray(loadings @ factors.T)
