"""A middling spline design, which judges any grouping of one panel in the same way."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.grouping.calendar import Calendar
from fcqr.grouping.homogeneity import Verdict, split_test
from fcqr.grouping.likelihood import Likelihood, most_splines
from fcqr.grouping.possible import possible_groups
from fcqr.grouping.records import Shocks
from fcqr.grouping.scores import WorkingResiduals
from fcqr.panel.arrays import Panel
from fcqr.runtime import Runner
from fcqr.smoothing.design import LocalDesign, largest_basis
from fcqr.smoothing.error_scale import relative_scale
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.sieve import Losses, Sieve, row_factors

_SPLINES = 6  # follows a curve with two turns, and leaves a short entity most of its rows
_EVEN = (
    0.1  # a spread of log scales that costs about 2% of the information, and is not worth a refit
)


class PilotFit(NamedTuple):
    sieve: Sieve  # with the loss tuned to this fit
    coef: Floats  # (K, L, p)
    fit: Losses


class Pilot:
    """The design of ``panel``, whose last ``n_paths`` constant terms stand for time effects.

    The ``shocks`` have been taken out of it. It is ``provisional`` if its response rests on the
    slopes of some grouping.

    Attributes
    ----------
    informative
        ``(N,)``: whether the entity's rows say anything about any of a group's coefficients.
    whole
        The labels of one group. Here and below, an entity labelled -1 shapes no group.
    """

    def __init__(
        self,
        panel: Panel,
        estimator: Estimator,
        runner: Runner,
        n_paths: int | None = None,
        seed: int = 0,
        shocks: Shocks | None = None,
        provisional: bool = False,
    ) -> None:
        self.panel, self.estimator, self.runner = panel, estimator, runner
        self.n_paths, self._seed, self.shocks, self.provisional = n_paths, seed, shocks, provisional
        self._sieve: Sieve | None = None
        variation = np.einsum("icc->i", self.sieve.gram)
        self.informative: Bools = variation > 1e-20 * variation.max()  # the rest is rounding
        self.whole: Ints = np.where(self.informative, 0, -1)
        self._fits: dict[bytes, PilotFit] = {}
        self._verdicts: dict[bytes, Verdict] = {}

    @property
    def sieve(self) -> Sieve:
        if not self._sieve:
            panel, n_own = self.panel, min(_SPLINES, largest_basis(self.panel))
            shape = min(n_own, most_splines(panel)), n_own
            scaled = LocalDesign.of(panel)
            self._sieve = Sieve.build(panel, scaled, self.estimator, *shape, self.runner)
        return self._sieve

    def release(self) -> None:
        """Drop the design until it is needed again, since a large panel has room for only one."""
        self._sieve = None

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.panel, self._seed)

    def take(self, entities: Ints) -> Pilot:
        """The pilot of some ``entities`` alone."""
        panel = self.panel.take(entities)
        return Pilot(panel, self.estimator, self.runner, self.n_paths, self._seed, self.shocks)

    def fit(self, labels: Ints) -> PilotFit:
        if (key := labels.tobytes()) not in self._fits:
            self._fits[key] = PilotFit(*self.sieve.settled(labels))
        return self._fits[key]

    def likelihood(self, labels: Ints) -> Likelihood:
        """The likelihood, calibrated at ``labels``."""
        sieve, coef, fit = self.fit(labels)
        return Likelihood.around(sieve, coef[labels.clip(0)], fit, labels >= 0)

    def test(self, labels: Ints) -> Verdict:
        """Whether the entities differ within the groups ``labels``."""
        labels = np.where(self.informative, labels, -1)

        def working(entities: Ints | None) -> WorkingResiduals:
            if entities is None:
                return self._evened(labels)
            return self.take(entities)._evened(np.unique(labels[entities], return_inverse=True)[1])

        if (key := labels.tobytes()) not in self._verdicts:
            self._verdicts[key] = split_test(self.panel, labels, working, self.n_paths)
        return self._verdicts[key]

    def possible(self, labels: Ints) -> Bools:
        """``(N, K)``: the groups that each entity may belong to."""
        found = possible_groups(self._working(labels), self.fit(labels).coef, labels)
        return found | ~self.informative[:, None]

    def _working(self, labels: Ints) -> WorkingResiduals:
        sieve, coef, fit = self.fit(labels)
        return WorkingResiduals.of(sieve, coef[labels.clip(0)], fit, self.calendar)

    def _evened(self, labels: Ints) -> WorkingResiduals:
        """The same with each row divided by its error scale, in place of any sampling weight.

        Only then can a residual stand for another period's. Under weights the size is 10%
        without this.
        """
        sieve, coef, fit = self.fit(labels)
        panel, loss = sieve.panel, self.estimator.loss
        resid = fit.resid / row_factors(panel, loss)
        scale = relative_scale(panel, resid[len(resid) // 2])
        if panel.weights is None and np.log(scale).std() < _EVEN:
            return self._working(labels)
        even, shape = replace(panel, weights=scale**-loss.power), (sieve.size, sieve.own_splines)
        sieve = Sieve.build(even, sieve.scaled, self.estimator, *shape, sieve.runner, like=sieve)
        sieve = sieve.tuned(resid / scale)
        start = coef, sieve.losses(labels.clip(0), coef, np.zeros_like(fit.own))
        coef, fit = sieve.fit(labels, start, steps=2)
        return WorkingResiduals.of(sieve, coef[labels.clip(0)], fit, self.calendar)
