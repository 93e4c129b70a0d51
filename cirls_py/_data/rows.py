"""Which of the user's rows a model keeps, and how other values line up with them."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from .convert import PANDAS, to_pandas


class Rows:
    """A table's rows, and the successive selections (subset, missing values) made of them.

    Attributes
    ----------
    count : int
        The number of rows that are left.
    index : pandas.Index or None
        Their labels.
    source : Rows or None
        The rows from which they were selected.
    positions : ndarray or None
        Their positions in ``source``.
    """

    def __init__(
        self,
        count: int,
        index: pd.Index | None,
        source: "Rows | None" = None,
        positions: Array | None = None,
    ) -> None:
        self.count, self.index, self.source, self.positions = count, index, source, positions

    def select(self, positions: Array) -> "Rows":
        """Return the rows at these positions."""
        index = None if self.index is None else self.index[positions]
        return Rows(len(positions), index, self, positions)

    def align(self, values: Any, what: str) -> Any:
        """Reduce values, given for the rows at any stage of selection, to the rows left.

        Pandas objects are matched by label and stay pandas; the rest go by position.
        """
        values = to_pandas(values)
        if not isinstance(values, PANDAS):
            values = np.asanyarray(values)
        stages = [self]
        while stages[0].source is not None:
            stages.insert(0, stages[0].source)
        counts = [stage.count for stage in stages]
        if values.ndim == 0 or len(values) not in counts:
            given = f"has {len(values)} rows" if values.ndim else "is a single value"
            used = f", of which the model uses {self.count}" if self.count != counts[0] else ""
            raise ValueError(f"{what} {given}, but the data have {counts[0]}{used}.")
        start = counts.index(len(values))
        if isinstance(values, PANDAS):
            values = stages[start]._in_order(values, what)
        for stage in stages[start + 1 :]:
            values = values.take(stage.positions, axis=0)
        return values

    def _in_order(self, values: Any, what: str) -> Any:
        if self.index is None or values.index.equals(self.index):
            return values
        if (order := permutation(values.index, self.index)) is not None:
            return values.take(order)
        if values.index.equals(pd.RangeIndex(self.count)):  # the default labels say nothing
            return values
        raise ValueError(
            f"The index of {what} does not match the data's. Give it the same index, or pass "
            f"{what} as an array (.to_numpy()) to match the rows by position."
        )


def permutation(labels: pd.Index, target: pd.Index) -> Array | None:
    """Return the positions that put labels in the target's order, if there is just one way."""
    if len(labels) != len(target) or not (labels.is_unique and target.is_unique):
        return None
    order = labels.get_indexer(target)
    return order if (order >= 0).all() else None


def scatter(values: Any, present: Array) -> Array:
    """Spread values over the rows where ``present`` is true, with NaN in the others."""
    values = np.asarray(values, dtype=float)
    if present.all():
        return values
    full = np.full((len(present), *values.shape[1:]), np.nan)
    full[present] = values
    return full
