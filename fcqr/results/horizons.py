"""The results of fits at several horizons."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fcqr._typing import Response
from fcqr.estimates.domain import view_of
from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import InferenceWarning, OptionError
from fcqr.files import storage
from fcqr.inference.bands import over_horizons
from fcqr.options import check_fraction
from fcqr.panel import PanelData
from fcqr.reports.outlook import outlook, probabilities
from fcqr.reports.repeats import one_grouping
from fcqr.results import origins
from fcqr.results.backtests import HorizonBacktest
from fcqr.results.flat import FlatResults
from fcqr.results.grouped import PanelResults
from fcqr.results.quantiles import MultiQuantileResults
from fcqr.results.stacked import Stacked, UnknownKeyError
from fcqr.runtime import one_blas_thread, warn
from fcqr.text import some
from fcqr.workers import outcomes

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

Results = PanelResults | MultiQuantileResults

_LEVELS = 9  # behind a probability, where the model has them all
_OUTCOMES = {
    "level": "{}",
    "change": "the change in {}",
    "mean": "the mean of {}",
    "sum": "the sum of {}",
}


class HorizonResults(Stacked[int, Results]):
    """Fits of one model at several horizons: a mapping from horizon to results.

    Each value is what ``fit`` gives, or ``fit_quantiles`` if ``q`` was a list.

    Examples
    --------
    >>> from fcqr import PanelFCQuantReg
    >>> from fcqr.datasets import simulate
    >>> sample = simulate(1, n_entities=30, n_periods=80, seed=1)
    >>> model = PanelFCQuantReg.from_formula(
    ...     "y ~ x1 + x2", sample.data, entity="entity", index="z", time="time"
    ... )
    >>> paths = model.fit_horizons([1, 2], q=[0.1, 0.9], n_groups=1)
    >>> list(paths.average_effects().index.names)
    ['horizon', 'q', 'group', 'term']
    """

    _key, _prefix = "horizon", "horizon "

    def __init__(self, data: PanelData, response: Response, results: Mapping[int, Results]) -> None:
        self._data, self._response, self._results = data, response, dict(sorted(results.items()))
        furthest = _fits(self[max(self)])[0]
        if len((domain := furthest.domain).observed):
            marks, whole = domain.landmarks(), view_of(data, furthest.fit.options)
            marks[1] = np.clip(whole.landmarks()[1], domain.low, domain.high)
            for each in (e for results in self._results.values() for e in _fits(results)):
                each.reported.setdefault("landmarks", marks)

    def __reduce__(self) -> tuple[Any, ...]:
        return HorizonResults, (self._data, self._response, self._results)

    def __getitem__(self, horizon: int) -> Results:
        if isinstance(horizon, Integral) and int(horizon) in self._results:
            return self._only(int(horizon))
        raise UnknownKeyError(
            f"There is no fit at horizon {horizon!r}. Use one of {some(self, 20)}."
        )

    def __repr__(self) -> str:
        return f"<HorizonResults: {self._data.response}, horizons {some(self, 20)}>"

    def _only(self, horizon: int) -> Results:
        """That horizon's results. The others keep their numbers, but not the work behind them."""
        for other in self._results.keys() - {horizon}:
            for each in _fits(self._results[other]):
                each.release()
        return self._results[horizon]

    @property
    def _estimates(self) -> Mapping[int, list[Estimates]]:
        return _InTurn(self)

    def _headlines(self, direct: bool) -> None:
        """One pass serves the summary and the usual figures."""
        ends = [view.domain.low_and_high() for view in _fits(self[max(self)])[0].by_index]
        fits = [each for results in self._results.values() for each in _fits(results)]
        fits, options = [e for e in fits if not e.has_headline(direct)], fits[0].fit.options
        with one_blas_thread():
            compute = partial(Estimates.headline, ends=ends, direct=direct)
            found = outcomes(compute, fits, "Averages", options.n_jobs, options.progress)
        for each, reported in zip(fits, found, strict=True):
            each.reported.update(reported)
            each.release()

    def average_effects(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Stack each fit's :meth:`PanelResults.average_effects`, under its horizon.

        With ``uniform``, a term's intervals hold at all the horizons together.
        """
        alpha = check_fraction("alpha", alpha, example=0.05)
        return super().average_effects(over_horizons(alpha, len(self)) if uniform else alpha)

    def contrast(self, first: Any, second: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Test whether the responses at the index value ``first`` differ from those at ``second``.

        Returns
        -------
        pandas.DataFrame
            Rows (horizon, any q, group, term). ``difference`` is the first less the second, with
            its ``std_err``, ``lower``, ``upper`` and ``pvalue``. ``pvalue_any`` is Simes's test
            that they differ at any horizon: quote it unless a horizon was chosen beforehand.
            It is NaN where the horizons have different groups.

        Examples
        --------
        >>> paths.contrast(0.8, 0.2).columns.tolist()
        ['difference', 'std_err', 'lower', 'upper', 'pvalue', 'pvalue_any']
        """

        def one(results: Results) -> pd.DataFrame:
            if isinstance(results, MultiQuantileResults):
                return results._by_level(one)
            groups = results.group_sizes.index
            tables = [_tabulated(results.contrast(first, second, g), alpha) for g in groups]
            rows = pd.MultiIndex.from_product([groups, tables[0].index])
            return pd.concat(tables).set_axis(rows)

        frame = self._by_level(one)
        if not all(map(one_grouping, zip(*self._estimates.values()))):
            warn(
                "pvalue_any is NaN, since each horizon has its own groups and a number need not "
                "keep its members. Fit with shared_groups=True to test over the horizons.",
                InferenceWarning,
            )
            return frame.assign(pvalue_any=np.nan)
        within = frame["pvalue"].groupby(frame.index.names[1:], sort=False)
        return frame.assign(pvalue_any=within.transform(_simes))

    def forecast(self, data: Any = None, *, q: Any = None) -> pd.DataFrame:
        """Forecast each entity from its latest complete row.

        Forecasts are by entity, and hold the curves at the ends of the index. Each horizon's levels
        are sorted, so that they do not cross.

        Parameters
        ----------
        data
            A frame whose latest rows stand in for the sample's: the rows up to a past date, or a
            scenario. Lags come from it alone. The estimates stay those of the whole sample.
        q
            For :class:`~fcqr.PanelGroupQuantReg` only: one level or a list, the median by default.

        Returns
        -------
        pandas.DataFrame
            Columns ``entity``, ``time`` (that row's), ``horizon``, ``q`` (NaN for the mean) and
            ``forecast``.

        Examples
        --------
        >>> paths.forecast()[["entity", "time", "horizon", "q"]].head(3)
           entity  time  horizon    q
        0       1    80        1  0.1
        1       1    80        1  0.9
        2       1    80        2  0.1
        """
        found = outlook(self._data, self._estimates, data, q)
        return found.frame([found.horizons, found.levels], forecast=found.values)

    def probability(self, below: float, data: Any = None) -> pd.DataFrame:
        """Give the probability that the response will lie ``below`` a value, as of a recession.

        It is read off the levels of :meth:`forecast`, joined as a normal law would join them.
        Beyond the outermost it assumes a normal tail, and a warning says so.

        Returns
        -------
        pandas.DataFrame
            Columns ``entity``, ``time``, ``horizon`` and ``probability``.
        """
        if isinstance(below, bool) or not (isinstance(below, Real) and np.isfinite(below)):
            raise OptionError(f"below={below!r} is not valid. Give one number, such as below=0.")
        domain = self._estimates[min(self)][0].domain
        levels = (
            np.linspace(domain.low, domain.high, _LEVELS)
            if len(domain.fitted_levels(None)) > 1
            else None
        )
        found = outlook(self._data, self._estimates, data, levels)
        return found.frame([found.horizons], probability=probabilities(found, float(below)))

    def backtest(
        self, start: Any = None, step: int | None = None, *, q: Any = None
    ) -> HorizonBacktest:
        """Run :meth:`PanelResults.backtest` at every horizon and level, from the same ``start``.

        Each horizon forms its own groups at each origin.
        """
        if start is None:
            periods = self._estimates[max(self)][0].fit.data.period_labels
            assert periods is not None
            start = periods[len(periods) // 2]
        return HorizonBacktest(
            self._each(lambda each: origins.backtest(_fits(each), start, step, q))
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the groups, and each term's average effect by horizon."""
        from fcqr.reports.summaries.horizons import summarise_horizons

        alpha = check_fraction("alpha", alpha, example=0.05)
        self._headlines(direct=True)
        return summarise_horizons(self._data, self._response, dict(self._estimates), alpha)

    def plot_responses(
        self,
        at: Any = None,
        alpha: float = 0.05,
        *,
        terms: Any = None,
        groups: Any = None,
        uniform: bool = False,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Plot the effects against the horizon, by term in rows and by group and level across.

        Parameters
        ----------
        at
            The index values to set side by side, by default its 10th and 90th percentiles. For
            :class:`~fcqr.PanelGroupQuantReg` they are levels, by default the quartiles.
        uniform
            Draw a band that holds at all the horizons together.
        alpha, terms, groups, figsize
            As for :meth:`PanelResults.plot_coefficients`.
        """
        from fcqr.reports.plots.responses import Paths, responses

        alpha = check_fraction("alpha", alpha, example=0.05)
        if at is None:
            self._headlines(direct=False)
        return responses(
            Paths(self._estimates, self._outcome, at, alpha, uniform, groups, figsize), terms
        )

    def plot_direct_effect(
        self,
        at: Any = None,
        reference: Any = None,
        alpha: float = 0.05,
        *,
        groups: Any = None,
        uniform: bool = False,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Plot :meth:`direct_effect` against the horizon, as :meth:`plot_responses` does a term."""
        from fcqr.reports.plots.responses import Paths, direct_effects

        alpha = check_fraction("alpha", alpha, example=0.05)
        paths = Paths(self._estimates, self._outcome, at, alpha, uniform, groups, figsize)
        return direct_effects(paths, reference)

    @property
    def _outcome(self) -> str:
        return _OUTCOMES[self._response].format(self._data.response)

    def plot_forecast(
        self,
        entities: Any = None,
        data: Any = None,
        *,
        q: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Plot :meth:`forecast` as a fan after the latest outcomes, for one entity or a list.

        The default is the six with the longest series. ``data`` and ``q`` are as in
        :meth:`forecast`, with the quartiles by default. Crosses mark outcomes that are now known.
        """
        from fcqr.reports.plots.forecasts import fans

        domain = next(iter(self._estimates.values()))[0].domain
        levels = domain.fitted_levels(q)
        found = outlook(self._data, self._estimates, data, None if levels == [None] else levels)
        return fans(self._data, self._response, found, entities, figsize)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all horizons to one file for :func:`fcqr.load`; see :meth:`PanelResults.save`."""
        several = not isinstance(next(iter(self.values())), PanelResults)
        storage.save_horizons(path, self._data, self._response, self._estimates, several)


def _fits(results: Results) -> list[Estimates]:
    return [results._estimates] if isinstance(results, PanelResults) else results._estimates


class _InTurn(Mapping[int, list[Estimates]]):
    """The estimates of ``paths``, taken through it so that only one horizon's work is kept."""

    def __init__(self, paths: HorizonResults) -> None:
        self._paths = paths

    def __getitem__(self, horizon: int) -> list[Estimates]:
        return _fits(self._paths[horizon])

    def __iter__(self) -> Iterator[int]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def _tabulated(flat: FlatResults, alpha: float) -> pd.DataFrame:
    ends = flat.conf_int(alpha)
    found = {"difference": flat.params, "std_err": flat.bse, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(found | {"pvalue": flat.pvalues})


def _simes(pvalues: pd.Series) -> float:
    known = np.sort(pvalues.dropna())
    if not len(known):
        return np.nan
    return float(np.min(known * len(known) / np.arange(1, len(known) + 1)))


def by_horizon(
    data: PanelData, response: Response, fits: Mapping[int, list[PanelResults]], several: bool
) -> HorizonResults:
    """From each horizon's fits, which are at ``several`` levels or at one."""
    results = {h: MultiQuantileResults(v) if several else v[0] for h, v in fits.items()}
    return HorizonResults(data, response, results)
