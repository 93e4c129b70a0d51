"""A model's terms, described in the same way whichever engine built them."""

from __future__ import annotations

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._bases import BASES
from .._bases.basis import Basis, EngineCall
from .._formula.operands import in_days
from .._formula.syntax import uses
from .._utils.errors import ConstraintError, quiet
from .._utils.typing import Array


class Transform(NamedTuple):
    """A call that remembers the data: of an engine's own function `name`, or of our `basis`."""

    function: Callable[..., Any]
    name: str = ""
    knots: Sequence[float] = ()
    basis: Basis | None = None

    def on_days(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        """Call an engine's own function as the model did, with dates in days."""
        return self.function(in_days(x), *args, **kwargs)


class Factor(ABC):
    """One operand of a term, such as ``C(g)`` or ``bs(x, df=4)``.

    `levels` is None for numbers. The formula saw `length` rows, and the model kept `rows`.
    """

    def __init__(
        self, code: str, tree: ast.expr, levels: Sequence[Any] | None, length: int, rows: Any
    ) -> None:
        self.code, self.tree, self.levels = code, tree, levels
        self._length, self.rows = length, slice(None) if rows is None else rows
        self._names: dict[ast.expr, str | None] = {}
        self._bases: dict[ast.Call, Basis | None] = {}

    @abstractmethod
    def _evaluate(self, code: str, names: dict[str, Any]) -> Any:
        """Evaluate code in the formula's namespace, with some more names."""

    def transform(self, call: ast.Call) -> Transform | None:
        """Identify a call that remembers the data."""
        return None

    def basis(self, node: ast.AST) -> Basis | None:
        """Return the registered basis that a call computes from one column, its first argument."""
        if not (isinstance(node, ast.Call) and node.args):
            return None
        if node not in self._bases:
            transform = self.transform(node)
            if transform and not self.is_column(node.args[0]):
                transform = None
            self._bases[node] = transform and (transform.basis or self._adopted(node, transform))
        return self._bases[node]

    def _adopted(self, call: ast.Call, transform: Transform) -> Basis | None:
        fitted = EngineCall(
            np.array(transform.knots, dtype=float),
            lambda x: as_matrix(self.evaluate(call, (call.args[0], x))),
            partial(self.argument, call),
            lambda: self.numbers(call.args[0]),
        )
        return next(
            (kind.adopt(fitted) for kind in BASES if transform.name in kind.engine_names), None
        )

    @cached_property
    def bases(self) -> list[Basis]:
        return [basis for node in ast.walk(self.tree) if (basis := self.basis(node))]

    @property
    def basis_argument(self) -> ast.expr | None:
        """The one column of which the factor is a basis, if it is one."""
        tree = self.tree
        return tree.args[0] if isinstance(tree, ast.Call) and self.basis(tree) else None

    @property
    def categories(self) -> ast.expr:
        """The code without the ``C(...)`` around it."""
        tree = self.tree
        return tree.args[0] if isinstance(tree, ast.Call) and is_C(tree) and tree.args else tree

    @cached_property
    def width(self) -> int:
        """The number of a numeric factor's own columns."""
        return self.values_in(np.arange(1)).shape[1]

    def kept_columns(self, coding: Any) -> Any:
        """Return which of a numeric factor's columns enter a term."""
        return slice(None)

    def contrasts(self, coding: Any) -> Array:
        """Return a categorical factor's columns, one row a level."""
        raise NotImplementedError

    def evaluate(self, node: ast.expr, substitute: tuple[ast.expr, Any] | None = None) -> Any:
        """Return the value of a part of the code, as the formula saw it.

        `substitute` is a variable or another part, and a value to take its place.
        """
        names: dict[str, Any] = {}

        def named(value: Any) -> ast.Name:
            names[name := f"_cirls_value_{len(names)}"] = value
            return ast.Name(name)

        def rewritten(part: Any) -> Any:
            if isinstance(part, list):
                return list(map(rewritten, part))
            if not isinstance(part, ast.AST):
                return part
            if substitute and self.is_same(part, substitute[0]):
                return named(substitute[1])
            fields = {name: rewritten(value) for name, value in ast.iter_fields(part)}
            # The engines find a call's state by its text or its place, which may have changed.
            if isinstance(part, ast.Call) and (transform := self.transform(part)):
                fields["func"] = named(transform.function if transform.basis else transform.on_days)
            return type(part)(**fields)

        try:
            with np.errstate(all="ignore"):
                return self._evaluate(ast.unparse(rewritten(node)), names)
        except Exception as error:
            raise ConstraintError(
                f"{self.code} could not be evaluated again to find its shape ({error}). Put its "
                "variables in the data table, and write its constants as numbers."
            ) from error

    def is_same(self, node: Any, other: ast.expr) -> bool:
        """Tell whether two nodes are one, or name the same variable."""
        return node is other or (self.variable(node) or False) == self.variable(other)

    def is_column(self, node: ast.expr) -> bool:
        with quiet():
            value = self.evaluate(node)
        return len(value) == 1 if isinstance(value, dict) else np.shape(value)[1:] in ((), (1,))

    def argument(self, call: ast.Call, name: str, position: int, default: Any = None) -> Any:
        """Return the value of a call's argument, given by keyword or by position."""
        nodes = [keyword.value for keyword in call.keywords if keyword.arg == name]
        nodes += call.args[position : position + 1]
        return self.evaluate(nodes[0]) if nodes else default

    def numbers(self, node: ast.expr) -> Array:
        """Return a part's value on the model's rows, as a matrix."""
        with quiet():
            return as_matrix(self.evaluate(node))[self.rows]

    def codes(self, values: Any) -> Array:
        """Return the position of each value among the levels, or -1."""
        codes, found = pd.factorize(pd.Series(values))
        position = {level: i for i, level in enumerate(self.levels or ())}
        return np.array([*(position.get(level, -1) for level in found), -1])[codes]

    @cached_property
    def values(self) -> Array:
        """The columns in the model's rows, or for a categorical factor the levels' codes."""
        if self.levels is None:
            return self.numbers(self.tree)
        return self.codes(self.evaluate(self.categories))[self.rows]

    def values_in(self, rows: Array) -> Array:
        """Return some rows of `values`; a basis is evaluated in those rows alone."""
        if (argument := self.basis_argument) is None:
            return self.values[rows]
        with quiet():
            return self._basis_at(self.numbers(argument)[rows, 0])

    def values_at(self, variable: ast.expr, x: Any) -> Array:
        """Return `values` for other values of the factor's variable."""
        if (argument := self.basis_argument) is not None:
            return self._basis_at(as_matrix(self.evaluate(argument, (variable, x)))[:, 0])
        found = self.evaluate(self.categories, (variable, x))
        if self.levels is None:
            return as_matrix(found)
        if ((codes := self.codes(found)) < 0).any():
            raise ConstraintError(f"{self.code} has no level for some of the others.")
        return codes

    def _basis_at(self, x: Array) -> Array:
        assert isinstance(self.tree, ast.Call)
        transform = self.transform(self.tree)
        if transform and transform.basis:
            return transform.basis.columns(x)
        return as_matrix(self.evaluate(self.tree, (self.tree.args[0], x)))

    @cached_property
    def variables(self) -> dict[str, ast.expr]:
        """The data columns that the code reads, by name."""
        found = uses(self.tree, self.variable)
        return {
            name: path[-1] for name, path in found if not any(map(self._is_option, path, path[1:]))
        }

    @property
    def sole_variable(self) -> str | None:
        return next(iter(self.variables)) if len(self.variables) == 1 else None

    def _is_option(self, call: ast.AST, argument: ast.AST) -> bool:
        """Tell whether an argument gives knots, levels or groups, and so is no variable."""
        if not (isinstance(call, ast.Call) and call.args and argument is not call.args[0]):
            return False
        is_margin = isinstance(argument, ast.Call) and self.transform(
            argument
        )  # of a tensor product
        return bool(is_C(call) or self.transform(call)) and not is_margin

    def variable(self, node: ast.expr) -> str | None:
        """Return the name of the data column that `node` is, if it is one."""
        if node not in self._names:
            self._names[node] = self._column_name(node)
        return self._names[node]

    def _column_name(self, node: ast.expr) -> str | None:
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
    """Return a factor's value with one row an observation, and dates in days."""
    if isinstance(value, dict):
        value = np.column_stack(list(value.values()))
    array = np.asarray(in_days(value), dtype=float)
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
