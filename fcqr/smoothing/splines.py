"""The global fit's columns for each group: spline curves, and the constant terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel, ranked
from fcqr.panel.scaling import centred, spread
from fcqr.smoothing.basis import BSplines
from fcqr.solvers.twoway import Banded, TwoWayDesign

_LEAST_IDLE = 0.02  # of the rows; any regressor has a row or two at each end to itself


class GroupSplines:
    """``size`` splines to a curve, for the groups whose rows are ``members``.

    Attributes
    ----------
    curves, intercepts, const
        The positions ``(K, d, size)``, ``(K, size)`` and ``(K, c)`` of the groups' coefficients.
        With a single spline there are no intercepts, since the entity effects hold them.
    """

    def __init__(self, panel: Panel, members: Sequence[Ints], size: int) -> None:
        self.panel, self.members, self.size = panel, members, size
        d, self._n_curves = panel.n_terms, panel.n_terms + (size > 1)
        width = self._n_curves * size + panel.const.shape[1]
        self._positions = np.arange(len(members) * width).reshape(len(members), width)
        curves, self.intercepts, self.const = np.split(
            self._positions, [d * size, self._n_curves * size], axis=1
        )
        self.curves = curves.reshape(len(members), d, size)
        self.const_scale, self._x_scale = spread(panel, panel.const), spread(panel, panel.x)
        self.basis = BSplines.on(panel.index_ranks[0], size)
        #: The entity effects hold that of an index which is constant within entities.
        self.has_direct_effect = panel.index_varies

    def basis_of(self, group: int, j: int) -> BSplines:
        """That of a group's regressor ``j``, which leaves out any end where it does not vary."""
        rows = self.members[group]
        clipped = _where_it_varies(self.panel.z[rows], self.panel.x[rows, j])
        return self.basis if clipped is None else BSplines.on(ranked(clipped)[0], self.size)

    def read_curves(self, coef: Floats) -> Floats:
        """``(K, d, size)``: the curves among the coefficients ``coef``, in the caller's units."""
        return np.asarray(coef[self.curves] / self._x_scale[:, None])

    def level_selector(self, group: int, design: TwoWayDesign) -> Floats:
        """What reads a group's slopes off the coefficients of ``design``, if they are flat."""
        selector = np.zeros((len(self._x_scale), design.size))
        selector[:, design.shared.start + self.curves[group, :, 0]] = np.diag(1 / self._x_scale)
        return selector

    def banded(self) -> Banded:
        panel, (distinct, codes) = self.panel, self.panel.index_ranks
        first, basis = (each.take(codes, axis=-1) for each in self.basis.bands(distinct))
        k, x = len(basis), self._regressors()
        values = np.empty((self._n_curves * k + panel.const.shape[1], panel.nobs))
        curves = values[: self._n_curves * k].reshape(self._n_curves, k, panel.nobs)
        np.multiply(x[:, None], basis, out=curves[: len(x)])
        curves[len(x) :] = basis * self.has_direct_effect
        values[self._n_curves * k :] = (centred(panel, panel.const) / self.const_scale).T
        firsts, group = np.tile(first, (self._n_curves, 1)), np.empty(panel.nobs, dtype=np.int64)
        moves = centred(panel, panel.x).T != 0
        for code, rows in enumerate(self.members):
            group[rows] = code
            for j in range(panel.n_terms):
                if not moves[j, rows].any():  # it gets no curve in this group
                    curves[j][:, rows] = 0
                elif (basis_j := self.basis_of(code, j)) is not self.basis:
                    firsts[j, rows], own = basis_j.bands(panel.z[rows])
                    curves[j][:, rows] = own * x[j, rows]
        opens = np.flatnonzero(np.diff(np.vstack([firsts, group]), prepend=-1).any(axis=0))
        within = firsts.T[opens, :, None] + np.arange(self._n_curves)[:, None] * self.size
        spline = (within + np.arange(k)).reshape(len(opens), -1)
        offset = group[opens, None] * self._positions.shape[1]
        positions = np.hstack([spline + offset, self.const[group[opens]]])
        return Banded(values, np.append(opens, panel.nobs), positions, self._positions.size)

    def intercept_bands(self, banded: Banded, owner: Ints) -> Banded:
        """Of `banded`, the intercepts alone, with one for each ``owner`` of whole groups' rows."""
        k = (len(banded.values) - self.const.shape[1]) // self._n_curves
        part = slice(self.panel.n_terms * k, self._n_curves * k)
        within = banded.positions[:, part] % self._positions.shape[1] - self.intercepts[0, 0]
        positions = within + self.size * owner[banded.edges[:-1], None]
        return Banded(
            banded.values[part], banded.edges, positions, self.size * int(owner.max() + 1)
        )

    def _regressors(self) -> Floats:
        """``(d, n)``: scaled, and centred as far as the model's intercepts make that harmless."""
        panel = self.panel
        x = centred(panel, panel.x) if self.size == 1 else panel.x
        if self.size > 1 and not len(panel.terms.intercepts):
            x = x - x.mean(axis=0)
        return np.asarray((x / self._x_scale).T)


def _where_it_varies(z: Floats, x: Floats) -> Floats | None:
    """``z`` clipped to leave out either end at which ``x`` takes one value, if there is one.

    Before any state adopts a law, its curve is flat by assumption. A spline that only touched the
    years after would get a huge coefficient, which the time effects would then have to cancel.
    """
    low, high = (
        z[x != x[z.argmin()]].min(initial=np.inf),
        z[x != x[z.argmax()]].max(initial=-np.inf),
    )
    beyond = np.mean((z < low) | (z > high))
    return np.clip(z, low, high) if low < high and beyond > _LEAST_IDLE else None
