"""Facts about a design matrix, found without a copy of it and whatever its columns' units."""

import numpy as np

from .._utils.typing import Array
from .matrix import DesignMatrix, chunked_gram, dense_chunks
from .qr import weighted_factor

# A constant column's mean, or a combination that is constant, is off by far less than this share.
_CONSTANT_TOLERANCE = 1e-6
# Added to a unit-diagonal Gram matrix, so that it can be solved when columns repeat.
_GRAM_RIDGE = 1e-12
# For each unit column: a Gram eigenvalue above this proves full rank, far beyond rounding.
_CLEAR_EIGENVALUE = 1e-10
# For each unit column: a singular value below this is rounding.
_ZERO_SINGULAR_VALUE = 1e-13


@np.errstate(invalid="ignore", over="ignore")
def column_sums(design: DesignMatrix) -> Array:
    """Sum the columns in one read. A NaN or an infinity shows in its column's sum."""
    return design.rmatvec(np.ones(design.shape[0]))


@np.errstate(invalid="ignore", over="ignore")
def missing_rows(design: DesignMatrix) -> Array:
    """Mark the rows that hold a NaN. Only those whose sum is NaN are read a second time."""
    missing = np.isnan(design.matvec(np.ones(design.shape[1])))
    suspects = np.flatnonzero(missing)
    for part in dense_chunks((len(suspects), design.shape[1])):
        missing[suspects[part]] = np.isnan(design.take(suspects[part]).toarray()).any(axis=1)
    return missing


def constant_columns(design: DesignMatrix, sums: Array, zeros: bool = True) -> dict[int, float]:
    """Return the value of each column that has only one, be it 0 only if `zeros`.

    Only the columns whose mean allows it are read.
    """
    firsts = design.take(slice(1)).toarray()[0].tolist()
    constants = {}
    for j, (total, first) in enumerate(zip(sums.tolist(), firsts)):
        if first == 0 and not zeros:
            continue
        mean_is_first = abs(total / design.shape[0] - first) <= _CONSTANT_TOLERANCE * abs(first)
        if mean_is_first and not np.count_nonzero(design.column(j) != first):
            constants[j] = first
    return constants


def default_names(width: int, constants: list[int]) -> list[str]:
    """Return statsmodels' names for the columns of an array, given the constant ones."""
    names = [f"x{j + 1}" for j in range(width)]
    if constants:
        names.pop()
        names.insert(constants[0], "const")
    return names


def spans_constant(design: DesignMatrix) -> bool:
    """Tell whether some combination of the columns is constant, as a full set of dummies is."""
    n, p = design.shape
    # A sample of the rows nearly always settles it, either way.
    for rows in (design.take(slice(None, None, max(1, n // (8 * p)))), design):
        gram, norms = _unit_gram(rows.gram())
        gram.flat[:: p + 1] += _GRAM_RIDGE
        coefs = np.linalg.solve(gram, column_sums(rows) / norms) / norms
        if np.abs(rows.matvec(coefs) - 1).max() > _CONSTANT_TOLERANCE:
            return False
        if np.abs(design.matvec(coefs) - 1).max() <= _CONSTANT_TOLERANCE:
            break
    return True


def rank(design: DesignMatrix, used: Array) -> int:
    """Return the rank of the rows marked as used, with the columns scaled to unit length."""
    p = design.shape[1]
    weights = used.astype(float)
    gram, norms = _unit_gram(chunked_gram(design, weights))
    filled = np.flatnonzero(gram.diagonal())  # a level with no rows leaves a column of zeros
    if (np.linalg.eigvalsh(gram[np.ix_(filled, filled)]) > _CLEAR_EIGENVALUE * p).all():
        return len(filled)
    # The Gram matrix has lost half the digits, so a doubtful case needs a QR factor.
    factor = weighted_factor(design, weights, np.zeros(len(used)))[:, :p] / norms
    return int(np.linalg.matrix_rank(factor, tol=_ZERO_SINGULAR_VALUE * p))


def _unit_gram(gram: Array) -> tuple[Array, Array]:
    """Return the Gram matrix of the columns scaled to unit length, and their lengths."""
    norms = np.sqrt(gram.diagonal())
    norms[norms == 0] = 1.0
    return gram / norms / norms[:, None], norms
