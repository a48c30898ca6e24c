"""A lagged response: how it is recognised, what it implies for the options, and its bias."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fcqr._typing import Floats, Ints
from fcqr.exceptions import OptionError
from fcqr.options import Options
from fcqr.panel import Panel, PanelData
from fcqr.smoothing import Nuisance

_LONGEST_LAG = 12  # a year of months
_MOST_CELLS = 100_000  # an exact relation shows in any part of the panel
_FEWEST_PAIRS = 4  # three points can lie near a line by chance
# A lag leaves at most this share of the changes unexplained, which allows for rounding and for
# logarithms; and less than a tenth of what the same period leaves, which smooth series do not.
_UNEXPLAINED, _BEYOND_SAME_PERIOD = 0.05, 0.1


class Lags(NamedTuple):
    """The columns that hold past values of the response, and whether the periods show it.

    If they do not, the model has no ``time`` and the order of the frame's rows does.
    """

    names: tuple[str, ...]
    dated: bool


_FOUND: WeakKeyDictionary[PanelData, Lags] = WeakKeyDictionary()


def find_lags(data: PanelData) -> Lags:
    """Recognise a lagged response from the numbers, so that a ready-made column counts.

    The lagged level beside a response in changes counts too, and so do lagged changes.
    """
    if data not in _FOUND:
        _FOUND[data] = _find_lags(data)
    return _FOUND[data]


def _find_lags(data: PanelData) -> Lags:
    panel = data.panel
    names = [*data.terms[: panel.n_terms], *data.terms[panel.n_terms + panel.group_trend :]]
    names += data.control_names
    if panel.period is not None:
        found = _lagged(panel, panel.period)
        if found or panel.ordered:
            return Lags(tuple(names[j] for j in found), True)
    position = np.empty(panel.nobs, dtype=np.int64)
    position[np.lexsort((data.rows, panel.entity))] = np.arange(panel.nobs)
    found = _lagged(panel, position - panel.starts[panel.entity])
    return Lags(tuple(names[j] for j in found), False)


def resolve(data: PanelData, options: Options) -> Options:
    """Replace ``"auto"`` in ``dynamic`` and ``entity_effects`` by what the model calls for."""
    panel, dynamic, effects = data.panel, options.dynamic, options.entity_effects
    if dynamic is not False:
        lags = find_lags(data)
        if dynamic is True and not lags.dated:
            raise OptionError(
                "dynamic=True splits each entity's periods into an earlier and a later half, so it "
                "needs their order. Pass time= when building the model."
            )
        dynamic = dynamic is True or (bool(lags.names) and lags.dated and options.method != "paper")
    if panel.group_trend and effects == "varying":
        raise OptionError(
            "Entity effects that vary with the index absorb GroupTrend. Leave entity_effects= "
            "out, or remove GroupTrend."
        )
    by_data = False
    if effects == "auto":
        as_printed = "paper" in (options.method, options.cov_type) or options.domain != "index"
        by_data = not (dynamic or panel.group_trend or as_printed)
        effects = "constant" if dynamic or panel.group_trend or by_data else "varying"
    return replace(options, dynamic=dynamic, entity_effects=effects, effects_by_data=by_data)


def likely_bias(panel: Panel, options: Options, bandwidth: float) -> float:
    """About how far a first lag's ``coef_bc`` is off, by Nickell's ``-(1 + rho) / (T - 1)``.

    An effect that varies with a persistent index spends more of an entity's periods than one
    does that is constant, and the jackknife removes only the part of the constant.
    """
    estimator, length = options.estimator, panel.nobs / panel.n_entities
    order = np.arange(panel.nobs)
    if panel.period is not None:
        order = panel.by_time()
    follows = np.diff(panel.entity) == 0

    def autocorrelation(values: Floats) -> float:
        values = panel.within(values)[order]
        product = np.sum((values[1:] * values[:-1])[follows]) / (np.sum(values**2) or 1.0)
        return float(np.clip(product + (1 + product) / length, 0, 0.95))

    own = 1.0 + Nuisance(panel).n_own
    rho, spent = autocorrelation(panel.y), own
    if not estimator.constant_effects:
        phi = autocorrelation(panel.z)
        terms = estimator.domain.degree + 1 + (options.bias == "quadratic")
        windows = 4 * np.abs(panel.within(panel.z)).mean() * estimator.domain.kernel.nu0 / bandwidth
        spent += (terms * max(windows, 1.0) - 1) * phi * (1 - rho) / (1 - rho * phi)
    return float(-(1 + rho) * (spent - own * (options.dynamic is True)) / max(length - 1, spent))


def _lagged(panel: Panel, period: Ints) -> list[int]:
    """The columns whose changes repeat earlier ones of the response, in most entities."""
    width = int(period.max()) + 1
    count = min(panel.n_entities, max(_MOST_CELLS // width, 3))
    longest = np.argsort(-panel.lengths, kind="stable")[:count]
    rows = panel.rows_of(longest)
    place = np.repeat(np.arange(count), panel.lengths[longest]), period[rows]

    def changes(values: Floats) -> tuple[Floats, Floats]:
        """First and second differences by entity and period; NaN across gaps."""
        table = np.full((count, width), np.nan)
        table[place] = values
        first = np.diff(table, axis=1, prepend=np.nan)
        return first, np.diff(first, axis=1, prepend=np.nan)

    dy, ddy = changes(panel.y[rows])
    found = []
    for j, column in enumerate(
        np.hstack([panel.x[rows], panel.const[rows], panel.controls[rows]]).T
    ):
        # Its zeros are left out, so that a lag times a dummy counts.
        dx, ddx = changes(np.where(column == 0, np.nan, column))
        most = min(_UNEXPLAINED, _BEYOND_SAME_PERIOD * _unexplained(dx, dy))
        if any(_repeats(*pair, most) for pair in ((dx, dy), (ddx, dy), (dx, ddy))):
            found.append(j)
    return found


def _repeats(later: Floats, earlier: Floats, most: float) -> bool:
    width = later.shape[1]
    lags = range(1, min(_LONGEST_LAG, width // 2) + 1)
    return any(_unexplained(later[:, k:], earlier[:, :-k]) < most for k in lags)


def _unexplained(a: Floats, b: Floats) -> float:
    """One less the squared correlation, in the median entity."""
    seen = ~np.isnan(a + b)
    count = seen.sum(axis=1, keepdims=True)
    a, b = np.where(seen, a, 0.0), np.where(seen, b, 0.0)
    a, b = (v - seen * v.sum(axis=1, keepdims=True) / np.maximum(count, 1) for v in (a, b))
    sizes = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    usable = (count[:, 0] >= _FEWEST_PAIRS) & (sizes > 0)
    if not usable.any():
        return 1.0
    return float(np.median(1 - (np.einsum("it,it->i", a, b)[usable] / sizes[usable]) ** 2))
