"""Checks of values by row, each with an error that names the cause and the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import MissingDataError

from .._utils.errors import listing
from .._utils.typing import Array
from .rows import RowSelection


class NonFiniteError(MissingDataError, ValueError):
    """The data hold NaN or infinity. statsmodels' own error for this is not a ValueError."""


class NoRowsError(ValueError):
    """No row is left to fit, which is an error for a model but not for a part of its data."""


def drops_missing(missing: Any) -> bool:
    """Check statsmodels' ``missing`` option, and tell whether it drops incomplete rows."""
    if not isinstance(missing, str) or missing not in ("none", "drop", "raise"):
        raise ValueError(f"missing must be 'none', 'drop' or 'raise', not {missing!r}.")
    return missing == "drop"


def complete_positions(complete: Array) -> Array:
    """Return the positions of the rows that are marked, of which there must be some."""
    if not complete.any():
        raise NoRowsError("No rows are left: every row has a missing value.")
    return np.flatnonzero(complete)


def where(bad: Array, rows: RowSelection) -> str:
    """Describe the rows that are marked as bad, by label if they have labels."""
    positions = np.flatnonzero(bad)
    if rows.index is not None:
        positions = rows.index[positions]
    elif rows.positions is not None:
        positions = rows.positions[positions]
    noun = "rows" if len(positions) > 1 else "row"
    return f"{noun} {listing(positions.tolist(), 5)}"


def require_finite(values: Array, what: str, rows: RowSelection) -> None:
    """Raise an error that says where a vector holds NaN or infinity, if it does."""
    if np.isfinite(values).all():
        return
    missing = np.isnan(values)
    if missing.any():
        raise NonFiniteError(
            f"{what} has missing values (NaN) in {where(missing, rows)}. Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    raise NonFiniteError(
        f"{what} has infinite values (inf) in {where(np.isinf(values), rows)}. Correct or remove "
        "those rows; the logarithm of zero is a common cause."
    )


def require_labelled(codes: Array, what: str, rows: RowSelection) -> None:
    """Raise an error that says where labels are missing, if any are."""
    if (codes < 0).any():
        require_finite(np.where(codes < 0, np.nan, 0.0), what, rows)


def present_rows(arguments: Sequence[ArrayLike]) -> Array:
    """Mark the rows in which no argument of a spline or other fitted transform is missing."""
    values = np.column_stack([np.asarray(argument) for argument in arguments])
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise NonFiniteError("its argument has infinite values (inf); correct or remove those rows")
    return ~pd.isna(values).any(axis=1)


def require(valid: Array, values: Array, rule: str, rows: RowSelection) -> None:
    """Raise an error that states the rule and the rows that break it, if any do."""
    if not valid.all():
        raise ValueError(f"{rule}, but is {values[~valid][0]:g} in {where(~valid, rows)}.")
