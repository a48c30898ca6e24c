"""Noise with a panel's own dependence: its residuals, moved in time, all entities together.

Rotating or reflecting the calendar cuts the residuals loose from the regressors. It keeps
each entity's serial correlation, and the shocks that entities share. What moves is the innovations:
a persistent series would jump where its ends meet, and lose some of its slowest movement.
Near a unit root the test would then reject 20% of the time.
"""

from __future__ import annotations

import numpy as np

from fcqr._typing import Bools, Floats
from fcqr.smoothing.factors import principal_components
from fcqr.smoothing.serial import autocorrelation
from fcqr.solvers.jit import kernel

_MOST_FACTORS = 3  # a national cycle and two regional contrasts; more overfit short entities


def persistence(values: Floats, seen: Bools) -> float:
    """The first autocorrelation of residuals ``(L, E, T)`` that are centred on their entities."""
    entity, period = np.nonzero(seen)
    follows = (np.diff(entity) == 0) & (np.diff(period) == 1)
    return autocorrelation(values[:, seen], follows, means=len(seen))


def whitened(values: Floats, seen: Bools, rho: float) -> Floats:
    """Their innovations. The first of each spell is scaled to match, as by Prais and Winsten."""
    shocks = values * np.sqrt(1 - rho**2)
    follows = seen[:, 1:] & seen[:, :-1]
    np.copyto(shocks[..., 1:], values[..., 1:] - rho * values[..., :-1], where=follows)
    return np.asarray(shocks)


@kernel
def recolour(shocks: Floats, rho: float) -> None:
    """Turn each row of innovations back into a series, in place."""
    for row in shocks:
        row[0] /= np.sqrt(1 - rho**2)
        for t in range(1, len(row)):
            row[t] += rho * row[t - 1]


def completed(values: Floats, seen: Bools, seed: int = 0) -> Floats:
    """Residuals ``(E, T)``, with stand-ins in the periods that an entity was not ``seen``.

    A stand-in is the entity's share of that period's common shocks, plus some of its own
    noise, read back and forth along its rows. So it keeps both kinds of dependence.
    """
    if seen.all():
        return values
    lengths = seen.sum(axis=1, keepdims=True)
    spread = np.sqrt(np.sum(values**2, axis=1, keepdims=True) / lengths) + 1e-100
    found = principal_components(values / spread, seen, min(_MOST_FACTORS, min(seen.shape) // 4))
    common = spread * (found.loadings @ found.factors.T)
    own = (values - common)[seen]
    # Entities start at unrelated rows, or one rotation would put all their rows back in place.
    start = np.random.default_rng(seed).integers(2 * lengths)
    row = (start + np.arange(seen.shape[1])) % (2 * lengths)
    row = np.minimum(row, 2 * lengths - 1 - row) + np.cumsum(lengths)[:, None] - lengths
    return np.where(seen, values, common + own[row])
