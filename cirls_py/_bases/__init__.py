"""The bases in which a variable can enter a model: a subclass of `Basis` each, listed here."""

from collections.abc import Callable
from typing import Any

from .adopted import CubicRegression, CyclicCubic, Polynomial
from .basis import Basis
from .bspline import BSplines
from .functions import formula_function
from .lags import CrossBasis, logknots
from .natural import NaturalSplines

BASES: list[type[Basis]] = [
    BSplines,
    NaturalSplines,
    CrossBasis,
    CubicRegression,
    CyclicCubic,
    Polynomial,
]

ns = formula_function(NaturalSplines)
crossbasis = formula_function(CrossBasis)

__all__ = ["BASES", "Basis", "crossbasis", "formula_functions", "logknots", "ns"]


def formula_functions(engine: str) -> dict[str, Callable[..., Any]]:
    """Return the functions that a formula knows with no import, for "patsy" or "formulaic"."""
    functions: dict[str, Callable[..., Any]] = {"logknots": logknots}
    for kind in BASES:
        if kind.name:
            function = formula_function(kind)
            functions[kind.name] = (
                kind.for_formulaic(function) if engine == "formulaic" else function
            )
    return functions
