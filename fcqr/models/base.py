"""What the models share: their data, and the way into the pipeline."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any, ClassVar, NoReturn, TypeVar, get_args

import pandas as pd

from fcqr import panel
from fcqr._typing import FactorCount, Missing, Response
from fcqr.estimators.steps.pipeline import estimate_steps
from fcqr.exceptions import DataError, OptionError
from fcqr.fitting import diagnostics, dynamics, pipeline
from fcqr.fitting.horizons import estimate_horizons
from fcqr.fitting.requirements import refuse_with_instruments
from fcqr.fitting.state import Fit
from fcqr.fitting.steps import Steps, require_steps_suit
from fcqr.grouping import has_common_parts
from fcqr.options import (
    Options,
    check_choice,
    check_flag,
    check_horizons,
    check_levels,
    reject_unknown,
)
from fcqr.panel.frames.limits import check_memory, fit_needs
from fcqr.panel.horizons import CUMULATIVE, Leads
from fcqr.reports.repeats import at_levels
from fcqr.results import HorizonResults, PanelResults, PreliminaryResults, ThresholdResults
from fcqr.results.fitted import MODELS
from fcqr.results.grouped import announced
from fcqr.results.horizons import by_horizon
from fcqr.runtime import warn
from fcqr.smoothing import EntityCurves
from fcqr.text import some

Self = TypeVar("Self", bound="Model")
Indexed = TypeVar("Indexed", bound="IndexedModel")
Linear = TypeVar("Linear", bound="LinearModel")


class Model:
    """A checked panel that can be fitted any number of times, from any thread."""

    #: The fields of `Options` that the model fixes: its loss and its domain.
    _parts: ClassVar[Mapping[str, Any]]

    def __init_subclass__(cls) -> None:
        if parts := vars(cls).get("_parts"):
            key = parts["loss"], parts["domain"]
            MODELS.setdefault(key, lambda data: cls.__new__(cls)._hold(data))

    def _hold(self: Self, data: panel.PanelData) -> Self:
        self._data = data
        # The latest preliminary fit, which further fits with the same settings reuse.
        self._latest: tuple[Hashable, EntityCurves | None] = (None, None)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._hold(state["_data"])

    def __repr__(self) -> str:
        data = self._data
        return (
            f"<{type(self).__name__}: {data.response} ~ {' + '.join(data.term_names)}, "
            f"{data.panel.n_entities} entities, {data.panel.nobs} rows>"
        )

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._data.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the terms that each group has a coefficient for."""
        return list(self._data.term_names)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._data.panel.nobs

    def fit_horizons(
        self,
        horizons: Iterable[int],
        response: Response = "level",
        shared_groups: bool = True,
        **options: Any,
    ) -> HorizonResults:
        """Fit the model with its response so many periods ahead, for each of ``horizons``.

        The right side stays as written. Leads follow the calendar, as lags do. Each horizon is
        corrected for the bias of feedback, and allows for errors that overlap.

        Parameters
        ----------
        horizons
            Whole numbers, such as ``range(1, 9)``.
        response
            At horizon h, ``"level"`` is y at t + h; ``"change"`` is that less y at t - 1; and
            ``"mean"`` and ``"sum"`` are those of y from t + 1 to t + h.
        shared_groups
            Whether one grouping serves all the horizons and levels.
        **options
            Those of ``fit``. Both quantile models take ``q``, as one level or a list. Without it,
            :class:`~fcqr.PanelGroupQuantReg` gives curves over all the levels.

        Examples
        --------
        >>> list(model.fit_horizons(range(3), response="change", n_groups=1))
        [0, 1, 2]
        """
        check_choice("response", response, get_args(Response))
        steps = check_horizons(horizons, int(response in CUMULATIVE))
        self._check_memory()
        leads = Leads(self._data, response)
        arguments, parts = self._for_horizons(options)
        refuse_extras(arguments["unknown"], type(self), "fit")
        several = pd.api.types.is_list_like(arguments.get("q"))
        qs = [{"q": q} for q in sorted(check_levels(arguments["q"]))] if several else [{}]
        levels = [replace(self._asked(arguments | q), **parts) for q in qs]
        known, clusters = self._known(arguments, levels[0]), self._clusters(arguments["cluster"])
        shared = check_flag("shared_groups", shared_groups)
        if shared and known is None and len(levels) > 1 and levels[0].method == "paper":
            raise OptionError(
                'method="paper" has a tree for each level. Use method="refined", one level, or '
                "shared_groups=False."
            )
        done = dict(zip(steps, estimate_horizons(leads, steps, levels, known, clusters, shared)))

        def results(horizon: float) -> list[PanelResults]:
            for message, category in (each for _, held in done[int(horizon)] for each in held):
                warn(message, category)
            found = [announced(PanelResults(fit)) for fit, _ in done[int(horizon)]]
            for each in found:
                each._estimates.release()
            return found

        fits = dict(zip(steps, at_levels(steps, results, "horizon ")))
        return by_horizon(self._data, response, fits, several)

    def _for_horizons(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """`_arguments`, and any of the model's parts that they change."""
        return self._arguments(given), {}

    def _arguments(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a call of ``fit`` with the ``given`` keywords."""
        call = inspect.signature(type(self).fit).bind(self, **given)  # type: ignore[attr-defined]
        call.apply_defaults()
        return dict(call.arguments)

    def _check_memory(self) -> None:
        rows = self._data.panel
        terms = len(self._data.term_names) + rows.instruments.shape[1]
        controls = rows.controls.shape[1] + sum(each.values.shape[1] for each in rows.absorbed)
        check_memory(fit_needs(rows.nobs, rows.n_entities, terms, controls))

    def _asked(self, arguments: Mapping[str, Any]) -> Options:
        named = {f.name: arguments[f.name] for f in fields(Options) if f.name in arguments}
        if isinstance(given := named.get("pooled_bandwidth"), Mapping):
            indices = [self._data.index_name, *(each.name for each in self._data.further_indices)]
            if strange := [name for name in given if name not in indices]:
                raise OptionError(
                    f"pooled_bandwidth= names {some(strange)}. The indices are {some(indices)}."
                )
            named["pooled_bandwidth"], *further = (given.get(name, "cv") for name in indices)
            named["further_bandwidths"] = further
        return Options(**self._parts, **named)

    def _options(self, arguments: Mapping[str, Any], method: str) -> Options:
        """Check the ``arguments`` with which ``method`` was called, as ``locals()`` gives them."""
        refuse_extras(arguments["unknown"], type(self), method)
        self._check_memory()
        return dynamics.resolve(self._data, self._asked(arguments))

    def _known(self, arguments: Mapping[str, Any], options: Options) -> pd.Series | None:
        if (groups := arguments["groups"]) is not None and options.n_groups is not None:
            raise OptionError("Give groups= or n_groups=, not both: known groups fix their count.")
        return None if groups is None else self._data.by_entity(groups)

    def _fit(self, arguments: Mapping[str, Any]) -> PanelResults:
        options = self._options(arguments, "fit")
        known, clusters = self._known(arguments, options), self._clusters(arguments["cluster"])
        fit = pipeline.estimate(self._data, options, known, self._recall(options), clusters)
        self._remember(options, fit.preliminary)
        return self._results(fit)

    def _results(self, fit: Fit) -> PanelResults:
        return announced(PanelResults(fit, self))

    def _fit_preliminary(self, arguments: Mapping[str, Any]) -> PreliminaryResults:
        refuse_with_instruments(self._data, "Each entity's own curves")
        # Feedback is slow to look for, and matters here only through what is subtracted.
        plain = {} if self._subtracts else {"dynamic": False}
        options = self._options({**arguments, **plain}, "fit_preliminary")
        curves = self._recall(options) or pipeline.preliminary(self._data, options)
        self._remember(options, curves)
        diagnostics.report_preliminary(self._data, options, curves)
        return PreliminaryResults(self._data, options, curves)

    @property
    def _subtracts(self) -> bool:
        """Whether the per-entity fits are net of what all entities have in common."""
        return bool(has_common_parts(self._data.panel) or self._data.factor_count)

    def _recall(self, options: Options) -> EntityCurves | None:
        key, curves = self._latest
        return curves if key == self._key(options) else None

    def _remember(self, options: Options, curves: EntityCurves | None) -> None:
        if curves is not None:
            self._latest = (self._key(options), curves)

    def _key(self, options: Options) -> Hashable:
        """What the per-entity fits depend on. The effects matter through what is subtracted."""
        if not self._subtracts:
            options = replace(options, entity_effects="varying")
        return options.estimator, options.bandwidth

    def _clusters(self, cluster: Any) -> pd.Series | None:
        try:
            return None if cluster is None else self._data.by_entity(cluster)
        except DataError as error:
            raise DataError(
                f"{error} cluster= puts whole entities into larger clusters, such as regions. To "
                "cluster by period use cov_type='clustered', and by both, cov_type='two-way'."
            ) from None


class IndexedModel(Model):
    """A model whose curves run over an index."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        entity: Any,
        index: Any,
        time: Any = None,
        const: Any = None,
        controls: Any = None,
        weights: Any = None,
        time_effects: bool = False,
        group_time_effects: bool = False,
        group_trend: bool = False,
        vary: Any = None,
        instrumented: Any = None,
        instruments: Any = None,
        factors: FactorCount = None,
        missing: Missing = "drop",
    ) -> None:
        _require_index(index)
        self._hold(panel.from_arrays(**_given(locals())))

    @classmethod
    def from_formula(
        cls: type[Indexed],
        formula: str,
        data: Any,
        *,
        entity: Hashable,
        index: Hashable,
        time: Hashable | None = None,
        controls: str | None = None,
        weights: Hashable | None = None,
        factors: FactorCount = None,
        subset: Any = None,
        missing: Missing = "drop",
        eval_env: Any = 0,
    ) -> Indexed:
        """Build the model from a formula and a long frame, which is left unchanged.

        Parameters
        ----------
        formula
            Such as ``"hp ~ pop + lag(inc)"``. Each term gets a curve, and the entity
            effects absorb the intercept. ``const(v)``, ``TimeEffects``, ``GroupTimeEffects``
            and ``GroupTrend`` add the terms of :doc:`effects`, and ``vary(x, w)`` a curve in a
            further index. In ``[d ~ w]``, ``w`` is the instrument for ``d``. A formula is Python
            code, so take it from a trusted source only.
        data
            A :class:`pandas.DataFrame` with a row for each entity and period, in any order.
        entity
            The column, or level of the frame's index, that names the entity.
        index
            The state variable: numbers, dates or periods, common to all entities or not. It may
            be an expression, such as ``"lag(debt)"``.
        time
            The period. ``lag`` and ``diff`` need it, and the choice of groups, bandwidths
            and intervals uses it to allow for dependence over time.
        controls
            The right side of a formula, such as ``"unemployment + C(tenure)"``. Each column has
            one coefficient for the whole panel, and forms no groups.
        weights
            A column of sampling weights, zero or more. Their scale does not matter.
        factors
            The number of shocks that all entities share, each with loadings of its own; or
            ``"auto"``, which may find none. It needs ``time``. By default the model has none, but
            groups are formed net of any; ``0`` leaves them in there too. See :doc:`factors`.
        subset
            A boolean mask, or row labels, of the rows to use.
        missing
            ``"drop"`` leaves out rows with missing values; ``"raise"`` refuses them.
        eval_env
            Where the formula finds functions and scalars: 0 is the calling function, 1 its
            caller, or give a dict.
        """
        _require_index(index)
        eval_env = panel.capture_environment(eval_env, reference=1)
        return cls.__new__(cls)._hold(panel.from_formula(**_given(locals())))

    def _fit_thresholds(self, asked: Steps, given: Mapping[str, Any]) -> ThresholdResults:
        """``given`` are keywords of ``fit``."""
        arguments = self._arguments(given)
        options = self._options(arguments, "fit")
        require_steps_suit(self._data, self._asked(arguments))
        known, clusters = self._known(arguments, options), self._clusters(arguments["cluster"])
        options = replace(options, effects_by_data=False)
        return ThresholdResults(estimate_steps(self._data, options, asked, known, clusters), self)


class LinearModel(Model):
    """A model with no index."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        entity: Any,
        time: Any = None,
        const: Any = None,
        controls: Any = None,
        weights: Any = None,
        time_effects: bool = False,
        group_time_effects: bool = False,
        instrumented: Any = None,
        instruments: Any = None,
        factors: FactorCount = None,
        missing: Missing = "drop",
    ) -> None:
        self._hold(panel.from_arrays(**_given(locals())))

    @classmethod
    def from_formula(
        cls: type[Linear],
        formula: str,
        data: Any,
        *,
        entity: Hashable,
        time: Hashable | None = None,
        controls: str | None = None,
        weights: Hashable | None = None,
        factors: FactorCount = None,
        subset: Any = None,
        missing: Missing = "drop",
        eval_env: Any = 0,
        **unknown: NoReturn,
    ) -> Linear:
        """Build the model as :meth:`PanelFCQuantReg.from_formula` does, with no index."""
        if "index" in unknown:
            raise OptionError(
                f"{cls.__name__} takes no index=. For coefficients that change with an index, use "
                "PanelFCQuantReg or PanelFCReg."
            )
        refuse_extras(unknown, cls, "from_formula")
        eval_env = panel.capture_environment(eval_env, reference=1)
        return cls.__new__(cls)._hold(panel.from_formula(**_given(locals())))


def _given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The named arguments of a constructor, from its ``locals()``."""
    return {k: v for k, v in arguments.items() if k not in ("self", "cls", "unknown")}


def refuse_extras(unknown: Mapping[str, object], model: type[Model], method: str) -> None:
    """Refuse the keywords that ``method`` gathered only in order to explain the mistake."""
    if unknown:
        parameters = inspect.signature(getattr(model, method)).parameters.values()
        known = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD and p.name != "self"]
        reject_unknown(unknown, known, f"{model.__name__}.{method}")


def _require_index(index: object) -> None:
    if index is None:
        raise OptionError(
            "index= must name the variable that the coefficients change with. For coefficients "
            "that do not change, use PanelGroupQuantReg or PanelGroupReg."
        )
