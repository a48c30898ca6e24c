"""Linear quantile regression with one grouping for all quantiles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NoReturn

from pandas.api.types import is_list_like

from fcqr._typing import CovType, Dynamic, EntityEffects, Method, Progress
from fcqr.models.base import LinearModel
from fcqr.options import check_fraction
from fcqr.results import PanelResults, PreliminaryResults
from fcqr.results.fitted import MODELS


class PanelGroupQuantReg(LinearModel):
    r"""Linear quantile regression whose groups hold at every quantile level.

    .. math:: Q_q(y_{it} \mid x_{it}) = x_{it}' \gamma_{g(i)}(q) + \alpha_i(q)

    There is no index: the curves run over the level, so ``at`` in the results means ``q``.
    The other arguments are those of :class:`PanelFCQuantReg`.

    References
    ----------
    Yang, Chen, Li and Li, "Functional-Coefficient Quantile Regression for Panel Data with Latent
    Group Structure", appendix C.1.

    Examples
    --------
    >>> from fcqr import PanelGroupQuantReg
    >>> from fcqr.datasets import simulate
    >>> sample = simulate(1, n_entities=30, n_periods=80, seed=1)
    >>> model = PanelGroupQuantReg.from_formula(
    ...     "y ~ x1 + x2", sample.data, entity="entity", time="time"
    ... )
    >>> results = model.fit(n_groups=1)
    >>> results.coef_frame(at=[0.25, 0.75])["at"].unique().tolist()
    [0.25, 0.75]
    """

    _parts = {"loss": "check", "domain": "level", "bias": None}

    def fit(
        self,
        *,
        trim: float = 0.1,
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
        """Estimate the groups, and their coefficients from level ``trim`` to ``1 - trim``.

        The other options are those of :meth:`PanelFCQuantReg.fit`.
        """
        return self._fit(locals())

    def _for_horizons(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """With ``q``, each level is a fit of its own, which has no curves."""
        arguments, q = self._arguments({k: v for k, v in given.items() if k != "q"}), given.get("q")
        if q is None:
            return arguments, {}
        return arguments | {"q": q if is_list_like(q) else check_fraction("q", q)}, {
            "domain": "point"
        }

    def fit_preliminary(
        self,
        *,
        trim: float = 0.1,
        solver: str = "auto",
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **unknown: NoReturn,
    ) -> PreliminaryResults:
        """Fit each entity's own regression at each level, and no more."""
        return self._fit_preliminary(locals())


MODELS["check", "point"] = MODELS["check", "level"]  # the model of its fits at one level
