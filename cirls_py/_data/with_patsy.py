"""Evaluate formulas with patsy."""

from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api.types import infer_dtype
from patsy.categorical import _CategoricalBox, guess_categorical
from patsy.util import SortAnythingKey

from .._utils.errors import listing
from .._utils.typing import Array
from .checks import present_rows
from .rows import scatter

BOOL_IS_NUMBER = False


def expressions(formula: str) -> tuple[list[str], list[str]]:
    """Return the Python expressions on each side of a formula."""
    description = patsy.ModelDesc.from_formula(formula)
    left, right = (
        [factor.code for term in terms for factor in term.factors]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def environment(variables: Mapping[str, Any]) -> Any:
    """Return the namespace in which a saved design is evaluated."""
    builtins = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    return patsy.EvalEnvironment([variables, builtins])


def bind(spec: Any, variables: Mapping[str, Any]) -> Any:
    """Return a design that can be evaluated alone, as each of patsy's already can."""
    return spec


def fit(
    formula: str, table: pd.DataFrame, variables: dict[str, Any], usable: Array
) -> tuple[Any, Array, pd.DataFrame | None, Array]:
    """Return the design, the complete rows, and their response (None if categorical) and matrix."""
    description = patsy.ModelDesc.from_formula(formula)
    while True:
        sides = [
            [patsy.Term([kind(f.code, f.origin) for f in term.factors]) for term in terms]
            for kind, terms in (
                (Response, description.lhs_termlist),
                (Regressor, description.rhs_termlist),
            )
        ]
        data = _Table(table, usable)
        left, right = patsy.design_matrix_builders(
            sides, partial(iter, [data]), environment(variables)
        )
        complete, (endog, exog) = _build([left, right], data)
        # A level that occurs only in incomplete rows would leave an empty column: start again.
        if not complete.any() or all(
            np.isin(codes[usable & (codes >= 0)], codes[complete]).all() for codes in data.codes
        ):
            break
        usable = complete
    numeric = all(info.type == "numerical" for info in left.factor_infos.values())
    response = pd.DataFrame(endog, columns=left.column_names) if numeric else None
    return right, complete, response, exog


def apply(spec: Any, table: pd.DataFrame, others: dict[str, Any]) -> Array:
    """Return the design matrix of new data, with NaN in the incomplete rows."""
    data = _Table(table, np.ones(len(table), dtype=bool))
    data.update(others)
    complete, (exog,) = _build([spec], data)
    return scatter(exog, complete)


def without(spec: Any, columns: set[str]) -> Any:
    """Return the design less the terms whose columns are all among these."""
    slices = spec.term_slices.items()
    return spec.subset([term for term, at in slices if not set(spec.column_names[at]) <= columns])


class _Table(dict[str, Any]):
    """A table's columns, the rows to use, and the codes of the factors found in it."""

    def __init__(self, table: pd.DataFrame, usable: Array) -> None:
        super().__init__(table.items())
        self.index, self.usable = table.index, usable
        self.codes: list[Array] = []


def _build(specs: list[Any], data: _Table) -> tuple[Array, list[Array]]:
    complete = data.usable.copy()

    class Drop(patsy.NAAction):
        def handle_NA(self, values: list[Array], is_NAs: list[Array], origins: Any) -> list[Array]:
            for missing in is_NAs:
                np.logical_and(complete, ~missing, out=complete)
            return values if complete.all() else [value[complete] for value in values]

    if not any(spec.factor_infos for spec in specs):
        return complete, [np.ones((len(complete), len(spec.column_names))) for spec in specs]
    matrices = patsy.build_design_matrices(specs, data, NA_action=Drop())
    return complete, [np.asarray(matrix) for matrix in matrices]


class Regressor(patsy.EvalFactor):
    """A factor whose splines and other fitted transforms pass over missing values.

    It also codes levels in one vectorised step, where patsy loops over the rows.
    """

    def _eval(self, code: str, state: dict[str, Any], data: Any) -> Any:
        transforms = {
            name: SimpleNamespace(
                memorize_chunk=partial(_on_complete_rows, transform.memorize_chunk),
                transform=partial(_on_complete_rows, transform.transform),
            )
            for name, transform in state["transforms"].items()
        }
        return super()._eval(code, state | {"transforms": transforms}, data)

    def eval(self, state: dict[str, Any], data: Any) -> Any:
        value = super().eval(state, data)
        if not isinstance(data, _Table):  # called by statsmodels or the user
            return value
        box = patsy.builtins.C(value)
        if np.shape(box.data)[:1] != (len(data.index),):
            raise ValueError(
                f"{self.code} in the formula has shape {np.shape(box.data)}, but the data have "
                f"{len(data.index)} rows. Make its variables columns of the data."
            )
        if isinstance(box.data, pd.Series | pd.DataFrame) and not box.data.index.equals(data.index):
            raise ValueError(f"The index of {self.code} in the formula does not match the data's.")
        return self._coded(value, box, state, data)

    def _coded(self, value: Any, box: _CategoricalBox, state: dict[str, Any], data: _Table) -> Any:
        if np.ndim(box.data) != 1 or not ("levels" in state or guess_categorical(value)):
            return value
        column = pd.Series(box.data)
        codes, found = pd.factorize(column)
        present = np.bincount(codes[data.usable] + 1, minlength=len(found) + 1)[1:] > 0
        seen = found[present].tolist()
        if "levels" not in state:
            if box.levels is not None:
                state["levels"] = list(box.levels)
            elif isinstance(column.dtype, pd.CategoricalDtype):
                state["levels"] = column.cat.categories.tolist()
            elif infer_dtype(seen) == "boolean":
                state["levels"] = [False, True]
            else:
                state["levels"] = sorted(seen, key=SortAnythingKey)
                data.codes.append(codes)
        position = {level: i for i, level in enumerate(state["levels"])}
        if unseen := [repr(level) for level in seen if level not in position]:
            raise ValueError(
                f"{self.code} has no level {listing(unseen)}: the model's levels are "
                f"{listing([repr(level) for level in position])}."
            )
        recode = np.array([*(position.get(level, -1) for level in found.tolist()), -1])
        levels = pd.Index(state["levels"], dtype=object, tupleize_cols=False)
        coded = pd.Categorical.from_codes(recode[codes], levels)
        coded.contrast = box.contrast
        return coded


class Response(Regressor):
    """A factor on the left, where patsy would code True as (0, 1) and so model False."""

    def _coded(self, value: Any, box: _CategoricalBox, state: dict[str, Any], data: _Table) -> Any:
        if value is box.data and infer_dtype(np.ravel(value), skipna=True) == "boolean":
            return np.asarray(value, dtype=float)
        return super()._coded(value, box, state, data)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Response) and self.code == other.code

    def __hash__(self) -> int:
        return hash((Response, self.code))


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
