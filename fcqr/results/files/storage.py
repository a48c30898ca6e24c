"""Fits as trees of arrays and JSON values, and back.

The fields of the records are the file format. A field added later needs a default,
and one that is renamed needs a new format version with a migration.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from fcqr._version import __version__
from fcqr.exceptions import FcqrWarning, OptionError
from fcqr.fitting.state import Fit
from fcqr.grouping import Grouping, Selection
from fcqr.inference import AverageEffects, Constancy, Pointwise
from fcqr.options import Options
from fcqr.panel import PanelData, decode_labels, encode_labels
from fcqr.panel.factors import Factors
from fcqr.results.files import archive
from fcqr.results.files.migrations import migrate
from fcqr.results.numbers.estimates import Estimates
from fcqr.runtime import warn
from fcqr.smoothing import BandwidthChoice, Effects, EntityCurves, Shape

Content = Literal["fit", "quantiles"]
Tree = dict[str, Any]

_RECORDS_BY_GROUP = {
    "pointwise": Pointwise,
    "quartiles": Pointwise,
    "averages": AverageEffects,
    "constancy": Constancy,
}


def save(path: str | os.PathLike[str], content: Content, estimates: Sequence[Estimates]) -> None:
    """Write fits of one panel, with the numbers that they report."""
    description, arrays = estimates[0].fit.data.to_state()
    tree = {
        "written_by": __version__,
        "content": content,
        "data": {"description": description, "arrays": arrays},
        "fits": [_fit_tree(each) for each in estimates],
    }
    archive.write(path, tree)


def read(path: str | os.PathLike[str]) -> tuple[Content, list[Estimates]]:
    """Read what ``save`` wrote."""
    tree = archive.read(path)
    with archive.reporting_damage(path, tree.get("written_by")):
        migrate(tree)
        data = PanelData.from_state(tree["data"]["description"], tree["data"]["arrays"])
        estimates = [_estimates(each, data) for each in tree["fits"]]
        if tree["content"] not in ("fit", "quantiles") or not estimates:
            raise ValueError("it holds no results")
        return tree["content"], estimates


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _fit_tree(estimates: Estimates) -> Tree:
    fit = estimates.fit
    names = [f.name for f in dataclasses.fields(fit) if f.name not in ("data", "group_names")]
    tree = {name: _plain(getattr(fit, name)) for name in names}
    tree["factors"] = _plain(fit.data.factors)
    tree["group_names"] = dict(zip(("description", "arrays"), encode_labels(fit.group_names)))
    tree["reported"] = {name: _plain(value) for name, value in sorted(estimates.complete().items())}
    return tree


def _estimates(tree: Tree, data: PanelData) -> Estimates:
    reported = tree.pop("reported")
    if factors := tree.pop("factors", None):
        data = data.with_factors(Factors(**factors))
    for name, record in _RECORDS_BY_GROUP.items():
        reported[name] = [record(**_tuples(fields)) for fields in reported[name]]
    if "controls" in reported:
        reported["controls"] = AverageEffects(**reported["controls"])
    if "preliminary" in reported:
        reported["preliminary"] = _entity_curves(reported["preliminary"])
    selection, names = tree["grouping"]["selection"], tree["group_names"]
    records = {
        "options": _options(tree["options"]),
        "preliminary": tree["preliminary"] and _entity_curves(tree["preliminary"]),
        "grouping": Grouping(
            **tree["grouping"] | {"selection": selection and Selection(**selection)}
        ),
        "effects": Effects(**tree["effects"]) if tree.get("effects") else None,
        "group_names": decode_labels(names["description"], names["arrays"]),
        "bandwidths": tuple(BandwidthChoice(**choice) for choice in tree["bandwidths"]),
        "shapes": tuple(Shape(**shape) for shape in tree.get("shapes", ())),
    }
    estimates = Estimates(Fit(data=data, **_tuples(tree) | records), reported, restored=reported)
    _check_shapes(estimates)
    return estimates


def _tuples(tree: Tree) -> Tree:
    return {name: tuple(item) if isinstance(item, list) else item for name, item in tree.items()}


def _entity_curves(tree: Tree) -> EntityCurves:
    return EntityCurves(**tree | {"bandwidth": BandwidthChoice(**tree["bandwidth"])})


def _options(tree: Tree) -> Options:
    options = Options(**tree | {"solver": "auto"})
    try:
        return dataclasses.replace(options, solver=tree["solver"])
    except OptionError:
        warn(
            f"These results used the solver {tree['solver']!r}, which is not installed. Stored "
            'numbers are unchanged; new ones will use solver="auto".',
            FcqrWarning,
        )
        return options


def _check_shapes(estimates: Estimates) -> None:
    fit, panel = estimates.fit, estimates.fit.data.panel
    count = len(fit.group_names)
    curves = (len(estimates.grid), len(fit.data.terms))
    agree = (
        fit.grouping.labels.shape == (panel.n_entities,)
        and np.array_equal(np.unique(fit.grouping.labels), np.arange(count))
        and fit.grouping.evidence.shape == (panel.n_entities, count)
        and len(fit.bandwidths) == count
        and len(fit.shapes) in (0, count)
        and (fit.effects is None or fit.effects.resid.shape == (panel.nobs,))
        and len(fit.effects.absorbed if fit.effects else ()) == len(panel.absorbed)
        and estimates.reported["coef"].shape == (count, *curves)
        and estimates.reported["fitted"].shape == (2, panel.nobs)
        and all(len(estimates.reported[name]) == count for name in _RECORDS_BY_GROUP)
        and all(group.std_err.shape == curves for group in estimates.pointwise())
    )
    if not agree:
        raise ValueError("its arrays do not fit together")
