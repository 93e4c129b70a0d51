"""Small dense factorisations whose verdicts do not depend on the columns' units."""

from math import e, inf, prod, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.lapack import dpocon, dpotrf, dpstrf

from .typing import Array

EPS = float(np.finfo(float).eps)
# A functional is unidentified if more than this share of its length lies in the unidentified
# directions, which are known to half the digits only.
UNIDENTIFIED_PART = 1e-7
# How far a user's symmetric matrix may be from its transpose, on the scale of correlations.
_ASYMMETRY = 1e-7
# Above this determinant of their correlations, columns count as nearly orthogonal.
_NEARLY_ORTHOGONAL = 0.01
# A row of an orthonormal basis that is shorter than this is zero but for rounding.
_ZERO_LENGTH = 1e-12


class RidgedRoot(NamedTuple):
    """The upper root of a matrix plus `ridge` times its diagonal, and its condition number."""

    root: Array
    cond: float
    ridge: float


def largest(values: Array) -> float:
    """Return a vector's maximum, or its NaN; on short ones, several times as fast as `max`."""
    return float(values[values.argmax()])


def column_lengths(matrix: Array) -> Array:
    """Return the Euclidean length of each column, without a temporary of the matrix's size."""
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def is_symmetric(matrix: Array) -> bool:
    """Say whether a finite square matrix is symmetric but for rounding, whatever its units."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    return not (np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(size, size)).any()


def cholesky(gram: Array) -> tuple[Array, float]:
    """Return the upper root of a symmetric matrix, of which only the upper triangle is read.

    The second value estimates the condition number of the root with unit columns. It is
    infinite if the matrix is not positive definite.
    """
    root, failed = dpotrf(gram)
    if failed:
        return root, inf
    # The least eigenvalue of a correlation matrix exceeds its determinant over e. For nearly
    # orthogonal columns that bound is sharp enough, and cheaper than the estimate.
    diagonal = gram.diagonal()
    determinant = prod((root.diagonal() ** 2 / diagonal).tolist())
    if determinant > _NEARLY_ORTHOGONAL:
        return root, sqrt(e / determinant)
    return root, condition(root, np.sqrt(diagonal))


def semidefinite_root(matrix: Array, worst: float = inf) -> RidgedRoot | None:
    """Return `cholesky` of a matrix plus the least share of its diagonal that rounding calls for.

    That share is zero below the `worst` condition number. None means that the matrix is
    indefinite beyond rounding.
    """
    root, cond = cholesky(matrix)
    if cond < worst:
        return RidgedRoot(root, cond, 0.0)
    diagonal = matrix.diagonal()
    diagonal = np.where(diagonal == 0, diagonal.max() or 1.0, diagonal)
    for share in len(matrix) * EPS * 4.0 ** np.arange(6):
        root, cond = cholesky(matrix + np.diag(share * diagonal))
        if cond < inf:
            return RidgedRoot(root, cond, share)
    return None


def condition(root: Array, lengths: Array) -> float:
    """Estimate the condition number of an upper triangle, its columns divided by `lengths`."""
    if np.count_nonzero(lengths) < len(lengths):
        return inf
    # Given a norm of 1, LAPACK's reciprocal condition number estimates the least eigenvalue.
    least_eigenvalue, _ = dpocon(root / lengths, 1.0)
    return 1 / sqrt(least_eigenvalue) if least_eigenvalue > 0 else inf


def near_null_space(gram: Array, tol: float = 1e-11) -> Array:
    """Return columns that span the directions in which a Gram matrix of unit scale is below `tol`.

    Pivoted Cholesky keeps them as sparse as the dependence is.
    """
    factor, pivots, rank, _ = dpstrf(gram, tol=tol)
    independent = pivots[:rank] - 1  # LAPACK counts from 1
    dependent = pivots[rank:] - 1
    basis = np.zeros((len(gram), len(dependent)))
    basis[dependent] = np.eye(len(dependent))
    if 0 < rank < len(gram):
        basis[independent] = -solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    return np.where(np.abs(basis) > 100 * tol, basis, 0.0)


def row_space(rows: Array, tol: float = 1e-10) -> tuple[Array, Array]:
    """Return orthonormal columns that span the rows, and others that span the rest.

    The rows' coordinates in the first depend only on their angles, never on rounding.
    """
    length = np.linalg.norm(rows, axis=1)
    if not length.any():
        return np.empty((rows.shape[1], 0)), np.eye(rows.shape[1])
    # Slightly unequal lengths keep rounding from deciding the order of the pivots.
    untied = length * np.linspace(1, 1.01, len(rows))
    Q, R, _ = qr((rows[length > 0] / untied[length > 0, None]).T, pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > tol)
    return Q[:, :rank] * np.sign(R.diagonal()[:rank]), Q[:, rank:]


class Restricted(NamedTuple):
    """Whitened directions that leave some rows unchanged.

    Attributes
    ----------
    factor : ndarray
        F, with ``rows @ F == 0``.
    image : ndarray
        ``root @ F``, which is orthonormal.
    held : ndarray
        Orthonormal columns that span ``rows / scale``.
    """

    factor: Array
    image: Array
    held: Array


def restricted(root: Array, rows: Array, scale: Array) -> Restricted:
    """Whiten the directions that leave `rows` unchanged, in the metric ``|root @ d|``.

    Working from the rows' null space keeps them exact however ill conditioned the root is.
    """
    if not len(rows):
        identity = np.eye(len(root))
        return Restricted(solve_triangular(root, identity), identity, identity[:, :0])
    held, rest = row_space(rows / scale)
    rest[np.linalg.norm(rest, axis=1) < _ZERO_LENGTH] = 0.0
    rest /= scale[:, None]
    if not rest.size:
        return Restricted(rest, rest, held)
    image, triangle = np.linalg.qr(root @ rest)
    return Restricted(solve_triangular(triangle, rest.T, trans="T").T, image, held)


def triangular_factor(matrix: Array) -> Array:
    """Return the R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def damped(root: Array, target: Array, cond: float) -> tuple[Array, Array]:
    """Add to ``|root @ move - target|`` the ridge that keeps its condition number under `cond`."""
    width = len(target)
    ridge = np.diag(np.linalg.norm(root, axis=0)) * (sqrt(width) / cond)
    whole = triangular_factor(np.block([[root, target[:, None]], [ridge, np.zeros((width, 1))]]))
    return np.asfortranarray(whole[:width, :width]), whole[:width, width]


def read_only(values: Array) -> Array:
    """Return a view through which the values cannot be changed."""
    view = values.view()
    view.flags.writeable = False
    return view
