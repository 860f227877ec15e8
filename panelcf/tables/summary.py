"""A summary table as text, HTML, LaTeX and CSV.

This module loads statsmodels, so it is imported on first use.
"""

import csv
import io
import re
import textwrap
from collections.abc import Sequence
from html import escape

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from panelcf.tables.formats import escape_csv, escape_latex
from panelcf.tables.summary_table import MIN_WIDTH, Block, SummaryTable, lead_text


class TableSummary(Summary):  # type: ignore[misc]
    """A statsmodels ``Summary`` that escapes the user's names in every format."""

    def __init__(self, table: SummaryTable) -> None:
        super().__init__()
        left, right = ([(f"{key}:", value) for key, value in side.items()] for side in table.facts)
        size = max(len(left), len(right))
        left, right = (side + [("", "")] * (size - len(side)) for side in (left, right))
        self._title, self._blocks, self._notes = table.title, table.blocks, table.notes
        self._lead, self._code = table.lead, table.code
        self._header_rows = [[*a, *b] for a, b in zip(left, right, strict=True)]
        tables = [SimpleTable(list(map(list, b.rows)), list(b.header)) for b in table.blocks]
        self.tables = [SimpleTable(self._header_rows, title=table.title), *tables]
        self.extra_txt = "\n".join(table.notes) or None

    def add_extra_txt(self, etext: str | Sequence[str]) -> None:
        """Add notes beneath the tables, in every format."""
        self._notes = [*self._notes, *([etext] if isinstance(etext, str) else map(str, etext))]
        self.extra_txt = "\n".join(self._notes) or None

    def as_text(self) -> str:
        """Return the summary for a terminal."""
        half_widths = [
            max(len(f[i]) + len(f[i + 1]) + 1 for f in self._header_rows) for i in (0, 2)
        ]
        column_widths = [
            [max(map(len, column)) for column in zip(block.header, *block.rows, strict=True)]
            for block in self._blocks
        ]
        # Tables with the same columns line up with each other.
        column_widths = [
            [max(o[i] for o in column_widths if len(o) == len(n)) for i in range(len(n))]
            for n in column_widths
        ]
        width = max(
            MIN_WIDTH, sum(half_widths) + 3, *(sum(n) + 2 * (len(n) - 1) for n in column_widths)
        )
        left_width = min(max((width - 3) // 2, half_widths[0]), width - 3 - half_widths[1])
        lines = [self._title.center(width), "=" * width]
        if self._lead:
            lines += [lead_text(self._lead, self._code, width), "=" * width]
        for left_label, left_value, right_label, right_value in self._header_rows:
            left = left_label + left_value.rjust(left_width - len(left_label))
            right = right_label + right_value.rjust(width - 3 - left_width - len(right_label))
            lines.append(f"{left}   {right}")
        for block, widths in zip(self._blocks, column_widths, strict=True):
            header, *rows = _align(block, widths, width)
            lines += ["=" * width, header, "-" * width, *rows]
        lines.append("=" * width)
        for i, note in enumerate(self._notes, start=1):
            indent = " " * len(f"[{i}] ")
            text, *code = note.split("\n    ")  # wrapping could break a string in indented code
            lines += textwrap.wrap(
                f"[{i}] {text}", width, subsequent_indent=indent, break_on_hyphens=False
            )
            lines += [indent + line for line in code]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Return the summary for a notebook or a page."""

        def row(cells: Sequence[str], header_cells: Sequence[int], left: Sequence[int]) -> str:
            tags = ["th" if i in header_cells else "td" for i in range(len(cells))]
            alignments = ["left" if i in left else "right" for i in range(len(cells))]
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align:{alignment}">{escape(cell)}</{tag}>'
                    for tag, alignment, cell in zip(tags, alignments, cells, strict=True)
                )
            )

        tables = [f"<caption>{escape(self._title)}</caption>"]
        tables[0] += "".join(row(cells, (0, 2), (0, 2)) for cells in self._header_rows)
        for block in self._blocks:
            head = row(block.header, range(len(block.header)), block.left)
            body = "".join(row(cells, (0,), block.left) for cells in block.rows)
            tables.append(f"<thead>{head}</thead><tbody>{body}</tbody>")
        parts = [f'<table class="simpletable">{table}</table>' for table in tables]
        code = [f'<code style="white-space:pre-wrap">{escape(self._code)}</code>'] * bool(
            self._code
        )
        parts[:0] = [f"<p>{paragraph}</p>" for paragraph in (*map(escape, self._lead), *code)]
        if self._notes:
            parts.append(f"<ol>{''.join(f'<li>{escape(note)}</li>' for note in self._notes)}</ol>")
        # The classes stop MathJax from reading dollar signs in names.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"

    def as_latex(self) -> str:
        """Return the summary as booktabs tables."""

        def cell(text: str) -> str:
            return re.sub(r"^-(?=\d)", "$-$", escape_latex(text))

        def tabular(layout: str, *groups: Sequence[Sequence[str]]) -> str:
            bodies = ["".join(" & ".join(map(cell, r)) + " \\\\\n" for r in g) for g in groups]
            body = "\\midrule\n".join(bodies)
            return (
                f"\\begin{{tabular}}{{{layout}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}"
            )

        parts = [f"\\textbf{{{escape_latex(self._title)}}}", tabular("lrlr", self._header_rows)]
        for block in self._blocks:
            layout = "".join("l" if i in block.left else "r" for i in range(len(block.header)))
            parts.append(tabular(layout, [block.header], block.rows))
        centred = "\\begin{center}\n" + "\n\n\\medskip\n".join(parts) + "\n\\end{center}"
        code = [f"\\texttt{{{escape_latex(self._code)}}}"] * bool(self._code)
        return "\n\n".join(
            [*map(escape_latex, self._lead), *code, centred, *map(escape_latex, self._notes)]
        )

    def as_csv(self) -> str:
        """Return the summary for a spreadsheet."""
        rows: list[Sequence[str]] = [
            [text] for text in (self._title, *self._lead, self._code) if text
        ]
        rows += self._header_rows
        for block in self._blocks:
            rows += [[], block.header, *block.rows]
        rows += [[note] for note in self._notes]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows([map(escape_csv, row) for row in rows])
        return out.getvalue()

    def _repr_latex_(self) -> None:
        """Leave notebooks to show the HTML."""

    def __repr__(self) -> str:
        return self.as_text()


def _align(block: Block, widths: Sequence[int], width: int) -> list[str]:
    """Spread the columns over the width; the first takes what does not divide evenly."""
    gap = min((width - sum(widths)) // max(len(widths) - 1, 1), 6)
    sizes = [width - sum(widths[1:]) - gap * (len(widths) - 1), *widths[1:]]
    return [
        (" " * gap).join(
            cell.ljust(size) if i in block.left else cell.rjust(size)
            for i, (cell, size) in enumerate(zip(row, sizes, strict=True))
        )
        for row in (block.header, *block.rows)
    ]
