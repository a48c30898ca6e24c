"""Linear fits that another estimator makes for its own ends, in its groups and its covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fcqr._typing import Floats
from fcqr.estimators.kernel.influences import KernelInfluences
from fcqr.fitting import pipeline, short
from fcqr.fitting.state import Fit
from fcqr.inference import FitInference, GroupInference
from fcqr.inference.covariance import Covariance, CovarianceSpec
from fcqr.inference.estimate import Estimate
from fcqr.panel import Panel
from fcqr.smoothing import BandwidthChoice
from fcqr.solvers.loss import CheckLoss, Loss, SquaredLoss

#: The one point of a linear model.
ONLY = np.zeros(1)


def linear_fit(fit: Fit, panel: Panel, **options: Any) -> Fit:
    """The fit of a ``panel`` without an index, in the groups and under the options of ``fit``."""
    return replace(
        fit,
        data=replace(fit.data, panel=panel),
        options=replace(fit.options, domain="point", bias=None, **options),
        bandwidths=(BandwidthChoice(np.inf),) * len(fit.group_names),
        direct_effects=(),
        steps=None,
    )


class Auxiliary:
    """Uncorrected regressions on the rows of ``fit``. All take the covariance of the first."""

    def __init__(self, fit: Fit) -> None:
        self._fit = replace(fit, effects=None)
        self._spec: CovarianceSpec | None = None

    def of(self, panel: Panel, loss: Loss | None = None) -> list[tuple[Estimate, Covariance]]:
        """Each group's coefficients, for the mean unless a ``loss`` is given."""
        source = self._source(panel, loss or SquaredLoss())
        self._spec = self._spec or self._covariance(source)
        return self._estimates(source, self._spec)

    def together(self, panel: Panel, responses: Floats) -> list[tuple[list[Estimate], Covariance]]:
        """The same for several ``responses``, under the most cautious of their covariances."""
        sources = [self._source(replace(panel, y=y), SquaredLoss()) for y in responses]
        spec = max(map(self._covariance, sources), key=lambda each: each.caution)
        groups = zip(*(self._estimates(source, spec) for source in sources), strict=True)
        return [([found for found, _ in each], each[0][1]) for each in groups]

    def _source(self, panel: Panel, loss: Loss) -> KernelInfluences:
        plain = {"dynamic": False, "entity_effects": "constant", "nearly_short": False}
        kind = (
            {"loss": "check", "q": loss.q} if isinstance(loss, CheckLoss) else {"loss": "squared"}
        )
        curves = pipeline.group_curves(linear_fit(self._fit, panel, **plain, **kind))
        return KernelInfluences(panel, curves, None)

    def _covariance(self, source: KernelInfluences) -> CovarianceSpec:
        fit, options = self._fit, self._fit.options
        name, lagged = short.covariance_for(options, options.cov_type), fit.has_lagged_response
        return FitInference(source, name, fit.clusters, options.cov_lags, lagged).covariance

    def _estimates(
        self, source: KernelInfluences, spec: CovarianceSpec
    ) -> list[tuple[Estimate, Covariance]]:
        panel, clusters = source.panel, self._fit.clusters
        clusters = np.arange(panel.n_entities) if clusters is None else clusters
        groups = (GroupInference(each, spec, ONLY, panel, clusters, True) for each in source.groups)
        return [(next(group.at(ONLY)), group.covariance) for group in groups]
