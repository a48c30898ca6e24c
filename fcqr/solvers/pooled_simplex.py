"""The pooled quantile regression, by a simplex that keeps each entity's block apart.

With ``m`` columns to each entity and ``p`` shared ones, a vertex fits ``m`` keys in every
entity and ``p`` *extra* observations anywhere. Given the shared coefficients the blocks
are separate small problems, and their summed loss is nearly smooth. So a few Newton
steps on that sum come close to the optimum, and pivots on the extras finish exactly.
A step costs O(rows); no dummy matrix exists.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64

from fcqr._typing import Floats, Ints
from fcqr.solvers.blocks import BlockDesign
from fcqr.solvers.jit import ZERO, helper, kernel
from fcqr.solvers.loops import add_rows, products
from fcqr.solvers.tableau import (
    SLOPE_TOLERANCE,
    audit,
    balanced,
    closed,
    descend,
    descent,
    line_search,
    padded,
    perturbation,
    pivot,
    price,
    refactorise,
    residuals,
    weighted_kink,
)

_POINTS_BETWEEN_REFACTORS = 8
_NEWTON_STEPS = 20
_SMOOTH = 20  # blocks that change, for each coefficient, in a step that shows the curvature
_BACKTRACKS = 12
_SCREENED, _CACHED = 64, 1024  # columns at a time


class _State(NamedTuple):
    """The vertex and its scratch space. ``L`` counts columns, padding included."""

    source: Floats  # (m + p + 2, L) the data, laid out as the tableau
    tab: Floats  # (m + p + 2, L)
    edges: Ints  # (N + 1,) where each block starts
    owner: Ints  # (L,) each column's entity
    keys: Ints  # (N, m)
    extras: Ints  # (p,) columns; -1 holds that shared coefficient where it is
    coef: Floats  # (p,) the shared coefficients of the perturbed problem
    w: Floats  # (L,)
    dual: Floats  # (L,)
    pull: Floats  # (N, m + p) each block's product of ``dual`` with its rows
    tolerance: Floats  # (N,)
    stale: Ints  # (N,) whether a block's signs changed since it was priced
    work: Floats  # (3, L)
    order: Ints  # (L + 1,)
    small: Floats  # (4, m + p)
    inverse: Floats  # (p, 2 p); the right half's column e raises extra e by one


class PooledSimplex:
    """Solves one design under a sequence of weights, each from the last optimum."""

    def __init__(self, design: BlockDesign) -> None:
        m, p, lengths = design.n_own, design.n_shared, np.diff(design.starts)
        n_entities = len(lengths)
        edges = np.concatenate([[0], np.cumsum(padded(lengths + m))])
        size = int(edges[-1])
        source = np.zeros((m + p + 2, size))
        keys = edges[:-1, None] + np.arange(m)
        _lay_out(design.columns, design.starts, perturbation(design.starts[-1]), keys, source)
        self._starts = design.starts
        self._state = _State(
            source=source,
            tab=np.empty_like(source),
            edges=edges,
            owner=np.repeat(np.arange(n_entities), np.diff(edges)),
            keys=keys,
            extras=np.full(p, -1),
            coef=np.zeros(p),
            w=np.zeros(size),
            dual=np.zeros(size),
            pull=np.zeros((n_entities, m + p)),
            tolerance=np.zeros(n_entities),
            stale=np.zeros(n_entities, dtype=np.int64),
            work=np.zeros((3, size)),
            order=np.zeros(size + 1, dtype=np.int64),
            small=np.zeros((4, m + p)),
            inverse=np.zeros((p, 2 * p)),
        )
        self._solved = 0
        self._stride = 1.0

    def solve(self, weights: Floats, q: float, gram: Floats) -> tuple[Floats, Floats, bool]:
        """Shared ``(p,)`` and own ``(N, m)`` coefficients, and whether they are optimal.

        ``gram`` approximates the weighted Gram matrix of the shared columns after the
        own ones are partialled out. It only guides the search.
        """
        shared, own = np.empty(len(self._state.coef)), np.empty(self._state.keys.shape)
        optimal, self._stride = _solve(
            self._state, self._starts, weights, q, np.ascontiguousarray(gram), self._stride,
            self._solved % _POINTS_BETWEEN_REFACTORS == 0, shared, own,
        )  # fmt: skip
        self._solved += 1
        return shared, own, optimal


@kernel
def _lay_out(columns: Floats, starts: Ints, offsets: Floats, keys: Ints, source: Floats) -> None:
    """Copy each entity's rows to follow its artificial ``keys``, and perturb the response."""
    m, last = keys.shape[1], len(columns)
    for i in range(len(keys)):
        for k in range(m):
            source[k, keys[i, k]] = 1.0
        first, to, length = uint64(starts[i]), uint64(keys[i, 0] + m), starts[i + 1] - starts[i]
        for c in range(last):
            for t in range(uint64(length)):
                source[c, to + t] = columns[c, first + t]
        for t in range(uint64(length)):
            source[last, to + t] = columns[last - 1, first + t] + offsets[first + t]


