"""Turn the containers and column types that users have into pandas tables and float arrays."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from scipy import sparse

from .._design.matrix import CompactMatrix, DenseMatrix, DesignMatrix, SparseMatrix
from .._utils.typing import Array
from .._validation.numbers import as_floats

PANDAS = (pd.Series, pd.DataFrame)
_REALS = ("floating", "mixed-integer-float", "decimal")
_LARGEST_INT64 = np.uint64(np.iinfo(np.int64).max)


def to_pandas(values: Any) -> Any:
    """Convert Polars, Arrow and structured-array tables; return anything else as it is."""
    if isinstance(values, np.ndarray):
        return pd.DataFrame(values) if values.dtype.names else values
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow":
        return values.to_pandas()
    if library != "polars":
        return values
    if hasattr(values, "collect"):
        values = values.collect()
    if hasattr(values, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in values.get_columns()})
    return _from_polars(values)


def pandas_or_array(values: Any) -> Any:
    """Keep a pandas object, and make an array of the rest, whose rows have no labels."""
    return values if isinstance(values, PANDAS) else np.asanyarray(to_pandas(values))


def has_labels(data: Any) -> bool:
    """Tell whether the rows came with labels, rather than being numbered on conversion."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, PANDAS) for part in parts)


def _from_polars(column: Any) -> pd.Series:
    """Convert one column without pyarrow, which Polars' own ``to_pandas`` needs."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        values = pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    elif column.dtype.is_integer() and column.null_count():
        values = pd.array(column.to_list(), dtype="UInt64" if kind == "UInt64" else "Int64")
    else:
        values = column.to_list() if kind in ("List", "Array", "Struct") else column.to_numpy()
    return pd.Series(values, name=column.name or None)


def as_table(data: Any, what: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a table, and those entries of a dict that are not columns, such as matrices."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data, {}
    if isinstance(data, list) and data and isinstance(data[0], Mapping):
        return pd.DataFrame(data), {}
    if not isinstance(data, Mapping):
        raise TypeError(
            f"{what} must be a table with named columns (a pandas or Polars DataFrame, or a dict "
            f"of arrays), not {type(data).__name__}."
        )
    entries = {name: to_pandas(values) for name, values in data.items()}
    shapes = {name: np.shape(values) for name, values in entries.items()}
    lengths = Counter(shape[0] for shape in shapes.values() if shape)
    if lengths:  # the commonest length, and of those the longest
        count = max(lengths, key=lambda length: (lengths[length], length))
    else:  # scalars make one row
        count = 1 if entries else 0
    columns = {name: x for name, x in entries.items() if shapes[name] in ((), (count,))}
    others = {name: x for name, x in entries.items() if name not in columns}
    return pd.DataFrame(columns, None if has_labels(columns) else pd.RangeIndex(count)), others


@dataclass(frozen=True, eq=False)
class LabelledDesign:
    """A design with the names of its columns and rows, where a DataFrame would be dense."""

    matrix: DesignMatrix
    columns: list[Any]
    index: pd.Index

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Array:
        return self.matrix.array


LABELLED = (*PANDAS, LabelledDesign)


def as_design(values: Any, what: str, vector_is_row: bool = False) -> DesignMatrix:
    """Return numbers as a design, which is sparse if they are."""
    if type(values) is np.ndarray and values.ndim == 2:  # the commonest, tested first
        return DenseMatrix(as_floats(values, what))
    if isinstance(values, LabelledDesign):
        return values.matrix
    if isinstance(values, DenseMatrix | CompactMatrix):
        return values  # type: ignore[return-value]
    if has_sparse_columns(values):
        values = _sparse_columns(values, what)
    if not sparse.issparse(values):
        values = as_floats(values, what)
    if values.ndim > 2:
        raise ValueError(f"{what} must have one or two dimensions, but has shape {values.shape}.")
    if values.ndim < 2:
        values = values.reshape((1, -1) if vector_is_row else (-1, 1))
    if not sparse.issparse(values):
        return DenseMatrix(values)
    entries = sparse.csr_array(values, copy=True)
    entries.data = as_floats(entries.data, what)
    entries.sum_duplicates()
    return SparseMatrix(entries)


def has_sparse_columns(values: Any) -> bool:
    """Tell whether these are a table with any of pandas' sparse columns."""
    types = values.dtypes if isinstance(values, pd.DataFrame) else ()
    return any(isinstance(dtype, pd.SparseDtype) for dtype in types)


