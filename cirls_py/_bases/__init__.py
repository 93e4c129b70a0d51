"""The bases in which a variable can enter a model: a subclass of `Basis` each, listed here."""

from typing import Any

from .basis import Basis
from .bspline import BSplines
from .cubic_regression import CubicRegression
from .functions import formula_function
from .lags import CrossBasis, logknots
from .natural import NaturalSplines
from .polynomial import Polynomial

BASES: list[type[Basis]] = [BSplines, NaturalSplines, CrossBasis, CubicRegression, Polynomial]

ns, crossbasis = formula_function(NaturalSplines), formula_function(CrossBasis)

__all__ = ["BASES", "Basis", "crossbasis", "formula_functions", "logknots", "ns"]


def formula_functions(engine: str) -> dict[str, Any]:
    """Return the functions that a formula knows with no import, for "patsy" or "formulaic"."""
    functions = {kind: formula_function(kind) for kind in BASES if kind.name}
    return {"logknots": logknots} | {
        kind.name: kind.for_formulaic(function) if engine == "formulaic" else function
        for kind, function in functions.items()
    }
