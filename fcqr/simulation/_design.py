"""What a study draws its panels from."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from fcqr.datasets import SimulatedPanel, simulate
from fcqr.exceptions import DataError, OptionError
from fcqr.options import check_fraction


@dataclass(frozen=True)
class Design:
    """One cell of a Monte Carlo study.

    Attributes
    ----------
    name : str
        Identifies the cell in the results and in a store, and seeds its draws.
    draw : callable
        Called as ``draw(q=q, seed=generator, **settings)``. It returns a
        :class:`~fcqr.datasets.SimulatedPanel`, and takes all its random numbers from
        ``generator``.
    q : float
        The quantile level to fit.
    settings : mapping
        Further arguments of ``draw``: numbers, strings, or lists of them. Each becomes a
        column of the results.
    """

    name: str
    draw: Callable[..., SimulatedPanel] = field(repr=False)
    _: KW_ONLY
    q: float = 0.5
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not callable(self.draw):
            raise OptionError("A Design takes a name and then a function that draws a panel.")
        object.__setattr__(self, "q", check_fraction("q", self.q))
        try:
            plain = json.loads(json.dumps(dict(self.settings), default=lambda v: v.tolist()))
        except (AttributeError, TypeError, ValueError):
            raise OptionError(
                f"The settings of {self.name!r} must map names to numbers, strings, or lists of "
                "them. Bind anything else to the function, with functools.partial."
            ) from None
        object.__setattr__(self, "settings", plain)

    def sample(self, replication: int, *, seed: int = 0) -> SimulatedPanel:
        """Draw the panel that a study with this ``seed`` fits in one replication.

        Parameters
        ----------
        replication : int
            Counted from zero.
        seed : int
            The study's seed.

        Returns
        -------
        SimulatedPanel
        """
        stream = np.random.SeedSequence(seed, spawn_key=(name_key(self.name), replication))
        sample = self.draw(q=self.q, seed=np.random.default_rng(stream), **self.settings)
        if not isinstance(sample, SimulatedPanel):
            raise DataError(
                f"The design {self.name!r} drew a {type(sample).__name__}. "
                "Return a fcqr.datasets.SimulatedPanel(data, groups, coef, formula)."
            )
        return sample


def name_key(name: str) -> int:
    """A 64-bit number for ``name`` that is the same in every process."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "big")


def paper_designs(
    *,
    design: int | Iterable[int] = (1, 2),
    errors: str | Iterable[str] = ("normal", "t5", "chi2"),
    n_entities: int | Iterable[int] = (50, 100),
    n_periods: int | Iterable[int] = (50, 100),
    q: float | Iterable[float] = (0.25, 0.5, 0.75),
) -> list[Design]:
    """Every combination of the given values; by default, the paper's 72 cells.

    Parameters
    ----------
    design, errors, n_entities, n_periods, q
        One value or several of each argument of :func:`~fcqr.datasets.simulate`.

    Returns
    -------
    list of Design
    """
    choices: list[Any] = [design, errors, n_periods, n_entities, q]
    axes = [[value] if np.isscalar(value) else value for value in choices]
    return [
        Design(
            f"design {number}, {law}, N={n}, T={t}, q={level}",
            simulate,
            q=level,
            settings={"design": number, "errors": law, "n_entities": n, "n_periods": t},
        )
        for number, law, t, n, level in itertools.product(*axes)
    ]
