"""The lines that a summary adds to statsmodels': what binds, and how uncertainty was found."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from .._inference.intervals.simulation import FAR
from .uncertainty import DISPLACED, Uncertainty

_MOST_LISTED = 20
_NEAR = 3.0  # standard errors
_WIDTH = 78

# A penalty's label, its weight, and whether the data chose it.
Smoothing = tuple[str, float, bool]


def notes(uncertainty: Uncertainty, smoothing: Sequence[Smoothing], cov_type: str) -> list[str]:
    """Return the paragraphs that go under the tables, the warnings first."""
    troubles = [*uncertainty.estimate.troubles, *[DISPLACED] * uncertainty.is_displaced()]
    return [
        *(f"Warning: {trouble}" for trouble in troubles),
        *_constraints(uncertainty),
        *_penalties(smoothing),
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
    yield f"Constraints: {rest} not binding, {len(active)} binding{':' if active else '.'}"
    yield from (f"  {polyhedron.label(row)}" for row in active[:_MOST_LISTED])
    if len(active) > _MOST_LISTED:
        yield f"  ... and {len(active) - _MOST_LISTED} more; see constraint_table()"


def _penalties(smoothing: Sequence[Smoothing]) -> Iterator[str]:
    for label, lam, chosen in smoothing:
        how = ", chosen by generalised cross-validation (GCV)" if chosen else ""
        yield f"Penalty: {label} with lam = {lam:.4g}{how}."
    if smoothing:
        yield "Degrees of freedom are effective ones, and the penalty acts as a normal prior."


def _method(uncertainty: Uncertainty, cov_type: str) -> Iterator[str]:
    law, simulation = uncertainty.law(), uncertainty.simulation()
    if np.isnan(law.normal.scale):
        yield "No degrees of freedom are left for the scale, so there is no uncertainty to report."
        return
    if law.normal.substitute:
        yield (
            f"The unconstrained estimate cannot be used ({law.normal.substitute}), so inference "
            "rests on the quadratic expansion of the likelihood at the constrained estimate."
        )
        if cov_type != "nonrobust":
            yield "The robust covariance is kept at or above the model's."
    if not law.exact:
        yield "Uncertainty leaves out some constraints on the unidentified coefficients."
    if cov_type.upper() in ("HC1", "HC2", "HC3"):
        yield f"As in statsmodels' GLM, {cov_type} makes no small-sample correction: it is HC0."
    if not simulation.needed:
        far = f"No inequality is within {FAR:g} standard errors: s" if len(law.region) else "S"
        yield f"{far}tandard errors and intervals are exact normal ones, with no simulation."
        return
    profile, sample = uncertainty.ci_method == "profile", simulation.sample
    worth = sample.effective_size
    effective = f", effective size {worth:,.0f}" if worth != simulation.nsim else ""
    yield (
        f"Standard errors{'' if profile else ' and intervals'}: simulation from the truncated "
        f"normal law ({simulation.nsim:,} draws, {sample.method}{effective}, seed "
        f"{uncertainty.seed}). P-values{' and intervals' if profile else ''}: profile test, not "
        "the ratio of coefficient to standard error."
    )
    if not profile and law.clearance < _NEAR:
        yield "Simulated intervals cannot cover a boundary value; ci_method='profile' can."
