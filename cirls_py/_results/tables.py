"""statsmodels' tables and summaries, with HTML, LaTeX and CSV that keep labels as plain text.

statsmodels escapes some characters in some cells. To have each escaped exactly once, special
characters are swapped for private-use ones while statsmodels lays out a copy of the table, and
those are then replaced by the escapes.
"""

from __future__ import annotations

import copy
import csv
import io
import re
from collections.abc import Iterable
from numbers import Number
from typing import Any

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_HTML = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "[": "{[}",
    "*": "{*}",
}
# [ and * matter only at the start of a line, where LaTeX reads them as options of the line break.
_MARKUP = re.compile(r"[#$%&_{}<>|\\^~]|^\s*[\[*]", re.MULTILINE)
_PRIVATE_USE = 0xF0000
_ASCII = 128


def _hide(value: Any, special: re.Pattern[str] = _MARKUP) -> Any:
    """Move the last character of each match to the private-use plane."""
    if value is None or isinstance(value, Number):
        return value
    return special.sub(lambda m: m[0][:-1] + chr(_PRIVATE_USE + ord(m[0][-1])), str(value))


def _reveal(text: str, escapes: dict[str, str]) -> str:
    hidden = range(_ASCII)
    return text.translate({_PRIVATE_USE + c: escapes.get(chr(c), chr(c)) for c in hidden})


def _hidden_table(table: SimpleTable, special: re.Pattern[str] = _MARKUP) -> SimpleTable:
    hidden = copy.deepcopy(table)
    hidden.__class__ = SimpleTable
    hidden.title = _hide(table.title, special)
    for row in hidden:
        for cell in row:
            cell.data = _hide(cell.data, special)
    return hidden


def _csv(rows: Iterable[list[str]], separator: str = ",") -> str:
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, lineterminator="\n").writerows(rows)
    return stream.getvalue().removesuffix("\n")


class Table(SimpleTable):
    """One table of a summary."""

    @classmethod
    def adopt(cls, table: SimpleTable) -> Table:
        """Give these methods to a table that statsmodels has laid out."""
        table.__class__ = cls
        return table

    def as_html(self, **formats: Any) -> str:
        """Return the table as HTML."""
        return _reveal(_hidden_table(self).as_html(**formats), _HTML)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""
        return _reveal(_hidden_table(self).as_latex_tabular(center, **formats), _LATEX)

    def as_csv(self, **formats: Any) -> str:
        """Return the table as comma-separated values, with quotes where a cell needs them."""
        separator = formats.get("colsep", ",")
        if len(separator) != 1 or not separator.isascii():
            return super().as_csv(**formats)
        # Cells are split at a character that no label has, since padding may hold the separator.
        mark = chr(_PRIVATE_USE + _ASCII)
        text = _hidden_table(self, re.compile("\n")).as_csv(**formats | {"colsep": mark})
        rows = ([_reveal(cell, {}) for cell in line.split(mark)] for line in text.split("\n"))
        return _csv(rows, separator)


class Summary(summary.Summary):
    """The tables of ``summary()``."""

    def add_table_2cols(self, *args: Any, **kwargs: Any) -> None:
        """Add statsmodels' heading of two columns."""
        super().add_table_2cols(*args, **kwargs)
        Table.adopt(self.tables[-1])

    def add_table_params(self, *args: Any, **kwargs: Any) -> None:
        """Add statsmodels' table of coefficients."""
        super().add_table_params(*args, **kwargs)
        Table.adopt(self.tables[-1])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return _reveal(self._hidden().as_html(), _HTML)

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        return _reveal(self._hidden().as_latex(), _LATEX)

    def as_csv(self) -> str:
        """Return the summary as comma-separated values, with each line of its notes as one cell."""
        parts = [Table.adopt(copy.deepcopy(table)).as_csv() for table in self.tables]
        if self.extra_txt is not None:
            parts += ["", _csv([line] for line in self.extra_txt.split("\n"))]
        return "\n".join(parts)

    def _hidden(self) -> summary.Summary:
        hidden = summary.Summary()
        hidden.tables = [_hidden_table(table) for table in self.tables]
        hidden.extra_txt = _hide(self.extra_txt)
        return hidden


class Summary2(summary2.Summary):
    """The tables of ``summary2()``."""

    def as_html(self) -> str:
        """Return the summary as HTML."""
        hidden = self._hidden()
        html = hidden.as_html()
        if hidden.title:  # statsmodels leaves it out
            html = html.replace(">", f">\n<caption>{hidden.title}</caption>", 1)
        return _reveal(html, _HTML)

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table, to which ``label`` can refer."""
        return _reveal(self._hidden().as_latex(label), _LATEX)

    def _hidden(self) -> summary2.Summary:
        hidden = summary2.Summary()
        vars(hidden).update(vars(self))
        hidden.title = _hide(self.title)
        hidden.extra_txt = [_hide(line) for line in self.extra_txt]
        hidden.tables = [
            table.map(_hide)
            .set_axis([_hide(label) for label in table.index], axis=0)
            .set_axis([_hide(label) for label in table.columns], axis=1)
            for table in self.tables
        ]
        return hidden
