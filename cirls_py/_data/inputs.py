"""Gather a model's arrays, from arrays or from a formula, and line up their rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._design.matrix import DenseMatrix, DesignMatrix
from .._design.properties import missing_rows
from .._formula.formula import Formula
from .._utils.errors import did_you_mean, listing
from .._utils.typing import Array
from .._validation.numbers import as_floats
from .checks import NonFiniteError, NoRowsError, require_finite, where
from .convert import (
    LABELLED,
    LabelledDesign,
    as_design,
    as_table,
    has_labels,
    pandas_or_array,
)
from .rows import RowSelection

# With copy-on-write, always on from pandas 3, a shallow copy is as safe as a deep one.
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Origin(NamedTuple):
    """Where the arrays of a formula model came from."""

    formula: Formula
    frame: pd.DataFrame
    frame_rows: Array | None
    rows: RowSelection


def from_arrays(
    endog: Any, exog: Any, extras: dict[str, Any], drop: bool, by_label: bool
) -> tuple[Array, DesignMatrix, dict[str, Array], RowSelection]:
    """Return the response as a matrix, the design, the other vectors, and their rows."""
    if exog is None:
        raise TypeError("exog is required; for an intercept alone, pass a column of ones.")
    y, x = as_design(endog, "endog").toarray(), as_design(exog, "exog")
    count, width = x.shape
    if len(y) != count:
        raise ValueError(f"endog has {len(y)} rows, but exog has {count}.")
    if not (count and width):
        raise ValueError(f"The data are empty: exog has {count} rows and {width} columns.")
    indices = [given.index for given in (exog, endog) if isinstance(given, LABELLED)]
    if len(indices) == 2 and not indices[0].equals(indices[1]):
        raise ValueError(
            "The indices of endog and exog are not aligned. Give them the same index, or pass "
            "endog as an array (.to_numpy()) to match the rows by position."
        )
    rows = RowSelection(count, indices[0] if indices else None, by_label)
    vectors = {name: by_row(values, name, rows) for name, values in extras.items()}
    if drop:
        missing = missing_rows(x) | np.isnan([*y.T, *vectors.values()]).any(axis=0)
        if missing.any():
            kept = _remaining(~missing)
            y, x, rows = y[kept], x.take(kept), rows.select(kept)
            vectors = {name: values[kept] for name, values in vectors.items()}
    return y, x, vectors, rows


def from_table(
    text: Any,
    data: Any,
    subset: Any,
    drop_cols: Any,
    extras: dict[str, Any],
    drop: bool,
    scopes: list[Any],
) -> tuple[pd.DataFrame, Any, dict[str, pd.Series], Origin]:
    """Evaluate a formula; return its response, design and other vectors on the complete rows."""
    if isinstance(text, patsy.ModelDesc):
        text = text.describe()
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(text).__name__}.")
    table, others = as_table(data, "data")
    rows = RowSelection(len(table), table.index, has_labels(data))
    if subset is not None:
        chosen = _chosen(subset, table)
        table, rows = table.take(chosen), rows.select(chosen)
    if len(table) == 0:
        raise ValueError(
            f"The data are empty: {'data' if subset is None else 'subset'} has no rows."
        )
    extras = {name: named_column(values, name, table) for name, values in extras.items()}
    formula = Formula(text, table, [others, *scopes])
    columns = formula.plain_columns(table, formula.columns)

    # A vector may also be given for the complete rows alone; it is lined up once they are known.
    usable = np.ones(len(table), dtype=bool)
    for name, values in extras.items():
        if values.ndim == 0 or len(values) >= len(table):
            vector = by_row(values, name, rows)
            usable &= ~np.isnan(vector)
            if not drop:
                require_finite(vector, name, rows)
    if empty := [repr(name) for name, column in columns.items() if column.isna().all()]:
        raise ValueError(f"No rows are left: every value of {listing(empty)} is missing.")
    complete, response, design, names = formula.fit(
        columns, usable, () if drop_cols is None else drop_cols
    )
    frame_rows = None
    if not complete.all():
        if not drop:
            gaps = [repr(name) for name, column in columns.items() if column.hasnans]
            raise NonFiniteError(
                f"There are missing values (NaN) in {listing(gaps) or 'a term of the formula'}, "
                f"in {where(~complete, rows)}. Pass missing='drop' to leave those rows out."
            )
        frame_rows = _remaining(complete)
        rows = rows.select(frame_rows)
    response.index = rows.index
    if isinstance(design, DenseMatrix):
        exog = pd.DataFrame(design.array, rows.index, names, copy=False)
    else:
        exog = LabelledDesign(design, names, rows.index)
    vectors = {
        name: pd.Series(by_row(values, name, rows), rows.index, name=getattr(values, "name", None))
        for name, values in extras.items()
    }
    frame = table.copy(deep=not _COPY_ON_WRITE)
    for name, column in columns.items():
        frame[name] = column
    return response, exog, vectors, Origin(formula, frame, frame_rows, rows)


def by_row(values: Any, what: str, rows: RowSelection) -> Array:
    """Return our own copy of one number for each row."""
    if isinstance(values, str):
        raise TypeError(f"{what} can be a column's name only with a formula; pass its values.")
    values = pandas_or_array(values)
    if values.ndim == 0:
        return np.full(rows.count, as_floats(values, what))
    vector = as_floats(rows.align(values, what), what)
    if vector.size != rows.count:
        raise ValueError(f"{what} must have one value for each row, but has shape {vector.shape}.")
    return vector.flatten()


def _chosen(subset: Any, table: pd.DataFrame) -> Array:
    subset = subset(table) if callable(subset) else subset
    positions = pd.Series(np.arange(len(table)), index=table.index)
    try:
        key = subset if isinstance(subset, slice | list | tuple | str) else pandas_or_array(subset)
        return np.atleast_1d(positions.loc[key])
    except (KeyError, IndexError, TypeError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset must be one boolean for each row of the data, or labels in its index: {error}"
        ) from None


def named_column(values: Any, what: str, table: pd.DataFrame) -> Any:
    if not isinstance(values, str):
        return pandas_or_array(values)
    if values not in table.columns:
        hint = did_you_mean(values, map(str, table.columns))
        raise ValueError(f"{what}={values!r} is not a column of the data.{hint}")
    return table[values]


def _remaining(complete: Any) -> Array:
    if not complete.any():
        raise NoRowsError("No rows are left: every row has a missing value.")
    return np.flatnonzero(complete)
