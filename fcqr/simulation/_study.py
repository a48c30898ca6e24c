"""Running a study, and averaging its replications."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import fields
from numbers import Integral
from typing import Any, get_args

import pandas as pd
from joblib import Parallel, delayed

from fcqr._typing import Method, Progress
from fcqr._version import __version__
from fcqr.exceptions import FcqrError, OptionError
from fcqr.options import Options, check_choice, check_count, reject_unknown
from fcqr.runtime import shows_progress
from fcqr.simulation._design import Design
from fcqr.simulation._measures import MEASURES, SCORES, measure
from fcqr.simulation._store import Rows, Store

_KEYS = ("name", "q", "replication", "method")
_SET_BY_THE_STUDY = {"loss", "domain", "q", "trim", "method", "n_jobs", "progress"}


def run_study(
    designs: Design | Iterable[Design],
    replications: int = 200,
    *,
    methods: Method | Iterable[Method] = ("refined", "paper"),
    fit_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> pd.DataFrame:
    """Fit :class:`~fcqr.PanelFCQuantReg` to many simulated panels, and score each fit.

    Parameters
    ----------
    designs : Design or iterable of Design
        The cells of the study, such as ``paper_designs()``.
    replications : int
        Panels per design. Every design gets its first replication before any gets its
        second, so an unfinished study is balanced.
    methods : {"refined", "paper"} or several
        The methods to fit to each panel.
    fit_options : mapping, optional
        Further options of ``fit``, such as ``{"max_groups": 8}``.
    seed : int
        With a design's name and the replication's number, it fixes the panel drawn.
    store : path, optional
        A directory that gets each replication as it finishes. Called again, the study
        runs only what is missing. A store made with other settings is refused.
    n_jobs : int, optional
        Worker processes; ``None`` uses all cores. Under
        ``joblib.parallel_config(backend="dask")`` the work goes to the cluster. Neither
        changes the results.
    progress : {"auto", True, False}
        Whether to show a bar; ``"auto"`` does in a terminal or notebook.

    Returns
    -------
    DataFrame
        A row per design, replication and method. Beside ``name``, the design's settings,
        ``q``, ``replication`` and ``method``, it has:

        ====================  ==========================================================
        ``true_groups``       the true number of groups
        ``n_groups``          the number found
        ``nmi``               normalised mutual information with the true groups
        ``purity``            falls when true groups are merged
        ``inverse_purity``    falls when true groups are split
        ``rmse_oracle``       error of the pooled curves, given the true groups
        ``rmse_preliminary``  error of the curves of the entities that have their own
        ``rmse_post``         error of the pooled curves, given the groups found
        ``warnings``          how many warnings the fit gave; they are not shown
        ====================  ==========================================================
    """
    cells = _check_designs(designs)
    replications = check_count("replications", replications)
    chosen = _check_methods(methods)
    options = _check_fit_options(fit_options or {})
    Options(q=0.5, n_jobs=n_jobs, progress=progress)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise OptionError(f"seed={seed!r} is not valid. Give a whole number of 0 or more.")

    settings = {"version": __version__, "seed": int(seed), "methods": sorted(chosen)}
    disk = None if store is None else Store(store, settings | options)
    done = {cell.name: disk.open(cell, replications) if disk else {} for cell in cells}
    tasks = [
        delayed(_replicate)(position, cell, number, seed, chosen, options)
        for number in range(replications)
        for position, cell in enumerate(cells)
        if number not in done[cell.name]
    ]
    # One task to a batch, so that no finished replication waits in a worker's memory.
    finished = Parallel(n_jobs or -1, return_as="generator_unordered", batch_size=1)(tasks)
    if shows_progress(progress):
        from tqdm import tqdm

        total = len(cells) * replications
        finished = tqdm(finished, "Replications", total, initial=total - len(tasks))
    for position, number, rows in finished:
        if disk:
            disk.save(cells[position], number, rows)
        done[cells[position].name][number] = rows

    records = [
        {"name": cell.name, **cell.settings, "q": cell.q, "replication": number, **row}
        for cell in cells
        for number in range(replications)
        for row in sorted(done[cell.name][number], key=lambda row: chosen.index(row["method"]))
    ]
    described = dict.fromkeys(name for cell in cells for name in cell.settings)
    return pd.DataFrame(records, columns=[_KEYS[0], *described, *_KEYS[1:], *MEASURES])


def summarize(study: pd.DataFrame, by: str | Iterable[str] = ("name", "method")) -> pd.DataFrame:
    """Average a study's measures over replications, with their Monte Carlo errors.

    Parameters
    ----------
    study : DataFrame
        What :func:`run_study` returned.
    by : str or several
        The columns that define a row of the summary.

    Returns
    -------
    DataFrame
        ``replications``; ``right_count``, the share of fits with the true number of groups;
        and the means of NMI, both purities and the three RMSEs. Each has its standard
        error beside it, in a column that ends in ``_se``.
    """
    keys = [by] if isinstance(by, str) else list(by)
    for key in keys:
        check_choice("by", key, tuple(study.columns))
    scores = study.assign(right_count=(study["n_groups"] == study["true_groups"]).astype(float))
    cells = scores.groupby(keys, sort=False, dropna=False)
    columns = {"replications": cells.size()}
    for name in ("right_count", *SCORES):
        columns[name], columns[f"{name}_se"] = cells[name].mean(), cells[name].sem()
    return pd.DataFrame(columns)


def _replicate(
    position: int,
    design: Design,
    number: int,
    seed: int,
    methods: list[Method],
    options: dict[str, Any],
) -> tuple[int, int, Rows]:
    try:
        rows = measure(design.sample(number, seed=seed), design.q, methods, options)
    except FcqrError as error:
        raise type(error)(f"In replication {number} of {design.name!r}: {error}") from error
    return position, number, rows


def _check_designs(designs: Any) -> list[Design]:
    cells = list(designs) if isinstance(designs, Iterable) else [designs]
    if not cells or not all(isinstance(cell, Design) for cell in cells):
        raise OptionError("Give one Design or a list of them, such as paper_designs().")
    name, count = Counter(cell.name for cell in cells).most_common(1)[0]
    if count > 1:
        raise OptionError(f"{count} designs are named {name!r}. Give each a name of its own.")
    for cell in cells:
        if taken := sorted(set(cell.settings) & {*_KEYS, *MEASURES, "seed"}):
            raise OptionError(f"The study uses the names {taken}. Rename those settings.")
    return cells


def _check_methods(methods: Any) -> list[Method]:
    several = isinstance(methods, Iterable) and not isinstance(methods, str)
    chosen = list(methods) if several else [methods]
    for method in chosen or [chosen]:
        check_choice("methods", method, get_args(Method))
    return list(dict.fromkeys(chosen))


def _check_fit_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that differ from their defaults, as plain values."""
    defaults = {f.name: f.default for f in fields(Options) if f.name not in _SET_BY_THE_STUDY}
    reject_unknown({k: v for k, v in given.items() if k not in defaults}, defaults, "fit_options")
    checked = Options(q=0.5, **given)
    values = {name: getattr(checked, name) for name in given}
    return {name: value for name, value in values.items() if value != defaults[name]}
