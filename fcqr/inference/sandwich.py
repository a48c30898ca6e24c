"""The sandwich: an estimate's error written as a sum of uncorrelated scores."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy import uint64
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
    share
        Below one, the ``rows`` are a sample of the group's.
    """

    rows: Ints | slice
    overlaps: Callable[[Ints, int, Floats], Floats]
    regressors: Floats
    lasting: bool = False
    share: float = 1.0


def sums_by(code: Ints, count: int, values: Floats, columns: Floats) -> Floats:
    """``(count, k)``: the sums of ``values`` times ``columns`` ``(r, k)`` over rows of one code."""
    if columns.shape[1] <= 1:
        return np.reshape([np.bincount(code, values * c, count) for c in columns.T], (-1, count)).T
    table = sparse.csc_array((values, code, np.arange(len(code) + 1)), (count, len(code)))
    return np.asarray(table @ columns)


def squares_by(
    code: Ints, count: int, rows: Ints, columns: Floats, weights: Floats | None = None
) -> Floats:
    """Weighted sums of the squares of ``columns`` ``(d, r)``, by the ``code`` of their ``rows``."""
    squares = np.zeros((len(columns), count))
    given = np.empty(0) if weights is None else weights
    _add_squares(code, rows, np.ascontiguousarray(columns), given, squares)
    return squares


@kernel
def _add_squares(code: Ints, rows: Ints, columns: Floats, weights: Floats, squares: Floats) -> None:
    """Neighbouring rows of one code are summed in a register, which is far quicker than memory."""
    first, count = uint64(0), uint64(len(rows))
    while first < count:
        place, stop = code[uint64(rows[first])], first + uint64(1)
        while stop < count and code[uint64(rows[stop])] == place:
            stop += uint64(1)
        for j in range(len(columns)):
            total = 0.0
            for r in range(first, stop):
                total += (weights[r] if len(weights) else 1.0) * columns[j, r] * columns[j, r]
            squares[j, place] += total
        first = stop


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
    errors, summed
        Its weighted score, enlarged for what the effects have taken from it; and as it suits sums
        over whole entities, from which those take nothing.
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
    summed: Floats
    scale: Floats
    loss: Loss
    incidental: float
    #: Called only by the covariances that need it.
    describe_fit: Callable[[], Fitted]
    #: For a local fit, what its coefficients would be with these values of the window's response.
    refit: Callable[[Floats], Floats] | None = None
    #: Each row's leverage on the shared columns, where those are more than the design's.
    shared_leverage: Callable[[], Floats] | None = None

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
        Gives ``(d, r)``: those terms in the form that suits independent rows.
    loading
        As in `Influence`.
    bias
        ``(d,)``: the rough incidental-parameter bias, from estimating the entity effects.
    """

    regression: Regression
    factor: Floats
    independent: Callable[[], Floats]
    loading: Floats
    bias: Floats

    def sums(self, code: Ints, count: int) -> Floats:
        """``(d, count)``: the rows' terms by ``code``, which is given for the whole sample."""
        regression, sums = self.regression, np.zeros((len(self.factor), count))
        response = np.ascontiguousarray(regression.design.response)
        _add_terms(code, regression.rows, response, regression.summed, self.factor, sums)
        return sums


@kernel
def _add_terms(
    code: Ints, rows: Ints, response: Floats, errors: Floats, factor: Floats, sums: Floats
) -> None:
    for r in range(uint64(len(rows))):
        place = uint64(code[uint64(rows[r])])
        for j in range(uint64(len(factor))):
            sums[j, place] += factor[j] * errors[r] * response[j, r]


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
        ``(d,)``: a rough bias that stays in the estimate. It counts as one more score, which every
        point shares.
    cells, shocks
        For the two-way covariance: the scores by entity and period ``(d, C, T)``, and the
        `SlopeShocks.response`. For the others they are empty.
    """

    rows: Ints
    nobs: int
    by_row: bool
    loading: Floats
    scores: Floats
    bias: Floats
    cells: Floats
    shocks: Floats

    @property
    def std_err(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("ju,ju->j", self.scores, self.scores) + self.bias**2))

    def times(self, factor: float | Floats) -> Influence:
        """The error of the estimate times ``factor``, one number or one for each term."""
        return self._mapped(lambda values: (values.T * factor).T)

    def take(self, terms: Ints) -> Influence:
        """The error of some of the terms."""
        return self._mapped(lambda values: values[terms])

    def unknown(self, count: int) -> Influence:
        """The same layout for ``count`` terms that have no error."""
        return self._mapped(lambda values: np.full((count, *values.shape[1:]), np.nan))

    def _mapped(self, change: Callable[[Floats], Floats]) -> Influence:
        changed: dict[str, Any] = {name: change(getattr(self, name)) for name in BY_TERM}
        return replace(self, **changed)


#: The fields of `Influence` that are linear in the estimate, with a first axis over its terms.
BY_TERM = ("loading", "scores", "bias", "cells", "shocks")


def combine(parts: Iterable[tuple[float, Influence]]) -> Influence | None:
    """The error of a sum of multiples, over all the sample's rows; ``None`` if there are none."""
    found = None
    for weight, part in parts:
        if found is None:
            loading = np.zeros((len(part.bias), part.nobs))
            found = replace(
                part._mapped(np.zeros_like),
                rows=np.arange(part.nobs),
                loading=loading,
                scores=np.zeros_like(loading if part.by_row else part.scores),
            )
        _add_at(found.loading, part.rows, weight, np.ascontiguousarray(part.loading))
        units = part.rows if part.by_row else np.arange(part.scores.shape[1])
        _add_at(found.scores, units, weight, np.ascontiguousarray(part.scores))
        found.bias[:] += weight * part.bias
        for sums, cells in zip(found.cells, part.cells):  # by term, to spare memory
            sums += weight * cells
        found.shocks[:] += weight * part.shocks
    return found


@kernel
def _add_at(sums: Floats, places: Ints, weight: float, values: Floats) -> None:
    for j in range(len(sums)):
        for r in range(uint64(len(places))):
            sums[j, uint64(places[r])] += weight * values[j, r]


def stack(parts: Sequence[Influence]) -> Influence:
    """The error of several estimates' terms in turn, over all the sample's rows."""
    whole = [each for part in parts if (each := combine([(1.0, part)]))]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in whole]) for name in BY_TERM
    }
    return replace(whole[0], **joined)
