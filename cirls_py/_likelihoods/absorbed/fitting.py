"""A fit with absorbed factors, and what it says about columns of which they leave nothing."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..._fit.estimate import Scale
from ..._fit.irls import Options
from ..._polyhedron import Polyhedron
from ..._procedure import Outcome, fit_model
from ..._smoothing.penalty import Penalty
from ..._terms.lookup import ModelTerms
from ..._utils.errors import ConstraintError, listing
from ..._utils.typing import Array
from .bias import with_warnings
from .likelihood import AbsorbedLikelihood

_WHY_NO_CONSTRAINT = (
    "each level of an absorbed factor has a free effect that is no coefficient, and the effects "
    "include the intercept. To constrain or penalise a factor, take it out of absorb and write it "
    "as columns, such as C(...) in a formula."
)


def fit_absorbed(
    likelihood: AbsorbedLikelihood,
    polyhedron: Polyhedron,
    penalties: Sequence[Penalty],
    options: Options,
    start: Array | None,
    scale: Scale,
    terms: Callable[[], ModelTerms],
) -> Outcome:
    """Do as `fit_model`, and name the absorbed columns in a warning."""
    absorbed = likelihood.absorbed_columns
    messages = []
    if len(absorbed):
        _refuse_constrained_terms(terms(), polyhedron, absorbed)
        names = listing([polyhedron.names[j] for j in absorbed], 50)
        messages = [
            f"The absorbed factors leave no variation in {names}, so the data say nothing about "
            "such a coefficient. Drop it from the model, or absorb a coarser factor."
        ]

    def defects() -> list[str]:
        found = [*messages, *terms().defects()]
        return found or ["Some combination of them is absorbed, or is zero. Drop one of them."]

    outcome = fit_model(likelihood, polyhedron, penalties, options, start, scale, defects)
    # A penalty or an equality can identify such a coefficient, and then the fit gives no warning.
    said = " ".join(outcome.estimate.diagnostics)
    return with_warnings(outcome, [message for message in messages if message not in said])


@contextmanager
def explaining_absorbed(names: Sequence[str]) -> Iterator[None]:
    """Say why a constraint fails, if it names one of these factors or the intercept."""
    try:
        yield
    except ConstraintError as error:
        for name in (*names, "Intercept"):
            # The factor is written as a, a[T.1], C(a) or C(a, Sum).
            if re.match(rf"(C\()?{re.escape(name)}($|[\[),])", error._unknown_name):
                raise ConstraintError(f"{name!r} is absorbed: {_WHY_NO_CONSTRAINT}") from None
        raise


def _refuse_constrained_terms(terms: ModelTerms, polyhedron: Polyhedron, absorbed: Array) -> None:
    constrained = polyhedron.constrained_columns
    for term in terms.terms:
        columns = list(term.columns)
        if np.isin(columns, absorbed).all() and constrained[columns].any():
            raise ConstraintError(
                f"{term.name} is constrained, but the absorbed factors leave no variation in it, "
                f"so a constraint on it restricts nothing: {_WHY_NO_CONSTRAINT}"
            )
