"""A fit with steps: groups as for curves, then each group's thresholds one by one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from fcqr._typing import Floats, Ints
from fcqr.estimators.steps import evidence
from fcqr.estimators.steps.regimes import Regimes, candidates
from fcqr.estimators.steps.search import Search
from fcqr.estimators.steps.solution import StepSolution
from fcqr.exceptions import DataError, InferenceWarning, SparseWindowWarning
from fcqr.fitting import diagnostics, pipeline
from fcqr.fitting.grouper import Grouper
from fcqr.fitting.shocks import on_shocks
from fcqr.fitting.state import Finding, Fit
from fcqr.fitting.steps import LEVEL, MOST_THRESHOLDS, GroupSteps, Steps, Threshold
from fcqr.grouping.tree import by_falling_size
from fcqr.options import Options
from fcqr.panel import Panel, PanelData
from fcqr.panel.frames.labels import in_groups
from fcqr.panel.scaling import row_weights
from fcqr.runtime import one_blas_thread
from fcqr.solvers.jit import compile_notice

_MOST_MOVES = 2  # of entities to the group whose steps fit them; few move after the first


def estimate_steps(
    data: PanelData,
    options: Options,
    asked: Steps,
    known: pd.Series | None,
    clusters: pd.Series | None,
) -> Fit:
    """Fit the steps that are ``asked`` for. The other arguments are as in `pipeline.estimate`."""
    grouper = Grouper(data, options)
    with compile_notice(options.progress), one_blas_thread():
        fit, usable = pipeline.in_groups(grouper, known, None, clusters)
        fit, solution = _with_steps(fit, asked)
        shocks = fit.grouping.shocks
        # Groups that were formed net of shocks would only be blurred by residuals that hold them.
        movable = fit.grouping.estimated and not (shocks and (shocks.count or shocks.trends))
        for _ in range(_MOST_MOVES * movable):
            if (labels := _best_groups(fit, solution)) is None:
                break
            grouping = replace(fit.grouping, labels=by_falling_size(labels))
            former = labels[np.unique(grouping.labels, return_index=True)[1]]
            grouping = replace(grouping, evidence=grouping.evidence[:, former])
            fit = replace(fit, grouping=grouping, data=grouper.data_in(grouping.labels))
            fit, solution = _with_steps(replace(fit, effects=None), asked)
        findings = [*on_shocks(fit), *diagnostics.on_fit(fit, usable, (), (), False)]
        findings += solution.linear.findings()
        return replace(fit, notes=diagnostics.give([*findings, *_on_steps(fit, solution)]))


def _with_steps(fit: Fit, asked: Steps) -> tuple[Fit, StepSolution]:
    """Test for one more threshold in each group and locate it, for as long as any gets one."""
    panel, labels, count = fit.data.panel, fit.grouping.labels, len(fit.group_names)
    members = [np.flatnonzero(labels == k) for k in range(count)]
    found: list[list[Threshold]] = [[] for _ in members]
    tests: list[list[tuple[float, float]]] = [[] for _ in members]
    for stage in range(MOST_THRESHOLDS + 1):
        cuts = [np.array([each.at for each in own]) for own in found]
        solution = StepSolution(fit, Regimes(panel, labels, cuts, asked.direct))
        working = evidence.Working.of(panel, _residuals(solution), fit.options.estimator.loss)
        places = [
            candidates(panel.take(own), each, asked.min_share)[: panel.nobs * (len(each) == stage)]
            for own, each in zip(members, cuts, strict=True)
        ]
        if stage == MOST_THRESHOLDS:
            break
        verdicts = (
            evidence.one_more(fit, solution.regimes, working, places)
            if any(map(len, places))
            else []
        )
        for k in (k for k in range(count) if len(cuts[k]) == stage):
            tests[k].append(verdicts[k] if verdicts else (np.nan, np.nan))
            if tests[k][-1][1] <= LEVEL if asked.count is None else stage < asked.count:
                _require_room(fit, k, places[k], stage, asked)
                search = Search(
                    _problem(solution, k),
                    solution.regimes,
                    asked.min_share,
                    fit.options.estimator,
                    solution.runner,
                )
                found[k] = search.one_more(cuts[k])
        if max(map(len, found)) <= stage:
            break

    def of_group(k: int) -> GroupSteps:
        own, rows = panel.take(members[k]), panel.rows_of(members[k])
        rival = np.nan, np.nan
        if found[k]:
            slopes = solution.coef(k, own.z)[:, : panel.n_terms]
            near = evidence.Working(*(each[rows] for each in working))
            rival = evidence.against_curve(own, slopes, near, cuts[k], asked.min_share)
        return GroupSteps(tuple(found[k]), np.array(tests[k]), *rival)

    assert solution.linear.global_fit
    return replace(
        fit,
        steps=replace(asked, groups=tuple(map(of_group, range(count)))),
        grid=np.unique(np.concatenate([*cuts, [panel.z.max()]])),
        effects=solution.linear.global_fit.effects(),
        problems=fit.problems + solution.runner.problems,
    ), solution


def _residuals(solution: StepSolution) -> Floats:
    """Those of the linear fit, in the order of the caller's panel."""
    assert (whole := solution.linear.global_fit)
    return np.asarray(whole.effects().resid[np.argsort(whole.rows)])


