"""What the results of any one fit have: its groups, its effects and its predictions."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fcqr import metrics
from fcqr._typing import By, Outside
from fcqr.estimates.fitted import Estimates
from fcqr.files import storage
from fcqr.fitting.state import Fit
from fcqr.panel import PanelData
from fcqr.panel.factors import positions
from fcqr.reports import frames, prediction

Results = TypeVar("Results", bound="FittedResults")
#: By loss and domain, how to make a model of a panel. Each model enters itself.
MODELS: dict[tuple[str, str], Callable[[PanelData], Any]] = {}


class FittedResults:
    """Shared by curves and steps."""

    _model: Any = None

    def __init__(self, fit: Fit, model: Any = None) -> None:
        self._fit = fit
        self._estimates = Estimates(fit)
        self._model = model

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None}

    @classmethod
    def _around(cls: type[Results], estimates: Estimates) -> Results:
        """Results around estimates that were read from a file."""
        results = cls(estimates.fit)
        results._estimates = estimates
        return results

    @property
    def model(self) -> Any:
        """The model that was fitted. Loaded results rebuild it from the rows that they hold."""
        if self._model is None:
            options = self._fit.options
            self._model = MODELS[options.loss, options.domain](self._fit.data.with_factors(None))
        return self._model

    @property
    def q(self) -> float | None:
        """The quantile level; ``None`` for the models that are not fitted at one level."""
        return self._fit.options.q

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.data.panel.nobs

    @property
    def groups(self) -> pd.Series:
        """Each entity's group. Estimated groups are numbered from 1 by falling size."""
        fit = self._fit
        labels = fit.group_names.take(fit.grouping.labels)
        return pd.Series(labels, fit.data.entities.copy(deep=True), name="group", copy=True)

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self._fit.group_names)

    @property
    def group_sizes(self) -> pd.Series:
        """The number of entities in each group."""
        return pd.Series(self._estimates.sizes, frames.group_index(self._fit), name="size")

    def compare_groups(self, labels: Any) -> pd.Series:
        """Measure how well the groups agree with another labelling.

        Parameters
        ----------
        labels
            A column name, or a mapping or Series by entity.

        Returns
        -------
        pandas.Series
            ``nmi``, ``purity``, ``inverse_purity`` and ``adjusted_rand``; each is 1
            when the two agree. Purity is 1 when no group mixes labels, and inverse
            purity when no label is split between groups.
        """
        ours = self._fit.grouping.labels
        theirs = pd.factorize(self._fit.data.by_entity(labels))[0]
        measures = {
            "nmi": metrics.nmi(ours, theirs),
            "purity": metrics.purity(ours, theirs),
            "inverse_purity": metrics.purity(theirs, ours),
            "adjusted_rand": metrics.adjusted_rand(ours, theirs),
        }
        return pd.Series(measures, name="agreement")

    def _by_row(self, values: Any, name: str) -> pd.Series:
        return frames.by_row(values, self._fit.data.rows, self._fit.data.row_labels, name)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantile or mean of each of the caller's rows; NaN in rows not used."""
        return self._by_row(prediction.fitted(self._estimates)[0], "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less ``fittedvalues``."""
        return self._by_row(self._fit.data.panel.y - prediction.fitted(self._estimates)[0], "resid")

    @property
    def entity_effects(self) -> pd.Series:
        """Each row's entity effect, with any direct effect of the index, and without factors."""
        effects, data = prediction.fitted(self._estimates)[1], self._fit.data
        if data.factors:
            loadings = self._estimates.solution.loadings()[data.panel.entity]
            effects = effects - np.sum(loadings * data.factors.paths[positions(data.panel)], axis=1)
        return self._by_row(effects, "entity_effect")

    @property
    def controls(self) -> pd.DataFrame:
        """The controls by term, with ``coef``, ``std_err``, ``lower``, ``upper`` and ``pvalue``.

        Intervals are at 95%. In a dynamic model they are centred on a further column,
        ``coef_bc``. :class:`~fcqr.PanelGroupQuantReg` gives those of the median.
        """
        return frames.controls_frame(self._estimates, 0.05)

    @property
    def time_effects(self) -> pd.DataFrame:
        """The effects by period, with mean zero: a column ``effect``, or one for each group.

        A group's effect is NaN in a period in which it has no row. Sets of periods that no
        entity links each have mean zero, with a warning.
        :class:`~fcqr.PanelGroupQuantReg` gives those of the median.
        """
        return frames.time_effects_frame(self._estimates)

    @property
    def n_factors(self) -> int:
        """The number of common factors in the fit."""
        return self._fit.data.panel.n_factors

    @property
    def factors(self) -> pd.DataFrame:
        """The common factors by period, strongest first.

        They are uncorrelated, with mean zero and unit variance. Any rotation of them fits as well,
        so one of several has no meaning by itself.
        """
        data = self._fit.data
        periods = pd.Index([]) if data.period_labels is None else data.period_labels
        paths = data.factors.paths if data.factors else np.empty((len(periods), 0))
        return frames.factor_frame(paths, periods.copy(name=data.time_name))

    @property
    def loadings(self) -> pd.DataFrame:
        """Each entity's response to one standard deviation of each factor.

        Beside time effects they have mean zero. :class:`~fcqr.PanelGroupQuantReg` gives those of
        the median.
        """
        return frames.factor_frame(self._estimates.solution.loadings(), self._fit.data.entities)

    @property
    def prsquared(self) -> float:
        """The share of loss saved against one constant per entity.

        This is Koenker and Machado's pseudo R-squared, or the within R-squared for
        the mean. It is measured in the sample, so smaller bandwidths raise it.
        """
        return self._estimates.prsquared()

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        q: float | None = None,
        by: By = "group",
        outside: Outside = "nan",
    ) -> pd.Series:
        """Predict the response's quantile or mean for entities that were in the fit.

        Parameters
        ----------
        data
            Rows with the entity, the index and what the formula needs. The default
            is the fitted rows.
        q
            For the linear model only: the level to predict, the median by default.
        by
            ``"entity"`` uses each entity's shrunk slopes, as in :meth:`entity_coef`, and shrinks
            its level too. That usually predicts new periods better, most of all in the tails.
        outside
            For rows beyond the index's range in the fit: ``"nan"``, or ``"edge"`` to hold the
            curves and effects at their values at the nearer end.

        Returns
        -------
        pandas.Series
            In the order and with the labels of the rows. NaN where a value is missing.

        Examples
        --------
        >>> more = results.predict(sample.data.assign(x1=sample.data["x1"] + 1), outside="edge")
        >>> (more - results.fittedvalues).shape
        (2400,)
        """
        return prediction.predict(self._estimates, data, q, outside, by)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, with the data they rest on, to a file for :func:`fcqr.load`.

        A file already at ``path`` is replaced only once the new one is complete.

        Examples
        --------
        >>> import fcqr
        >>> results.save("median.fcqr")
        >>> fcqr.load("median.fcqr").groups.equals(results.groups)
        True
        """
        storage.save(path, "fit", [self._estimates])