@helper
def _invert(a: Floats) -> None:
    """Put the inverse of the left half of ``a`` in its right half, by Gauss-Jordan elimination."""
    p = len(a)
    for e in range(p):
        for c in range(p):
            a[e, p + c] = 1.0 if c == e else 0.0
    for k in range(p):
        best = k
        for e in range(k + 1, p):
            if abs(a[e, k]) > abs(a[best, k]):
                best = e
        for c in range(2 * p):
            a[k, c], a[best, c] = a[best, c], a[k, c]
        pivot(a, k, k, ZERO, 2 * p)


@helper
def _settle(s: _State, q: float) -> None:
    """Price the stale blocks, after optimising those with no extra. Sums their pull."""
    m, p = s.keys.shape[1], len(s.coef)
    total = s.small[0]
    for c in range(p):
        total[c] = 0.0
    for i in range(len(s.keys)):
        if s.stale[i]:
            lo, hi = s.edges[i], s.edges[i + 1]
            free = True
            for e in range(p):
                free &= not lo <= s.extras[e] < hi
            if free:
                descend(
                    s.tab, s.w, s.keys[i], q, s.tolerance[i], lo, hi,
                    s.dual, s.pull[i], s.work, s.order,
                )  # fmt: skip
                products(s.dual, s.tab, m, m + p, lo, hi, s.pull[i, m:])
            else:
                price(s.tab, s.w, q, lo, hi, m + p, s.dual, s.pull[i])
            s.stale[i] = 0
        for c in range(p):
            total[c] += s.pull[i, m + c]


@helper
def _project(s: _State, direction: Floats) -> None:
    """Put the move of each fitted value along ``direction``, keys held, in ``work[2]``."""
    move = s.work[2]
    stop = s.edges[-1]
    for lo in range(0, stop, _CACHED):
        hi = min(lo + _CACHED, stop)
        for t in range(uint64(lo), uint64(hi)):
            move[t] = 0.0
        add_rows(move, 1.0, direction[: len(s.coef)], s.tab, s.keys.shape[1], lo, hi)


@helper
def _advance(s: _State, direction: Floats, step: float) -> int:
    """Move by ``step`` along the projected direction. Returns how many blocks went stale."""
    resid, move, w = s.tab[s.tab.shape[0] - 1], s.work[2], s.w
    changed = 0
    for i in range(len(s.keys)):
        crossed = 0
        for t in range(uint64(s.edges[i]), uint64(s.edges[i + 1])):
            after = resid[t] - step * move[t]
            crossed += (after * resid[t] * w[t]) < 0.0
            resid[t] = after
        if crossed:
            s.stale[i] = 1
            changed += 1
    for c in range(len(s.coef)):
        s.coef[c] += step * direction[c]
    return changed


@helper
def _learn_curvature(s: _State, length: float) -> None:
    """Update the inverse as BFGS does, after a step of ``length`` along the direction."""
    p = len(s.coef)
    total, step, change, image = s.small[0], s.small[1], s.small[2], s.small[3]
    along = size = 0.0
    for c in range(p):
        step[c] *= length
        change[c] -= total[c]
        along += step[c] * change[c]
    for c in range(p):
        image[c] = 0.0
        for other in range(p):
            image[c] += s.inverse[c, p + other] * change[other]
        size += image[c] * change[c]
    for c in range(p):
        for other in range(p):
            crossed = step[c] * image[other] + image[c] * step[other]
            s.inverse[c, p + other] += (
                (1.0 + size / along) * step[c] * step[other] - crossed
            ) / along


