"""A formula fitted to a table: its knots, levels and variables, whichever engine made them."""

import ast
import importlib
import traceback
from collections.abc import Collection, Iterable
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.formula
from pandas.api.types import infer_dtype

from .._bases import bspline
from .._bases.history import table_in_view
from .._data.checks import NonFiniteError
from .._data.convert import PANDAS, as_table, plain_column
from .._design.matrix import DenseMatrix, DesignMatrix, with_missing_rows
from .._design.products import Operand, assemble
from .._saving.states import Lost, freeze, stamped, thaw, unstamped
from .._utils.errors import did_you_mean, listing
from .._utils.typing import Array
from .._validation.numbers import as_floats
from .memory import ColumnMemory, warn_of_recomputing
from .names import FormulaNames, Scopes
from .operands import Side, warn_of_dates
from .overflow import is_integer, overflowing
from .scope import Scope
from .syntax import lists_levels, parse
from .unseen import UnseenLevels

# At new data, these raise an error only for a value beyond the knots.
_B_SPLINE_MODULES = ("patsy.splines", "formulaic.transforms.basis_spline", bspline.__name__)


class Fitted(NamedTuple):
    """The response and design of a table's `complete` rows, and each factor's values in all."""

    complete: Array
    response: pd.DataFrame
    design: DesignMatrix
    names: list[str]
    operands: dict[str, Operand]


class Applied(NamedTuple):
    """The design of new data, NaN in the rows that lack a value."""

    design: DesignMatrix
    index: pd.Index
    unseen: list[UnseenLevels]