def _problem(solution: StepSolution, code: int) -> Panel:
    """One group's rows, for its search. What it shares with other groups is held as it is."""
    whole, given = solution.linear.global_fit, solution.panel
    assert whole
    panel = replace(
        whole.panel,
        x=given.x[whole.rows],
        z=given.z[whole.rows],
        index_is_time=given.index_is_time,
        absorbed=whole.panel.absorbed[1:],
    )
    if whole.count > 1:
        direct, *others = whole.effects().absorbed
        effects = replace(whole.effects(), absorbed=[0 * direct, *others])
        y = panel.y - whole.nuisance.common(effects, panel.entity, whole.panel)
        own = tuple(replace(term, listed=False) for term in panel.absorbed if term.is_own)
        panel = replace(panel.bare(y), absorbed=own)
    return panel.take(np.flatnonzero(whole.labels == code))


def _require_room(fit: Fit, code: int, places: Floats, stage: int, asked: Steps) -> None:
    if not len(places):
        z = fit.data.panel.z[fit.grouping.labels[fit.data.panel.entity] == code]
        tied = np.unique(z, return_counts=True)[1].max() / len(z)
        raise DataError(
            f"There is no room for threshold number {stage + 1}{in_groups(fit.group_names, [code])}"
            f": each regime needs {asked.min_share:.1%} of the {len(z):,} rows, and more rows than "
            f"terms. The commonest value of {fit.data.index_name} has {tied:.0%} of them, which "
            "cannot be split. Lower min_share= or n_thresholds=."
        )


def _best_groups(fit: Fit, solution: StepSolution) -> Ints | None:
    """Each entity in the group whose steps fit it best, if that moves any and halves no group."""
    panel, labels, loss = fit.data.panel, fit.grouping.labels, fit.options.estimator.loss
    if not labels.any() or fit.options.leaves_out:
        return None
    x = np.hstack([panel.x, panel.const])
    parts = [
        np.nansum((x - x.mean(axis=0)) * solution.coef(k, panel.z), 1)
        for k in range(labels.max() + 1)
    ]
    whole = _residuals(solution) + np.array(parts)[labels[panel.entity], np.arange(panel.nobs)]
    weights = row_weights(panel)

    def losses(part: Floats) -> Floats:
        order = panel.order(resid := whole - part)
        levels = loss.centres(resid[order], weights[order], panel.starts)
        return panel.entity_means(weights * loss.value(resid - levels[panel.entity]))

    table = np.column_stack(list(map(losses, parts)))
    better = table.min(axis=1) < table[np.arange(len(labels)), labels] * (1 - 1e-9)
    best = np.where(better & ~fit.grouping.outlying, table.argmin(axis=1), labels)
    before, after = (np.bincount(each, minlength=len(parts)) for each in (labels, best))
    least = 1 if fit.options.min_group_size == "auto" else fit.options.min_group_size
    kept = (2 * after > before).all() and after.min() >= least
    return best if kept and (best != labels).any() else None


def _on_steps(fit: Fit, solution: StepSolution) -> Iterator[Finding]:
    assert fit.steps
    names, groups = fit.group_names, fit.steps.groups
    if (smooth := np.array([each.winner == "curve" for each in groups])).any():
        yield (
            InferenceWarning,
            f"A smooth curve predicts better than these steps{in_groups(names, smooth)}. They only "
            "approximate a gradual change, so do not report them as jumps. Use fit().",
        )
    slopes = [solution.coef(k, np.append(each.cuts, np.inf)) for k, each in enumerate(groups)]
    if (lost := np.array([np.isnan(each).any() for each in slopes])).any():
        yield (
            SparseWindowWarning,
            f"Some slopes are NaN{in_groups(names, lost)}: a term does not vary within a regime, "
            "or the effects absorb it there. Raise min_share=, or put it in const().",
        )