@helper
def _approach(s: _State, q: float, gram: Floats, stride: float, rebuild: bool) -> float:
    """Take Newton steps. ``stride``, the errors' sparsity, is learnt by secants."""
    p = len(s.coef)
    total, direction = s.small[0], s.small[1]
    for i in range(len(s.keys)):
        lo, hi = s.edges[i], s.edges[i + 1]
        mass = 0.0
        for t in range(uint64(lo), uint64(hi)):
            mass += s.w[t]
        s.tolerance[i] = SLOPE_TOLERANCE * mass
        s.stale[i] = 1
        if rebuild:
            refactorise(s.tab, s.source, s.keys[i], lo, hi)
    for e in range(p):
        direction[e] = s.coef[e]
        if s.extras[e] >= 0 and not rebuild:
            # A former extra must leave zero, or no line search would see its kink.
            s.tab[-1, s.extras[e]] = 1e-14
        s.extras[e] = -1
    if rebuild:
        _project(s, direction)
        _advance(s, direction, 1.0)
        for c in range(p):
            s.coef[c] = direction[c]
    _settle(s, q)
    for c in range(p):
        for other in range(p):
            s.inverse[c, other] = gram[c, other]
    _invert(s.inverse)
    previous = np.inf
    for step in range(_NEWTON_STEPS):
        slope = 0.0
        for c in range(p):
            direction[c] = 0.0
            for other in range(p):
                direction[c] += s.inverse[c, p + other] * total[other]
            slope += direction[c] * total[c]
            s.small[2, c] = total[c]
        # The slope is about p / 4 at one standard error from the optimum.
        if slope < 1e-3 or (slope < 0.1 * p and slope > 0.5 * previous):
            break
        previous = slope
        taken, left, changed = 0.0, slope, 0
        for _ in range(_BACKTRACKS):
            _project(s, direction)
            changed = _advance(s, direction, stride - taken)
            _settle(s, q)
            taken, left = stride, 0.0
            for c in range(p):
                left += direction[c] * total[c]
            # Far from the optimum the slope saturates, and steps that overshoot would diverge.
            if left > -0.5 * slope or slope <= 0.1 * p:
                break
            stride = max(stride * slope / (slope - left), 1e-12)
        smooth = changed > _SMOOTH * p and left < slope
        if step == 0 if smooth else slope > 0.1 * p:
            stride = max(taken / max(1.0 - left / slope, 0.25), 1e-12)
        if smooth:
            _learn_curvature(s, taken / stride)
            previous = np.inf
        elif slope <= 0.1 * p and changed < 2 * p:
            break
    return stride


@helper
def _invert_extras(s: _State) -> None:
    """Invert the extras' shared regressors."""
    m, p = s.keys.shape[1], len(s.coef)
    for e in range(p):
        for c in range(p):
            s.inverse[e, c] = s.tab[m + c, s.extras[e]] if s.extras[e] >= 0 else 1.0 * (c == e)
    _invert(s.inverse)


@helper
def _set_basic_duals(s: _State, i: int) -> None:
    """Give block ``i``'s keys the duals that balance it, the extras' being known."""
    for k in range(s.keys.shape[1]):
        value = s.pull[i, k]
        for j in s.extras:
            if j >= 0 and s.owner[j] == i:
                value += s.dual[j] * s.tab[k, j]
        s.dual[s.keys[i, k]] = -value


@helper
def _free_a_key(s: _State, q: float) -> bool:
    """Act on a key worth releasing in a block that holds an extra, if there is one."""
    for holder in s.extras:
        if holder < 0:
            continue
        i = s.owner[holder]
        lo, hi = s.edges[i], s.edges[i + 1]
        _set_basic_duals(s, i)
        for k in range(s.keys.shape[1]):
            key = s.keys[i, k]
            rate = descent(-s.dual[key], s.w[key], q)
            if rate <= s.tolerance[i]:
                continue
            swap, size = -1, 1e-9
            for e in range(len(s.extras)):
                if lo <= s.extras[e] < hi and abs(s.tab[k, s.extras[e]]) > size:
                    swap, size = e, abs(s.tab[k, s.extras[e]])
            if swap >= 0:  # the key turns into an extra, which the next pivot may release
                j = s.extras[swap]
                s.extras[swap] = key
            else:  # no extra moves with this key, so the step stays inside the block
                sign = -1.0 if s.dual[key] > 0.0 else 1.0
                need = rate - 0.5 * s.tolerance[i]
                j = line_search(s.tab, s.w, k, sign, need, lo, hi, s.work, s.order)
                if j < 0:
                    continue
            pivot(s.tab, k, j, lo, hi)
            s.keys[i, k] = j
            s.stale[i] = 1
            return True
    return False


@helper
def _search_all(s: _State, need: float, reach: float) -> int:
    """The kink that ends the projected move, looking first within ``reach``."""
    resid, steps, gains, move = s.tab[s.tab.shape[0] - 1], s.work[0], s.work[1], s.work[2]
    order, w = s.order, s.w
    for attempt in range(5):
        count = 0
        limit = 1.0 / reach if attempt < 4 else 0.0
        stop = s.edges[-1]
        for first in range(0, stop, _SCREENED):
            lo, hi, found = uint64(first), uint64(min(first + _SCREENED, stop)), 0
            for t in range(lo, hi):  # few runs hold a kink, and this loop vectorises
                found += move[t] * resid[t] > limit * resid[t] * resid[t]
            for t in range(lo, hi if found else lo):
                if move[t] * resid[t] > limit * resid[t] * resid[t] and w[t] > 0.0:
                    steps[t] = resid[t] / move[t]
                    gains[t] = w[t] * abs(move[t])
                    order[count] = t
                    count += 1
        j = weighted_kink(steps, gains, order, count, need)
        if j >= 0:
            return j
        reach *= 16.0
    return -1


