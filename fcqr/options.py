"""The options of a fit, and their checks."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from fcqr._moved import options_in
from fcqr._typing import (
    Bias,
    CovType,
    DomainName,
    Dynamic,
    EntityEffects,
    Kernel,
    LossName,
    Method,
    Progress,
)
from fcqr.exceptions import OptionError
from fcqr.smoothing import Estimator, IndexDomain, LevelDomain, PointDomain
from fcqr.solvers.loss import CheckLoss, SquaredLoss

_OTHER_NAMES = {
    "tau": "q",
    "quantile": "q",
    "h": "bandwidth",
    "bw": "bandwidth",
    "h1": "pooled_bandwidth",
    "omega": "threshold",
    "vcov": "cov_type",
    "maxlags": "cov_lags",
    "random_state": "seed",
}


@dataclass(frozen=True)
class Options:
    """The model's parts by name, and the checked arguments of ``fit``, as plain JSON values.

    ``q`` and ``bias`` are ``None`` for a model that does not take them. ``effects_by_data`` says
    that ``entity_effects`` was left to the data, and is constant until the groups are known.
    ``automatic`` names the options that were ``"auto"`` before they were settled. A model without
    an index corrects for noise in its entity effects only if it is ``nearly_short``.
    """

    loss: LossName = "check"
    domain: DomainName = "index"
    q: float | None = None
    trim: float = 0.1
    method: Method = "refined"
    n_groups: int | None = None
    max_groups: int = 5
    threshold: Literal["auto"] | float = "auto"
    bandwidth: Literal["cv"] | float = "cv"
    pooled_bandwidth: Literal["cv"] | float = "cv"
    kernel: Kernel = "gaussian"
    cov_type: CovType = "auto"
    bias: Bias | None = "auto"
    entity_effects: EntityEffects = "auto"
    dynamic: Dynamic = "auto"
    min_group_size: Literal["auto"] | int = "auto"
    group_alpha: float = 0.05
    solver: str = "auto"
    n_jobs: int | None = None
    progress: Progress = "auto"
    effects_by_data: bool = False
    cov_lags: int | None = None
    seed: int = 0
    automatic: str = ""
    nearly_short: bool = False
    further_bandwidths: tuple[Literal["cv"] | float, ...] = ()

    def __post_init__(self) -> None:
        for name, choices in (
            ("loss", LossName),
            ("domain", DomainName),
            ("method", Method),
            ("kernel", Kernel),
            ("cov_type", CovType),
            ("entity_effects", EntityEffects),
        ):
            check_choice(name, getattr(self, name), get_args(choices))
        plain: dict[str, Any] = {
            "trim": check_fraction("trim", self.trim, below=0.5, example=0.1),
            "max_groups": check_count("max_groups", self.max_groups),
            "threshold": _check_size("threshold", self.threshold, "auto", zero=True),
            "bandwidth": _check_size("bandwidth", self.bandwidth, "cv"),
            "pooled_bandwidth": _check_size("pooled_bandwidth", self.pooled_bandwidth, "cv"),
            "further_bandwidths": tuple(
                _check_size("pooled_bandwidth", each, "cv") for each in self.further_bandwidths
            ),
            "seed": check_count("seed", self.seed, least=0),
            "solver": _check_solver(self.solver),
            "n_jobs": _check_jobs(self.n_jobs),
        }
        if self.domain == "index":
            check_choice("bias", self.bias, get_args(Bias))
            if self.loss == "check":
                plain["q"] = check_fraction("q", self.q)
        if self.n_groups is not None:
            plain["n_groups"] = check_count("n_groups", self.n_groups)
        if self.cov_lags is not None:
            plain["cov_lags"] = check_count("cov_lags", self.cov_lags, least=0)
        if not (isinstance(self.min_group_size, str) and self.min_group_size == "auto"):
            plain["min_group_size"] = check_count("min_group_size", self.min_group_size)
            if self.method == "paper" and self.min_group_size > 1:
                raise OptionError(
                    'method="paper" cuts the tree, whatever the sizes. Leave out min_group_size=, '
                    'or use method="refined".'
                )
        if not (_is_number(self.group_alpha) and 0 < self.group_alpha <= 1):
            raise OptionError(
                f"group_alpha={self.group_alpha!r} is not valid. Give the level of the test of a "
                "further group, such as 0.05, or 1 to leave the count to the information criterion."
            )
        plain["group_alpha"] = float(self.group_alpha)
        for name in ("dynamic", "progress"):
            if isinstance(value := getattr(self, name), bool | np.bool_):
                plain[name] = bool(value)
            else:
                check_choice(name, value, ("auto", True, False))
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(options_in(state))

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantile level of the fit, if it has one."""
        return () if self.q is None else (self.q,)

    @property
    def level_label(self) -> str:
        return "".join(f"q = {q:g}" for q in self.levels)

    @property
    def leaves_out(self) -> bool:
        """Whether each row's entity effect comes from the entity's other rows."""
        return self.entity_effects == "leave-out"

    @property
    def estimator(self) -> Estimator:
        losses = {"check": CheckLoss(self.q or 0.5), "squared": SquaredLoss()}
        domains = {
            "index": IndexDomain(self.kernel),
            "level": LevelDomain(self.trim),
            "point": PointDomain(),
        }
        domain = domains[self.domain]
        constant = domain.subtracts_effects(self.entity_effects)
        return Estimator(losses[self.loss], domain, self.solver, constant_effects=constant)


