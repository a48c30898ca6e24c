"""A group's errors as each loss sees them: their scores, and the loss's curvature."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import ClassVar

import numpy as np
from numpy import uint64

from fcqr._typing import Floats, Ints
from fcqr.inference import plugin
from fcqr.inference.density import effective_count, error_density, quantile_shift
from fcqr.inference.projection import project
from fcqr.inference.records import Unsupported
from fcqr.inference.residuals import Residuals, without_rounding, zero_tolerance
from fcqr.inference.sandwich import Fitted, Linearisation, Regression, dense_overlaps
from fcqr.panel.scaling import row_weights
from fcqr.smoothing import LocalProblem, serial
from fcqr.smoothing.design import columns_at
from fcqr.solvers.jit import kernel
from fcqr.solvers.loss import CheckLoss, Loss, SquaredLoss

_LEAST_RETAINED = 1e-8  # keeps a row that is fitted exactly from dividing by zero
_TIED = 1e-3  # residuals between two corners come in pairs that are equal but for rounding
# A window that expects fewer rows beyond the quantile takes the whole group's density. Its own
# would leave a small panel's tail without an average in one fit of six.
_FEWEST_BEYOND = 10
_MOST_LEVERAGE = 0.75  # past it, too few residuals are free to show a density


class Errors(ABC):
    """What all of one group's windows share. It is worked out once, so threads only read it."""

    #: Whether the variance of a row's score follows from the loss, and need not be estimated.
    known_squares: ClassVar[bool] = False

    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self.resid, self.scale = residuals, residuals.resid, residuals.scale
        self._tolerance = zero_tolerance(residuals.panel)
        self._scores: Floats | None = None

    @staticmethod
    def of(residuals: Residuals) -> Errors:
        """The errors under the loss of the ``residuals``."""
        return errors_under(residuals.estimator.loss)(residuals)

    def regression(self, problem: LocalProblem, terms: Ints) -> Regression:
        """The first-order form of one solved problem, whose curves are those of ``terms``."""
        rows, sampling = problem.rows, self.residuals.panel.weights
        weights = problem.kernel if sampling is None else problem.kernel * sampling[rows]
        resid, scale = without_rounding(problem.resid, self._tolerance), self.scale[rows]
        if not resid.any():
            raise Unsupported("the fit passes through every row in the window")
        curvature = self.curvature(weights, scale)
        starts, d = problem.starts, len(terms)
        design = project(problem.shared.T, problem.own.T, starts, curvature, d)

        def describe_fit() -> Fitted:
            basis, contrast = design.orthonormal()
            return Fitted(
                rows=slice(None),
                overlaps=dense_overlaps(basis),
                regressors=contrast[:, :d] @ basis[:d],
            )

        errors = weights * self.row_errors(resid, design.retained, problem.loss)
        return Regression(
            rows=rows,
            terms=terms,
            design=design,
            weights=weights,
            curvature=curvature,
            near=slice(None),
            window=weights,
            resid=resid,
            errors=errors,
            summed=errors * np.sqrt(np.maximum(design.retained, 0)),
            scale=scale,
            loss=problem.loss,
            incidental=float(np.sum(weights * design.leverage) / weights.sum()),
            describe_fit=cache(describe_fit),
            refit=lambda values: design.response @ (curvature * values),
        )

    def scores(self) -> Floats:
        """``(d, n)``: the rows' scores in a fit to the whole group, up to a factor by term."""
        if self._scores is None:
            scores = self.residuals.regressors * (
                self.centred() * row_weights(self.residuals.panel)
            )
            self._scores = scores - scores.mean(axis=1, keepdims=True)
        return self._scores

    def persistence(self) -> Floats:
        """``(d,)``: the autocorrelation of those scores, summed by period."""
        return serial.of_period_sums(self.residuals.panel, self.scores())

    def comovement(self) -> float:
        """The correlation of two entities' errors in one period."""
        errors = self.centred() / self.score_scale(self.scale)
        period, own = np.asarray(self.residuals.panel.period), errors @ errors
        sums, count = np.bincount(period, errors), np.bincount(period)
        most = count @ (count - 1) * own / len(errors)
        return float(np.clip((sums @ sums - own) / most, 0, 1)) if most else 0.0

    def centred(self) -> Floats:
        """The loss's slope at each residual. Where many rows tie, their signs are off centre."""
        resid = self.resid if self.residuals.unbent is None else self.residuals.unbent
        errors = self.slope(resid, self.residuals.estimator.loss)
        return np.asarray(errors - errors.mean())

    @staticmethod
    @abstractmethod
    def curvature(weights: Floats, scale: Floats) -> Floats:
        """The weighted loss's expected second derivative at each row, up to a constant."""

    @staticmethod
    @abstractmethod
    def score_scale(scale: Floats) -> Floats | float:
        """The spread of the score of a row with this error scale, up to a constant."""

    @classmethod
    def row_errors(cls, resid: Floats, retained: Floats, loss: Loss) -> Floats:
        """The loss's slope at each residual, as large as before the effects were fitted."""
        return cls.slope(resid, loss) / np.sqrt(np.maximum(retained, _LEAST_RETAINED))

    @staticmethod
    @abstractmethod
    def slope(resid: Floats, loss: Loss) -> Floats:
        """The loss's slope at each residual, up to a constant."""

    @staticmethod
    def at_vertex(resid: Floats, parameters: int) -> Floats:
        """Residuals as if the fit had chosen a corner among its optimal solutions."""
        return resid

    @abstractmethod
    def linearise(self, regression: Regression, signed: bool) -> Linearisation:
        """Each row's part in the error.

        ``signed`` asks for scores that carry the residuals' signs even where their variance is
        known, as they must to give covariances between fits whose residuals differ.
        """

    @abstractmethod
    def row_dof(self, loading: Floats) -> Floats:
        """The degrees of freedom of a variance from independent rows."""

    @abstractmethod
    def plug_in_moments(self, problem: LocalProblem) -> tuple[Floats, Floats]:
        """Each row's curvature and score variance, as appendix C.3 estimates them."""


