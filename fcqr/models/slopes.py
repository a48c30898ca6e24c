"""Least squares with constant slopes and latent groups."""

from __future__ import annotations

from typing import Any, Literal, NoReturn

from fcqr._typing import CovType, Dynamic, EntityEffects, Method, Progress
from fcqr.models.base import LinearModel
from fcqr.results import PanelResults, PreliminaryResults


class PanelGroupReg(LinearModel):
    r"""Fixed-effects least squares whose slopes are shared within groups.

    .. math:: E(y_{it} \mid x_{it}) = x_{it}' \beta_{g(i)} + \alpha_i

    There is no index and no quantile, so the results have one estimate for each group and
    term. The other arguments are those of :class:`PanelFCQuantReg`.

    References
    ----------
    Yang, Chen, Li and Li, "Functional-Coefficient Quantile Regression for Panel Data with Latent
    Group Structure", appendix D, whose curves are here held constant.

    Examples
    --------
    >>> from fcqr import PanelGroupReg
    >>> from fcqr.datasets import simulate
    >>> sample = simulate(1, n_entities=30, n_periods=80, seed=1)
    >>> model = PanelGroupReg.from_formula(
    ...     "y ~ x1 + x2", sample.data, entity="entity", time="time"
    ... )
    >>> model.fit(n_groups=1).average_effects().index.tolist()
    [(1, 'x1'), (1, 'x2')]
    """

    _parts = {"loss": "squared", "domain": "point", "bias": None}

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
        cov_type: CovType = "auto",
        cluster: Any = None,
        cov_lags: int | None = None,
        entity_effects: EntityEffects = "auto",
        dynamic: Dynamic = "auto",
        solver: str = "auto",
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **unknown: NoReturn,
    ) -> PanelResults:
        """Estimate the groups and their slopes. See :meth:`PanelFCQuantReg.fit`."""
        return self._fit(locals())

    def fit_preliminary(
        self,
        *,
        solver: str = "auto",
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **unknown: NoReturn,
    ) -> PreliminaryResults:
        """Fit each entity's own regression, and no more."""
        return self._fit_preliminary(locals())
