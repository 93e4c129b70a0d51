"""Hold a factor as codes, and a basis at the distinct values of its variable, for either engine."""

import ast
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._bases.units import Units
from .._design.products import Interaction, Operand
from .._utils.errors import listing, warn
from .._utils.typing import Array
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


class FactorCodes:
    """A factor's values as `codes` into the distinct ones, `found`; a missing value has -1."""

    def __init__(self, label: str, values: Any) -> None:
        self.label, column = label, pd.Series(values, copy=False)
        self.declared = isinstance(column.dtype, pd.CategoricalDtype)
        self.ordered = self.declared and bool(column.dtype.ordered)
        if self.declared:
            self.codes, self.found = column.array.codes.astype(np.intp), column.array.categories
        else:
            self.codes, self.found = pd.factorize(column)

    def seen(self, rows: Array) -> pd.Index:
        """Return the distinct values in the rows that are marked."""
        if rows.all() and not self.declared:
            return self.found
        return self.found[np.bincount(self.codes[rows] + 1, minlength=len(self.found) + 1)[1:] > 0]

    def positions(self, levels: Sequence[Any], rows: Array, pooled: bool = False) -> Array:
        """Return each row's position among the levels.

        A value that is not a level is an error in the marked `rows`, unless the factor is
        `pooled`: it then has the position after the last.
        """
        position = {level: i for i, level in enumerate(levels)}
        other = len(position) if pooled else -1
        recode = np.array([*(position.get(x, other) for x in self.found.tolist()), -1], np.intp)
        if pooled:  # "1" for the level 1 is a column of the wrong type, and not a new level
            written = {str(level) for level in levels}
            alike = [str(x) in written for x in self.found.tolist()]
            recode[:-1][(recode[:-1] == other) & np.array(alike, dtype=bool)] = -1
        if (recode[:-1] < 0).any() and (
            unseen := [repr(x) for x in self.seen(rows).tolist() if x not in position]
        ):
            raise ValueError(
                f"{self.label} has no level {listing(unseen)}: the model's levels are "
                f"{listing([repr(level) for level in position])}."
            )
        same = np.array_equal(recode[:-1], np.arange(len(self.found)))
        return self.codes if same else recode.take(self.codes)


def coded(contrasts: Any, positions: Array) -> Operand:
    """Return a factor's columns. The position after the last level gets the levels' mean row."""
    table = np.asarray(contrasts, dtype=float)
    if positions.max(initial=0) == len(table) > 0:
        table = np.vstack([table, table.mean(axis=0)])
    return Operand(table, positions)


def numbers(label: str, values: Any) -> Operand:
    """Return the columns of a numeric part of a formula. A duration counts in days."""
    lasts = getattr(getattr(values, "dtype", None), "kind", None) == "m"
    array = as_floats(in_days(values) if lasts else values, f"{label} in the formula")
    if array.ndim > 2:
        raise ValueError(f"{label} in the formula has {array.ndim} dimensions; expected 1 or 2.")
    return Operand(array if array.ndim == 2 else array.reshape(-1, 1))


def in_days(values: Any) -> Any:
    """Return dates, counted from 1970, and durations as days; anything else as it is."""
    units = Units.of(values)
    return values if units.kind == "number" else units.numbers(values, "The variable")


def tabulated(table: Array, codes: Array) -> Operand:
    """Return a basis at distinct values, at some of which it may be missing."""
    missing: Any = np.isnan(table).any(axis=1)
    if missing.any():
        table, codes = np.where(missing[:, None], 0.0, table), np.where(missing[codes], -1, codes)
    return Operand(table, codes)


def distinct(values: Any) -> tuple[Array, pd.Series] | None:
    """Return a long variable as codes and distinct values, if it has few enough of them."""
    if np.ndim(values) != 1 or len(values) <= _SAMPLE or np.ma.isMaskedArray(values):
        return None
    column = pd.Series(values, copy=False)
    if column.iloc[:: len(column) // _SAMPLE].nunique() > _SAMPLE // 2:
        return None
    codes, found = pd.factorize(column)
    return (codes, pd.Series(found, name=column.name)) if len(found) else None


def outermost_function(code: str) -> str | None:
    """Return the name that code calls last, unless it is no call or uses that name twice."""
    match ast.parse(code.strip(), mode="eval").body:
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name(name), "transform"), [_, *_]):
            return name if code.count(f"{name}(") <= 1 else None
    return None


def require_length(label: str, values: Any, count: int) -> None:
    """Raise an error unless a part of a formula has a value for each row."""
    if np.shape(values)[:1] != (count,):
        raise ValueError(
            f"{label} in the formula has shape {np.shape(values)}, but the data have {count} "
            "rows. Make its variables columns of the data."
        )


def warn_of_dates(label: str, levels: Sequence[Any]) -> None:
    """Warn if dates have become a factor without the user's asking for one."""
    if pd.api.types.infer_dtype(levels) in ("datetime", "datetime64", "date", "period"):
        warn(
            f"{label} holds dates, so each of its {len(levels)} values gets a coefficient of its "
            f"own. For a trend write ns({label}, df=...), or make a column of days; to keep a "
            f"coefficient for each date, write C({label})."
        )
