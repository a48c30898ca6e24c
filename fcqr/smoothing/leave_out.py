r"""Quantiles in a short panel: each row's entity effect comes from the entity's other rows.

An effect that is fitted with a row follows that row's error, and draws a tail fit to the centre.
So, after Canay (2011), the effects come from least squares and are subtracted, and the rows are
pooled. But a row is left out of its own effect, and the pooled fit has the entities' means of its
columns (Mundlak 1978), so that only variation within entities counts.

The effects' noise still blurs how the errors' spread changes with a regressor. The residuals are
stretched by the factor that undoes this for normal errors with a location, a scale and a first
autocorrelation. ``docs/short_panels.rst`` has the formula, and what simulations show of others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.panel.arrays import Absorbed, Panel
from fcqr.panel.scaling import entity_medians, mean_traits, row_weights, typical_size
from fcqr.runtime import Runner
from fcqr.smoothing.estimator import Estimator
from fcqr.smoothing.global_fit import SPLINES, GlobalFit
from fcqr.smoothing.group_curve import PooledCurve
from fcqr.smoothing.groups import pooled_curves
from fcqr.smoothing.nuisance import GlobalEstimates
from fcqr.smoothing.records import DirectEffect
from fcqr.solvers.loss import SquaredLoss

# A larger stretch biases skewed errors' slopes by more than it mends normal ones'.
_MOST_STRETCH = 1.5
_CORRELATIONS = np.linspace(0, 0.8, 17)  # nearer to one, errors cannot be told from effects
_LARGEST = 10.0  # typical sizes, about six standard deviations, that least squares takes whole
_MOST_CLIPPINGS = 8  # each takes nearly all that an outlier still adds to the slopes
_ENTITIES_TO_A_MEAN = 4  # more means would begin to fit each entity, as its own effect does
_MOST_CELLS = 100  # of time effects and the like; each is one more mean
_DEPENDENT = 1e-6  # of a column's length


@dataclass(frozen=True, eq=False)
class _Group:
    """One group's part. Arrays are by row, or by entity.

    Attributes
    ----------
    y
        The response of the pooled fit.
    others, effects
        Each row's effect from the other rows, and each entity's from all of them.
    means
        ``(N, m)``: columns that span the entities' means.
    gain
        What a residual of least squares is multiplied by in ``y``, on average.
    blurred, kept
        The share of a slope's distance from the mean's that is left before the stretch, and after.
    """

    y: Floats
    others: Floats
    effects: Floats
    means: Floats
    gain: float
    blurred: float
    kept: float


class LeaveOut:
    """The pooled panel for the quantiles of ``panel``, in the groups ``labels``.

    ``known`` is the earlier solution of its global fit.

    Attributes
    ----------
    mean_fit
        Least squares with entity effects.
    pooled_fit
        The global fit of the pooled panel, whose entities are the groups. Its ``rows`` are those
        of ``panel``, and its last absorbed term has the entities' means.
    """

    def __init__(
        self,
        panel: Panel,
        labels: Ints,
        estimator: Estimator,
        runner: Runner,
        known: GlobalEstimates | None = None,
    ) -> None:
        self.panel, self._labels, self._runner = panel, labels, runner
        self.mean_fit = first = _mean_fit(panel, labels, estimator, runner)
        shared = _shared_part(first)
        self.groups = [_group(panel, first, k, shared) for k in range(first.count)]
        rows = np.concatenate(first.members)
        order = np.lexsort((panel.z[rows], first.group[rows]))
        starts = np.r_[0, np.cumsum([len(each) for each in first.members])]
        #: ``(N, m)``, and each entity's effect ``(N,)`` and each row's from the others ``(n,)``.
        self.means = np.zeros((len(labels), max(each.means.shape[1] for each in self.groups)))
        self.effects, self.others = np.empty(len(labels)), np.empty(panel.nobs)
        for k, each in enumerate(self.groups):
            self.means[labels == k, : each.means.shape[1]] = each.means
            self.effects[labels == k], self.others[first.members[k]] = each.effects, each.others
        pooled = self.with_means(panel, panel.entity).select(rows[order], starts)
        pooled = replace(pooled, y=np.concatenate([each.y for each in self.groups])[order])
        own = np.arange(first.count)
        self.pooled_fit = GlobalFit(pooled, own, estimator, runner, known, rows[order], first)

    def with_means(self, rows: Panel, entity: Ints) -> Panel:
        """Any ``rows`` with their ``entity``'s means, as the pooled panel has them."""
        return replace(rows, absorbed=(*rows.absorbed, Absorbed(self.means[entity])))

    def curves(
        self, bandwidths: Sequence[float], direct_effects: Sequence[DirectEffect] = ()
    ) -> list[PooledCurve]:
        """Each group's quantile curves."""
        return self._curves(self.pooled_fit, bandwidths, direct_effects)

    def mean_curves(self, bandwidths: Sequence[float]) -> list[PooledCurve]:
        """Each group's curves for the mean, whose error passes into the quantiles'."""
        return self._curves(self.mean_fit, bandwidths, ())

    def _curves(
        self, fit: GlobalFit, bandwidths: Sequence[float], direct: Sequence[DirectEffect]
    ) -> list[PooledCurve]:
        parts = fit.panel, fit.labels, fit.estimator
        return pooled_curves(*parts, bandwidths, self._runner, fit, fit.rows, direct)


