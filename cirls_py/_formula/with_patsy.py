"""Evaluate formulas with patsy, which fits the transforms and chooses the codings."""

import ast
import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api.types import infer_dtype
from patsy.categorical import _CategoricalBox, guess_categorical
from patsy.eval import VarLookupDict
from patsy.mgcv_cubic_splines import CC, CR, TE
from patsy.splines import BS
from patsy.util import SortAnythingKey

from .._bases import formula_functions
from .._data.checks import present_rows
from .._design.matrix import scatter
from .._design.products import Interaction, Operand
from .._utils.typing import Array
from . import operands
from .memory import ColumnMemory
from .operands import Side
from .scope import Scope
from .size import Width, require_few_columns, require_few_levels, require_small_basis
from .syntax import outermost_function, parse

BOOL_IS_NUMBER = False
_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# How patsy rewrites a call of a stateful transform, whose name is the group.
_REWRITTEN_CALL = re.compile(r"_patsy_stobj\d+__(\w+?)__\.transform")


def expressions(formula: str) -> tuple[list[str], list[str]]:
    """Return the Python expressions on each side of a formula."""
    description = patsy.ModelDesc.from_formula(formula)
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    right = [factor.code for term in description.rhs_termlist for factor in term.factors]
    return left, right


def environment(variables: Mapping[str, Any]) -> patsy.EvalEnvironment:
    """Return the namespace in which a design is evaluated."""
    return patsy.EvalEnvironment([_names(variables)])


def scope(variables: Mapping[str, Any]) -> Scope:
    """Return the same namespace, for parts of the code."""
    return Scope(_names(variables), _is_stateful)


def _names(variables: Mapping[str, Any]) -> dict[str, Any]:
    # To import patsy's bs is not to define another, so ours takes its place all the same.
    own = {
        name: value
        for name, value in variables.items()
        if not (name in _BUILTINS and value is _BUILTINS[name])
    }
    return _BUILTINS | formula_functions("patsy") | own


def _is_stateful(function: object, dotted: bool) -> bool:
    """patsy keeps the state of undotted names only; our own bases see to their dotted calls."""
    is_our_basis = hasattr(function, "row_by_row")
    return hasattr(function, "__patsy_stateful_transform__") and (is_our_basis or not dotted)


def bind(
    spec: patsy.DesignInfo, variables: Mapping[str, Any], memory: ColumnMemory
) -> patsy.DesignInfo:
    """Return a design that can be evaluated alone. patsy's already holds the variables."""
    for factor in spec.factor_infos:
        factor.memory = memory
    return spec


def fit(
    formula: str, table: pd.DataFrame, variables: dict[str, Any], usable: Array, add_intercept: bool
) -> tuple[Side, Side]:
    """Return the fitted left and right sides."""
    description = patsy.ModelDesc.from_formula(formula)
    if add_intercept and patsy.INTERCEPT not in description.rhs_termlist:
        description.rhs_termlist.insert(0, patsy.INTERCEPT)
    while True:
        left = _made_of(Response, description.lhs_termlist)
        right = _made_of(Regressor, description.rhs_termlist)
        data = _Table(table, usable, terms=right)
        left_spec, right_spec = patsy.design_matrix_builders(
            [left, right], partial(iter, [data]), environment(variables)
        )
        complete = data.complete()
        # A level that occurs only in incomplete rows would leave an empty column: start again.
        if not complete.any() or all(
            len(factor.seen(complete)) == len(factor.seen(usable)) for factor in data.inferred
        ):
            return _side(left_spec, data, complete), _side(right_spec, data, complete)
        usable = complete


def _made_of(kind: type[patsy.EvalFactor], terms: Sequence[patsy.Term]) -> list[patsy.Term]:
    return [patsy.Term([kind(x.code, x.origin) for x in term.factors]) for term in terms]


def apply(
    spec: patsy.DesignInfo, table: pd.DataFrame, others: dict[str, Any], pooled: Collection[str]
) -> Side:
    """Return a fitted side at new data."""
    data = _Table(table, np.ones(len(table), dtype=bool), pooled)
    data.update(others)
    for factor, info in spec.factor_infos.items():
        factor.evaluate(info.state, data, info.type == "categorical")
        if info.num_columns:
            width = data.operands[factor].table.shape[1]
            operands.require_width(factor.code, width, info.num_columns)
    return _side(spec, data, data.complete())


