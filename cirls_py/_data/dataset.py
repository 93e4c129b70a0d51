"""The reader that every model uses: validated arrays, from a formula and a table or as given."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._design import properties
from .._design.matrix import DesignMatrix
from .._formula.formula import Formula
from .._formula.names import Scopes
from .._saving.states import stamped, unstamped
from .._utils.limits import require_few_coefficients
from .._utils.typing import Array
from . import checks, prediction
from .by_row import named_column, read_labels, read_numbers
from .convert import LABELLED, LabelledDesign, as_design, column_names, to_pandas
from .groups import Labels
from .rows import MissingRows, RowSelection
from .table import FormulaTable, Origin, read_table

_REMOVED = "This needs the model's data, which remove_data has removed."


@dataclass(frozen=True, eq=False)
class Dataset:
    """A model's design, response and other values by row, all on the same complete rows.

    The design and `numbers` are finite. The response is not checked: what it may hold, and in
    which rows, is for the model to say. `without_data` empties whatever has a value for each row.

    Attributes
    ----------
    names : list
        The names of the design's columns.
    design : DesignMatrix
    response : ndarray
        Floats: a vector, or a matrix if there are several columns. A categorical response has
        the positions of its values among `response_levels`.
    response_names : list
    response_levels : pandas.CategoricalDtype or None
        The levels of a categorical response, unused ones included, and whether they are ordered.
    numbers : dict of ndarray
        The numeric arguments that were given, such as ``"offset"``.
    number_names : dict
        For each, the name of the column that it came from, or else its own.
    labels : dict of Labels
        The labels that were given, such as ``"strata"``, with only the levels that occur.
    constants : dict
        The value of each constant column of the design, by position.
    rows : RowSelection
        Which of the user's rows these are; ``rows.index`` has their labels.
    missing : MissingRows
        How many rows were dropped, and for which variables.
    table : FormulaTable or None
        The formula and its table, if there was one.
    given_names : list or None
        The names by which the columns of new rows of the design are matched, if they had any.
    """

    names: list[Any]
    design: DesignMatrix | None
    response: Array | None
    response_names: list[Any]
    response_levels: pd.CategoricalDtype | None = None
    numbers: dict[str, Array] = field(default_factory=dict)
    number_names: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, Labels] = field(default_factory=dict)
    constants: dict[int, float] = field(default_factory=dict)
    rows: RowSelection | None = None
    missing: MissingRows = field(default_factory=MissingRows)
    table: FormulaTable | None = None
    given_names: list[Any] | None = None

    @classmethod
    def from_formula(
        cls,
        formula: Any,
        data: Any,
        scopes: Scopes,
        *,
        numbers: Mapping[str, Any] | None = None,
        labels: Mapping[str, Any] | None = None,
        subset: Any = None,
        drop_cols: Any = None,
        missing: Any = "drop",
        intercept: bool = True,
        categorical_response: bool = False,
    ) -> Dataset:
        """Read a table.

        Parameters
        ----------
        formula, data, subset, drop_cols, missing
            As in statsmodels' ``from_formula``.
        scopes : list of dict
            Where to find the variables that are not columns: see `caller_scopes`.
        numbers, labels : dict, optional
            Arguments by name, each a column's name, values, or None for absent. Labels may be
            of any type, and ``"a:b"`` or a table stands for the combinations of its columns.
        intercept : bool
            If false, factors are coded as if the formula had an intercept, whether or not it
            has, and the intercept is left out. The design may then have no column.
        categorical_response : bool
            Read the response as levels, even if it is numeric.
        """
        arrays = read_table(
            formula,
            data,
            scopes,
            numbers=numbers or {},
            labels=labels or {},
            subset=subset,
            drop_cols=drop_cols,
            drop=checks.drops_missing(missing),
            intercept=intercept,
            categorical_response=categorical_response,
        )
        return cls.from_arrays(
            arrays.endog,
            arrays.exog,
            numbers=arrays.numbers,
            labels=arrays.labels,
            origin=arrays.origin,
            categorical_response=categorical_response,
        )

    @classmethod
    def from_arrays(
        cls,
        endog: Any,
        exog: Any,
        *,
        numbers: Mapping[str, Any] | None = None,
        labels: Mapping[str, Any] | None = None,
        missing: Any = "none",
        categorical_response: bool = False,
        origin: Origin | None = None,
    ) -> Dataset:
        """Read arrays, without copying the design. `origin` comes with those of `read_table`."""
        drop = checks.drops_missing(missing)
        if exog is None:
            raise TypeError("exog is required; for an intercept alone, pass a column of ones.")
        by_label = isinstance(endog, LABELLED) or isinstance(exog, LABELLED)
        endog = to_pandas(endog)
        exog = to_pandas(exog)
        response, levels = _read_response(endog, categorical_response)
        design = as_design(exog, "exog")
        count, width = design.shape
        if len(response) != count:
            raise ValueError(f"endog has {len(response)} rows, but exog has {count}.")
        needs_column = origin is None or origin.table.formula.intercept
        if count == 0 or (width == 0 and needs_column):
            raise ValueError(f"The data are empty: exog has {count} rows and {width} columns.")
        require_few_coefficients(width, "The design", "Use fewer columns, or for a factor absorb=.")
        rows = RowSelection(count, _shared_index(endog, exog), by_label)
        given = {name: x for name, x in (numbers or {}).items() if x is not None}
        vectors = {name: read_numbers(x, name, rows) for name, x in given.items()}
        coded = {
            name: read_labels(x, name, rows) for name, x in (labels or {}).items() if x is not None
        }
        names = column_names(exog)
        response_names = column_names(endog) or _default_response_names(response.shape[1])

        dropped = origin.missing if origin else MissingRows(count)
        if drop:
            gaps = {"exog": properties.missing_rows(design)}
            gaps |= {str(name): np.isnan(y) for name, y in zip(response_names, response.T)}
            gaps |= {name: np.isnan(vector) for name, vector in vectors.items()}
            gaps |= {name: part.codes < 0 for name, part in coded.items()}
            incomplete = np.any([*gaps.values()], axis=0)
            if incomplete.any():
                kept = checks.complete_positions(~incomplete)
                gaps = _design_gaps(design, gaps.pop("exog"), names) | gaps
                dropped = MissingRows.count(count, count - len(kept), gaps)
                response = response[kept]
                design = design.take(kept)
                rows = rows.select(kept)
                vectors = {name: vector[kept] for name, vector in vectors.items()}
                coded = {name: part.take(kept) for name, part in coded.items()}

        constants = _checked_constants(design, names, rows)
        for name, vector in vectors.items():
            checks.require_finite(vector, name, rows)
        for name, part in coded.items():
            checks.require_labelled(part.codes, name, rows)
        return cls(
            names=names or properties.default_names(width, list(constants)),
            design=design,
            response=response.flatten() if response.shape[1] == 1 else response.copy(),
            response_names=response_names,
            response_levels=levels,
            numbers=vectors,
            number_names={name: getattr(x, "name", None) or name for name, x in given.items()},
            labels={name: part.without_unused_levels() for name, part in coded.items()},
            constants=constants,
            rows=origin.rows if origin else rows,
            missing=dropped,
            table=origin.table if origin else None,
            given_names=names if isinstance(exog, pd.DataFrame | LabelledDesign) else None,
        )

    @property
    def formula(self) -> Formula | None:
        return None if self.table is None else self.table.formula

    @property
    def frame(self) -> pd.DataFrame | None:
        """The formula's table, incomplete rows included."""
        return None if self.table is None else self.table.frame

    def fitted_frame(self) -> pd.DataFrame:
        """Return the rows of the formula's table that are in the design."""
        if self.table is None:
            raise ValueError("This needs a model that was made from a formula.")
        if self.table.frame is None:
            raise ValueError(_REMOVED)
        complete = self.table.complete
        return self.table.frame if complete is None else self.table.frame.take(complete)

    def align(self, values: Any, what: str) -> Array:
        """Return a named column on these rows, or values given for these or all the user's rows."""
        if self.rows is None:
            raise ValueError(f"{what} cannot be matched to the rows: the data were removed.")
        if isinstance(values, str) and self.frame is not None:
            values = named_column(values, what, self.frame)
        return np.asarray(self.rows.align(values, what))

    def prediction_rows(
        self,
        data: Any = None,
        *,
        transform: bool = True,
        exposure: Any = None,
        offset: Any = None,
        pooled: Collection[str] = (),
    ) -> prediction.PredictionRows:
        """Return the design and offset of new data, or of these rows if `data` is None.

        New data have no offset or exposure unless it is given. An unseen level of a factor
        whose code is in `pooled` gets the mean row of the factor's levels.
        """
        if data is None:
            if self.design is None or self.rows is None:
                raise ValueError(_REMOVED)
            exposure = self.numbers.get("exposure") if exposure is None else exposure
            offset = self.numbers.get("offset") if offset is None else offset
            total = prediction.total_offset(self.rows, self.frame, exposure, offset)
            return prediction.PredictionRows(self.design, total, self.rows.index)
        if transform and self.table is not None:
            design, index, unseen = self.table.formula_for_new_rows().apply(to_pandas(data), pooled)
            rows = prediction.at_new_rows(design, index, data, exposure, offset)
            return rows._replace(unseen=unseen)
        design, index = prediction.new_design(data, self.given_names, len(self.names))
        return prediction.at_new_rows(design, index, data, exposure, offset)

    def without_data(self) -> Dataset:
        """Return what prediction at new rows needs. Labels keep their levels."""
        no_rows = np.empty(0, dtype=np.intp)
        return replace(
            self,
            design=None,
            response=None,
            numbers={},
            labels={name: part.take(no_rows) for name, part in self.labels.items()},
            rows=None,
            table=None if self.table is None else self.table.without_data(),
        )

    def __getstate__(self) -> dict[str, Any]:
        return stamped(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unstamped(state))


