"""The common factors of a table of residuals, some of whose cells may be missing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fcqr._typing import Bools, Floats

_ROUNDS = 3  # of alternating least squares; the components of the filled table start near


class Components(NamedTuple):
    """A table ``(N, T)`` is about ``loadings @ factors.T``."""

    loadings: Floats  # (N, r)
    factors: Floats  # (T, r)


def principal_components(table: Floats, seen: Bools, rank: int) -> Components:
    """The first ``rank`` of a ``table`` of about unit variance, zero where it is not ``seen``."""
    factors = np.linalg.svd(table, full_matrices=False)[2][:rank].T * np.sqrt(table.shape[1])
    # The ridges are priors: factors have unit variance, and loadings share about as much.
    for _ in range(_ROUNDS):
        loadings = _regress(table, seen, factors, rank)
        factors = _regress(table.T, seen.T, loadings, 1.0)
    return Components(loadings=loadings, factors=factors)


def _regress(table: Floats, seen: Bools, on: Floats, ridge: float) -> Floats:
    """Each row's coefficients on the columns of ``on``, from the cells that were ``seen``."""
    rank = on.shape[1]
    squares = (on[:, :, None] * on[:, None]).reshape(len(on), rank**2)
    gram = (seen @ squares).reshape(len(seen), rank, rank) + ridge * np.eye(rank)
    return np.asarray(np.linalg.solve(gram, (table @ on)[..., None])[..., 0])