@helper
def _finish(s: _State, q: float, gram: Floats, stride: float, strict: bool) -> None:
    """Pivot to the optimal vertex, along the steepest edge each time.

    Among many blocks, a slope that is negligible for them all can still unbalance the one that
    holds its extra. A ``strict`` search holds each extra to its own block's tolerance.
    """
    p = len(s.coef)
    total, direction = s.small[0], s.small[1]
    mass = 0.0
    for i in range(len(s.keys)):
        mass += s.tolerance[i] / SLOPE_TOLERANCE
    for _ in range(1000 + 200 * p):
        for j in s.extras:
            if j >= 0:
                s.tab[-1, j] = 0.0
        _settle(s, q)
        _invert_extras(s)
        leaving, steepest, sign, need, reach = -1, 0.0, 1.0, 0.0, 0.0
        for e in range(p):
            pull = curvature = 0.0
            for c in range(p):
                pull += total[c] * s.inverse[c, p + e]
                for other in range(p):
                    curvature += s.inverse[c, p + e] * gram[c, other] * s.inverse[other, p + e]
            j = s.extras[e]
            if j >= 0:
                s.dual[j] = -pull
            rate = descent(pull, s.w[j] if j >= 0 else 0.0, q)
            tolerance = SLOPE_TOLERANCE * np.sqrt(curvature * mass)
            if strict and j >= 0:
                tolerance = min(tolerance, s.tolerance[s.owner[j]])
            if rate > tolerance and rate * rate > steepest * curvature:
                leaving, steepest = e, rate * rate / curvature
                sign, need = (1.0 if pull > 0.0 else -1.0), rate - 0.5 * tolerance
                reach = 2.0 * stride * (rate / curvature + 2.0 / np.sqrt(curvature * mass))
        if leaving < 0:
            if _free_a_key(s, q):
                continue
            return
        for c in range(p):
            direction[c] = sign * s.inverse[c, p + leaving]
        _project(s, direction)
        entering = _search_all(s, need, reach)
        if entering < 0:
            return
        _advance(s, direction, s.work[0, entering])
        if s.extras[leaving] >= 0:
            s.stale[s.owner[s.extras[leaving]]] = 1
        s.stale[s.owner[entering]] = 1
        s.extras[leaving] = entering


@helper
def _read_and_check(s: _State, q: float, shared: Floats, own: Floats) -> bool:
    """Solve the vertex's equations for the unperturbed response, and audit the answer."""
    m, p = s.keys.shape[1], len(s.coef)
    total, balance, coef, last = s.small[0, :p], s.small[1], s.small[2], m + p
    for c in range(p):
        shared[c] = total[c] = 0.0
        for e in range(p):
            value = s.tab[last, s.extras[e]] if s.extras[e] >= 0 else s.coef[e]
            shared[c] += s.inverse[c, p + e] * value
        coef[m + c] = shared[c]
    optimal, gap, loss, mass = True, 0.0, 0.0, 0.0
    for i in range(len(s.keys)):
        lo, hi = s.edges[i], s.edges[i + 1]
        for k in range(m):
            coef[k] = -s.tab[last, lo + k]
            for c in range(p):
                coef[k] += shared[c] * s.tab[m + c, lo + k]
            own[i, k] = coef[k]
        _set_basic_duals(s, i)
        residuals(s.source, coef, lo, hi, s.work[0])
        part = audit(s.source, s.w, q, s.dual, s.work[0], lo, hi, balance)
        weight = s.tolerance[i] / SLOPE_TOLERANCE
        gap, loss, mass = gap + part[0], loss + part[1], mass + weight
        optimal &= balanced(balance[:m], weight)
        for c in range(p):
            total[c] += balance[m + c]
    return optimal and balanced(total, mass) and closed(gap, loss, mass)


@kernel
def _solve(
    s: _State, starts: Ints, weights: Floats, q: float, gram: Floats, stride: float,
    rebuild: bool, shared: Floats, own: Floats,
) -> tuple[bool, float]:  # fmt: skip
    """Solve from the last vertex, then from it rebuilt, then from nothing, until one passes."""
    m = s.keys.shape[1]
    for i in range(len(s.keys)):
        first, to = uint64(starts[i]), uint64(s.edges[i] + m)
        for t in range(uint64(starts[i + 1] - starts[i])):
            s.w[to + t] = weights[first + t]
    for attempt in range(3):
        if attempt == 2:
            for i in range(len(s.keys)):
                for k in range(m):
                    s.keys[i, k] = s.edges[i] + k
            for c in range(len(s.coef)):
                s.coef[c] = 0.0
            stride = 1.0
        stride = _approach(s, q, gram, stride, rebuild or attempt > 0)
        _finish(s, q, gram, stride, attempt > 0)
        if _read_and_check(s, q, shared, own):
            return True, stride
    return False, stride
