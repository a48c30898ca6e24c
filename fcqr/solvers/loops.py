"""The inner loops, over columns ``lo .. hi - 1`` of a matrix's rows.

They count on unsigned integers, which spares numba its test for negative indices and lets
them vectorise. Rows are short and memory is the limit, so each loop takes three at once.
"""

from __future__ import annotations

from numpy import uint64

from fcqr._typing import Floats
from fcqr.solvers.jit import helper


@helper
def products(
    vector: Floats, rows: Floats, first: int, stop: int, lo: int, hi: int, out: Floats
) -> None:
    """``out[c - first] = vector @ rows[c]`` for ``c`` in ``first .. stop - 1``."""
    for a in range(first, stop, 3):
        b, c = min(a + 1, stop - 1), min(a + 2, stop - 1)
        sum_a = sum_b = sum_c = 0.0
        for t in range(uint64(lo), uint64(hi)):
            sum_a += vector[t] * rows[a, t]
            sum_b += vector[t] * rows[b, t]
            sum_c += vector[t] * rows[c, t]
        out[a - first], out[b - first], out[c - first] = sum_a, sum_b, sum_c


@helper
def add_rows(
    vector: Floats, scale: float, coef: Floats, rows: Floats, first: int, lo: int, hi: int
) -> None:
    """``vector += scale * coef @ rows[first : first + len(coef)]``."""
    last = len(coef) - 1
    for a in range(0, last + 1, 3):
        b, c = min(a + 1, last), min(a + 2, last)
        of_a, of_b, of_c = scale * coef[a], scale * coef[b] * (b > a), scale * coef[c] * (c > b)
        for t in range(uint64(lo), uint64(hi)):
            vector[t] += (
                of_a * rows[first + a, t] + of_b * rows[first + b, t] + of_c * rows[first + c, t]
            )
