"""statsmodels summaries that fit 80 columns and keep users' names as text.

statsmodels puts cells into HTML unescaped and escapes only part of what LaTeX reads as
markup, so these subclasses render the cells themselves.
"""

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_WARNING = re.compile(r"(At tau = [^:]*: )?Warning: ")
_FORMULA = re.compile(r"(?![+-]?[\d.]*(e[+-]\d+)?%?$)\s*[=+\-@]")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


def number(value: float, digits: int = 4) -> str:
    """Fixed notation where it shows three figures and stays short; else scientific."""
    if math.isnan(value):
        return "-"
    size = abs(value)
    if size == 0 or 10 ** (2 - digits) <= size < 1e3:
        return f"{value:.{digits}f}"
    if 1e-3 <= size < 1e7:
        return f"{value:.1f}" if size >= 1e3 else f"{value:.5f}"
    return f"{value:.2e}"


def rounded(value: float, figures: int = 3) -> str:
    """To that many significant figures, with an exponent only if it is vast or tiny."""
    if not math.isfinite(value):
        return "-"
    if value and not 1e-6 <= abs(value) < 1e12:
        return f"{value:.{figures}g}"
    places = figures - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{round(value, places):,.{max(places, 0)}f}"


def decimals(error: float) -> int:
    """As many as show two figures of an error."""
    return max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 2


def pvalue(value: float) -> str:
    return "-" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def latex_text(text: str) -> str:
    return text.translate(_LATEX)


def html_text(text: str) -> str:
    # A dollar sign alone in its element cannot pair up as mathematics in Jupyter.
    return html.escape(text).replace("$", "<span>$</span>")


def _csv(rows: Iterable[Sequence[str]]) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [f"'{cell}" if _FORMULA.match(cell) else cell for cell in row] for row in rows
    )
    return out.getvalue()


