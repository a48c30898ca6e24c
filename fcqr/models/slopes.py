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
