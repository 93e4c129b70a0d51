"""The rows, offset and exposure of a prediction, whether at the model's own rows or at new ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._design.matrix import DesignMatrix
from .._formula.unseen import UnseenLevels
from .._utils.errors import listing
from .._utils.typing import Array
from .._validation.labels import Names
from .by_row import named_column, read_numbers
from .convert import as_design, as_table, column_names, has_labels, pandas_or_array, to_pandas
from .rows import RowSelection


class PredictionRows(NamedTuple):
    """Rows of a design, NaN where incomplete; `offset` includes the logarithm of any exposure."""

    design: DesignMatrix
    offset: Array
    labels: pd.Index | None
    unseen: Sequence[UnseenLevels] = ()

    def predictor(self, params: ArrayLike) -> Array:
        """Return the linear predictor, with a column for each of `params` if it is a matrix."""
        return (self.design.matvec(np.asarray(params)).T + self.offset).T


def new_design(
    data: Any, names: list[Any] | None, width: int
) -> tuple[DesignMatrix, pd.Index | None]:
    """Return new rows of a design, matched by name if both sides have names, and their index."""
    data = as_table(data, "exog")[0] if isinstance(data, dict) else to_pandas(data)
    if isinstance(data, pd.Series):
        is_column = width == 1 and data.index.tolist() != names
        data = pd.DataFrame(data.to_numpy(), data.index) if is_column else data.to_frame().T
    if isinstance(data, pd.DataFrame) and names is not None:
        places = Names(names).select(column_names(data) or [], "exog")
        data = data if places is None else data.iloc[:, places]
    design = as_design(data, "exog", vector_is_row=width > 1)
    if design.shape[1] != width:
        raise ValueError(
            f"exog has shape {design.shape}, but the model has {width} columns"
            + (f": {listing(names)}." if names else ", counting any constant.")
        )
    return design, data.index if isinstance(data, pd.DataFrame) else None


def at_new_rows(
    design: DesignMatrix, index: pd.Index | None, data: Any, exposure: Any, offset: Any
) -> PredictionRows:
    """Join the design of new data to its exposure and offset, which are absent unless given."""
    count = design.shape[0]
    if count == 1 and index is None:  # as in NumPy, one row goes with any number of offsets
        count = max(np.size(exposure), np.size(offset))
        design = design.take(np.zeros(count, dtype=int))
    rows = RowSelection(count, index, index is not None and has_labels(data))
    return PredictionRows(design, total_offset(rows, data, exposure, offset), index)


def total_offset(rows: RowSelection, data: Any, exposure: Any, offset: Any) -> Array:
    """Return ``log(exposure) + offset``, leaving out either if it is None."""
    total = np.zeros(rows.count)
    if exposure is not None:
        exposure = _numbers(exposure, "exposure", rows, data)
        if (exposure < 0).any():
            raise ValueError(
                f"exposure cannot be negative, but has the value {np.nanmin(exposure):g}."
            )
        with np.errstate(divide="ignore"):  # no exposure gives a mean of zero
            total += np.log(exposure)
    if offset is not None:
        total += _numbers(offset, "offset", rows, data)
    return total


def _numbers(values: Any, what: str, rows: RowSelection, data: Any) -> Array:
    """Read numbers as a fit does, except that an array of one serves for all rows."""
    if isinstance(values, str) and data is not None:
        table, _ = as_table(data, f"With {what}={values!r}, the data")
        values = named_column(values, what, table)
    if not isinstance(values, str) and pandas_or_array(values).size == 1 and rows.count > 1:
        values = np.ravel(values)[0]
    return read_numbers(values, what, rows)
