"""The global fit's columns for each group: spline curves, and the constant terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Panel, ranked
from fcqr.panel.scaling import centred, spread
from fcqr.runtime import threaded_property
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
        self.width = self._positions.size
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

    def in_runs(self, groups: Sequence[int]) -> Ints:
        """The rows of ``groups``, in the order that `Banded.joined` would mostly give them."""
        runs = []
        for rows in (self.members[k] for k in groups):
            interval = self.basis.first(self.panel.z[rows]).astype(np.int16)
            runs.append(rows[np.argsort(interval, kind="stable")])
        return np.concatenate(runs)

    def banded(self, rows: Ints | None = None, precision: type = np.float64) -> Banded:
        """The columns in ``rows``, or else in all."""
        panel, rows = self.panel, np.arange(self.panel.nobs) if rows is None else rows
        (first, basis), group = self._bands(rows), self._group[rows].astype(np.int64)
        k, x = len(basis), self._regressors(rows)
        values: Floats = np.empty((self._n_curves * k + panel.const.shape[1], len(rows)), precision)
        curves = values[: self._n_curves * k].reshape(self._n_curves, k, len(rows))
        np.multiply(x[:, None], basis, out=curves[: len(x)], casting="same_kind")
        curves[len(x) :] = basis if self.has_direct_effect else 0
        values[self._n_curves * k :] = self._const[rows].T
        firsts, present = [first] * self._n_curves, np.bincount(group, minlength=len(self.members))
        for (code, j), basis_j in self._exceptions.items():
            if present[code] and basis_j:
                own, firsts[j] = group == code, firsts[j].copy()
                firsts[j][own], bands = basis_j.bands(panel.z[rows[own]])
                curves[j][:, own] = bands * x[j, own]
            elif present[code]:
                curves[j][:, group == code] = 0
        opens = _openings(group, *firsts)
        within = np.array([each[opens] for each in firsts], np.int64).reshape(-1, len(opens))
        within = within.T[..., None] + np.arange(self._n_curves)[:, None] * self.size
        spline = (within + np.arange(k)).reshape(len(opens), -1)
        offset = group[opens, None] * self._positions.shape[1]
        positions = np.hstack([spline + offset, self.const[group[opens]]])
        return Banded(values, np.append(opens, len(rows)), positions, self.width)

    def intercept_bands(self, owner: Ints) -> Banded:
        """The intercepts alone, with one for each ``owner`` of whole groups' rows."""
        if self.size == 1:
            return Banded.none(len(owner))._replace(width=int(owner.max() + 1))
        first, basis = self._bands(slice(None))
        opens = _openings(owner, first)
        positions = (first[opens] + self.size * owner[opens])[:, None] + np.arange(len(basis))
        edges, width = np.append(opens, len(owner)), self.size * int(owner.max() + 1)
        return Banded(basis * self.has_direct_effect, edges, positions, width)

    def _bands(self, rows: Ints | slice) -> tuple[Ints, Floats]:
        distinct, codes = self.panel.index_ranks
        present, codes = ranked(codes[rows])
        first, basis = self.basis.bands(distinct[present])
        return first.take(codes), basis.take(codes, axis=1)

    @threaded_property
    def _group(self) -> Ints:
        group = np.empty(self.panel.nobs, np.min_scalar_type(len(self.members)))
        for code, rows in enumerate(self.members):
            group[rows] = code
        return group

    @threaded_property
    def _exceptions(self) -> dict[tuple[int, int], BSplines | None]:
        """Each group and regressor that has splines of its own, or no curve."""
        moves, found = centred(self.panel, self.panel.x) != 0, {}
        for code, rows in enumerate(self.members):
            for j in range(self.panel.n_terms):
                basis = self.basis_of(code, j) if moves[rows, j].any() else None
                if basis is not self.basis:
                    found[code, j] = basis
        return found

    @threaded_property
    def _const(self) -> Floats:
        return np.asarray(centred(self.panel, self.panel.const) / self.const_scale)

    @threaded_property
    def _centred(self) -> tuple[Floats, Floats | float]:
        """The regressors, and a centre that the model's intercepts make it harmless to take off."""
        panel = self.panel
        if self.size == 1:
            return centred(panel, panel.x), 0.0
        return panel.x, 0.0 if len(panel.terms.intercepts) else panel.x.mean(axis=0)

    def _regressors(self, rows: Ints) -> Floats:
        """``(d, r)``, centred and scaled."""
        x, centre = self._centred
        return np.ascontiguousarray(((x.take(rows, axis=0) - centre) / self._x_scale).T)


def _openings(*codes: Ints) -> Ints:
    """The first row of each run in which none of the ``codes`` changes."""
    return np.flatnonzero(np.r_[True, np.any([each[1:] != each[:-1] for each in codes], axis=0)])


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
