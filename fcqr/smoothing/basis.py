"""Spline bases in the index. Each keeps its knots, so it can be evaluated at any points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import ranked


@dataclass(frozen=True, eq=False)
class BSplines:
    """B-splines, cubic if there are enough, on ``knots`` from 0 at ``low`` to 1 at ``high``."""

    low: float
    high: float
    knots: Floats
    degree: int

    @classmethod
    def on(cls, values: Floats, size: int) -> BSplines:
        """``size`` of them, with knots at quantiles of the sorted, distinct ``values``."""
        low, high, degree = float(values[0]), float(values[-1]), min(3, size - 1)
        inner = np.array([0.0, 1.0])
        if size > 1:
            inner = np.quantile((values - low) / (high - low), np.linspace(0, 1, size - degree + 1))
        return cls(low, high, np.concatenate([np.zeros(degree), inner, np.ones(degree)]), degree)

    def bands(self, at: Floats) -> tuple[Ints, Floats]:
        """The first spline that is not zero at each point, and the values of it and the next few.

        Beyond their range they are held at its ends.
        """
        from scipy.interpolate import BSpline

        if not self.degree:
            return np.zeros(len(at), dtype=np.int64), np.ones((1, len(at)))
        places, width = np.clip((at - self.low) / (self.high - self.low), 0, 1), self.degree + 1
        matrix = BSpline.design_matrix(places, self.knots, self.degree, True)  # skips a slow check
        return matrix.indices[::width].astype(np.int64), matrix.data.reshape(-1, width).T

    def first(self, at: Floats) -> Ints:
        """The first of those alone."""
        inner = self.knots[self.degree + 1 : -self.degree - 1]
        return inner.searchsorted((at - self.low) / ((self.high - self.low) or 1), side="right")

    def table(self, at: Floats) -> Floats:
        """``(size, G)``: every spline at each point."""
        first, bands = self.bands(at)
        table = np.zeros((len(self.knots) - self.degree - 1, len(at)))
        np.put_along_axis(table, first + np.arange(len(bands))[:, None], bands, axis=0)
        return table


def spline_table(values: Floats, size: int) -> Floats:
    """`BSplines.table` at the index's distinct ``values``, on which they are made."""
    return BSplines.on(values, size).table(values)


def spline_basis(z: Floats, size: int) -> Floats:
    """The same at each row's ``z``."""
    values, codes = ranked(z)
    return spline_table(values, size).take(codes, axis=1)


class NaturalSplines:
    """Cubics with straight ends, each of them one at a knot among the values of ``z``.

    Two knots give a line. The others stay within the bulk of ``z``, so no tail has its own curve.
    """

    def __init__(self, z: Floats, count: int) -> None:
        from scipy.interpolate import CubicSpline

        knots = np.unique(np.quantile(z, (np.arange(count) + 0.5) / count))
        self.knots = knots if len(knots) > 1 else np.array([z.min(), z.max() + (np.ptp(z) == 0)])
        identity = np.eye(len(self.knots))
        self._spline = CubicSpline(self._scaled(self.knots), identity, bc_type="natural")

    def _scaled(self, at: Floats | float) -> Floats:
        return np.asarray((at - self.knots[0]) / np.ptp(self.knots))

    def __call__(self, at: Floats | float) -> Floats:
        """``(G, k)``."""
        inside = (u := self._scaled(at)).clip(0, 1)
        return np.asarray(self._spline(inside) + (u - inside)[..., None] * self._spline(inside, 1))
