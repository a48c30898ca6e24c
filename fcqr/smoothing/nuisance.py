"""All that is not a curve: each entity's own columns, each period's, and the controls.

Every fit asks a `Nuisance` for these columns, and it alone turns their coefficients into tables
and predicts from them. A further kind of own column is an `Absorbed` term by entity.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.panel.arrays import Absorbed, Panel, centred_by, located, nested, ranked
from fcqr.panel.scaling import centred, row_weights, spread
from fcqr.runtime import threaded_property
from fcqr.smoothing.design import polynomial
from fcqr.smoothing.further import FurtherSplines
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.smoothed import orthonormalise
from fcqr.solvers.twoway import EffectSet, TwoWayDesign

#: An effect that varies is a quadratic in the index. Each further term costs every entity a row.
VARYING_DEGREE = 2
_ROWS_TO_A_POWER = 4  # a shorter entity keeps only the lower powers
_DEPENDENT = 1e-10  # of a scaled column's sum of squares; what is left below it is rounding
_MOST_PROJECTIONS, _SETTLED = 30, 1e-8  # one is exact in a balanced panel
_UNDETERMINED = 1e-4  # rounding stays far below this, and a free effect of unit size far above


@dataclass(frozen=True, eq=False)
class GlobalEstimates:
    """The global fit's estimates under one loss, in the caller's units.

    Attributes
    ----------
    const, controls
        The coefficients ``(K, c)`` of the constant terms, and ``(k,)`` of the controls.
    periods
        ``(K, T)``: each group's effect in each period that has rows, with mean zero over those
        rows. NaN where a group's own is unknown, and zero without time effects.
    entities
        ``(N,)``; zero where the effects vary with the index, and are left to the local fits.
    resid
        ``(n,)``.
    absorbed
        For each absorbed term, its coefficients ``(levels, m)`` on `_Term.columns`.
    curves
        ``(K, d, size)``: the splines' coefficients; ``None`` in results from before release 0.4.0.
    splines
        The most that a curve had in the fit.
    pooled
        Whether a group's pooled rows capped that number even in a small panel, as they did not
        before release 0.4.0.
    width, holds
        With instruments: the width of a quantile's step, and whether the equations were solved.
    """

    const: Floats
    controls: Floats
    periods: Floats
    entities: Floats
    resid: Floats
    absorbed: Sequence[Floats] = ()
    curves: Floats | None = None
    splines: int = 8
    pooled: bool = False
    width: float = 0.0
    holds: bool = True


class _Term:
    """The levels of an absorbed term, and its columns, centred as far as the effects allow."""

    def __init__(self, term: Absorbed, panel: Panel) -> None:
        self.term, entity = term, panel.entity
        self._width = 1 if term.level is None else int(term.level.max()) + 1
        self._keys, self.level = ranked(self._key(term, entity))
        self.spans_periods = term.spans(panel.period)
        self._centre, left = np.zeros((panel.n_entities, term.values.shape[1])), term.values
        if nested(entity, self.level):
            self._centre, left = panel.entity_means(left), centred(panel, left)
        self._scale = np.sqrt(np.mean(left**2, axis=0))
        self._scale[self._scale == 0] = 1
        #: ``(m, n)``, in the panel's own rows.
        self.columns: Floats = np.ascontiguousarray((left / self._scale).T)
        self.n_levels = len(self._keys)

    def _key(self, term: Absorbed, entity: Ints) -> Ints:
        level = np.zeros_like(entity) if term.level is None else term.level
        key = level + entity * self._width * term.by_entity
        return np.where((level >= 0) & (level < self._width), key, -1)

    @threaded_property
    def roots(self) -> Floats:
        """``(levels, m, m)``: what makes each level's columns orthonormal, or zero."""
        raw = EffectSet("", self.columns, self.level, self.n_levels)
        sizes, axes = np.linalg.eigh(raw.grams(np.ones(len(self.level))))
        kept = sizes > _DEPENDENT * sizes[:, -1:]
        return np.asarray(axes / np.sqrt(np.where(kept, sizes, np.inf))[:, None])

    def effect_set(self, name: str) -> EffectSet:
        raw = EffectSet(name, self.columns, self.level, self.n_levels)
        coef = self.roots.reshape(raw.size, -1).T
        return raw._replace(values=TwoWayDesign([raw]).times(coef))

    def predict(self, table: Floats, rows: Absorbed, entity: Ints) -> Floats:
        """The term's part in any ``rows``; NaN at a level that the panel lacks."""
        coef = _look_up(table / self._scale, self._keys, self._key(rows, entity))
        return np.asarray(np.einsum("nk,nk->n", coef, rows.values - self._centre.take(entity, 0)))


