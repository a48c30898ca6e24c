"""A design with sets of effects and with banded columns, for which no dummy matrix is formed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import uint64
from scipy import sparse

from fcqr._typing import Floats, Ints
from fcqr.solvers.elimination import Plan, plan_elimination
from fcqr.solvers.jit import ZERO, kernel
from fcqr.solvers.loops import add_rows, products

_CACHED = 512  # rows of a run, whose columns then stay in the processor's nearest cache
_LONG = 4  # rows of one level, from which a vectorised loop pays
_WIDE = 4  # columns to a level, from which a product of matrices for each is quicker
_FULLEST = 8  # cells of a table for each entry, up to which it is quicker dense


class EffectSet(NamedTuple):
    """Columns on which each of ``n_levels``, such as entities, has coefficients of its own.

    Within a level, the columns are independent or zero.
    """

    name: str
    values: Floats  # (m, n)
    level: Ints  # (n,)
    n_levels: int

    @property
    def size(self) -> int:
        return self.n_levels * len(self.values)

    def take(self, rows: Ints) -> EffectSet:
        return self._replace(values=self.values.take(rows, axis=1), level=self.level[rows])

    def matrix(self) -> Any:
        m, n = self.values.shape
        columns = (self.level[:, None] * m + np.arange(m)).ravel()
        parts = self.values.T.ravel(), columns, np.arange(n + 1) * m
        return sparse.csr_array(parts, (n, self.size))

    def grams(self, weights: Floats) -> Floats:
        """``(n_levels, m, m)``: each level's weighted cross products."""
        grams = np.zeros((self.n_levels, len(self.values), len(self.values)))
        if _WIDE * self.n_levels <= len(self.values):
            for k in range(self.n_levels):
                rows = slice(None) if self.n_levels == 1 else self.level == k
                grams[k] = (self.values[:, rows] * weights[rows]) @ self.values[:, rows].T
            return grams
        _pairs(self.values, self.level, self.values, np.zeros_like(self.level), weights, grams)
        return grams

    def cross(self, other: EffectSet, weights: Floats) -> Floats:
        """``(n_levels, m, other.size)``: the weighted products with another set's columns."""
        cross = np.zeros((self.n_levels, len(self.values), other.size))
        _pairs(self.values, self.level, other.values, other.level, weights, cross)
        return cross

    def sums_by(self, code: Ints, count: int, values: Floats) -> Any:
        """``(count, size)``, dense or sparse: the columns times ``values``, summed by ``code``."""
        if count * self.size <= _FULLEST * self.values.size:
            return EffectSet("", values[None], code, count).cross(self, np.ones(len(code)))[:, 0]
        # Neighbouring rows with one code and level, as an entity's are, are added up first.
        opens = np.flatnonzero(np.diff(code, prepend=-1) | np.diff(self.level, prepend=-1))
        sums, m = np.add.reduceat(self.values * values, opens, axis=1), len(self.values)
        places = np.tile(code[opens], m), (self.level[opens] * m + np.arange(m)[:, None]).ravel()
        return sparse.csr_array((sums.ravel(), places), (count, self.size))


class Banded(NamedTuple):
    """``width`` columns, of which ``k`` are not zero in any row, as with B-splines.

    The rows from ``edges[r]`` up to the next edge have theirs at ``positions[r]``.
    """

    values: Floats  # (k, n)
    edges: Ints  # (R + 1,)
    positions: Ints  # (R, k)
    width: int

    @classmethod
    def none(cls, n: int) -> Banded:
        return cls(np.empty((0, n)), np.array([0, n]), np.empty((1, 0), dtype=np.int64), 0)

    def joined(self) -> tuple[Banded, Ints]:
        """The same with rows of like positions together, which is quicker; and their order."""
        kinds = np.zeros(len(self.positions), dtype=np.int64)
        for column in self.positions.T:
            kinds = pd.factorize(kinds * self.width + column)[0]
        by_row = np.repeat(kinds, np.diff(self.edges))
        order = np.argsort(by_row, kind="stable")
        firsts = np.union1d(
            np.flatnonzero(np.diff(by_row[order])) + 1, range(0, len(order), _CACHED)
        )
        positions = self.positions[self.edges.searchsorted(order[firsts], side="right") - 1]
        values = self.values if (np.diff(kinds) >= 0).all() else self.values.take(order, axis=1)
        return Banded(values, np.append(firsts, len(order)), positions, self.width), order

    def matrix(self) -> Any:
        k, n = self.values.shape
        columns = np.repeat(self.positions, np.diff(self.edges), axis=0).ravel()
        parts = self.values.T.ravel(), columns, np.arange(n + 1) * k
        return sparse.csr_array(parts, (n, self.width))


