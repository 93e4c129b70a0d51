"""Evaluate formulas with formulaic. Imported only when statsmodels is set to use it."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.transforms import TRANSFORMS

from .._utils.typing import Array
from .checks import present_rows
from .convert import PANDAS
from .rows import permutation, scatter

BOOL_IS_NUMBER = True


def expressions(formula: str) -> tuple[list[str], list[str]]:
    """Return the Python expressions on each side of a formula."""

    def python(factor: Any) -> str:
        if factor.eval_method.value == "lookup":
            return factor.expr if factor.expr.isidentifier() else f"Q({factor.expr!r})"
        return re.sub("`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)

    parsed: Any = formulaic.Formula(formula)
    if not hasattr(parsed, "lhs"):
        return [], []
    left, right = (
        [python(factor) for term in terms for factor in term.factors]
        for terms in (parsed.lhs, parsed.rhs)
    )
    return left, right


def environment(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the namespace in which a design is evaluated."""
    # Here patsy's bs() would choose new knots for each new table, so formulaic's takes its place.
    return {
        name: value
        for name, value in variables.items()
        if not (name in TRANSFORMS and str(getattr(value, "__module__", "")).startswith("patsy."))
    }


@dataclasses.dataclass(frozen=True)
class BoundSpec(formulaic.ModelSpec):
    """A design that remembers the caller's variables, as patsy's does."""

    context: Any = None

    def get_materializer(self, data: Any, context: Any = None) -> Any:
        return super().get_materializer(data, {**(context or {}), **(self.context or {})})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"context": None}  # `bind` puts it back


def bind(spec: Any, variables: Mapping[str, Any]) -> Any:
    """Return a design that can be evaluated alone."""
    fields: dict[str, Any] = spec.__getstate__() | {"context": environment(variables)}
    return BoundSpec(**fields)


def fit(
    formula: str, table: pd.DataFrame, variables: dict[str, Any], usable: Array
) -> tuple[Any, Array, pd.DataFrame | None, Array]:
    """Return the design, the complete rows, and their response (None if categorical) and matrix."""
    from statsmodels.formula._manager import FormulaManager

    table, context = _by_position(table, _SKIPPING_MISSING | environment(variables))
    with _unseen_levels_raise():
        # statsmodels decides the order of the terms.
        left, right = FormulaManager("formulaic").get_matrices(
            formula, table, eval_env=context, na_action="drop"
        )
        if not usable.all():
            sides = formulaic.Formula(
                lhs=left.model_spec.formula, rhs=right.model_spec.formula, _ordering="none"
            )
            both: Any = PandasMaterializer(table, context).get_model_matrix(
                sides, drop_rows=set(np.flatnonzero(~usable).tolist())
            )
            left, right = both.lhs, both.rhs
    response = None if left.model_spec.factor_contrasts else pd.DataFrame(left.__wrapped__)
    complete = table.index.isin(right.index)
    return bind(right.model_spec, variables), complete, response, right.to_numpy(float, copy=True)


def apply(spec: Any, table: pd.DataFrame, others: dict[str, Any]) -> Array:
    """Return the design matrix of new data, with NaN in the incomplete rows."""
    table, context = _by_position(table, _SKIPPING_MISSING | spec.context | others)
    with _unseen_levels_raise():
        matrix = spec.update(context=context).get_model_matrix(table)
    return scatter(matrix, table.index.isin(matrix.index))


def without(spec: Any, columns: set[str]) -> Any:
    """Return the design less the terms whose columns are all among these."""
    kept = [part.term for part in spec.structure if not set(part.columns) <= columns]
    return spec.subset(kept, ordering="none")


def _by_position(table: pd.DataFrame, context: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Number the rows: formulaic drops them by label, and labels may repeat."""

    def numbered(value: Any) -> Any:
        if isinstance(value, PANDAS):
            if value.index.equals(table.index):
                return value.reset_index(drop=True)
            if (order := permutation(value.index, table.index)) is not None:
                return value.take(order).reset_index(drop=True)
        return value

    return numbered(table), {name: numbered(value) for name, value in context.items()}


@contextmanager
def _unseen_levels_raise() -> Iterator[None]:
    """Make an error of formulaic's warning, after which a new level would count as the first."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except DataMismatchWarning as warning:
            levels = re.search(r"\{(.*)\}", str(warning))
            raise ValueError(
                f"A factor in the model has no level {levels[1] if levels else warning}."
            ) from None


def _skipping_missing(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a fitted transform so that one missing value does not spoil its other rows."""

    @functools.wraps(transform)
    def wrapper(x: Any, *args: Any, **kwargs: Any) -> Any:
        if np.ndim(x) != 1 or (complete := present_rows([x])).all():
            return transform(x, *args, **kwargs)
        count = complete.sum()
        result = transform(np.asarray(x)[complete] if count else np.asarray(x), *args, **kwargs)
        values = getattr(result, "__wrapped__", result)
        if isinstance(values, dict):
            values = {key: scatter(column[:count], complete) for key, column in values.items()}
        else:
            values = scatter(values[:count], complete)
        metadata = getattr(result, "__formulaic_metadata__", None)
        return values if metadata is None else FactorValues(values, metadata=metadata)

    return wrapper


_SKIPPING_MISSING = {
    name: _skipping_missing(TRANSFORMS[name])
    for name in ("bs", "cr", "cs", "cc", "center", "scale", "standardize")
    if name in TRANSFORMS
}
