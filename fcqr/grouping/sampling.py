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

_SEARCHED = 4_000  # entities; a group that the test can see has a dozen members among them
_SCOUTED = 1_500  # for rough groups, in which factors or shocks are then fitted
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
    def to_scout(cls, whole: Pilot) -> Sample:
        return cls._of(whole, _SCOUTED)

    @classmethod
    def to_calibrate(cls, whole: Pilot) -> Sample:
        length = float(whole.panel.lengths[whole.informative].mean())
        return cls._of(whole, max(int(_CALIBRATING_ROWS / length), _CALIBRATING_ENTITIES))

    @classmethod
    def _of(cls, whole: Pilot, count: int) -> Sample:
        if whole.informative.sum() <= 2 * count:  # it would save less than the joining costs
            return cls(whole, whole, None)
        order = neutral_order(whole.panel)
        entities = np.sort(thinned(order[whole.informative[order]], count))
        return cls(whole, whole.take(entities), entities)

    def floor(self, floor: Floor) -> Floor:
        """What the whole panel's ``floor`` comes to in the sample."""
        return floor.scaled(self.pilot.informative.sum() / self.whole.informative.sum())

    def nearest(self, known: Ints, sieve: Sieve) -> tuple[Ints, Floats, Floats]:
        """Every entity's best group, the curves of the sample's labels, and each one's effect."""
        assert self.entities is not None
        coef, fit = sieve.take(self.entities).fit(known)
        losses, own = sieve.losses_by_group(coef, np.zeros((len(sieve.gram), *fit.own.shape[1:])))
        labels = np.where(self.whole.informative, losses.argmin(axis=1), -1)
        labels[self.entities] = np.where(known < 0, labels[self.entities], known)
        return labels, coef, own[np.arange(len(own)), labels]

    def carried(self, known: Ints, like: Likelihood, floor: Floor) -> Carried:
        """The whole panel's likelihood and curves, from the sample's labels under ``like``."""
        whole, shape = self.whole, (like.sieve.size, like.sieve.own_splines)
        sieve = whole.sieve
        if shape != (sieve.size, sieve.own_splines):
            scaled = sieve.scaled
            del sieve
            whole.release()
            sieve = Sieve.build(whole.panel, scaled, whole.estimator, *shape, whole.runner)
        labels, coef, own = self.nearest(known, sieve)
        start = coef, sieve.losses(labels.clip(0), coef, own)
        sieve, coef, fit = sieve.settled(labels, start)
        likelihood = Likelihood.around(sieve, coef[labels.clip(0)], fit, whole.informative)
        likelihood = replace(likelihood, floor=floor, equal_shares=like.equal_shares)
        return Carried(likelihood, coef, fit.own, np.bincount(labels[labels >= 0]))
