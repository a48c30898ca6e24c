"""The results of a fit whose slopes are step functions of the index."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fcqr.estimates.fitted import Estimates
from fcqr.fitting import pipeline
from fcqr.options import check_flag, check_fraction
from fcqr.reports import frames, steps
from fcqr.results.fitted import FittedResults
from fcqr.results.flat import FlatResults
from fcqr.results.regressions import Regressions, refuse_summary_col
from fcqr.runtime import quiet

if TYPE_CHECKING:
    import cvxpy
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class ThresholdResults(FittedResults, Regressions):
    """Each group's thresholds and its slopes between them, as ``fit_thresholds`` returns them.

    The slopes' intervals take the groups and the thresholds as given.

    Examples
    --------
    >>> import numpy as np
    >>> from fcqr import PanelFCReg
    >>> x, z, noise = np.random.default_rng(0).normal(size=(3, 2000))
    >>> model = PanelFCReg(x * (z > 1) + noise / 2, x, entity=np.arange(2000) // 40, index=z)
    >>> results = model.fit_thresholds()
    >>> results.thresholds["threshold"].round(1).tolist()
    [1.0]
    """

    def __repr__(self) -> str:
        counts = ", ".join(str(len(each.thresholds)) for each in steps.of(self._estimates))
        return f"<ThresholdResults: n_groups={self.n_groups}, thresholds={counts}>"

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "_curves"}

    @property
    def thresholds(self) -> pd.DataFrame:
        """A row for each, in order: its ``group``, the ``threshold``, and its 95% interval."""
        return steps.thresholds_frame(self._estimates)

    @property
    def threshold_tests(self) -> pd.DataFrame:
        """By group and count of thresholds, the test for one more in the slopes.

        ``statistic`` is the largest normal score of a step, over locations and terms.
        """
        return steps.tests_frame(self._estimates)

    def coef_frame(self, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the slopes with their intervals.

        Parameters
        ----------
        at, alpha
            As for :meth:`PanelResults.coef_frame`, whose frame this is if ``at`` is given.

        Returns
        -------
        pandas.DataFrame
            A row for each ``group``, ``regime`` and ``term``. The regime has ``nobs`` rows, from
            above ``start`` up to ``end``; the first includes its start.
        """
        alpha = check_fraction("alpha", alpha, example=0.05)
        if at is None:
            return steps.regimes_frame(self._estimates, alpha)
        return frames.curves_frame(self._estimates, at, alpha)

    @property
    def params(self) -> pd.DataFrame:
        """``coef`` with rows (group, regime) and a column per term."""
        refuse_summary_col()
        frame = self.coef_frame()
        table = frame["coef"].to_numpy().reshape(-1, len(names := self._fit.data.term_names))
        rows = pd.MultiIndex.from_frame(frame[["group", "regime"]][:: len(names)])
        return pd.DataFrame(table, rows, list(names))

    def to_list(self) -> list[FlatResults]:
        """List each group's regimes, for the columns of ``summary_col`` or ``ETable``."""
        flats, data = [], self._fit.data
        for each in steps.regimes(self._estimates):
            name, end = self._fit.group_names[each.group], np.array([each.end])
            flat = self.at(self._estimates.domain.labels(end)[0], name)
            flat.label = flat.label.rpartition(", at ")[0] + f", regime {each.number}"
            flat.model = replace(flat.model, endog_names=f"{data.response} ({flat.label})")
            flat.nobs = each.nobs
            flats.append(flat)
        return flats

    def cvxpy_problem(self) -> cvxpy.Problem:
        """State the problem behind the slopes, given the thresholds. Its columns are scaled."""
        problem = self._estimates.solution.global_program(None)
        assert problem
        return problem

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the thresholds, their tests, the slopes, and how a curve compares."""
        from fcqr.reports.summaries.steps import summarise_steps

        return summarise_steps(self._estimates, check_fraction("alpha", alpha, example=0.05))

    def plot_coefficients(
        self,
        alpha: float = 0.05,
        *,
        curve: bool = False,
        terms: Any = None,
        groups: Any = None,
        sharey: bool = True,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Plot the steps and their intervals, and shade the intervals of the thresholds.

        With ``curve=True``, the curve that ``fit`` gives in the same groups is drawn behind them.
        The other arguments are those of :meth:`PanelResults.plot_coefficients`.
        """
        from fcqr.reports.plots.steps import coefficients

        alpha = check_fraction("alpha", alpha, example=0.05)
        behind = self._curves if check_flag("curve", curve) else None
        return coefficients(self._estimates, behind, alpha, terms, groups, sharey, figsize)

    @cached_property
    def _curves(self) -> Estimates:
        fit = self._fit
        with quiet():
            return Estimates(
                pipeline.estimate(fit.data, fit.options, pd.Series(fit.grouping.labels))
            )

    def plot_thresholds(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Plot the loss against each threshold's location. Its interval is below the line."""
        from fcqr.reports.plots.steps import profiles

        return profiles(self._estimates, figsize)
