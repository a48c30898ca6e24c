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
from fcqr.solvers.loops import add_rows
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
_NEWTON_STEPS = 12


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
    order: Ints  # (2, L + 1)
    small: Floats  # (4, m + p)
    inverse: Floats  # (p, 2 p); the right half's column e raises extra e by one


class PooledSimplex:
    """Solves one design under a sequence of weights, each from the last optimum."""

    def __init__(self, design: BlockDesign) -> None:
        m, p, lengths = design.n_own, design.n_shared, np.diff(design.starts)
        n_entities = len(lengths)
        edges = np.concatenate([[0], np.cumsum(padded(lengths + m))])
        size = int(edges[-1])
        self._columns = np.repeat(edges[:-1] + m - design.starts[:-1], lengths)
        self._columns += np.arange(len(self._columns))
        keys = edges[:-1, None] + np.arange(m)
        source = np.zeros((m + p + 2, size))
        source[np.arange(m), keys] = 1.0
        source[:-1, self._columns] = design.columns
        source[-1, self._columns] = design.columns[-1] + perturbation(len(self._columns))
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
            order=np.zeros((2, size + 1), dtype=np.int64),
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
        s = self._state
        s.w[self._columns] = weights
        shared, own = np.empty(len(s.coef)), np.empty(s.keys.shape)
        gram = np.ascontiguousarray(gram)
        newton = np.asarray(np.linalg.inv(gram), dtype=float)
        for attempt in range(3):
            if attempt == 2:
                s.keys[:] = s.edges[:-1, None] + np.arange(s.keys.shape[1])
                s.coef[:] = 0.0
                self._stride = 1.0
            rebuild = attempt > 0 or self._solved % _POINTS_BETWEEN_REFACTORS == 0
            self._stride = _approach(s, q, newton, self._stride, rebuild)
            _finish(s, q, gram, self._stride)
            if optimal := _read_and_check(s, q, shared, own):
                break
        self._solved += 1
        return shared, own, optimal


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
                    s.dual, s.pull[i], s.work, s.order[0],
                )  # fmt: skip
            price(s.tab, s.w, q, lo, hi, m + p, s.dual, s.pull[i])
            s.stale[i] = 0
        for c in range(p):
            total[c] += s.pull[i, m + c]


@helper
def _project(s: _State, direction: Floats) -> None:
    """Put the move of each fitted value along ``direction``, keys held, in ``work[2]``."""
    move = s.work[2]
    for t in range(uint64(len(move))):
        move[t] = 0.0
    add_rows(move, 1.0, direction[: len(s.coef)], s.tab, s.keys.shape[1], ZERO, len(move))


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


@kernel
def _approach(s: _State, q: float, newton: Floats, stride: float, rebuild: bool) -> float:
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
    previous = np.inf
    for _ in range(_NEWTON_STEPS):
        slope = 0.0
        for c in range(p):
            direction[c] = 0.0
            for other in range(p):
                direction[c] += newton[c, other] * total[other]
            slope += direction[c] * total[c]
        # The slope is about p / 4 at one standard error from the optimum.
        if slope < 1e-3 or (slope < 0.1 * p and slope > 0.5 * previous):
            break
        previous = slope
        _project(s, direction)
        changed = _advance(s, direction, stride)
        _settle(s, q)
        left = 0.0
        for c in range(p):
            left += direction[c] * total[c]
        if slope > 0.1 * p:
            stride = max(stride / max(1.0 - left / slope, 0.25), 1e-12)
        elif changed < 2 * p:
            break
    return stride


@helper
def _invert_extras(s: _State) -> None:
    """Gauss-Jordan elimination on the extras' shared regressors."""
    m, p, a = s.keys.shape[1], len(s.coef), s.inverse
    for e in range(p):
        for c in range(p):
            a[e, p + c] = 1.0 if c == e else 0.0
            a[e, c] = s.tab[m + c, s.extras[e]] if s.extras[e] >= 0 else a[e, p + c]
    for k in range(p):
        best = k
        for e in range(k + 1, p):
            if abs(a[e, k]) > abs(a[best, k]):
                best = e
        for c in range(2 * p):
            a[k, c], a[best, c] = a[best, c], a[k, c]
        pivot(a, k, k, ZERO, 2 * p)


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
                j = line_search(s.tab, s.w, k, sign, need, lo, hi, s.work, s.order[0])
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
    order, w = s.order[0], s.w
    for attempt in range(5):
        count = 0
        limit = 1.0 / reach if attempt < 4 else 0.0
        for t in range(uint64(len(move))):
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


@kernel
def _finish(s: _State, q: float, gram: Floats, stride: float) -> None:
    """Pivot to the optimal vertex, along the steepest edge each time."""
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


@kernel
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
