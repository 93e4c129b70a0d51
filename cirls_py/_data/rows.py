"""Which of the user's rows a model keeps, and how other values line up with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import listing
from .._utils.typing import Array
from .convert import PANDAS, pandas_or_array

# A summary reports the rows dropped for missing values when they are more than this share.
_NOTABLE_SHARE = 0.1


@dataclass(frozen=True)
class MissingRows:
    """Of `total` rows, `dropped` were incomplete. A row may count for several variables."""

    total: int = 0
    dropped: int = 0
    by_variable: dict[str, int] = field(default_factory=dict)

    @classmethod
    def count(cls, total: int, dropped: int, gaps: Mapping[str, Array]) -> "MissingRows":
        """Count the rows that are marked as missing for each variable."""
        counts = {name: int(np.count_nonzero(gap)) for name, gap in gaps.items()}
        return cls(total, dropped, {name: count for name, count in counts.items() if count})

    def note(self) -> str | None:
        """Return a sentence for the summary, if many rows were dropped."""
        if self.dropped <= _NOTABLE_SHARE * self.total:
            return None
        most_first = sorted(self.by_variable.items(), key=lambda item: -item[1])
        causes = listing([f"{count:,} for {name}" for name, count in most_first], 5)
        return (
            f"{self.dropped:,} of {self.total:,} rows ({self.dropped / self.total:.0%}) were "
            f"dropped for missing values: {causes}."
        )


class RowSelection:
    """A table's rows, and the successive selections (subset, missing values) made of them.

    Attributes
    ----------
    count : int
        The number of rows that are left.
    index : pandas.Index or None
        Their labels.
    by_label : bool
        Whether the labels are the user's own, by which pandas objects are matched.
    source : RowSelection or None
        The rows from which they were selected.
    positions : ndarray or None
        Their positions in ``source``.
    """

    def __init__(self, count: int, index: pd.Index | None, by_label: bool) -> None:
        self.count = count
        self.index = index
        self.by_label = by_label
        self.source: RowSelection | None = None
        self.positions: Array | None = None

    def select(self, positions: Array) -> "RowSelection":
        """Return the rows at these positions."""
        index = None if self.index is None else self.index[positions]
        rows = RowSelection(len(positions), index, self.by_label)
        rows.source = self
        rows.positions = positions
        return rows

    def align(self, values: Any, what: str) -> Any:
        """Reduce values, given for the rows at any stage of selection, to the rows left.

        Pandas objects are matched by label and stay pandas; the rest go by position.
        """
        values = pandas_or_array(values)
        stages = [self]
        while stages[0].source is not None:
            stages.insert(0, stages[0].source)
        fitting = [stage for stage in stages if values.shape[:1] == (stage.count,)]
        if not fitting:
            given = f"has {len(values)} rows" if values.ndim else "is a single value"
            used = f", of which the model uses {self.count}" if self.source else ""
            raise ValueError(f"{what} {given}, but the data have {stages[0].count}{used}.")
        if self.by_label and isinstance(values, PANDAS):
            same = [stage for stage in fitting if values.index.equals(stage.index)]
            if same:
                fitting = same
            else:
                values = _in_order(values, fitting[0].index, what)
        for stage in stages[stages.index(fitting[0]) + 1 :]:
            values = values.take(stage.positions, axis=0)
        return values


def _in_order(
    values: pd.Series | pd.DataFrame, index: pd.Index, what: str
) -> pd.Series | pd.DataFrame:
    """Put values in the order of an index that differs from theirs, or refuse to guess.

    If one index is pandas' default 0, 1, 2... and the other a shuffle of it, either label or
    position could be meant.
    """
    default = pd.RangeIndex(len(index))
    order = permutation(values.index, index)
    if order is None and values.index.equals(default):
        return values
    if order is not None and not (values.index.equals(default) or index.equals(default)):
        return values.take(order)
    raise ValueError(
        f"The index of {what} does not match the data's. To match the rows by label, pass "
        f"{what}.loc[data.index]; to match them by position, pass {what}.to_numpy()."
    )


def permutation(labels: pd.Index, target: pd.Index) -> Array | None:
    """Return the positions that put labels in the target's order, if there is just one way."""
    if len(labels) != len(target) or not (labels.is_unique and target.is_unique):
        return None
    order = labels.get_indexer(target)
    return order if (order >= 0).all() else None