def _read_response(endog: Any, categorical: bool) -> tuple[Array, pd.CategoricalDtype | None]:
    """Return the response as a matrix of floats, and its levels if it is categorical."""
    if not categorical:
        return as_design(endog, "endog").toarray(), None
    labels = Labels.of(endog, "The response")
    if labels.levels.nlevels > 1:
        raise ValueError(f"The response must be one column, not {labels.levels.nlevels}.")
    levels = labels.levels
    are_whole = levels.dtype.kind == "f" and (np.asarray(levels).round() == levels).all()
    if are_whole and np.abs(levels).max() < 2**53:
        levels = levels.astype(np.int64)  # a missing value makes floats of integers
    positions = np.where(labels.codes < 0, np.nan, labels.codes)
    return positions[:, None], pd.CategoricalDtype(levels, labels.ordered)


def _default_response_names(width: int) -> list[str]:
    return ["y"] if width == 1 else [f"y{j + 1}" for j in range(width)]


def _shared_index(endog: Any, exog: Any) -> pd.Index | None:
    indices = [given.index for given in (exog, endog) if isinstance(given, LABELLED)]
    if len(indices) == 2 and not indices[0].equals(indices[1]):
        raise ValueError(
            "The indices of endog and exog are not aligned. Give them the same index, or pass "
            "endog as an array (.to_numpy()) to match the rows by position."
        )
    return indices[0] if indices else None


def _design_gaps(design: DesignMatrix, gap: Array, names: list[Any] | None) -> dict[str, Array]:
    """Mark, among the rows in `gap`, those that each incomplete column of the design lacks."""
    incomplete = design.take(np.flatnonzero(gap))
    gaps = {}
    for j in np.flatnonzero(np.isnan(properties.column_sums(incomplete))).tolist():
        name = str(names[j]) if names else f"column {j} of exog"
        gaps[name] = np.isnan(incomplete.column(j))
    return gaps


def _checked_constants(
    design: DesignMatrix, names: list[Any] | None, rows: RowSelection
) -> dict[int, float]:
    """Check that the design is finite and find its constant columns, in one read of it."""
    sums = properties.column_sums(design)
    for j in (~np.isfinite(sums)).nonzero()[0].tolist():
        what = f"Column {repr(names[j]) if names else j} of exog"
        checks.require_finite(design.column(j), what, rows)
        raise ValueError(f"{what} is too large to compute with; change its units.")
    return properties.constant_columns(design, sums, zeros=not names)
