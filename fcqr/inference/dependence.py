"""Tests of a fit's scores for dependence within entities, across them, and over time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from fcqr._typing import Floats, Ints
from fcqr.inference.errors import Errors
from fcqr.inference.long_run import cosines, timeline
from fcqr.panel.arrays import Panel
from fcqr.smoothing import serial

# Cosine j has the weight j to this power, since slow shocks do most harm. Equal weights cost five
# points of coverage on the scorecard's "volatile". A lagged response leaves a slow pattern of its
# own in the sums by period, which set the test off in half of the panels with independent errors.
_STATIC_POWER, _DYNAMIC_POWER = -1 / 3, 1.0
_PLAIN = 0.01  # a p-value that leaves little doubt
_RIDGE = 0.01  # of the mean period's variance; it keeps a period of rounding errors from counting


class DependenceTest(NamedTuple):
    """The factor by which dependence raises a variance, and the p-value of none."""

    factor: float
    pvalue: float


class Dependence:
    """What the groups' ``errors`` show, given the cluster of each of their entities.

    Each test is that of the most significant group and term, with Bonferroni's correction.
    ``weak_factors`` says that shared shocks are left beside fitted factors. Those tests miss them,
    since the fit has made the errors of each period add up to nothing.
    """

    def __init__(
        self, errors: Sequence[Errors], clusters: Sequence[Ints], dynamic: bool, weak_factors: bool
    ) -> None:
        self.weak_factors = weak_factors
        self._power = _DYNAMIC_POWER if dynamic else _STATIC_POWER
        self._groups = [
            (each, np.unique(codes, return_inverse=True)[1][each.residuals.panel.entity])
            for each, codes in zip(errors, clusters, strict=True)
        ]
        self.fewest_clusters = min(int(cluster.max()) + 1 for _, cluster in self._groups)

    @cached_property
    def within(self) -> DependenceTest:
        """Whether a cluster's scores move together."""
        tests = []
        for errors, cluster in self._groups:
            for scores in errors.scores():
                squares = np.bincount(cluster, scores**2)
                # Fitting an entity's effect takes from its rows' scores, but not from their sum.
                sums = np.bincount(cluster, scores) ** 2 * (1 - errors.residuals.absorbed_share)
                tests.append(
                    _ratio(sums.sum(), squares.sum(), squares @ squares - np.sum(scores**4))
                )
        return _strongest(tests)

    @cached_property
    def across(self) -> DependenceTest:
        """Whether the clusters' scores move together from period to period.

        They also do if the errors and a regressor both do, which is often far easier to see.
        """
        tests: list[DependenceTest] = []
        for errors, cluster in self._groups:
            if errors.residuals.panel.period is not None:
                moves = partial(self._moves_together, errors.residuals.panel, cluster)
                tests += map(moves, errors.scores())
                if (shocks := moves(errors.centred())).pvalue < _PLAIN:
                    regressors = map(moves, errors.residuals.regressors)
                    if any(each.pvalue < _PLAIN for each in regressors):
                        tests.append(tests[-1]._replace(pvalue=shocks.pvalue))
        return _strongest(tests)

    def _moves_together(self, panel: Panel, cluster: Ints, values: Floats) -> DependenceTest:
        assert panel.period is not None
        period = timeline(panel.period)
        count, size = cluster.max() + 1, period.max() + 1
        waves = cosines(size)[1:].T * np.arange(1, size) ** (panel.ordered * self._power / 2)
        table = np.bincount(cluster * size + period, values, count * size).reshape(-1, size)
        # Each period is put on one scale, or a few wild ones would hide the rest.
        squares = np.einsum("it,it->t", table, table)
        scale = np.sqrt(squares + _RIDGE * squares.mean() + 1e-300)
        return shared_movement(table @ (waves / scale[:, None]))

    @cached_property
    def persistent(self) -> DependenceTest:
        """Whether the sums by period follow those of the period before."""
        return _strongest(
            [
                DependenceTest(float(serial.long_run_factor(rho)), ndtr(-rho * root))
                for rho, root in self._autocorrelations
            ]
        )

    def pvalue_of_persistence(self, least: float) -> float:
        """That of the hypothesis that some term's shared shocks have this autocorrelation.

        In the sums by period the entities' own noise dilutes it, by the shocks' share of those.
        """
        least *= 1 - 1 / max(self.across.factor, 1)
        return max((ndtr((rho - least) * root) for rho, root in self._autocorrelations), default=0)

    @cached_property
    def _autocorrelations(self) -> list[tuple[float, float]]:
        """Each with the root of its number of periods."""
        return [
            (rho, len(np.unique(panel.period)) ** 0.5)
            for errors, _ in self._groups
            if (panel := errors.residuals.panel).period is not None and panel.ordered
            for rho in errors.persistence()
        ]


def shared_movement(table: Floats) -> DependenceTest:
    """The test that the rows of ``table`` are independent, by the squares of its columns' sums."""
    gram, own = table.T @ table, np.einsum("it,it->i", table, table)
    return _ratio(np.sum(table.sum(axis=0) ** 2), own.sum(), np.sum(gram**2) - own @ own)


def _ratio(total: float, expected: float, half_variance: float) -> DependenceTest:
    """A sum of squares against Satterthwaite's chi-squared with these moments."""
    if not half_variance > 1e-12 * expected**2:  # one unit has it all
        return DependenceTest(1.0, 1.0)
    factor, dof = total / expected, expected**2 / half_variance
    return DependenceTest(float(factor), float(chdtrc(dof, dof * factor)))


def _strongest(tests: Sequence[DependenceTest]) -> DependenceTest:
    best = min(tests, key=lambda test: test.pvalue, default=DependenceTest(1.0, 1.0))
    return best._replace(pvalue=min(best.pvalue * max(len(tests), 1), 1.0))
