"""The members of the results that concern instruments."""

from __future__ import annotations

import pandas as pd

from fcqr.estimates.fitted import Estimates
from fcqr.options import check_fraction
from fcqr.reports import instruments


class Instruments:
    """Mixed into the results of one fit."""

    _estimates: Estimates

    def instrument_strength(self) -> pd.DataFrame:
        """By group and endogenous term, the first stage's F under the fit's covariance.

        ``statistic`` is given the other endogenous terms. Where those have curves, ``low``,
        ``middle`` and ``high`` are the same in each third of the index.
        """
        return instruments.strength_frame(self._estimates)

    def test_overidentification(self) -> pd.DataFrame:
        """Test, by group, that the instruments agree; a small p-value says that one is invalid.

        The columns are ``statistic``, ``df`` and ``pvalue``.
        :class:`~fcqr.PanelGroupQuantReg` gives those of the median.
        """
        return instruments.overidentification_frame(self._estimates)

    def weak_instrument_set(self, alpha: float = 0.05, *, q: float | None = None) -> pd.DataFrame:
        """Return the Anderson-Rubin set for the one endogenous term's effect, taken as constant.

        It holds however weak the instruments are. Each row is an interval of a group's set, with
        ends ``lower`` and ``upper`` that may be infinite, so a group can have several. ``q`` is the
        level for :class:`~fcqr.PanelGroupQuantReg`, the median by default.
        """
        alpha = check_fraction("alpha", alpha, example=0.05)
        return instruments.weak_set_frame(self._estimates, alpha, q)