class Formula:
    """A formula, which `fit` ties to a table and `apply` then evaluates on new data.

    It keeps none of the table. Once fitted, it changes only by `remember`.

    Attributes
    ----------
    text : str
        The formula as it was written.
    engine : {"patsy", "formulaic"}
        The engine that statsmodels was set to use when the formula was read.
    columns, predictors : list of str
        The table's columns that the whole formula uses, and that its right side uses.
    variables : dict
        The caller's variables and functions that it uses.
    spec : patsy.DesignInfo or formulaic.ModelSpec
        The fitted right side.
    intercept : bool
        False if an intercept was coded and then left out, for a model that has its own.
    """

    intercept = True

    def __init__(self, text: str, table: pd.DataFrame, scopes: Scopes) -> None:
        self.text = text
        options = getattr(statsmodels.formula, "options", None)
        self.engine: str = getattr(options, "formula_engine", "patsy")
        left, right = self._expressions
        if not left:
            raise ValueError(f"The formula {text!r} has no response: write it as 'y ~ x'.")
        names = FormulaNames(left + right, scopes)
        on_right = FormulaNames(right, scopes)
        self.columns = [name for name in names.values if name in table.columns]
        self.predictors = [name for name in self.columns if name in on_right.values]
        self._responses = [name for name in self.columns if name not in self.predictors]
        self.variables = names.variables(self.columns)
        if "offset" in names.called and "offset" not in self.variables:
            raise ValueError(
                "A formula cannot hold offset(...). Pass the values as offset=, or for "
                "offset(log(t)) pass exposure='t'."
            )
        self._levels = sorted(names.levels)
        self._compared = [name for name in self.columns if name in names.compared]
        self._compared_on_right = [name for name in self.columns if name in on_right.compared]
        self._needed = sorted(on_right.called | set(on_right.values))
        self._by_row = [
            name
            for name, value in self.variables.items()
            if name in on_right.positional and _length(value) == len(table)
        ]
        self._memory = ColumnMemory()
        self.variables |= self._widened({name: self.variables[name] for name in self._by_row})

    @property
    def _evaluator(self) -> ModuleType:
        return importlib.import_module(f".with_{self.engine}", __package__)

    @cached_property
    def _expressions(self) -> tuple[list[str], list[str]]:
        """The code of the factors on the left and on the right."""
        return self._evaluator.expressions(self.text)

    @cached_property
    def _trees(self) -> list[ast.expr]:
        left, right = self._expressions
        return [parse(code) for code in dict.fromkeys(left + right)]

    @cached_property
    def _scope(self) -> Scope:
        return self._evaluator.scope(self.variables)

    def plain_columns(self, table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
        """Return a copy of these columns in the types that the engine reads correctly."""
        columns = {}
        for name in names:
            if table[name].ndim > 1:
                raise ValueError(f"The data have several columns named {name!r}.")
            columns[name] = plain_column(
                table[name],
                levels=name in self._levels,
                bool_is_number=self._evaluator.BOOL_IS_NUMBER,
            )
            if name in self._responses and infer_dtype(columns[name]) == "integer":
                columns[name] = pd.to_numeric(columns[name])  # not levels, even if held as objects
        return pd.DataFrame(columns | self._widened(columns), index=table.index, copy=True)

    def _widened(self, columns: dict[str, Any]) -> dict[str, Any]:
        """Return as floats those integer columns whose arithmetic would overflow."""
        used = {name: x for name, x in columns.items() if name not in self._levels and len(x)}
        if not any(map(is_integer, used.values())):
            return {}
        names = overflowing(self._trees, self._scope, used)
        return {name: columns[name].astype(np.dtype(float)) for name in names}

    def fit(
        self,
        table: pd.DataFrame,
        usable: Array,
        drop_cols: Any = None,
        intercept: bool = True,
        categorical_response: bool = False,
    ) -> Fitted:
        """Fit the formula to the `usable` rows of a table that holds its `plain_columns`.

        As in statsmodels and R, terms are evaluated before incomplete rows are dropped, so a
        lag refers to the table's previous row and a spline spans all its variable's values.
        """
        usable = usable & _present(table, self._compared)
        self.intercept = intercept
        try:
            with table_in_view(table):
                left, right = self._evaluator.fit(
                    self.text, table[self.columns], self.variables, usable, not intercept
                )
        except Exception as error:
            if isinstance(error.__cause__, NonFiniteError):  # the engine's text names the term
                raise NonFiniteError(str(error)) from None
            raise
        response = self._response(left, categorical_response)
        self._warn_of_bare_dates(right, table)

        spec = right.spec
        design = assemble(right.interactions, right.complete)
        names = list(spec.column_names)
        if len(names) != design.shape[1]:
            raise ValueError("Two levels of a factor are written alike, as 1 and '1' are.")
        self._kept = None
        dropped = _dropped_columns(drop_cols, intercept, names)
        if dropped:
            design = design.select([j for j, name in enumerate(names) if name not in dropped])
            names = [name for name in names if name not in dropped]
            spec = self._evaluator.without(spec, dropped) if names else spec
            self._kept = [j for j, name in enumerate(spec.column_names) if name not in dropped]
        numeric = "ifb" if self._evaluator.BOOL_IS_NUMBER else "if"
        self._numeric = [name for name in self.predictors if table[name].dtype.kind in numeric]
        self.spec = self._evaluator.bind(spec, self.variables, self._memory)
        return Fitted(right.complete, response, design, names, right.operands)

    def _warn_of_bare_dates(self, side: Side, table: pd.DataFrame) -> None:
        for code, levels in self._evaluator.factors(side.spec).items():
            is_column = code in table.columns
            is_bare = is_column and not isinstance(table[code].dtype, pd.CategoricalDtype)
            if is_bare or code.startswith(("Q(", "I(")):
                warn_of_dates(code, levels)

    def _response(self, left: Side, categorical: bool) -> pd.DataFrame:
        factors = self._evaluator.factors(left.spec)
        if not factors:
            values = assemble(left.interactions, left.complete).toarray()
            return pd.DataFrame(values, columns=list(left.spec.column_names))
        name = self.text.partition("~")[0].strip()
        if not categorical or len(left.operands) > 1:
            raise ValueError(
                f"The response {name} is text or categorical, which does not say what to model. "
                "Make it numeric or boolean, as in \"I(outcome == 'yes') ~ x\"."
            )
        [(code, levels)] = factors.items()
        levels = pd.Index(list(levels))
        is_listed = lists_levels(self._expressions[0][0])
        ordered = code in left.ordered or is_listed or levels.dtype.kind in "biuf"
        codes = left.operands[code].codes
        assert codes is not None
        response = pd.Categorical.from_codes(codes[left.complete], levels, ordered)
        return pd.DataFrame({name: response})

    def remember(self, table: pd.DataFrame) -> None:
        """Learn from the table of the fit what `apply` needs in order to read new rows alike.

        This evaluates the formula's parts again, so it waits for the first prediction.
        """
        if self._memory.learned or self._lost():
            return
        columns = {name: table[name] for name in self.predictors}
        for name in self._by_row:
            if _length(self.variables.get(name)) == len(table):
                columns[name] = self.variables[name]
        self._memory.learn(self._expressions[1], self._scope, columns, table.index)

    def _lost(self) -> list[Lost]:
        """Return the functions and variables of the right side that could not be loaded."""
        needed = [self.variables.get(name) for name in self._needed]
        return [value for value in needed if isinstance(value, Lost)]

    def apply(self, data: Any, pooled: Collection[str] = ()) -> Applied:
        """Return the design rows of new data, NaN where a value is missing, and their index.

        An unseen level of a factor whose code is in `pooled` gets the mean row of its levels.
        """
        if isinstance(data, pd.Series):
            is_column = data.name in self.predictors and data.name not in data.index
            data = data.to_frame() if is_column else data.to_frame().T.infer_objects()
        whole, others = as_table(data, "New data for a model made from a formula")
        for lost in self._lost():
            lost.fail()
        table = self._new_columns(whole)
        if len(table):
            others = {name: others[name] for name in self._by_row if name in others}
            with table_in_view(whole):
                side = self._side_at(table, others, pooled)
            complete = side.complete & _present(table, self._compared_on_right)
            rows = with_missing_rows(assemble(side.interactions, complete), complete)
            unseen = self._unseen(side, complete, pooled)
        else:
            rows = DenseMatrix(np.empty((0, len(self.spec.column_names))))
            unseen = []
        return Applied(rows if self._kept is None else rows.select(self._kept), table.index, unseen)

    def _new_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the columns of new data that the formula reads, with numbers as numbers."""
        absent = [repr(name) for name in self.predictors if name not in table.columns]
        if absent:
            raise ValueError(
                f"The new data lack {listing(absent)}, which the formula needs as a column with "
                "one value for each row."
            )
        given = [name for name in self._by_row if name in table.columns]
        table = self.plain_columns(table, self.predictors + given)
        for name in self._numeric:
            if table[name].dtype.kind not in "ifb" and name not in self._levels:
                table[name] = as_floats(table[name], f"Column {name!r} of the new data")
        return table

    def _side_at(
        self, table: pd.DataFrame, others: dict[str, Any], pooled: Collection[str]
    ) -> Side:
        if not self._memory.learned:
            self._warn_of_whole_columns(table)
        self._memory.warn_if_recomputed(others)
        self._memory.warn_if_recomputed(table)
        for name in self._by_row:
            kept = self.variables.get(name)
            is_given = name in table.columns or name in others
            if not (is_given or isinstance(kept, PANDAS)) and _length(kept) == len(table):
                self._memory.warn_if_other_rows(name, table.index)
        dates = self._memory.dates(table)
        if dates:
            table = table.assign(**dates)
        try:
            return self._evaluator.apply(self.spec, table, others, pooled)
        except Exception as error:
            if _raising_module(error.__cause__ or error) not in _B_SPLINE_MODULES:
                raise
            raise ValueError(
                "The new data fall outside the outermost knots of a bs() term, which does not "
                "extrapolate. Fit the model again with this release's own bs(), and no "
                "extrapolation='raise', to have it continue in a straight line."
            ) from error

    def _warn_of_whole_columns(self, table: pd.DataFrame) -> None:
        """Judge the terms by the new rows: formats 1 and 2 kept nothing of removed data."""
        trial = ColumnMemory()
        trial.learn(self._expressions[1], self._scope, dict(table.items()), table.index)
        for code in trial.stand_ins | trial.recomputed:
            warn_of_recomputing(code)

    def _unseen(self, side: Side, complete: Array, pooled: Collection[str]) -> list[UnseenLevels]:
        found = []
        for code, levels in self._evaluator.factors(side.spec).items():
            if code in pooled:
                rows = complete & (side.operands[code].codes == len(levels))
                if rows.any():
                    unseen = UnseenLevels(code, rows, len(levels), side.interactions, self._kept)
                    found.append(unseen)
        return found

    def without_rows(self) -> "Formula":
        """Return a copy that is saved without the caller's variables that have a value a row."""
        twin = object.__new__(Formula)
        vars(twin).update(vars(self))
        twin._frozen_variables = {
            name: value
            for name, value in self._frozen_variables.items()
            if name not in self._by_row
        }
        return twin

    # A loaded formula restores its parts on first use, and each part alone, so that a missing
    # function or engine stops only what needs it.

    @cached_property
    def variables(self) -> dict[str, Any]:
        return {name: thaw(value, repr(name)) for name, value in self._frozen_variables.items()}

    @cached_property
    def spec(self) -> Any:
        environment = self._evaluator.environment(self.variables)
        spec = thaw(self._frozen_spec, "its fitted terms", environment)
        if isinstance(spec, Lost):
            spec.fail()
        return self._evaluator.bind(spec, self.variables, self._memory)

    @cached_property
    def _frozen_variables(self) -> dict[str, bytes | str]:
        return {
            name: freeze(self.variables[name]) for name in self._needed if name in self.variables
        }

    @cached_property
    def _frozen_spec(self) -> bytes | str:
        return freeze(self.spec)

    def __getstate__(self) -> dict[str, Any]:
        frozen = {"_frozen_variables": self._frozen_variables, "_frozen_spec": self._frozen_spec}
        derived = ("variables", "spec", "_expressions", "_trees", "_scope")
        return stamped(vars(self) | frozen, without=derived)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._memory = ColumnMemory()  # which formats 1 and 2 lack
        vars(self).update(unstamped(state))

    def __deepcopy__(self, memo: dict[int, object]) -> "Formula":
        return self


def _dropped_columns(drop_cols: Any, intercept: bool, names: list[str]) -> set[str]:
    if isinstance(drop_cols, str):
        drop_cols = [drop_cols]
    dropped = set() if drop_cols is None else set(drop_cols)
    if not intercept:
        dropped.add("Intercept")
    unknown = sorted(dropped.difference(names))
    if unknown:
        raise ValueError(
            f"drop_cols names {unknown[0]!r}, which is not a column of the design."
            + did_you_mean(unknown[0], names)
        )
    return dropped


def _raising_module(error: BaseException) -> str:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return frames[-1].f_globals.get("__name__", "") if frames else ""


def _present(table: pd.DataFrame, names: list[str]) -> Array:
    present = np.ones(len(table), dtype=bool)
    for name in names:
        present &= table[name].notna().to_numpy()
    return present


def _length(value: object) -> int | None:
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
    return shape[0] if isinstance(shape, tuple) and shape else None