def _mean_fit(panel: Panel, labels: Ints, estimator: Estimator, runner: Runner) -> GlobalFit:
    """Least squares, with gross outliers drawn in as by Huber's modified residuals."""
    mean = replace(estimator, loss=SquaredLoss(), domain=estimator.domain.of_mean, solver="auto")
    fit = GlobalFit(panel, labels, mean, runner, most_splines=SPLINES)
    for _ in range(_MOST_CLIPPINGS):
        resid = fit.effects().resid + (panel.y - fit.panel.y)
        resid = resid - entity_medians(panel, resid)[panel.entity]
        bound = _LARGEST * typical_size(resid)
        y = panel.y - (resid - np.clip(resid, -bound, bound))
        if np.abs(y - fit.panel.y).max() <= 0.01 * bound:
            break
        fit = GlobalFit(replace(panel, y=y), labels, mean, runner, most_splines=SPLINES)
    return fit


def _shared_part(fit: GlobalFit) -> Floats:
    """Each row's fitted value, less its entity's effect."""
    panel, effects = fit.panel, fit.effects()
    if fit.estimator.constant_effects:
        return np.asarray(panel.y - effects.resid - effects.entities[panel.entity])
    assert effects.curves is not None
    slopes = np.hstack([effects.curves[:, :, 0], effects.const])[fit.group]
    terms = np.einsum("nd,nd->n", np.hstack([panel.x, panel.const]), slopes)
    return np.asarray(terms + fit.nuisance.common(effects, panel.entity, panel))


def _group(whole: Panel, first: GlobalFit, code: int, shared: Floats) -> _Group:
    rows = first.members[code]
    panel = whole.take(np.flatnonzero(first.labels == code))
    entity, others = panel.entity, (panel.lengths - 1).astype(np.float64)
    weights = panel.entity_means(row_weights(panel))
    shared, clipped = shared[rows], first.panel.y[rows]
    effects, resid = panel.entity_means(clipped - shared), panel.within(clipped - shared)
    means, known = _entity_means(panel, first, code, shared)

    within = float(row_weights(panel) @ resid**2) / max(float(weights @ others), 1e-100)
    unexplained, between = np.zeros(len(effects)), np.inf
    if known is not None:  # or a part of the effects that a regressor predicts would stay in
        root = np.sqrt(weights * panel.lengths)
        unexplained = effects - known @ np.linalg.lstsq((known.T * root).T, effects * root)[0]
        bound = _LARGEST * typical_size(unexplained)
        squares = np.minimum(unexplained**2, bound**2) / (1 - known.shape[1] / len(effects))
        between = max(np.average(squares - within / panel.lengths, weights=root**2), 0.0)
    noise = within / between if between else np.inf  # of one row, in the effects' variance

    def trust(count: Floats) -> Floats:
        """Empirical Bayes: the weight of the mean of so many rows."""
        return np.asarray(count / np.maximum(count + noise, 1e-100))

    share, spare = trust(others), np.maximum(others, 1)
    from_others = (effects - (1 - share) * unexplained)[entity] - (share / spare)[entity] * resid
    # In errors' spreads: that of what is left of a row, and how it follows the row's own scale.
    spread = np.sqrt(1 + np.where(others > 0, share / spare, min(1 / max(noise, 1e-100), 1e4)))
    rho = _mean_correlation(panel, resid)
    follows = 1 - share * rho + share / spare * (rho - share * (rho + (1 - rho) / spare))
    follows = follows / np.sqrt(1 - rho) / spread**2
    information = weights * others + 1e-100
    blurred = float(np.average(follows, weights=information))
    usual = float(np.average(spread, weights=information))
    stretch = min(1 / max(blurred * usual, 1e-100), _MOST_STRETCH)
    factor = stretch * usual / spread
    return _Group(
        y=shared + factor[entity] * (panel.y - shared - from_others),
        others=from_others,
        effects=effects - (1 - trust(others + 1)) * unexplained,
        means=means,
        gain=float(np.average(factor * (1 + share / spare), weights=information)),
        blurred=blurred * usual,
        kept=blurred * usual * stretch,
    )


