"""A design with effects for entities and for periods, and its normal equations.

No dummy matrix is formed. Each set of effects is block diagonal by itself, so the larger set is
eliminated, and only the smaller one and the shared columns make dense systems.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from fcqr._typing import Floats, Ints

# The effects overlap, so the equations are singular. This ridge, on a unit diagonal, stands just
# above rounding error. It picks one solution; callers iterate, which removes its bias.
_RIDGE = 1e-11
# Dense products are about this many times faster than sparse ones, for each entry.
_DENSE_ADVANTAGE = 30
_REFINEMENTS = 3


class SharedBlock(NamedTuple):
    """Columns ``(r, p)`` that are zero outside ``rows``, and their coefficients' positions."""

    rows: Ints | slice
    columns: Floats
    positions: Ints


class TwoWayDesign:
    """Coefficients are one vector: each entity's own, each cell's, then the shared ones.

    Parameters
    ----------
    own, starts
        ``(m, n)`` columns on which entity ``i``, in rows ``starts[i]:starts[i + 1]``, has
        coefficients of its own. Within it they are independent, or zero.
    cells
        Each row's period, or period and group, counted from zero; ``None`` for no such effects.
        No entity has two rows in one cell.
    blocks
        The shared columns. Every row is in one block.
    """

    def __init__(
        self, own: Floats, starts: Ints, cells: Ints | None, blocks: Sequence[SharedBlock]
    ) -> None:
        self.own_columns, self.starts, self.row_cells = own, starts, cells
        (m, n), entity = own.shape, np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self.own_matrix = _one_block_a_row(own.T, entity)
        self.cell_matrix = (
            sparse.csr_array((n, 0)) if cells is None else _one_block_a_row(np.ones((n, 1)), cells)
        )
        self._effects = sparse.hstack([self.own_matrix, self.cell_matrix], format="csr")
        self._transposed = self._effects.T
        whole = len(blocks) == 1  # its rows then need no copying
        self.blocks = [block._replace(rows=slice(None)) if whole else block for block in blocks]
        self.block_effects = [self._effects[block.rows].T for block in self.blocks]
        n_own, n_effects = m * (len(starts) - 1), self._effects.shape[1]
        self.size = n_effects + 1 + max(int(block.positions.max(initial=-1)) for block in blocks)
        self.own, self.cells = slice(0, n_own), slice(n_own, n_effects)
        self.shared = slice(n_effects, self.size)

    def times(self, coef: Floats) -> Floats:
        """Fitted values ``(n, ...)`` of coefficients ``(size, ...)``."""
        fitted = self._effects @ coef[: self.shared.start]
        for rows, columns, positions in self.blocks:
            fitted[rows] += columns @ coef[self.shared][positions]
        return np.asarray(fitted)

    def transposed_times(self, values: Floats) -> Floats:
        """Each column's product ``(size, ...)`` with row ``values`` ``(n, ...)``."""
        products = np.zeros((self.size, *values.shape[1:]))
        products[: self.shared.start] = self._transposed @ values
        for rows, columns, positions in self.blocks:
            products[self.shared][positions] += columns.T @ values[rows]
        return products

    def least_squares(self, y: Floats, weights: Floats) -> Floats:
        """Coefficients that minimise the weighted sum of squares."""
        equations, coef = NormalEquations(self, weights), np.zeros(self.size)
        for _ in range(_REFINEMENTS):
            coef += equations.solve(self.transposed_times(weights * (y - self.times(coef))))
        return coef

    def matrices(self) -> dict[str, Any]:
        """The three parts as sparse matrices, for cvxpy. An empty part is left out."""
        n, width = self._effects.shape[0], self.size - self.shared.start
        shared = sparse.csr_array((n, width))
        for rows, columns, positions in self.blocks:
            places = np.repeat(np.arange(n)[rows], len(positions)), np.tile(positions, len(columns))
            shared += sparse.csr_array((columns.ravel(), places), (n, width))
        parts = {"effect": self.own_matrix, "time_effect": self.cell_matrix, "coef": shared}
        return {name: sparse.csc_matrix(part) for name, part in parts.items() if part.shape[1]}


