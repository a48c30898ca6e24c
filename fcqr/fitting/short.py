"""Short panels: when they get one group and leave-out effects, and what a fit says of those."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fcqr._typing import CovType
from fcqr.exceptions import ExtremeQuantileWarning, InferenceWarning, OptionError
from fcqr.fitting.state import Finding, Fit
from fcqr.inference import COVARIANCES
from fcqr.options import Options
from fcqr.panel import PanelData
from fcqr.panel.frames.labels import in_groups
from fcqr.smoothing import LeaveOut
from fcqr.smoothing.entity import least_rows

#: Up to this many rows to a typical entity, and from this many entities, effects are left out.
MOST_ROWS, FEWEST_ENTITIES = 15, 30
_FURTHEST = 0.1  # the least share beyond a quantile at which the stretch was tried
_NOTABLE = 0.05  # of a slope's distance from the mean's; the stretch itself is no surer


def is_short(data: PanelData, options: Options, most_rows: int = MOST_ROWS) -> bool:
    """Whether the panel and the model suit leave-out effects."""
    panel = data.panel
    short = np.median(panel.lengths) <= most_rows and panel.n_entities >= FEWEST_ENTITIES
    return bool(short and not _obstacle(data, options))


def is_nearly_short(data: PanelData, options: Options) -> bool:
    """Whether constant effects leave so much more bias that the estimates would jump."""
    return is_short(data, options, 2 * MOST_ROWS - 1) and not is_short(data, options)


def _obstacle(data: PanelData, options: Options) -> str | None:
    if options.loss != "check":
        return "the mean, which noise in the effects does not bias"
    if data.factor_count or any(term.by_entity for term in data.panel.absorbed):
        return "factors, or controls on which each entity has its own coefficients"
    if data.panel.endogenous:
        return "instruments"
    if options.dynamic is True:
        return "the jackknife for a lagged response"
    return "cov_type='paper'" if options.cov_type == "paper" else None


def require_effects_suit(data: PanelData, options: Options) -> None:
    """Refuse entity effects that the model cannot have."""
    if options.leaves_out and (obstacle := _obstacle(data, options)):
        raise OptionError(
            f"entity_effects='leave-out' is not offered with {obstacle}. Leave entity_effects= out."
        )
    if data.panel.index_is_trait and options.entity_effects == "varying":
        raise OptionError(
            f"The index {data.index_name!r} is constant within every entity, so an entity's effect "
            "cannot vary with it. Leave entity_effects= out."
        )


def why_one_group(data: PanelData, options: Options) -> str | None:
    """A clause, if the count of groups is left open and the panel allows only one."""
    panel = data.panel
    if options.n_groups is not None:
        return None
    if panel.index_is_trait:
        return (
            f"{data.index_name} is constant within entities, so each shows one point of its curve"
        )
    if (longest := panel.lengths.max()) < (least := least_rows(panel, options.estimator)):
        return (
            "the series are too short to tell groups apart: that takes "
            f"{least} rows to an entity, and the longest has {longest}"
        )
    return None


def covariance_for(options: Options, name: CovType) -> CovType:
    """``name``, or the nearest that clusters by entity if an entity's rows share their errors."""
    kind = COVARIANCES.get(name)
    if not options.leaves_out or kind is None or kind.takes_clusters:
        return name
    return "two-way" if kind.across else "entity"


def on_leave_out(fit: Fit, pooled: LeaveOut) -> Iterator[Finding]:
    """The method, and the bias that it may leave."""
    options = fit.options
    yield (
        None,
        "The panel is short, so each row's entity effect comes from the entity's other rows, and "
        "the estimates allow for the noise in it. That takes the effects to be the same at all "
        "quantiles, but for what the entity's regressors predict.",
    )
    if (used := covariance_for(options, options.cov_type)) != options.cov_type:
        yield (
            InferenceWarning,
            f"cov_type={options.cov_type!r} became {used!r}, since leave-out effects make an "
            "entity's rows share their errors. To keep it, fit with entity_effects='constant'.",
        )
    name, level = options.estimator.domain.extreme_level(options.estimator.loss)
    kept, blurred = np.transpose([(each.kept, each.blurred) for each in pooled.groups])
    if (short := kept < 1 - _NOTABLE).any():
        yield (
            ExtremeQuantileWarning,
            f"The entities have too few rows for quantiles{in_groups(fit.group_names, short)}. In "
            f"a tail the slopes are biased towards the mean's, and lack about {1 - kept.min():.0%} "
            "of their distance from those. Skewed errors can bias the median's too. The intervals "
            "do not allow for that, but test_equality() still holds. Only more periods would help.",
        )
    elif min(level, 1 - level) < _FURTHEST - 1e-9 and blurred.min() < 1 - _NOTABLE:
        yield (
            ExtremeQuantileWarning,
            f"At {name}={level:g} the slopes may be biased towards the mean's, by up to about "
            f"{1 - blurred.min():.0%} of their distance from those, unless the errors are normal. "
            f"In so short a panel, use a level between {_FURTHEST:g} and {1 - _FURTHEST:g}.",
        )
