"""Evaluate a formula on a table, and keep the rows that are complete in every argument."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod.families import Family

from .._design.matrix import DenseMatrix
from .._design.products import Operand
from .._formula.formula import Fitted, Formula
from .._formula.names import Scopes
from .._utils.errors import listing
from .._utils.typing import Array
from .by_row import named_column, read_labels, read_numbers
from .checks import NonFiniteError, complete_positions, require_finite, require_labelled, where
from .convert import LabelledDesign, as_table, has_labels, pandas_or_array
from .groups import Labels
from .rows import MissingRows, RowSelection

# With copy-on-write, always on from pandas 3, a shallow copy is as safe as a deep one.
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True, eq=False)
class FormulaTable:
    """A fitted formula and the table that it was evaluated on.

    Attributes
    ----------
    formula : Formula
    frame : pandas.DataFrame or None
        The table after any subset, with its incomplete rows. None once the data are removed.
        Only the formula's columns are saved.
    complete : ndarray or None
        The positions in `frame` of the design's rows; None if they are all its rows.
    """

    formula: Formula
    frame: pd.DataFrame | None
    complete: Array | None = None
    _operands: Mapping[str, Operand] = field(default_factory=dict)

    def operand(self, code: str) -> Operand | None:
        """Return the values that the fit found for one of the formula's factors, in `frame`'s rows.

        A categorical factor has only its codes. Bases without codes, which would double the
        design's memory, are not kept, and nothing is saved: a user evaluates what it lacks.
        """
        found = self._operands.get(code)
        return None if found is None else found.with_codes_as(np.intp)

    def formula_for_new_rows(self) -> Formula:
        """Return the formula, once it has learned from the table what prediction needs."""
        if self.frame is not None:
            self.formula.remember(self.frame)
        return self.formula

    def without_data(self) -> FormulaTable:
        return FormulaTable(self.formula_for_new_rows(), None)

    def __getstate__(self) -> dict[str, Any]:
        if self.frame is None:
            return {"formula": self.formula.without_rows(), "frame": None, "complete": None}
        columns = {name: _bare(self.frame[name]) for name in self.formula.columns}
        frame = (columns, self.frame.index)
        return {"formula": self.formula, "frame": frame, "complete": self.complete}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, frame=restored_frame(state["frame"]), _operands={})


def _bare(column: pd.Series) -> Any:
    """Return a column's values, whose pickle depends less on pandas' version than a table's."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def restored_frame(saved: tuple[dict[str, Any], pd.Index] | None) -> pd.DataFrame | None:
    """Return the table that was saved as its columns' values and its index."""
    if saved is None:
        return None
    columns, index = saved
    series = {name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()}
    return pd.DataFrame(series, index=pd.RangeIndex(len(index))).set_axis(index)


class Origin(NamedTuple):
    """Where the arrays of a formula model came from."""

    table: FormulaTable
    rows: RowSelection
    missing: MissingRows


class TableArrays(NamedTuple):
    """A table's complete rows, as the arguments of `Dataset.from_arrays`."""

    endog: pd.DataFrame
    exog: pd.DataFrame | LabelledDesign
    numbers: dict[str, pd.Series]
    labels: dict[str, Labels]
    origin: Origin


def read_table(
    text: Any,
    data: Any,
    scopes: Scopes,
    *,
    numbers: Mapping[str, Any],
    labels: Mapping[str, Any],
    subset: Any = None,
    drop_cols: Any = None,
    drop: bool = True,
    intercept: bool = True,
    categorical_response: bool = False,
) -> TableArrays:
    """Evaluate a formula. The arguments are those of `Dataset.from_formula`."""
    if isinstance(text, patsy.ModelDesc):
        text = text.describe()
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(text).__name__}.")
    table, others = as_table(data, "data")
    rows = RowSelection(len(table), table.index, has_labels(data))
    if subset is not None:
        chosen = _subset_positions(subset, table)
        others |= {
            name: matrix.take(chosen, axis=0)
            for name, matrix in others.items()
            if isinstance(matrix, np.ndarray | pd.DataFrame) and matrix.shape[:1] == (len(table),)
        }
        table = table.take(chosen)
        rows = rows.select(chosen)
    if len(table) == 0:
        source = "data" if subset is None else "subset"
        raise ValueError(f"The data are empty: {source} has no rows.")

    formula = Formula(text, table, [others, *scopes])
    columns = formula.plain_columns(table, formula.columns)
    empty = [repr(name) for name, column in columns.items() if column.isna().all()]
    if empty:
        raise ValueError(f"No rows are left: every value of {listing(empty)} is missing.")
    arguments = _Arguments(numbers, labels, table, rows, drop)

    frame = table.copy(deep=not _COPY_ON_WRITE)
    for name, column in columns.items():
        frame[name] = column
    fitted = formula.fit(frame, arguments.present(), drop_cols, intercept, categorical_response)

    complete = None
    missing = MissingRows(len(table))
    if not fitted.complete.all():
        if not drop:
            incomplete = [repr(name) for name, column in columns.items() if column.hasnans]
            culprits = listing(incomplete) or "a term of the formula"
            raise NonFiniteError(
                f"There are missing values (NaN) in {culprits}, in "
                f"{where(~fitted.complete, rows)}. Pass missing='drop' to leave those rows out."
            )
        complete = complete_positions(fitted.complete)
        rows = rows.select(complete)
        missing = _count_missing(fitted, columns, arguments.gaps)

    exog: pd.DataFrame | LabelledDesign = LabelledDesign(fitted.design, fitted.names, rows.index)
    if isinstance(fitted.design, DenseMatrix):
        exog = pd.DataFrame(fitted.design.array, rows.index, fitted.names, copy=False)
    endog = fitted.response.set_axis(rows.index)
    origin = Origin(
        FormulaTable(formula, frame, complete, _compact(fitted.operands)), rows, missing
    )
    return TableArrays(
        endog, exog, arguments.numbers(rows), arguments.labels(rows, complete), origin
    )


