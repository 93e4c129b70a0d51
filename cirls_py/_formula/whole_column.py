"""Find the parts of a factor that use a whole column, and what can stand for them at new rows.

A part is *local* if, on a run of rows alone, it gives what it gave for them in the whole table. It
may give NaN instead, as a lag does. Any other part would be computed afresh from new data.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Array
from .scope import Scope
from .syntax import parts, substituted

# Values agree if they differ by this share of their range, or by the second share of their size.
_SHARE_OF_RANGE = 1e-6
_SHARE_OF_SIZE = 1e-12
_LONGEST_RUN = 200
_CONTAINERS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)


@dataclass(frozen=True)
class Rescaling:
    """Stands for a function that shifts and scales its argument, as a z-score does."""

    centre: float
    value_at_centre: float
    slope: float

    @classmethod
    def between(cls, x: Any, y: Any) -> Rescaling | None:
        """Return the straight line that takes `x` to `y`, if there is one."""
        if not (_is_numeric(x) and _is_numeric(y) and np.ndim(x) == np.ndim(y) == 1):
            return None
        x = np.asarray(x, dtype=float)
        y = np.asarray(y, dtype=float)
        if len(x) != len(y) or not np.nanmax(x) > np.nanmin(x):
            return None
        low = np.nanargmin(x)
        high = np.nanargmax(x)
        line = cls(x[low], y[low], (y[high] - y[low]) / (x[high] - x[low]))
        return line if np.isfinite(line.slope) and _agree(line(x), y, _tolerance(y)) else None

    def __call__(self, x: Any) -> Any:
        return self.value_at_centre + self.slope * (x - self.centre)


@dataclass(frozen=True, eq=False)
class Bins:
    """Stands for pandas' ``cut`` or ``qcut`` where it chose the edges. The outer bins are open.

    Without `labels`, the bins are numbered.
    """

    inner_edges: pd.Index
    closed_on_right: bool
    labels: pd.Categorical | None

    def __call__(self, x: Any) -> Any:
        column = pd.Series(x)
        missing = column.isna().to_numpy()
        codes = np.full(len(column), -1)
        side = "left" if self.closed_on_right else "right"
        codes[~missing] = self.inner_edges.searchsorted(column[~missing], side)
        if self.labels is not None:
            values = self.labels.take(codes, allow_fill=True)
        else:
            values = np.where(missing, np.nan, codes) if missing.any() else codes
        return pd.Series(values, x.index) if isinstance(x, pd.Series) else values


@dataclass(eq=False)
class StandIns:
    """What takes the place of some parts of one factor, by the text of each part.

    A constant stands for a summary such as ``x.mean()``. A function stands for the one that a call
    names, and is given the call's first argument.
    """

    constants: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Callable[[Any], Any]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.constants or self.functions)

    def copy(self) -> StandIns:
        return StandIns(dict(self.constants), dict(self.functions))

    def rewrite(
        self,
        tree: ast.expr,
        names: MutableMapping[str, Any],
        text_of: Callable[[ast.expr], str] = ast.unparse,
    ) -> ast.expr:
        """Return code that uses the stand-ins, whose values are added to `names`."""

        def named(values: Mapping[str, Any], text: str, kind: str) -> ast.Name:
            name = f"_cirls_{kind}_{list(values).index(text)}"
            names[name] = values[text]
            return ast.Name(name, ast.Load())

        def stand_in(node: ast.expr) -> ast.expr | None:
            text = text_of(node)
            if text in self.constants:
                return named(self.constants, text, "constant")
            if text in self.functions and isinstance(node, ast.Call):
                argument = substituted(_first_argument(node), stand_in)
                return ast.Call(named(self.functions, text, "function"), [argument], [])
            return None

        return substituted(tree, stand_in)


class Survey:
    """One factor, tried on the `columns` that it was fitted to and on runs of their rows.

    It finds the `stand_ins`, and with those the factor `is_local` or is not.
    """

    def __init__(self, tree: ast.expr, scope: Scope, columns: Mapping[str, Any]) -> None:
        self.stand_ins = StandIns()
        self.is_local = True
        self._scope = scope
        self._columns = dict(columns)
        self._count = len(next(iter(columns.values())))
        self._runs = _runs(columns.values(), self._count)
        # The engine's calls within other code count as columns: their names, by their text.
        self._engine_calls: dict[str, str] = {}
        self._visit(tree)

    def _visit(self, node: ast.expr) -> None:
        """Survey a factor, or an argument of an engine's call."""
        if isinstance(node, ast.Call) and self._scope.is_engine_call(node):
            for argument in node.args:
                self._visit(argument)
            return
        for call in self._engine_calls_in(node):
            self._visit(call)
            value = self._evaluate(call, slice(None))
            if self._is_by_row(value):
                name = f"_cirls_column_{len(self._columns)}"
                self._columns[name] = value
                self._engine_calls[ast.unparse(call)] = name
        if not self._make_local(node):
            self.is_local = False

    def _engine_calls_in(self, node: ast.expr) -> Iterator[ast.expr]:
        for part in parts(node):
            if self._scope.is_engine_call(part):
                yield part
            else:
                yield from self._engine_calls_in(part)

    def _make_local(self, node: ast.expr) -> bool:
        """Add the stand-ins that make a part local, and tell whether any do."""
        is_input = self._scope.name_of(node) is not None or self._scope.is_engine_call(node)
        if is_input or not self._scope.names_in(node) & self._columns.keys():
            return True
        value = self._evaluate(node, slice(None))
        text = ast.unparse(node)
        if self._is_summary(value):
            self.stand_ins.constants[text] = value
            return True

        before = self.stand_ins.copy()
        for part in parts(node):
            self._make_local(part)
        if not self._is_by_row(value) or self._repeats(node, value):
            return True
        function = self._bins(node) or self._rescaling(node, value)
        if function is not None:
            self.stand_ins.functions[text] = function
            if self._repeats(node, value):
                return True
        # A summary may have to follow the new rows, as the length in np.ones(len(x)) does.
        self.stand_ins = before
        return self._repeats(node, value)

    def _repeats(self, node: ast.expr, whole: Any) -> bool:
        """Tell whether a part, with the stand-ins, gives on runs of rows what it gave in all."""
        names: dict[str, Any] = {}
        tree = self.stand_ins.rewrite(node, names)
        expected = np.asarray(whole)
        agreements = []
        tolerance = _tolerance(expected)
        for rows in self._runs:
            found = self._evaluate(tree, rows, names)
            if found is not None:  # an error on so few rows shows nothing
                agreements.append(_agree(found, expected[rows], tolerance))
        return bool(agreements) and all(agreements)

    def _bins(self, node: ast.expr) -> Bins | None:
        if not isinstance(node, ast.Call):
            return None
        function = self._scope.evaluate(node.func, {})
        if function is not pd.cut and function is not pd.qcut:
            return None
        binding = ast.Call(ast.Name("_cirls_bind", ast.Load()), node.args, node.keywords)
        names = {"_cirls_bind": inspect.signature(function).bind}
        arguments = self._evaluate(binding, slice(None), names).arguments
        binned, edges = function(**arguments | {"retbins": True})
        labels = arguments.get("labels")
        if labels is False:
            labels = None
        else:
            labels = binned.dtype.categories if labels is None else list(labels)
            labels = pd.Categorical(labels, dtype=binned.dtype)
        return Bins(pd.Index(edges)[1:-1], arguments.get("right", True), labels)

    def _rescaling(self, node: ast.expr, value: Any) -> Rescaling | None:
        if not (isinstance(node, ast.Call) and node.args):
            return None
        x = self._evaluate(node.args[0], slice(None))
        line = Rescaling.between(x, value)
        if line is None:
            return None
        # Ranks are a straight line too if x is evenly spaced, so try values that are skewed.
        skewed = 0 * x + np.random.default_rng(0).lognormal(size=len(x))
        arguments = [ast.Name("_cirls_skewed", ast.Load()), *node.args[1:]]
        call = ast.Call(node.func, arguments, node.keywords)
        found = self._evaluate(call, slice(None), {"_cirls_skewed": skewed})
        return line if Rescaling.between(skewed, found) else None

    def _evaluate(self, node: ast.expr, rows: slice, names: Mapping[str, Any] | None = None) -> Any:
        def as_column(part: ast.expr) -> ast.expr | None:
            name = self._engine_calls.get(ast.unparse(part)) if self._engine_calls else None
            return None if name is None else ast.Name(name, ast.Load())

        columns = {name: _take(column, rows) for name, column in self._columns.items()}
        return self._scope.evaluate(substituted(node, as_column), {**columns, **(names or {})})

    def _is_by_row(self, value: Any) -> bool:
        if isinstance(value, list):
            return len(value) == self._count
        return isinstance(value, _CONTAINERS) and value.shape[:1] == (self._count,)

    def _is_summary(self, value: Any) -> bool:
        if isinstance(value, (*_CONTAINERS, list, tuple, dict)):
            # A tuple may bundle several columns, as pd.factorize's does.
            bundled = value if isinstance(value, list | tuple) else ()
            return not any(map(self._is_by_row, [value, *bundled]))
        return value is not None and pd.api.types.is_scalar(value)


