r"""Simplex steps on one entity's block of a tableau.

The problem is :math:`\min_b \sum_j w_j \rho_q(y_j - a_j'b)`. At a vertex, ``m`` *key*
observations are fitted exactly. The tableau has a column per observation and these rows:

``0 .. m - 1``
    Row ``k`` is how far each fitted value moves when that of key ``k`` rises by one and
    the other keys stay.
``m .. -3``
    Any shared regressors, less their interpolation through the keys.
``-2``
    The response, likewise.
``-1``
    The residual of a slightly perturbed response. It steers the pivots, so that no two
    kinks coincide and ties cannot cause cycling. Answers are read from row ``-2``.

A block opens with ``m`` artificial observations: unit vectors with no weight. They are
the first keys, and afterwards their residuals are minus the coefficients. Nothing in
the tableau depends on the weights or on ``q``, so an optimum for one window is a
starting vertex for the next.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64

from fcqr._typing import Floats, Ints
from fcqr.solvers.jit import ZERO, helper, in_order
from fcqr.solvers.loops import add_rows, products

#: A reduced cost counts when it passes this share of the total weight.
SLOPE_TOLERANCE = 1e-11
#: The largest relative duality gap, and dual infeasibility, of an accepted answer.
GAP_TOLERANCE = 1e-9
#: Size of the perturbation, for a response of unit spread.
PERTURBATION = 1e-9
#: Blocks are padded to a multiple of this, the width of a vectorised loop.
WIDTH = 8
_LONG_BLOCK, _WIDENINGS = 128, 6


def padded(length: Ints | int) -> Ints:
    """Round block lengths up to whole vectors."""
    return np.asarray(-(-np.asarray(length) // WIDTH) * WIDTH)


def perturbation(size: int) -> Floats:
    """Fixed irregular offsets, one for each observation."""
    return np.random.default_rng(0).uniform(-PERTURBATION, PERTURBATION, size)


@in_order
def pivot(tab: Floats, k: int, j: int, lo: int, hi: int) -> None:
    """Make observation ``j`` key number ``k``."""
    scale = 1.0 / tab[k, j]
    for t in range(uint64(lo), uint64(hi)):
        tab[k, t] *= scale
    tab[k, j] = 1.0
    # Going round from k keeps LLVM from testing all rows at once for overlap with row k,
    # which would fail and select its scalar loop.
    for c in range(k + 1, k + tab.shape[0]):
        c = c if c < tab.shape[0] else c - tab.shape[0]
        factor = tab[c, j]
        if factor != 0.0:
            for t in range(uint64(lo), uint64(hi)):
                tab[c, t] -= factor * tab[k, t]


@helper
def refactorise(tab: Floats, source: Floats, keys: Ints, lo: int, hi: int) -> None:
    """Rebuild a block from its data, with the same keys and no accumulated rounding."""
    m = len(keys)
    for c in range(tab.shape[0]):
        for t in range(uint64(lo), uint64(hi)):
            tab[c, t] = source[c, t]
    for k in range(m):
        for other in range(k + 1, m):
            if abs(tab[k, keys[other]]) > abs(tab[k, keys[k]]):
                keys[k], keys[other] = keys[other], keys[k]
        if abs(tab[k, keys[k]]) > 1e-13:
            pivot(tab, k, keys[k], lo, hi)
        else:
            keys[k] = lo + k


@helper
def price(
    tab: Floats, w: Floats, q: float, lo: int, hi: int, rows: int, dual: Floats, pull: Floats
) -> None:
    """Set ``dual`` from the residuals' signs, and ``pull`` to its product with ``rows`` rows."""
    last = tab.shape[0] - 1
    for t in range(uint64(lo), uint64(hi)):
        r = tab[last, t]
        dual[t] = w[t] * ((q if r > 0.0 else 0.0) + (q - 1.0 if r < 0.0 else 0.0))
    products(dual, tab, ZERO, rows, lo, hi, pull)


@helper
def descent(pull: float, weight: float, q: float) -> float:
    """How fast the loss falls on releasing a fitted observation towards ``pull``'s sign."""
    return max(pull - weight * (1.0 - q), -pull - weight * q)


