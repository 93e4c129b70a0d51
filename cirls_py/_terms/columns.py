"""The terms of a design that has no formula: its columns, and on Dask its categorical columns."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._design.matrix import DesignMatrix
from .._utils.typing import Array
from .factors import Factor, Product, Term

# For each categorical column, its type and the design's columns that code it: one for each level,
# or for each but the first.
Categories = Mapping[str, tuple[pd.CategoricalDtype, Sequence[int]]]


class _Column(Factor):
    """Without data, the column is taken to run from 0 to 1."""

    width = 1

    def __init__(self, name: str, design: DesignMatrix | None, column: int) -> None:
        super().__init__(name, ast.Name("x"), None, 2 if design is None else design.shape[0], None)
        self._design, self._column = design, column
        self.variables = {name: self.tree}

    def _evaluate(self, code: str, names: dict[str, Any]) -> Any:
        if names:
            return names[code]
        return np.array([0.0, 1.0]) if self._design is None else self._design.column(self._column)


class _CategoricalColumn(Factor):
    def __init__(self, name: str, dtype: pd.CategoricalDtype) -> None:
        super().__init__(name, ast.Name("x"), list(dtype.categories), len(dtype.categories), None)
        self._dtype, self.variables = dtype, {name: self.tree}

    def _evaluate(self, code: str, names: dict[str, Any]) -> Any:
        return pd.Categorical(self._dtype.categories, dtype=self._dtype)

    def contrasts(self, coding: int) -> Array:
        return np.eye(self._length)[:, self._length - coding :]


def column_terms(
    names: Sequence[str], design: DesignMatrix | None, categories: Categories
) -> list[Term]:
    """Return a term for each categorical column, and for each other column of the design."""
    coded = {j for _, columns in categories.values() for j in columns}
    factors: list[tuple[Factor, Sequence[int], int]] = [
        *((_Column(name, design, j), [j], 0) for j, name in enumerate(names) if j not in coded),
        *(
            (_CategoricalColumn(name, dtype), own, len(own))
            for name, (dtype, own) in categories.items()
        ),
    ]
    return [Term(f.code, own, [f], [Product([f], [coding])]) for f, own, coding in factors]
