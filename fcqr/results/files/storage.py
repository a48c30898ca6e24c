"""Fits as trees of arrays and JSON values, and back.

The fields of the records are the file format. A field added later needs a default,
and one that is renamed needs a new format version with a migration.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import numpy as np
import pandas as pd

from fcqr._typing import Response
from fcqr._version import __version__
from fcqr.exceptions import FcqrWarning, OptionError
from fcqr.fitting.state import Fit
from fcqr.grouping import Grouping, Selection
from fcqr.inference import AverageEffects, Constancy, Pointwise
from fcqr.options import Options
from fcqr.panel import PanelData, decode_labels, encode_labels
from fcqr.panel.factors import Factors
from fcqr.panel.horizons import Leads
from fcqr.results.files import archive
from fcqr.results.files.migrations import migrate
from fcqr.results.numbers.estimates import Estimates
from fcqr.runtime import warn
from fcqr.smoothing import BandwidthChoice, Effects, EntityCurves, Shape

Content = Literal["fit", "quantiles", "horizons", "backtest"]
Tree = dict[str, Any]
Results = TypeVar("Results")

_RECORDS_BY_GROUP = {
    "pointwise": Pointwise,
    "quartiles": Pointwise,
    "averages": AverageEffects,
    "constancy": Constancy,
}


class Saved(NamedTuple):
    """What a file holds: its ``estimates``, and any further ``parts`` that its content needs."""

    content: Content
    estimates: list[Estimates]
    parts: Tree


def save(path: str | os.PathLike[str], content: Content, estimates: Sequence[Estimates]) -> None:
    """Write fits of one panel, with the numbers that they report."""
    _write(
        path, content, data=_data_tree(estimates[0].fit.data), fits=list(map(_fit_tree, estimates))
    )


def save_horizons(
    path: str | os.PathLike[str],
    data: PanelData,
    response: Response,
    paths: Mapping[int, Sequence[Estimates]],
    several: bool,
) -> None:
    """Write the panel once, with the fits by horizon and then by level."""
    fits = [_fit_tree(each) | {"horizon": h} for h, levels in paths.items() for each in levels]
    _write(path, "horizons", data=_data_tree(data), fits=fits, response=response, several=several)


def save_record(path: str | os.PathLike[str], content: Content, record: Mapping[str, Any]) -> None:
    """Write plain values, arrays and labels."""
    labels = {name: _labels_tree(v) for name, v in record.items() if isinstance(v, pd.Index)}
    _write(
        path, content, labels=labels, record={n: v for n, v in record.items() if n not in labels}
    )


def _write(path: str | os.PathLike[str], content: Content, **parts: Any) -> None:
    archive.write(path, {"written_by": __version__, "content": content} | parts)


def read(path: str | os.PathLike[str], build: Callable[[Saved], Results]) -> Results:
    """``build`` the results from what was written."""
    tree = archive.read(path)
    with archive.reporting_damage(path, tree.get("written_by")):
        migrate(tree)
        if (content := tree["content"]) == "backtest":
            labels = {
                n: decode_labels(v["description"], v["arrays"]) for n, v in tree["labels"].items()
            }
            return build(Saved(content, [], tree["record"] | labels))
        if content not in get_args(Content) or not tree["fits"]:
            raise ValueError("it holds no results")
        data = PanelData.from_state(tree["data"]["description"], tree["data"]["arrays"])
        if content != "horizons":
            return build(Saved(content, [_estimates(each, data) for each in tree["fits"]], {}))
        horizons = [int(each.pop("horizon")) for each in tree["fits"]]
        at = cache(Leads(data, tree["response"]).at)
        estimates = [_estimates(each, at(h)) for each, h in zip(tree["fits"], horizons)]
        parts = {name: tree[name] for name in ("response", "several")}
        return build(Saved(content, estimates, parts | {"data": data, "horizons": horizons}))


def _data_tree(data: PanelData) -> Tree:
    return dict(zip(("description", "arrays"), data.to_state()))


def _labels_tree(labels: pd.Index) -> Tree:
    return dict(zip(("description", "arrays"), encode_labels(labels)))


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _fit_tree(estimates: Estimates) -> Tree:
    fit = estimates.fit
    names = [f.name for f in dataclasses.fields(fit) if f.name not in ("data", "group_names")]
    tree = {name: _plain(getattr(fit, name)) for name in names}
    tree["factors"] = _plain(fit.data.factors)
    tree["group_names"] = _labels_tree(fit.group_names)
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
