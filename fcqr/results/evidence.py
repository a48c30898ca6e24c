"""The evidence on a fit's groups, each part computed on first use and then kept."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from fcqr import pipeline
from fcqr._typing import Bools, Floats
from fcqr.grouping import Counts, Selection, Verdict
from fcqr.runtime import one_blas_thread
from fcqr.smoothing import EntityCurves
from fcqr.state import Fit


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
        self._once, self._preliminary = once, preliminary

    def complete(self) -> None:
        """Compute all that results with estimated groups report."""
        if self._grouping.estimated:
            for compute in (self.tree, self.counts, self.homogeneity, self.within, self.possible):
                compute()

    def tree(self) -> Selection | None:
        """The tree and the paper's ratio; ``None`` if the groups were given."""
        if self._grouping.selection or not self._grouping.estimated:
            return self._grouping.selection
        fields = self._once("tree", lambda: asdict(pipeline.tree(self._fit, self._preliminary)))
        return Selection(**fields)

    def counts(self) -> Counts:
        """The criterion and p-value of every candidate count, or NaN where there is none."""
        if made := self._grouping.selection:
            none = np.full(len(made.ratio), np.nan)
            return Counts(
                criterion=none if made.criterion is None else made.criterion,
                pvalue=none if made.pvalue is None else made.pvalue,
            )
        return Counts(*self._once("counts", lambda: np.array(pipeline.counts(self._fit))))

    def deciding_counts(self) -> Counts:
        """Those counts as far as the choice looked, or all of them if it made no test."""
        looked = self._grouping.counts
        return self.counts() if looked is None else Counts(*looked)

    def homogeneity(self) -> Verdict:
        """The test that all the entities share their curves."""
        made = self._grouping.homogeneity
        if made is None:
            made = self._once("homogeneity", lambda: np.array(pipeline.homogeneity(self._fit)))
        return Verdict(*map(float, made))

    def within(self) -> Verdict:
        """The test that each group's entities, the outlying ones apart, share their curves."""
        labels = np.where(self._grouping.outlying, -1, self._grouping.labels)
        if not labels.any():
            return self.homogeneity()

        def compute() -> Floats:
            with one_blas_thread():
                return np.array(pipeline.fitted_pilot(self._fit).test(labels))

        return Verdict(*map(float, self._once("within", compute)))

    def possible(self) -> Bools:
        """``(N, K)``: the groups that each entity's rows do not rule out."""
        labels = self._grouping.labels

        def compute() -> Bools:
            if not labels.any():
                return np.ones((len(labels), 1), dtype=bool)
            with one_blas_thread():
                return pipeline.fitted_pilot(self._fit).possible(labels)

        return np.asarray(self._once("possible", compute))
