"""The groups' curves, intervals and fitted values, each computed on first use and then kept."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from fcqr._typing import CovType, Floats, Ints
from fcqr.estimates.domain import DomainView, view_of
from fcqr.estimators import InstrumentEvidence, Solution, solve
from fcqr.exceptions import InferenceWarning, OptionError
from fcqr.fitting import short
from fcqr.fitting.state import Fit
from fcqr.inference import (
    AverageEffects,
    Constancy,
    CovarianceChoice,
    FitInference,
    GroupInference,
    Influential,
    Joint,
    Pointwise,
)
from fcqr.inference.contrasts import between_points
from fcqr.panel import Panel
from fcqr.panel.scaling import row_weights
from fcqr.runtime import one_blas_thread, warn
from fcqr.text import some

Value = TypeVar("Value")
Self = TypeVar("Self", bound="GroupEstimates")

_USUAL_ALPHA = 0.05


class GroupEstimates:
    """Unlabelled curves, intervals and fitted values. Lists and first axes run over groups.

    ``reported`` holds whatever has been computed at the default arguments. A saved
    file restores it, so those numbers outlive changes to the code that made them.
    """

    def __init__(self, fit: Fit, reported: dict[str, Any] | None = None) -> None:
        self.fit = fit
        self.reported = dict(reported or {})

    def prepare(self, *others: Callable[[], object]) -> None:
        """Compute the averages, and ``others`` beside them, so that several threads are busy."""
        if self.fit.direct_effects and "averages" not in self.reported:  # or they share fits
            self.fitted()  # before the errors take their memory
            self._side_by_side(lambda step: step(), [*others, self.averages], "Errors")
        self.averages()

    def release(self) -> None:
        """Drop the work behind the numbers, which many fits could not all keep."""
        for name in ("solution", "inference", "_errors", "entities", "further", "domain"):
            vars(self).pop(name, None)

    def once(self, name: str, compute: Callable[[], Value]) -> Value:
        """What ``compute`` gives, kept in ``reported`` under ``name``."""
        if name not in self.reported:
            self.reported[name] = compute()
        value: Value = self.reported[name]
        return value

    def by_group(self, compute: Callable[[GroupInference], Value], label: str) -> list[Value]:
        return self._side_by_side(compute, self.inference, label)

    def _side_by_side(
        self, compute: Callable[[Any], Value], groups: Sequence[Any], label: str
    ) -> list[Value]:
        with one_blas_thread():
            return self.solution.runner.map(compute, groups, label, 20 * self.fit.data.panel.nobs)

    @cached_property
    def further(self: Self) -> list[Self]:
        """Those of the terms of each further index. ``reported`` keeps what they report."""
        views = [type(self)(self.fit.seen_from(k)) for k in range(len(self.fit.further))]
        if views:
            kept: list[dict[str, Any]] = self.once("further", lambda: [{} for _ in views])
            for view, reported in zip(views, kept, strict=True):
                view.reported = reported
        return views

    @property
    def by_index(self: Self) -> list[Self]:
        """The estimates of each index that has terms, the model's own first."""
        return [self] * (bool(self.fit.data.term_names) or not self.further) + self.further

    def of_index(self: Self, name: Hashable | None) -> Self:
        """Those of the index called ``name``; by default, of the model's."""
        names = [each.fit.data.index_name for each in (self, *self.further)]
        if name is not None and name not in names:
            known = f"Use one of {some(map(repr, names))}." if names[0] else "Leave index= out."
            raise OptionError(f"The model has no index {name!r}. {known}")
        return self if name is None else (self, *self.further)[names.index(name)]

    @cached_property
    def domain(self) -> DomainView:
        return view_of(self.fit.data, self.fit.options)

    @cached_property
    def solution(self) -> Solution:
        return solve(self.fit)

    @cached_property
    def inference(self) -> list[GroupInference]:
        return self._errors.groups(self.grid)

    @cached_property
    def _errors(self) -> FitInference:
        fit = self.fit
        # Further intervals take the covariance that a file reports, whichever release chose it.
        name, lags = self.reported.get("covariance", (fit.options.cov_type, fit.options.cov_lags))
        with one_blas_thread():
            source = self.solution.influences()
            name = short.covariance_for(fit.options, name)
            return FitInference(source, name, fit.clusters, lags, fit.has_lagged_response)

    def covariance(self) -> CovarianceChoice:
        """The one that was used."""
        return self.once("covariance", lambda: self._errors.covariance.choice)

    @property
    def cov_type(self) -> CovType:
        return self.covariance().name

    def members(self, group: int) -> Panel:
        """A group's own rows."""
        return self.fit.data.panel.take(np.flatnonzero(self.fit.grouping.labels == group))

    def index_values(self, group: int) -> Floats:
        """The index in those rows."""
        panel = self.fit.data.panel
        return panel.z[panel.rows_of(np.flatnonzero(self.fit.grouping.labels == group))]

    @property
    def group_rows(self) -> Ints:
        """How many rows each group has."""
        return np.bincount(self.fit.grouping.labels, self.fit.data.panel.lengths).astype(np.int64)

    @property
    def grid(self) -> Floats:
        return self.fit.grid

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.fit.grouping.labels, minlength=len(self.fit.group_names))

    @property
    def solved(self) -> tuple[int, int]:
        """The fit's problems, and how many went to cvxpy. Earlier formats store their own."""
        problems, handovers = self.reported.get("solved", (self.fit.problems, self.fit.handovers))
        return problems, handovers

    def coef(self, at: Floats | None = None) -> Floats:
        """The curves alone, ``(K, G, d)``."""
        if at is None:
            return self.once("coef", lambda: self.coef(self.grid))
        solved = partial(self.solution.coef, at=at)
        found = np.stack(self._side_by_side(solved, range(len(self.sizes)), "Group curves"))
        if self.fit.data.panel.endogenous and np.isnan(found).any():
            warn("Estimates are NaN where their equations have no solution.", InferenceWarning)
        return found

    def pointwise(self, at: Floats | None = None) -> list[Pointwise]:
        def compute() -> list[Pointwise]:
            return self.by_group(lambda group: group.pointwise(at), "Intervals")

        if at is None:
            return self.once("pointwise", compute)
        ends: list[Pointwise] = self.reported.get("ends", [])
        return ends if ends and np.array_equal(at, ends[0].at) else compute()

    def quartiles(self) -> list[Pointwise]:
        return self.once("quartiles", lambda: self.pointwise(self.domain.quartiles()))

    def uniform_critical(
        self, at: Floats | None = None, alpha: float = _USUAL_ALPHA, seed: int = 0
    ) -> Floats:
        def compute() -> Floats:
            return np.stack(self.by_group(lambda g: g.uniform_critical(at, alpha, seed), "Bands"))

        usual = at is None and alpha == _USUAL_ALPHA and seed == 0
        return self.once("uniform_critical", compute) if usual else compute()

    def averages(self) -> list[AverageEffects]:
        return self.once(
            "averages", lambda: self.by_group(GroupInference.average_effects, "Averages")
        )

    def constancy(self, seed: int = 0) -> list[Constancy]:
        def compute() -> list[Constancy]:
            return self.by_group(lambda group: group.constancy(seed), "Constancy")

        return self.once("constancy", compute) if seed == 0 else compute()

    def influential(self) -> list[list[Influential]]:
        compute = partial(self.by_group, GroupInference.influential, "Averages")
        return self.once("influential", compute)

    def without_influential(self) -> Floats:
        """``(2, K, d)``: the averages' ``coef_bc`` and errors, once those rows are dropped."""

        def compute() -> Floats:
            dropped = [each.rows for group in self.influential() for each in group]
            rest = GroupEstimates(self.fit.without(dropped), {"covariance": self.covariance()})
            return np.array([[each.coef_bc, each.std_err] for each in rest.averages()]).swapaxes(
                0, 1
            )

        return self.once("without_influential", compute)

    @property
    def instruments(self) -> InstrumentEvidence:
        if not isinstance(self.solution, InstrumentEvidence):
            raise OptionError("The model has no instruments. Write them as in 'y ~ x + [d ~ w]'.")
        return self.solution

    def strength(self) -> Floats:
        with one_blas_thread():
            return self.once("strength", lambda: self.instruments.strength())

    def relevance(self) -> Floats:
        with one_blas_thread():
            return self.once("relevance", lambda: self.instruments.relevance())

    def overidentification(self) -> Floats:
        with one_blas_thread():
            return self.once("overidentification", lambda: self.instruments.overidentification())

    def dependence(self) -> str | None:
        return self.once("dependence", lambda: self._errors.dependence_note())

    def controls(self) -> AverageEffects:
        def compute() -> AverageEffects:
            if not self.fit.data.control_names:
                return AverageEffects(np.empty(0), np.empty(0), np.empty(0), np.empty(0))
            with one_blas_thread():
                return self._errors.controls()

        return self.once("controls", compute)

    def regression(self, code: int, at: Floats | None) -> Joint:
        """A group's terms at one point, or on average, followed by any controls."""
        with one_blas_thread():
            found = self._errors.regression(self.inference[code], at)
        return found.as_reported(self.averages()[code] if at is None else None, self.controls())

    def of_all_terms(self, code: int) -> Joint:
        """A group's averages of every index's terms, followed by any controls."""
        if not self.further:
            return self.regression(code, None)
        views = [self, *self.further]
        with one_blas_thread():
            parts = [(view.inference[code], view.fit.data.rows) for view in views]
            found = self._errors.of_all_indices(parts)
        averages = [view.averages()[code] for view in views]
        names = "coef", "coef_bc", "std_err", "dof"
        joined: Any = {n: np.concatenate([getattr(each, n) for each in averages]) for n in names}
        return found.as_reported(AverageEffects(**joined), self.controls())

    def contrast(self, code: int, first: float, second: float) -> Joint:
        """A group's terms at one point, less those at another."""
        with one_blas_thread():
            return between_points(self.inference[code], first, second)

    def evaluate(self, entity: Ints, rows: Panel, at: Floats) -> Floats:
        """`Solution.evaluate`, with the kernel's curves in place of further indices' splines."""
        if not self.fit.further:
            with one_blas_thread():
                return self.solution.evaluate(entity, rows, at)
        group, added, held = self.fit.grouping.labels[entity], np.zeros(len(entity)), {}
        terms = zip(self.further, rows.further_indices, self.fit.data.panel.further_indices)
        with one_blas_thread():
            for view, term, fitted in terms:
                index, means = term.values[:, 0], fitted.values[:, 1:].mean(axis=0)
                for k in np.unique(group).tolist():
                    coef = view.solution.coef_by_row(k, index[group == k])
                    added[group == k] += np.sum(coef * (term.values[group == k, 1:] - means), 1)
                held[term] = replace(term, values=np.c_[index, np.tile(means, (len(index), 1))])
            rows = replace(rows, absorbed=tuple(held.get(term, term) for term in rows.absorbed))
            values = self.solution.evaluate(entity, rows, at)
        values[0] += added
        return values

    def fitted(self) -> Floats:
        """``evaluate`` on the panel's own rows."""
        panel, domain = self.fit.data.panel, self.fit.options.estimator.domain
        return self.once("fitted", lambda: self.evaluate(panel.entity, panel, domain.locate(panel)))

    def prsquared(self) -> float:
        return self.once("prsquared", self._prsquared)

    def _prsquared(self) -> float:
        panel, loss = self.fit.data.panel, self.fit.options.estimator.loss
        (resid, null), weights = self.solution.misses(self.fitted()[0]), row_weights(panel)
        rows = np.isfinite(resid)
        total = weights[rows] @ loss.value(null[rows])
        return (
            float(1 - weights[rows] @ loss.value(resid[rows]) / total)
            if total > 0
            else float("nan")
        )