def _first_argument(call: ast.Call) -> ast.expr:
    return call.args[0] if call.args else call.keywords[0].value


def _runs(columns: Iterable[Any], count: int) -> list[slice]:
    """Return runs of one row, a few and many, from several places and from a missing value."""
    starts = {0, count // 3, 2 * count // 3}
    for column in columns:
        starts.add(int(np.reshape(np.asarray(pd.isna(column)), (count, -1)).any(axis=1).argmax()))
    lengths = {1, 3, min(count // 3 + 1, _LONGEST_RUN)}
    return [slice(start, start + length) for start in starts for length in lengths]


def _take(column: Any, rows: slice) -> Any:
    """Return a copy of some rows, which a user's function is free to change."""
    taken = column.iloc[rows] if isinstance(column, pd.Series | pd.DataFrame) else column[rows]
    return taken.copy()


def _is_numeric(values: Any) -> bool:
    return isinstance(values, np.ndarray | pd.Series) and values.dtype.kind in "iuf"


def _tolerance(values: Array) -> float:
    if not _is_numeric(values):
        return 0.0
    finite = values[np.isfinite(values)].astype(float)
    return _SHARE_OF_RANGE * np.ptp(finite) if len(finite) else 0.0


def _agree(found: Any, expected: Array, tolerance: float) -> bool:
    """Tell whether values are those expected, wherever they are not missing."""
    found = np.asarray(found)
    if found.shape != expected.shape:
        return False
    present = ~pd.isna(found)
    found = found[present]
    expected = expected[present]
    if pd.isna(expected).any():
        return False
    if not (_is_numeric(found) and _is_numeric(expected)):
        return found.tolist() == expected.tolist()
    return np.allclose(found, expected, rtol=_SHARE_OF_SIZE, atol=tolerance)
