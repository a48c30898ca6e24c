"""statsmodels' ``Summary`` and ``SimpleTable``, with exports in which text stays text."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from fcqr.results.text import Number, for_latex, for_spreadsheet, visible

_WIDTH = 78
_GAP = 2
_HTML_ALIGN = {"l": "left", "r": "right"}
# Characters that fit across an article's text in \footnotesize.
_LATEX_WIDTH = 80
_LATEX_WRAP = 16
_LATEX_ROWS = 40


class Table(SimpleTable):
    """A titled table whose cells are names, counts or ``Number``.

    ``align`` has an ``l`` or ``r`` for each column, and ``caption`` is a line of
    running text below the title.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[object]],
        headers: Sequence[str] | None,
        title: str,
        align: str,
        caption: str = "",
    ) -> None:
        self._cells = [[_cell(value) for value in row] for row in rows]
        self._headers = [visible(header) for header in headers or ()]
        self._align = align
        self._caption = visible(caption)
        texts = [[str(cell) for cell in row] for row in self._cells]
        super().__init__(texts, self._headers or None, title=visible(title))

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._cells, self._headers, self.title, self._align, self._caption)

    def _lines(self) -> list[list[Any]]:
        return [self._headers, *self._cells] if self._headers else self._cells

    def _widths(self) -> list[int]:
        columns = zip(*self._lines(), strict=True)
        return [max(len(str(cell)) for cell in column) for column in columns]

    @property
    def width(self) -> int:
        """The least width of the text form."""
        return sum(self._widths()) + _GAP * (len(self._align) - 1)

    def as_text(self, width: int = _WIDTH, **_: Any) -> str:
        """The table as plain text."""
        width = max(width, self.width)
        widths = self._widths()
        stretch = [j for j, side in enumerate(self._align) if side == "r"] or [0]
        for step in range(width - self.width):
            widths[stretch[step % len(stretch)]] += 1
        lines = [
            (" " * _GAP)
            .join(
                str(cell).ljust(size) if side == "l" else str(cell).rjust(size)
                for cell, size, side in zip(line, widths, self._align, strict=True)
            )
            .rstrip()
            for line in self._lines()
        ]
        if self._headers:
            lines.insert(1, "-" * width)
        above = textwrap.wrap(self.title, width) + textwrap.wrap(self._caption, width)
        above = [line.center(width).rstrip() for line in above]
        return "\n".join([*above, "=" * width, *lines, "=" * width])

    def as_html(self, **_: Any) -> str:
        """The table as HTML."""

        def row(line: Sequence[object], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align: {_HTML_ALIGN[side]}">{_for_html(cell)}</{tag}>'
                for cell, side in zip(line, self._align, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        caption = "<br>".join(_for_html(text) for text in (self.title, self._caption) if text)
        return "\n".join(
            [
                '<table class="simpletable tex2jax_ignore mathjax_ignore">',
                f"<caption>{caption}</caption>",
                *([f"<thead>{row(self._headers, 'th')}</thead>"] if self._headers else []),
                *(row(line, "td") for line in self._cells),
                "</table>",
            ]
        )

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """The table as a LaTeX ``tabular``, which needs the ``booktabs`` package."""
        if not center:
            return self._tabular(self._cells)
        # A tabular cannot break across pages, so a long table becomes several.
        starts = range(0, len(self._cells), _LATEX_ROWS)
        parts = [self._tabular(self._cells[i : i + _LATEX_ROWS]) for i in starts]
        font = "footnotesize" if self.width <= _LATEX_WIDTH else "scriptsize"
        return "\n".join(
            [
                rf"\begin{{center}}\{font}\setlength{{\tabcolsep}}{{4pt}}",
                rf"\textbf{{{for_latex(self.title)}}}\\*[2pt]",
                *([for_latex(self._caption) + r"\\*[2pt]"] if self._caption else []),
                "\n\n".join(parts),
                r"\end{center}",
            ]
        )

    def _tabular(self, rows: Sequence[Sequence[str | Number]]) -> str:
        columns, widths = list(self._align), self._widths()
        # The widest column wraps if the page is too narrow. \raggedright would break a last one.
        widest = max(range(len(widths) - 1), key=widths.__getitem__)
        wraps = self.width > _LATEX_WIDTH and widths[widest] > _LATEX_WRAP
        if wraps:
            room = max(_LATEX_WRAP, widths[widest] - (self.width - _LATEX_WIDTH))
            columns[widest] = rf"p{{{room / _LATEX_WIDTH:.2f}\linewidth}}"

        def line(cells: Sequence[str | Number]) -> str:
            texts = list(map(_latex_cell, cells))
            if wraps:
                pieces = textwrap.wrap(str(cells[widest]), room, drop_whitespace=False)
                texts[widest] = r"\raggedright " + r"\allowbreak{}".join(map(for_latex, pieces))
            return " & ".join(texts) + r" \\"

        return "\n".join(
            [
                rf"\begin{{tabular}}{{{''.join(columns)}}}",
                r"\toprule",
                *([line(self._headers), r"\midrule"] if self._headers else []),
                *map(line, rows),
                r"\bottomrule",
                r"\end{tabular}",
            ]
        )

    def as_csv(self, **_: Any) -> str:
        """The table as CSV, with numbers unrounded."""
        return _csv([[text] for text in (self.title, self._caption) if text] + self._lines())

    def _repr_html_(self, **_: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True, **_: Any) -> str:
        return self.as_latex_tabular(center)


class Report(Summary):
    """Tables and numbered notes."""

    def __init__(self, tables: Iterable[Table], notes: Iterable[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        numbered = [f"[{i}] {visible(note)}" for i, note in enumerate(dict.fromkeys(notes), 1)]
        if numbered:
            self.add_extra_txt(["Notes:", *numbered])

    def __repr__(self) -> str:
        return self.as_text()

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """The summary as plain text."""
        width = max([_WIDTH, *(table.width for table in self.tables if isinstance(table, Table))])
        notes = [
            textwrap.fill(note, width, subsequent_indent="    ", break_on_hyphens=False)
            for note in self._notes()
        ]
        tables = [table.as_text(width=width) for table in self.tables]
        return "\n\n".join([*tables, "\n".join(notes)]).rstrip()

    def as_html(self) -> str:
        """The summary as HTML."""
        notes = "<br>\n".join(map(_for_html, self._notes()))
        tables = [table.as_html() for table in self.tables]
        return "\n".join([*tables, f'<p class="tex2jax_ignore mathjax_ignore">{notes}</p>'])

    def as_latex(self) -> str:
        """The summary as a LaTeX fragment, which needs the ``booktabs`` package."""
        notes = [rf"\noindent {for_latex(note)}\par" for note in self._notes()]
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n".join([*tables, r"{\footnotesize\raggedright", *notes, "}"]) + "\n"

    def as_csv(self) -> str:
        """The summary as CSV, with a blank line between tables and numbers unrounded."""
        tables = [table.as_csv() for table in self.tables]
        return "\n\n".join([*tables, _csv([note] for note in self._notes())]) + "\n"


def _cell(value: object) -> str | Number:
    return value if isinstance(value, Number) else visible(value)


def _for_html(cell: object) -> str:
    # Notebooks read a pair of dollars within one element as mathematics.
    return html.escape(str(cell)).replace("$", "<span>$</span>")


def _latex_cell(cell: str | Number) -> str:
    if isinstance(cell, str):
        return for_latex(cell)
    if not math.isfinite(cell.value):
        return cell.text
    return re.sub("^-", "$-$", cell.text)


def _csv(lines: Iterable[Sequence[str | Number]]) -> str:
    buffer = io.StringIO()
    # Quoting all text keeps it whole in spreadsheets that split on semicolons too.
    writer = csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(
        [for_spreadsheet(cell) if isinstance(cell, str) else _plain(cell.value) for cell in line]
        for line in lines
    )
    return buffer.getvalue().rstrip("\n")


def _plain(value: float) -> float:
    return int(value) if float(value).is_integer() and abs(value) < 1e15 else float(value)
