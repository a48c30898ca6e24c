"""How far a fit's scores depend on one another, within entities and across them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.special import chdtrc

from fcqr._typing import Floats, Ints
from fcqr.inference.errors import Errors
from fcqr.inference.long_run import timeline
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import row_weights
from fcqr.runtime import Runner

# Cosine j has the weight j to this power, since slow shocks do most harm. A lagged response leaves
# a slow pattern of its own in the sums by period, which would set the test off in half of the
# panels with independent errors.
_STATIC_POWER, _DYNAMIC_POWER = -1 / 3, 1.0
_RIDGE = 0.01  # of the mean period's variance; it keeps a period of rounding errors from counting


class DependenceTest(NamedTuple):
    """The factor by which dependence raises a variance, and the p-value of none."""

    factor: float
    pvalue: float


class Dependence:
    """What the groups' ``errors`` show, given the cluster of each of their entities.

    Each test is that of the most significant group and term, with Bonferroni's correction.
    """

    def __init__(
        self,
        errors: Sequence[Errors],
        clusters: Sequence[Ints],
        lagged_response: bool,
        runner: Runner,
    ) -> None:
        self.errors, self.lagged_response, self._runner = errors, lagged_response, runner
        self._power = _DYNAMIC_POWER if lagged_response else _STATIC_POWER
        self._clusters = [np.unique(codes, return_inverse=True)[1] for codes in clusters]
        self.fewest_clusters = min(int(cluster.max()) + 1 for cluster in self._clusters)

    @property
    def _groups(self) -> list[tuple[Errors, Ints]]:
        """Each one's errors, and its rows' clusters."""
        pairs = zip(self.errors, self._clusters, strict=True)
        return [(each, codes[each.residuals.panel.entity]) for each, codes in pairs]

    @cached_property
    def moulton_factor(self) -> float:
        """The mean of the groups' and the controls', by their rows."""
        rows = [len(each.resid) for each in self.errors]
        work = 5 * sum(rows)
        found = self._runner.map(lambda pair: _moulton_factor(*pair), self._groups, "", work)
        return float(np.average(found, weights=rows))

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
        """Whether the clusters' scores move together from period to period."""
        return _strongest(
            [
                self._moves_together(errors.residuals.panel, cluster, scores)
                for errors, cluster in self._groups
                if errors.residuals.panel.period is not None
                for scores in errors.scores()
            ]
        )

    def _moves_together(self, panel: Panel, cluster: Ints, values: Floats) -> DependenceTest:
        assert panel.period is not None
        period = timeline(panel.period)
        count, size = cluster.max() + 1, period.max() + 1
        cosines = dct(np.eye(size), axis=0, norm="ortho")[1:]
        waves = cosines.T * np.arange(1, size) ** (panel.ordered * self._power / 2)
        table = np.bincount(cluster * size + period, values, count * size).reshape(-1, size)
        # Each period is put on one scale, or a few wild ones would hide the rest.
        squares = np.einsum("it,it->t", table, table)
        scale = np.sqrt(squares + _RIDGE * squares.mean() + 1e-300)
        return shared_movement(table @ (waves / scale[:, None]))


def _moulton_factor(errors: Errors, cluster: Ints) -> float:
    """How much a slope's variance grows because errors and regressors both move together.

    This is Moulton's (1986) factor, for loadings of any size and sign: a period's regressors are
    multiplied with the errors of every period, summed over the clusters, and then squared.
    Earlier errors are left out, since they can feed back into the regressors.
    """
    panel, regressors = errors.residuals.panel, errors.residuals.regressors
    assert panel.period is not None
    period = timeline(panel.period)
    count, size = cluster.max() + 1, period.max() + 1

    def table(values: Floats) -> Floats:
        cells = np.bincount(cluster * size + period, values, count * size)
        return np.asarray(cells, dtype=float).reshape(-1, size)

    regressors = regressors / np.linalg.norm(regressors, axis=1, keepdims=True).clip(1e-300)
    values, axes = np.linalg.eigh(regressors @ regressors.T)
    kept, later = values > 1e-10, np.triu_indices(size)
    scores, together, apart = table(errors.centred()), 0.0, 0.0
    for axis in (axes[:, kept] / np.sqrt(values[kept])).T:
        x = table(axis @ regressors * row_weights(panel))
        # Fitting the entities' effects shifts all these products alike.
        together += float(np.var((x.T @ scores)[later]))
        apart += float(np.mean((x.T**2 @ scores**2)[later]))
    return together / apart if apart else 1.0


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
