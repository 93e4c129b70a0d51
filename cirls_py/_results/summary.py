"""The summary: statsmodels' tables, then what binds and how the uncertainty was found."""

from __future__ import annotations

import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from statsmodels.iolib.summary2 import summary_params

from .._inference.notes import method_notes, warnings_of
from .._inference.selection import AfterSelection
from .._polyhedron import Polyhedron
from .._selection.record import Selection
from .._smoothing.penalty import Smoothing
from .._utils.errors import quiet
from .._utils.typing import Array
from . import tables
from .coefficients import CoefficientResults
from .criteria import CriteriaResults

_MOST_LISTED = 8
_WIDTH = 78
_CHOICES = {"": "", "cv": ", chosen by five-fold cross-validation", "bic": ", chosen by BIC"}
# Format 1 saved no groups, but a shape's label is its group and then a place.
_FORMAT_1_SHAPE = re.compile(r".*? (increasing|decreasing|convex|concave|positive|negative)(?= )")


class Header(NamedTuple):
    """The lines above the coefficients, each a label and a text.

    statsmodels supplies a text of None, for the labels that it knows.
    """

    left: list[tuple[str, str | None]]
    right: list[tuple[str, str | None]]


class SummaryResults(CoefficientResults, CriteriaResults):
    """A model's results may replace `_title`, and extend `_header` and `_model_notes`."""

    _title = "Constrained Regression Results"

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> tables.Summary:
        """Return statsmodels' summary, with the binding constraints and the method of inference."""
        names = {
            "yname": self.model.endog_names if yname is None else yname,
            "xname": list(self.model._terms().names) if xname is None else xname,
        }
        left, right = (
            [(label, None if text is None else [text]) for label, text in column]
            for column in self._header()
        )
        summary = tables.Summary()
        summary.add_table_2cols(self, title=title or self._title, gleft=left, gright=right, **names)
        summary.add_table_params(self, alpha=alpha, use_t=self.use_t, **names)
        summary.add_extra_txt(_wrapped(self._notes()))
        return summary

    def summary2(
        self,
        yname: Any = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> tables.Summary2:
        """Return the same as `summary` in statsmodels' second layout."""
        notes = self._notes()
        names = list(self.model._terms().names if xname is None else xname)
        with quiet():  # the notes hold the warnings
            left, right = self._header()
            coefficients = summary_params(self, xname=names, alpha=alpha, use_t=self.use_t)
        # This layout does not fill in a header's empty texts.
        supplied = {
            "Dep. Variable:": str(self.model.endog_names if yname is None else yname),
            "No. Observations:": f"{self.nobs:.0f}",
            "Df Residuals:": f"{self.df_resid:.10g}",
            "Df Model:": f"{self.df_model:.6g}",
        }
        texts = {label: text or supplied.get(label) for label, text in left + right}
        facts = {label: text for label, text in texts.items() if text}
        summary = tables.Summary2()
        summary.add_title(title or self._title)
        summary.add_dict(facts, align="l")
        summary.add_df(coefficients, float_format=float_format)
        for note in notes:
            summary.add_text(note)
        return summary

    def _header(self) -> Header:
        return Header(
            left=[
                ("Dep. Variable:", None),
                ("Model:", None),
                ("Date:", None),
                ("Time:", None),
                ("No. Iterations:", str(self._estimate.iterations)),
                ("Covariance Type:", self.cov_type),
            ],
            right=[
                ("No. Observations:", None),
                ("Df Residuals:", None),
                ("Df Model:", None),
                ("Log-Likelihood:", f"{self.llf:#8.5g}"),
                ("AIC:", f"{self.aic:#8.5g}"),
                ("BIC:", f"{self.bic:#8.5g}"),
            ],
        )

    def _model_notes(self) -> list[str]:
        """Return the paragraphs that are particular to the model."""
        if self._nuisance is None:
            return []
        name, value = self._nuisance
        restricted = "restricted " if any(self.lam.values()) else ""
        return [f"Dispersion: {name} = {value:.4g}, by {restricted}maximum likelihood."]

    def _notes(self) -> list[str]:
        """Return the paragraphs that go under the tables, the warnings first."""
        uncertainty = self._uncertainty
        return [
            *(f"Warning: {message}" for message in warnings_of(uncertainty)),
            *self.model._data_notes(),
            *_constraint_notes(uncertainty.polyhedron, self._estimate.active),
            *_penalty_notes(self._smoothing, uncertainty.is_widened),
            *_selection_notes(self._selection),
            *self._model_notes(),
            *(uncertainty.notes() if isinstance(uncertainty, AfterSelection) else ()),
            *method_notes(uncertainty.unselected),
        ]


def _wrapped(paragraphs: Sequence[str]) -> list[str]:
    """Break paragraphs at the tables' width; an indented label stays whole."""
    wrapper = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, break_long_words=False)
    lines = []
    for text in paragraphs:
        lines += [text] if text.startswith(" ") else wrapper.wrap(text)
    return lines


def _constraint_notes(polyhedron: Polyhedron, active: Array) -> Iterator[str]:
    if not len(polyhedron):
        yield "Constraints: none."
        return
    ending = "; see constraint_table()." if len(active) else "."
    yield f"Constraints: {len(polyhedron) - len(active)} not binding, {len(active)} binding{ending}"
    groups = [_group(polyhedron, row) for row in range(len(polyhedron))]
    sizes = Counter(groups)
    binding: dict[str, list[str]] = {}
    for row in active.tolist():
        binding.setdefault(groups[row], []).append(polyhedron.label(row))
    for group, labels in list(binding.items())[:_MOST_LISTED]:
        yield _binding_line(group, sizes[group], labels)
    unlisted = list(binding.values())[_MOST_LISTED:]
    if unlisted:
        yield f"  ... and {sum(map(len, unlisted))} more"


def _binding_line(group: str, size: int, labels: list[str]) -> str:
    if size == 1:
        return f"  {labels[0]}: binds"
    line = f"  {group}: {len(labels)} of {size} rows {'bind' if len(labels) > 1 else 'binds'}"
    with_labels = f"{line} ({'; '.join(labels)})"
    # A shape's labels only repeat its group.
    if len(with_labels) > _WIDTH or labels[0].startswith(group):
        return line
    return with_labels


def _group(polyhedron: Polyhedron, row: int) -> str:
    if polyhedron.groups and polyhedron.groups[row]:
        return polyhedron.groups[row]
    label = polyhedron.label(row)
    shape = _FORMAT_1_SHAPE.match(label)
    return shape[0] if shape else label


def _selection_notes(selection: Selection) -> Iterator[str]:
    for label, lam, criterion in zip(selection.labels, selection.lams, selection.criteria):
        yield f"Penalty: {label} with lam = {lam:.4g}{_CHOICES[criterion]}."
    if selection.labels:
        yield "Degrees of freedom count the distinct free values."


def _penalty_notes(smoothing: Sequence[Smoothing], widened: bool) -> Iterator[str]:
    for label, lam, criterion in smoothing:
        how = f", chosen by {criterion.description}" if criterion.description else ""
        yield f"Penalty: {label} with lam = {lam:.4g}{how}."
    if smoothing:
        yield "Degrees of freedom are effective ones, and the penalty acts as a normal prior."
    if widened:
        yield "Intervals and p-values allow for the choice of lam; std err takes it as known."
