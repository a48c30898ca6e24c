"""The kernel estimator with instruments."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from fcqr._typing import Floats
from fcqr.estimators.instruments import evidence
from fcqr.estimators.instruments.errors import InstrumentedErrors
from fcqr.estimators.kernel.influences import KernelInfluences
from fcqr.estimators.kernel.solution import KernelSolution
from fcqr.estimators.solution import InstrumentEvidence
from fcqr.exceptions import OptionError
from fcqr.smoothing.instrumented_fit import InstrumentedFit


class InstrumentedSolution(KernelSolution, InstrumentEvidence):
    """Its ``curves`` are instrumented ones."""

    def influences(self) -> KernelInfluences:
        bias = self._fit.options.bias
        return KernelInfluences(self._panel, self.curves, bias, errors=InstrumentedErrors)

    def strength(self) -> Floats:
        return evidence.strength(self._fit)

    @property
    def _whole(self) -> InstrumentedFit:
        assert isinstance(self.global_fit, InstrumentedFit)
        return self.global_fit

    def relevance(self) -> Floats:
        return np.array([self._whole.relevance(k) for k in range(self._whole.count)])

    def overidentification(self) -> Floats:
        return evidence.overidentification(self._fit, self._whole)

    def anderson_rubin(self, at: float, alpha: float, near: Floats) -> list[Floats]:
        return evidence.anderson_rubin(self._fit, self._estimator.loss_at(at), alpha, near)

    def program(self, group: int, at: float) -> NoReturn:
        self.global_program(at)

    def global_program(self, at: float | None) -> NoReturn:
        raise OptionError(
            "With instruments, the estimates solve estimating equations, which are not a convex "
            "program, so there is none to state. Each solution is checked against its equations."
        )
