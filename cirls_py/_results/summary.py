"""The lines that a summary adds to statsmodels': what binds, and how uncertainty was found."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from .._inference.intervals.reference import Reference
from .._inference.intervals.registry import METHODS
from .._inference.truncated_normal import FAR
from .._inference.uncertainty import CONTRADICTED, Uncertainty
from .._polyhedron import Polyhedron
from .._smoothing.penalty import Smoothing
from .._utils.errors import listing

_MOST_LISTED = 8
_NEAR = 3.0  # standard errors
_WIDTH = 78
_CONTRADICTION = 1e-3  # the p-value of the constraints, given the rank that binds
# Format 1 saved no groups, but a shape's label is its group and then a place.
_SHAPE = re.compile(r".*? (increasing|decreasing|convex|concave|positive|negative)(?= )")


def notes(
    uncertainty: Uncertainty,
    smoothing: Sequence[Smoothing],
    cov_type: str,
    extra: Sequence[str] = (),
) -> list[str]:
    """Return the paragraphs that go under the tables, the warnings first."""
    troubles, law = list(uncertainty.estimate.diagnostics), uncertainty.law()
    misfit, rank = law.mode.x @ law.mode.x, law.mode.rank
    if uncertainty.is_contradicted():
        troubles.append(CONTRADICTED)
    elif rank and Reference().tail(misfit, rank) < _CONTRADICTION:
        troubles.append("The data contradict the constraints; see test_constraints('constraints').")
    return [
        *(f"Warning: {trouble}" for trouble in troubles),
        *_constraints(uncertainty),
        *_penalties(smoothing, uncertainty.is_widened),
        *extra,
        *_method(uncertainty, cov_type),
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


def _method(uncertainty: Uncertainty, cov_type: str) -> Iterator[str]:
    law, simulation = uncertainty.law(), uncertainty.simulation()
    if np.isnan(law.normal.scale):
        yield "No degrees of freedom are left for the scale, so there is no uncertainty to report."
        return
    method, poor = uncertainty.default_method(), uncertainty.poorly_approximated()
    method = method if uncertainty.kept is None else "likelihood"
    if poor and method != "likelihood":
        obstacle = uncertainty.why_no_refits()
        remedy = f"method='likelihood' {obstacle}" if obstacle else "Use ci_method='likelihood'"
        yield f"Warning: Few events make intervals and tests poor for {listing(poor, 4)}. {remedy}."
    if law.normal.substitute and uncertainty.estimate.converged:
        yield (
            f"With no unconstrained estimate ({law.normal.substitute}), the normal law comes from "
            "an expansion of the likelihood at the constrained one."
        )
        if cov_type != "nonrobust":
            yield "The robust covariance is kept at or above the model's."
    if not law.exact:
        yield "Uncertainty leaves out some constraints on the unidentified coefficients."
    if cov_type.upper() in ("HC1", "HC2", "HC3"):
        yield f"As in statsmodels' GLM, {cov_type} makes no small-sample correction: it is HC0."
    if not simulation.needed and method != "likelihood":
        far = f"No inequality is within {FAR:g} standard errors: s" if len(law.region) else "S"
        yield f"{far}tandard errors and intervals are exact normal ones, with no simulation."
        return
    yield METHODS[method].note
    sample = simulation.sample
    size = sample.effective_size
    how = "truncated normal" if size == simulation.nsim else f"effective size {size:,.0f}"
    yield f"Std err: {simulation.nsim:,} draws ({how}, {sample.method}, seed {uncertainty.seed})."
    if method == "simulation" and law.clearance < _NEAR:
        yield "Simulated intervals cannot cover a boundary value; ci_method='profile' can."
