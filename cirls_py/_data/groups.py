"""A label for each row, such as its stratum or matched set, held as codes and levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Array
from .._validation.levels import Levels
from .convert import pandas_or_array, with_declared_order


@dataclass(frozen=True, eq=False)
class Labels:
    """Row i has the label ``levels[codes[i]]``, or a missing one if its code is -1.

    Attributes
    ----------
    codes : ndarray
    levels : pandas.Index
        Sorted, or in the order of a categorical's categories. Combinations are a MultiIndex.
    name : str or None
        The column's name, or ``"a:b"`` for the combinations of several.
    columns : tuple
        The table's columns that hold the labels, if they were given by name.
    ordered : bool
        Whether the order of the levels means something: they are numbers, or were declared so.
    """

    codes: Array
    levels: pd.Index
    name: str | None = None
    columns: tuple[str, ...] = ()
    ordered: bool = False

    @classmethod
    def of(cls, values: Any, what: str) -> Labels:
        """Code a vector of labels of any type, or the combinations in a table's rows."""
        columns = _columns(values, what)
        names = [str(column.name) for column in columns if column.name is not None]
        name = ":".join(names) or None
        parts = [_coded(column) for column in columns]
        return replace(parts[0] if len(parts) == 1 else _combined(parts), name=name)

    def take(self, rows: Array) -> Labels:
        """Return the labels of some rows, with all the levels."""
        return replace(self, codes=self.codes[rows])

    def without_unused_levels(self) -> Labels:
        """Keep the levels that occur, in their order. No label may be missing."""
        used = np.bincount(self.codes, minlength=len(self.levels)) > 0
        if used.all():
            return self
        new_codes = np.cumsum(used) - 1
        return replace(self, codes=new_codes[self.codes], levels=self.levels[used])

    def locate(self, other: Labels) -> Array:
        """Return where the labels of other rows stand among these levels; -1 if they do not."""
        positions = _positions(other.levels, self.levels, self.name or "the labels")
        return np.append(positions, -1)[other.codes]


def _positions(values: pd.Index, levels: pd.Index, label: str) -> Array:
    """Return where values stand among the levels, whatever type each is held in, or else -1."""
    if isinstance(values, pd.MultiIndex) and isinstance(levels, pd.MultiIndex):
        codes = [
            _positions(own, known, label)[own_codes]
            for own, known, own_codes in zip(values.levels, levels.levels, values.codes)
        ]
        cells = pd.MultiIndex.from_arrays(levels.codes)
        return cells.get_indexer(pd.MultiIndex.from_arrays(codes))
    if values.dtype == levels.dtype:
        positions = levels.get_indexer(values)
    else:  # pandas would guess at the order of day and month in text
        positions = np.full(len(values), -1)
    unmatched = np.flatnonzero(positions < 0)
    if len(unmatched):
        known = Levels(levels.tolist(), label)
        found = [known.find(value) for value in values[unmatched].tolist()]
        positions[unmatched] = [-1 if position is None else position for position in found]
    return positions


def _columns(values: Any, what: str) -> list[pd.Series]:
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = values.to_frame() if isinstance(values, pd.MultiIndex) else pd.Series(values)
    if isinstance(values, list):  # NumPy would turn a NaN among strings into the text "nan"
        values = np.array(values, dtype=object)
    values = pandas_or_array(values)
    if isinstance(values, pd.Series):
        return [values]
    if isinstance(values, pd.DataFrame):
        return [column for _, column in values.items()]
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"{what} must have a label for each row, but has shape {values.shape}.")
    return [pd.Series(column).infer_objects() for column in values.reshape(len(values), -1).T]


def _coded(column: pd.Series) -> Labels:
    column = with_declared_order(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes.astype(np.intp)
        return Labels(codes, column.dtype.categories, ordered=bool(column.dtype.ordered))
    codes, levels = pd.factorize(column, sort=True)
    return Labels(codes, levels, ordered=levels.dtype.kind in "biufmM")


def _combined(parts: Sequence[Labels]) -> Labels:
    """Return the combinations that occur, with the first part's levels running slowest."""
    present = np.flatnonzero(np.all([part.codes >= 0 for part in parts], axis=0))
    cells = np.zeros(len(present), dtype=np.intp)
    for part in parts:  # numbering the cells afresh at each step keeps them from overflowing
        cells, found = pd.factorize(cells * len(part.levels) + part.codes[present], sort=True)
    a_row_of_cell = np.empty(len(found), dtype=np.intp)
    a_row_of_cell[cells] = present
    levels = pd.MultiIndex(
        levels=[part.levels for part in parts], codes=[part.codes[a_row_of_cell] for part in parts]
    )
    codes = np.full(len(parts[0].codes), -1, dtype=np.intp)
    codes[present] = cells
    return Labels(codes, levels)
