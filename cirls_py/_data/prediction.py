"""The rows, offset and exposure of a prediction, whether at the model's own rows or at new ones."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM

from .._design.matrix import DesignMatrix
from .._utils.errors import listing
from .._utils.typing import Array
from .._validation.labels import Names
from .checks import require_log_link
from .convert import as_design, as_table, column_names, has_labels, pandas_or_array, to_pandas
from .inputs import by_row, named_column
from .rows import RowSelection


class PredictionRows(NamedTuple):
    """Rows of a design, NaN where incomplete; `offset` includes the logarithm of any exposure."""

    design: DesignMatrix
    offset: Array
    labels: pd.Index | None

    def predict(self, params: Any, family: Any, *args: Any, **kwargs: Any) -> Array:
        """Return statsmodels' prediction, given its arguments from `which` on."""
        model = object.__new__(GLM)  # at new rows its method needs nothing but a family
        model.family = family
        linear = (self.design.matvec(np.asarray(params)).T + self.offset).T
        return model.predict(linear, 1.0, None, None, *args, **kwargs)


def new_design(data: Any, names: list[Any] | None, width: int) -> tuple[DesignMatrix, Any]:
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
    design: DesignMatrix, index: Any, data: Any, family: Any, exposure: Any, offset: Any
) -> PredictionRows:
    """Join the design of new data to its exposure and offset, which are absent unless given."""
    count = design.shape[0]
    if count == 1 and index is None:  # as in NumPy, one row goes with any number of offsets
        count = max(np.size(exposure), np.size(offset))
        design = design.take(np.zeros(count, dtype=int))
    rows = RowSelection(count, index, index is not None and has_labels(data))
    return PredictionRows(design, total_offset(rows, data, family, exposure, offset), index)


def total_offset(
    rows: RowSelection, data: Any, family: Any, exposure: Any, offset: Any, own: Any = (None, None)
) -> Array:
    """Return ``log(exposure) + offset``, each read as in a fit, or else taken from `own`."""
    total = np.zeros(rows.count)
    for what, values, default in zip(("exposure", "offset"), (exposure, offset), own):
        if values is None:
            total += 0.0 if default is None else default
            continue
        if isinstance(values, str) and data is not None:
            table = as_table(data, f"With {what}={values!r}, the data")[0]
            values = named_column(values, what, table)
        if not isinstance(values, str) and pandas_or_array(values).size == 1 < rows.count:
            values = np.ravel(values)[0]
        values = by_row(values, what, rows)
        if what == "exposure":
            require_log_link(family)
            if (values < 0).any():
                raise ValueError(
                    f"exposure cannot be negative, but has the value {np.nanmin(values):g}."
                )
            with np.errstate(divide="ignore"):  # no exposure gives a mean of zero
                values = np.log(values)
        total += values
    return total