def _mean_correlation(panel: Panel, resid: Floats) -> float:
    """That of two of an entity's errors, under the autoregression that matches their variogram."""
    if panel.period is None or not panel.ordered:
        return 0.0
    order, entity, weights = panel.by_time(), panel.entity, row_weights(panel)
    period, resid, weights = panel.period[order], resid[order], weights[order]
    size = min(int(np.ptp(period)), 100) + 1  # further pairs share nothing
    pairs, squares = np.zeros((2, size))
    for step in range(1, int(panel.lengths.max())):
        first = np.flatnonzero(entity[step:] == entity[:-step])
        lag = np.minimum(period[first + step] - period[first], size - 1)
        pairs += np.bincount(lag, weights[first], size)
        squares += np.bincount(
            lag, weights[first] * (resid[first + step] - resid[first]) ** 2, size
        )
    lags = np.flatnonzero(pairs)
    if len(lags) < 2 or not squares.any():
        return 0.0
    powers = _CORRELATIONS[:, None] ** lags
    means = powers @ pairs[lags] / pairs.sum()
    nearest = squares[lags[0]] / pairs[lags[0]] / (squares.sum() / pairs.sum())
    ratios = (1 - powers[:, 0]) / (1 - means)
    return float(np.interp(-nearest, -np.minimum.accumulate(ratios), means))


def _entity_means(
    panel: Panel, first: GlobalFit, code: int, shared: Floats
) -> tuple[Floats, Floats | None]:
    """Columns that span the entities' means of all that varies within them, or of the most needed.

    If they span it all, the second result does too, with the columns that do not vary.
    """
    weights, splines = row_weights(panel), first.splines
    total = panel.entity_means(weights)[:, None]

    def means(columns: Floats) -> Floats:
        return np.asarray(mean_traits(panel, columns * weights[:, None]) / total)

    # Entities with fewer rows have noisier effects, and so may have another tail.
    plain = [means(np.column_stack([panel.x, panel.const, panel.controls, shared]))]
    plain.append(1 / panel.lengths[:, None])
    further: list[Floats] = []
    fixed = [np.ones((panel.n_entities, 1))]
    if splines.size > 1:
        basis = means(splines.basis.table(panel.z).T)
        (further if panel.index_varies else fixed).append(basis)
        for j, x in enumerate(panel.x.T):
            further.append(means((splines.basis_of(code, j).table(panel.z) * x).T))
    cells = [each.take(first.members[code]) for each in first.nuisance.uncentred_sets()]
    if few := sum(each.size for each in cells) <= _MOST_CELLS:
        for each in cells:
            further += [means((each.values * (each.level == k)).T) for k in range(each.n_levels)]
    base = _independent(np.hstack(fixed), np.empty((panel.n_entities, 0)))
    needed = _independent(np.hstack(plain), base)
    rest = _independent(np.hstack([needed, *further]), base)
    room = max(panel.n_entities // _ENTITIES_TO_A_MEAN - base.shape[1], 0)
    if few and rest.shape[1] <= room:
        return rest, np.hstack([base, rest])
    return rest[:, : max(room, needed.shape[1])], None


def _independent(columns: Floats, base: Floats) -> Floats:
    """Orthonormal columns for what each of ``columns`` in turn adds to the orthonormal ``base``."""
    found = np.empty((base.shape[1] + columns.shape[1], len(base)))
    found[: (count := base.shape[1])] = base.T
    for column in columns.T:
        left = column - column.mean() * bool(count)
        size = max(np.linalg.norm(left), _DEPENDENT * np.linalg.norm(column))
        for _ in range(2):  # once leaves too much rounding error
            left = left - found[:count] @ left @ found[:count]
        if (length := np.linalg.norm(left)) > _DEPENDENT * size:
            found[count], count = left / length, count + 1
    return found[base.shape[1] : count].T
