"""Code the categorical columns of a Dask DataFrame as factors, a partition at a time."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family

from .._data.checks import NonFiniteError
from .._data.convert import LabelledDesign
from .._design.matrix import DenseMatrix, DesignMatrix, with_missing_rows
from .._design.products import Interaction, Operand, assemble
from .._formula.operands import FactorCodes, coded
from .._terms.lookup import ModelTerms
from .._utils.errors import listing
from .._utils.limits import require_few_coefficients
from .._utils.typing import Array
from .._validation.numbers import as_floats

# By the name of its column, each factor's type and the positions of its coefficients. One with
# fewer coefficients than levels has its first level as the reference.
Factors = dict[Any, tuple[pd.CategoricalDtype, list[int]]]


def find_factors(meta: Any, intercept: bool) -> Factors:
    """Place the factors among the columns. With no intercept, the first keeps all its levels."""
    factors: Factors = {}
    if not isinstance(meta, pd.Series | pd.DataFrame):
        return factors
    first = 0
    for name, dtype in pd.DataFrame(meta).dtypes.items():
        width = 1
        if isinstance(dtype, pd.CategoricalDtype):
            width = len(dtype.categories)
            require_few_coefficients(
                width,
                f"Column {name!r} of exog, with one for each category,",
                "Merge the rare categories, or leave the column out and pass it as absorb=.",
            )
            if intercept or factors:
                width -= 1
            factors[name] = dtype, list(range(first, first + width))
        first += width
    return factors


def coefficient_names(columns: list[Any], factors: Factors) -> list[Any]:
    """Return the names that a formula would give."""
    names = []
    for name in columns:
        if name not in factors:
            names.append(name)
            continue
        dtype, positions = factors[name]
        skipped = len(dtype.categories) - len(positions)
        prefix = "T." if skipped else ""
        names += [f"{name}[{prefix}{level}]" for level in dtype.categories[skipped:]]
    return names


def model_terms(
    names: list[Any],
    factors: Factors,
    family: Family,
    weights: dict[str, Array] | None = None,
    extremes: Array | None = None,
) -> ModelTerms:
    """Return the terms that constraints and effects refer to: the factors and the other columns.

    `extremes` has the least and the greatest value of each column, and stands in for the design.
    """
    categories = {str(name): factor for name, factor in factors.items()}
    return ModelTerms(
        [str(name) for name in names],
        None if extremes is None else DenseMatrix(extremes),
        link=family.link,
        categories=categories,
        weights=weights or {},
    )


def column_extremes(design: DesignMatrix, factors: Factors) -> Array:
    """Return each column's least and greatest value, which for a level's are taken as 0 and 1."""
    extremes = np.outer([0.0, 1.0], np.ones(design.shape[1]))
    of_levels = {j for _, positions in factors.values() for j in positions}
    for j in set(range(design.shape[1])) - of_levels:
        column = design.column(j)
        extremes[0, j] = column.min()
        extremes[1, j] = column.max()
    return extremes


def level_totals(design: DesignMatrix, factors: Factors, weights: Array) -> dict[str, Array]:
    """Return the sum of the rows' weights at each level of each factor."""
    if not factors:
        return {}
    sums = design.rmatvec(weights)
    totals = {}
    for name, (dtype, positions) in factors.items():
        by_level = sums[positions]
        if len(positions) < len(dtype.categories):
            at_reference = weights.sum() - by_level.sum()
            by_level = np.r_[at_reference, by_level]
        totals[str(name)] = by_level
    return totals


def coded_design(
    table: Any, factors: Factors, pooled: Collection[str] = (), missing: str = "drop"
) -> LabelledDesign:
    """Return a table's design, NaN in the rows that lack a level if `missing` is "drop"."""
    table = pd.DataFrame(table)
    operands = []
    complete = np.ones(len(table), dtype=bool)
    for name, column in table.items():
        what = f"Column {name!r} of exog"
        if name not in factors:
            operands.append(Operand(as_floats(column, what)[:, None]))
            continue
        dtype, positions = factors[name]
        levels = dtype.categories
        width = len(positions)
        codes = FactorCodes(what, column).positions(levels, complete, str(name) in pooled)
        if missing != "drop" and (codes < 0).any():
            raise NonFiniteError(
                f"{what} has missing values (NaN) in row "
                f"{listing(table.index[codes < 0].tolist(), 5)}. Fill them in, or pass "
                "missing='drop' to leave those rows out."
            )
        operands.append(coded(np.eye(len(levels), width, width - len(levels)), codes))
        complete = complete & (codes >= 0)
    design = assemble([Interaction([operand]) for operand in operands], complete)
    names = coefficient_names(list(table.columns), factors)
    return LabelledDesign(with_missing_rows(design, complete), names, table.index)
