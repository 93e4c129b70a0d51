"""Evaluate formulas with patsy, which fits the transforms and chooses the codings."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api.types import infer_dtype
from patsy.categorical import _CategoricalBox, guess_categorical
from patsy.mgcv_cubic_splines import CC, CR
from patsy.splines import BS
from patsy.util import SortAnythingKey

from .._bases import formula_functions
from .._data.checks import present_rows
from .._design.matrix import scatter
from .._design.products import Interaction, Operand
from .._utils.typing import Array
from . import operands
from .operands import Side

BOOL_IS_NUMBER = False
_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


def expressions(formula: str) -> tuple[list[str], list[str]]:
    """Return the Python expressions on each side of a formula."""
    description = patsy.ModelDesc.from_formula(formula)
    left, right = (
        [factor.code for term in terms for factor in term.factors]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def environment(variables: Mapping[str, Any]) -> Any:
    """Return the namespace in which a design is evaluated."""
    # To import patsy's bs is not to define another, so ours takes its place all the same.
    own = {name: x for name, x in variables.items() if x is not _BUILTINS.get(name, variables)}
    return patsy.EvalEnvironment([own, formula_functions("patsy"), _BUILTINS])


def bind(spec: Any, variables: Mapping[str, Any]) -> Any:
    """Return a design that can be evaluated alone, as each of patsy's already can."""
    return spec


def fit(
    formula: str, table: pd.DataFrame, variables: dict[str, Any], usable: Array, add_intercept: bool
) -> tuple[Side, Side]:
    """Return the fitted left and right sides."""
    description = patsy.ModelDesc.from_formula(formula)
    if add_intercept and patsy.INTERCEPT not in description.rhs_termlist:
        description.rhs_termlist.insert(0, patsy.INTERCEPT)
    while True:
        sides = [
            [patsy.Term([kind(f.code, f.origin) for f in term.factors]) for term in terms]
            for kind, terms in (
                (Response, description.lhs_termlist),
                (Regressor, description.rhs_termlist),
            )
        ]
        data = _Table(table, usable)
        specs = patsy.design_matrix_builders(sides, partial(iter, [data]), environment(variables))
        complete = data.complete()
        # A level that occurs only in incomplete rows would leave an empty column: start again.
        if not complete.any() or all(
            len(factor.seen(complete)) == len(factor.seen(usable)) for factor in data.inferred
        ):
            return _side(specs[0], data, complete), _side(specs[1], data, complete)
        usable = complete


def apply(spec: Any, table: pd.DataFrame, others: dict[str, Any], pooled: Collection[str]) -> Side:
    """Return a fitted side at new data."""
    data = _Table(table, np.ones(len(table), dtype=bool), pooled)
    data.update(others)
    for factor, info in spec.factor_infos.items():
        factor.evaluate(info.state, data, info.type == "categorical")
        if info.num_columns and data.operands[factor].table.shape[1] != info.num_columns:
            raise ValueError(f"{factor.code} had {info.num_columns} columns in the model's data.")
    return _side(spec, data, data.complete())


def factors(spec: Any) -> dict[str, Any]:
    """Return the levels of each categorical factor, by its code."""
    infos = spec.factor_infos.items()
    return {factor.code: info.categories for factor, info in infos if info.type == "categorical"}


def without(spec: Any, columns: set[str]) -> Any:
    """Return the design less the terms whose columns are all among these."""
    slices = spec.term_slices.items()
    return spec.subset([term for term, at in slices if not set(spec.column_names[at]) <= columns])


class _Table(dict[str, Any]):
    """A table's columns and the rows to use. It gathers the factors that are evaluated on it."""

    def __init__(self, table: pd.DataFrame, usable: Array, pooled: Collection[str] = ()) -> None:
        super().__init__(table.items())
        self.index, self.usable, self.pooled = table.index, usable, pooled
        self.operands: dict[Any, Operand] = {}  # a categorical one has yet to get its table
        self.inferred: list[operands.FactorCodes] = []  # those whose levels come from the data
        self.ordered: set[str] = set()

    def complete(self) -> Array:
        return np.logical_and.reduce([self.usable, *(x.present() for x in self.operands.values())])


def _side(spec: Any, data: _Table, complete: Array) -> Side:
    def operand(factor: Any, contrasts: Any) -> Operand:
        found: Any = data.operands[factor]
        return found if contrasts is None else operands.coded(contrasts.matrix, found.codes)

    interactions = [
        Interaction(
            [operand(factor, part.contrast_matrices.get(factor)) for factor in part.factors],
            factors=[factor.code for factor in part.factors],
        )
        for parts in spec.term_codings.values()
        for part in parts
    ]
    found = {factor.code: data.operands[factor] for factor in spec.factor_infos}
    return Side(spec, interactions, found, complete, frozenset(data.ordered))


