"""Ties that rounding has broken, as between 0.3 and 0.1 + 0.2.

Left apart, such values would lose the order that a grid gives its points, and would let a convex
fit jump between them.
"""

import numpy as np

from .._utils.typing import Array

_ROUNDING = 8 * np.finfo(float).eps


class Ties:
    """A non-decreasing map that joins the values in a column of `X` that differ by rounding."""

    def __init__(self, X: Array) -> None:
        self._runs = [_runs(np.unique(column)) for column in X.T]

    def __call__(self, X: Array) -> Array:
        columns = []
        for x, (low, high) in zip(X.T, self._runs):
            start = np.append(low, np.inf)[np.searchsorted(high, x)]
            columns.append(np.minimum(x, start))
        return np.column_stack(columns)


def _runs(values: Array) -> tuple[Array, Array]:
    """Return the ends of each run of nearly equal values. A long run is real, if finely spaced."""
    apart = np.diff(values) > _ROUNDING * np.abs(values[1:])
    low, high = values[np.append(True, apart)], values[np.append(apart, True)]
    tied = (low < high) & (high - low <= _ROUNDING * np.abs(high))
    return low[tied], high[tied]
