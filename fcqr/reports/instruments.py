"""What results say of a model's instruments."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import InferenceWarning, OptionError
from fcqr.panel.frames.labels import in_groups
from fcqr.reports import frames
from fcqr.runtime import one_blas_thread, warn
from fcqr.text import some

# Montiel Olea and Pflueger's (2013) bound for one instrument and a bias of a tenth; and, for a part
# of the rows, Staiger and Stock's rule.
_STRONG, _STRONG_IN_PART = 23.1, 10.0
THIRDS = ("low", "middle", "high")


def endogenous(estimates: Estimates) -> pd.Index:
    """The names of those terms."""
    data = estimates.fit.data
    return frames.term_index(data)[list(data.panel.endogenous)]


def strength_frame(estimates: Estimates) -> pd.DataFrame:
    found = np.moveaxis(estimates.strength(), -1, 0)
    columns = dict(zip(["statistic", *THIRDS], found))
    keys = [frames.group_index(estimates.fit), endogenous(estimates)]
    return frames.long_frame(keys, columns).set_index(["group", "term"])


def overidentification_frame(estimates: Estimates) -> pd.DataFrame:
    columns, groups = ["statistic", "df", "pvalue"], frames.group_index(estimates.fit)
    frame = pd.DataFrame(estimates.overidentification(), groups, columns, copy=True)
    if not frame["df"].all():
        warn(
            "The test of overidentification is NaN: it needs more instruments than endogenous "
            "terms, and there are as many.",
            InferenceWarning,
        )
    return frame.astype({"df": int})


def weak_set_frame(estimates: Estimates, alpha: float, q: float | None) -> pd.DataFrame:
    evidence, terms = estimates.instruments, estimates.fit.data.panel.endogenous
    if len(terms) > 1:
        raise OptionError(
            f"The Anderson-Rubin set is for one endogenous term, and the model has {len(terms)}: "
            f"{some(endogenous(estimates))}. See instrument_strength() for each."
        )
    at = estimates.domain.of_rows(np.zeros(1), q)
    found = (
        estimates.pointwise(at)
        if estimates.fit.options.estimator.loss_varies
        else estimates.averages()
    )
    near = np.array([[e.coef.ravel()[terms[0]], e.std_err.ravel()[terms[0]]] for e in found])
    with one_blas_thread():
        sets = evidence.anderson_rubin(float(at[0]), alpha, near)
    if (empty := np.array([not len(each) for each in sets])).any():
        warn(
            f"The Anderson-Rubin set is empty{in_groups(estimates.fit.group_names, empty)}, so its "
            "ends are NaN. The instruments disagree, or the effect is not constant.",
            InferenceWarning,
        )
    sets = [each if len(each) else np.full((1, 2), np.nan) for each in sets]
    groups = frames.group_index(estimates.fit).repeat(list(map(len, sets)))
    return pd.DataFrame(np.vstack(sets), groups, ["lower", "upper"])


def cautions(estimates: Estimates) -> Iterator[str]:
    """On weak instruments, if the model has any, and on equations without a solution."""
    fit = estimates.fit
    if not fit.data.panel.endogenous:
        return
    found, names = np.nan_to_num(estimates.strength()), fit.group_names
    for term, (whole, *thirds) in zip(endogenous(estimates), found.transpose(1, 2, 0), strict=True):
        if (weak := whole < _STRONG).any():
            yield (
                f"The instruments are weak for {term}{in_groups(names, weak)}: F is "
                f"{whole.min():.3g}, where {_STRONG:.0f} would do. The estimates may be biased, "
                "and their intervals too short. Report weak_instrument_set()."
            )
        elif (weak := (left := whole * estimates.relevance()) < _STRONG_IN_PART).any():
            yield (
                f"The instruments are weak for {term}{in_groups(names, weak)} at this quantile: "
                f"among the rows near it, F is about {left.min():.2g}. Report "
                "weak_instrument_set()."
            )
        elif thirds and (weak := np.min(thirds, axis=0) < _STRONG_IN_PART).any():
            where = " or ".join(k for k, f in zip(THIRDS, thirds) if f.min() < _STRONG_IN_PART)
            yield (
                f"The instruments are weak for {term}{in_groups(names, weak)} at {where} values of "
                f"{estimates.domain.name}, where F is {np.min(thirds):.3g}. Do not rely on the "
                "curve there."
            )
    if fit.effects and not fit.effects.holds:
        yield (
            "No solution of the estimating equations was found, so the estimates are NaN. Use a "
            "level nearer the median or fewer terms, or report weak_instrument_set()."
        )
