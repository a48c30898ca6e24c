"""One group's estimates as a flat regression result, and the test across quantile levels."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fcqr.estimates.comparisons import between_levels
from fcqr.estimates.fitted import Estimates
from fcqr.exceptions import InferenceWarning, OptionError
from fcqr.fitting.state import Fit
from fcqr.inference import Joint
from fcqr.reports import corrections, frames
from fcqr.reports.repeats import same_groups
from fcqr.reports.summaries import notes
from fcqr.results.flat import FlatResults
from fcqr.runtime import warn
from fcqr.text import some

NOT_FLAT = (
    "A table's column holds one regression, and these results hold curves for each group. Pass "
    "results.to_list() for every group's averages, or a list of results.average(group=...) or "
    "results.at(value, group=...)."
)


class Regressions:
    """The estimates of one fit as ordinary regression results, for tests and tables."""

    _estimates: Estimates

    @property
    def cov_type(self) -> str:
        """The covariance that was used, which for ``"auto"`` is the one that it chose."""
        return self._estimates.cov_type

    def at(
        self, value: Any = None, group: Hashable | None = None, *, index: Hashable | None = None
    ) -> FlatResults:
        """Return one group's coefficients at one point, followed by any controls.

        Parameters
        ----------
        value
            An index value; a quantile level for :class:`~fcqr.PanelGroupQuantReg`; and nothing
            for :class:`~fcqr.PanelGroupReg`.
        group
            It may be left out when there is only one.
        index
            The index that ``value`` refers to, whose terms are given; by default the model's.

        Examples
        --------
        >>> results.at(0.5, group=1).params.round(1).to_dict()
        {'x1': 2.2, 'x2': 2.6}
        """
        estimates = self._estimates.of_index(index)
        points = np.array([estimates.domain.point(value, "value")])
        code, place = _code(estimates, group), estimates.domain.place(points)
        return _flat(estimates, code, estimates.regression(code, points), place)

    def average(self, group: Hashable | None = None) -> FlatResults:
        """Return one group's average effects, followed by any controls.

        Terms that average zero by definition, such as a group's trend, are left out.
        """
        estimates = self._estimates
        code, (place, _) = _code(estimates, group), estimates.domain.row_labels(estimates.grid)
        views = [estimates, *estimates.further]
        terms = [term for view in views for term in view.fit.data.panel.terms]
        zero = [j for j, term in enumerate(terms) if term.shape.centred]
        return _flat(estimates, code, estimates.of_all_terms(code), place, zero, views)

    def contrast(
        self,
        first: Any,
        second: Any,
        group: Hashable | None = None,
        *,
        index: Hashable | None = None,
    ) -> FlatResults:
        """Return one group's curves at the point ``first``, less those at ``second``.

        The errors allow for the rows that the two estimates share. Terms that cannot differ
        between the points are left out. ``index`` is as in :meth:`at`.

        Examples
        --------
        >>> results.contrast(0.8, 0.2, group=1).params.round(1).to_dict()
        {'x1': 1.8, 'x2': 2.7}
        """
        estimates = self._estimates.of_index(index)
        domain = estimates.domain
        domain.require_curves()
        points = np.array([domain.point(first, "first"), domain.point(second, "second")])
        if points[0] == points[1]:
            raise OptionError(f"A contrast needs two different values of {domain.name}.")
        code, data = _code(estimates, group), estimates.fit.data
        found = estimates.contrast(code, *points)
        # A constant term still changes with the quantile level.
        same = data.panel.terms.constants if len(domain.observed) else ()
        place = f"{domain.place(points[:1])} less {domain.place(points[1:])}"
        return _flat(estimates, code, found, place, same)

    def to_list(self) -> list[FlatResults]:
        """List every group's :meth:`average`, each named for the head of a table's column.

        maketables' ``ETable`` calls this when it is given the whole results.
        """
        fit = self._estimates.fit
        flats = [self.average(name) for name in fit.group_names]
        for code, flat in enumerate(flats):
            head = f"{fit.data.response} ({_label(fit, code)})"
            flat.model = replace(flat.model, endog_names=head)
        return flats


def refuse_summary_col() -> None:
    """Say what to pass if ``summary_col`` asked the caller for something.

    It has no hook for other packages' results, and would go on to fail inside NumPy.
    """
    if sys._getframe(2).f_globals.get("__name__") == "statsmodels.iolib.summary2":
        raise OptionError(NOT_FLAT)


def _code(estimates: Estimates, group: Hashable | None) -> int:
    names = estimates.fit.group_names
    if group is None and len(names) > 1:
        raise OptionError(
            f"There are {len(names)} groups. Give group= as one of {some(map(repr, names))}."
        )
    return 0 if group is None else frames.position(names, group, "group")


def _label(fit: Fit, code: int, place: str = "") -> str:
    level = fit.options.level_label
    return ", ".join(filter(None, [level, f"group {fit.group_names[code]}", place]))


def _flat(
    estimates: Estimates,
    code: int,
    found: Joint,
    place: str,
    omitted: Iterable[int] = (),
    views: Sequence[Estimates] = (),
) -> FlatResults:
    fit, label = estimates.fit, _label(estimates.fit, code, place)
    terms = [name for view in views or [estimates] for name in view.fit.data.term_names]
    names = np.array([*terms, *fit.data.control_names][: found.coef.shape[1]], object)
    kept = np.delete(np.arange(len(names)), list(omitted))
    if not len(kept):
        raise OptionError(
            "No term is left to report: a trend has no average, and a constant no contrast. "
            "Use at(), coef_frame() or time_effects."
        )
    remarks = list(notes.on_flat(estimates))
    if len(lacking := names[kept][np.isnan(found.std_err[0, kept])]):
        reason = found.reasons[0].rstrip(".") or "it cannot be estimated"
        remarks.append(f"The standard error of {some(lacking)} is NaN ({label}): {reason}.")
        warn(remarks[-1], InferenceWarning)
    return FlatResults(
        response=fit.data.response,
        terms=names[kept].tolist(),
        params=found.coef[0, kept],
        cov=found.cov[0, :, 0][np.ix_(kept, kept)],
        dof=found.dof[0, kept],
        nobs=int(estimates.group_rows[code]),
        parts=found.parts and found.parts.combined(np.eye(len(names))[kept]),
        cov_type=estimates.cov_type,
        label=label,
        notes=remarks,
        column=corrections.column([estimates]),
    )


def equality(levels: Sequence[Estimates]) -> pd.DataFrame:
    """By group and term, the test that the curves are the same at every level."""
    if len(levels) < 2:
        raise OptionError("test_equality compares quantile levels, so fit at least two.")
    if not same_groups(levels):
        raise OptionError(
            "The groups differ between the levels, so their curves cannot be compared. Fit with "
            "shared_groups=True, or give groups=."
        )
    middle = levels[len(levels) // 2]

    def table(view: Estimates) -> pd.DataFrame:
        alike = [each.of_index(view.fit.data.index_name) for each in levels]
        tests = [between_levels(alike, code) for code in range(len(view.sizes))]
        columns = {name: frames.stacked(tests, name) for name in ("statistic", "pvalue")}
        note = frames.missing_by_group(view, tests, "The test of equality")
        return frames.by_group_and_term(view, columns, note)

    return frames.of_all_indices(middle, table)
