"""All that only earlier releases' results need: their trees, brought up to the current schema."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from fcqr._moved import bandwidth_in, covariance_in, options_in
from fcqr.files.codecs import Tree
from fcqr.panel.terms import direct_effect_asked


def upgrade(tree: Tree) -> None:
    """Apply, in place, each step from the file's version on."""
    for step in _STEPS[tree["version"] - 1 :]:
        step(tree)


def _from_version_1(tree: Tree) -> None:
    for fit in tree["fits"]:
        fit["options"] = options_in(fit["options"])
        for choice in (*fit["bandwidths"], *(step["bandwidth"] for step in _entity_curves(fit))):
            choice |= bandwidth_in(choice)


def _from_version_2(tree: Tree) -> None:
    """Version 3 only added keys, which the next step fills in."""


def _from_version_3(tree: Tree) -> None:
    """Up to version 3 a key could be absent, and the covariance was described in words."""
    if tree["content"] == "backtest":
        tree["record"] |= tree.pop("labels") | {"hindsight": []}
        return
    _upgrade_panel(tree["data"]["description"])
    for fit in tree["fits"]:
        _upgrade_fit(fit)


def _upgrade_panel(description: Tree) -> None:
    _fill(description, lost_entities=[], period_labels=None, weights_name=None, n_zero_weight=0)
    _fill(description, time_effects="none", lead=0, notes=[], feedback=[], factors=0)
    _fill(description, blanks=None, reads_index=False)
    _fill(description["design"], n_const=0, n_controls=0, absorbed=[], index=None)
    _fill(description["design"], instruments=None)
    for recipe in description["design"]["absorbed"]:
        _fill(recipe, terms=[], centred=[])
    _fill(description["clock"], stride=1, cut=None)
    description["direct"] = direct_effect_asked(description).name
    description["layout"] = {
        key: description.pop(key)
        for key in ("ordered", "index_is_time", "time_effects", "lead", "direct")
    } | {"endogenous": []}


def _upgrade_fit(fit: Tree) -> None:
    fit.update(global_fit=fit.pop("effects", None), direct_effects=fit.pop("shapes", []))
    _fill(fit, lagged=[], clusters=None, factors=None, further=[], steps=None)
    _fill(fit["options"], min_group_size="auto", group_alpha=0.05, effects_by_data=False)
    _fill(fit["options"], cov_lags=None, seed=0, automatic="", further_bandwidths=[])
    _fill(fit["options"], nearly_short=False)
    _fill(
        fit["global_fit"], absorbed=[], curves=None, splines=8, pooled=False, width=0.0, holds=True
    )
    _fill(fit["factors"], share=0.0, hold_curve=False)
    grouping, reported = fit["grouping"], fit["reported"]
    _fill(grouping, informative=None, homogeneity=None, counts=None, held_out=False, levels=None)
    _fill(grouping, shocks=None)
    _fill(grouping["selection"], criterion=None, pvalue=None)
    for curves in _entity_curves(fit):
        _fill(curves, problems=0, handovers=0)
    for average in (*reported["averages"], reported.get("controls")):
        _fill(average, moved=0.0)
    if "covariance" in reported:
        reported["covariance"] = covariance_in(*reported["covariance"])
    if "carriers" in reported:
        keys = "term", "at", "mass", "rows", "share", "entity"
        reported["influential"] = [
            [dict(zip(keys, values, strict=True)) for values in group]
            for group in reported.pop("carriers")
        ]


def _entity_curves(fit: Tree) -> Iterator[Tree]:
    return filter(None, (fit["preliminary"], fit["reported"].get("preliminary")))


def _fill(tree: Tree | None, **absent: object) -> None:
    if tree is not None:
        tree |= absent | tree


_STEPS: list[Callable[[Tree], None]] = [_from_version_1, _from_version_2, _from_version_3]
