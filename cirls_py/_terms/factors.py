"""The operands of a model's terms, described in the same way whichever engine built them."""

from __future__ import annotations

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._bases import BASES
from .._bases.basis import Basis, EngineCall
from .._bases.piecewise import CANCELLATION
from .._design.products import Operand
from .._formula.operands import in_days
from .._formula.syntax import uses
from .._utils.errors import ConstraintError, quiet
from .._utils.typing import Array

# How a factor enters a term, in its engine's own form, which only that factor's methods read.
Coding: TypeAlias = object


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
    `operand` gives the values that the fit found for a code, if they were kept.
    """

    def __init__(
        self,
        code: str,
        tree: ast.expr,
        levels: Sequence[Hashable] | None,
        length: int,
        rows: Array | None,
        operand: Callable[[str], Operand | None] = lambda code: None,
    ) -> None:
        self.code = code
        self.tree = tree
        self.levels = levels
        self.rows = slice(None) if rows is None else rows
        self._length = length
        self._operand = operand
        self._names: dict[ast.AST, str | None] = {}
        self._bases: dict[ast.Call, Basis | None] = {}

    @abstractmethod
    def _evaluate(self, code: str, names: dict[str, Any]) -> Any:
        """Evaluate code in the formula's namespace, with some more names."""

    def transform(self, call: ast.Call) -> Transform | None:
        """Identify a call that remembers the data."""
        return None

    def basis(self, node: ast.AST) -> Basis | None:
        """Return the registered basis that a call computes from its first argument."""
        if not (isinstance(node, ast.Call) and node.args):
            return None
        if node not in self._bases:
            self._bases[node] = self._find_basis(node)
        return self._bases[node]

    def _find_basis(self, call: ast.Call) -> Basis | None:
        transform = self.transform(call)
        if transform is None:
            return None
        if transform.basis is not None:
            return transform.basis
        return self._adopted(call, transform) if self.is_column(call.args[0]) else None

    def _adopted(self, call: ast.Call, transform: Transform) -> Basis | None:
        fitted = EngineCall(
            np.array(transform.knots, dtype=float),
            lambda x: as_matrix(self.evaluate(call, (call.args[0], x))),
            partial(self.argument, call),
            lambda: self.numbers(call.args[0]),
        )
        for kind in BASES:
            if transform.name in kind.engine_names:
                return kind.adopt(fitted)
        return None

    @cached_property
    def bases(self) -> list[Basis]:
        found = [self.basis(node) for node in ast.walk(self.tree)]
        return [basis for basis in found if basis is not None]

    @property
    def periodic_basis(self) -> Basis | None:
        """The periodic spline that the factor is, if it is one."""
        basis = self.basis(self.tree)
        return basis if basis is not None and basis.one_period() is not None else None

    @property
    def basis_argument(self) -> ast.expr | None:
        """The part of the code of which the factor is a basis, if it is one."""
        tree = self.tree
        return tree.args[0] if isinstance(tree, ast.Call) and self.basis(tree) else None

    @property
    def categories(self) -> ast.expr:
        """The code without the ``C(...)`` around it."""
        tree = self.tree
        return tree.args[0] if isinstance(tree, ast.Call) and is_C(tree) and tree.args else tree

    @property
    def is_direct(self) -> bool:
        """Whether it is categorical, and its levels are its variable's own values."""
        return self.levels is not None and self.variable(self.categories) is not None

    @cached_property
    def is_ordered(self) -> bool:
        """Whether its values are an ordered ``Categorical``."""
        dtype = getattr(self.evaluate(self.categories), "dtype", None)
        return bool(getattr(dtype, "ordered", False))

    @property
    def lists_levels(self) -> bool:
        """Whether it is written as ``C(g, levels=...)``."""
        tree = self.tree
        if not (isinstance(tree, ast.Call) and is_C(tree)):
            return False
        return self.argument(tree, "levels", 2) is not None

    def level_totals(self) -> Array:
        """Return the number of the model's rows at each level."""
        return np.bincount(self.values + 1, minlength=len(self.levels or ()) + 1)[1:]

    @cached_property
    def occupied(self) -> Array:
        """Which of the levels have rows."""
        totals = self.level_totals()
        return totals > CANCELLATION * totals.sum()

    @cached_property
    def width(self) -> int:
        """The number of a numeric factor's own columns."""
        return self.values_in(np.arange(1)).shape[1]

    def kept_columns(self, coding: Coding) -> Array:
        """Return the numbers of a numeric factor's columns that enter a term."""
        return np.arange(self.width)

    def contrasts(self, coding: Coding) -> Array:
        """Return a categorical factor's columns, one row a level."""
        raise NotImplementedError

    def evaluate(self, node: ast.expr, substitute: tuple[ast.expr, Any] | None = None) -> Any:
        """Return the value of a part of the code, as the formula saw it.

        `substitute` is a variable or another part, and a value to take its place.
        """
        names: dict[str, Any] = {}

        def named(value: Any) -> ast.Name:
            name = f"_cirls_value_{len(names)}"
            names[name] = value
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
            transform = self.transform(part) if isinstance(part, ast.Call) else None
            if transform:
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

    def is_same(self, node: ast.AST, other: ast.expr) -> bool:
        """Tell whether two nodes are one, or name the same variable."""
        if node is other:
            return True
        name = self.variable(node)
        return name is not None and name == self.variable(other)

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
        return self.in_every_row()[self.rows]

    def in_every_row(self) -> Array:
        """Return `values` in all the table's rows, evaluating only what the fit did not keep."""
        found = self._operand(self.code)
        if found is None:
            with quiet():
                return self.coded(self.evaluate(self.categories))
        if found.codes is None:
            return found.table
        if self.levels is not None:
            return found.codes
        return np.where(found.present()[:, None], found.toarray(), np.nan)

    def coded(self, value: Any) -> Array:
        """Return a value of the code as columns, or for a categorical factor as levels' codes."""
        return as_matrix(value) if self.levels is None else self.codes(value)

    def values_in(self, rows: Array) -> Array:
        """Return some rows of `values`; a basis is evaluated in those rows alone."""
        argument = self.basis_argument
        if argument is None:
            return self.values[rows]
        with quiet():
            return self._basis_at(self.numbers(argument)[rows, 0])

    def values_at(self, variable: ast.expr, x: Any) -> Array:
        """Return `values` for other values of the factor's variable."""
        argument = self.basis_argument
        if argument is not None:
            return self._basis_at(as_matrix(self.evaluate(argument, (variable, x)))[:, 0])
        found = self.evaluate(self.categories, (variable, x))
        if self.levels is None:
            return as_matrix(found)
        codes = self.codes(found)
        if (codes < 0).any():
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
        variables = {}
        for name, path in uses(self.tree, self.variable):
            node = path[-1]
            if isinstance(node, ast.expr) and not any(map(self._is_option, path, path[1:])):
                variables[name] = node
        return variables

    @property
    def sole_variable(self) -> str | None:
        return next(iter(self.variables)) if len(self.variables) == 1 else None

    def _is_option(self, call: ast.AST, argument: ast.AST) -> bool:
        """Tell whether an argument gives knots, levels or groups, and so is no variable."""
        if not (isinstance(call, ast.Call) and call.args and argument is not call.args[0]):
            return False
        if isinstance(argument, ast.Call) and self.transform(argument):
            return False  # a margin of a tensor product
        return is_C(call) or self.transform(call) is not None

    def variable(self, node: ast.AST) -> str | None:
        """Return the name of the data column that `node` is, if it is one."""
        if node not in self._names:
            self._names[node] = self._column_name(node)
        return self._names[node]

    def _column_name(self, node: ast.AST) -> str | None:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return name
            case (
                ast.Name()
                | ast.Attribute(value=ast.Name())
                | ast.Subscript(value=ast.Name(), slice=ast.Constant() | ast.Tuple())
            ):
                if self._has_value_for_each_row(node):
                    return node.id if isinstance(node, ast.Name) else ast.unparse(node)
        return None

    def _has_value_for_each_row(self, node: ast.expr) -> bool:
        try:
            value = self.evaluate(node)
        except ConstraintError:
            return False
        if isinstance(node, ast.Name) and isinstance(value, list | tuple):
            return len(value) == self._length
        shape = getattr(value, "shape", None)
        return isinstance(shape, tuple) and shape[:1] == (self._length,)


def is_C(node: ast.AST) -> bool:
    """Tell whether the node is a call of ``C``, which marks a factor."""
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "C"


def as_matrix(value: Any) -> Array:
    """Return a factor's value with one row an observation, and dates in days."""
    if isinstance(value, dict):
        value = np.column_stack(list(value.values()))
    array = np.asarray(in_days(value), dtype=float)
    return array[:, None] if array.ndim == 1 else array