class QuantileErrors(Errors):
    """Under the check loss a score is a sign, and the curvature is a density."""

    known_squares = True

    @staticmethod
    def curvature(weights: Floats, scale: Floats) -> Floats:
        return weights / scale

    @staticmethod
    def score_scale(scale: Floats) -> float:
        return 1.0

    @staticmethod
    def slope(resid: Floats, loss: Loss) -> Floats:
        return np.asarray(loss.q - 0.5 + np.sign(resid) / 2)

    def linearise(self, regression: Regression, signed: bool) -> Linearisation:
        design, weights, q = regression.design, regression.weights, regression.loss.q
        response = design.response
        own = float(np.average(design.leverage[regression.near], weights=regression.window))
        if regression.incidental > _MOST_LEVERAGE:
            if self.residuals.panel.weights is not None:
                raise Unsupported("the weights leave each entity too few rows for its effect")
            raise Unsupported("the entity effects use up nearly all the rows in the window")
        density = self._density(regression, response)
        # The score of a row that the fit passes through has variance near 1/12, not 1/4.
        spread = np.sqrt(q * (1 - q) * (1 - 2 * own / 3) * (1 - own)) / density
        loading, (sums, expected, squares) = np.empty(response.shape), np.zeros((3, len(response)))
        arrays = np.ascontiguousarray(response), weights, regression.errors
        _load(*arrays, spread, loading, sums, expected, squares)
        bias = sums * quantile_shift(q, regression.incidental) / density
        # The variance of a quantile's score is known; the signs supply only its correlations.
        if not squares.all():
            raise Unsupported("the fit passes through every row that carries the estimate")
        factor = spread * np.sqrt(expected / squares)
        return Linearisation(
            regression=regression,
            factor=factor,
            independent=lambda: (
                response * regression.errors * factor[:, None] if signed else loading
            ),
            loading=loading,
            bias=bias,
        )

    @staticmethod
    def at_vertex(resid: Floats, parameters: int) -> Floats:
        """A corner passes through a row for each parameter.

        Where effects are not unique, as with an even count at the median, the global fit stops
        between corners. Its many tiny residuals would raise the density by a sixth.
        """
        last = min(max(parameters, 1), len(resid)) - 1
        return without_rounding(resid, (1 + _TIED) * np.partition(np.abs(resid), last)[last])

    def row_dof(self, loading: Floats) -> Floats:
        return np.full(len(loading), np.inf)

    def plug_in_moments(self, problem: LocalProblem) -> tuple[Floats, Floats]:
        q = problem.loss.q
        if self.residuals.estimator.loss_varies:
            resid = without_rounding(problem.resid, self._tolerance)
            density = plugin.conditional_density(self.residuals.panel, resid)
        else:
            density = self._plug_in_density
        return density, np.full(len(density), q * (1 - q))

    @cached_property
    def _plug_in_density(self) -> Floats:
        return plugin.conditional_density(self.residuals.panel, self.resid)

    def _density(self, regression: Regression, response: Floats) -> Floats:
        rows, window, q = regression.near, regression.window, regression.loss.q
        thin = effective_count(window) * min(q, 1 - q) < _FEWEST_BEYOND
        if thin and np.isfinite(self.residuals.bandwidth):
            weights = row_weights(self.residuals.panel)
            whole = error_density(self.resid / self.scale, weights, q, emphasis=weights[None])
            return whole.repeat(len(response))
        if not window.all():
            rows, window = np.arange(len(regression.rows))[rows][window > 0], window[window > 0]
        return error_density(
            regression.resid[rows] / regression.scale[rows],
            window,
            q,
            emphasis=columns_at(response, rows) ** 2 * regression.curvature[rows],
        )


