"""The two data generating processes of the paper's section 5.1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fcqr._typing import Floats
from fcqr.exceptions import OptionError
from fcqr.options import check_choice, check_count, check_fraction

Errors = Literal["normal", "t5", "chi2"]


@dataclass(frozen=True, eq=False)
class SimulatedPanel:
    """A simulated panel and the truth behind it.

    Attributes
    ----------
    data : DataFrame
        One row per entity and period, with the columns ``entity``, ``time``, the index
        ``z``, and those that ``formula`` names.
    groups : Series
        The true group of each entity.
    coef : callable
        ``coef(group, z)`` gives that group's true coefficients at the index values ``z``,
        with a row per value and a column per term.
    formula : str
        The model that generated the response.
    """

    data: pd.DataFrame = field(repr=False)
    groups: pd.Series = field(repr=False)
    coef: Callable[..., Floats] = field(repr=False)
    formula: str = "y ~ x1 + x2"


def simulate(
    design: Literal[1, 2] = 1,
    *,
    n_entities: int = 50,
    n_periods: int = 50,
    errors: Errors = "normal",
    q: float = 0.5,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
) -> SimulatedPanel:
    """Draw a panel from one of the paper's designs.

    The model is ``y = x1 b1(z) + x2 b2(z) + a + e``. The index ``z`` is uniform on (0, 1)
    and common to all entities, the regressors are standard normal with correlation 1/2,
    and the entity effect ``a`` is a fifth of the squared length of their entity mean.

    Parameters
    ----------
    design : {1, 2}
        Design 1 has three groups, with 30%, 30% and 40% of the entities. Design 2 mixes
        the first two groups' curves with weights that depend on ``q``. At the median they
        coincide, which leaves two groups.
    n_entities, n_periods : int
        The size of the panel; at least four entities.
    errors : {"normal", "t5", "chi2"}
        Standard normal, Student's t with 5 degrees of freedom, or ``0.4 (chi2(3) - 3)``.
    q : float
        The quantile level whose curves design 2 uses. Design 1 does not depend on it.
    seed : int, SeedSequence or Generator, optional
        The same seed gives the same panel.

    Returns
    -------
    SimulatedPanel
        Its frame has the columns ``entity``, ``time``, ``z``, ``x1``, ``x2`` and ``y``.
        Entities, periods and groups are numbered from 1.
    """
    if isinstance(design, bool) or design not in (1, 2):
        raise OptionError(f"design={design!r} is not valid. Use 1 or 2.")
    check_choice("errors", errors, get_args(Errors))
    q = check_fraction("q", q)
    shape = check_count("n_entities", n_entities), check_count("n_periods", n_periods)
    if n_entities < 4:
        raise OptionError(f"n_entities={n_entities} leaves a group empty. Give 4 or more.")

    mixture, sizes = _structure(design, q, shape[0])
    coef = partial(_group_curves, mixture)
    labels = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    entities = pd.RangeIndex(1, n_entities + 1, name="entity")

    rng = np.random.default_rng(seed)
    z = rng.uniform(size=n_periods)
    x = rng.standard_normal((*shape, 2))
    x[..., 1] = (x[..., 0] + np.sqrt(3) * x[..., 1]) / 2
    effects = (x.mean(axis=1) ** 2).sum(axis=1, keepdims=True) / 5
    slopes = np.array([coef(group + 1, z) for group in range(len(sizes))])[labels - 1]
    y = (x * slopes).sum(axis=2) + effects + _draw_errors(rng, errors, shape)

    columns = {
        "entity": np.repeat(entities, n_periods),
        "time": np.tile(np.arange(1, n_periods + 1), n_entities),
        "z": np.tile(z, n_entities),
        "x1": x[..., 0].ravel(),
        "x2": x[..., 1].ravel(),
        "y": y.ravel(),
    }
    return SimulatedPanel(pd.DataFrame(columns), pd.Series(labels, entities, name="group"), coef)


def _structure(design: int, q: float, n_entities: int) -> tuple[Floats, list[int]]:
    """Each group's weights on the three basic pairs of curves, and its size."""
    small = 3 * n_entities // 10
    sizes = [small, small, n_entities - 2 * small]
    if design == 1:
        return np.eye(3), sizes
    mixture = np.array([[2 * q, 2 - 2 * q, 0], [2 - 2 * q, 2 * q, 0], [0, 0, 1]])
    if q == 0.5:
        return mixture[1:], [2 * small, sizes[2]]
    return mixture, sizes


def _group_curves(mixture: Floats, group: int, at: ArrayLike) -> Floats:
    if group not in range(1, len(mixture) + 1):
        raise OptionError(f"There is no group {group!r}. They run from 1 to {len(mixture)}.")
    z = np.atleast_1d(np.asarray(at, dtype=float))

    def step(centre: float, width: float) -> Floats:
        return (1 + np.tanh((z - centre) / (2 * width))) / 2

    basic = [
        [step(0.5, 0.1), 2 * z - 4 * z**2 + 2 * z**3 + step(0.6, 0.1)],
        [2 * z - 6 * z**2 + 4 * z**3 + step(0.7, 0.05), z - 3 * z**2 + 2 * z**3 + step(0.7, 0.04)],
        [4 * z - 8 * z**2 + 4 * z**3 + step(0.6, 0.05), 0.5 * z - 0.5 * z**2 + step(0.4, 0.07)],
    ]
    return 3 * np.einsum("k,kd...->...d", mixture[int(group) - 1], np.array(basic))


def _draw_errors(rng: np.random.Generator, errors: Errors, shape: tuple[int, int]) -> Floats:
    if errors == "t5":
        return rng.standard_t(5, shape)
    if errors == "chi2":
        return 0.4 * (rng.chisquare(3, shape) - 3)
    return rng.standard_normal(shape)