class Nuisance:
    """The nuisance terms of ``panel``, in the groups ``labels`` or else in one.

    An entity's effect is a polynomial of ``degree`` in the index.
    """

    def __init__(self, panel: Panel, labels: Ints | None = None, degree: int = 0) -> None:
        self.panel, self.degree = panel, degree
        self.labels = np.zeros(panel.n_entities, dtype=np.int64) if labels is None else labels
        self._splines = [
            None if term.centred is None else FurtherSplines(term, panel, self.labels)
            for term in panel.absorbed
        ]
        self._terms = [_Term(term, panel) for term in self._columns_of(panel, panel.entity)]
        self._own = [each for each in self._terms if each.term.is_own]
        self._others = [each for each in self._terms if not each.term.is_own]
        #: How many own columns an entity has, beside its level and any curve in the index.
        self.n_own = sum(len(each.columns) for each in self._own)

    # The columns

    def _columns_of(self, rows: Panel, entity: Ints) -> list[Absorbed]:
        """The absorbed terms of ``rows``, with splines in place of each further index."""
        pairs = zip(self._splines, rows.absorbed, strict=True)
        return [splines.columns(term, entity) if splines else term for splines, term in pairs]

    def without_slopes(self, tables: Sequence[Floats]) -> list[Floats]:
        """The ``tables``, with only the groups' mean direct effect left of each further index."""
        return [
            0 * table + table.mean(axis=0) * (np.arange(table.shape[1]) < splines.n_direct)
            if splines
            else table
            for splines, table in zip(self._splines, tables, strict=True)
        ]

    def own_columns(self, curve: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """An entity's columns in ``rows``: the basis ``curve`` of its effect, then the others."""
        return np.vstack([curve, *(t.columns[:, rows] for t in self._own)]) if self._own else curve

    @threaded_property
    def periods(self) -> tuple[Ints, Ints]:
        """The periods that have a time effect, and each row's position among them."""
        panel = self.panel
        if panel.time_effects == "none" or panel.period is None:
            return np.zeros(1, dtype=np.int64), np.zeros(panel.nobs, dtype=np.int64)
        return ranked(panel.period)

    @threaded_property
    def owner(self) -> Ints:
        """The set of time effects that each row takes."""
        return self.labels[self.panel.entity] * (self.panel.time_effects == "group")

    @threaded_property
    def sets(self) -> list[EffectSet]:
        """All the effects. The entities' own come first, and any time effects second."""
        return [self._own_set[0], *self.shared_sets]

    @threaded_property
    def shared_sets(self) -> list[EffectSet]:
        """Those that are not an entity's own. Finer cells make common time effects needless."""
        others = [each.effect_set(f"absorbed{k}") for k, each in enumerate(self._others)]
        return [self._time_set, *others] if self._fits_periods else others

    def uncentred_sets(self) -> list[EffectSet]:
        """The `shared_sets` as they were given, with the entities' means still in them."""
        others = [EffectSet("", t.term.values.T, t.level, t.n_levels) for t in self._others]
        return [self._time_set, *others] if self._fits_periods else others

    @property
    def _fits_periods(self) -> bool:
        kind = self.panel.time_effects
        return kind == "group" or (
            kind == "common" and not any(t.spans_periods for t in self._others)
        )

    @threaded_property
    def _time_set(self) -> EffectSet:
        codes, period = self.periods
        cells, level = ranked(self.owner * len(codes) + period)
        return EffectSet("time_effect", np.ones((1, len(level))), level, len(cells))

    @threaded_property
    def _own_set(self) -> tuple[EffectSet, Floats]:
        """The own columns, orthonormal within each entity, and what turns their coefficients
        ``(N, m)`` into those ``(N, n_own)`` of the absorbed terms."""
        panel, entity = self.panel, self.panel.entity
        curve = polynomial(panel.standard_z, self.degree)
        powers = np.maximum(panel.lengths // _ROWS_TO_A_POWER, 1)[entity]
        raw = self.own_columns(curve * (np.arange(len(curve))[:, None] < powers))
        own, n = raw.copy(), panel.n_entities
        orthonormalise(own, panel.starts, len(own), np.full(n, len(own)), np.empty((n, 0, 0)))
        found = EffectSet("effect", own, entity, n)
        if not self._own:
            return found, np.empty((n, 0, len(own)))
        triangle = found.cross(EffectSet("", raw, 0 * entity, 1), np.ones(panel.nobs))
        return found, np.asarray(np.linalg.pinv(triangle, _DEPENDENT), float)[:, len(curve) :]

    def less_shared(self, columns: Floats, weights: Floats) -> Floats:
        """``(k, n)`` columns less their weighted fit to each of the `shared_sets` in turn."""
        for each in self.shared_sets:
            design = TwoWayDesign([each])
            products = design.transposed_times(columns * weights)
            columns = columns - design.times(NormalEquations(design, weights).solve(products))
        return columns

    # The controls

    @threaded_property
    def _scale(self) -> Floats:
        return spread(self.panel, self.panel.controls)

    @threaded_property
    def _listed(self) -> tuple[Bools, Floats]:
        """The controls that are dummies for entities' own columns, and their coefficients on those.

        The own columns are fitted in their place, so that the jackknife can split them.
        """
        panel, (own, back) = self.panel, self._own_set
        if not any(term.listed for term in panel.absorbed):
            return np.zeros(panel.controls.shape[1], dtype=bool), np.empty((0, back[..., 0].size))
        design, columns = TwoWayDesign([own]), panel.within(panel.controls).T
        coef = design.transposed_times(columns)
        held = np.mean((columns - design.times(coef)) ** 2, axis=1) <= _DEPENDENT * self._scale**2
        by_entity = coef[held].reshape(held.sum(), own.n_levels, -1)
        return held, np.einsum("ikm,jim->jik", back, by_entity).reshape(held.sum(), -1)

    @property
    def controls(self) -> Floats:
        """``(k, n)``: the columns that all entities share, centred and scaled."""
        fitted = ~self._listed[0]
        return np.asarray(
            (centred(self.panel, self.panel.controls[:, fitted]) / self._scale[fitted]).T
        )

    def control_selector(self, design: TwoWayDesign) -> Floats:
        """``(k, size)``: what reads the controls' coefficients off those of ``design``."""
        (held, on_own), back = self._listed, self._own_set[1]
        selector = np.zeros((len(held), design.size))
        selector[~held, design.of_dense] = np.diag(1 / self._scale[~held])
        if held.any():
            inverse = np.linalg.pinv(on_own).T.reshape(held.sum(), *back.shape[:2])
            on_effects = np.einsum("jik,ikm->jim", inverse, back)
            selector[held, design.of_effects[0]] = on_effects.reshape(held.sum(), -1)
        return selector

    def identified_controls(self, fitted: Bools) -> Bools:
        """Whether each control is identified, given that of those in `controls`."""
        found = self._listed[0].copy()
        found[~self._listed[0]] = fitted
        return found

    # Tables and predictions

    def read(self, coef: Sequence[Floats], controls: Floats) -> tuple[Floats, list[Floats]]:
        """Each row's time effect, and the absorbed terms' tables, from the `sets`' coefficients."""
        (held, on_own), back = self._listed, self._own_set[1]
        own = np.einsum("ikm,im->ik", back, coef[0].reshape(len(back), -1))
        own -= (controls[held] @ on_own).reshape(own.shape)
        ends = np.cumsum([len(each.columns) for each in self._own])[:-1]
        tables = dict(zip(self._own, np.split(own, ends.astype(int), axis=1)))
        for each, values in zip(self._others, coef[1 + self._fits_periods :]):
            tables[each] = np.einsum("lkm,lm->lk", each.roots, values.reshape(each.n_levels, -1))
        timed = coef[1][self._time_set.level] if self._fits_periods else np.zeros(self.panel.nobs)
        return timed, [tables[each] for each in self._terms]

    def period_table(self, by_row: Floats) -> Floats:
        """`GlobalEstimates.periods`, from each row's time effect up to a constant."""
        (codes, period), count = self.periods, int(self.labels.max()) + 1
        table = np.full((count, len(codes)), np.nan)
        table[self.owner, period] = centred_by(self.owner, by_row)
        return table if self.panel.time_effects == "group" else table[[0] * count]

    def time_part(self, table: Floats, entity: Ints, rows: Panel) -> Floats:
        """The effects of a `period_table` in the ``rows`` of any ``entity`` that was fitted."""
        if self.panel.time_effects == "none" or rows.period is None:
            return np.zeros(len(entity))
        return np.asarray(table[self.labels[entity], self.periods[0].searchsorted(rows.period)])

    def absorbed_part(self, tables: Sequence[Floats], entity: Ints, rows: Panel) -> Floats:
        """The same for the absorbed terms' ``tables``."""
        parts = zip(self._terms, tables, self._columns_of(rows, entity), strict=True)
        return sum(
            (t.predict(table, new, entity) for t, table, new in parts), np.zeros(len(entity))
        )

    def common(self, effects: GlobalEstimates, entity: Ints, rows: Panel) -> Floats:
        """All but the entity's level: time effects, absorbed terms and controls."""
        timed = self.time_part(effects.periods, entity, rows)
        absorbed = self.absorbed_part(effects.absorbed, entity, rows)
        return np.asarray(timed + absorbed + rows.controls @ effects.controls)

    def shared_movement(self, effects: GlobalEstimates) -> Floats | float:
        """What the absorbed terms have in common by period, as a `period_table`.

        It could pass between them and the time effects, so those are reported with it.
        """
        panel = self.panel
        if not self._terms or panel.time_effects == "none":
            return 0.0
        plain = Nuisance(replace(panel, absorbed=(), controls=np.empty((0, 0))), self.labels)
        tables = [t * (not s) for t, s in zip(effects.absorbed, self._splines, strict=True)]
        timed, _ = plain._fit(self.absorbed_part(tables, panel.entity, panel))
        return plain.period_table(timed)

    def determined(self, entity: Ints, rows: Panel) -> Bools:
        """Whether the panel's rows settle the sum of the effects in each of ``rows``.

        They do if effects drawn at random, and then fitted without noise, come back there.
        """
        if not (self._terms or self.panel.time_effects != "none"):
            return np.ones(len(entity), dtype=bool)
        plain, draw = Nuisance(self.panel, self.labels), np.random.default_rng(0).standard_normal
        timed = draw(plain._time_set.n_levels)[plain._time_set.level]
        tables = [draw((each.n_levels, len(each.columns))) for each in plain._terms]
        drawn = timed + plain.absorbed_part(tables, self.panel.entity, self.panel)
        fitted, periods = plain.projection(drawn), plain.period_table(timed)

        def missed(entity: Ints, rows: Panel) -> Floats:
            true = plain.time_part(periods, entity, rows) + plain.absorbed_part(
                tables, entity, rows
            )
            return true - fitted(entity, rows)

        levels = self.panel.entity_means(missed(self.panel.entity, self.panel))
        return np.asarray(np.abs(missed(entity, rows) - levels[entity]) < _UNDETERMINED)

    def projection(self, values: Floats) -> Callable[[Ints, Panel], Floats]:
        """The least squares of ``values`` on the effects, as a function of entities and rows."""
        panel, (timed, tables) = self.panel, self._fit(values)
        periods = self.period_table(timed)

        def effects(entity: Ints, rows: Panel) -> Floats:
            return self.time_part(periods, entity, rows) + self.absorbed_part(tables, entity, rows)

        weights = row_weights(panel)
        left = panel.entity_means(weights * (values - effects(panel.entity, panel)))
        levels = left / panel.entity_means(weights)
        return lambda entity, rows: effects(entity, rows) + levels[entity]

    def read_overlap(self, values: Floats, rival: TwoWayDesign) -> tuple[Floats, list[Floats]]:
        """`read`, of the part of ``values`` that both the effects and a ``rival`` design can fit.

        Projecting on each in turn leaves that part as it is, and wears the rest away.
        """
        theirs = NormalEquations(rival, self._equations.weights)
        size = np.linalg.norm(self.panel.within(values))
        for _ in range(_MOST_PROJECTIONS):
            before = values
            for each in (self._equations, theirs):
                values = each.design.times(each.least_squares(values))
            if np.linalg.norm(values - before) <= _SETTLED * size:
                break
        return self._fit(values)

    @threaded_property
    def _equations(self) -> NormalEquations:
        return NormalEquations(TwoWayDesign(self.sets), row_weights(self.panel))

    def _fit(self, values: Floats) -> tuple[Floats, list[Floats]]:
        """`read`, of the weighted least squares of ``values`` on the effects alone."""
        coef, design = self._equations.least_squares(values), self._equations.design
        return self.read([coef[part] for part in design.of_effects], np.zeros(len(self._scale)))


def _look_up(table: Floats, keys: Ints, wanted: Ints) -> Floats:
    """The rows of ``table`` at the ``wanted`` ones of its sorted ``keys``, or NaN."""
    place = located(keys, wanted)
    found = table.take(place, axis=0)
    found[place < 0] = np.nan
    return found
