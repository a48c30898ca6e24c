"""What a fit warns about."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Floats
from fcqr.exceptions import (
    BoundaryWarning,
    DynamicBiasWarning,
    ExtremeQuantileWarning,
    FcqrWarning,
    InferenceWarning,
    ShortEntityWarning,
    SparseWindowWarning,
    TiesWarning,
)
from fcqr.fitting import dynamics, short
from fcqr.fitting.entity_effects import FEWEST_ROWS
from fcqr.fitting.requirements import must_vary, why_unidentified
from fcqr.fitting.state import Finding, Fit
from fcqr.inference.density import quantile_shift, share_lost
from fcqr.inference.residuals import absorbed_share
from fcqr.options import Options
from fcqr.panel import Panel, PanelData
from fcqr.panel.frames.labels import few, in_groups
from fcqr.panel.scaling import spread
from fcqr.runtime import warn
from fcqr.smoothing import BandwidthChoice, EntityCurves, PooledCurve
from fcqr.solvers.loss import CheckLoss

_FEWEST_TAIL_ROWS = 5  # with fewer beyond it, an entity's quantile is close to its extreme value
_TAIL = 0.2  # levels nearer to the median than this need no warning
_MOST_SHIFT = 0.1  # of the tail's share; a slope's bias is then a few per cent of the tail's effect
_MOST_TIED = 0.2  # about the share of rows from which the error density is estimated
_LEAST_BIAS = 0.01  # what the jackknife leaves below this is within its own error
_NOTABLE = 0.05  # widening that touches fewer of the rows than this stays in the plots' tails
_SHORT_ROWS_PER_TERM = 10  # the usual rule for a regression; the entity's effect is a term too
_MOST_DECADES = 35  # of a unit, either way; results hold to 40, and then variances leave the floats
_TOO_WIDE = 2.0  # times the chosen bandwidth, which quadruples the smoothing bias
# A function with a few turns moves the rank by so many places a step; here as shares of chance.
_TURNS, _LEAST_STEP, _MOST_STEP, _ROWS_FOR_RANKS = 16, 0.02, 0.3, 20_000
_PLACED = {
    "refined": "They stay in the fit, and are grouped by the terms that do vary.",
    "paper": "They stay in the fit, each in the group that fits it best.",
}


def on_fit(
    fit: Fit,
    usable: Bools | None,
    curves: Sequence[PooledCurve],
    windows: Sequence[Floats],
    effects_vary: bool,
) -> list[Finding]:
    """A fit's warnings and notes.

    The ``usable`` entities support fits of their own; it is ``None`` if no groups were sought.
    ``effects_vary`` is what the data showed, if they were asked.
    """
    findings = [*_on_units(fit.data), *_on_response(fit.data, fit.options)]
    findings += [*_on_index(fit.data), *_on_threshold(fit)]
    if usable is not None:
        findings += _on_entities(fit, usable)
        findings += _on_entity_curves(fit.preliminary) if fit.preliminary else []
        findings += _on_count(fit)
    findings += on_curves(fit, curves, windows) if curves else []
    findings += _on_dynamics(fit)
    findings += _on_entity_effects(fit, effects_vary)
    return findings


def on_curves(fit: Fit, curves: Sequence[PooledCurve], windows: Sequence[Floats]) -> list[Finding]:
    """Those of them that concern one index's curves."""
    return [*_on_pooled_curves(fit, curves, windows), *_on_terms(fit, curves)]


def on_oversmoothing(fit: Fit, advised: Sequence[float]) -> Iterator[Finding]:
    """A note where the caller's bandwidth is far wider than the ``advised`` one of a group."""
    given = fit.options.pooled_bandwidth
    if given != "cv" and given > _TOO_WIDE * min(advised) and fit.data.panel.n_terms:
        yield (
            None,
            f"Cross-validation would choose a pooled_bandwidth of {min(advised):.3g}"
            f"{in_groups(fit.group_names, [int(np.argmin(advised))])}. With a much wider one, the "
            "curves may miss bends that the intervals do not allow for.",
        )


def report_preliminary(data: PanelData, options: Options, curves: EntityCurves) -> None:
    """Give the warnings of the per-entity step."""
    lacking = _on_lacking(data, ~curves.usable, "They have no curves.")
    give([*_on_response(data, options), *lacking, *_on_entity_curves(curves)])


