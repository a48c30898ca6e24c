"""The evidence on a fit's groups, each part computed on first use and then kept."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from fcqr._typing import Bools, Floats
from fcqr.fitting import EntityCurves
from fcqr.fitting.grouper import Grouper
from fcqr.fitting.state import Fit
from fcqr.grouping import Counts, Pilot, Selection, Verdict
from fcqr.runtime import one_blas_thread
from fcqr.solvers.jit import compile_notice

# Past this, the tree and the counts that the choice never reached take longer than the fit.
_MOST_ROWS_DESCRIBED = 100_000


class Evidence:
    """What ``fit`` did not need in order to choose its groups.

    ``once(name, compute)`` keeps plain values for a saved file, and ``preliminary`` gives the
    per-entity fits.
    """

    def __init__(
        self,
        fit: Fit,
        once: Callable[[str, Callable[[], Any]], Any],
        preliminary: Callable[[], EntityCurves],
    ) -> None:
        self._fit, self._grouping = fit, fit.grouping
        self._keep, self._preliminary = once, preliminary

    @property
    def _on_request(self) -> bool:
        """Whether the parts that only describe the groups would cost more than they are worth."""
        return self._fit.data.panel.nobs > _MOST_ROWS_DESCRIBED

    def complete(self) -> None:
        """Compute what a saved file holds of the evidence on estimated groups."""
        describing = [] if self._on_request else [self.tree, self.counts, self.possible]
        for compute in [self.homogeneity, self.within, *describing] * self._grouping.estimated:
            compute()

    @property
    def unsaved(self) -> set[str]:
        """The parts that `complete` leaves to be asked for."""
        describing = {"tree", "preliminary", "counts", "possible"}
        if not self._grouping.estimated:
            return describing | {"homogeneity", "within"}
        return describing if self._on_request else set()

    def tree(self) -> Selection | None:
        """The tree and the paper's ratio; ``None`` if the groups were given."""
        informative = self._grouping.informative
        if self._grouping.selection or informative is None:
            return self._grouping.selection
        grouper, count = Grouper(self._fit.data, self._fit.options), int(informative.sum())
        return Selection(
            **self._once("tree", lambda: asdict(grouper.tree(count, self._preliminary)))
        )

    def counts(self) -> Counts:
        """The criterion and p-value of every candidate count, or NaN where there is none."""
        if made := self._grouping.selection:
            none = np.full(len(made.ratio), np.nan)
            return Counts(
                criterion=none if made.criterion is None else made.criterion,
                pvalue=none if made.pvalue is None else made.pvalue,
            )
        return Counts(*self._once("counts", lambda: np.array(self._grouper().counts())))

    def deciding_counts(self) -> Counts:
        """Those counts as far as the choice looked, or all of them if it made no test."""
        looked = self._grouping.counts
        return self.counts() if looked is None else Counts(*looked)

    def homogeneity(self) -> Verdict:
        """The test that all the entities share their curves."""

        def compute() -> Floats:
            pilot = self._grouper().pilot()
            return np.array(pilot.test(pilot.whole))

        made = self._grouping.homogeneity
        return Verdict(*map(float, self._once("homogeneity", compute) if made is None else made))

    def within(self) -> float:
        """The p-value that each group's entities, the outlying ones apart, share their curves."""
        grouping = self._grouping
        labels = np.where(grouping.outlying, -1, grouping.labels)
        if not labels.any():
            return self.homogeneity().pvalue
        looked = np.empty(0) if grouping.counts is None else Counts(*grouping.counts).pvalue
        if len(looked) > labels.max() + 1 and not grouping.outlying.any():
            return float(looked[labels.max() + 1])  # that of a further group
        return float(self._once("within", lambda: self._fitted_pilot().test(labels).pvalue))

    def possible(self) -> Bools:
        """``(N, K)``: the groups that each entity's rows do not rule out."""
        labels = self._grouping.labels
        if not labels.any():
            return np.ones((len(labels), 1), dtype=bool)
        return np.asarray(self._once("possible", lambda: self._fitted_pilot().possible(labels)))

    def _once(self, name: str, compute: Callable[[], Any]) -> Any:
        with compile_notice(self._fit.options.progress), one_blas_thread():
            return self._keep(name, compute)

    def _grouper(self) -> Grouper:
        return Grouper.of(self._fit)

    def _fitted_pilot(self) -> Pilot:
        grouper, labels = self._grouper(), self._grouping.labels
        of_curves = not (grouper.options.leaves_out or self._fit.steps)
        if grouper.options == self._fit.options and of_curves:
            grouper.global_fit(labels, self._fit.effects)
        return grouper.pilot(labels)
