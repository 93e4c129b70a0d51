"""Facts about a design matrix, found without a copy of it and whatever its columns' units."""

from typing import Any

import numpy as np

from .._utils.typing import Array
from .matrix import dense_chunks

# A constant column's mean, or a combination that is constant, is off by far less than this share.
_CONSTANT_TOLERANCE = 1e-6
# Added to a unit-diagonal Gram matrix, so that it can be solved when columns repeat.
_RIDGE = 1e-12
# For each unit column: a Gram eigenvalue above the first proves full rank, far beyond rounding,
# and a singular value below the second is rounding.
_CLEAR_EIGENVALUE, _ZERO_SINGULAR_VALUE = 1e-10, 1e-13


def column_sums(matrix: Array) -> Array:
    """Sum the columns in one read. A NaN or an infinity shows in its column's sum."""
    return np.einsum("ij->j", matrix)  # faster than sum(0), and silent about inf - inf


def constant_columns(exog: Array, sums: Array) -> list[int]:
    """Return the columns that hold one value; only those whose mean allows it are read."""
    return [
        j
        for j, (total, first) in enumerate(zip(sums.tolist(), exog[0].tolist()))
        if abs(total / len(exog) - first) <= _CONSTANT_TOLERANCE * abs(first)
        and not np.count_nonzero(exog[:, j] != first)
    ]


def default_names(width: int, constants: list[int]) -> list[str]:
    """Return statsmodels' names for the columns of an array, given the constant ones."""
    names = [f"x{j + 1}" for j in range(width - bool(constants))]
    if constants:
        names.insert(constants[0], "const")
    return names


def spans_constant(exog: Array) -> bool:
    """Tell whether some combination of the columns is constant, as a full set of dummies is."""
    n, p = exog.shape
    # A sample of the rows nearly always settles it, either way.
    for rows in (exog[:: max(1, n // (8 * p))], exog):
        gram, norms = _unit_gram(rows.T @ rows)
        gram.flat[:: p + 1] += _RIDGE
        coefs = np.linalg.solve(gram, column_sums(rows) / norms) / norms
        if np.abs(rows @ coefs - 1).max() > _CONSTANT_TOLERANCE:
            return False
        if np.abs(exog @ coefs - 1).max() <= _CONSTANT_TOLERANCE:
            break
    return True


def rank(exog: Array, used: Array) -> int:
    """Return the rank of the rows marked as used, with the columns scaled to unit length."""
    p, blocks = exog.shape[1], dense_chunks(exog.shape)
    gram = sum(rows.T @ rows for rows in (exog[block][used[block]] for block in blocks))
    gram, norms = _unit_gram(gram)
    if np.linalg.eigvalsh(gram)[0] > _CLEAR_EIGENVALUE * p:
        return p
    # The Gram matrix has lost half the digits, so a doubtful case needs a QR factor.
    factor: Any = np.zeros((1, p))
    for block in blocks:
        factor = np.linalg.qr(np.vstack([factor, exog[block][used[block]] / norms]), mode="r")
    return int(np.linalg.matrix_rank(factor, tol=_ZERO_SINGULAR_VALUE * p))


def _unit_gram(gram: Any) -> tuple[Array, Array]:
    norms = np.sqrt(gram.diagonal())
    norms[norms == 0] = 1.0
    return gram / norms / norms[:, None], norms
