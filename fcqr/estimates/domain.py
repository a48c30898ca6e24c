"""A domain in the caller's terms: what ``at`` means, and how its points are written."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fcqr._typing import Bools, DomainName, Floats
from fcqr.exceptions import OptionError
from fcqr.fitting import BandwidthChoice
from fcqr.options import Options, check_fraction
from fcqr.panel import PanelData
from fcqr.text import some

Facts = list[tuple[str, object]]

_QUARTILES = np.array([0.25, 0.5, 0.75])


class DomainView:
    """Translates between evaluation points and the values that a user writes and reads.

    This class serves an index. Its subclasses say what differs for the other domains.

    Attributes
    ----------
    name, label, unit
        The variable's name in tables, on a plot's axis, and the unit of its bandwidths.
    observed
        The values that the rows take, for a rug; empty if points are not data.
    """

    #: The key columns that its frames go without.
    hidden: ClassVar[list[str]] = []
    #: The setting that gives each estimate more data.
    more_data: ClassVar[str] = "a larger pooled_bandwidth"
    #: The module of ``plots`` that draws its coefficients.
    drawings: ClassVar[str] = "curves"
    _wider: ClassVar[str] = ""

    def __init__(self, data: PanelData, options: Options) -> None:
        self._axis = data.axis
        self.low, self.high = options.estimator.domain.support(data.panel)
        self.name = self.label = str(data.index_name)
        self.unit, self.observed = data.axis.unit, data.panel.z

    def contains(self, points: Floats) -> Bools:
        """Whether each point is in range, allowing for rounding at the ends."""
        slack = 1e-12 * (self.high - self.low) + 4 * np.spacing(max(-self.low, self.high))
        return np.asarray((points >= self.low - slack) & (points <= self.high + slack))

    def points(self, at: Any, argument: str = "at") -> Floats:
        """Check and encode one value or several, keeping their order."""
        values = at if isinstance(at, pd.Index | pd.Series | np.ndarray) else _as_list(at)
        if isinstance(values, np.ndarray):
            values = np.atleast_1d(values)
        if at is None or len(values) == 0 or any(map(pd.api.types.is_list_like, values)):
            raise OptionError(f"{argument}= needs one value of {self.name}, or a flat list.")
        points = self._encode(values, argument)
        inside = self.contains(points)
        if not inside.all():
            outside = [value for value, fine in zip(values, inside, strict=True) if not fine]
            raise OptionError(
                f"{argument}= has values outside the range of {self.name} in the fit: "
                f"{some(outside)}. Curves are not extrapolated; give values from "
                f"{self.span(exact=True)}{self._wider}."
            )
        return np.clip(points, self.low, self.high)

    def point(self, at: Any, argument: str = "at") -> float:
        """Check and encode exactly one value."""
        points = self.points(at, argument)
        if len(points) != 1:
            raise OptionError(f"{argument}= takes one value of {self.name} here, not several.")
        return float(points[0])

    def of_rows(self, z: Floats, q: float | None) -> Floats:
        """The point at which to predict each row, given its index value and ``predict``'s q."""
        if q is not None:
            raise OptionError(
                "q= is for PanelGroupQuantReg, whose curves run over the quantile level. To "
                "predict other quantiles with an index, use PanelFCQuantReg's fit(q) or "
                "fit_quantiles."
            )
        return z

    def fitted_levels(self, q: Any) -> list[Any]:
        """The values of ``predict``'s q that a plot of fitted values shows, given the caller's."""
        return [q]

    def bandwidth(self, choice: BandwidthChoice) -> float:
        """A bandwidth as the results give it."""
        return choice.value

    def bandwidth_labels(self, *details: str) -> list[str]:
        """What a summary calls a bandwidth, if there is one."""
        return [f"bandwidth ({', '.join(filter(None, [self.unit, *details]))})".removesuffix(" ()")]

    def require_curves(self) -> None:
        """Refuse a question about curves if the model has none."""

    def snap(self, points: Floats) -> Floats:
        """The distinct nearest points that a user can name: whole periods, say."""
        return np.unique(self._axis.snap(points))

    def quartiles(self) -> Floats:
        """The points that a summary reports."""
        return self.snap(np.quantile(self.observed, _QUARTILES, method="inverted_cdf"))

    def low_and_high(self) -> Floats:
        """The points that a plot of responses sets side by side."""
        if not len(self.observed):
            return np.unique(self.quartiles()[[0, -1]])
        return np.unique(self.landmarks()[[0, -1]])

    def landmarks(self) -> Floats:
        """The index's 10th, 50th and 90th percentiles."""
        return self._axis.snap(np.quantile(self.observed, [0.1, 0.5, 0.9], method="inverted_cdf"))

    def labels(self, points: Floats) -> pd.Index:
        """The points as numbers, dates or periods."""
        return self._axis.decode(points).copy(name="at", deep=True)

    def texts(self, points: Floats) -> list[str]:
        """The points in print, with enough digits to place them within the range."""
        labels = self.labels(points)
        if not pd.api.types.is_numeric_dtype(labels):
            return list(labels.astype(str))
        offset = max(-self.low, self.high) / (self.high - self.low)
        digits = 4 + max(0, math.ceil(math.log10(offset) - 0.5))
        return [f"{value:.{digits}g}" for value in labels]

    def place(self, points: Floats) -> str:
        """Where the points are, in a sentence."""
        return f"at {self.name} = {some(self.texts(points), 3)}"

    def span(self, exact: bool = False) -> str:
        """The range in print."""
        ends = np.array([self.low, self.high])
        return " to ".join(self.labels(ends).astype(str) if exact else self.texts(ends))

    def plot_values(self, points: Floats) -> Any:
        """The points as matplotlib takes them."""
        return self._axis.plot_values(points)

    def facts(self) -> Facts:
        """A summary's lines on the domain."""
        return [("Index", self.name), ("Index range", self.span())]

    def settings(self, options: Options) -> Facts:
        """A summary's lines on the smoothing."""
        return [
            ("Kernel", options.kernel),
            ("Smoothing bias", options.bias),
            ("Entity effects", options.entity_effects),
        ]

    def row_labels(self, points: Floats) -> tuple[str, list[str]]:
        """What a summary calls a term's average, and each of its rows at ``points``."""
        return "average", self.texts(points)

    def on_averages(self, quartiles: bool = True) -> Iterator[str]:
        """A summary's note on those rows."""
        others = " The other rows are at its quartiles." * quartiles
        yield f"An average is over the observed values of {self.name}.{others}"

    def _encode(self, values: Any, argument: str) -> Floats:
        return np.asarray(self._axis.encode(values, argument), dtype=float)


