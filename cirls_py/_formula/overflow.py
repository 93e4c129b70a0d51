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


def overflowing(trees: Iterable[ast.expr], scope: Scope, columns: Mapping[str, Any]) -> set[str]:
    """Return the names of the columns that have to be read as floats.

    Each step of the code is tried on the columns' extremes, as integers and as floats. Other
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
    extremes = {name: _extremes(column) for name, column in columns.items()}
    integers = {name: x for name, x in extremes.items() if is_integer(x)}
    floats = {name: x.astype(np.dtype(float)) for name, x in integers.items()}
    exact = _numbers(scope.evaluate(step, extremes))
    rounded = _numbers(scope.evaluate(step, extremes | floats))
    if exact is None or rounded is None or exact.shape != rounded.shape:
        return False
    if np.allclose(exact, rounded, rtol=_FLOAT_ERROR, atol=0, equal_nan=True):
        return False
    # Where floats cannot hold the inputs, as for the last digit of a long key, they are at fault.
    inputs_fit = all(np.abs(np.asarray(x)).max() < _LARGEST_EXACT_FLOAT for x in floats.values())
    return inputs_fit or bool((np.abs(rounded) >= _LARGEST_INTEGER).any())


def _extremes(column: Any) -> Any:
    """Return two rows: of integers the extreme of greater size, and the other; else the first."""
    rows = [0, 0]
    if is_integer(column):
        values = np.asarray(column)
        ends = [int(values.argmin()), int(values.argmax())]
        rows = sorted(ends, key=lambda row: -abs(int(values[row])))
    if isinstance(column, pd.Series | pd.DataFrame):
        return column.iloc[rows].reset_index(drop=True)
    return np.asarray(column)[rows]


def is_integer(column: Any) -> bool:
    dtype = getattr(column, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "iu" and column.ndim == 1


def _numbers(value: Any) -> Array | None:
    if not isinstance(value, np.ndarray | np.generic | pd.Series | pd.DataFrame):
        return None
    array = np.asarray(value)
    return array.astype(float) if array.dtype.kind in "biuf" else None
