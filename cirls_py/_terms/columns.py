"""The terms of a design that has no formula: its columns, and on Dask its categorical columns."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._design.matrix import DesignMatrix
from .._utils.typing import Array
from .factors import Coding, Factor
from .layout import Product, Term

# For each categorical column, its type and the design's columns that code it: one for each level,
# or for each but the first.
Categories = Mapping[str, tuple[pd.CategoricalDtype, Sequence[int]]]


class _Column(Factor):
    """Without data, the column is taken to run from 0 to 1."""

    width = 1

    def __init__(self, name: str, design: DesignMatrix | None, column: int) -> None:
        super().__init__(name, ast.Name("x"), None, 2 if design is None else design.shape[0], None)
        self.variables = {name: self.tree}
        self._design = design
        self._column = column

    def _evaluate(self, code: str, names: dict[str, Any]) -> Any:
        if names:
            return names[code]
        return np.array([0.0, 1.0]) if self._design is None else self._design.column(self._column)


class _CategoricalColumn(Factor):
    """It has one row for each level, whose `totals` of weight are known once data are read."""

    def __init__(
        self, name: str, dtype: pd.CategoricalDtype, width: int, totals: Array | None
    ) -> None:
        super().__init__(name, ast.Name("x"), list(dtype.categories), len(dtype.categories), None)
        self.variables = {name: self.tree}
        self.width = width
        self._dtype = dtype
        self._totals = totals

    def _evaluate(self, code: str, names: dict[str, Any]) -> Any:
        return pd.Categorical(self._dtype.categories, dtype=self._dtype)

    def contrasts(self, coding: Coding) -> Array:
        return np.eye(self._length)[:, self._length - self.width :]

    def level_totals(self) -> Array:
        return np.ones(self._length) if self._totals is None else np.asarray(self._totals)


def column_terms(
    names: Sequence[str],
    design: DesignMatrix | None,
    categories: Categories,
    weights: Mapping[str, Array],
) -> list[Term]:
    """Return a term for each categorical column, and for each other column of the design."""
    coded = {j for _, columns in categories.values() for j in columns}
    width = len(names) if design is None else design.shape[1]
    terms = [_term(_Column(names[j], design, j), [j]) for j in range(width) if j not in coded]
    for name, (dtype, columns) in categories.items():
        factor = _CategoricalColumn(name, dtype, len(columns), weights.get(name))
        terms.append(_term(factor, columns))
    return terms


def _term(factor: Factor, columns: Sequence[int]) -> Term:
    return Term(factor.code, columns, [factor], [Product([factor], [None])])