class _Unsmoothed(DomainView):
    """A domain with no index, whose infinite bandwidth the user never sees."""

    def bandwidth(self, choice: BandwidthChoice) -> float:
        return math.nan

    def bandwidth_labels(self, *details: str) -> list[str]:
        return []

    def settings(self, options: Options) -> Facts:
        return []


class LevelView(_Unsmoothed):
    """Quantile levels."""

    more_data = "a larger trim"
    _wider = ", or fit with a smaller trim"

    def __init__(self, data: PanelData, options: Options) -> None:
        super().__init__(data, options)
        self.name, self.label, self.observed = "q", "Quantile level", np.empty(0)

    def of_rows(self, z: Floats, q: float | None) -> Floats:
        return np.full(len(z), 0.5 if q is None else self.point(q, "q"))

    def fitted_levels(self, q: Any) -> list[Any]:
        return list(self.quartiles() if q is None else np.unique(self.points(q, "q")))

    def snap(self, points: Floats) -> Floats:
        return np.unique(np.round(points, 12))

    def quartiles(self) -> Floats:
        return np.unique(np.clip(_QUARTILES, self.low, self.high))

    def facts(self) -> Facts:
        return [("Quantile range", self.span())]

    def on_averages(self, quartiles: bool = True) -> Iterator[str]:
        yield f"An average is over the quantile levels {self.span()}."

    def _encode(self, values: Any, argument: str) -> Floats:
        return np.array([check_fraction(argument, value) for value in values])


class PointView(_Unsmoothed):
    """The single point of a model without curves, which the user never sees."""

    hidden = ["at"]
    drawings = "points"
    more_data = "fewer terms"

    def __init__(self, data: PanelData, options: Options) -> None:
        super().__init__(data, options)
        self.name, self.label, self.observed = "", "", np.empty(0)

    def points(self, at: Any, argument: str = "at") -> Floats:
        if at is not None:
            raise OptionError(f"This model's coefficients are constant, so leave {argument}= out.")
        return np.zeros(1)

    def require_curves(self) -> None:
        raise OptionError(
            "This model's coefficients are constant by assumption. To let them vary with an "
            "index, fit PanelFCReg."
        )

    def quartiles(self) -> Floats:
        return np.zeros(1)

    def texts(self, points: Floats) -> list[str]:
        return [""] * len(points)

    def place(self, points: Floats) -> str:
        return ""

    def facts(self) -> Facts:
        return []

    def row_labels(self, points: Floats) -> tuple[str, list[str]]:
        return "", []

    def on_averages(self, quartiles: bool = True) -> Iterator[str]:
        yield from ()


_VIEWS: dict[DomainName, type[DomainView]] = {
    "index": DomainView,
    "level": LevelView,
    "point": PointView,
}


def view_of(data: PanelData, options: Options) -> DomainView:
    """The view of the model's domain."""
    return _VIEWS[options.domain](data, options)


def _as_list(at: Any) -> list[Any]:
    return list(at) if pd.api.types.is_list_like(at) else [at]
