"""A numeric variable, and its factors evaluated at other values than the data's."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._bases.piecewise import CANCELLATION
from .._bases.units import Units
from .._formula.syntax import uses
from .._utils.errors import ConstraintError, quiet
from .._utils.typing import Array
from .factors import Factor, as_matrix
from .layout import Layout

# Two evaluations of a function may differ by this share of a column's size, as sums reordered do.
_REPEATABLE = 1e-9
# The number of rows on which a reading or a new evaluation is checked against the model's columns.
CHECKED_ROWS = 500
_NUMBERS = ("floating", "integer", "mixed-integer-float", "boolean", "decimal")


@dataclass(frozen=True, eq=False)
class Variable:
    """The one thing of which some `factors` are functions: a data column, or a basis's argument."""

    name: str
    factors: Sequence[Factor]
    part: ast.expr | None = None  # a part of the one factor's code, if it is that

    def node(self, factor: Factor) -> ast.expr:
        return self.part or factor.variables.get(self.name) or factor.basis_argument or factor.tree

    @cached_property
    def given(self) -> Any:
        """Its values in every row of the table, as the formula saw them."""
        return self.factors[0].evaluate(self.node(self.factors[0]))

    @cached_property
    def units(self) -> Units:
        return Units.of(self.given)

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers or dates, and so can have a curve."""
        values = getattr(getattr(self.given, "dtype", None), "categories", self.given)
        return self.units.kind != "number" or infer_dtype(np.ravel(values)) in _NUMBERS

    @cached_property
    def _numbers(self) -> Array:
        """Its values in the model's rows: one column, or for exposure histories one a lag."""
        return as_matrix(self.given)[self.factors[0].rows]

    @property
    def x(self) -> Array:
        """A value for each of the model's rows, as a number."""
        return self._numbers[:, 0]

    @cached_property
    def range(self) -> tuple[float, float]:
        values = self._numbers
        low = float(np.nanmin(values))
        high = float(np.nanmax(values))
        if not high - low > CANCELLATION * max(-low, high):
            raise ConstraintError(
                f"{self.name} does not vary, so it has no shape; bound its coefficient."
            )
        return low, high

    @cached_property
    def sample(self) -> Array:
        """Some of the model's rows, with the lowest and the highest value."""
        rows = np.r_[np.nanargmin(self.x), np.nanargmax(self.x)]
        rows = np.r_[rows, 0 : len(self.x) : 1 + len(self.x) // CHECKED_ROWS]
        return rows[~np.isnan(self.x[rows])]

    def is_row_by_row(self, factor: Factor) -> bool:
        """Tell whether each row of a factor depends on that row's value alone, unlike a lag.

        Unless the code shows it, the test is that shuffling the values shuffles the rows alike.
        """
        if not all(basis.row_by_row for basis in factor.bases):
            return False
        paths = (path for _, path in uses(factor.tree, factor.variable))
        if all(_is_elementwise(factor, node) for path in paths for node in path[:-1]):
            return True
        order = np.random.default_rng(0).permutation(len(self.given))
        if isinstance(self.given, pd.Series | pd.DataFrame):
            shuffled = self.given.take(order).set_axis(self.given.index)
        else:
            shuffled = np.asarray(self.given)[order]
        try:
            with quiet():
                value = factor.evaluate(factor.categories, (self.node(factor), shuffled))
        except ConstraintError:
            return False
        expected = factor.in_every_row()[order]
        if factor.levels is not None:
            return np.array_equal(expected, factor.coded(value))
        return _agree(expected, factor.coded(value))

    def columns_in(self, layout: Layout, rows: Array) -> Array:
        """Return the factors' part of each column, in some of the model's rows."""
        parts = [layout.fill(factor, factor.values_in(rows)) for factor in self.factors]
        return np.prod(parts, axis=0)

    def columns_at(self, layout: Layout, x: Array) -> Array:
        """Return the same at new values, which are evaluated along with some of the data's."""
        known = self.sample
        values = self._as_given(np.r_[self.x[known], x])
        try:
            parts = [layout.fill(f, f.values_at(self.node(f), values)) for f in self.factors]
            columns = np.prod(parts, axis=0)
            if _agree(columns[: len(known)], self.columns_in(layout, known)):
                return columns[len(known) :]
            reason = "its columns depend on all the values at once"
        except ConstraintError as error:
            reason = str(error.__cause__ or error)
        raise ValueError(
            f"The effect of {self.name} is known only at its values in the data: {reason}"
        )

    def _as_given(self, x: Array) -> pd.Series | Array:
        """Return numbers in the type and the container in which the formula saw the variable."""
        values = self.units.labels(x)
        if np.asarray(self.given).dtype.kind in "iu" and (x % 1 == 0).all():
            values = values.astype(int)
        if isinstance(self.given, pd.Series):
            return pd.Series(values, name=self.given.name)
        return np.asarray(values)


def _is_elementwise(factor: Factor, node: ast.AST) -> bool:
    match node:
        case ast.BinOp(op=ast.MatMult()):
            return False
        case ast.BinOp() | ast.UnaryOp() | ast.Compare() | ast.Call(ast.Name("I" | "C")):
            return True
        case ast.Call(ast.Name() | ast.Attribute(ast.Name()) as callee):
            return bool(factor.basis(node)) or isinstance(factor.evaluate(callee), np.ufunc)
    return False


def _agree(a: Array, b: Array) -> bool:
    if a.shape != b.shape:
        return False
    size = np.where(np.isfinite(a), np.abs(a), 0.0).max(axis=0)
    with np.errstate(invalid="ignore"):
        close = np.abs(a - b) <= _REPEATABLE * size
    return bool((close | (a == b) | (np.isnan(a) & np.isnan(b))).all())
