"""The lines that a summary adds to statsmodels': what binds, and how uncertainty was found."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence

from .._inference.notes import method_notes, warnings_of
from .._inference.uncertainty import Uncertainty
from .._polyhedron import Polyhedron
from .._smoothing.penalty import Smoothing

_MOST_LISTED = 8
_WIDTH = 78
# Format 1 saved no groups, but a shape's label is its group and then a place.
_SHAPE = re.compile(r".*? (increasing|decreasing|convex|concave|positive|negative)(?= )")


def notes(
    uncertainty: Uncertainty,
    smoothing: Sequence[Smoothing],
    cov_type: str,
    extra: Sequence[str] = (),
) -> list[str]:
    """Return the paragraphs that go under the tables, the warnings first."""
    troubles = warnings_of(uncertainty)
    return [
        *(f"Warning: {trouble}" for trouble in troubles),
        *_constraints(uncertainty),
        *_penalties(smoothing, uncertainty.is_widened),
        *extra,
        *method_notes(uncertainty),
    ]


def wrapped(paragraphs: Sequence[str]) -> list[str]:
    """Break paragraphs at the tables' width; an indented label stays whole."""
    wrap = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, break_long_words=False).wrap
    return [line for text in paragraphs for line in ([text] if text[0] == " " else wrap(text))]


def _constraints(uncertainty: Uncertainty) -> Iterator[str]:
    polyhedron, active = uncertainty.polyhedron, uncertainty.estimate.active.tolist()
    if not len(polyhedron):
        yield "Constraints: none."
        return
    rest = len(polyhedron) - len(active)
    details = "; see constraint_table()." if active else "."
    yield f"Constraints: {rest} not binding, {len(active)} binding{details}"
    groups = [_group(polyhedron, row) for row in range(len(polyhedron))]
    sizes, binding = Counter(groups), Counter(groups[row] for row in active)
    for group, count in list(binding.items())[:_MOST_LISTED]:
        labels = [polyhedron.label(row) for row in active if groups[row] == group]
        line = f"  {group}: {count} of {sizes[group]} rows {'bind' if count > 1 else 'binds'}"
        named = f"{line} ({'; '.join(labels)})"
        if sizes[group] == 1:
            yield f"  {labels[0]}: binds"
        else:  # a shape's labels only repeat its group
            yield named if len(named) <= _WIDTH and not labels[0].startswith(group) else line
    if len(binding) > _MOST_LISTED:
        yield f"  ... and {sum(list(binding.values())[_MOST_LISTED:])} more"


def _group(polyhedron: Polyhedron, row: int) -> str:
    if polyhedron.groups and polyhedron.groups[row]:
        return polyhedron.groups[row]
    shape = _SHAPE.match(label := polyhedron.label(row))
    return shape[0] if shape else label


def _penalties(smoothing: Sequence[Smoothing], widened: bool) -> Iterator[str]:
    for label, lam, criterion in smoothing:
        how = f", chosen by {criterion.description}" if criterion.description else ""
        yield f"Penalty: {label} with lam = {lam:.4g}{how}."
    if smoothing:
        yield "Degrees of freedom are effective ones, and the penalty acts as a normal prior."
    if widened:
        yield "Intervals and p-values allow for the choice of lam; std err takes it as known."
