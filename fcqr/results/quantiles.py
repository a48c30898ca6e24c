"""The results of fits at several quantile levels."""

from __future__ import annotations

import os
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fcqr._typing import By, Floats, Outside
from fcqr.estimates.fitted import Estimates
from fcqr.estimates.hues import follow_members
from fcqr.exceptions import OptionError
from fcqr.files import storage
from fcqr.options import check_fraction
from fcqr.reports.repeats import same_groups
from fcqr.results import origins, regressions
from fcqr.results.backtest import Backtest
from fcqr.results.grouped import PanelResults
from fcqr.results.plotting import drawings
from fcqr.results.stacked import Stacked, UnknownKeyError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

# Fits at two levels often pass through the same row, and then differ only by rounding.
_CROSSING_TOLERANCE = 1e-6


class MultiQuantileResults(Stacked[float, PanelResults]):
    """Fits of one model at several quantile levels: a mapping from level to results.

    Each level has its own groups, numbered by size, so group 1 at one level need
    not be group 1 at another. :meth:`transitions` shows how they relate.

    References
    ----------
    Yang, Chen, Li and Li, "Functional-Coefficient Quantile Regression for Panel Data with Latent
    Group Structure", section 5.2, which compares the groups at three levels.

    Examples
    --------
    >>> from fcqr import PanelFCQuantReg
    >>> from fcqr.datasets import simulate
    >>> sample = simulate(1, n_entities=30, n_periods=80, seed=1)
    >>> model = PanelFCQuantReg.from_formula(
    ...     "y ~ x1 + x2", sample.data, entity="entity", index="z", time="time"
    ... )
    >>> levels = model.fit_quantiles([0.25, 0.75], shared_groups=True)
    >>> levels[0.25].n_groups
    3
    """

    _key, _prefix = "q", "q = "

    def __init__(self, results: Sequence[PanelResults]) -> None:
        by_level = {result.q: result for result in results if result.q is not None}
        if not results or len(by_level) != len(results):
            raise OptionError("Give one or more different quantile levels, such as [0.25, 0.75].")
        self._results = dict(sorted(by_level.items()))
        labellings = [each.fit.grouping.labels for each in self._estimates]
        for each, hues in zip(self._estimates, follow_members(labellings), strict=True):
            each.hues = hues

    def __reduce__(self) -> tuple[Any, ...]:
        return MultiQuantileResults, (list(self.values()),)

    def __getitem__(self, q: float) -> PanelResults:
        if isinstance(q, Real):
            nearest = min(self._results, key=lambda level: abs(level - q))
            if abs(nearest - q) < 1e-9:
                return self._results[nearest]
        raise UnknownKeyError(f"There is no fit at q={q!r}. The levels are {self._levels()}.")

    def __repr__(self) -> str:
        return f"<MultiQuantileResults: q = {self._levels()}>"

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            # What summary_col asks for first.
            advice = f" {regressions.NOT_FLAT}" if name == "params" else ""
            raise AttributeError(f"MultiQuantileResults has no attribute {name!r}.{advice}")

    def _levels(self) -> str:
        return ", ".join(f"{q:g}" for q in self)

    @property
    def _estimates(self) -> list[Estimates]:
        return [result._estimates for result in self.values()]

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return next(iter(self.values())).model

    @property
    def cov_type(self) -> str:
        """The covariance that was used. If the levels have several, all are named."""
        return ", ".join(dict.fromkeys(fit.cov_type for fit in self.values()))

    @property
    def quantiles(self) -> pd.Index:
        """The levels, in rising order."""
        return pd.Index(list(self), name="q")

    def group_table(self) -> pd.DataFrame:
        """Tabulate ``n_groups`` and the tuple of ``group_sizes`` by level."""
        sizes = [tuple(fit.group_sizes.tolist()) for fit in self.values()]
        return pd.DataFrame(
            {"n_groups": list(map(len, sizes)), "group_sizes": sizes}, self.quantiles
        )

    def transitions(self, q_from: float, q_to: float) -> pd.DataFrame:
        """Count entities by their group at ``q_from`` (rows) and at ``q_to`` (columns)."""
        start, end = self[q_from]._fit, self[q_to]._fit
        counts = np.zeros((len(start.group_names), len(end.group_names)), dtype=np.int64)
        np.add.at(counts, (start.grouping.labels, end.grouping.labels), 1)
        rows = start.group_names.copy(name=f"q={q_from:g}", deep=True)
        return pd.DataFrame(counts, rows, end.group_names.copy(name=f"q={q_to:g}", deep=True))

    def entity_coef(self, at: Any = None, shrink: bool = True, alpha: float = 0.05) -> pd.DataFrame:
        """Stack each level's :meth:`PanelResults.entity_coef`, with a first column ``q``."""
        return self._by_column(lambda fit: fit.entity_coef(at, shrink, alpha))

    def heterogeneity(self, alpha: float = 0.05) -> pd.DataFrame:
        """Stack each level's :meth:`PanelResults.heterogeneity`, with rows (q, group, term)."""
        return self._by_level(lambda fit: fit.heterogeneity(alpha))

    def test_equality(self) -> pd.DataFrame:
        """Test that each curve is the same at every level; a small p-value says that it is not.

        The levels must have the same groups, as with ``shared_groups=True`` or ``groups=``.
        The frame has rows (group, term) and columns ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> levels.test_equality().columns.tolist()
        ['statistic', 'pvalue']
        """
        return regressions.equality(self._estimates)

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        rearrange: bool = True,
        by: By = "group",
        outside: Outside = "nan",
    ) -> pd.DataFrame:
        """Predict every level for the fitted rows, or for the rows of ``data``.

        Parameters
        ----------
        data, by, outside
            As for :meth:`PanelResults.predict`.
        rearrange
            Sort each row's predictions, so that quantiles do not cross.

        Returns
        -------
        pandas.DataFrame
            A column per level. ``attrs["crossing_share"]`` is the share of predicted
            rows whose quantiles crossed before sorting.

        Examples
        --------
        >>> predicted = levels.predict(sample.data)
        >>> bool((predicted[0.25] <= predicted[0.75]).all())
        True
        """
        columns = list(self._each(lambda fit: fit.predict(data, by=by, outside=outside)).values())
        values = np.column_stack(columns)
        known = np.isfinite(values)
        ordered = np.sort(values, axis=1)
        rearranged = values.copy()
        rearranged[known] = ordered[np.isfinite(ordered)]
        frame = pd.DataFrame(rearranged if rearrange else values, columns[0].index, self.quantiles)
        frame.attrs["crossing_share"] = self._share_moved((rearranged - values)[known.any(axis=1)])
        return frame

    def backtest(self, start: Any = None, step: int | None = None) -> Backtest:
        """Run :meth:`PanelResults.backtest` at every level. The forecasts do not cross."""
        return origins.backtest(self._estimates, start, step)

    def _share_moved(self, moves: Floats) -> float:
        panel = self._estimates[0].fit.data.panel
        tolerance = _CROSSING_TOLERANCE * np.median(np.abs(panel.within(panel.y)))
        return float((np.abs(moves) > tolerance).any(axis=1).mean()) if len(moves) else np.nan

    def crossing_share(self, data: pd.DataFrame | None = None) -> float:
        """The share of predicted rows whose quantiles cross before they are rearranged."""
        return float(self.predict(data).attrs["crossing_share"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the groups at each level, the moves between them and the average effects."""
        from fcqr.reports.summaries.summary import summarise_levels

        alpha = check_fraction("alpha", alpha, example=0.05)
        return summarise_levels(self._estimates, self._moves(), self.crossing_share(), alpha)

    def _moves(self) -> list[pd.DataFrame]:
        levels = list(self)
        return [self.transitions(*pair) for pair in zip(levels, levels[1:], strict=False)]

    def plot_coefficients(
        self,
        alpha: float = 0.05,
        uniform: bool = False,
        *,
        terms: Any = None,
        at: Any = None,
        sharey: bool = True,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Plot the group curves, with a row per term and a column per level.

        The arguments mean what they do in :meth:`PanelResults.plot_coefficients`.
        """
        alpha = check_fraction("alpha", alpha, example=0.05)
        draw = drawings(self._estimates[0].domain).across_levels
        return draw(self._estimates, alpha, uniform, terms, at, sharey, figsize)

    def plot_direct_effect(
        self,
        at: Any = None,
        reference: Any = None,
        alpha: float = 0.05,
        *,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Plot :meth:`direct_effect`, with a panel for each level and group."""
        from fcqr.reports.plots.direct import along_index

        alpha = check_fraction("alpha", alpha, example=0.05)
        return along_index(self._estimates, at, reference, alpha, None, figsize)

    def plot_fitted(
        self, entities: Any = None, *, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Plot the fitted quantiles over the data; see :meth:`PanelResults.plot_fitted`."""
        from fcqr.reports.plots.fitted import fitted

        levels = self._estimates
        rows = self.predict().iloc[levels[0].fit.data.rows]
        lines = {f"q = {q:g}": rows[q].to_numpy() for q in self}
        return fitted(levels[len(levels) // 2], entities, lines, same_groups(levels), figsize)

    def plot_transitions(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Plot how entities flow between groups from each level to the next."""
        from fcqr.reports.plots.flows import transitions

        return transitions(self._estimates, self._moves(), figsize)

    def plot_map(
        self, shapes: Any, key: str | None = None, *, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Map the groups at each level; see :meth:`PanelResults.plot_map`."""
        from fcqr.reports.plots.maps import group_maps

        return group_maps(self._estimates, shapes, key, figsize)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all levels to one file for :func:`fcqr.load`; see :meth:`PanelResults.save`."""
        storage.save(path, "quantiles", self._estimates)
