"""Hold a factor as codes, and a basis at the distinct values of its variable, for either engine."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._bases.units import Units
from .._data.convert import with_declared_order
from .._design.products import Interaction, Operand
from .._utils.errors import listing, warn
from .._utils.typing import Array
from .._validation.levels import Levels
from .._validation.numbers import as_floats

# A variable is searched for repeated values if it is longer than this, in a sample of this size.
_SAMPLE = 4096


class Side(NamedTuple):
    """One side of a formula, evaluated on all of a table's rows by either engine.

    `spec` is the engine's description of it. `operands` has the values of each factor by its
    code; those of a categorical one are only codes, the positions among its levels.
    """

    spec: Any
    interactions: list[Interaction]
    operands: dict[str, Operand]
    complete: Array
    ordered: frozenset[str] = frozenset()  # the categorical factors declared as ordered


class Distinct(NamedTuple):
    """A variable as ``values[codes]``."""

    codes: Array
    values: pd.Series


class FactorCodes:
    """A factor's values as `codes` into the distinct ones, `found`; a missing value has -1."""

    def __init__(self, label: str, values: ArrayLike) -> None:
        self.label = label
        column = with_declared_order(pd.Series(values, copy=False))
        self.declared = isinstance(column.dtype, pd.CategoricalDtype)
        self.ordered = self.declared and bool(column.dtype.ordered)
        if self.declared:
            self.codes = column.array.codes.astype(np.intp)
            self.found = column.array.categories
        else:
            self.codes, self.found = pd.factorize(column)

    def seen(self, rows: Array) -> pd.Index:
        """Return the distinct values in the rows that are marked."""
        if rows.all() and not self.declared:
            return self.found
        return self.found[self._occur(rows)]

    def _occur(self, rows: Array) -> Array:
        return np.bincount(self.codes[rows] + 1, minlength=len(self.found) + 1)[1:] > 0

    def positions(
        self, levels: Sequence[Hashable], rows: Array, pooled: bool = False, exact: bool = False
    ) -> Array:
        """Return each row's position among the levels, which unless `exact` may be in another type.

        A value that is not a level is an error in the marked `rows`, unless the factor is
        `pooled`: it then has the position after the last.
        """
        known = Levels(levels, self.label)
        values = self.found.tolist()
        recode = np.array([known.positions.get(value, -1) for value in values], dtype=np.intp)
        unknown = recode < 0
        unseen = []
        for i in np.flatnonzero(unknown & self._occur(rows)) if unknown.any() else ():
            position = None if exact else known.find(values[i])
            if position is None:
                unseen.append(values[i])
            else:
                recode[i] = position
        if unseen:
            self._report_unseen(unseen, known, pooled)
        if pooled:
            recode[recode < 0] = len(known.levels)
        if np.array_equal(recode, np.arange(len(values))):
            return self.codes
        return np.append(recode, -1).take(self.codes)

    def _report_unseen(self, values: list[Hashable], known: Levels, pooled: bool) -> None:
        levels = listing([repr(level) for level in known.levels])
        if not pooled:
            raise ValueError(
                f"{self.label} has no level {listing([repr(value) for value in values])}: the "
                f"model's levels are {levels}."
            )
        doubtful = [repr(value) for value in values if known.may_be_misread(value)]
        if doubtful:
            warn(
                f"In {self.label}, {listing(doubtful, 5)} cannot be compared with the model's "
                f"levels, {levels}, and will count as new. If that is not meant, give the column "
                "the type that it had in the fit."
            )


def coded(contrasts: ArrayLike, positions: Array) -> Operand:
    """Return a factor's columns. The position after the last level gets the levels' mean row."""
    table = np.asarray(contrasts, dtype=float)
    if len(table) and positions.max(initial=0) == len(table):
        table = np.vstack([table, table.mean(axis=0)])
    return Operand(table, positions)


def numbers(label: str, values: Any) -> Operand:
    """Return the columns of a numeric part of a formula. A duration counts in days."""
    if dtype_kind(values) == "m":
        values = in_days(values)
    array = as_floats(values, f"{label} in the formula")
    if array.ndim > 2:
        raise ValueError(f"{label} in the formula has {array.ndim} dimensions; expected 1 or 2.")
    return Operand(array if array.ndim == 2 else array.reshape(-1, 1))


def dtype_kind(values: object) -> str | None:
    """Return NumPy's letter for the type of some values, if they have a type."""
    return getattr(getattr(values, "dtype", None), "kind", None)


def in_days(values: Any) -> Any:
    """Return dates, counted from 1970, and durations as days; anything else as it is."""
    units = Units.of(values)
    return values if units.kind == "number" else units.numbers(values, "The variable")


def tabulated(table: Array, codes: Array) -> Operand:
    """Return a basis at distinct values, at some of which it may be missing."""
    missing = ~Operand(table).present()
    if missing.any():
        table = np.where(missing[:, None], 0.0, table)
        codes = np.where(missing[codes], -1, codes)
    return Operand(table, codes)


def distinct(values: Any) -> Distinct | None:
    """Return a long variable by its distinct values, if it has few enough of them."""
    if np.ndim(values) != 1 or len(values) <= _SAMPLE or np.ma.isMaskedArray(values):
        return None
    column = pd.Series(values, copy=False)
    if column.iloc[:: len(column) // _SAMPLE].nunique() > _SAMPLE // 2:
        return None
    codes, found = pd.factorize(column)
    return Distinct(codes, pd.Series(found, name=column.name)) if len(found) else None


def require_length(label: str, values: Any, count: int) -> None:
    """Raise an error unless a part of a formula has a value for each row."""
    if np.shape(values)[:1] != (count,):
        raise ValueError(
            f"{label} in the formula has shape {np.shape(values)}, but the data have {count} "
            "rows. Make its variables columns of the data."
        )


def require_width(label: str, found: int, fitted: int) -> None:
    """Raise an error unless a part of a formula has at new data the columns that it had."""
    if found != fitted:
        raise ValueError(
            f"{label} had {fitted} columns in the model's data, but has {found} in the new data. "
            "Compute them beforehand as columns of both tables; for a factor's indicators, write "
            "C(name)."
        )


def warn_of_dates(label: str, levels: Sequence[Hashable]) -> None:
    """Warn if dates have become a factor without the user's asking for one."""
    if pd.api.types.infer_dtype(levels) in ("datetime", "datetime64", "date", "period"):
        warn(
            f"{label} holds dates, so each of its {len(levels)} values gets a coefficient of its "
            f"own. For a trend write ns({label}, df=...), or make a column of days; to keep a "
            f"coefficient for each date, write C({label})."
        )