class TwoWayDesign:
    """Coefficients are one vector: those of each set of ``effects``, then the shared ones.

    The shared columns are ``banded`` and then ``dense`` ``(c, n)``. Vectors of coefficients, and of
    row values, may be stacked along a first axis.
    """

    def __init__(
        self,
        effects: Sequence[EffectSet],
        banded: Banded | None = None,
        dense: Floats | None = None,
    ) -> None:
        self.effects, self.nobs = list(effects), len(effects[0].level)
        self.banded = Banded.none(self.nobs) if banded is None else banded
        self.dense = np.empty((0, self.nobs)) if dense is None else np.ascontiguousarray(dense)
        sizes = [*(each.size for each in effects), self.banded.width, len(self.dense)]
        #: Where the coefficients of each set of effects are, and those of either shared part.
        *self.of_effects, self.of_banded, self.of_dense = (
            slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))
        )
        self.size = self.of_dense.stop
        self.shared = slice(self.of_banded.start, self.size)

    @cached_property
    def plan(self) -> Plan:
        """How its effects are eliminated. Raises `SizeLimitError` if they cannot be."""
        sizes, widths = zip(*((each.size, len(each.values)) for each in self.effects))
        return plan_elimination(sizes, widths, self.nobs, lambda k: self.effects[k].matrix())

    def compact(self) -> tuple[TwoWayDesign, Ints]:
        """The design with only the coefficients that its rows use, and the positions of those."""
        effects, places, banded = [], [], self.banded
        for each, where in zip(self.effects, self.of_effects):
            level, levels = pd.factorize(each.level, sort=True)
            effects.append(EffectSet(each.name, each.values, level, len(levels)))
            first = where.start + levels[:, None] * len(each.values)
            places.append((first + np.arange(len(each.values))).ravel())
        used = np.bincount(banded.positions.ravel(), minlength=banded.width) > 0
        banded = banded._replace(
            positions=(used.cumsum() - 1)[banded.positions], width=int(used.sum())
        )
        places += [self.of_banded.start + np.flatnonzero(used), np.r_[self.of_dense]]
        return TwoWayDesign(effects, banded, self.dense), np.concatenate(places)

    def joined(self) -> tuple[TwoWayDesign, Ints]:
        """The design in the order of `Banded.joined`, and that order."""
        banded, order = self.banded.joined()
        effects, dense = self.effects, self.dense
        if banded.values is not self.banded.values:
            effects, dense = [each.take(order) for each in effects], dense.take(order, axis=1)
        design = TwoWayDesign(effects, banded, dense)
        design.plan = self.plan
        return design, order

    def times(self, coef: Floats) -> Floats:
        """The fitted values ``(..., n)`` of coefficients ``(..., size)``."""
        stack = coef.reshape(-1, self.size)
        fitted = np.zeros((len(stack), self.nobs))
        if len(self.dense):
            np.matmul(stack[:, self.of_dense], self.dense, out=fitted)
        for each, part in zip(self.effects, self.of_effects):
            _gather(each.values, each.level, stack[:, part].copy(), fitted)
        small = np.empty(len(self.banded.values))
        _add_banded(self.banded, stack[:, self.of_banded].copy(), small, fitted)
        return fitted.reshape(*coef.shape[:-1], self.nobs)

    def transposed_times(self, values: Floats) -> Floats:
        """Each column's product ``(..., size)`` with row ``values`` ``(..., n)``."""
        stack = np.ascontiguousarray(values).reshape(-1, self.nobs)
        parts = [np.zeros((len(stack), each.size)) for each in self.effects]
        for each, part in zip(self.effects, parts):
            _scatter(each.values, each.level, stack, part)
        banded = np.zeros((len(stack), self.banded.width))
        _sum_banded(self.banded, stack, np.empty(len(self.banded.values)), banded)
        found = np.hstack([*parts, banded, stack @ self.dense.T])
        return found.reshape(*values.shape[:-1], self.size)

    def banded_cross(self, effects: EffectSet, weights: Floats) -> Floats:
        """``(effects.size, width)``: the weighted products of a set with the banded columns."""
        cross = np.zeros((effects.size, self.banded.width))
        scratch = np.empty(self.nobs), np.empty(len(self.banded.values))
        _cross_banded(self.banded, effects.values, effects.level, weights, *scratch, cross)
        return cross

    def shared_products(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weighted products with each shared column: the effects', and the shared ones'."""
        gram = np.zeros((self.banded.width, self.banded.width))
        scratch = np.empty(self.nobs), np.empty(len(self.banded.values))
        _gram_banded(self.banded, weights, *scratch, gram)
        dense = self.transposed_times(self.dense * weights)
        first, *rest = (self.banded_cross(each, weights) for each in self.effects)
        cross, start = np.vstack([first, *rest]) if rest else first, self.shared.start
        raw = np.hstack([np.vstack([gram, dense[:, self.of_banded]]), dense[:, start:].T])
        return np.hstack([cross, dense[:, :start].T]) if len(dense) else cross, raw

    def matrices(self) -> dict[str, Any]:
        """Each set of effects by its name, and the shared columns as ``coef``, for cvxpy."""
        parts = {each.name: each.matrix() for each in self.effects}
        parts["coef"] = sparse.hstack([self.banded.matrix(), sparse.csr_array(self.dense.T)])
        return {name: sparse.csc_matrix(part) for name, part in parts.items() if part.shape[1]}


@kernel
def _pairs(a: Floats, of_a: Ints, b: Floats, of_b: Ints, weights: Floats, out: Floats) -> None:
    m, n = uint64(len(b)), uint64(len(weights))
    for lo in range(uint64(0), n, uint64(_CACHED)):
        for j in range(uint64(len(a))):
            for k in range(m):
                row, column, total = uint64(of_a[lo]), uint64(of_b[lo]), 0.0
                for r in range(lo, min(lo + uint64(_CACHED), n)):
                    if uint64(of_a[r]) != row or uint64(of_b[r]) != column:
                        out[row, j, column * m + k] += total
                        row, column, total = uint64(of_a[r]), uint64(of_b[r]), 0.0
                    total += a[j, r] * weights[r] * b[k, r]
                out[row, j, column * m + k] += total


@kernel
def _gather(columns: Floats, level: Ints, coef: Floats, fitted: Floats) -> None:
    m, n = uint64(len(columns)), uint64(len(level))
    for lo in range(uint64(0), n, uint64(_CACHED)):
        for j in range(uint64(len(coef))):
            for k in range(m):
                for r in range(lo, min(lo + uint64(_CACHED), n)):
                    fitted[j, r] += columns[k, r] * coef[j, uint64(level[r]) * m + k]


@kernel
def _scatter(columns: Floats, level: Ints, values: Floats, out: Floats) -> None:
    """A level's neighbouring rows are summed in a register, which is far quicker than memory."""
    m, n = uint64(len(columns)), uint64(len(level))
    for lo in range(uint64(0), n, uint64(_CACHED)):
        for j in range(uint64(len(values))):
            for k in range(m):
                current, total = uint64(level[lo]), 0.0
                for r in range(lo, min(lo + uint64(_CACHED), n)):
                    if uint64(level[r]) != current:
                        out[j, current * m + k] += total
                        current, total = uint64(level[r]), 0.0
                    total += columns[k, r] * values[j, r]
                out[j, current * m + k] += total


@kernel
def _add_banded(banded: Banded, coef: Floats, small: Floats, fitted: Floats) -> None:
    for run in range(len(banded.positions)):
        lo, hi = banded.edges[run], banded.edges[run + 1]
        for j in range(len(coef)):
            for c in range(len(small)):
                small[c] = coef[j, banded.positions[run, c]]
            add_rows(fitted[j], 1.0, small, banded.values, ZERO, lo, hi)


@kernel
def _sum_banded(banded: Banded, values: Floats, small: Floats, out: Floats) -> None:
    for run in range(len(banded.positions)):
        lo, hi = banded.edges[run], banded.edges[run + 1]
        for j in range(len(values)):
            filled = 0  # a window leaves most runs empty
            for r in range(uint64(lo), uint64(hi)):
                filled += values[j, r] != 0.0
            if not filled:
                continue
            products(values[j], banded.values, ZERO, len(small), lo, hi, small)
            for c in range(len(small)):
                out[j, banded.positions[run, c]] += small[c]


@kernel
def _gram_banded(
    banded: Banded, weights: Floats, scratch: Floats, small: Floats, gram: Floats
) -> None:
    for run in range(len(banded.positions)):
        lo, hi, positions = banded.edges[run], banded.edges[run + 1], banded.positions[run]
        for a in range(len(small)):
            for r in range(uint64(lo), uint64(hi)):
                scratch[r] = weights[r] * banded.values[a, r]
            products(scratch, banded.values, ZERO, a + 1, lo, hi, small)
            gram[positions[a], positions[a]] += small[a]
            for b in range(a):
                gram[positions[a], positions[b]] += small[b]
                gram[positions[b], positions[a]] += small[b]


@kernel
def _cross_banded(
    banded: Banded,
    columns: Floats,
    level: Ints,
    weights: Floats,
    scratch: Floats,
    small: Floats,
    out: Floats,
) -> None:
    m = len(columns)
    for run in range(len(banded.positions)):
        lo, hi, positions = banded.edges[run], banded.edges[run + 1], banded.positions[run]
        for k in range(m):
            for r in range(uint64(lo), uint64(hi)):
                scratch[r] = weights[r] * columns[k, r]
            first = lo
            while first < hi:
                stop, row = first + 1, uint64(level[first] * m + k)
                while stop < hi and level[stop] == level[first]:
                    stop += 1
                if stop - first >= _LONG:
                    products(scratch, banded.values, ZERO, len(small), first, stop, small)
                    for c in range(uint64(len(small))):
                        out[row, uint64(positions[c])] += small[c]
                else:
                    for r in range(uint64(first), uint64(stop)):
                        for c in range(uint64(len(small))):
                            out[row, uint64(positions[c])] += scratch[r] * banded.values[c, r]
                first = stop
