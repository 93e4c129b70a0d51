"""HTML and LaTeX summaries keep labels as text."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from cirls_py._results.tables import Summary, Summary2

LATEX = {
    "a <= b": "a $<$= b",
    "<b>x_1</b>": r"$<$b$>$x\_1$<$/b$>$",
    "5% &amp; #1": r"5\% \&amp; \#1",
    r"\input{x}^2": r"\textbackslash{}input\{x\}\textasciicircum{}2",
    "y ~ |$$|": r"y \textasciitilde{} $|$\$\$$|$",
    "[0, 1] C(g)[T.b]": "{[}0, 1] C(g)[T.b]",
}
PLACES = 7  # coefficient, title, header, stub, two cells, note


def filled(cls, label):
    rng = np.random.default_rng(0)
    res = sm.GLM(rng.normal(size=9), pd.DataFrame({label: rng.normal(size=9)})).fit()
    made = cls()
    if issubclass(cls, summary.Summary):
        made.add_table_2cols(res, title=label, gleft=[("A:", ["1"])], gright=[("B:", ["2"])])
        made.add_table_params(res)
        made.tables.append(SimpleTable([[label, label, 1.5]], [label, "b", "c"], [label]))
        made.add_extra_txt(["Notes:", label])
    else:
        made.add_df(summary2.summary_params(res))
        made.add_title(label)
        made.add_df(pd.DataFrame([[label, label, 1.5]], [label], [label, "b", "c"]))
        made.add_text(label)
    return made


@pytest.mark.parametrize("cls", [Summary, Summary2])
@pytest.mark.parametrize("label", LATEX)
def test_html_reads_back_as_the_label(cls, label):
    texts, tags = [], set()
    parser = HTMLParser()
    parser.handle_data = lambda text: texts.append(text.strip())
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.feed(filled(cls, label)._repr_html_())
    parser.close()
    assert texts.count(label) == PLACES
    assert tags <= {"table", "caption", "tr", "th", "td", "br"}


@pytest.mark.parametrize("cls", [Summary, Summary2])
@pytest.mark.parametrize("label", LATEX)
def test_latex_escapes_once_everywhere(cls, label):
    latex = filled(cls, label)._repr_latex_()
    assert latex.count(LATEX[label]) == PLACES
    assert latex.isascii()
    assert not re.search(r"(\\\\|\\newline)\s*\[", latex)


@pytest.mark.parametrize(("ours", "theirs"), [(Summary, summary), (Summary2, summary2)])
def test_text_is_statsmodels_own_even_after_rendering(ours, theirs):
    made = filled(ours, "<b>x_1</b>")
    assert (made.as_html(), made.as_latex()) == (made.as_html(), made.as_latex())
    assert made.as_text() == filled(theirs.Summary, "<b>x_1</b>").as_text()
