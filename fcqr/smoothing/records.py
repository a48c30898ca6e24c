"""The records that local fits take and return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fcqr._moved import bandwidth_in
from fcqr._typing import Bools, Floats, Ints
from fcqr.solvers.loss import Loss


@dataclass(frozen=True, eq=False)
class BandwidthChoice:
    """A bandwidth and the cross-validation curve behind it.

    ``value`` is infinite without an index. ``candidates`` and ``loss`` are empty
    when nothing was searched.
    """

    value: float
    candidates: Floats = field(default_factory=lambda: np.empty(0))
    loss: Floats = field(default_factory=lambda: np.empty(0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(bandwidth_in(state))


@dataclass(frozen=True)
class DirectEffect:
    """Under constant effects: the knots of a group's direct effect.

    Its slopes are ``flat`` only in results that release 0.3.0 saved.
    """

    knots: int
    flat: bool = False


@dataclass(frozen=True, eq=False)
class EntityCurves:
    """The preliminary fits (3.1).

    Attributes
    ----------
    at, mass
        Evaluation points ``(G,)``, and the share of the sample that each stands for.
    coef
        ``(N, G, d)``; NaN for an entity that is not ``usable``.
    usable
        ``(N,)``: whether the entity supports a fit of its own.
    widened
        The share of windows that had to widen.
    problems, handovers
        What it took to solve them, as in `Runner`.
    """

    at: Floats
    mass: Floats
    coef: Floats
    usable: Bools
    bandwidth: BandwidthChoice
    widened: float
    problems: int = 0
    handovers: int = 0


@dataclass(frozen=True, eq=False)
class LocalFits:
    """Solutions of the pooled problem (3.4) at ``G`` points, in the caller's units.

    Attributes
    ----------
    bandwidth, widened
        ``(G,)``: the bandwidth used at each point, and whether it had to widen.
    coef
        ``(G, degree + 1, d)``: ``coef[g, k]`` multiplies ``x (z - at[g])**k``, so
        ``coef[:, 0]`` is the curve.
    effects
        ``(G, N, degree + 1)``: ``effects[g, i, k]`` multiplies ``(z - at[g])**k``.
        NaN for an entity with no weight in the window.
    """

    at: Floats
    bandwidth: Floats
    widened: Bools
    coef: Floats
    effects: Floats

    @classmethod
    def joined(cls, parts: Sequence[LocalFits]) -> LocalFits:
        """The points of all ``parts`` in turn."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """One weighted problem, over some ``rows`` of its panel, and its residuals.

    With ``u = (z - at) / bandwidth``, ``own`` is ``[1, u, ...]``, which each entity
    has to itself, and ``shared`` is ``[x, u x, ...]`` with ``x`` less its entity's
    mean. The first ``d`` shared coefficients are the curve, in the caller's units.
    Under constant effects the group's one intercept is among the shared columns.
    ``kernel`` is ``K(u) / K(0)``. ``resid`` is empty after a global fit, whose own are used.
    """

    rows: Ints
    shared: Floats
    own: Floats
    starts: Ints
    kernel: Floats
    resid: Floats
    loss: Loss
    at: float = 0.0
    degree: int = 0
    bandwidth: float = np.inf
