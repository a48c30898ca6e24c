"""Linear quantile regression with one grouping for all quantiles."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Literal, NoReturn

from fcqr import panel
from fcqr._typing import CovType, Method, Missing, Progress
from fcqr.exceptions import OptionError
from fcqr.models.base import Model, refuse_extras
from fcqr.options import Options
from fcqr.results import PanelResults, PreliminaryResults


class PanelGroupQuantReg(Model):
    r"""Linear quantile regression whose groups hold at every quantile level.

    .. math:: Q_q(y_{it} \mid x_{it}) = x_{it}' \gamma_{g(i)}(q) + \alpha_i(q)

    There is no index: the curves run over the level, so ``at`` in the results means ``q``.
    The other arguments are those of :class:`PanelFCQuantReg`.
    """

    def __init__(
        self, endog: Any, exog: Any, *, entity: Any, time: Any = None, missing: Missing = "drop"
    ) -> None:
        self._hold(panel.from_arrays(endog, exog, entity=entity, time=time, missing=missing))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Hashable,
        time: Hashable | None = None,
        subset: Any = None,
        missing: Missing = "drop",
        eval_env: Any = 0,
        **unknown: NoReturn,
    ) -> PanelGroupQuantReg:
        """Build the model as :meth:`PanelFCQuantReg.from_formula` does, with no index."""
        if "index" in unknown:
            raise OptionError(
                "PanelGroupQuantReg takes no index=: its curves run over the quantile level. "
                "For coefficients that change with an index, use PanelFCQuantReg."
            )
        refuse_extras(unknown, cls.from_formula)
        built = panel.from_formula(
            formula, data, entity=entity, time=time, subset=subset, missing=missing,
            eval_env=panel.capture_environment(eval_env, reference=1),
        )  # fmt: skip
        return cls.__new__(cls)._hold(built)

    def fit(
        self,
        *,
        trim: float = 0.1,
        method: Method = "refined",
        n_groups: int | None = None,
        max_groups: int = 5,
        groups: Any = None,
        threshold: Literal["auto"] | float = "auto",
        cov_type: CovType = "robust",
        solver: str = "auto",
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **unknown: NoReturn,
    ) -> PanelResults:
        """Estimate the groups, and their coefficients from level ``trim`` to ``1 - trim``.

        The other options are those of :meth:`PanelFCQuantReg.fit`.
        """
        refuse_extras(unknown, self.fit)
        options = Options(
            kind="linear", trim=trim, method=method, n_groups=n_groups, max_groups=max_groups,
            threshold=threshold, cov_type=cov_type, bias="none", solver=solver, n_jobs=n_jobs,
            progress=progress,
        )  # fmt: skip
        return self._fit(options, groups)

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
        refuse_extras(unknown, self.fit_preliminary)
        options = Options(
            kind="linear", trim=trim, bias="none", solver=solver, n_jobs=n_jobs, progress=progress
        )
        return self._fit_preliminary(options)
