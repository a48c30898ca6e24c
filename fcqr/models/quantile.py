"""Functional-coefficient quantile regression."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from fcqr._typing import Bias, CovType, Direct, Dynamic, EntityEffects, Kernel, Method, Progress
from fcqr.exceptions import OptionError
from fcqr.fitting import pipeline
from fcqr.fitting.grouper import FoundGroups
from fcqr.fitting.steps import Steps
from fcqr.models.base import IndexedModel
from fcqr.models.levels import fit_levels
from fcqr.options import Options, check_flag, check_levels
from fcqr.results import MultiQuantileResults, PanelResults, PreliminaryResults, ThresholdResults


class PanelFCQuantReg(IndexedModel):
    r"""Quantile regression whose coefficients are curves in an index, shared within groups.

    .. math:: Q_q(y_{it} \mid x_{it}, z_{it}) = x_{it}' \gamma_{g(i)}(z_{it}) + \alpha_i

    The groups :math:`g(i)` and their number are estimated, and may differ between
    quantiles. :meth:`from_formula` is the usual way to build the model.

    Parameters
    ----------
    endog, exog
        The response ``(n,)`` and the regressors ``(n, d)``.
    entity, index, time
        ``(n,)`` each, with the meanings that they have in :meth:`from_formula`.
    const, controls
        ``(n, c)`` and ``(n, k)``: regressors whose coefficients do not change with the index.
        Those of ``const`` differ between groups, and those of ``controls`` do not.
    weights
        ``(n,)`` sampling weights.
    time_effects, group_time_effects, group_trend
        Whether to add ``TimeEffects``, ``GroupTimeEffects`` or ``GroupTrend``.
    vary
        A list of pairs ``(x, w)``, each of regressors and the further index that they vary with.
    instrumented, instruments
        Endogenous regressors, which follow those of ``exog``, and their excluded instruments.
    factors
        The number of common shocks, or ``"auto"``.
    missing
        ``"drop"`` leaves out rows with missing values; ``"raise"`` refuses them.

    References
    ----------
    Yang, Chen, Li and Li, "Functional-Coefficient Quantile Regression for Panel Data with Latent
    Group Structure", sections 2 and 3.

    Examples
    --------
    >>> from fcqr import PanelFCQuantReg
    >>> from fcqr.datasets import simulate
    >>> sample = simulate(1, n_entities=30, n_periods=80, seed=1)
    >>> model = PanelFCQuantReg.from_formula(
    ...     "y ~ x1 + x2", sample.data, entity="entity", index="z", time="time"
    ... )
    >>> model.fit(q=0.5).group_sizes.tolist()
    [12, 9, 9]
    """

    _parts = {"loss": "check", "domain": "index"}

    def fit(
        self,
        q: float = 0.5,
        *,
        method: Method = "refined",
        n_groups: int | None = None,
        max_groups: int = 5,
        min_group_size: Literal["auto"] | int = "auto",
        group_alpha: float = 0.05,
        seed: int = 0,
        groups: Any = None,
        threshold: Literal["auto"] | float = "auto",
        bandwidth: Literal["cv"] | float = "cv",
        pooled_bandwidth: Literal["cv"] | float = "cv",
        kernel: Kernel = "gaussian",
        cov_type: CovType = "auto",
        cluster: Any = None,
        cov_lags: int | None = None,
        entity_effects: EntityEffects = "auto",
        dynamic: Dynamic = "auto",
        bias: Bias = "auto",
        solver: str = "auto",
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **unknown: NoReturn,
    ) -> PanelResults:
        """Estimate the groups and their curves at one quantile.

        Parameters
        ----------
        q
            The quantile level, strictly between 0 and 1.
        method
            ``"refined"`` takes a further group when both a test and an information criterion
            call for it. ``"paper"`` cuts a tree of the entities' curves, by the paper's ratio.
        n_groups
            Fix the number of groups.
        max_groups
            The largest number tried.
        min_group_size
            The fewest entities in a group of the refined method. ``"auto"`` is five, or an
            eighth of a smaller panel.
        group_alpha
            The level of the test that each further group must pass. At 1 the criterion
            chooses alone, which finds groups that are not there if entities share shocks.
        seed
            Seed of whatever that test draws at random, as it does in short or unbalanced panels.
        groups
            Known groups: a column name, or a mapping or Series by entity. Their labels
            are kept.
        threshold
            Omega of the ratio under ``method="paper"``. ``"auto"`` estimates the curves' noise.
        bandwidth, pooled_bandwidth
            For the per-entity and the pooled fits: ``"cv"``, or a number in the index's
            units. It is the Gaussian kernel's standard deviation, and the others'
            half-width. A number is for the model's index; to set further ones, give
            ``pooled_bandwidth`` a dict by index.
        kernel
            ``"gaussian"``, ``"epanechnikov"``, ``"triangular"`` or ``"biweight"``.
        cov_type
            ``"auto"`` is ``"two-way"``, clustered by entity and by period with lags. With under ten
            periods it is ``"entity"``. Also ``"robust"``, for independent rows; ``"clustered"``, by
            period; ``"driscoll-kraay"``, by period with lags; and ``"paper"``.
        cluster
            A column name, or a mapping or Series by entity, that puts entities into larger
            clusters, such as regions.
        cov_lags
            The number of Bartlett lags under ``"two-way"`` or ``"driscoll-kraay"``, in place of
            their rules. With it, ``"auto"`` is ``"two-way"``.
        entity_effects
            ``"varying"`` with the index, as in the paper, or ``"constant"``. ``"auto"`` is constant
            unless held-out periods show that they vary. Under ``method="paper"`` or
            ``cov_type="paper"`` it is varying, and with a lag or ``GroupTrend`` constant. In a
            short panel it is ``"leave-out"``: see :doc:`short_panels`.
        dynamic
            Whether ``coef_bc`` and the intervals allow for the bias of a lagged response, by a
            half-panel jackknife. ``"auto"`` recognises one, or a lead in the response, from the
            formula and the data, except under ``method="paper"``.
        bias
            How intervals allow for smoothing bias. Under ``"auto"`` they lie around the estimate,
            and widen by its estimated bias. ``"quadratic"``, ``"jackknife"`` and ``"undersmooth"``
            put another estimate in ``coef_bc``, and ``"none"`` ignores the bias.
        solver
            ``"auto"`` uses the compiled solvers. ``"cvxpy"``, or the name of a cvxpy
            solver such as ``"HIGHS"``, solves the same programs far more slowly.
        n_jobs
            Threads, as in joblib; ``None`` uses all cores. It never changes the result.
        progress
            ``"auto"`` shows a bar for long work in a terminal or notebook; or a boolean.
        **unknown
            Any other keyword is an error that names the nearest option.

        References
        ----------
        Yang, Chen, Li and Li, "Functional-Coefficient Quantile Regression for Panel Data with
        Latent Group Structure", section 3.

        Examples
        --------
        >>> model.fit(q=0.25).n_groups
        3
        >>> model.fit(q=0.25, groups=sample.groups, cov_type="robust").cov_type
        'robust'
        """
        return self._fit(locals())

    def fit_preliminary(
        self,
        q: float = 0.5,
        *,
        bandwidth: Literal["cv"] | float = "cv",
        kernel: Kernel = "gaussian",
        solver: str = "auto",
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **unknown: NoReturn,
    ) -> PreliminaryResults:
        """Fit each entity's own curves, and no more. The options are those of :meth:`fit`."""
        return self._fit_preliminary(locals())

    def fit_quantiles(
        self,
        q: Iterable[float] = (0.25, 0.5, 0.75),
        *,
        shared_groups: bool = False,
        **options: Any,
    ) -> MultiQuantileResults:
        """Call :meth:`fit` at each level in ``q``, with the same ``options``.

        With ``shared_groups=True``, one grouping serves all the levels. It is formed on their
        summed loss, so groups that differ at any level count.

        Under ``joblib.parallel_config``, the levels run on that backend's workers, such as a Dask
        cluster's, with the same results.

        Examples
        --------
        >>> list(model.fit_quantiles([0.25, 0.75], shared_groups=True))
        [0.25, 0.75]
        """
        levels = check_levels(q)
        fit: Callable[[float], PanelResults] = partial(self.fit, **options)
        if check_flag("shared_groups", shared_groups) and options.get("groups") is None:
            fit = self._with_shared_groups(levels, options)
        return MultiQuantileResults(fit_levels(self, levels, fit))

    def fit_thresholds(
        self,
        q: float = 0.5,
        n_thresholds: Literal["auto"] | int = "auto",
        min_share: float = 0.05,
        direct: Direct = "curve",
        **options: Any,
    ) -> ThresholdResults:
        """Estimate slopes that jump at thresholds of the index, each group at its own.

        Parameters
        ----------
        q
            The quantile level.
        n_thresholds
            Up to three. ``"auto"`` adds one for as long as a test at 5% calls for it.
        min_share
            The least share of its group's rows that a regime may have.
        direct
            With ``"curve"``, the index has a smooth direct effect, and each regime a level. With
            ``"line"`` it has a slope and no more, as in Hansen (1999).
        **options
            Those of :meth:`fit`.

        Examples
        --------
        >>> steps = model.fit_thresholds(n_thresholds=1, n_groups=1)
        >>> steps.thresholds.columns.tolist()
        ['group', 'threshold', 'lower', 'upper']
        """
        asked = Steps.asked(n_thresholds, min_share, direct)
        return self._fit_thresholds(asked, options | {"q": q})

    def _with_shared_groups(
        self, levels: list[float], given: dict[str, Any]
    ) -> Callable[[float], PanelResults]:
        """Form the groups of all the ``levels``, and return the way to fit one level in them."""
        arguments = self._arguments(given)
        options, cluster = self._options(arguments, "fit"), arguments["cluster"]
        if options.method == "paper":
            raise OptionError(
                'method="paper" has a tree for each level. For shared_groups=True, use '
                'method="refined", or give the groups of one level with groups=.'
            )
        clusters = self._clusters(cluster)
        formed = pipeline.form_groups(self._data, options, np.sort(levels))
        return partial(self._fit_in, formed, options, clusters)

    def _fit_in(
        self, formed: FoundGroups, options: Options, clusters: pd.Series | None, q: float
    ) -> PanelResults:
        fit = pipeline.estimate(self._data, replace(options, q=q), formed, clusters=clusters)
        return self._results(fit)
