"""Scores summed by period, for errors that are dependent across entities or over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from fcqr._typing import Floats, Ints
from fcqr.inference.dependence import Dependence
from fcqr.inference.records import Unsupported
from fcqr.inference.sandwich import Regression

_MOST_PERSISTENCE = 0.9  # nearer to one, Andrews' rule and the AR(1) tail both explode
# A block that leaves less than this share of the information cannot be corrected for it.
_LEAST_LEFT = 1e-3


@dataclass(frozen=True, eq=False)
class Periods:
    """Sums of scores over every run of ``length`` consecutive periods.

    Their squares add up to the Bartlett estimate with ``length - 1`` lags, and to the
    estimate clustered by period when ``length`` is one.

    Attributes
    ----------
    position
        Each row's period, with gaps shortened to ``length``.
    comovement, absorption
        As in `Dependence`.
    tail_factor
        ``(d,)``: the long-run standard deviation over the part that the lags capture.
    """

    position: Ints
    length: int
    comovement: float
    absorption: float
    tail_factor: Floats

    @classmethod
    def clustered(cls, period: Ints, found: Dependence) -> Periods:
        return cls(_positions(period, 1), 1, found.comovement, 1.0, np.ones_like(found.persistence))

    @classmethod
    def long_run(
        cls, period: Ints, found: Dependence, in_window: float, length: int | None = None
    ) -> Periods:
        """Choose the lags by Andrews' rule for scores with this first autocorrelation."""
        phi = np.clip(found.persistence, 0, _MOST_PERSISTENCE)
        rule = 1.1447 * (in_window * (2 * phi.max() / (1 - phi.max() ** 2)) ** 2) ** (1 / 3)
        length = length or max(2, int(np.ceil(min(rule, in_window / 4))))
        lags = np.arange(1, length)
        captured = 1 + 2 * np.sum((1 - lags / length) * phi[:, None] ** lags, axis=1)
        tail_factor = np.sqrt((1 + phi) / (1 - phi) / captured)
        return cls(
            _positions(period, length), length, found.comovement, found.absorption, tail_factor
        )

    def scores(self, regression: Regression, errors: Floats) -> Floats:
        """``(d, blocks)``: each block's score, corrected for its leverage as in CR2."""
        design, curvature = regression.design, regression.curvature
        position, basis = self.position[regression.rows], design.basis
        size = int(self.position.max()) + self.length

        def by_block(values: Floats) -> Floats:
            return np.convolve(np.bincount(position, values, size), np.ones(self.length))[:size]

        if self.absorption > 1:
            # One row's loss is already made good; its neighbours' errors were absorbed too.
            errors = errors * np.clip(design.retained, 0.5, 1) ** ((1 - self.absorption) / 2)
        present = np.flatnonzero(by_block(curvature))
        totals = np.array([by_block(column * errors)[present] for column in basis])
        information = np.zeros((len(present), len(basis), len(basis)))
        for k, column in enumerate(basis * (curvature / np.maximum(1 - design.leverage, 1e-8))):
            for m in range(k + 1):
                information[:, k, m] = by_block(column * basis[m])[present]
        leverage, axes = np.linalg.eigh(information)
        if leverage.max() > 1 - _LEAST_LEFT and self.length == 1:
            raise Unsupported("a single period determines the fit in the window")
        along = np.einsum("bkm,kb->bm", axes, totals) / np.sqrt(np.maximum(1 - leverage, 0.05))
        scores = np.zeros((len(design.contrast), size))
        scores[:, present] = np.einsum(
            "jk,bk->jb", design.contrast, np.einsum("bkm,bm->bk", axes, along)
        )
        return scores * self.tail_factor[regression.terms, None] / np.sqrt(self.length)

    def dof(self, loading: Floats) -> Floats:
        """Satterthwaite's degrees of freedom under errors that share a shock each period."""
        apart = np.array([np.bincount(self.position, row**2) for row in loading])
        together = np.array([np.bincount(self.position, row) ** 2 for row in loading])
        variance = (1 - self.comovement) * apart + self.comovement * together
        variance /= variance.sum(axis=1, keepdims=True)
        bartlett = 1 - np.abs(np.arange(1 - self.length, self.length)) / self.length
        overlap = convolve1d(variance, bartlett**2, mode="constant")
        return np.asarray(1 / np.sum(variance * overlap, axis=1))


def _positions(period: Ints, longest_gap: int) -> Ints:
    codes, inverse = np.unique(period, return_inverse=True)
    steps = np.minimum(np.diff(codes), longest_gap)
    return np.concatenate([[0], np.cumsum(steps)])[inverse]
