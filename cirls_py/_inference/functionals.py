"""Products, lengths and limits of many linear functionals, each a row."""

import numpy as np
from scipy import sparse

from .._utils.typing import Array

# A sparse product pays on rows at least this wide, with at most this share of non-zeros.
_WIDE = 200
_SPARSE = 1 / 30


def row_lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def sparse_product(rows: Array, *matrices: Array) -> list[Array]:
    """Multiply the rows by each matrix, skipping their zeros where that pays."""
    if rows.shape[1] >= _WIDE and np.count_nonzero(rows) <= _SPARSE * rows.size:
        rows = sparse.csr_array(rows)
    return [rows @ matrix for matrix in matrices]


def holding(limits: Array, values: Array) -> Array:
    """Widen intervals to hold these values; NaN stays NaN."""
    return np.column_stack([np.minimum(limits[:, 0], values), np.maximum(limits[:, 1], values)])
