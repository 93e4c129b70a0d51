"""Read an argument that has a value for each row: numbers such as an offset, or labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import did_you_mean
from .._utils.typing import Array
from .._validation.numbers import as_floats
from .convert import PANDAS, pandas_or_array
from .groups import Labels
from .rows import RowSelection


def named_column(values: Any, what: str, table: pd.DataFrame) -> Any:
    """Return the column that a string names, and any other values as pandas or an array."""
    if not isinstance(values, str):
        return pandas_or_array(values)
    if values not in table.columns:
        hint = did_you_mean(values, map(str, table.columns))
        raise ValueError(f"{what}={values!r} is not a column of the data.{hint}")
    return table[values]


def read_numbers(values: Any, what: str, rows: RowSelection) -> Array:
    """Return our own copy of one number for each row."""
    _refuse_name(values, what)
    values = pandas_or_array(values)
    if values.ndim == 0:
        return np.full(rows.count, as_floats(values, what))
    vector = as_floats(rows.align(values, what), what)
    if vector.size != rows.count:
        raise ValueError(f"{what} must have one value for each row, but has shape {vector.shape}.")
    return vector.flatten()


def read_labels(
    values: Any, what: str, rows: RowSelection, table: pd.DataFrame | None = None
) -> Labels:
    """Return one label for each row. A string names a column of `table`, or "a:b" several."""
    if isinstance(values, str) and table is not None:
        names = [values] if values in table.columns else [x.strip() for x in values.split(":")]
        columns = pd.concat([named_column(name, what, table) for name in names], axis=1)
        return replace(read_labels(columns, what, rows), columns=tuple(names))
    _refuse_name(values, what)
    _refuse_list_of_names(values, what, rows.count)
    labels = values if isinstance(values, Labels) else Labels.of(values, what)
    codes = pd.Series(labels.codes, values.index) if isinstance(values, PANDAS) else labels.codes
    return replace(labels, codes=np.asarray(rows.align(codes, what)))


def _refuse_name(values: Any, what: str) -> None:
    if isinstance(values, str):
        raise TypeError(f"{what} can be a column's name only with a formula; pass its values.")


def _refuse_list_of_names(values: Any, what: str, count: int) -> None:
    is_short = isinstance(values, list | tuple) and 0 < len(values) < count
    if is_short and all(isinstance(x, str) for x in values) and len(set(values)) == len(values):
        raise ValueError(
            f"{what} has {len(values)} labels for {count} rows. If they name columns, join them "
            "in one string, as in 'a:b'."
        )
