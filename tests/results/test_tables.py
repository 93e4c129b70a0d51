"""HTML, LaTeX and CSV summaries keep labels as text."""

import csv
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

import cirls_py as cirls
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


def summaries(label):
    """Return each kind of summary of a model that has a coefficient with this label."""
    rng = np.random.default_rng(0)
    design = pd.DataFrame({"const": 1.0, label: rng.normal(size=30)})
    results = cirls.ConstrainedGLM(rng.normal(size=30), design, Cmat=[0, 1]).fit(nsim=50)
    return results.summary(), results.get_margeff().summary()


@pytest.mark.parametrize("label", ["1,000", 'a "b", c', "two\nlines"])
def test_csv_keeps_a_label_in_one_cell(label):
    for made in summaries(label):
        for text in (made.as_csv(), made.tables[1].as_csv()):
            rows = [row for row in csv.reader(io.StringIO(text)) if row]
            assert [len(row) for row in rows if row[0].strip() == label] == [7]
            assert all(len(row) == 1 for row in rows if row[0].startswith("Constraints"))


def test_csv_of_plain_labels_is_statsmodels_own():
    table = summaries("x")[0].tables[1]
    assert table.as_csv() == SimpleTable.as_csv(table)


def test_single_tables_and_marginal_effects_escape_their_labels():
    for made in summaries("<b>&"):
        for html in (made.as_html(), made.tables[1].as_html(), made.tables[1]._repr_html_()):
            assert "<th>&lt;b&gt;&amp;</th>" in html and "<b>" not in html
        assert r"$<$b$>$\&" in made.tables[1].as_latex_tabular()
