"""The results of one fit."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import pandas as pd

from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import InferenceWarning, OptionError
from fcqr.fitting import pipeline
from fcqr.fitting.requirements import refuse_with_instruments
from fcqr.options import check_count, check_fraction
from fcqr.reports import direct, frames, instruments
from fcqr.results import origins
from fcqr.results.backtest import Backtest
from fcqr.results.entities import EntityEffects
from fcqr.results.fitted import FittedResults
from fcqr.results.grouping import GroupEvidence
from fcqr.results.instruments import Instruments
from fcqr.results.plotting import Plots
from fcqr.results.preliminary import PreliminaryResults
from fcqr.results.regressions import Regressions, refuse_summary_col
from fcqr.runtime import warn

if TYPE_CHECKING:
    import cvxpy
    from statsmodels.iolib.summary import Summary


class PanelResults(FittedResults, GroupEvidence, EntityEffects, Instruments, Regressions, Plots):
    """Groups, coefficient curves and intervals, as ``fit`` returns them.

    Curves, intervals and fitted values are computed when first asked for, and kept.
    Every frame is a new object that is safe to change. Intervals and tests take the
    groups as given.

    For :class:`~fcqr.PanelGroupQuantReg` the curves run over the quantile level, so
    ``at`` means ``q``, and fitted values are those of the median. :class:`~fcqr.PanelGroupReg`
    has no curves: it takes no ``at``, and its frames have no such column.

    References
    ----------
    Yang, Chen, Li and Li, "Functional-Coefficient Quantile Regression for Panel Data with Latent
    Group Structure", section 4.2 for the limit theory, and appendix C.3 for ``cov_type="paper"``.

    Examples
    --------
    >>> from fcqr import PanelFCQuantReg
    >>> from fcqr.datasets import simulate
    >>> sample = simulate(1, n_entities=30, n_periods=80, seed=1)
    >>> model = PanelFCQuantReg.from_formula(
    ...     "y ~ x1 + x2", sample.data, entity="entity", index="z", time="time"
    ... )
    >>> results = model.fit(q=0.5)
    >>> round(float(results.compare_groups(sample.groups)["adjusted_rand"]), 1)
    1.0
    """

    def __repr__(self) -> str:
        level = "".join(f"q={q:g}, " for q in self._fit.options.levels)
        return f"<PanelResults: {level}n_groups={self.n_groups}, nobs={self.nobs}>"

    @property
    def n_problems(self) -> int:
        """The problems that ``fit`` solved. Curves that are asked for later add none."""
        return self._estimates.solved[0]

    @property
    def n_handovers(self) -> int:
        """How many of those failed the compiled solvers' check and went to cvxpy."""
        return self._estimates.solved[1]

    @property
    def bandwidth(self) -> float:
        """The bandwidth of the per-entity fits, in the index's units; NaN with no index."""
        return self._estimates.domain.bandwidth(self._estimates.preliminary().bandwidth)

    @property
    def pooled_bandwidth(self) -> pd.Series:
        """Each group's bandwidth, in the index's units; NaN with no index."""
        values = list(map(self._estimates.domain.bandwidth, self._fit.bandwidths))
        return pd.Series(values, frames.group_index(self._fit), name="pooled_bandwidth")

    @property
    def preliminary(self) -> PreliminaryResults:
        """The per-entity fits. Unless the method needed them, they are made on first use."""
        refuse_with_instruments(self._fit.data, "Each entity's own curves")
        return PreliminaryResults(self._fit.data, self._fit.options, self._estimates.preliminary())

    def regroup(self, n_groups: int) -> PanelResults:
        """Return new results with ``n_groups`` groups, reusing the per-entity fits.

        Examples
        --------
        >>> results.regroup(2).n_groups
        2
        """
        fit = pipeline.regroup(self._fit, check_count("n_groups", n_groups))
        return announced(PanelResults(fit, self._model))

    def coef_frame(
        self,
        at: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
        *,
        intervals: bool = True,
        seed: int = 0,
        index: Hashable | None = None,
    ) -> pd.DataFrame:
        """Tabulate the group curves with their intervals.

        Parameters
        ----------
        at
            Index values within the sample's range: numbers, or dates or periods if
            the index holds them. The default is an even grid.
        alpha
            One less the confidence level.
        uniform
            Give a band that covers the whole curve, not each point on its own.
        intervals
            With ``False``, stop at ``coef`` and skip the cost of the rest.
        seed
            Seed of the bootstrap behind a uniform band.
        index
            The index that ``at`` refers to, whose terms are given; by default the model's.

        Returns
        -------
        pandas.DataFrame
            Columns ``group``, ``at``, ``term``, ``coef``, ``coef_bc``, ``std_err``,
            ``lower`` and ``upper``. ``coef`` solves the pooled problem exactly at each
            point. ``coef_bc`` equals it, but for any correction that the summary names. Intervals
            lie around that, and are NaN, with a warning, where the data cannot support them.

        Examples
        --------
        >>> frame = results.coef_frame(at=0.5).query("group == 1")
        >>> frame[["term", "coef", "lower", "upper"]].round(1)
          term  coef  lower  upper
        0   x1   2.2    2.0    2.4
        1   x2   2.6    2.4    2.9
        """
        estimates = self._estimates.of_index(index)
        alpha = check_fraction("alpha", alpha, example=0.05)
        return frames.curves_frame(estimates, at, alpha, uniform, intervals, seed)

    def direct_effect(
        self,
        at: Any = None,
        reference: Any = None,
        alpha: float = 0.05,
        *,
        index: Hashable | None = None,
    ) -> pd.DataFrame:
        """Tabulate the index's own effect on the response, with the regressors at their means.

        It is the fitted quantile or mean at ``at``, less that at ``reference``, which by default is
        the index's median. The means are the group's. The other arguments, and the columns, are
        those of :meth:`coef_frame`.

        Examples
        --------
        >>> results.direct_effect(0.9, reference=0.1)["term"].unique().tolist()
        ['z']
        """
        alpha = check_fraction("alpha", alpha, example=0.05)
        return direct.frame(self._estimates.of_index(index), at, reference, alpha)

    def _on_grid(self, field: str) -> pd.DataFrame:
        groups = frames.checked_pointwise(self._estimates)
        return frames.grid_frame(self._estimates, frames.stacked(groups, field))

    @property
    def params(self) -> pd.DataFrame:
        """``coef`` on the default grid, with rows (group, at) and a column per term."""
        refuse_summary_col()
        return frames.grid_frame(self._estimates, self._estimates.coef())

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors, laid out as ``params``."""
        return self._on_grid("std_err")

    @property
    def tvalues(self) -> pd.DataFrame:
        """``params / bse``, after any correction that the summary names."""
        centre = frames.stacked(self._estimates.pointwise(), "coef_bc")
        return frames.grid_frame(self._estimates, centre) / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided pointwise p-values of ``tvalues``."""
        return self._on_grid("pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise intervals, with the rows of ``params`` and columns (term, lower or upper)."""
        alpha = check_fraction("alpha", alpha, example=0.05)
        columns = frames.curve_columns(self._estimates, None, alpha)
        ends = {end: frames.grid_frame(self._estimates, columns[end]) for end in ("lower", "upper")}
        terms = self._fit.data.term_names
        return pd.DataFrame({(term, end): ends[end][term] for term in terms for end in ends})

    def average_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Average each curve over its group's index values.

        The frame has rows (group, term) and columns ``coef``, ``coef_bc``,
        ``std_err``, ``lower``, ``upper`` and ``pvalue``. A group's trend, and a further index's
        curve beside a plain term, average zero by definition and have no interval.

        Examples
        --------
        >>> results.average_effects().loc[1, ["coef", "lower", "upper"]].round(1)
              coef  lower  upper
        term
        x1     2.4    2.2    2.5
        x2     2.1    2.0    2.2
        """
        alpha = check_fraction("alpha", alpha, example=0.05)

        def table(view: Estimates) -> pd.DataFrame:
            averages = view.averages()
            note = frames.missing_by_group(view, averages, "An average effect's interval")
            return frames.by_group_and_term(view, frames.tested_columns(averages, alpha), note)

        return frames.of_all_indices(self._estimates, table)

    def test_constancy(self, *, seed: int = 0) -> pd.DataFrame:
        """Test that each curve is flat; a small p-value says that it varies.

        The frame has rows (group, term) and columns ``statistic`` and ``pvalue``.
        ``seed`` seeds the bootstrap. Constant terms are left out.

        Examples
        --------
        >>> results.test_constancy().loc[1, "pvalue"].lt(0.05).to_dict()
        {'x1': True, 'x2': True}
        """
        self._estimates.domain.require_curves()

        def table(view: Estimates) -> pd.DataFrame:
            tests, data = view.constancy(seed), view.fit.data
            columns = {name: frames.stacked(tests, name) for name in ("statistic", "pvalue")}
            note = frames.missing_by_group(view, tests, "The constancy test")
            constants = [data.term_names[j] for j in data.panel.terms.constants]
            return frames.by_group_and_term(view, columns, note).drop(constants, level="term")

        return frames.of_all_indices(self._estimates, table)

    def backtest(self, start: Any = None, step: int | None = None, *, q: Any = None) -> Backtest:
        """Repeat the whole analysis at past origins, and score its forecasts beside two rivals.

        At each origin, the groups, bandwidths and curves are fitted to the rows whose outcomes were
        known by then. Forecasts are by entity, and hold the curves at the ends of the index. Under
        ``joblib.parallel_config`` the origins run on that backend's workers, with the same results.

        Parameters
        ----------
        start
            The first period at which to forecast; the middle one by default.
        step
            The periods between refits. The default gives up to 20 refits.
        q
            For :class:`~fcqr.PanelGroupQuantReg` only: one level or a list, the median by default.

        Examples
        --------
        >>> results.backtest(start=61, step=20).scores["loss"].idxmin()
        'model'
        """
        return origins.backtest([self._estimates], start, step, q)

    def cvxpy_problem(
        self,
        at: Any = None,
        *,
        entity: Hashable | None = None,
        group: Hashable | None = None,
        first_stage: bool = False,
        index: Hashable | None = None,
    ) -> cvxpy.Problem:
        """State one kernel-weighted problem in cvxpy, to inspect, solve or extend.

        Parameters
        ----------
        at
            One index value.
        entity, group
            Name one: an entity for its own problem (3.1), or a group for the pooled
            problem (3.4). Neither is needed when there is only one group.
        first_stage
            State the global fit behind time effects, controls, constant terms and constant
            entity effects instead. Only :class:`~fcqr.PanelGroupQuantReg` needs ``at`` for it.
        index
            A further index, for the problem behind a group's curves in that.
        """
        estimates = self._estimates.of_index(index)
        solution, domain = estimates.solution, estimates.domain
        if first_stage:
            if problem := solution.global_program(None if at is None else domain.point(at)):
                return problem
            raise OptionError("This model has no global fit. Leave first_stage= out.")
        if entity is not None and group is None and estimates is self._estimates:
            return self.preliminary.cvxpy_problem(at, entity=entity)
        if entity is not None or (group is None and self.n_groups > 1):
            raise OptionError("Give either entity= for one entity's problem, or group=.")
        code = 0 if group is None else frames.position(self._fit.group_names, group, "group")
        return solution.program(code, domain.point(at))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the sample, the settings, the groups and their effects.

        Print the result, or export it with ``as_html``, ``as_latex`` or ``as_csv``.
        Intervals have level ``1 - alpha``.

        Examples
        --------
        >>> latex = results.summary(alpha=0.1).as_latex()
        """
        from fcqr.reports.summaries.summary import summarise

        return summarise(self._estimates, check_fraction("alpha", alpha, example=0.05))


def announced(results: PanelResults) -> PanelResults:
    """New ``results``, once they have given any warning on their instruments."""
    for note in instruments.cautions(results._estimates):
        warn(note, InferenceWarning)
    return results