class Table(SimpleTable):  # type: ignore[misc]
    """Rows of text. ``align`` has an "l" or "r" per column; names go in "l" columns."""

    def __init__(
        self,
        rows: Sequence[Sequence[Any]],
        header: Sequence[str] | None = None,
        align: str = "",
        title: str = "",
    ) -> None:
        self.cells = [[" ".join(str(cell).splitlines()) for cell in row] for row in rows]
        self.header = None if header is None else [str(cell) for cell in header]
        self.align = align or "l" + "r" * (len(self.cells[0]) - 1)
        super().__init__(self.cells, headers=self.header, title=title)

    @property
    def _all_rows(self) -> list[list[str]]:
        return [self.header, *self.cells] if self.header else self.cells

    def _widths(self) -> list[int]:
        """Column widths that fill the page. The widest text column wraps, and then any header."""
        widths = [max(map(len, column)) for column in zip(*self._all_rows, strict=True)]
        spare = WIDTH - sum(widths) - 2 * (len(widths) - 1)
        while spare < 0:
            widest = max(range(len(widths)), key=lambda c: widths[c] * (self.align[c] == "l"))
            if widths[widest] <= 8:
                break
            widths[widest], spare = widths[widest] - 1, spare + 1
        for c, cells in enumerate(zip(*self.cells, strict=True)):
            words = self.header[c].split() if self.header else []
            cut = min(max(-spare, 0), widths[c] - max(map(len, [*cells, *words])))
            widths[c], spare = widths[c] - max(cut, 0), spare + max(cut, 0)
        growing = [c for c, side in enumerate(self.align) if side == "r"] or [len(widths) - 1]
        for i in range(spare):
            widths[growing[i % len(growing)]] += 1
        return widths

    def as_text(self, **_: Any) -> str:
        widths = self._widths()

        def render(row: list[str]) -> list[str]:
            wrapped = [textwrap.wrap(c, w) or [""] for c, w in zip(row, widths, strict=True)]
            return [
                "  ".join(
                    (str.ljust if side == "l" else str.rjust)(cell[i] if i < len(cell) else "", w)
                    for cell, w, side in zip(wrapped, widths, self.align, strict=True)
                ).rstrip()
                for i in range(max(map(len, wrapped)))
            ]

        lines = [self.title.center(WIDTH).rstrip()] if self.title else []
        lines.append("=" * WIDTH)
        if self.header:
            lines += [*render(self.header), "-" * WIDTH]
        return "\n".join(
            [*lines, *(line for row in self.cells for line in render(row)), "=" * WIDTH]
        )

    def as_html(self, **_: Any) -> str:
        def render(row: list[str], tag: str) -> str:
            sides = ("left" if side == "l" else "right" for side in self.align)
            cells = (
                f'<{tag} style="text-align:{side};padding:0.15em 0.7em">{html_text(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        lines = (
            [f'<caption style="caption-side:top;font-weight:600">{html_text(self.title)}</caption>']
            if self.title
            else []
        )
        lines += [render(self.header, "th")] if self.header else []
        lines += [render(row, "td") for row in self.cells]
        style = "margin:1em 0;border-collapse:collapse;border-top:2px solid;border-bottom:2px solid"
        return "\n".join([f'<table class="simpletable" style="{style}">', *lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        rows = [" & ".join(latex_text(c) for c in row) + r" \\" for row in self._all_rows]
        if self.header:
            rows.insert(1, r"\midrule")
        title = rf"\multicolumn{{{len(self.align)}}}{{c}}{{{latex_text(self.title)}}} \\"
        lines = [
            rf"\begin{{tabular}}{{{self.align}}}",
            *[title] * bool(self.title),
            r"\toprule",
            *rows,
        ]
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        return _csv(self._all_rows)


class Report(Summary):  # type: ignore[misc]
    """Leading paragraphs, tables, then notes.

    A short summary has ``details``, whose tables are what `tables` holds, since programs pick those
    by their place. It shows its own, unless that list has been changed.
    """

    lead = ""
    _details: "Report | Callable[[], Report] | None" = None

    def __init__(
        self,
        tables: Sequence[Table],
        notes: Sequence[str] = (),
        lead: Iterable[str] = (),
        details: "Callable[[], Report] | None" = None,
    ) -> None:
        super().__init__()
        self.lead = "\n".join(" ".join(line.splitlines()) for line in lead)
        self._own, self._details = list(tables), details
        self._tables = self._own if details is None else None
        notes = [" ".join(note.splitlines()) for note in notes]
        said = {f"Warning: {line}" for line in self.lead.splitlines()}
        self.extra_txt = "\n".join(note for note in notes if note not in said) or None

    def _detailed(self) -> "Report | None":
        if callable(self._details):
            self._details = self._details()
        return self._details

    @property
    def tables(self) -> list[Table]:
        if self._tables is None and (details := self._detailed()):
            self._tables = list(details.tables)
        return [] if self._tables is None else self._tables

    @tables.setter
    def tables(self, tables: list[Table]) -> None:
        self._tables = tables

    @property
    def shown(self) -> list[Table]:
        if self._tables is None:
            return self._own
        details = self._detailed()
        same = details is not None and [*map(id, details.tables)] == [*map(id, self._tables)]
        return self._own if same else self._tables

    def __getstate__(self) -> dict[str, Any]:
        self._detailed()  # which lets go of the fit and its rows
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_own": [], "_tables": state.get("tables")} | state)

    @property
    def warnings(self) -> list[str]:
        return [note for note in self._notes if _WARNING.match(note)]

    @property
    def plain_notes(self) -> list[str]:
        return [note for note in self._notes if not _WARNING.match(note)]

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        text = "\n".join(table.as_text() for table in self.shown)
        rule = "=" * WIDTH
        notes = [
            textwrap.fill(
                note, WIDTH, initial_indent="* ", subsequent_indent="  ", break_on_hyphens=False
            )
            for note in self._notes
        ]
        lead = [
            textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for line in self.lead.splitlines()
        ]
        lead += [""] * bool(lead)
        return "\n".join([*lead, text.replace(f"{rule}\n{rule}", rule), *notes])

    def as_html(self) -> str:
        # Styles are inline, since notebook viewers strip style sheets.
        def paragraph(text: str, style: str) -> str:
            return f'<p style="max-width:46em;margin:0.6em 0;{style}">{html_text(text)}</p>'

        parts = [
            paragraph(line, "font-weight:600" * (i == 0))
            for i, line in enumerate(self.lead.splitlines())
        ]
        alert = "padding:0.5em 0.8em;border-left:4px solid #D55E00;background:rgba(213,94,0,0.12)"
        parts += [paragraph(note, alert) for note in self.warnings]
        parts += [table.as_html() for table in self.shown]
        if notes := "".join(f"<li>{html_text(note)}</li>" for note in self.plain_notes):
            parts.append(f'<ul style="max-width:46em">{notes}</ul>')
        return "\n".join(parts)

    def as_latex(self) -> str:
        lead, notes = map(latex_text, self.lead.splitlines()), map(latex_text, self._notes)
        tables = [table.as_latex_tabular() for table in self.shown]
        return "\n\n".join(filter(None, [*lead, *tables, *notes]))

    def as_csv(self) -> str:
        lead = _csv([line] for line in self.lead.splitlines())
        parts = [
            lead,
            *(table.as_csv() for table in self.shown),
            _csv([note] for note in self._notes),
        ]
        return "\n".join(filter(None, parts))
