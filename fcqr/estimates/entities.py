"""Each entity's effects, and their mean and spread, from a fit's curves and its residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fcqr._typing import Bools, Floats, Ints
from fcqr.entities import (
    Deviations,
    Remainder,
    SpreadTest,
    deviations,
    level_shifts,
    own_part,
    spread_test,
)
from fcqr.estimates.groups import GroupEstimates
from fcqr.fitting.requirements import refuse_with_instruments
from fcqr.inference import COVARIANCES, AverageEffects, Pointwise, critical_value
from fcqr.inference.residuals import zero_tolerance
from fcqr.panel.arrays import Panel
from fcqr.panel.scaling import spread
from fcqr.runtime import one_blas_thread

_LEVEL = 0.05  # over all groups and terms, at which a summary reports a spread


class EntityEstimates(NamedTuple):
    """Estimates that are referred to Student's t."""

    coef: Floats
    std_err: Floats
    dof: Floats

    def limits(self, alpha: float) -> dict[str, Floats]:
        reach = critical_value(self.dof, alpha) * self.std_err
        centre = np.where(np.isinf(reach), 0.0, self.coef)
        return {"std_err": self.std_err, "lower": centre - reach, "upper": centre + reach}


class Entities:
    """Those of one fit. The last axis of every array runs over `terms`."""

    def __init__(self, estimates: GroupEstimates) -> None:
        self._estimates, self._fit, panel = estimates, estimates.fit, estimates.fit.data.panel
        #: The positions of the terms that entities can differ in.
        self.terms: Ints = panel.terms.slopes

    @cached_property
    def remainder(self) -> Remainder:
        estimates, fit = self._estimates, self._fit
        refuse_with_instruments(fit.data, "Each entity's own effects")
        panel, labels, estimator = fit.data.panel, fit.grouping.labels, fit.options.estimator
        solution = estimates.solution
        found = solution.entity_residuals()
        resid, degree = found or (np.nan_to_num(panel.y - estimates.fitted()[0]), 0)
        return Remainder.of(
            panel, resid, labels, estimator, solution.runner, degree, fit.options.seed
        )

    def test(self) -> SpreadTest:
        def compute() -> Floats:
            if not len(self.terms):
                return np.empty((2, len(self._fit.group_names), 0))
            data = self._fit.data
            with one_blas_thread():
                feedback = bool(data.found_feedback.names)
                return np.array(spread_test(self.remainder, zero_tolerance(data.panel), feedback))

        return SpreadTest(*self._estimates.once("spread_test", compute))

    def real(self) -> Bools:
        """``(K, d)``: where the spread is significant after Bonferroni, and more than rounding."""
        if self._fit.data.panel.endogenous:
            return np.zeros((len(self._fit.group_names), len(self.terms)), dtype=bool)
        pvalue = self.test().pvalue
        found = np.asarray(pvalue * np.isfinite(pvalue).sum() <= _LEVEL)
        if found.any():
            left, rounding = self.remainder.panel, zero_tolerance(self._fit.data.panel)
            found &= self.deviations().spread * spread(left, left.x) > rounding
            found &= np.isfinite(self.mean().coef)
        return found

    def deviations(self) -> Deviations:
        def compute() -> dict[str, Floats]:
            dynamic = self._fit.options.dynamic is True
            with one_blas_thread():
                return asdict(deviations(self.remainder, self.test(), dynamic))

        return Deviations(**self._estimates.once("deviations", compute))

    def effects(self, at: Floats | None, shrink: bool) -> EntityEstimates:
        """``(N, G, d)``: at the points ``at``, or on average with ``G`` of one."""
        self._estimates.prepare(self.deviations)
        found, labels = self.deviations(), self._fit.grouping.labels
        average = self._of_groups(self._estimates.averages())
        curves = average if at is None else self._of_groups(self._estimates.pointwise(at))
        pooled, variance = curves.coef[labels], curves.std_err[labels] ** 2
        # The curve's shape is the group's, and has an error whatever the entity's own rows say.
        shape = np.maximum(variance - average.std_err[labels] ** 2, 0) if at is not None else 0.0
        dof = np.broadcast_to(found.dof[:, None, None], pooled.shape)
        if not shrink:
            own = found.own_variance[:, None] + shape
            return EntityEstimates(pooled + found.own[:, None], np.sqrt(own), dof)
        # Where entities differ their centre is their mean, and otherwise the group's estimate.
        trust, mean = found.trust, self.mean()
        centre = (1 - trust) * average.std_err[:, 0] ** 2 + trust * mean.std_err**2
        borrowed = ((1 - found.kept) ** 2 * centre[labels])[:, None] + shape
        own = found.shrunk_variance[:, None]
        dof = _satterthwaite(own, dof, borrowed, curves.dof[labels])
        coef = pooled + found.shrunk[:, None]
        return EntityEstimates(
            coef + self._correction()[labels, None], np.sqrt(own + borrowed), dof
        )

    def mean(self) -> EntityEstimates:
        """``(K, d)``: the mean-group estimate, with the error of a sample from a population."""
        found, average = self.deviations(), self._of_groups(self._estimates.averages())
        variance, dof = found.apart, np.maximum(found.count - 1, 1)
        pooled = np.stack([each.std_err[self.terms] for each in self._estimates.averages()])
        variance = np.where(found.count < 2, np.maximum(variance, pooled**2), variance)
        if COVARIANCES[self._estimates.cov_type].across:
            shared = np.fmax(found.together, pooled**2 - variance)
            shared_dof = np.fmax(np.fmin(average.dof[:, 0], 2 * found.together_dof), 1)
            dof = _satterthwaite(variance, dof, shared, shared_dof)
            variance = variance + shared
        return EntityEstimates(average.coef[:, 0] + found.mean, np.sqrt(variance), dof)

    def adjustment(self, entity: Ints, rows: Panel, at: Floats) -> Floats:
        """What the shrunk slopes and levels add to the group's prediction for ``rows``.

        As in `Solution.evaluate`, all of ``at`` has one loss.
        """
        if not len(at):
            return np.empty(0)
        estimates, remainder, panel = self._estimates, self.remainder, self._fit.data.panel
        estimator = self._fit.options.estimator

        def slopes(entity: Ints, rows: Panel) -> Floats:
            return self._slopes(entity, rows) + estimates.solution.held_ends(entity, rows)

        if self._fit.options.leaves_out:  # its levels are shrunk already
            return slopes(entity, rows)
        loss = estimator.loss_at(at[0])
        fitted = estimates.fitted()
        if loss != estimator.loss:
            fitted = estimates.evaluate(panel.entity, panel, np.full(panel.nobs, at[0]))
        resid = np.nan_to_num(panel.y - fitted[0]) - slopes(panel.entity, panel)
        with one_blas_thread():
            levels = level_shifts(
                remainder, resid, panel.entity_means(np.nan_to_num(fitted[1])), loss
            )
        return np.asarray(slopes(entity, rows) + levels[entity])

    @cached_property
    def _slopes(self) -> Callable[[Ints, Panel], Floats]:
        if not (self.test().pvalue <= _LEVEL).any():
            return lambda entity, rows: np.zeros(len(entity))
        with one_blas_thread():
            return own_part(self._fit.data.panel, self.remainder, self.deviations().shrunk)

    def _correction(self) -> Floats:
        """``(K, d)``: the averages' correction, which shrunk slopes share, unless for smoothing."""
        gaps = np.stack([each.coef_bc - each.coef for each in self._estimates.averages()])
        options = self._fit.options
        return np.nan_to_num(gaps[:, self.terms]) * (
            options.dynamic is True or options.bias == "auto"
        )

    def _of_groups(self, records: list[AverageEffects] | list[Pointwise]) -> EntityEstimates:
        """``(K, G, d)``: ``coef``, with an error that counts its smoothing bias."""
        coef, centre, std_err, dof = (
            np.stack([np.atleast_2d(getattr(each, name))[:, self.terms] for each in records])
            for name in ("coef", "coef_bc", "std_err", "dof")
        )
        return EntityEstimates(
            coef, np.hypot(std_err, centre - coef - self._correction()[:, None]), dof
        )


def _satterthwaite(first: Floats, first_dof: Floats, second: Floats, second_dof: Floats) -> Floats:
    total = np.where(first + second == 0, 1.0, first + second)  # squares of shares cannot vanish
    noise = (first / total) ** 2 / first_dof + (second / total) ** 2 / second_dof
    return np.divide(1.0, noise, np.full(noise.shape, np.inf), where=noise != 0)
