"""The one route to every number: a value with each row's influence on it, and then a covariance.

Points, averages, controls and their contrasts are all an `Estimate`. They are added up or stacked
first, and clustered last, so that one quantity has one value and one error.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.inference.sandwich import Influence, combine, stack


@dataclass(frozen=True, eq=False)
class Estimate:
    """``d`` coefficients, plain and corrected, and the latter's error or why there is none."""

    coef: Floats
    coef_bc: Floats
    error: Influence | str

    def times(self, factor: float | Floats) -> Estimate:
        """By one number, or one for each term."""
        error = self.error if isinstance(self.error, str) else self.error.times(factor)
        return Estimate(self.coef * factor, self.coef_bc * factor, error)

    def take(self, terms: Ints) -> Estimate:
        """Some of its terms."""
        error = self.error if isinstance(self.error, str) else self.error.take(terms)
        return Estimate(self.coef[terms], self.coef_bc[terms], error)

    def followed_by(self, other: Estimate) -> Estimate:
        """Both estimates' terms. Those of one that has no error get NaN for it."""
        parts = self, other
        known = [part.error for part in parts if isinstance(part.error, Influence)]
        errors = [
            part.error if isinstance(part.error, Influence) else known[0].unknown(len(part.coef))
            for part in parts * bool(known)
        ]
        return Estimate(
            coef=np.concatenate([part.coef for part in parts]),
            coef_bc=np.concatenate([part.coef_bc for part in parts]),
            error=stack(errors) if errors else self.error,
        )


def total(parts: Iterable[Estimate]) -> Estimate:
    """The sum, taken part by part so that only one is in memory."""
    return weighted_total((1.0, part) for part in parts)


def weighted_total(parts: Iterable[tuple[float, Estimate]]) -> Estimate:
    """The same of a multiple of each."""
    values, reasons = [], []

    def errors() -> Iterable[tuple[float, Influence]]:
        for weight, part in parts:
            values.append((weight * part.coef, weight * part.coef_bc))
            if isinstance(part.error, str):
                reasons.append(part.error)
            else:
                yield weight, part.error

    error = combine(errors())
    coef, coef_bc = np.sum(values, axis=0)
    return Estimate(coef, coef_bc, reasons[0] if reasons or not error else error)


def between_fits(parts: Sequence[Estimate], weights: Floats) -> Estimate:
    """A contrast of groups or of quantile levels.

    Degrees of freedom come from a working model of the errors, under which two levels or groups
    move alike, so that it cancels in their difference. What is left in fact moves them apart,
    and the model for that is the one of their sum.
    """
    found, model = (total(map(Estimate.times, parts, each)) for each in (weights, np.abs(weights)))
    if isinstance(found.error, str) or isinstance(model.error, str):
        return found
    error = replace(found.error, loading=model.error.loading, shocks=model.error.shocks)
    return replace(found, error=error)
