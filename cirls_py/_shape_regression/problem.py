"""The standard form that the solvers share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array

_PAIRS_AT_ONCE = 250_000


class StandardForm(NamedTuple):
    """Least squares on distinct, sorted `points`, with no constant column and positive weights.

    Reflections have made any direction increasing and any curvature convex. `y` is standardised,
    so tolerances are absolute. `lipschitz` is infinite when there is no bound.
    """

    points: Array
    y: Array
    weights: Array
    increasing: bool
    lipschitz: float


class FittedFunction(NamedTuple):
    """A picklable function of a table of points. It has the shape even if not `converged`."""

    function: Callable[[Array], Array]
    converged: bool


def spread(values: Array) -> Array:
    """Return the standard deviation of each column, none constant, without overflow."""
    extent = np.ptp(values, axis=0)
    return extent * np.std((values - values[0]) / extent, axis=0)


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """Split the rows of a table of pairs so that it is never held whole."""
    height = max(1, _PAIRS_AT_ONCE // columns)
    return (slice(start, start + height) for start in range(0, rows, height))
