"""statsmodels' two summaries, with HTML and LaTeX that keep names and labels as plain text.

statsmodels escapes some characters in some cells. To have each escaped exactly once, special
characters are swapped for private-use ones while statsmodels lays out a copy of the summary,
and those are then replaced by the escapes.
"""

import copy
import re
from numbers import Number
from typing import Any

from statsmodels.iolib import summary, summary2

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
_SPECIAL = re.compile(r"[#$%&_{}<>|\\^~]|^\s*[\[*]", re.MULTILINE)
_PRIVATE_USE = 0xF0000


def _hide(value: Any) -> Any:
    if value is None or isinstance(value, Number):
        return value
    return _SPECIAL.sub(lambda m: m[0][:-1] + chr(_PRIVATE_USE + ord(m[0][-1])), str(value))


def _reveal(text: str, escapes: dict[str, str]) -> str:
    return text.translate({_PRIVATE_USE + ord(c): escapes.get(c, c) for c in _LATEX})


class Summary(summary.Summary):
    """The tables of ``summary()``."""

    def _hidden(self) -> summary.Summary:
        hidden = summary.Summary()
        hidden.tables, hidden.extra_txt = copy.deepcopy(self.tables), _hide(self.extra_txt)
        for table in hidden.tables:
            table.title = _hide(table.title)
            for row in table:
                for cell in row:
                    cell.data = _hide(cell.data)
        return hidden

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return _reveal(self._hidden().as_html(), _HTML)

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        return _reveal(self._hidden().as_latex(), _LATEX)


class Summary2(summary2.Summary):
    """The tables of ``summary2()``."""

    def _hidden(self) -> summary2.Summary:
        hidden = summary2.Summary()
        vars(hidden).update(vars(self))
        hidden.title, hidden.extra_txt = _hide(self.title), [_hide(x) for x in self.extra_txt]
        hidden.tables = [
            table.map(_hide)
            .set_axis([_hide(label) for label in table.index], axis=0)
            .set_axis([_hide(label) for label in table.columns], axis=1)
            for table in self.tables
        ]
        return hidden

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
