"""Find the integer columns on which a formula's arithmetic would wrap around."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Array
from .scope import Scope
from .syntax import parts

# Results in integers and in floats that differ by more than this share do not differ by rounding.
_FLOAT_ERROR = 1e-6
_LARGEST_EXACT_FLOAT = 2**53
_LARGEST_INTEGER = 2**63
_SAMPLE = 1000


def overflowing(trees: Iterable[ast.expr], scope: Scope, columns: Mapping[str, Any]) -> set[str]:
    """Return the names of the columns that have to be read as floats.

    Each step of the code is tried on some of the rows, as integers and as floats. Other
    integers stay so, since they may index an array or name a factor's levels.
    """
    integers = {name for name, column in columns.items() if is_integer(column)}
    found: set[str] = set()
    for tree in trees:
        for step in _steps(tree, scope):
            names = scope.names_in(step) & columns.keys()
            suspects = (names & integers) - found
            if suspects and _overflows(step, scope, {name: columns[name] for name in names}):
                found |= suspects
    return found


def _steps(node: ast.expr, scope: Scope) -> Iterator[ast.expr]:
    """Yield the operations and the calls, but for the engine's own, from the inside out."""
    if scope.name_of(node) is not None:
        return
    for part in parts(node):
        yield from _steps(part, scope)
    computes = isinstance(node, ast.BinOp | ast.Call)
    if computes and not any(map(scope.is_engine_call, ast.walk(node))):
        yield node


def _overflows(step: ast.expr, scope: Scope, columns: Mapping[str, Any]) -> bool:
    trial = {name: _trial_rows(column) for name, column in columns.items()}
    integers = {name: x for name, x in trial.items() if is_integer(x)}

    def with_integers_as(kind: type) -> Any:
        converted = {name: x.astype(np.dtype(kind)) for name, x in integers.items()}
        return scope.evaluate(step, trial | converted)

    wrapped = _numbers(scope.evaluate(step, trial), kinds="biuf")
    if wrapped is None:
        return False
    rounded = _numbers(with_integers_as(float), kinds="biuf")
    if rounded is None or not _differ(wrapped, rounded):
        return False
    if (np.abs(rounded) >= _LARGEST_INTEGER).any():
        return True
    # Floats differ from integers in other ways too, as in their text; Python's integers do not.
    exact = _numbers(with_integers_as(object), kinds="biufO")
    if exact is not None:
        return _differ(wrapped, exact)
    # Where floats cannot hold the inputs, as for the last digit of a long key, they are at fault.
    sizes = [np.abs(np.asarray(x, dtype=float)).max() for x in integers.values()]
    return max(sizes) < _LARGEST_EXACT_FLOAT


def _differ(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    return not np.allclose(first, second, rtol=_FLOAT_ERROR, atol=0, equal_nan=True)


def _trial_rows(column: Any) -> Any:
    """Return two rows with an integer column's extremes, the larger first, and a sample of rows.

    The extremes of several columns meet in the first two, where a condition may hide them.
    """
    rows = [0, 0]
    if is_integer(column):
        values = np.asarray(column)
        ends = [int(values.argmin()), int(values.argmax())]
        rows = sorted(ends, key=lambda row: -abs(int(values[row])))
    rows += range(0, len(column), 1 + len(column) // _SAMPLE)
    if isinstance(column, pd.Series | pd.DataFrame):
        return column.iloc[rows].reset_index(drop=True)
    return np.asarray(column)[rows]


def is_integer(column: Any) -> bool:
    dtype = getattr(column, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "iu" and column.ndim == 1


def _numbers(value: Any, kinds: str) -> Array | None:
    """Return a value as floats, if its type is one of these of NumPy's kinds."""
    if not isinstance(value, np.ndarray | np.generic | pd.Series | pd.DataFrame):
        return None
    array = np.asarray(value)
    try:
        return array.astype(float) if array.dtype.kind in kinds else None
    except (TypeError, ValueError, OverflowError):
        return None
