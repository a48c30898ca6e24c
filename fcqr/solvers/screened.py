"""A quantile regression on many rows, solved exactly on the few that lie near its solution.

Newton steps come close to the optimum. Rows that are then far from the fit will keep their signs,
so those above it count as one row, and those below as another (Portnoy and Koenker, 1997). The
small problem's optimum is the whole problem's if no sign has changed, which is checked.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy import uint64

from fcqr._typing import Floats, Ints
from fcqr.solvers.blocks import BlockDesign
from fcqr.solvers.entity_simplex import entity_simplex
from fcqr.solvers.jit import ZERO, kernel
from fcqr.solvers.loops import add_rows, products
from fcqr.solvers.pooled_simplex import PooledSimplex

_FEWEST_ROWS = 2000  # for each problem; fewer are solved sooner as they are
_NEWTON_STEPS, _ROUNDS = 12, 6  # guards; it takes about four, and one or two
_CLOSE = 0.02  # squared standard errors from the optimum, for each coefficient
_KEPT = 2  # rows, over the root of rows times coefficients; that mostly spares a second round
_LEAST_STRIDE = 1e-3  # errors of about unit spread have no smaller sparsity, unless they tie
_CORE = 0.01  # of the largest weight; lighter rows add little to the curvature
_SAMPLED = 2000  # residuals, which show how wide a band holds the rows that are wanted
_CACHED = 1024  # rows at a time


class ScreenedSimplex:
    """Solves a design of one block under a sequence of weights, each from the last optimum."""

    def __init__(self, design: BlockDesign) -> None:
        self._design, self._columns = design, design.columns
        self._coef: Floats | None = None
        self._stride = 1.0  # the errors' sparsity, as secants show it
        self._resid, self._trial, self._work = np.empty((3, design.columns.shape[1]))

    @cached_property
    def _whole(self) -> PooledSimplex:
        return PooledSimplex(self._design)

    def solve(self, weights: Floats, q: float, gram: Floats) -> tuple[Floats, Floats, bool]:
        """As `PooledSimplex.solve`, which takes small problems, and those with very many ties."""
        rows, m = _extent(weights > 0), self._design.n_own
        if rows.stop - rows.start >= _FEWEST_ROWS:
            self._coef = self._approach(weights, rows, q)
            if (coef := self._finish(self._coef, weights, rows, q)) is not None:
                return coef[m:], coef[None, :m], True
        return self._whole.solve(weights, q, gram)

    def _pull(self, coef: Floats, weights: Floats, rows: slice, q: float) -> Floats:
        """Set the residuals, and return the loss's slope downhill."""
        pull, small = np.zeros((2, len(coef)))
        ends = rows.start, rows.stop
        _sweep(self._columns, weights, coef, q, *ends, self._resid, self._work, small, pull)
        return np.asarray(pull)

    def _approach(self, weights: Floats, rows: slice, q: float) -> Floats:
        """Take quasi-Newton steps. The residuals are left as those of the answer."""
        core = _extent(weights > _CORE * weights.max())
        weighted = self._columns[:-1, core] * weights[core]
        moments = weighted @ self._columns[:, core].T
        values, axes = np.linalg.eigh(moments[:, :-1])  # pinv's own checks would cost more
        inverse = axes / np.where(values > 1e-13 * values[-1], values, np.inf) @ axes.T
        coef = inverse @ moments[:, -1] if self._coef is None else self._coef
        close = _CLOSE * len(coef) * q * (1 - q) * weights.max()
        pull, guess = self._pull(coef, weights, rows, q), inverse * self._stride
        for step in range(_NEWTON_STEPS):
            move = guess @ pull
            if pull @ inverse @ pull < close or not move @ pull > 0:
                break
            slope, length = move @ pull, 1.0
            for _ in range(_NEWTON_STEPS):
                after = self._pull(coef + length * move, weights, rows, q)
                if (left := float(move @ after / slope)) > -0.5:
                    break
                length /= 1 - left
            else:  # it sits on a corner, as ties make it, and only pivots can go on
                self._pull(coef, weights, rows, q)
                break
            coef, change, pull = coef + length * move, pull - after, after
            if step == 0 or left > 0.9:
                rescale = length / max(1 - left, 0.25)
                guess, self._stride = guess * rescale, max(self._stride * rescale, _LEAST_STRIDE)
            if left <= 0.9:  # the update of Broyden, Fletcher, Goldfarb and Shanno
                turn = np.eye(len(coef)) - np.outer(move, change) / (move @ change)
                guess = turn @ guess @ turn.T + length * np.outer(move, move) / (move @ change)
        return np.asarray(coef)

    def _finish(self, coef: Floats, weights: Floats, rows: slice, q: float) -> Floats | None:
        """The optimum, or ``None`` if the rows near ``coef`` do not hold it."""
        columns, resid, p, n = self._columns, self._resid, len(coef), rows.stop - rows.start
        sample = np.sort(np.abs(resid[rows][:: max(n // _SAMPLED, 1)]))
        wanted, kept, levels = (
            _KEPT * np.sqrt(p * n),
            np.zeros(len(weights), dtype=bool),
            np.array([q]),
        )
        for _ in range(_ROUNDS):
            band = sample[min(int(len(sample) * wanted / n), len(sample) - 1)]
            kept[rows] |= np.abs(resid[rows]) <= band
            near: Ints = np.flatnonzero(kept)
            if len(near) > n / 2:
                return None
            sums, ends = np.zeros((2, p + 2)), (rows.start, rows.stop)
            _merge(columns, weights, resid, kept, *ends, self._work, np.empty(p), sums)
            sums = sums[sums[:, -1] > 0]
            merged = (sums[:, :-1] / sums[:, -1:]).T
            design = np.hstack([columns[:-1].take(near, axis=1), merged[:-1]])
            y, mass = np.append(resid[near], merged[-1]), np.append(weights[near], sums[:, -1])
            ((move,),), optimal = entity_simplex(design[None], y[None], mass[None, None], levels)
            crossed = _crossed(columns, weights, resid, move, kept, *ends, self._trial, wanted)
            if optimal.all() and not crossed and np.isfinite(coef + move).all():
                return np.asarray(coef + move)
            wanted *= 1 if 0 < crossed <= wanted else 2
        return None


def _extent(chosen: np.ndarray) -> slice:
    """From the first of the ``chosen`` rows to the last."""
    return slice(int(chosen.argmax()), len(chosen) - int(chosen[::-1].argmax()))


@kernel
def _sweep(
    columns: Floats,
    weights: Floats,
    coef: Floats,
    q: float,
    first: int,
    stop: int,
    resid: Floats,
    work: Floats,
    small: Floats,
    pull: Floats,
) -> None:
    p = len(coef)
    for lo in range(first, stop, _CACHED):
        hi = min(lo + _CACHED, stop)
        for r in range(uint64(lo), uint64(hi)):
            resid[r] = columns[p, r]
        add_rows(resid, -1.0, coef, columns, ZERO, lo, hi)
        for r in range(uint64(lo), uint64(hi)):
            work[r] = weights[r] * (q - 1.0 if resid[r] < 0.0 else q)
        products(work, columns, ZERO, p, lo, hi, small)
        for c in range(p):
            pull[c] += small[c]


@kernel
def _merge(
    columns: Floats,
    weights: Floats,
    resid: Floats,
    kept: np.ndarray,
    first: int,
    stop: int,
    work: Floats,
    small: Floats,
    sums: Floats,
) -> None:
    """Add up the rows not ``kept``, below and then above: their columns, residuals and weights."""
    p = len(small)
    for lo in range(first, stop, _CACHED):
        hi = min(lo + _CACHED, stop)
        for side in range(2):
            sign, total, mass = 2.0 * side - 1.0, 0.0, 0.0
            for r in range(uint64(lo), uint64(hi)):
                work[r] = weights[r] * ((sign * resid[r] > 0.0) & (not kept[r]))
                total += work[r] * resid[r]
                mass += work[r]
            products(work, columns, ZERO, p, lo, hi, small)
            for c in range(p):
                sums[side, c] += small[c]
            sums[side, p] += total
            sums[side, p + 1] += mass


@kernel
def _crossed(
    columns: Floats,
    weights: Floats,
    resid: Floats,
    move: Floats,
    kept: np.ndarray,
    first: int,
    stop: int,
    trial: Floats,
    most: float,
) -> int:
    """Count the merged rows whose signs ``move`` changes, and keep them unless they are many."""
    count = 0
    for lo in range(first, stop, _CACHED):
        hi = min(lo + _CACHED, stop)
        for r in range(uint64(lo), uint64(hi)):
            trial[r] = resid[r]
        add_rows(trial, -1.0, move, columns, ZERO, lo, hi)
        for r in range(uint64(lo), uint64(hi)):
            count += (trial[r] * resid[r] * weights[r] < 0.0) & (not kept[r])
    for r in range(uint64(first), uint64(stop if 0 < count <= most else first)):
        kept[r] |= trial[r] * resid[r] * weights[r] < 0.0
    return count
