"""The sandwich: an estimate's error written as a sum of uncorrelated scores."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from fcqr._typing import Floats, Ints
from fcqr.inference.projection import Projection
from fcqr.solvers.jit import kernel
from fcqr.solvers.loss import Loss


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a regression's residuals were fitted on, and have therefore lost.

    Attributes
    ----------
    rows
        The group's rows among the regression's.
    overlaps
        Gives `sums_by` for the ``k`` shared columns, orthonormal once the effects are removed.
    regressors
        ``(d, r)``: each term's column, net of the other terms' and of the effects.
    lasting
        Whether it is the same at every point, so that what follows from it is worth keeping.
    """

    rows: Ints | slice
    overlaps: Callable[[Ints, int, Floats], Floats]
    regressors: Floats
    lasting: bool = False


def sums_by(code: Ints, count: int, values: Floats, columns: Floats) -> Floats:
    """``(count, k)``: the sums of ``values`` times ``columns`` ``(r, k)`` over rows of one code."""
    if columns.shape[1] <= 1:
        return np.reshape([np.bincount(code, values * c, count) for c in columns.T], (-1, count)).T
    table = sparse.csc_array((values, code, np.arange(len(code) + 1)), (count, len(code)))
    return np.asarray(table @ columns)


def moments_by(code: Ints, count: int, columns: Floats, weights: Floats) -> Floats:
    """``(2, d, count)``: weighted sums of ``columns`` ``(d, r)``, and of their squares, by code."""
    moments = np.zeros((2, len(columns), count))
    _add_moments(code, np.ascontiguousarray(columns), weights, moments)
    return moments


@kernel
def _add_moments(code: Ints, columns: Floats, weights: Floats, moments: Floats) -> None:
    """Neighbouring rows of one code are summed in registers, which `np.bincount` does not do."""
    for j in range(len(columns)):
        first = second = 0.0
        for r in range(len(code)):
            term = weights[r] * columns[j, r]
            first, second = first + term, second + term * columns[j, r]
            if r + 1 == len(code) or code[r + 1] != code[r]:
                moments[0, j, code[r]] += first
                moments[1, j, code[r]] += second
                first = second = 0.0


def dense_overlaps(shared: Floats) -> Callable[[Ints, int, Floats], Floats]:
    """`Fitted.overlaps` for the columns ``shared`` ``(k, r)``."""
    return partial(sums_by, columns=np.ascontiguousarray(shared.T))


@dataclass(frozen=True, eq=False)
class Regression:
    """The weighted least squares that an estimate equals to first order, over ``r`` rows.

    Attributes
    ----------
    rows
        The rows' positions in the sample.
    terms
        The positions of its coefficients among the group's terms.
    near, window
        The rows that estimate the errors' density, and their weights in that.
    incidental
        The mean leverage of the effects, over that window.
    weights, curvature
        Each row's weight in the loss, and in the loss's second derivative.
    resid, scale
        Its residual, exactly zero where the fit passes through it, and its error scale.
    errors
        Its weighted score, enlarged for what the effects have taken from it.
    """

    rows: Ints
    terms: Ints
    design: Projection
    weights: Floats
    curvature: Floats
    near: Ints | slice
    window: Floats
    resid: Floats
    errors: Floats
    scale: Floats
    loss: Loss
    incidental: float
    #: Called only by the covariances that need it.
    describe_fit: Callable[[], Fitted]
    #: Each row's leverage on the shared columns, where those are more than the design's.
    shared_leverage: Callable[[], Floats] | None = None
    #: What each row's score is enlarged by in sums over entities or periods.
    enlarged: Floats | float = 1.0

    @property
    def fitted(self) -> Fitted:
        return self.describe_fit()

    def moved(self, positions: Ints) -> Regression:
        """The same regression, in a sample that has its rows at ``positions``."""
        return replace(self, rows=positions[self.rows])


@dataclass(frozen=True, eq=False)
class Linearisation:
    """What each row adds to the error of ``d`` coefficients, before any covariance is chosen.

    Attributes
    ----------
    factor
        Row ``r`` adds ``factor[j] * response[j, r] * errors[r]`` to coefficient ``j``.
    independent
        ``(d, r)``: those terms in the form that suits independent rows.
    loading, bias
        As in `Influence`.
    """

    regression: Regression
    factor: Floats
    independent: Floats
    loading: Floats
    bias: Floats

    def sums(self, code: Ints, count: int) -> Floats:
        """``(d, count)``: the rows' terms by ``code``, with no allowance for their entity's effect.

        They suit sums over whole entities, from which that effect takes nothing.
        """
        regression, design = self.regression, self.regression.design
        errors = regression.errors * np.sqrt(np.maximum(design.retained, 0)) * regression.enlarged
        return moments_by(code, count, design.response, errors)[0] * self.factor[:, None]


@dataclass(frozen=True, eq=False)
class Influence:
    """The sampling error of an estimate of ``d`` coefficients.

    Attributes
    ----------
    rows, nobs
        The ``r`` rows that enter, by their positions in a sample of ``nobs``.
    loading
        ``(d, r)``: the error is about ``loading @ v`` for row errors ``v`` of equal variance.
    scores, by_row
        ``(d, units)``, for the covariance's units, which may be those rows. Products of scores,
        summed over units, estimate variances and covariances.
    bias
        ``(d,)``: the rough incidental-parameter bias, from estimating the entity effects. It
        counts as one more score, which every point shares.
    shift
        ``(d,)``: the part of that bias which is taken off the estimate instead.
    auxiliary
        Further sums that the covariance needs, each linear in the estimate and by term.
    """

    rows: Ints
    nobs: int
    loading: Floats
    scores: Floats
    by_row: bool
    bias: Floats
    shift: Floats
    auxiliary: tuple[Floats, ...] = ()

    @property
    def std_err(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("ju,ju->j", self.scores, self.scores) + self.bias**2))

    def times(self, factor: float | Floats) -> Influence:
        """The error of the estimate times ``factor``, one number or one for each term."""
        column = np.reshape(factor, (-1, 1))
        return replace(
            self,
            loading=self.loading * column,
            scores=self.scores * column,
            bias=self.bias * factor,
            shift=self.shift * factor,
            auxiliary=tuple((sums.T * factor).T for sums in self.auxiliary),
        )


def combine(parts: Iterable[Influence]) -> Influence:
    """The error of a sum of estimates, over all the sample's rows."""
    sums: list[Floats] = []
    for part in parts:
        terms = [part.bias, part.shift, *part.auxiliary]
        if not sums:
            loading = np.zeros((len(part.bias), part.nobs))
            scores = np.zeros_like(loading if part.by_row else part.scores)
        sums = [a + b for a, b in zip(sums, terms)] if sums else terms
        in_order = len(part.rows) == part.nobs and (part.rows[1:] > part.rows[:-1]).all()
        rows = slice(None) if in_order else part.rows
        for j in range(len(part.bias)):
            loading[j][rows] += part.loading[j]
            scores[j][rows if part.by_row else slice(None)] += part.scores[j]
    bias, shift, *auxiliary = sums
    return replace(
        part,
        rows=np.arange(part.nobs),
        loading=loading,
        scores=scores,
        bias=bias,
        shift=shift,
        auxiliary=tuple(auxiliary),
    )
