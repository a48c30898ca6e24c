"""The one design behind every fit: regressors times a basis in the index.

The basis is a polynomial for the local fits, and a spline for the global ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import entity_medians, standardised, typical_size
from fcqr.solvers.blocks import BlockDesign

_MOST_COLUMNS = 80  # of a spline design; in the search, every entity keeps their square


def largest_basis(panel: Panel, groups: int = 0) -> int:
    """The most splines to a curve that an entity supports, or the pooled rows of ``groups`` do.

    It is one if there is no index.
    """
    values, curves = len(panel.index_ranks[0]), max(len(panel.terms.curves), 1)
    rows = int(np.median(panel.lengths))
    if groups:  # each has a curve for its intercept too
        rows = max(rows, (panel.nobs - panel.n_entities) // (groups * (curves + 1)))
    return max(min(2, values), min(values // 2, rows // 4, _MOST_COLUMNS // curves))


def polynomial(u: Floats, degree: int) -> Floats:
    """``[1, u, ...]`` along a new axis before the last."""
    powers = np.ones((*u.shape[:-1], degree + 1, u.shape[-1]))
    for k in range(degree):
        powers[..., k + 1, :] = powers[..., k, :] * u
    return powers


def columns_at(columns: Floats, rows: Ints | slice) -> Floats:
    """``columns[:, rows]``, in the order of memory that the kernels need and indexing loses."""
    return columns[:, rows] if isinstance(rows, slice) else columns.take(rows, axis=1)


def interact(basis: Floats, x: Floats) -> Floats:
    """``(..., k * d, n)``: all of ``x`` ``(..., d, n)`` times each of ``k`` functions in turn."""
    products = basis[..., :, None, :] * x[..., None, :, :]
    return products.reshape(*x.shape[:-2], basis.shape[-2] * x.shape[-2], x.shape[-1])


@dataclass(frozen=True, eq=False)
class LocalDesign:
    """A panel centred within entities and scaled overall, which frees the solvers from its units.

    The regressors' coefficients are shared. The basis itself is each entity's own.
    """

    y: Floats  # (n,)
    x: Floats  # (d, n)
    const: Floats  # (c, n) shared columns that the basis leaves alone
    starts: Ints  # (N + 1,)
    y_centre: Floats  # (N,)
    x_centre: Floats  # (N, d)
    y_scale: float
    x_scale: Floats  # (d,)

    @classmethod
    def of(cls, panel: Panel) -> LocalDesign:
        y_centre = entity_medians(panel, panel.y)
        y = panel.y - np.repeat(y_centre, panel.lengths)
        y_scale, (x, x_scale) = typical_size(y), standardised(panel, panel.x)
        return cls(
            y=y / y_scale,
            x=x,
            const=standardised(panel, panel.const)[0],
            starts=panel.starts,
            y_centre=y_centre,
            x_centre=panel.entity_means(panel.x),
            y_scale=y_scale,
            x_scale=x_scale,
        )

    def take(self, rows: Ints | slice, starts: Ints) -> LocalDesign:
        """The same design on some ``rows``, which may leave an entity with none."""
        x, const = columns_at(self.x, rows), columns_at(self.const, rows)
        return replace(self, y=self.y[rows], x=x, const=const, starts=starts)

    def blocks(self, basis: Floats, own: Floats | None = None) -> BlockDesign:
        """The solvers' columns. Entities have ``own`` in place of ``basis``, if it is given."""
        own = basis if own is None else own
        m, shape = len(own), (len(basis), *self.x.shape)
        stop = m + len(basis) * len(self.x)
        columns = np.empty((stop + len(self.const) + 1, len(self.y)))
        np.multiply(basis[:, None], self.x, out=columns[m:stop].reshape(shape))
        columns[:m], columns[stop:-1], columns[-1] = own, self.const, self.y
        return BlockDesign(columns, self.starts, m)
