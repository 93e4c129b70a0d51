"""Facts about a design matrix, found without a copy of it and whatever its columns' units."""

from typing import Any

import numpy as np

from .._utils.typing import Array

_BLOCK_CELLS = 1 << 18


def column_sums(matrix: Array) -> Array:
    """Sum the columns in one read. A NaN or an infinity shows in its column's sum."""
    return np.einsum("ij->j", matrix)  # faster than sum(0), and silent about inf - inf


def constant_columns(exog: Array, sums: Array) -> list[int]:
    """Return the columns that hold one value; only those whose mean allows it are read."""
    return [
        j
        for j, (total, first) in enumerate(zip(sums.tolist(), exog[0].tolist()))
        if abs(total / len(exog) - first) <= 1e-6 * abs(first)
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
        gram.flat[:: p + 1] += 1e-12
        coefs = np.linalg.solve(gram, column_sums(rows) / norms) / norms
        if np.abs(rows @ coefs - 1).max() > 1e-6:
            return False
        if np.abs(exog @ coefs - 1).max() <= 1e-6:
            break
    return True


def rank(exog: Array, used: Array) -> int:
    """Return the rank of the rows marked as used, with the columns scaled to unit length."""
    n, p = exog.shape
    size = max(4 * p, _BLOCK_CELLS // p)
    blocks = [slice(start, start + size) for start in range(0, n, size)]
    gram = np.zeros((p, p))
    for block in blocks:
        rows = exog[block][used[block]]
        gram += rows.T @ rows
    gram, norms = _unit_gram(gram)
    if np.linalg.eigvalsh(gram)[0] > 1e-10 * p:
        return p
    # The Gram matrix has lost half the digits, so a doubtful case needs a QR factor.
    factor: Any = np.zeros((1, p))
    for block in blocks:
        factor = np.linalg.qr(np.vstack([factor, exog[block][used[block]] / norms]), mode="r")
    return int(np.linalg.matrix_rank(factor, tol=1e-13 * p))


def _unit_gram(gram: Array) -> tuple[Array, Array]:
    norms = np.sqrt(gram.diagonal())
    norms[norms == 0] = 1.0
    return gram / norms / norms[:, None], norms
