"""Large panels: a step is taken on a sample of the entities, and the rest then join its groups."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.grouping.likelihood import Likelihood
from fcqr.grouping.pilot import Pilot
from fcqr.grouping.sizes import Floor
from fcqr.panel.samples import neutral_order, thinned
from fcqr.smoothing.sieve import Sieve

_SEARCHED = 10_000  # entities; a group of one in a thousand still has ten members among them
# These settle the likelihood's two or three constants, and the detail of its curves.
_CALIBRATING_ROWS, _CALIBRATING_ENTITIES = 75_000, 50


class Carried(NamedTuple):
    """The arguments with which `evaluate` places every entity in a sample's groups."""

    likelihood: Likelihood
    coef: Floats
    own: Floats
    sizes: Ints


class Sample(NamedTuple):
    """The ``pilot`` of some ``entities`` of the ``whole``, or of all if those are ``None``."""

    whole: Pilot
    pilot: Pilot
    entities: Ints | None

    @classmethod
    def to_search(cls, whole: Pilot) -> Sample:
        return cls._of(whole, _SEARCHED)

    @classmethod
    def to_calibrate(cls, whole: Pilot) -> Sample:
        length = float(whole.sieve.panel.lengths[whole.informative].mean())
        return cls._of(whole, max(int(_CALIBRATING_ROWS / length), _CALIBRATING_ENTITIES))

    @classmethod
    def _of(cls, whole: Pilot, count: int) -> Sample:
        sieve = whole.sieve
        if whole.informative.sum() <= 2 * count:  # it would save less than the joining costs
            return cls(whole, whole, None)
        order = neutral_order(sieve.panel)
        entities = np.sort(thinned(order[whole.informative[order]], count))
        return cls(whole, whole.take(entities), entities)

    def floor(self, floor: Floor) -> Floor:
        """What the whole panel's ``floor`` comes to in the sample."""
        return floor.scaled(self.pilot.informative.sum() / self.whole.informative.sum())

    def carried(self, known: Ints, like: Likelihood, floor: Floor) -> Carried:
        """The whole panel's likelihood and curves, from the sample's labels under ``like``."""
        whole, shape = self.whole, (like.sieve.size, like.sieve.own_splines)
        sieve = whole.sieve
        if shape != (sieve.size, sieve.own_splines):
            sieve = Sieve.build(sieve.panel, sieve.scaled, whole.estimator, *shape, sieve.runner)
        labels = np.full(len(whole.informative), -1)
        labels[self.entities] = known
        coef, fit = sieve.fit(labels)
        nearest = sieve.losses_by_group(coef, fit.own)[0].argmin(axis=1)
        labels = np.where(whole.informative & (labels < 0), nearest, labels)
        start = coef, sieve.losses(labels.clip(0), coef, fit.own)
        sieve, coef, fit = sieve.settled(labels, start)
        likelihood = Likelihood.around(sieve, coef[labels.clip(0)], fit, whole.informative)
        likelihood = replace(likelihood, floor=floor, equal_shares=like.equal_shares)
        return Carried(likelihood, coef, fit.own, np.bincount(labels[labels >= 0]))
