"""Ties that rounding has broken."""

import numpy as np

from .._utils.linalg import EPS
from .._utils.typing import Array

# Values that differ by this share of their size are the same value, rounded differently.
_TIED_VALUES = 8 * EPS


class Ties:
    """A non-decreasing map that joins the values in a column of `X` that differ by rounding.

    Left apart, values such as 0.3 and 0.1 + 0.2 would lose the order that a grid gives its points,
    and would let a convex fit jump between them.
    """

    def __init__(self, X: Array) -> None:
        self._runs = [_runs(np.unique(column)) for column in X.T]

    def __call__(self, X: Array) -> Array:
        columns = []
        for x, (low, high) in zip(X.T, self._runs):
            # The low end of the first run that does not end below x.
            start = np.append(low, np.inf)[np.searchsorted(high, x)]
            columns.append(np.minimum(x, start))
        return np.column_stack(columns)


def _runs(values: Array) -> tuple[Array, Array]:
    """Return the ends of each run of nearly equal values. A long run is real, if finely spaced."""
    apart = np.diff(values) > _TIED_VALUES * np.abs(values[1:])
    low = values[np.append(True, apart)]
    high = values[np.append(apart, True)]
    tied = (low < high) & (high - low <= _TIED_VALUES * np.abs(high))
    return low[tied], high[tied]
