r"""Kernels for regressions under a check loss whose corner is rounded.

Within ``width`` of zero the check loss is replaced by a parabola, which is what
averaging it over a uniform kernel gives. Its score is
:math:`\psi(r) = q - 1/2 + \mathrm{clip}(r / \mathrm{width}, -1, 1) / 2`.
A huge width gives squared loss.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64

from fcqr._typing import Bools, Floats, Ints
from fcqr.solvers.jit import ZERO, helper, kernel
from fcqr.solvers.loops import add_rows, products
from fcqr.solvers.tableau import pivot

_MOST_STEPS = 40
_SETTLED = 2e-2  # a step that gains less than this share of one row's loss is the last


@helper
def _product(a: Floats, i: int, b: Floats, j: int, lo: int, hi: int) -> float:
    total = 0.0
    for t in range(uint64(lo), uint64(hi)):
        total += a[i, t] * b[j, t]
    return total


@helper
def _subtract(a: Floats, i: int, factor: float, b: Floats, j: int, lo: int, hi: int) -> None:
    for t in range(uint64(lo), uint64(hi)):
        a[i, t] -= factor * b[j, t]


@kernel
def orthonormalise(columns: Floats, starts: Ints, m: int, rank: Ints, gram: Floats) -> None:
    """Within each entity, make the first ``m`` columns orthonormal and partial them out.

    ``rank[i]`` is the most that entity ``i`` may keep, and gets the number that it does; the
    rest, and dependent ones, become zero. ``gram[i]`` gets the cross products of its next
    ``gram.shape[1]`` columns.
    """
    for i in range(len(starts) - 1):
        lo, hi = starts[i], starts[i + 1]
        most, rank[i] = rank[i], 0
        for k in range(m):
            size = _product(columns, k, columns, k, lo, hi)
            scale = 1.0 / np.sqrt(size) if size > 1e-10 and rank[i] < most else 0.0
            rank[i] += scale > 0.0
            for t in range(uint64(lo), uint64(hi)):
                columns[k, t] *= scale
            for c in range(k + 1, len(columns)):
                _subtract(columns, c, _product(columns, k, columns, c, lo, hi), columns, k, lo, hi)
        for c in range(gram.shape[1]):
            for k in range(c + 1):
                gram[i, c, k] = gram[i, k, c] = _product(columns, m + c, columns, m + k, lo, hi)


@kernel
def profile(
    columns: Floats, starts: Ints, entities: Ints, groups: Ints, coef: Floats, levels: Floats,
    width: Floats, own: Floats, loss: Floats, score: Floats, inside: Floats, rows: Floats,
    move: Floats,
) -> None:  # fmt: skip
    """Each listed entity's least loss over its own coefficients, given a group's.

    Parameters
    ----------
    columns
        ``(m + p + 1, n)`` from :func:`orthonormalise`; the response is last.
    entities, groups
        ``(E,)``: the pairs to evaluate. ``coef`` is ``(K, L, p)``, for ``L`` ``levels``.
    width
        ``(N, L)``.
    own
        ``(E, L, m)`` starting values, updated in place.
    loss, score, inside
        Outputs: ``(E,)`` summed over levels; ``(E, L, p)`` minus its gradient; ``(E, L)``
        the number of residuals on the parabola.
    rows
        ``(L + 1, n)``: gets the residuals at each level; the last row is scratch, as is ``move``
        ``(m,)``.
    """
    m, p, psi = own.shape[2], coef.shape[2], rows[len(levels)]
    for e in range(len(entities)):
        i = entities[e]
        lo, hi = starts[i], starts[i + 1]
        loss[e] = 0.0
        for level in range(len(levels)):
            # Scores are held times 2 h, which keeps divisions out of the loops.
            h = width[i, level]
            lean = (2.0 * levels[level] - 1.0) * h
            resid = rows[level]
            for t in range(uint64(lo), uint64(hi)):
                resid[t] = columns[m + p, t]
            add_rows(resid, -1.0, own[e, level], columns, ZERO, lo, hi)
            add_rows(resid, -1.0, coef[groups[e], level], columns, m, lo, hi)
            previous, boost = np.inf, 0.8
            total = near = 0.0
            for step in range(_MOST_STEPS):
                total, near = 0.5 * lean * lean * (hi - lo), 0.0
                for t in range(uint64(lo), uint64(hi)):
                    r = resid[t]
                    near += 1.0 if abs(r) < h else 0.0
                    clipped = r if r < h else h
                    clipped = clipped if clipped > -h else -h
                    psi[t] = clipped + lean
                    total += (clipped + lean) * r - 0.5 * clipped * clipped
                total /= 2.0 * h
                if abs(previous - total) * (hi - lo) <= _SETTLED * total or step == _MOST_STEPS - 1:
                    break
                if total > previous:
                    boost *= 0.5
                previous = total
                # A unit step never overshoots; the average curvature allows a longer one.
                stride = max(1.0, boost * (hi - lo) / max(near, 0.05 * (hi - lo)))
                products(psi, columns, ZERO, m, lo, hi, move)
                add_rows(resid, -stride, move, columns, ZERO, lo, hi)
                for k in range(m):
                    own[e, level, k] += stride * move[k]
            loss[e] += total
            inside[e, level] = near
            products(psi, columns, m, m + score.shape[2], lo, hi, score[e, level])
            for c in range(score.shape[2]):
                score[e, level, c] /= 2.0 * h


@kernel
def group_minimisers(
    members: Bools, weight: Floats, gram: Floats, target: Floats, coef: Floats, system: Floats
) -> None:
    """Minimise ``sum(weight * b'Gb / 2 - target'b)`` over each group's members, at each level.

    ``members`` is ``(K, N)``, ``weight`` ``(N, L)``, ``gram`` ``(N, p, p)`` and ``target``
    ``(N, L, p)``. ``coef`` ``(K, L, p)`` gets the answers; ``system`` is ``(p, p + 1)`` scratch.
    """
    p = gram.shape[1]
    for k in range(len(members)):
        for level in range(weight.shape[1]):
            for c in range(p):
                for t in range(uint64(p + 1)):
                    system[c, t] = 0.0
            for i in range(len(gram)):
                if members[k, i]:
                    share = weight[i, level]
                    for c in range(p):
                        for t in range(uint64(p)):
                            system[c, t] += share * gram[i, c, t]
                        system[c, p] += target[i, level, c]
            ridge = 1e-100  # it only settles coefficients that the members do not identify
            for c in range(p):
                ridge += 1e-8 * system[c, c] / p
            for c in range(p):
                system[c, c] += ridge
            for c in range(p):  # a positive definite matrix needs no row exchanges
                pivot(system, c, c, ZERO, p + 1)
            for c in range(p):
                coef[k, level, c] = system[c, p]