def give(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Give the warnings, and return their texts with those of the notes."""
    findings = list(findings)
    for category, message in findings:
        if category:
            warn(message, category)
    return tuple(message for _, message in findings)


def _on_index(data: PanelData) -> Iterator[Finding]:
    if data.index_name is not None and (data.reads_index or _is_function(data.panel)):
        yield (
            InferenceWarning,
            f"The response {data.response!r} is made from the index {data.index_name!r} of the "
            "same period, so holding the index fixed holds part of the outcome fixed, and the "
            "slopes are biased. Use the index's earlier value, or fit_horizons() from horizon 1.",
        )


def _is_function(panel: Panel) -> bool:
    """Whether the response's rank hardly moves between rows that are neighbours in the index."""
    rows = slice(None, None, max(panel.nobs // _ROWS_FOR_RANKS, 1))
    rank = pd.Series(panel.y[rows]).rank().to_numpy()
    steps = np.abs(np.diff(rank[np.argsort(panel.z[rows], kind="stable")])).mean()
    chance = np.abs(rank - rank.mean()).mean()
    return bool(steps < chance * np.clip(_TURNS / len(rank), _LEAST_STEP, _MOST_STEP))


def _on_threshold(fit: Fit) -> Iterator[Finding]:
    options = fit.options
    counts_groups = options.method == "paper" and fit.grouping.estimated
    if options.threshold != "auto" and not counts_groups:
        yield (
            FcqrWarning,
            f"threshold={options.threshold:g} had no effect on these estimates. It is no threshold "
            "in the index, but the noise floor of the ratio by which method='paper' counts groups. "
            "Leave it out. For slopes that jump at a threshold, use fit_thresholds().",
        )


def _on_units(data: PanelData) -> Iterator[Finding]:
    panel = data.panel
    terms = [*(data.term_names[j] for j in panel.terms.slopes), *data.control_names]
    regressors = [*(panel.terms[j] for j in panel.terms.slopes), *panel.control_terms]
    columns = [panel.y, *map(panel.column, regressors)]
    decades = np.log10([spread(panel, column[:, None])[0] for column in columns])
    extreme = np.abs(decades) > _MOST_DECADES
    if not extreme.any():  # a coefficient is in the response's units over its term's
        extreme = np.abs(decades - decades[0]) > _MOST_DECADES
        extreme[0] = extreme.any()
    if extreme.any():
        yield (
            InferenceWarning,
            "Standard errors, tests and entities' effects may be wrong, because the units of "
            f"{few(np.array([data.response, *terms])[extreme].tolist())} are too extreme to "
            "compute variances in. Rescale towards 1, and write missing values as NaN.",
        )


def _on_response(data: PanelData, options: Options) -> Iterator[Finding]:
    panel, loss = data.panel, options.estimator.loss
    if not isinstance(loss, CheckLoss):
        return
    name, level = options.estimator.domain.extreme_level(loss)
    tail, length = min(level, 1 - level), float(np.median(panel.lengths))
    if tail < _TAIL and tail * length < _FEWEST_TAIL_ROWS * (1 - 1e-9) and not options.leaves_out:
        nearest = min(math.ceil(1000 * _FEWEST_TAIL_ROWS / length - 1e-9) / 1000, _TAIL)
        # Twice the second-order term, which is about right from four rows to fifteen.
        lost = min(2 * share_lost(tail, 1 / length), 1)
        remedy = f"Use a level between {nearest:g} and {1 - nearest:g}, or a longer panel."
        if short.is_short(data, options):
            remedy = "Use entity_effects='leave-out'."
        yield (
            ExtremeQuantileWarning,
            f"At {name}={level:g} a typical entity has only {tail * length:.1f} of its {length:g} "
            "rows beyond the quantile, so groups and intervals are unreliable. The slopes are "
            f"biased towards the median's, by up to about {lost:.0%} of their distance from those. "
            + remedy,
        )
    (quantile,) = panel.order_statistics(panel.y, (panel.lengths - 1) * loss.q)
    tied = np.bincount(panel.entity, panel.y == quantile[panel.entity]) - 1
    constant = (tied == panel.lengths - 1) & (panel.lengths > 2)
    if tied.sum() > _MOST_TIED * panel.nobs:
        yield (
            TiesWarning,
            f"{tied.sum() / panel.nobs:.0%} of the values of {data.response!r} are tied at their "
            "entity's quantile. The fits are optimal, but the intervals assume a continuous "
            "response. For counts, add uniform noise between 0 and 1, or use PanelFCReg.",
        )
    elif constant.any():
        yield (
            TiesWarning,
            f"{data.response!r} is constant for {few(data.entities[constant])}, which pulls the "
            "curves of their group towards zero. Drop them if the values are placeholders.",
        )


def _on_entities(fit: Fit, usable: Bools) -> Iterator[Finding]:
    informative, outcome = fit.grouping.informative, _PLACED[fit.options.method]
    assert informative is not None
    yield from _on_lacking(fit.data, ~usable & informative, outcome)
    panel = fit.data.panel
    comparing = ~informative & panel.links_entities & (panel.lengths > 1)
    if comparing.any() and len(fit.group_names) > 1:
        yield (
            None,
            f"{comparing.sum()} entities whose terms never vary serve as a comparison for the rest "
            f"({few(fit.data.entities[comparing], 8)}). They could belong to any group, and were "
            "put in the largest.",
        )
    if len(silent := fit.data.entities[~informative & ~comparing]):
        yield (
            ShortEntityWarning,
            f"{len(silent)} of {len(usable)} entities say nothing about any term, being "
            f"too short or having terms that never vary ({few(silent, 8)}). "
            "They could belong to any group, and were put in the largest. membership marks them "
            "as not informative. Drop them to leave them out.",
        )


def _on_lacking(data: PanelData, lacking: Bools, outcome: str) -> Iterator[Finding]:
    if lacking.any():
        # Where entities are linked, these may be the comparison that identifies an effect.
        advice = "" if data.panel.links_entities else " Drop them to leave them out."
        yield (
            ShortEntityWarning,
            f"{lacking.sum()} of {len(lacking)} entities cannot be fitted alone "
            f"({few(data.entities[lacking], 8)}): they are too short, or {must_vary(data)} do "
            f"not vary enough within them. {outcome}{advice}",
        )


def _on_entity_curves(curves: EntityCurves) -> Iterator[Finding]:
    if curves.widened:
        yield (
            _widening(curves.widened, curves.bandwidth),
            f"{_percent(curves.widened)} of the points on the entities' own curves had too little "
            "data nearby, so the bandwidth was widened there. Raise bandwidth=, or trim or "
            "transform a sparse tail of the index.",
        )
    if end := _end_of_range(curves.bandwidth):
        yield _on_boundary("bandwidth", "entities' own curves", end)


def short_series(data: PanelData) -> str | None:
    """A clause, if the entities' rows are too few to place them in any but distant groups."""
    rows, terms = float(np.median(data.panel.lengths)), len(data.term_names)
    if rows > _SHORT_ROWS_PER_TERM * (terms + 1):
        return None
    return f"since a typical entity has only {rows:g} rows for {terms} term{'s' * (terms != 1)}"


def _on_count(fit: Fit) -> Iterator[Finding]:
    count, options = len(fit.group_names), fit.options
    if options.n_groups is None and 1 < count == options.max_groups < len(fit.data.entities):
        advice = (
            "Raise max_groups= to look further. If the count keeps rising, use heterogeneity()."
        )
        if reason := short_series(fit.data):
            advice = f"Do not rely on it, {reason}. Use fewer terms, or n_groups=1."
        yield (
            BoundaryWarning,
            f"The count of {count} groups is the largest that was tried. {advice}",
        )


def _on_pooled_curves(
    fit: Fit, curves: Sequence[PooledCurve], windows: Sequence[Floats]
) -> Iterator[Finding]:
    names = fit.group_names
    # The share of each group's rows that lie by a widened window, or else nothing.
    widened = np.array(
        [
            np.interp(curve.panel.z, fit.grid, used > h1.value).mean()
            for curve, used, h1 in zip(curves, windows, fit.bandwidths, strict=True)
        ]
    )
    if widened.any():
        cause = ", or the instruments say little," * bool(fit.data.panel.endogenous)
        yield (
            _widening(widened.max(), fit.bandwidths[0]),
            f"The index is sparse{cause} for {_percent(widened.max()).lower()} of the rows"
            f"{in_groups(names, widened > 0)}, so the bandwidth was widened there. Raise "
            "pooled_bandwidth=, or read the curves only where the index has data.",
        )
    if (lost := np.array([np.isnan(used).any() for used in windows])).any():
        yield (
            SparseWindowWarning,
            f"Some points of the curves{in_groups(names, lost)} are NaN, since the data cannot "
            "identify them. Use fewer groups or terms, or trim the index's tails.",
        )
    for end in ("narrowest", "widest"):
        at_end = np.array([_end_of_range(h1) == end for h1 in fit.bandwidths])
        if at_end.any():
            yield _on_boundary("pooled_bandwidth", f"curves{in_groups(names, at_end)}", end)


def _on_terms(fit: Fit, curves: Sequence[PooledCurve]) -> Iterator[Finding]:
    causes = [
        f"in group {name}, {why_unidentified(fit.data, curve)}"
        for name, curve in zip(fit.group_names, curves, strict=True)
        if not curve.identified.all()
    ]
    if causes:
        yield (
            SparseWindowWarning,
            f"Some coefficients are NaN: {'; '.join(causes)}. The others can be used.",
        )


def _on_dynamics(fit: Fit) -> Iterator[Finding]:
    options = fit.options
    if not fit.lagged:
        return
    if options.dynamic is False and dynamics.is_one_series(fit.data.panel):
        yield (
            None,
            "The estimates have no correction for dynamic bias. All entities share the regressors, "
            "so the jackknife of dynamic=True would add more error than it removes.",
        )
        return
    narrowest = min(choice.value for choice in fit.bandwidths)
    bias = dynamics.likely_bias(fit.data.panel, options, narrowest)
    if options.dynamic is True and abs(bias) < _LEAST_BIAS:
        return
    remedy = "Fit with dynamic=True and entity_effects='auto'"
    if not fit.data.found_feedback.dated:
        remedy = "Pass time= when building the model"
    elif options.dynamic is True and dynamics.further_effects(fit.data.panel)[1]:
        remedy = "Write further effects as C(entity):C(era), with eras of four periods or more,"
    yield (
        DynamicBiasWarning,
        f"A first lag's coefficient is likely to be biased by about {bias:.2g}, since "
        f"{dynamics.cause(fit.data, fit.lagged)}. The intervals and tests do not allow for that. "
        f"{remedy} to correct it.",
    )


def _on_entity_effects(fit: Fit, shown: bool) -> Iterator[Finding]:
    panel, estimator = fit.data.panel, fit.options.estimator
    chosen = "entity_effects" in fit.options.automatic.split() and not estimator.constant_effects
    if fit.options.cov_type == "paper" != fit.options.method and chosen and estimator.domain.degree:
        yield (
            None,
            "cov_type='paper' also changes the estimates: its formula is for entity effects that "
            "vary with the index, so they do. Other covariances need entity_effects='varying' to "
            "give the same curves.",
        )
    if fit.options.effects_by_data and not (shown or fit.options.leaves_out):
        yield (
            None,
            "Entity effects are constant: held-out periods show no sign that they vary.",
        )
    elif shown and not estimator.constant_effects:
        yield (
            None,
            "Entity effects vary with the index: that predicts held-out periods better.",
        )
    elif shown:
        yield (
            ShortEntityWarning,
            "The entity effects seem to vary with the index, which can bias the slopes. They were "
            f"held constant, since a typical entity has under {FEWEST_ROWS} rows. Compare the "
            "results at the median with those of entity_effects='varying'.",
        )
    if estimator.constant_effects or not estimator.domain.degree or fit.options.q is None:
        return
    q, bandwidth = fit.options.q, min(choice.value for choice in fit.bandwidths)
    tail = min(q, 1 - q)
    shift = quantile_shift(tail, absorbed_share(panel, estimator, bandwidth))
    if tail < _TAIL and shift > _MOST_SHIFT * tail:
        yield (
            ExtremeQuantileWarning,
            f"Entity effects that vary with the index pull this fit towards the median: expect "
            f"{tail + shift:.0%} of new outcomes beyond it, or more, in place of {tail:.0%}. The "
            "slopes are biased too. Use entity_effects='constant', or a level nearer the median.",
        )


def _end_of_range(choice: BandwidthChoice) -> str | None:
    if not len(choice.candidates):
        return None
    return {choice.candidates[0]: "narrowest", choice.candidates[-1]: "widest"}.get(choice.value)


def _widening(share: float, choice: BandwidthChoice) -> type[FcqrWarning] | None:
    """A warning if much was widened, or if it overrode a bandwidth that the caller gave."""
    return SparseWindowWarning if share >= _NOTABLE or not len(choice.candidates) else None


def _on_boundary(option: str, what: str, end: str) -> Finding:
    chosen = f"cross-validation chose its {end} bandwidth"
    if end == "widest":
        return None, f"The {what} are close to straight lines: {chosen}."
    meaning = f"The {what} may vary faster than the data can follow"
    return BoundaryWarning, f"{meaning}: {chosen}. For smoother ones, set {option}=."


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "Under 1%"
