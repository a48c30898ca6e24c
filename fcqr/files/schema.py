"""Format 4: every key of a saved file, and the object that it becomes.

A class may change freely while this file gives it the same keys. A change to the keys needs a new
version once this one is released, and a step in `legacy`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fcqr.exceptions import FcqrWarning, OptionError
from fcqr.files.codecs import (
    INDEX,
    LABEL,
    PLAIN,
    TUPLE,
    Codec,
    each,
    optional,
    record,
    some_of,
)
from fcqr.fitting.state import Smoothing
from fcqr.fitting.steps import GroupSteps, Steps, Threshold
from fcqr.grouping import Grouping, Selection, Shocks
from fcqr.inference import AverageEffects, Constancy, CovarianceChoice, Influential, Pointwise
from fcqr.options import Options
from fcqr.panel.blanks import Blanks
from fcqr.panel.calendar.axis import Axis
from fcqr.panel.calendar.clock import Clock
from fcqr.panel.factors import Factors
from fcqr.panel.formulas.absorbed import Recipe
from fcqr.panel.formulas.design import DesignSpec, Factor
from fcqr.panel.formulas.expression import Node
from fcqr.panel.terms import DIRECT_EFFECT, KEYWORDS
from fcqr.runtime import warn
from fcqr.smoothing import BandwidthChoice, DirectEffect, EntityCurves, GlobalEstimates


def _options(solver: str, **others: Any) -> Options:
    options = Options(**others)
    try:
        return replace(options, solver=solver)
    except OptionError:
        warn(
            f"These results used the solver {solver!r}, which is not installed. Stored "
            'numbers are unchanged; new ones will use solver="auto".',
            FcqrWarning,
        )
        return options


# The panel. Its arrays are listed in `panels`.
_WHOLE, _TEXTS = Codec(int, int), each(Codec(str, str))
_AXIS = record(Axis, "kind freq tz whole_days")
_CLOCK = record(Clock, "count origin step packed stride cut", axis=_AXIS, labels=LABEL)
_EXPRESSION = Codec(Node.to_state, Node.from_state, "node")
_PART = Codec(list, lambda part: (int(part[0]), part[1]))  # a factor, and its column or weights
_FACTOR = record(Factor, "name", expression=_EXPRESSION, levels=LABEL)
_RECIPE = record(
    Recipe,
    "name by_entity listed",
    categories=each(each(_WHOLE)),
    numbers=each(_WHOLE),
    terms=_TEXTS,
    centred=TUPLE,
)
_DESIGN: Codec = record(
    DesignSpec,
    factors=each(_FACTOR),
    index=optional(_FACTOR),
    instruments=optional(Codec(lambda each: _DESIGN.write(each), lambda tree: _DESIGN.read(tree))),
    names=_TEXTS,
    columns=each(each(_PART)),
    n_const=_WHOLE,
    n_controls=_WHOLE,
    absorbed=each(_RECIPE),
)
#: What describes a `Panel`, and what a `PanelData` adds to that.
LAYOUT = record(
    dict,
    "ordered index_is_time time_effects",
    lead=_WHOLE,
    endogenous=each(_WHOLE),
    direct=Codec(lambda term: term.name, lambda name: KEYWORDS[name] if name else DIRECT_EFFECT),
)
SAMPLE = record(
    dict,
    "response formula reads_index",
    **dict.fromkeys(["index_name", "time_name", "weights_name"], LABEL),
    **dict.fromkeys(["n_dropped", "n_lag_dropped", "n_zero_weight"], _WHOLE),
    notes=_TEXTS,
    feedback=_TEXTS,
    factors=PLAIN.kept_as("factor_count"),
    axis=_AXIS,
    clock=optional(_CLOCK),
    design=_DESIGN,
    blanks=optional(
        record(
            Blanks,
            "entity position rows missing z weights matrix",
            label=INDEX,
            values=TUPLE,
            levels=TUPLE,
        )
    ),
)

# What a fit decided.
_BANDWIDTH = record(BandwidthChoice, "value candidates loss")
_ENTITY_CURVES = record(
    EntityCurves, "at mass coef usable widened problems handovers", bandwidth=_BANDWIDTH
)
_TREE = "linkage leaves deviation ratio threshold ratio_choice criterion pvalue"
FACTORS = optional(record(Factors, "paths loadings share hold_curve"))
_SMOOTHING = {
    "grid": PLAIN,
    "bandwidths": each(_BANDWIDTH),
    "direct_effects": each(record(DirectEffect, "knots flat")),
    "global_fit": optional(
        record(
            GlobalEstimates,
            "const controls periods entities resid curves splines pooled width holds",
            absorbed=TUPLE,
        )
    ).kept_as("effects"),
}
_GROUP_STEPS = record(
    GroupSteps,
    "tests curve_excess curve_pvalue",
    thresholds=each(record(Threshold, "at lower upper candidates statistic")),
)
FIT = record(
    dict,
    "problems handovers clusters",
    options=record(
        _options,
        "loss domain q trim method n_groups max_groups threshold bandwidth pooled_bandwidth kernel "
        "cov_type cov_lags bias entity_effects effects_by_data dynamic automatic min_group_size "
        "group_alpha seed solver n_jobs progress nearly_short",
        further_bandwidths=TUPLE,
    ),
    preliminary=optional(_ENTITY_CURVES),
    grouping=record(
        Grouping,
        "labels evidence outlying informative homogeneity counts held_out levels",
        selection=optional(record(Selection, _TREE)),
        shocks=optional(record(Shocks, "count share held_back trends")),
    ),
    group_names=INDEX,
    **_SMOOTHING,
    steps=optional(record(Steps, "count min_share direct", groups=each(_GROUP_STEPS))),
    further=each(record(Smoothing, "", **_SMOOTHING)),
    notes=TUPLE,
    lagged=TUPLE,
)

# The numbers that it has reported.
_POINTWISE = each(record(Pointwise, "coef coef_bc std_err dof at", reasons=TUPLE), list)
_AVERAGES = record(AverageEffects, "coef coef_bc std_err dof reason moved")
_OF_CURVES = {
    "pointwise": _POINTWISE,
    "quartiles": _POINTWISE,
    "averages": each(_AVERAGES, list),
    "constancy": each(record(Constancy, "statistic pvalue reason"), list),
    "covariance": record(CovarianceChoice, "name lags"),
}
REPORTED = some_of(
    "coef fitted prsquared uniform_critical dependence without_influential solved counts "
    "homogeneity within possible spread_test landmarks strength relevance overidentification",
    **_OF_CURVES,
    further=each(some_of("coef uniform_critical", **_OF_CURVES), list),
    direct=_POINTWISE,
    controls=_AVERAGES,
    influential=each(each(record(Influential, "term at mass rows share entity"), list), list),
    preliminary=_ENTITY_CURVES,
    tree=record(dict, _TREE),
    deviations=record(
        dict,
        "own own_variance shrunk shrunk_variance kept dof mean apart together together_dof trust "
        "count spread",
    ),
)

BACKTEST = record(
    dict,
    "response entity period weights actual levels values lead refits",
    entities=INDEX,
    periods=INDEX,
    hindsight=_TEXTS,
)