@helper
def weighted_kink(steps: Floats, gains: Floats, order: Ints, count: int, need: float) -> int:
    """The kink at which a slope of ``-need`` turns upward, or -1 if there is none.

    A weighted quickselect over ``order[:count]``, which it overwrites. Observation ``j``
    is crossed at ``steps[j]``, and adds ``gains[j]`` to the slope.
    """
    found = -1
    while count > 0:
        # The kink is usually early, so split at the least of three.
        guess = order[count // 2]
        if steps[order[0]] < steps[guess]:
            guess = order[0]
        if steps[order[count - 1]] < steps[guess]:
            guess = order[count - 1]
        split = steps[guess]
        below = 0.0
        through = 0.0
        for i in range(uint64(count)):
            j = uint64(order[i])
            below += gains[j] * (steps[j] < split)
            through += gains[j] * (steps[j] <= split)
        if below < need <= through:
            return int(guess)
        side = -1.0
        if below >= need:
            found = guess
        else:
            side = 1.0
            need -= through
        kept = uint64(0)
        for i in range(uint64(count)):
            j = uint64(order[i])
            order[kept] = j
            kept += uint64(side * (steps[j] - split) > 0.0)
        count = np.int64(kept)  # type: ignore[assignment]
    return found


@helper
def line_search(
    tab: Floats, w: Floats, k: int, sign: float, need: float, lo: int, hi: int,
    work: Floats, order: Ints,
) -> int:  # fmt: skip
    """The observation that replaces key ``k`` when its fitted value moves by ``sign``."""
    last = tab.shape[0] - 1
    steps, gains = work[0], work[1]
    for t in range(uint64(lo), uint64(hi)):
        move = sign * tab[k, t]
        steps[t] = tab[last, t] / move
        gains[t] = w[t] * abs(move)
    reach = np.inf
    if hi - lo > _LONG_BLOCK:  # most of its kinks lie far beyond the one that is sought
        curvature = 0.0
        for t in range(uint64(lo), uint64(hi)):
            curvature += gains[t] * abs(tab[k, t])
        reach = 4.0 * need / curvature
        for _ in range(_WIDENINGS):
            within = 0.0
            for t in range(uint64(lo), uint64(hi)):
                within += gains[t] if (steps[t] > 0.0) & (steps[t] <= reach) else 0.0
            if within > 1.001 * need:
                break
            reach *= 4.0
        else:
            reach = np.inf
    count = uint64(0)
    for t in range(uint64(lo), uint64(hi)):
        order[count] = t
        count += uint64((steps[t] > 0.0) & (steps[t] <= reach) & (gains[t] > 0.0))
    return weighted_kink(steps, gains, order, np.int64(count), need)  # type: ignore[arg-type]


@helper
def descend(
    tab: Floats, w: Floats, keys: Ints, q: float, tolerance: float, lo: int, hi: int,
    dual: Floats, pull: Floats, work: Floats, order: Ints,
) -> int:  # fmt: skip
    """Pivot until the block is optimal, and return the number of pivots.

    The count is capped; the caller's optimality check catches a block left unfinished.
    """
    m = len(keys)
    limit = 100 + 30 * m
    for pivots in range(limit):
        price(tab, w, q, lo, hi, m, dual, pull)
        k, best = -1, tolerance
        for c in range(m):
            rate = descent(pull[c], w[keys[c]], q)
            if rate > best:
                k, best = c, rate
        if k < 0:
            return pivots
        sign = 1.0 if pull[k] > 0.0 else -1.0
        j = line_search(tab, w, k, sign, best - 0.5 * tolerance, lo, hi, work, order)
        if j < 0:
            return pivots
        pivot(tab, k, j, lo, hi)
        keys[k] = j
    return limit


@helper
def residuals(source: Floats, coef: Floats, lo: int, hi: int, resid: Floats) -> None:
    """Compute a block's residuals from the data, not from the tableau."""
    for t in range(uint64(lo), uint64(hi)):
        resid[t] = source[len(coef), t]
    add_rows(resid, -1.0, coef, source, ZERO, lo, hi)


@helper
def audit(
    source: Floats, w: Floats, q: float, dual: Floats, resid: Floats, lo: int, hi: int,
    balance: Floats,
) -> tuple[float, float]:  # fmt: skip
    r"""A block's duality gap and loss, once ``dual`` is clipped to :math:`[(q - 1) w, q w]`.

    ``balance`` gets :math:`\sum_j d_j a_j`. If that vanishes and so does the gap, weak
    duality proves the coefficients behind ``resid`` optimal, whatever produced them.
    """
    gap = loss = 0.0
    for t in range(uint64(lo), uint64(hi)):
        r, high, low = resid[t], q * w[t], (q - 1.0) * w[t]
        value = dual[t] if dual[t] < high else high
        value = value if value > low else low
        dual[t] = value
        cost = high if r > 0.0 else low
        loss += cost * r
        gap += (cost - value) * r
    products(dual, source, ZERO, len(balance), lo, hi, balance)
    return gap, loss


@helper
def balanced(balance: Floats, mass: float) -> bool:
    """Whether the dual is feasible, for columns of unit spread and total weight ``mass``."""
    holds = True
    for c in range(len(balance)):
        holds &= abs(balance[c]) <= GAP_TOLERANCE * mass
    return holds


@helper
def closed(gap: float, loss: float, mass: float) -> bool:
    """Whether the duality gap is closed, or the fit is perfect to within the perturbation."""
    return gap <= GAP_TOLERANCE * (loss + 1e-4 * mass) or loss <= 10.0 * PERTURBATION * mass
