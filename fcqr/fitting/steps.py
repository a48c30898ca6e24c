"""What a fit with steps is asked for, and what it finds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from fcqr._typing import Direct, Floats
from fcqr.exceptions import OptionError
from fcqr.options import Options, check_choice, check_count, check_fraction
from fcqr.panel import PanelData

MOST_THRESHOLDS = 3
#: Of the test for each further threshold, and of that for either rival's better predictions.
LEVEL = 0.05
#: Hansen's (2000) critical value for a location's 95% interval.
CRITICAL = -2 * math.log(1 - math.sqrt(0.95))


@dataclass(frozen=True, eq=False)
class Threshold:
    """A location and its 95% interval, with Hansen's ``statistic`` at some ``candidates``."""

    at: float
    lower: float
    upper: float
    candidates: Floats
    statistic: Floats


@dataclass(frozen=True, eq=False)
class GroupSteps:
    """One group's thresholds, in order.

    Attributes
    ----------
    tests
        ``(k, 2)``: the statistic and the p-value for one more threshold than 0, 1 and so on.
    curve_excess, curve_pvalue
        The share by which a curve's held-out loss exceeds the steps', and its two-sided test.
    """

    thresholds: tuple[Threshold, ...]
    tests: Floats
    curve_excess: float
    curve_pvalue: float

    @property
    def cuts(self) -> Floats:
        return np.array([each.at for each in self.thresholds])

    @property
    def winner(self) -> Literal["steps", "curve", None]:
        """Which predicts better, by a one-sided test."""
        if not self.curve_pvalue <= 2 * LEVEL:
            return None
        return "steps" if self.curve_excess > 0 else "curve"


@dataclass(frozen=True, eq=False)
class Steps:
    """The arguments of ``fit_thresholds``, with ``None`` for a ``count`` that tests choose."""

    count: int | None
    min_share: float
    direct: Direct
    groups: tuple[GroupSteps, ...] = ()

    @classmethod
    def asked(cls, n_thresholds: Any, min_share: Any, direct: Any) -> Steps:
        check_choice("direct", direct, get_args(Direct))
        share = check_fraction("min_share", min_share, below=0.5, example=0.05)
        if isinstance(n_thresholds, str) and n_thresholds == "auto":
            return cls(None, share, direct)
        if (count := check_count("n_thresholds", n_thresholds, least=0)) > MOST_THRESHOLDS:
            raise OptionError(
                f"n_thresholds={count} is too many. Give at most {MOST_THRESHOLDS}, or fit a curve."
            )
        return cls(count, share, direct)


def require_steps_suit(data: PanelData, options: Options) -> None:
    """Refuse what a model with steps cannot have. The ``options`` are as the caller gave them."""
    panel = data.panel
    obstacles = {
        "instruments. Fit a curve": panel.endogenous,
        "vary(). Write its regressor as const() or as a plain term": panel.further_indices,
        f"{panel.direct.name}, since each group has a direct effect anyway": panel.direct.name,
        "const() terms alone. Write one regressor as a plain term": not panel.n_terms,
        "entity_effects='varying'. Leave that out": options.entity_effects == "varying",
        "the paper's method or covariance": "paper" in (options.method, options.cov_type),
    }
    for obstacle in (text for text, present in obstacles.items() if present):
        raise OptionError(f"fit_thresholds is not offered with {obstacle}.")
