"""Functional-coefficient regression for the conditional mean."""

from __future__ import annotations

from typing import Any, Literal, NoReturn

from fcqr._typing import Bias, CovType, Kernel, Method, Progress
from fcqr.models.base import IndexedModel, refuse_extras
from fcqr.options import Options
from fcqr.results import PanelResults, PreliminaryResults


class PanelFCReg(IndexedModel):
    r"""The counterpart of :class:`PanelFCQuantReg` for the mean, under squared loss.

    .. math:: E(y_{it} \mid x_{it}, z_{it}) = x_{it}' \gamma_{g(i)}(z_{it}) + \alpha_i

    It is built in the same way, from a formula or from arrays.
    """

    def fit(
        self,
        *,
        method: Method = "refined",
        n_groups: int | None = None,
        max_groups: int = 5,
        groups: Any = None,
        threshold: Literal["auto"] | float = "auto",
        bandwidth: Literal["cv"] | float = "cv",
        pooled_bandwidth: Literal["cv"] | float = "cv",
        kernel: Kernel = "gaussian",
        cov_type: CovType = "robust",
        bias: Bias = "quadratic",
        solver: str = "auto",
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **unknown: NoReturn,
    ) -> PanelResults:
        """Estimate the groups and their curves. See :meth:`PanelFCQuantReg.fit`."""
        refuse_extras(unknown, self.fit)
        options = Options(
            kind="mean", method=method, n_groups=n_groups, max_groups=max_groups,
            threshold=threshold, bandwidth=bandwidth, pooled_bandwidth=pooled_bandwidth,
            kernel=kernel, cov_type=cov_type, bias=bias, solver=solver, n_jobs=n_jobs,
            progress=progress,
        )  # fmt: skip
        return self._fit(options, groups)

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
        refuse_extras(unknown, self.fit_preliminary)
        options = Options(
            kind="mean", bandwidth=bandwidth, kernel=kernel, solver=solver, n_jobs=n_jobs,
            progress=progress,
        )  # fmt: skip
        return self._fit_preliminary(options)
