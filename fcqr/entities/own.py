"""Each entity's own slopes, as deviations from its group's curves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.grouping.calendar import Calendar
from fcqr.panel.arrays import Absorbed, Panel
from fcqr.panel.scaling import centred, row_weights, spread, typical_size
from fcqr.runtime import Runner
from fcqr.smoothing import Estimator, Nuisance
from fcqr.smoothing.halves import halves
from fcqr.solvers.dispatch import solve_design
from fcqr.solvers.normal_equations import NormalEquations
from fcqr.solvers.smoothed import orthonormalise
from fcqr.solvers.twoway import EffectSet, TwoWayDesign

_RIDGE = 1e-10  # of a typical entity's information; it gives a free slope a vast variance
_FREE = 1e-3  # a slope is free if the ridge is this much of what is known of it


class OwnSlopes(NamedTuple):
    """Weighted least squares within each entity, on the terms and on its own columns.

    Attributes
    ----------
    response
        ``(d, n)``: what each row's weighted score adds to its entity's slopes.
    inverse
        ``(N, d, d)``: the inverse of the entity's information.
    known
        ``(N, d)``: whether its rows identify the slope.
    """

    response: Floats
    inverse: Floats
    known: Bools


class OwnFit(NamedTuple):
    slopes: Floats  # (N, d)
    resid: Floats  # (n,)
    parameters: int


@dataclass(frozen=True, eq=False)
class Remainder:
    """What a fit leaves to the entities.

    Attributes
    ----------
    panel
        Its ``y`` are the fit's residuals, and its ``x`` all the terms that have slopes.
    degree
        That of an entity's effect in the index.
    """

    panel: Panel
    labels: Ints
    estimator: Estimator
    runner: Runner
    degree: int
    seed: int

    @classmethod
    def of(
        cls,
        panel: Panel,
        resid: Floats,
        labels: Ints,
        estimator: Estimator,
        runner: Runner,
        degree: int,
        seed: int,
    ) -> Remainder:
        x = np.hstack([panel.x, panel.const]) if panel.const.size else panel.x
        left = replace(panel.with_curves(x), y=resid)
        return cls(left, labels, estimator, runner, degree, seed)

    @cached_property
    def members(self) -> list[Ints]:
        """Each group's entities."""
        order = np.argsort(self.labels, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.labels))[:-1])

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.panel, self.seed)

    @cached_property
    def _nuisance(self) -> Nuisance:
        return Nuisance(self.panel, self.labels, self.degree)

    def influence(self, weights: Floats) -> OwnSlopes:
        panel, scale = self.panel, spread(self.panel, self.panel.x)
        own, x = TwoWayDesign(self._nuisance.sets[:1]), (centred(panel, panel.x) / scale).T
        x = x - own.times(NormalEquations(own, weights).solve(own.transposed_times(x * weights)))
        gram = EffectSet("", np.ascontiguousarray(x), panel.entity, panel.n_entities).grams(weights)
        ridge = _RIDGE * weights.sum() / panel.n_entities
        inverse = np.linalg.inv(gram + ridge * np.eye(len(x)))
        response = np.zeros(x.shape)
        for j, k in np.ndindex(len(x), len(x)):
            response[j] += np.repeat(inverse[:, j, k], panel.lengths) * x[k]
        return OwnSlopes(
            response=response / scale[:, None],
            inverse=inverse / np.outer(scale, scale),
            known=ridge * np.einsum("ijj->ij", inverse) < _FREE,
        )

    def basis(self, factors: Floats) -> Floats:
        """``(m, n)``: the own columns and the terms, times ``factors``; orthonormal by entity."""
        panel, count = self.panel, self.panel.n_entities
        x = (centred(panel, panel.x) / spread(panel, panel.x)).T
        columns = np.ascontiguousarray(np.vstack([self._nuisance.sets[0].values, x]) * factors)
        rank = np.full(count, len(columns))
        orthonormalise(columns, panel.starts, len(columns), rank, np.empty((count, 0, 0)))
        return columns

    @cached_property
    def plain(self) -> OwnSlopes:
        """That under the sampling weights alone."""
        return self.influence(row_weights(self.panel))

    @cached_property
    def log_information(self) -> Floats:
        """``(N, d)``: of each term's own variation in an entity, per row."""
        inverse = np.einsum("ijj->ij", self.plain.inverse)
        return np.asarray(-np.log(inverse * self.panel.lengths[:, None]))

    @property
    def free_rows(self) -> Ints:
        """Each entity's rows, less its own coefficients."""
        own = 1 + self.degree + self._nuisance.n_own + self.panel.n_terms
        return np.maximum(self.panel.lengths - own, 0)

    def own_fit(self) -> OwnFit:
        """The exact fit with slopes for each entity. Time effects and controls are fitted anew."""
        panel, weights = self.panel, row_weights(self.panel)
        sloped = replace(panel, absorbed=(*panel.absorbed, Absorbed(values=panel.x)))
        nuisance = Nuisance(sloped, self.labels, self.degree)
        design, unit = TwoWayDesign(nuisance.sets, dense=nuisance.controls), typical_size(panel.y)
        loss, solver = self.estimator.loss, self.estimator.solver
        coef = unit * solve_design(design, panel.y / unit, weights, loss, solver, self.runner)
        own = TwoWayDesign(design.effects[:1]).times(coef[design.of_effects[0]])
        terms = self.plain.response * (weights * own)
        shared = design.size - design.effects[0].size
        return OwnFit(
            slopes=np.add.reduceat(terms, panel.starts[:-1], axis=1).T,
            resid=panel.y - design.times(coef),
            parameters=int(panel.nobs - self.free_rows.sum()) + shared,
        )

    def halved(self) -> tuple[Remainder, Ints]:
        """The same with each half of an entity's periods as an entity, and whose half each is."""
        panel, labels, rows = halves(self.panel, self.labels)
        return replace(self, panel=panel, labels=labels), self.panel.entity[rows[panel.starts[:-1]]]
