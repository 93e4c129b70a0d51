"""A model's terms, described in the same way whichever engine built them."""

from __future__ import annotations

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._bases import BASES
from .._bases.basis import Basis, EngineCall
from .._data.syntax import uses
from .._utils.errors import ConstraintError
from .._utils.typing import Array


class Transform(NamedTuple):
    """A call that remembers the data: of an engine's own function `name`, or of our `basis`."""

    function: Callable[..., Any]
    name: str = ""
    knots: Sequence[float] = ()
    basis: Basis | None = None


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

    def transform(self, call: ast.Call) -> Transform | None:
        """Identify a call that remembers the data."""
        return None

    def basis(self, call: ast.Call) -> Basis | None:
        """Return the registered basis that a call computes from its first argument."""
        if not call.args or (transform := self.transform(call)) is None:
            return None

        def columns(points: Array) -> Array:
            keywords = {str(keyword.arg): self.evaluate(keyword.value) for keyword in call.keywords}
            return as_matrix(
                transform.function(points, *map(self.evaluate, call.args[1:]), **keywords)
            )

        knots, argument = np.array(transform.knots, dtype=float), partial(self.argument, call)
        fitted = EngineCall(knots, columns, argument, lambda: self.numbers(call.args[0]))
        kinds = (kind for kind in BASES if transform.name in kind.engine_names)
        return transform.basis or next((kind.adopt(fitted) for kind in kinds), None)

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
        found = uses(self.tree, self.variable)
        return {
            name: path[-1] for name, path in found if not any(map(self._is_option, path, path[1:]))
        }

    def _is_option(self, call: ast.AST, argument: ast.AST) -> bool:
        """Tell whether an argument gives knots or levels, which may be as long as the data."""
        is_later = isinstance(call, ast.Call) and call.args and argument is not call.args[0]
        return bool(is_later and (is_C(call) or self.transform(call)))  # type: ignore[arg-type]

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
