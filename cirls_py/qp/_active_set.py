"""Independent rows held at their bounds: their QR factor, and multipliers that keep their signs.

The dual backends share these updates, which are those of Goldfarb and Idnani (1983).
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, qr_delete
from scipy.linalg.blas import dtrsv

from .._utils.typing import Array
from ._problem import Infeasible, Problem

# A unit row's distance from the span of others: above which it adds to their rank, and above which
# it is safe in a first working set.
_RANK_DISTANCE = 1e-11
_START_DISTANCE = 1e-9
# The rounding error of that distance: a constant, and a share of the weights that combine the rows.
_DISTANCE_ERROR = 1e-13
_DISTANCE_ERROR_PER_WEIGHT = 4e-15
# A weight below this share of the largest is rounding.
_NEGLIGIBLE_WEIGHT = 1e-13


def independent_rows(A: Array) -> Array:
    """Return the indices of a largest independent set among rows of about unit length."""
    if not A.size:
        return np.empty(0, dtype=int)
    R, order = qr(A.T, mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(R.diagonal()) > _RANK_DISTANCE)
    return order[:rank]


def admissible(problem: Problem, lagrange: Array | None) -> Array:
    """Return a copy of the multipliers, with zero for each that names a missing bound."""
    if lagrange is None:
        return np.zeros(len(problem.A))
    bound = np.where(lagrange > 0, problem.lb, problem.ub)
    return np.where(np.isfinite(bound), lagrange, 0.0)


class FacePoint(NamedTuple):
    """A face's point nearest the origin, and the multipliers of the rows that make the face."""

    x: Array
    lagrange: Array


class WorkingSet:
    """Independent unit rows ``B = A[rows]``, held as ``B.T = Q @ R``.

    It starts from an independent subset of the given rows, in an order of its own.
    """

    def __init__(self, A: Array, rows: Array) -> None:
        self.A = A
        self.rows: Array = np.empty(0, dtype=int)
        self._basis = np.empty((A.shape[1], min(A.shape)), order="F")
        self.R: Array = np.empty((0, 0), order="F")
        if len(rows):
            Q, R, order = qr(A[rows].T, mode="economic", pivoting=True, check_finite=False)
            size = np.count_nonzero(np.abs(R.diagonal()) > _START_DISTANCE)
            self.rows = rows[order[:size]]
            self._store(Q, R)

    @property
    def Q(self) -> Array:
        return self._basis[:, : len(self.rows)]

    def solve(self, bounds: Array) -> FacePoint:
        """Return the shortest `x` with ``B @ x = bounds``, which is ``B.T @ lagrange``."""
        coordinates = self._divide(bounds, transpose=True)
        return FacePoint(self.Q @ coordinates, self._divide(coordinates))

    def representation(self, row: int) -> Array | None:
        """Return `w` with ``A[row] = B.T @ w``, or None if the row is independent of the set."""
        coordinates, remainder = self._orthogonalise(self.A[row])
        weights = self._divide(coordinates)
        spans_space = len(self.rows) == self.A.shape[1]
        error = _DISTANCE_ERROR + _DISTANCE_ERROR_PER_WEIGHT * np.abs(weights).sum()
        if spans_space or sqrt(remainder @ remainder) <= error:
            return weights
        return None

    def add(self, row: int) -> None:
        """Append a row that is independent of the set."""
        coordinates, remainder = self._orthogonalise(self.A[row])
        size = len(self.rows)
        length = sqrt(remainder @ remainder)
        R = np.zeros((size + 1, size + 1), order="F")
        R[:size, :size] = self.R
        R[:size, size] = coordinates
        R[size, size] = length
        self.R = R
        self._basis[:, size] = remainder / length
        self.rows = np.append(self.rows, row)

    def remove(self, position: int) -> None:
        """Remove ``rows[position]``."""
        Q = self.Q
        R = self.R
        if position < len(self.rows) - 1:
            Q, R = qr_delete(Q, R, position, which="col", overwrite_qr=True, check_finite=False)
        self.rows = np.delete(self.rows, position)
        self._store(Q, R)

    def _store(self, Q: Array, R: Array) -> None:
        size = len(self.rows)
        self._basis[:, :size] = Q[:, :size]
        self.R = np.asfortranarray(R[:size, :size])

    def _orthogonalise(self, vector: Array) -> tuple[Array, Array]:
        """Return a vector's coordinates in `Q`, and the remainder that is orthogonal to `Q`."""
        # Gram-Schmidt loses orthogonality for a nearly dependent vector; a second pass restores it.
        Q = self.Q
        first = vector @ Q
        remainder = vector - Q @ first
        second = remainder @ Q
        return first + second, remainder - Q @ second

    def _divide(self, vector: Array, transpose: bool = False) -> Array:
        return dtrsv(self.R, vector, trans=transpose) if len(vector) else vector


