"""Very many entities: the groups are sought in a sample, and the rest then join them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fcqr._typing import Ints
from fcqr.grouping.likelihood import Likelihood
from fcqr.grouping.pilot import Pilot
from fcqr.grouping.reassign import Solution, evaluate, reassign
from fcqr.grouping.rotation import neutral_order, thinned
from fcqr.grouping.sizes import Floor
from fcqr.smoothing.sieve import Sieve

# A group of one entity in a thousand still has ten members in the sample.
_MOST_ENTITIES, _SAMPLED = 20_000, 10_000


def sample_of(pilot: Pilot) -> tuple[Pilot, Ints | None]:
    """The pilot to search, and its entities unless it has them all."""
    sieve = pilot.sieve
    if pilot.informative.sum() <= _MOST_ENTITIES:
        return pilot, None
    order = neutral_order(sieve.panel)
    entities = np.sort(thinned(order[pilot.informative[order]], _SAMPLED))
    return Pilot(sieve.panel.take(entities), pilot.estimator, sieve.runner, pilot.n_paths), entities


def extended(
    pilot: Pilot, entities: Ints, found: Solution, like: Likelihood, floor: Floor
) -> Solution:
    """Every entity's group, from those ``found`` in a sample under ``like``."""
    sieve, shape = pilot.sieve, (like.sieve.size, like.sieve.n_own)
    if shape != (sieve.size, sieve.n_own):
        sieve = Sieve.build(sieve.panel, sieve.scaled, pilot.estimator, *shape, sieve.runner)
    labels = np.full(len(pilot.informative), -1)
    labels[entities] = found.labels
    coef, fit = sieve.fit(labels)
    nearest = sieve.losses_by_group(coef, fit.own)[0].argmin(axis=1)
    labels = np.where(pilot.informative & (labels < 0), nearest, labels)
    sieve, coef, fit = sieve.settled(labels)
    likelihood = Likelihood.around(sieve, coef[labels.clip(0)], fit, pilot.informative)
    likelihood = replace(likelihood, floor=floor, equal_shares=like.equal_shares)
    start = evaluate(likelihood, coef, fit.own, np.bincount(labels[labels >= 0]))
    return reassign(likelihood, start, start.members)
