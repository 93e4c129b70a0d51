"""Reading and checking the arguments of a shape regression."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import ConstraintError, did_you_mean, listing
from .._utils.typing import Array
from .._validation.numbers import as_finite

_SHAPES = {"inc": "increasing", "dec": "decreasing", "cvx": "convex", "ccv": "concave"}


def read_shapes(shapes: tuple[str, ...]) -> tuple[int, int]:
    """Return the signs of the direction and of the curvature, with 0 for none."""
    for shape in shapes:
        if not isinstance(shape, str):
            raise ConstraintError(
                f"A shape must be a string, not {type(shape).__name__}. Give each as its own "
                "argument, and the rest by keyword: shape_regression(y, X, 'inc', 'ccv', "
                "lipschitz=2)."
            )
        if shape not in _SHAPES:
            spelt_out = [short for short, word in _SHAPES.items() if word == shape.lower()]
            raise ConstraintError(
                f"Unknown shape {shape!r}; the shapes are {listing([*map(repr, _SHAPES)])}."
                + did_you_mean(spelt_out[0] if spelt_out else shape.lower(), _SHAPES)
            )

    def sign(plus: str, minus: str, both: str) -> int:
        if plus in shapes and minus in shapes:
            raise ConstraintError(
                f"The shapes {plus!r} and {minus!r} contradict each other: only {both} has both. "
                "Keep one of them."
            )
        if plus in shapes:
            return 1
        return -1 if minus in shapes else 0

    return sign("inc", "dec", "a constant"), sign("cvx", "ccv", "a linear function")


def read_lipschitz(lipschitz: float | None) -> float:
    """Return the bound on the slope, which is infinite if there is none."""
    if lipschitz is None:
        return np.inf
    if isinstance(lipschitz, bool) or not isinstance(lipschitz, Real) or not lipschitz >= 0:
        raise ConstraintError(f"lipschitz must be one number, zero or more; got {lipschitz!r}.")
    return float(lipschitz)


def column_names(X: Any) -> list[Any] | None:
    """Return the names of the columns of a data frame, or None for anything else."""
    if not hasattr(X, "columns"):
        return None
    names = pd.Index(list(X.columns))
    if names.has_duplicates:
        repeated = listing([*map(repr, names[names.duplicated()].unique())])
        raise ValueError(f"X has more than one column named {repeated}. Rename or drop them.")
    return list(names)


def read_table(data: Any, name: str) -> Array:
    """Return finite floats in two dimensions; a vector is one column."""
    names = column_names(data)
    if names and not isinstance(data, pd.DataFrame):
        data = pd.DataFrame(np.asarray(data), columns=names)
    table = as_finite(data, name)
    if table.ndim > 2:
        raise ValueError(f"{name} must have one or two dimensions; it has {table.ndim}.")
    return table if table.ndim == 2 else table.reshape(-1, 1)


def read_vector(data: Any, name: str, length: int) -> Array:
    """Return one finite float for each row of X."""
    table = read_table(data, name)
    if table.shape != (length, 1):
        raise ValueError(
            f"{name} must have one value for each of the {length} rows of X; "
            f"its shape is {np.shape(data)}."
        )
    return table[:, 0]


def read_weights(weights: Any, length: int) -> Array:
    """Return non-negative weights that are not all zero."""
    if weights is None:
        return np.ones(length)
    values = read_vector(weights, "weights", length)
    if values.min() < 0:
        raise ValueError(f"weights must not be negative; the least is {values.min():g}.")
    if not values.any():
        raise ValueError("weights are all zero, so there is nothing to fit.")
    return values


def shared_index(**arguments: Any) -> pd.Index | None:
    """Return the index of the pandas arguments, which must agree."""
    indexes = {
        name: data.index
        for name, data in arguments.items()
        if isinstance(data, pd.Series | pd.DataFrame)
    }
    first = next(iter(indexes), "")
    for name, index in indexes.items():
        if not index.equals(indexes[first]):
            raise ValueError(
                f"{first} and {name} have different indexes. Align them, or pass arrays to match "
                "rows by position."
            )
    return indexes.get(first)
