"""Simulated panels unlike the paper's, each with one thing that makes grouping hard."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from fcqr._typing import Floats
from scorecard.placebo import long, with_truth


@dataclass(frozen=True)
class RandomCurves:
    """``y = x'gamma(z) + alpha + error``, with curves drawn afresh for each panel.

    Curves are a common part plus one for each group, each a random mix of a constant, a
    trend, two waves and a bump. The groups' parts are scaled so that the closest two
    differ by ``separation`` in root mean square; errors have a standard deviation near one.
    """

    sizes: tuple[int, ...] = (20, 20, 20)
    n_terms: int = 2
    n_periods: int = 80
    separation: float = 0.8
    index: Literal["common", "entity", "time", "none"] = "common"
    unequal_scales: bool = False  # each entity's errors times 0.3 to 3
    serial: float = 0.0  # autocorrelation of the errors, the regressors and a common index
    shocks: bool = False  # a common factor in errors and regressors, with loadings 0.5 to 1.5
    direct: bool = False  # each entity's response and regressors also move with the index
    heteroskedastic: bool = False  # t(3) errors whose scale grows with |x1|
    outlying: int = 0  # further entities, with curves of their own and gross errors
    unbalanced: bool = False  # entities keep the last half or more of the periods

    def __call__(self, seed: int) -> pd.DataFrame:
        """A frame as in `placebo`. Outlying entities have no group."""
        rng = np.random.default_rng(seed)
        groups = np.repeat(np.arange(len(self.sizes)), self.sizes)
        shape = (len(groups) + self.outlying, self.n_periods)
        z = self._index(rng, shape)
        x = np.stack([self._noise(rng, shape) for _ in range(self.n_terms)], axis=-1)
        x = 0.87 * x + 0.5 * self._noise(rng, shape)[..., None] * (self.n_terms > 1)
        error = self._noise(rng, shape)
        if self.heteroskedastic:
            error = rng.standard_t(3, shape) * (0.3 + 0.5 * np.abs(x[..., 0]))
        if self.shocks:
            for values in (error, *np.moveaxis(x, -1, 0)):
                values += rng.uniform(0.5, 1.5, (shape[0], 1)) * self._noise(rng, (1, shape[1]))
                values /= np.sqrt(2)
        if self.unequal_scales:
            error *= np.exp(rng.uniform(np.log(0.3), np.log(3), (shape[0], 1)))
        y = rng.normal(size=(shape[0], 1)) + error
        if self.direct:
            x += 1 + 2 * rng.normal(size=(shape[0], 1, self.n_terms)) * (z - 0.5)[..., None]
            y += np.einsum("itb,ib->it", _basis(z), 1.5 * rng.normal(size=(shape[0], 5)))
        mixes = self._mixes(rng)[np.r_[groups, len(self.sizes) + np.arange(self.outlying)]]
        y += np.einsum("itb,ibc,itc->it", _basis(z), mixes, x)
        gross = (self.outlying, shape[1])
        y[len(groups) :] += 20 * rng.normal(size=gross) * (rng.random(gross) < 0.05)

        data = long(y, x, z, np.r_[groups, np.full(self.outlying, np.nan)])
        if self.unbalanced:
            data = data[data.t >= rng.integers(0, shape[1] // 2 + 1, shape[0])[data.id]]
        return with_truth(data, lambda group, at: _basis(at) @ mixes[groups.searchsorted(group)])

    def _noise(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        shocks = rng.normal(size=shape)
        shocks[:, 1:] *= np.sqrt(1 - self.serial**2)
        return np.asarray(lfilter([1], [1, -self.serial], shocks))

    def _index(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        if self.index == "entity":
            return rng.beta(2, 2, shape)
        if self.index == "common":
            return np.broadcast_to(0.5 + 0.25 * self._noise(rng, (1, shape[1])), shape)
        steps = np.linspace(0, 1, shape[1]) if self.index == "time" else 0.3
        return np.broadcast_to(steps, shape)

    def _mixes(self, rng: np.random.Generator) -> Floats:
        """Basis weights ``(groups + outlying, 5, d)``."""
        count = len(self.sizes)
        parts = rng.normal(size=(count + self.outlying, 5, self.n_terms))
        if self.index == "none":  # evenly spaced slopes along one direction
            parts[:count] = parts[0] * np.arange(count)[:, None, None]
        points = np.array([0.3]) if self.index == "none" else np.linspace(0.05, 0.95, 50)
        curves = np.einsum("gb,kbc->kgc", _basis(points), parts)
        # Measured as the regressors see them: they have a correlation of a quarter.
        gaps = curves[:, None] - curves
        gaps = np.sqrt(np.mean(0.75 * (gaps**2).sum(axis=3) + 0.25 * gaps.sum(axis=3) ** 2, axis=2))
        if count > 1:
            parts[:count] *= self.separation / gaps[:count, :count][np.triu_indices(count, 1)].min()
        parts[count:] *= 2
        return np.asarray(parts + rng.normal(size=(5, self.n_terms)))


def _basis(z: Floats) -> Floats:
    waves = np.sin(2 * np.pi * z), np.cos(3 * np.pi * z) / 2
    return np.stack([np.ones_like(z), 2 * z - 1, *waves, np.exp(-(((z - 0.7) / 0.15) ** 2))], -1)