def reject_unknown(unknown: Mapping[str, object], known: Iterable[str], where: str) -> None:
    """Refuse keyword arguments that ``where`` does not take, naming the nearest."""
    known = list(known)
    for name in unknown:
        near = [_OTHER_NAMES[name]] if _OTHER_NAMES.get(name) in known else []
        near = near or difflib.get_close_matches(name, known, 1)
        hint = f"Use {near[0]}= instead. " if near else ""
        raise OptionError(f"{where} has no option {name!r}. {hint}It takes: {', '.join(known)}.")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> str:
    """Require ``value`` to be one of the named ``choices``."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise OptionError(f"{name}={value!r} is not valid. Use one of {listed}.")
    return value


def check_fraction(name: str, value: Any, below: float = 1, example: float = 0.5) -> float:
    """Require a number strictly between zero and ``below``."""
    if not (_is_number(value) and 0 < value < below):
        raise OptionError(
            f"{name}={value!r} is not valid. Give one number strictly between 0 and "
            f"{below:g}, such as {name}={example:g}."
        )
    return float(value)


def check_levels(q: Any) -> list[float]:
    """Require a list of different quantile levels."""
    given = list(q) if isinstance(q, Iterable) and not isinstance(q, str) else []
    levels = [check_fraction("q", level) for level in given]
    if not levels or len(set(levels)) < len(levels):
        raise OptionError(
            f"q={q!r} is not valid. Give a list of different levels, such as [0.25, 0.5, 0.75]."
        )
    return levels


def check_horizons(horizons: Any, least: int) -> list[int]:
    """Require different whole numbers from ``least`` up, and put them in order."""
    given = list(horizons) if isinstance(horizons, Iterable) else []
    whole = all(
        isinstance(h, Integral) and not isinstance(h, bool) and int(h) >= least for h in given
    )
    if not (given and whole and len(set(given)) == len(given)):
        raise OptionError(
            f"horizons={horizons!r} is not valid. Give a list of different whole numbers from "
            f"{least} up, such as range({least}, 9)."
        )
    return sorted(map(int, given))


def check_flag(name: str, value: object) -> bool:
    """Require a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name}={value!r} is not valid. Use True or False.")
    return bool(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Require a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name}={value!r} is not valid. Give a whole number of {least} or more.")
    return int(value)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _check_size(name: str, value: Any, automatic: str, zero: bool = False) -> float | str:
    if isinstance(value, str) and value == automatic:
        return value
    if _is_number(value) and (value > 0 or (zero and value == 0)):
        return float(value)
    wanted = "of 0 or more" if zero else "above 0, in the index's units"
    raise OptionError(f"{name}={value!r} is not valid. Use {automatic!r} or a number {wanted}.")


def _check_jobs(value: Any) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or value == 0:
        raise OptionError(
            f"n_jobs={value!r} is not valid. Give a number of threads, or None for all cores."
        )
    return int(value)


def _check_solver(value: object) -> str:
    if isinstance(value, str) and value in ("auto", "cvxpy"):
        return value
    import cvxpy

    name = value.upper() if isinstance(value, str) else value
    check_choice("solver", name, ("auto", "cvxpy", *cvxpy.installed_solvers()))
    return str(name)
