"""The one reader of numbers: whatever holds them in, floats out, or an error that says why not."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from scipy import sparse

from .._utils.errors import listing
from .._utils.typing import Array

_NUMBERS = ("floating", "mixed-integer-float", "decimal", "integer", "boolean", "empty")


def as_floats(
    values: Any, what: str, error: type[Exception] = ValueError, text: bool = False
) -> Array:
    """Return float64 values, with NaN where they are missing, copying only to convert.

    Digits in a string count as a number only if `text`: in data they are more often a code.
    """
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if isinstance(values, pd.DataFrame):
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in values.dtypes):
            return values.to_numpy(dtype=float)
        floats = np.empty(values.shape, order="F")
        for j, (name, column) in enumerate(values.items()):
            floats[:, j] = as_floats(column, f"Column {name!r} of {what}", error, text)
        return floats
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if values.dtype.kind in "biuf":
            return values.to_numpy(dtype=float, na_value=np.nan)
    elif isinstance(values, np.ma.MaskedArray):
        unmasked = as_floats(values.data, what, error, text)
        return np.where(np.ma.getmaskarray(values), np.nan, unmasked)
    elif sparse.issparse(values):
        raise TypeError(f"{what} is a sparse matrix; convert it with .toarray().")
    try:
        array = np.asarray(values)
    except ValueError:
        raise error(f"{what} has rows of different lengths; expected a rectangular one.") from None
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    present = np.asarray(~pd.isna(array))
    found = array[present]
    if array.dtype != object or infer_dtype(found) not in _NUMBERS:
        _require_numbers(found, what, error, text)
    floats = np.full(array.shape, np.nan)
    floats[present] = found.astype(float)
    return floats


def _require_numbers(values: Array, what: str, error: type[Exception], text: bool) -> None:
    for value in values:
        if not _is_number(value, text):
            raise error(
                f"{what} must be numeric, but holds {str(value)!r} ({type(value).__name__}). "
                "Convert it to real numbers, or use a formula to code a categorical predictor."
            )


def as_array(values: Any, what: str, error: type[Exception] = ValueError) -> Array:
    """Return a dense copy, in C order, of an argument such as a matrix or its bounds."""
    dense = values.toarray() if sparse.issparse(values) else values
    return np.array(as_floats(dense, what, error, text=True), order="C")


def as_finite(values: Any, what: str, error: type[Exception] = ValueError) -> Array:
    """Return `as_array`'s copy if it is finite, or else name the rows that are not."""
    array = as_array(values, what, error)
    finite = np.isfinite(array)
    if finite.all():
        return array
    rows = np.unique(np.nonzero(np.atleast_1d(~finite))[0])
    if isinstance(values, pd.DataFrame):
        what = f"Column {values.columns[finite.all(axis=0).argmin()]!r} of {what}"
    if isinstance(values, pd.Series | pd.DataFrame):
        rows = values.index[rows]
    raise error(
        f"{what} contains NaN or infinity in row {listing(rows.tolist())}; expected finite numbers."
    )


def as_scalar(value: Any) -> float:
    """Return one real number, a 0-d array included, as a float; anything else gives NaN."""
    is_single = getattr(value, "ndim", 0) == 0
    return float(value) if is_single and _is_number(value, text=False) else np.nan


def _is_number(value: Any, text: bool) -> bool:
    kinds = "biufOSU" if text else "biufO"
    try:
        return np.asarray(value).dtype.kind in kinds and isinstance(float(value), float)
    except (TypeError, ValueError):
        return False