def _sparse_columns(table: pd.DataFrame, what: str) -> sparse.csc_array:
    """Convert a table whose columns may be dense too, or sparse with any fill value."""
    rows = []
    entries = []
    for name, column in table.items():
        label = f"Column {name!r} of {what}"
        fill = column.dtype.fill_value if isinstance(column.dtype, pd.SparseDtype) else pd.NA
        if fill is not pd.NA and fill == 0:
            places = column.array.sp_index.indices
            values = as_floats(column.array.sp_values, label)
        else:
            dense = as_floats(column, label)
            places = np.flatnonzero(dense)
            values = dense[places]
        rows.append(places)
        entries.append(values)
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array((np.concatenate(entries), np.concatenate(rows), starts), table.shape)


def with_declared_order(column: pd.Series) -> pd.Series:
    """Return Arrow's ordered dictionary as pandas' ordered category, and any other column as is."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if not getattr(arrow_type, "ordered", False):
        return column
    categorical = column.array.__arrow_array__().to_pandas().array
    return pd.Series(categorical, index=column.index, name=column.name)


def plain_column(column: pd.Series, *, levels: bool, bool_is_number: bool) -> pd.Series:
    """Return a column in a type that formula engines read correctly, with NaN for missing.

    Numbers become 64 bits wide, so that ``I(x**2)`` cannot overflow a narrow type. With
    ``levels`` the values only name a factor's levels: integers then stay integers beside a
    missing value, and the coefficients' names do not depend on whether there is one.
    """
    column = with_declared_order(column)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mMc":
        return column
    if dtype == "str" and isinstance(dtype, pd.StringDtype):  # its missing value is NaN
        return column
    if dtype == np.dtype(object) and infer_dtype(column.to_numpy(), skipna=False) == "string":
        return column
    if dtype.kind == "f":
        return column if levels and isinstance(dtype, np.dtype) else _floats(column)
    is_too_large = dtype.kind == "u" and dtype.itemsize == 8 and (column > _LARGEST_INT64).any()
    if dtype.kind in "biu" and not (column.hasnans or is_too_large):
        # Given a mere type, pandas changes the warning filters, which is not safe in threads.
        return column.astype(np.dtype(bool if dtype.kind == "b" else np.int64))
    if dtype.kind in "iu" and not levels:
        return _floats(column)
    values = column.to_numpy(dtype=object, copy=True)
    values[pd.isna(values)] = np.nan
    content = infer_dtype(values, skipna=True)
    column = pd.Series(values, index=column.index, name=column.name, dtype=object)
    if content in _REALS or (content == "boolean" and bool_is_number and not levels):
        return _floats(column)
    return column


def _floats(column: pd.Series) -> pd.Series:
    values = as_floats(column, f"Column {column.name!r}")
    return pd.Series(values, index=column.index, name=column.name, copy=True)


def column_names(values: Any) -> list[Any] | None:
    """Return the names that statsmodels gives to the columns of a pandas object."""
    if isinstance(values, LabelledDesign):
        return list(values.columns)
    if isinstance(values, pd.Series):
        return [values.name] if values.name else None
    if not isinstance(values, pd.DataFrame):
        return None
    if isinstance(values.columns, pd.MultiIndex):
        return ["_".join(str(part) for part in name if part != "") for name in values.columns]
    return values.columns.tolist()