class _Arguments:
    """The numbers and labels that go with a table's rows, and in `gaps` the rows that each lacks.

    One that is shorter than the table is for the complete rows, and is read once they are known.
    """

    def __init__(
        self,
        numbers: Mapping[str, Any],
        labels: Mapping[str, Any],
        table: pd.DataFrame,
        rows: RowSelection,
        drop: bool,
    ) -> None:
        self.gaps: dict[str, Array] = {}
        self._count = len(table)
        self._numbers = {
            name: named_column(x, name, table) for name, x in numbers.items() if x is not None
        }
        self._labels = {name: x for name, x in labels.items() if x is not None}
        for name, values in self._numbers.items():
            if self._covers_table(values):
                vector = read_numbers(values, name, rows)
                self.gaps[_variable_name(values, name)] = np.isnan(vector)
                if not drop:
                    require_finite(vector, name, rows)
        for name, values in self._labels.items():
            if self._covers_table(values):
                found = read_labels(values, name, rows, table)
                self._labels[name] = found
                self.gaps[found.name or name] = found.codes < 0
                if not drop:
                    require_labelled(found.codes, name, rows)

    def _covers_table(self, values: Any) -> bool:
        return isinstance(values, str) or np.ndim(values) == 0 or len(values) >= self._count

    def present(self) -> Array:
        """Mark the rows that no argument lacks."""
        present = np.ones(self._count, dtype=bool)
        for gap in self.gaps.values():
            present &= ~gap
        return present

    def numbers(self, rows: RowSelection) -> dict[str, pd.Series]:
        """Return the numbers in the complete rows."""
        return {
            name: pd.Series(read_numbers(x, name, rows), rows.index, name=getattr(x, "name", None))
            for name, x in self._numbers.items()
        }

    def labels(self, rows: RowSelection, complete: Array | None) -> dict[str, Labels]:
        """Return the labels in the complete rows, whose positions are None if they are all."""
        found = {}
        for name, values in self._labels.items():
            if not isinstance(values, Labels):
                found[name] = read_labels(values, name, rows)
            else:
                found[name] = values if complete is None else values.take(complete)
        return found


def _variable_name(values: object, argument: str) -> str:
    return str(getattr(values, "name", None) or argument)


def _count_missing(fitted: Fitted, columns: pd.DataFrame, gaps: dict[str, Array]) -> MissingRows:
    """Count the dropped rows that each variable lacks, or else each term, as a lag does."""
    dropped = np.flatnonzero(~fitted.complete)
    lacking = {str(name): x.iloc[dropped].isna().to_numpy() for name, x in columns.items()}
    lacking |= {name: gap[dropped] for name, gap in gaps.items()}
    unexplained = dropped[~np.any([*lacking.values()], axis=0)] if lacking else dropped
    for code, operand in fitted.operands.items():
        if code not in lacking:
            lacking[code] = ~operand.take(unexplained).present()
    return MissingRows.count(len(columns), len(dropped), lacking)


def _compact(operands: Mapping[str, Operand]) -> dict[str, Operand]:
    """Return the operands that take little memory, with codes of the narrowest type."""
    kept = {}
    for code, operand in operands.items():
        if operand.codes is not None:
            kept[code] = operand.with_codes_as(np.min_scalar_type(-operand.codes.max() - 2))
        elif operand.table.shape[1] == 1:
            kept[code] = operand
    return kept


def _subset_positions(subset: Any, table: pd.DataFrame) -> Array:
    """Return the positions of the rows that statsmodels' ``subset`` selects."""
    if isinstance(subset, Family):
        raise TypeError(
            "The third argument is subset, as in statsmodels: write family=... instead."
        )
    subset = subset(table) if callable(subset) else subset
    positions = pd.Series(np.arange(len(table)), index=table.index)
    try:
        key = subset if isinstance(subset, slice | list | tuple | str) else pandas_or_array(subset)
        return np.atleast_1d(positions.loc[key])
    except (KeyError, IndexError, TypeError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset must be one boolean for each row of the data, or labels in its index: {error}"
        ) from None
