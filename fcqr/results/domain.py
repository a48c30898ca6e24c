"""What the curves run over, in the caller's terms: the index, or the quantile level."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from fcqr._typing import Bools, Floats
from fcqr.exceptions import OptionError
from fcqr.options import Options, check_fraction
from fcqr.panel import PanelData
from fcqr.results.text import some

_QUARTILES = np.array([0.25, 0.5, 0.75])


class Domain:
    """Translates between evaluation points and the values that a user writes and reads."""

    def __init__(self, data: PanelData, options: Options) -> None:
        self._axis = data.axis
        self._z = data.panel.z
        self.is_level = options.kind == "linear"
        if self.is_level:
            self.name, self.unit = "q", ""
            self.low, self.high = options.trim, 1 - options.trim
        else:
            self.name, self.unit = str(data.index_name), data.axis.unit
            self.low, self.high = float(self._z.min()), float(self._z.max())

    def contains(self, points: Floats) -> Bools:
        """Whether each point is in range, allowing for rounding at the ends."""
        slack = 1e-12 * (self.high - self.low) + 4 * np.spacing(max(-self.low, self.high))
        return np.asarray((points >= self.low - slack) & (points <= self.high + slack))

    def points(self, at: Any, argument: str = "at") -> Floats:
        """Check and encode one value or several, keeping their order."""
        values = at if isinstance(at, pd.Index | pd.Series | np.ndarray) else _as_list(at)
        if isinstance(values, np.ndarray):
            values = np.atleast_1d(values)
        if len(values) == 0 or any(pd.api.types.is_list_like(value) for value in values):
            raise OptionError(f"{argument}= needs one value of {self.name}, or a flat list.")
        if self.is_level:
            points = np.array([check_fraction(argument, value) for value in values])
        else:
            points = np.asarray(self._axis.encode(values, argument), dtype=float)
        inside = self.contains(points)
        if not inside.all():
            outside = [value for value, fine in zip(values, inside, strict=True) if not fine]
            remedy = ", or fit with a smaller trim" if self.is_level else ""
            raise OptionError(
                f"{argument}= has values outside the range of {self.name} in the fit: "
                f"{some(outside)}. Curves are not extrapolated; give values from "
                f"{self.span(exact=True)}{remedy}."
            )
        return np.clip(points, self.low, self.high)

    def point(self, at: Any, argument: str = "at") -> float:
        """Check and encode exactly one value."""
        points = self.points(at, argument)
        if len(points) != 1:
            raise OptionError(f"{argument}= takes one value of {self.name} here, not several.")
        return float(points[0])

    def snap(self, points: Floats) -> Floats:
        """The distinct nearest points that a user can name: whole periods, say."""
        return np.unique(np.round(points, 12) if self.is_level else self._axis.snap(points))

    def quartiles(self) -> Floats:
        """The points that a summary reports."""
        if self.is_level:
            return np.unique(np.clip(_QUARTILES, self.low, self.high))
        return self.snap(np.quantile(self._z, _QUARTILES, method="inverted_cdf"))

    def labels(self, points: Floats) -> pd.Index:
        """The points as numbers, dates or periods."""
        labels = pd.Index(points) if self.is_level else self._axis.decode(points)
        return labels.copy(name="at", deep=True)

    def texts(self, points: Floats) -> list[str]:
        """The points in print, with enough digits to place them within the range."""
        labels = self.labels(points)
        if not pd.api.types.is_numeric_dtype(labels):
            return list(labels.astype(str))
        offset = max(-self.low, self.high) / (self.high - self.low)
        digits = 4 + max(0, math.ceil(math.log10(offset) - 0.5))
        return [f"{value:.{digits}g}" for value in labels]

    def span(self, exact: bool = False) -> str:
        """The range in print."""
        ends = np.array([self.low, self.high])
        return " to ".join(self.labels(ends).astype(str) if exact else self.texts(ends))

    def plot_values(self, points: Floats) -> Any:
        """The points as matplotlib takes them."""
        return points if self.is_level else self._axis.plot_values(points)


def _as_list(at: Any) -> list[Any]:
    return list(at) if pd.api.types.is_list_like(at) else [at]
