"""What a summary says of instruments."""

from __future__ import annotations

from collections.abc import Iterator

from fcqr.estimates.fitted import Estimates
from fcqr.reports.instruments import THIRDS, endogenous
from fcqr.reports.summaries.entities import listed_groups
from fcqr.reports.summaries.tables import Table
from fcqr.text import number, some


def strength_table(estimates: Estimates, tested: bool = True) -> Iterator[Table]:
    """The first stages, if there are any; and if ``tested``, whether the instruments agree."""
    fit = estimates.fit
    if not (design := fit.data.design.instruments):
        return
    found, terms, several = estimates.strength(), endogenous(estimates), len(fit.group_names) > 1
    tested &= len(design.names) > len(terms)
    rows = [
        [
            *[fit.group_names[k]] * several,
            term,
            *(number(f, ".1f") for f in found[k, j]),
            *([number(estimates.overidentification()[k, 2], ".3f")] if tested else []),
        ]
        for k in listed_groups(estimates)
        for j, term in enumerate(terms)
    ]
    parts = [f"F, {third} {estimates.domain.name}" for third in THIRDS][: found.shape[2] - 1]
    headers = [*["group"] * several, "term", "F", *parts, *["P(agree)"] * tested]
    method = (
        "smoothed quantile equations" if fit.options.loss == "check" else "two-stage least squares"
    )
    caption = f"By {method}, on {some(design.names, 8)}. F is the first stage's."
    align = "l" * (1 + several) + "r" * (len(headers) - 1 - several)
    yield Table(rows, headers, "Instruments", align, caption)