class ActiveSet:
    """A working set with multipliers; `side` is +1 at a row's lower bound and -1 at its upper."""

    def __init__(self, problem: Problem, rows: Array, lagrange: Array) -> None:
        self.problem = problem
        self.work = WorkingSet(problem.A, rows)
        self.lagrange = np.zeros(len(lagrange))
        self.lagrange[self.work.rows] = lagrange[self.work.rows]
        self.side = np.where(lagrange < 0, -1.0, 1.0)
        self.is_inequality = problem.lb != problem.ub

    def bounds(self, rows: Array | int) -> Array:
        return np.where(self.side[rows] > 0, self.problem.lb[rows], self.problem.ub[rows])

    def nearest(self) -> FacePoint:
        return self.work.solve(self.bounds(self.work.rows))

    def approach(self) -> Array | None:
        """Move the multipliers to those of `nearest`; return it, or None if a row drops first."""
        rows = self.work.rows
        x, target = self.nearest()
        if self.move(target - self.lagrange[rows], limit=1.0) < 1.0:
            return None
        wrong_sign = self.is_inequality[rows] & (self.side[rows] * target < 0)
        self.lagrange[rows] = np.where(wrong_sign, 0.0, target)
        return x

    def move(self, change: Array, limit: float) -> float:
        """Add up to `limit` times `change`; stop at, and drop, a multiplier that reaches zero."""
        rows = self.work.rows
        falling = (self.is_inequality[rows] & (self.side[rows] * change < 0)).nonzero()[0]
        steps_to_zero = np.abs(self.lagrange[rows[falling]] / change[falling])
        step = min(steps_to_zero.min(initial=np.inf), limit)
        if step < np.inf:
            self.lagrange[rows] += step * change
        if step < limit:
            self.drop(rows[falling[steps_to_zero.argmin()]])
        return step

    def drop(self, row: int) -> None:
        self.lagrange[row] = 0.0
        self.work.remove(int((self.work.rows == row).argmax()))

    def enter(self, row: int, optional: bool = False) -> None:
        """Add a row, trading multipliers without moving their point if it depends on the set.

        A dependent row takes over from a row of the set; if none can give way, they contradict
        it. If `optional`, one that the face satisfies hands its multiplier to the set instead.
        """
        side = self.side[row]
        while True:
            weights = self.work.representation(row)
            if weights is None:
                self.work.add(row)
                return
            weights[np.abs(weights) < _NEGLIGIBLE_WEIGHT * np.abs(weights).max()] = 0.0
            if optional and self._satisfies(row):
                self.lagrange[row] -= side * self.move(side * weights, abs(self.lagrange[row]))
                if not self.lagrange[row]:
                    return
                continue
            step = self.move(-side * weights, limit=np.inf)
            if not step < np.inf:
                farkas_weights = np.zeros(len(self.side))
                farkas_weights[self.work.rows] = -side * weights
                farkas_weights[row] = side
                raise Infeasible(farkas_weights)
            self.lagrange[row] += side * step

    def _satisfies(self, row: int) -> bool:
        x = self.nearest().x
        shortfall = self.side[row] * (self.bounds(row) - self.problem.A[row] @ x)
        return bool(shortfall <= self.problem.tolerance(x)[row])
