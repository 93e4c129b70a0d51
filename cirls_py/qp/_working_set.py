"""An independent set of rows, with a QR factor that is updated as one enters or leaves."""

from math import sqrt

import numpy as np
from scipy.linalg import qr, qr_delete
from scipy.linalg.blas import dtrsv

from .._utils.typing import Array


def independent_rows(A: Array, tol: float = 1e-11) -> Array:
    """Return the indices of a largest independent set among rows of about unit length."""
    if not A.size:
        return np.empty(0, dtype=int)
    R, order = qr(A.T, mode="r", pivoting=True, check_finite=False)
    return order[: np.count_nonzero(np.abs(R.diagonal()) > tol)]


class WorkingSet:
    """Independent unit rows ``B = A[rows]``, held as ``B.T = Q @ R``.

    It starts from an independent subset of the given rows, in an order of its own.
    """

    def __init__(self, A: Array, rows: Array | None = None) -> None:
        self.A = A
        self.rows: Array = np.empty(0, dtype=int)
        self._basis = np.empty((A.shape[1], min(A.shape)), order="F")
        self.R: Array = np.empty((0, 0), order="F")
        if rows is not None and len(rows):
            Q, R, order = qr(A[rows].T, mode="economic", pivoting=True, check_finite=False)
            size = np.count_nonzero(np.abs(R.diagonal()) > 1e-9)
            self.rows = np.asarray(rows)[order[:size]]
            self._store(Q, R)

    @property
    def Q(self) -> Array:
        return self._basis[:, : len(self.rows)]

    def solve(self, bounds: Array) -> tuple[Array, Array]:
        """Return the shortest `x` with ``B @ x = bounds``, and `w` with ``x = B.T @ w``."""
        coordinates = self._divide(bounds, transpose=True)
        return self.Q @ coordinates, self._divide(coordinates)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return `w` and a remainder orthogonal to the rows: ``vector = B.T @ w + remainder``."""
        coordinates, remainder = self._orthogonalise(vector)
        return self._divide(coordinates), remainder

    def representation(self, row: int) -> Array | None:
        """Return `w` with ``A[row] = B.T @ w``, or None if the row is independent of the set."""
        weights, remainder = self.split(self.A[row])
        full = len(self.rows) == self.A.shape[1]
        if full or sqrt(remainder @ remainder) <= 1e-13 + 4e-15 * np.abs(weights).sum():
            return weights
        return None

    def add(self, row: int) -> None:
        """Append a row that is independent of the set."""
        coordinates, remainder = self._orthogonalise(self.A[row])
        size, length = len(self.rows), sqrt(remainder @ remainder)
        R = np.zeros((size + 1, size + 1), order="F")
        R[:size, :size], R[:size, size], R[size, size] = self.R, coordinates, length
        self._basis[:, size] = remainder / length
        self.R, self.rows = R, np.append(self.rows, row)

    def remove(self, position: int) -> None:
        """Remove ``rows[position]``."""
        Q, R = self.Q, self.R
        if position < len(self.rows) - 1:
            Q, R = qr_delete(Q, R, position, which="col", overwrite_qr=True, check_finite=False)
        self.rows = np.delete(self.rows, position)
        self._store(Q, R)

    def _store(self, Q: Array, R: Array) -> None:
        size = len(self.rows)
        self._basis[:, :size] = Q[:, :size]
        self.R = np.asfortranarray(R[:size, :size])

    def _orthogonalise(self, vector: Array) -> tuple[Array, Array]:
        # Gram-Schmidt loses orthogonality for a nearly dependent vector; a second pass restores it.
        Q = self.Q
        first = vector @ Q
        remainder = vector - Q @ first
        second = remainder @ Q
        return first + second, remainder - Q @ second

    def _divide(self, vector: Array, transpose: bool = False) -> Array:
        return dtrsv(self.R, vector, trans=transpose) if len(vector) else vector
