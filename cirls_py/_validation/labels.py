"""Match labelled matrices, vectors and bounds to each other, and label what comes of them."""

from typing import Any

import pandas as pd

from .._utils.errors import ConstraintError, listing
from .._utils.typing import Array


def aligned(table: Any, point: Any, name: str, square: bool = False) -> Any:
    """Put a DataFrame's columns, and rows if `square`, in the order of a Series' labels."""
    if not (isinstance(table, pd.DataFrame) and isinstance(point, pd.Series)):
        return table
    for axis in (0, 1) if square else (1,):
        labels = table.axes[axis]
        if labels.equals(point.index) or labels.equals(pd.RangeIndex(len(labels))):
            continue
        if not (labels.is_unique and len(labels) == len(point) and labels.isin(point.index).all()):
            raise ValueError(
                f"The labels of {name} differ from the index of the vector. Give them the same "
                f"labels, or pass {name}.to_numpy() to match them by position."
            )
        table = table.reindex(point.index, axis=axis)
    return table


def labelled_like(values: Array, original: Any) -> Any:
    """Give the values the labels of `original`, if that is a pandas object."""
    if not isinstance(original, pd.Series | pd.DataFrame):
        return values
    if values.ndim == 1:
        return pd.Series(values, original.index)
    return pd.DataFrame(values, original.index, original.columns)


def aligned_bounds(Cmat: Any, lb: Any, ub: Any) -> tuple[Any, Any]:
    """Put labelled bounds in the order of a DataFrame's rows."""
    if not isinstance(Cmat, pd.DataFrame):
        return lb, ub
    return aligned_bound(lb, Cmat.index, "lb"), aligned_bound(ub, Cmat.index, "ub")


def aligned_bound(bound: Any, index: pd.Index, name: str) -> Any:
    """Put one labelled bound in the order of these labels."""
    if not isinstance(bound, pd.Series) or bound.index.equals(index):
        return bound
    if index.is_unique and len(bound) == len(index) and set(bound.index) == set(index):
        return bound.loc[index]
    if any(labels.equals(pd.RangeIndex(len(labels))) for labels in (index, bound.index)):
        return bound
    raise ConstraintError(
        f"{name} is labelled {listing(list(bound.index))}; expected {listing(list(index))}."
    )