def factors(spec: patsy.DesignInfo) -> dict[str, Sequence[Hashable]]:
    """Return the levels of each categorical factor, by its code."""
    infos = spec.factor_infos.items()
    return {factor.code: info.categories for factor, info in infos if info.type == "categorical"}


def without(spec: patsy.DesignInfo, columns: set[str]) -> patsy.DesignInfo:
    """Return the design less the terms whose columns are all among these."""
    slices = spec.term_slices.items()
    return spec.subset([term for term, at in slices if not set(spec.column_names[at]) <= columns])


class _Table(dict[str, Any]):
    """A table's columns and the rows to use. It gathers the factors that are evaluated on it.

    `terms` are those of the right side, while they are being fitted.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        usable: Array,
        pooled: Collection[str] = (),
        terms: Sequence[patsy.Term] | None = None,
    ) -> None:
        super().__init__(table.items())
        self.index = table.index
        self.usable = usable
        self.pooled = pooled
        self.is_new = terms is None
        # A categorical factor's operand has yet to get its table.
        self.operands: dict[patsy.EvalFactor, Operand] = {}
        self.inferred: list[operands.FactorCodes] = []  # those whose levels come from the data
        self.ordered: set[str] = set()
        self._terms = [[factor.code for factor in term.factors] for term in terms or ()]
        self._awaited = {code for term in self._terms for code in term}
        self._widths: dict[str, Width] = {}

    def add(self, factor: patsy.EvalFactor, operand: Operand, width: Width) -> None:
        """Keep a factor's values. With the last, check the size: patsy's next step is to code."""
        self.operands[factor] = operand
        if factor.code in self._awaited:
            self._awaited.remove(factor.code)
            self._widths[factor.code] = width
            if not self._awaited:
                require_few_columns(self._terms, self._widths)

    def complete(self) -> Array:
        return np.logical_and.reduce([self.usable, *(x.present() for x in self.operands.values())])


def _side(spec: patsy.DesignInfo, data: _Table, complete: Array) -> Side:
    def operand(factor: patsy.EvalFactor, contrasts: patsy.ContrastMatrix | None) -> Operand:
        found = data.operands[factor]
        if contrasts is None:
            return found
        assert found.codes is not None
        return operands.coded(contrasts.matrix, found.codes)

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

    is_response = False
    memory: ColumnMemory | None = None  # set by `bind`

    def _eval(self, code: str, state: dict[str, Any], data: Mapping[str, Any]) -> Any:
        is_ours = isinstance(data, _Table)
        is_whole_factor = code is state["eval_code"]
        outermost = None
        if is_ours and is_whole_factor and state["transforms"]:
            outermost = outermost_function(code)
        names = {
            name: _adapted(transform, name == outermost)
            for name, transform in state["transforms"].items()
        }
        stand_ins = None if self.memory is None else self.memory.stand_ins.get(self.code)
        source: str | ast.Expression = code
        if stand_ins:
            source = ast.Expression(stand_ins.rewrite(parse(code), names, _as_written))
        return super()._eval(source, state | {"transforms": names}, data)

    def eval(self, state: dict[str, Any], data: Mapping[str, Any]) -> Any:
        if isinstance(data, _Table):
            return self.evaluate(state, data, None)
        # The caller is statsmodels or the user.
        if self.memory is None:
            return super().eval(state, data)
        self.memory.warn_if_recomputed(data)
        dates = self.memory.dates(data)
        return super().eval(state, VarLookupDict([dates, data]) if dates else data)

    def evaluate(self, state: dict[str, Any], data: _Table, categorical: bool | None) -> Any:
        """Leave the values in `data`; return no rows of them, from which patsy learns the kind."""
        value = self._read(super().eval(state, data))
        if isinstance(value, Operand):
            operands.require_length(self.code, value.codes, len(data.index))
            return self._numeric(value, data)
        box = patsy.builtins.C(value)
        operands.require_length(self.code, box.data, len(data.index))
        if isinstance(box.data, pd.Series | pd.DataFrame) and not box.data.index.equals(data.index):
            raise ValueError(f"The index of {self.code} in the formula does not match the data's.")
        if categorical is None:
            sample = value.iloc[:0] if isinstance(value, pd.Series) else value  # patsy copies it
            categorical = guess_categorical(sample)
        if not categorical:
            return self._numeric(operands.numbers(self.code, value), data)
        if np.ndim(box.data) != 1:
            raise patsy.PatsyError("categorical data cannot be >1-dimensional", self)
        return self._coded(box, state, data)

    def _read(self, value: Any) -> Any:
        return value

    def _numeric(self, operand: Operand, data: _Table) -> Array:
        data.add(self, operand, Width(operand.table.shape[1], is_categorical=False))
        return operand.table[:0]

    def _coded(self, box: _CategoricalBox, state: dict[str, Any], data: _Table) -> pd.Categorical:
        factor = operands.FactorCodes(self.code, box.data)
        if factor.ordered:
            data.ordered.add(self.code)
        if "levels" not in state:
            state["levels"] = self._levels(box, factor, data)
        levels = state["levels"]
        positions = factor.positions(
            levels, data.usable, pooled=self.code in data.pooled, exact=not data.is_new
        )
        data.add(
            self, Operand(np.empty((0, 0)), positions), Width(len(levels), is_categorical=True)
        )
        empty = pd.Categorical([], pd.Index(levels, dtype=object, tupleize_cols=False))
        empty.contrast = box.contrast
        return empty

    def _levels(
        self, box: _CategoricalBox, factor: operands.FactorCodes, data: _Table
    ) -> list[Hashable]:
        if box.levels is not None or factor.declared:
            levels = factor.found.tolist() if box.levels is None else list(box.levels)
            require_few_levels(self.code, len(levels), self.is_response)
            return levels
        seen = factor.seen(data.usable)
        require_few_levels(self.code, len(seen), self.is_response)
        levels = seen.tolist()
        if infer_dtype(levels) == "boolean":
            return [False, True]
        data.inferred.append(factor)
        return sorted(levels, key=SortAnythingKey)


class Response(Regressor):
    """A factor on the left, where patsy would code True as (0, 1) and so model False."""

    is_response = True

    def _read(self, value: Any) -> Any:
        is_plain = not isinstance(value, _CategoricalBox | Operand)
        if is_plain and infer_dtype(np.ravel(value), skipna=True) == "boolean":
            return np.asarray(value, dtype=float)
        return value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Response) and self.code == other.code

    def __hash__(self) -> int:
        return hash((Response, self.code))


def _as_written(node: ast.expr) -> str:
    return _REWRITTEN_CALL.sub(r"\1", ast.unparse(node))


def _adapted(transform: Any, outermost: bool) -> SimpleNamespace:
    """Make a transform skip missing values and, if nothing follows it, repeated ones."""
    memorize = transform.memorize_chunk
    evaluate = transform.transform
    if not hasattr(transform, "row_by_row"):  # our own bases see to missing values themselves
        memorize = partial(_on_complete_rows, memorize)
        evaluate = partial(_on_complete_rows, evaluate)
    if type(transform).__module__.startswith("patsy."):
        memorize = partial(_on_days, memorize)
        evaluate = partial(_on_days, evaluate)
    if type(transform) in (CC, CR, TE):
        memorize = partial(_within_limit, type(transform).__name__.lower(), memorize)
    if outermost and getattr(transform, "row_by_row", type(transform) in (BS, CC, CR)):
        evaluate = partial(_on_distinct_values, evaluate)
    return SimpleNamespace(memorize_chunk=memorize, transform=evaluate)


def _within_limit(name: str, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    require_small_basis(name, args, kwargs)
    return method(*args, **kwargs)


def _on_days(method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return method(*map(operands.in_days, args), **kwargs)


def _on_distinct_values(method: Callable[..., Any], x: Any, *args: Any, **kwargs: Any) -> Any:
    found = operands.distinct(x)
    if found is None:
        return method(x, *args, **kwargs)
    table = np.asarray(method(found.values, *args, **kwargs), dtype=float)
    return operands.tabulated(table, found.codes)


def _on_complete_rows(method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a transform on the rows in which its first argument, and any as long, are present."""
    if not args or np.ndim(args[0]) == 0:
        return method(*args, **kwargs)
    by_row = [np.shape(arg)[:1] == np.shape(args[0])[:1] for arg in args]
    complete = present_rows([arg for arg, is_data in zip(args, by_row) if is_data])
    if complete.all():
        return method(*args, **kwargs)
    # With no complete row, a transform of NaN still tells how many columns it makes.
    rows = complete if complete.any() else slice(1)
    taken = [np.asarray(arg)[rows] if is_data else arg for arg, is_data in zip(args, by_row)]
    result = method(*taken, **kwargs)
    return None if result is None else scatter(result[: complete.sum()], complete)