@kernel
def _load(
    response: Floats, weights: Floats, errors: Floats, spread: Floats,
    loading: Floats, sums: Floats, expected: Floats, squares: Floats,
) -> None:  # fmt: skip
    """Fill ``loading``. Sum the weighted ``response``, its squares, and the terms' squares."""
    for j in range(len(response)):
        first = second = third = 0.0
        for r in range(uint64(len(weights))):
            weighted, term = response[j, r] * weights[r], response[j, r] * errors[r]
            loading[j, r] = weighted * spread[j]
            first, second, third = first + weighted, second + weighted**2, third + term**2
        sums[j], expected[j], squares[j] = first, second, third


class MeanErrors(Errors):
    """Under squared loss a score is a residual, and the curvature is constant."""

    @staticmethod
    def curvature(weights: Floats, scale: Floats) -> Floats:
        return weights

    @staticmethod
    def score_scale(scale: Floats) -> Floats:
        return scale

    @staticmethod
    def slope(resid: Floats, loss: Loss) -> Floats:
        return resid

    def linearise(self, regression: Regression, signed: bool) -> Linearisation:
        design, count = regression.design, len(regression.terms)

        def independent() -> Floats:
            if regression.shared_leverage:
                shared = regression.shared_leverage()
            else:
                shared = regression.curvature * np.sum(design.orthonormal()[0] ** 2, axis=0)
            left = 1 - shared / np.maximum(1 - design.leverage, _LEAST_RETAINED)
            errors = regression.errors / np.sqrt(np.maximum(left, _LEAST_RETAINED))  # HC2
            return np.asarray(design.response * errors)

        return Linearisation(
            regression=regression,
            factor=np.ones(count),
            independent=independent,
            loading=design.response * (regression.weights * regression.scale),
            bias=np.zeros(count),
        )

    def row_dof(self, loading: Floats) -> Floats:
        """Satterthwaite's approximation."""
        variance = loading**2
        return np.asarray(variance.sum(axis=1) ** 2 / np.einsum("jr,jr->j", variance, variance))

    def plug_in_moments(self, problem: LocalProblem) -> tuple[Floats, Floats]:
        # The entity effects take their share from the errors and from the regressors.
        return np.ones(len(self.resid)), (self.resid / (1 - self.residuals.absorbed_share)) ** 2


_BY_LOSS: dict[type, type[Errors]] = {CheckLoss: QuantileErrors, SquaredLoss: MeanErrors}


def errors_under(loss: Loss) -> type[Errors]:
    """The class that models the errors under ``loss``."""
    return _BY_LOSS[type(loss)]