class Regressor(patsy.EvalFactor):
    """A factor that is evaluated once and kept compact; its transforms skip missing values."""

    def _eval(self, code: str, state: dict[str, Any], data: Any) -> Any:
        last = isinstance(data, _Table) and state["transforms"] and code is state["eval_code"]
        outermost = operands.outermost_function(code) if last else None
        transforms = {
            name: _adapted(transform, name == outermost)
            for name, transform in state["transforms"].items()
        }
        return super()._eval(code, state | {"transforms": transforms}, data)

    def eval(self, state: dict[str, Any], data: Any) -> Any:
        if not isinstance(data, _Table):  # called by statsmodels or the user
            return super().eval(state, data)
        return self.evaluate(state, data, None)

    def evaluate(self, state: dict[str, Any], data: _Table, categorical: bool | None) -> Any:
        """Leave the values in `data`; return no rows of them, from which patsy learns the kind."""
        value = self._read(super().eval(state, data))
        if isinstance(value, Operand):
            operands.require_length(self.code, value.codes, len(data.index))
            data.operands[self] = value
            return value.table[:0]
        box = patsy.builtins.C(value)
        operands.require_length(self.code, box.data, len(data.index))
        if isinstance(box.data, pd.Series | pd.DataFrame) and not box.data.index.equals(data.index):
            raise ValueError(f"The index of {self.code} in the formula does not match the data's.")
        if categorical is None:
            sample = value.iloc[:0] if isinstance(value, pd.Series) else value  # patsy copies it
            categorical = guess_categorical(sample)
        if not categorical:
            data.operands[self] = operands.numbers(self.code, value)
            return data.operands[self].table[:0]
        if np.ndim(box.data) != 1:
            raise patsy.PatsyError("categorical data cannot be >1-dimensional", self)
        return self._coded(box, state, data)

    def _read(self, value: Any) -> Any:
        return value

    def _coded(self, box: _CategoricalBox, state: dict[str, Any], data: _Table) -> pd.Categorical:
        factor = operands.FactorCodes(self.code, box.data)
        if factor.ordered:
            data.ordered.add(self.code)
        if "levels" not in state:
            if box.levels is not None or factor.declared:
                state["levels"] = factor.found.tolist() if box.levels is None else list(box.levels)
            elif infer_dtype(seen := factor.seen(data.usable).tolist()) == "boolean":
                state["levels"] = [False, True]
            else:
                state["levels"] = sorted(seen, key=SortAnythingKey)
                data.inferred.append(factor)
        positions = factor.positions(state["levels"], data.usable, self.code in data.pooled)
        data.operands[self] = Operand(np.empty((0, 0)), positions)
        empty = pd.Categorical([], pd.Index(state["levels"], dtype=object, tupleize_cols=False))
        empty.contrast = box.contrast
        return empty


class Response(Regressor):
    """A factor on the left, where patsy would code True as (0, 1) and so model False."""

    def _read(self, value: Any) -> Any:
        plain = not isinstance(value, _CategoricalBox | Operand)
        if plain and infer_dtype(np.ravel(value), skipna=True) == "boolean":
            return np.asarray(value, dtype=float)
        return value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Response) and self.code == other.code

    def __hash__(self) -> int:
        return hash((Response, self.code))


def _adapted(transform: Any, outermost: bool) -> Any:
    """Make a transform skip missing values and, if nothing follows it, repeated ones."""
    memorize, evaluate = transform.memorize_chunk, transform.transform
    if not hasattr(transform, "row_by_row"):  # our own bases see to missing values themselves
        memorize, evaluate = (partial(_on_complete_rows, f) for f in (memorize, evaluate))
    if type(transform).__module__.startswith("patsy."):
        memorize, evaluate = (partial(_on_days, f) for f in (memorize, evaluate))
    if outermost and getattr(transform, "row_by_row", type(transform) in (BS, CC, CR)):
        evaluate = partial(_on_distinct_values, evaluate)
    return SimpleNamespace(memorize_chunk=memorize, transform=evaluate)


def _on_days(method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return method(*map(operands.in_days, args), **kwargs)


def _on_distinct_values(method: Callable[..., Any], x: Any, *args: Any, **kwargs: Any) -> Any:
    if (found := operands.distinct(x)) is None:
        return method(x, *args, **kwargs)
    return operands.tabulated(np.asarray(method(found[1], *args, **kwargs), dtype=float), found[0])


def _on_complete_rows(method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a transform on the rows in which its first argument, and any as long, are present."""
    length = np.shape(args[0])[:1] if args else ()
    by_row = [bool(length) and np.shape(arg)[:1] == length for arg in args]
    if any(by_row):
        complete = present_rows([arg for arg, is_data in zip(args, by_row) if is_data])
        if not complete.all():
            # With no complete row, a transform of NaN still tells how many columns it makes.
            rows = complete if complete.any() else slice(1)
            args = tuple(np.asarray(x)[rows] if is_data else x for x, is_data in zip(args, by_row))
            result = method(*args, **kwargs)
            return None if result is None else scatter(result[: complete.sum()], complete)
    return method(*args, **kwargs)
