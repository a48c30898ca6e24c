"""What a fit refuses."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fcqr._typing import Bools
from fcqr.exceptions import DataError, OptionError
from fcqr.fitting.factors import shared_terms
from fcqr.grouping import least_pvalue
from fcqr.options import Options
from fcqr.panel import PanelData
from fcqr.panel.frames.labels import few
from fcqr.panel.scaling import centred
from fcqr.smoothing import EntitySmoother, GlobalFit, PooledCurve


def require_instruments_suit(data: PanelData, options: Options) -> None:
    """Refuse what a model with instruments cannot have. The ``options`` are the caller's."""
    panel = data.panel
    obstacles = {
        "vary()": panel.further_indices,
        panel.direct.name: panel.direct.name,
        "factors=": data.factor_count,
        f"entity_effects={options.entity_effects!r}": options.domain == "index"
        and options.entity_effects == "varying",
        "the paper's method or covariance": "paper" in (options.method, options.cov_type),
        f"solver={options.solver!r}": options.solver != "auto",
    }
    for obstacle in (text for text, present in obstacles.items() if present and panel.endogenous):
        raise OptionError(f"Instruments are not offered with {obstacle}. Leave that out.")


def refuse_with_instruments(data: PanelData, what: str) -> None:
    """Refuse ``what`` would take an endogenous regressor as exogenous."""
    if data.panel.endogenous:
        raise OptionError(
            f"{what} have no meaning in a model with instruments, whose endogenous regressors move "
            "with its errors. For those, fit the model without the bracket."
        )


def require_entities(data: PanelData, smoother: EntitySmoother, n_groups: int) -> None:
    """Refuse a panel with too few entities that support a fit of their own."""
    total, usable = data.panel.n_entities, int(smoother.usable.sum())
    if not usable:
        raise _no_entity_fits(data, smoother)
    if n_groups > usable:
        detail = "" if usable == total else f", of which {usable} support a fit of their own"
        raise OptionError(
            f"n_groups={n_groups} is too many: the number of entities is {total}{detail}. "
            f"Give at most {usable}."
        )


def _no_entity_fits(data: PanelData, smoother: EntitySmoother) -> DataError:
    return DataError(
        f"The series are too short to tell groups apart. An entity needs at least "
        f"{smoother.least_rows} rows over which {must_vary(data)} vary independently, and none "
        f"has them (the longest has {data.panel.lengths.max()} rows). "
        "Use fewer terms or a longer panel, pool the entities with n_groups=1, or give known "
        "groups with groups=."
    )


def require_curves_to_compare(data: PanelData, options: Options) -> None:
    """Refuse several latent groups where the index is constant within entities."""
    if data.panel.index_is_trait and (options.n_groups or 1) > 1:
        raise DataError(
            f"The index {data.index_name!r} is constant within every entity, so each shows one "
            "point of its curve, and groups cannot be told apart. Leave n_groups= out, or give "
            "known groups with groups=."
        )


def require_search(
    data: PanelData, smoother: EntitySmoother, informative: Bools, options: Options
) -> None:
    """Refuse a search for groups that the panel cannot support."""
    if data.panel.lengths.max() < smoother.least_rows or not informative.any():
        raise _no_entity_fits(data, smoother)
    count, total, size = options.n_groups, int(informative.sum()), options.min_group_size
    detail = "" if informative.all() else f", of which {total} say anything about the terms"
    entities = f"the number of entities is {len(informative)}{detail}"
    if count and count > total:
        raise OptionError(f"n_groups={count} is too many: {entities}. Give at most {total}.")
    if size != "auto" and size * (count or 1) > total:
        raise OptionError(
            f"min_group_size={size} is too large{f' for {count} groups' * bool(count)}: "
            f"{entities}. Give at most {total // (count or 1)}."
        )
    if count is None and options.group_alpha < (least := least_pvalue(data.panel)):
        raise OptionError(
            f"group_alpha={options.group_alpha:g} could never admit a group: with this many "
            f"periods the least p-value is {least:.3g}. "
            f"Give at least {math.ceil(1e3 * least) / 1e3}."
        )


def require_identified(
    data: PanelData, curves: Sequence[PooledCurve], names: pd.Index | None
) -> None:
    """Refuse a given group whose ``curves`` even the widest window cannot identify.

    There are no ``names`` for the whole panel as one group.
    """
    for k, curve in enumerate(curves):
        if not curve.identified.all():
            cause = why_unidentified(data, curve)
        elif np.isnan(curve.windows(np.array([curve.panel.z.mean()]))).all():
            cause = (
                f"its {curve.panel.nobs} rows are too few, or {must_vary(data)} do not vary "
                "independently within its entities"
            )
        else:
            continue
        if names is None:
            raise DataError(f"The panel's curves cannot be estimated: {cause}. Use fewer terms.")
        raise DataError(
            f"The curves of group {few([names[k]])} cannot be estimated: {cause}. Merge the "
            "group with another, or drop the term."
        )


def require_global_identified(data: PanelData, global_fit: GlobalFit) -> None:
    """Refuse controls, and the terms of a single group, that the rest of the model absorbs."""
    terms, controls = global_fit.identified
    lost = [name for name, free in zip(data.control_names, controls) if not free]
    if global_fit.count == 1:
        lost += [name for name, free in zip(data.term_names, terms[0]) if not free]
    if unmoved := [data.term_names[j] for j in data.panel.endogenous if data.term_names[j] in lost]:
        raise DataError(
            f"{few(unmoved)} cannot be estimated: {_absorbers(data)} together absorb all that the "
            "instruments predict of it. Use other instruments, or remove what absorbs them."
        )
    if lost:
        raise DataError(
            f"{few(lost)} cannot be estimated: {_absorbers(data)} together absorb all of its "
            "variation. Remove it, or what absorbs it."
            + "".join(
                f" Beside {data.term_names[j]}, a regressor far from zero needs center()."
                for j in data.panel.terms.intercepts
            )
        )


def require_apart_from_factors(data: PanelData) -> None:
    """Refuse terms that are common shocks themselves."""
    if data.factors and (lost := shared_terms(data.panel)):
        raise DataError(
            f"{few(data.term_names[j] for j in lost)} cannot be estimated beside factors, "
            "which absorb it. It follows one path in time that all the entities share, "
            "so it is a common shock itself. Remove it, or leave factors= out."
        )


def _absorbers(data: PanelData) -> str:
    timed = {"none": "", "common": ", the time effects", "group": ", the group's time effects"}
    absorbed = "".join(f", {name}" for name in data.absorbed_names)
    absorbed += ", the factors" * bool(data.factors)
    return f"the entity effects{timed[data.panel.time_effects]}{absorbed} and the other terms"


def why_unidentified(data: PanelData, curve: PooledCurve) -> str:
    lost, terms = ~curve.identified, np.array(data.term_names)
    columns = np.column_stack([curve.panel.variation(term) for term in curve.panel.terms])
    fixed = lost & ~centred(curve.panel, columns).any(axis=0)
    if fixed.any():
        return f"{few(terms[fixed].tolist())} does not vary within any of its entities"
    if np.isin(np.flatnonzero(lost), curve.panel.endogenous).any():
        return f"the instruments do not move {few(terms[lost].tolist())} there"
    return f"{_absorbers(data)} absorb {few(terms[lost].tolist())} there"


def must_vary(data: PanelData) -> str:
    return "the terms" if data.index_name is None else "the terms and the index"
