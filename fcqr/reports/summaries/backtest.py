"""The summary of a backtest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcqr._typing import Floats
from fcqr.reports.repeats import merged
from fcqr.reports.summaries.tables import Report, Table
from fcqr.text import number, numbers, some

_LEVEL = 0.05
_RIVALS = (
    "'linear' is a regression on the same terms, the index and entity effects. 'historical' is "
    "each entity's own record so far. The test allows for shared shocks and overlap."
)
_UNTESTED = (
    "The losses cannot be tested: that needs three periods, and twice the horizon. Give an earlier "
    "start=."
)


class Record(NamedTuple):
    """``scores`` is ``(methods, levels, [loss, below, pvalue])``, with the model first."""

    response: str
    levels: Floats
    scores: Floats
    by_entity: pd.DataFrame
    design: str


def summarise_backtest(record: Record, methods: Sequence[str]) -> Report:
    response, levels, scores, _, design = record
    rows, several = [], len(levels) > 1
    for k, q in enumerate(levels):
        losses, ours = numbers(scores[:, k, 0].tolist()), scores[0, k, 0]
        for m, (loss, below, pvalue) in enumerate(scores[:, k]):
            shares = [number(each, ".3f") for each in (loss / (ours or np.nan), below)]
            label = ["" if m else number(q, "g")] * several
            rows.append(
                [*label, methods[m], losses[m], *shares, number(pvalue, ".3f") if m else ""]
            )
    headers = [*["q"] * several, "method", "loss", "over model's", "share below", "P(equal loss)"]
    place = "" if several or np.isnan(levels[0]) else f" at q = {levels[0]:g}"
    verdicts = _verdicts(levels, scores) if several else _verdict(levels[0], scores[:, 0])
    table = Table(
        rows, headers, f"Backtest of {response}{place}", "l" * several + "lrrrr", verdicts
    )
    untested = [_UNTESTED] * bool(np.isnan(scores[1:, :, 2]).all())
    return Report([table], [*_on_entities(record), design, _RIVALS, *untested])


def summarise_backtests(records: Mapping[int, Record], methods: Sequence[str]) -> Report:
    """A row for each level and horizon."""
    nearest, first = next(iter(records.items()))
    rows, named = [], not np.isnan(first.levels[0])
    for k, q in enumerate(first.levels):
        losses = numbers([each.scores[0, k, 0] for each in records.values()])
        for loss, (h, each) in zip(losses, records.items(), strict=True):
            ours, *rivals = each.scores[:, k]
            values = [ours[1], *(v for r in rivals for v in (ours[0] / (r[0] or np.nan), r[2]))]
            keys = [*[number(q, "g") if h == nearest else ""] * named, number(h, "d")]
            rows.append([*keys, loss, *(number(each, ".3f") for each in values)])
    headers = [*["q"] * named, "horizon", "loss", "share below"]
    headers += [name for rival in methods[1:] for name in (f"over {rival}", "P(equal)")]
    caption = "Where the loss over a rival's is below 1, the model did better."
    table = Table(rows, headers, "Backtest by horizon", "l" + "r" * (len(headers) - 1), caption)
    doubts = merged({str(h): _on_entities(each) for h, each in records.items()}, "horizon ", 4)
    return Report([table], [*doubts, f"At horizon {nearest}, {first.design}", _RIVALS])


def _on_entities(record: Record) -> Iterator[str]:
    """Those whose share is wrong, even allowing for how many were tested."""
    table = record.by_entity
    if len(wrong := table[table["pvalue"] < _LEVEL / len(table)].sort_values("pvalue")):
        names = wrong.index.get_level_values("entity").unique()
        yield f"The share below is clearly wrong for {some(names, 4)}. See by_entity."


def _verdicts(levels: Floats, scores: Floats) -> str:
    """Against each rival, the levels at which the model is clearly better or worse."""
    sentences = []
    for rival, theirs in zip(("a linear regression", "the historical quantile"), scores[1:]):
        clear, better = theirs[:, 2] <= _LEVEL, scores[0, :, 0] < theirs[:, 0]
        parts = [
            f"{verb} {rival} at q = {', '.join(f'{q:g}' for q in levels[where])}"
            for verb, where in (("beats", clear & better), ("loses to", clear & ~better))
            if where.any()
        ]
        said = ", and ".join(parts) or f"does not clearly beat {rival} at any level"
        sentences.append(f"The model {said}.")
    return " ".join(sentences)


def _verdict(q: float, scores: Floats) -> str:
    rivals = "a linear regression", f"the historical {'mean' if np.isnan(q) else 'quantile'}"
    ours, parts = scores[0, 0], []
    for rival, (theirs, _, pvalue) in zip(rivals, scores[1:], strict=True):
        better, gap = ours < theirs, "no lower"
        if theirs:
            gap = f"{abs(ours / theirs - 1):.1%} {'lower' if better else 'higher'}"
        if pvalue <= _LEVEL:
            verb = "beats" if better else "loses to"
        else:
            verb = "does not clearly beat" if better else "does not beat"
        parts.append(f"{verb} {rival} (loss {gap})")
    return f"The model {parts[0]}, and {parts[1]}."
