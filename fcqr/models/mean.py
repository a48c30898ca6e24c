"""Functional-coefficient regression for the conditional mean."""

from __future__ import annotations

from typing import Any, Literal, NoReturn

from fcqr._typing import Bias, CovType, Direct, Dynamic, EntityEffects, Kernel, Method, Progress
from fcqr.fitting.steps import Steps
from fcqr.models.base import IndexedModel
from fcqr.results import PanelResults, PreliminaryResults, ThresholdResults


class PanelFCReg(IndexedModel):
    r"""The counterpart of :class:`PanelFCQuantReg` for the mean, under squared loss.

    .. math:: E(y_{it} \mid x_{it}, z_{it}) = x_{it}' \gamma_{g(i)}(z_{it}) + \alpha_i

    It is built in the same way, from a formula or from arrays.

    References
    ----------
    Yang, Chen, Li and Li, "Functional-Coefficient Quantile Regression for Panel Data with Latent
    Group Structure", appendix D.

    Examples
    --------
    >>> from fcqr import PanelFCReg
    >>> from fcqr.datasets import simulate
    >>> sample = simulate(1, n_entities=30, n_periods=80, seed=1)
    >>> model = PanelFCReg.from_formula(
    ...     "y ~ x1 + x2", sample.data, entity="entity", index="z", time="time"
    ... )
    >>> model.fit().group_sizes.tolist()
    [12, 9, 9]
    """

    _parts = {"loss": "squared", "domain": "index"}

    def fit(
        self,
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
        """Estimate the groups and their curves. See :meth:`PanelFCQuantReg.fit`."""
        return self._fit(locals())

    def fit_thresholds(
        self,
        n_thresholds: Literal["auto"] | int = "auto",
        min_share: float = 0.05,
        direct: Direct = "curve",
        **options: Any,
    ) -> ThresholdResults:
        """Estimate slopes that jump at thresholds. See :meth:`PanelFCQuantReg.fit_thresholds`."""
        return self._fit_thresholds(Steps.asked(n_thresholds, min_share, direct), options)

    def fit_preliminary(
        self,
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
