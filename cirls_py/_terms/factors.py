"""A model's terms, described in the same way whichever engine built them."""

from __future__ import annotations

import ast
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._utils.errors import ConstraintError
from .._utils.typing import Array


class Stateful(NamedTuple):
    """A transform that remembers the data: its `kind` and, for a spline, its knots."""

    kind: str
    knots: Sequence[float] = ()


class Factor(ABC):
    """One operand of a term, such as ``C(g)`` or ``bs(x, df=4)``.

    `levels` is None for numbers. The formula saw `length` rows, and the model kept `rows`.
    """

    def __init__(
        self, code: str, tree: ast.expr, levels: Sequence[Any] | None, length: int, rows: Any
    ) -> None:
        self.code, self.tree, self.levels = code, tree, levels
        self._length, self._rows = length, slice(None) if rows is None else rows

    @abstractmethod
    def _evaluate(self, node: ast.expr) -> Any: ...

    def stateful(self, call: ast.Call) -> Stateful | None:
        """Identify a call to the engine's own ``bs``, ``cr``, ``poly`` or a rescaling."""
        return None

    def apply(self, call: ast.Call, points: Array) -> Array:
        """Repeat a stateful call with `points` as its first argument."""
        raise NotImplementedError

    def kept_columns(self, coding: Any) -> Any:
        """Return which of a numeric factor's columns enter a term."""
        return slice(None)

    def contrasts(self, coding: Any) -> Array:
        """Return a categorical factor's columns, one row a level."""
        raise NotImplementedError

    def evaluate(self, node: ast.expr) -> Any:
        """Return the value of a part of the code, as the formula saw it."""
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(node)
        except Exception as error:
            raise ConstraintError(
                f"{self.code} could not be evaluated again to find its shape ({error}). Put its "
                "variables in the data table, and write its constants as numbers."
            ) from error

    def argument(self, call: ast.Call, name: str, position: int, default: Any = None) -> Any:
        """Return the value of a call's argument, given by keyword or by position."""
        nodes = [keyword.value for keyword in call.keywords if keyword.arg == name]
        nodes += call.args[position : position + 1]
        return self.evaluate(nodes[0]) if nodes else default

    def numbers(self, node: ast.expr) -> Array:
        """Return a part's value on the model's rows, as a matrix."""
        return as_matrix(self.evaluate(node))[self._rows]

    @cached_property
    def values(self) -> Array:
        return self.numbers(self.tree)

    @cached_property
    def variables(self) -> dict[str, ast.expr]:
        """The data columns that the code reads, by name."""
        return {str(self.variable(node)): node for node in self._variable_nodes(self.tree)}

    def variable(self, node: ast.expr) -> str | None:
        """Return the name of the data column that `node` is, if it is one."""
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return name
            case (
                ast.Name()
                | ast.Attribute(value=ast.Name())
                | ast.Subscript(value=ast.Name(), slice=ast.Constant() | ast.Tuple())
            ):
                try:
                    shape = getattr(self.evaluate(node), "shape", None)
                except ConstraintError:
                    return None
                if isinstance(shape, tuple) and shape[:1] == (self._length,):
                    return node.id if isinstance(node, ast.Name) else ast.unparse(node)
                if shape is None and isinstance(node, ast.Name):
                    value = self.evaluate(node)
                    if isinstance(value, list | tuple) and len(value) == self._length:
                        return node.id
        return None

    def _variable_nodes(self, node: ast.AST) -> Iterator[ast.expr]:
        if isinstance(node, ast.expr) and self.variable(node) is not None:
            yield node
        elif isinstance(node, ast.Call) and node.args and (is_C(node) or self.stateful(node)):
            # The other arguments are knots or levels, even when they are as long as the data.
            yield from self._variable_nodes(node.args[0])
        else:
            for child in ast.iter_child_nodes(node):
                yield from self._variable_nodes(child)


def is_C(node: ast.AST) -> bool:
    """Tell whether the node is a call of ``C``, which marks a factor."""
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "C"


def as_matrix(value: Any) -> Array:
    """Return a factor's value with one row an observation."""
    if isinstance(value, dict):
        value = np.column_stack(list(value.values()))
    array = np.asarray(value, dtype=float)
    return array[:, None] if array.ndim == 1 else array


@dataclass(frozen=True, eq=False)
class Product:
    """Adjacent columns: all products of one column from each factor, the first running fastest.

    `codings` tells, for each factor, how it enters; `Factor.contrasts` and
    `Factor.kept_columns` read it.
    """

    factors: Sequence[Factor]
    codings: Sequence[Any]
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Term:
    """A named set of coefficients, whose columns are those of its `products` in turn."""

    name: str
    columns: Sequence[int]
    factors: Sequence[Factor]
    products: Sequence[Product]