class NormalEquations:
    """``D' W D`` of a `TwoWayDesign`, factorised.

    Attributes
    ----------
    reduced, raw
        The shared columns' Gram matrix with the effects partialled out, and before that.
    """

    def __init__(self, design: TwoWayDesign, weights: Floats) -> None:
        self._design, self._weights = design, weights
        own = design.own_columns
        grams = np.add.reduceat((own * weights)[:, None] * own, design.starts[:-1], axis=2).T
        diagonal = np.einsum("ikk->ik", grams)
        diagonal += np.where(diagonal > 0, 1e-3 * _RIDGE * diagonal, 1.0)
        # Whitened by these, the effects' equations are [[I, X], [X', I]].
        self._own_roots: Any = np.linalg.inv(np.linalg.cholesky(grams))
        self._cell_roots: Any = np.empty(0)
        overlap: Any = np.empty((design.own.stop, 0))
        if (cells := design.row_cells) is not None:
            self._cell_roots = np.bincount(cells, weights) ** -0.5
            overlap = self._overlap_of(
                self._white_own() * (weights * self._cell_roots[cells]), cells
            )
        self._cells_last = overlap.shape[1] <= overlap.shape[0]
        self._overlap = overlap if self._cells_last else overlap.T
        square = self._overlap.T @ self._overlap
        self._smaller = _Cholesky(np.eye(square.shape[0]) - square, np.ones(square.shape[0]))

        width = design.size - design.shared.start
        self._cross, self.raw = np.zeros((design.shared.start, width)), np.zeros((width, width))
        for (rows, columns, positions), effects in zip(design.blocks, design.block_effects):
            weighted = columns * weights[rows, None]
            self._cross[:, positions] += effects @ weighted
            self.raw[np.ix_(positions, positions)] += columns.T @ weighted
        self._absorbed = self._solve_effects(self._cross)
        self.reduced = self.raw - self._cross.T @ self._absorbed
        self._shared = _Cholesky(self.reduced, np.diag(self.raw))

    def solve(self, products: Floats) -> Floats:
        """The coefficients ``(size, ...)`` whose weighted fit has these column ``products``."""
        effects, shared = products[: self._design.shared.start], products[self._design.shared]
        coef = self._shared.solve(shared - self._absorbed.T @ effects)
        return np.concatenate([self._solve_effects(effects) - self._absorbed @ coef, coef])

    def leverage(self) -> Floats:
        """Each row's leverage on the effects, exact in a balanced panel of equal weights."""
        cells = self._design.row_cells
        own = np.sum(self._white_own() ** 2, axis=0) * self._weights
        cell = 0.0 if cells is None else self._cell_roots[cells] ** 2 * self._weights
        return np.asarray(np.clip(own + cell - own * cell, 0, 1))

    def _white_own(self) -> Floats:
        """``(m, n)``: the own columns, orthonormal within each entity under the weights."""
        roots = np.repeat(self._own_roots.transpose(1, 2, 0), np.diff(self._design.starts), axis=2)
        return np.asarray(np.einsum("kln,ln->kn", roots, self._design.own_columns))

    def _overlap_of(self, values: Floats, cells: Ints) -> Any:
        """``X``, from the ``(m, n)`` entries that the rows give it."""
        design = self._design
        places = design.own_matrix.indices.reshape(values.T.shape).T, cells
        shape = design.own.stop, len(self._cell_roots)
        if np.prod(shape) > _DENSE_ADVANTAGE * values.size:
            return sparse.csr_array(
                (values.ravel(), np.reshape(np.broadcast_arrays(*places), (2, -1))), shape
            )
        overlap = np.zeros(shape)
        overlap[places] = values
        return overlap

    def _solve_effects(self, products: Floats) -> Floats:
        def whiten(roots: Floats, own: Floats, cells: Floats) -> tuple[Floats, Floats]:
            by_entity = own.reshape(*roots.shape[:2], own[:1].size)
            return (roots @ by_entity).reshape(own.shape), (cells.T * self._cell_roots).T

        order, n_own = 1 if self._cells_last else -1, self._design.own.stop
        first, last = whiten(self._own_roots, products[:n_own], products[n_own:])[::order]
        last = self._smaller.solve(last - self._overlap.T @ first)
        own, cells = (first - self._overlap @ last, last)[::order]
        return np.concatenate(whiten(self._own_roots.transpose(0, 2, 1), own, cells))


def variance_inflation(gram: Floats, raw: Floats) -> Floats:
    """Each column's ``raw`` sum of squares over the part that the others leave to it."""
    inverse = _Cholesky(gram, raw).solve(np.eye(len(raw)))
    return np.asarray(np.diag(inverse) * np.where(raw > 0, raw, 1.0))


class _Cholesky:
    """Solves a semidefinite system, with the least ridge that rounding error allows."""

    def __init__(self, matrix: Any, size: Floats) -> None:
        self._scale = np.where(size > 0, size, 1.0) ** -0.5
        matrix = np.asarray(matrix) * self._scale * self._scale[:, None]
        diagonal = np.diag(matrix).copy()
        for ridge in _RIDGE * 100.0 ** np.arange(7) if len(size) else ():
            np.fill_diagonal(matrix, diagonal + ridge)
            try:
                self._factor = cho_factor(matrix, check_finite=False)
                return
            except np.linalg.LinAlgError:
                continue
        if len(size):
            raise np.linalg.LinAlgError("the normal equations are not positive semidefinite")

    def solve(self, right: Floats) -> Floats:
        if not right.size:
            return right
        scaled = cho_solve(self._factor, (right.T * self._scale).T, check_finite=False)
        return np.asarray((scaled.T * self._scale).T)


def _one_block_a_row(values: Floats, owner: Ints) -> Any:
    """The sparse matrix that puts each row's ``(n, m)`` values in its ``owner``'s columns."""
    n, m = values.shape
    columns = (owner[:, None] * m + np.arange(m)).ravel()
    return sparse.csr_array((values.ravel(), columns, np.arange(n + 1) * m))
