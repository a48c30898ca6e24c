"""Results of each content as files, and back."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import numpy as np

from fcqr._typing import Response
from fcqr._version import __version__
from fcqr.estimates.fitted import Estimates
from fcqr.files import archive, legacy, schema
from fcqr.files.codecs import Tree
from fcqr.files.panels import read_panel, write_panel
from fcqr.fitting.state import Fit
from fcqr.panel import PanelData
from fcqr.panel.horizons import Leads

Content = Literal["fit", "quantiles", "horizons", "backtest", "backtests"]
Results = TypeVar("Results")

_BY_GROUP = ("pointwise", "quartiles", "averages", "constancy")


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


def save_backtest(path: str | os.PathLike[str], backtest: object) -> None:
    """Write its outcomes and forecasts."""
    _write(path, "backtest", record=schema.BACKTEST.write(backtest))


def save_backtests(path: str | os.PathLike[str], backtests: Mapping[int, object]) -> None:
    """Write those of each horizon."""
    records = [schema.BACKTEST.write(each) | {"horizon": h} for h, each in backtests.items()]
    _write(path, "backtests", records=records)


def _write(path: str | os.PathLike[str], content: Content, **parts: Any) -> None:
    archive.write(path, {"written_by": __version__, "content": content} | parts)


def read(path: str | os.PathLike[str], build: Callable[[Saved], Results]) -> Results:
    """``build`` the results from what was written."""
    tree = archive.read(path)
    with archive.reporting_damage(path, tree.get("written_by")):
        legacy.upgrade(tree)
        if (content := tree["content"]) == "backtest":
            return build(Saved(content, [], schema.BACKTEST.read(tree["record"])))
        if content == "backtests":
            records = {int(e.pop("horizon")): schema.BACKTEST.read(e) for e in tree["records"]}
            return build(Saved(content, [], {"records": records}))
        if content not in get_args(Content) or not tree["fits"]:
            raise ValueError("it holds no results")
        data = read_panel(tree["data"]["description"], tree["data"]["arrays"])
        if content != "horizons":
            return build(Saved(content, [_estimates(each, data) for each in tree["fits"]], {}))
        horizons = [int(each.pop("horizon")) for each in tree["fits"]]
        at = cache(Leads(data, tree["response"]).at)
        estimates = [_estimates(each, at(h)) for each, h in zip(tree["fits"], horizons)]
        parts = {name: tree[name] for name in ("response", "several")}
        return build(Saved(content, estimates, parts | {"data": data, "horizons": horizons}))


def _data_tree(data: PanelData) -> Tree:
    return dict(zip(("description", "arrays"), write_panel(data)))


def _fit_tree(estimates: Estimates) -> Tree:
    tree: Tree = schema.FIT.write(estimates.fit)
    tree["factors"] = schema.FACTORS.write(estimates.fit.data.factors)
    return tree | {"reported": schema.REPORTED.write(estimates.complete())}


def _estimates(tree: Tree, data: PanelData) -> Estimates:
    reported = schema.REPORTED.read(tree.pop("reported"))
    data = data.with_factors(schema.FACTORS.read(tree.pop("factors")))
    estimates = Estimates(Fit(data=data, **schema.FIT.read(tree)), reported, restored=reported)
    _check_shapes(estimates)
    estimates.release()
    return estimates


def _check_shapes(estimates: Estimates) -> None:
    fit, panel = estimates.fit, estimates.fit.data.panel
    count = len(fit.group_names)
    curves = (len(estimates.grid), len(fit.data.term_names))
    agree = (
        fit.grouping.labels.shape == (panel.n_entities,)
        and np.array_equal(np.unique(fit.grouping.labels), np.arange(count))
        and fit.grouping.evidence.shape == (panel.n_entities, count)
        and len(fit.bandwidths) == count
        and len(fit.further) == len(fit.data.further_indices)
        and len(fit.direct_effects) in (0, count)
        and (fit.effects is None or fit.effects.resid.shape == (panel.nobs,))
        and len(fit.effects.absorbed if fit.effects else ())
        == len(panel.absorbed) + fit.options.leaves_out + bool(fit.steps)
        and estimates.reported["coef"].shape == (count, *curves)
        and estimates.reported["fitted"].shape == (2, panel.nobs)
        and all(len(estimates.reported[name]) == count for name in _BY_GROUP)
        and all(group.std_err.shape == curves for group in estimates.pointwise())
    )
    if not agree:
        raise ValueError("its arrays do not fit together")
