"""A simplex method that answers, row after row, whether the other rows imply this one.

A half-space ``a @ x >= b`` is implied when the minimum of ``a @ x`` over the others is at least
``b``. All these linear programs have nearly the same feasible set, so each starts from the basis
at which the last one stopped, and most need a pivot or none.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dger

from .._utils.linalg import EPS, column_lengths
from .._utils.typing import Array

# Unit rows that differ by less than this are the same row.
_SAME_ROW_ANGLE = 1e-11
# How far weights on the basis may miss the row that they should make up.
_MAX_RESIDUAL = 100 * _SAME_ROW_ANGLE
# The rounding error of a product, relative to the sizes of its terms.
_TERM_ERROR = 16 * EPS
# One step of refinement repairs an inverse with this relative error; past it, it is renewed.
_MAX_INVERSE_ERROR = 1e-12
_PIVOTS_PER_ROW = 50


class SimplexMethod:
    """A point of ``A @ x >= b``, held as the solution of ``basis @ x = level``.

    The rows of `A` have unit length. The basis starts as the coordinates of a feasible point, and
    takes in a row of `A` whenever one stops a move. `in_force` is the caller's to change: a basis
    row that is a coordinate, or not in force, may be left in either direction.
    """

    def __init__(self, A: Array, b: Array, point: Array) -> None:
        self.A = np.where(np.abs(A) > _SAME_ROW_ANGLE, A, 0)
        self.b = b
        self.abs_A = np.abs(self.A)
        self.point_error = _SAME_ROW_ANGLE * np.abs(point).max()
        self.in_force = np.ones(len(A), dtype=bool)
        self.point = point
        self.rng = np.random.default_rng(0)
        self._restart()

    def _restart(self) -> None:
        point = self.point
        # The row of A at each place of the basis, or -1 for a coordinate.
        self.members = np.full(len(point), -1)
        self.basis = np.eye(len(point))
        self.abs_basis = np.eye(len(point))
        self.level = point.copy()
        # Column k is the edge along which basis row k rises by one and the rest stay.
        self.edges = np.eye(len(point), order="F")
        self.abs_edges = self.edges.copy(order="F")
        self.lengths = np.ones(len(point))
        self.slack = self._slack()

    def implies(self, row: int) -> bool:
        """Say whether the rows in force imply this one, which must not be among them.

        True always rests on weights that combine rows in force into this one. If rounding keeps
        the search from finding any, the answer is False, on which the caller keeps the row.
        """
        answer = self._search(row)
        if answer is None:
            self._restart()
            answer = self._search(row)
        return bool(answer)

    def _search(self, row: int) -> bool | None:
        """Minimise the row from the present basis; return None if rounding leaves it open."""
        perturbation = None
        for _ in range(_PIVOTS_PER_ROW * len(self.level)):
            weights = self._weights(self.A[row])
            is_bound = (self.members >= 0) & self.in_force[self.members]
            descent = np.where(is_bound, -weights, np.abs(weights))
            if not descent.max() > 0:
                return self._is_implied_by(weights, row)

            k = int((descent / self.lengths).argmax())
            move = np.zeros(len(weights))
            move[k] = -np.sign(weights[k])
            rate, error = self._values(move)
            falling = rate < -_negligible(error, self.lengths[k])
            blockers = np.flatnonzero(falling & self.in_force)
            if not blockers.size:
                return False
            steps = self.slack[blockers] / -rate[blockers]
            if steps.min() > 0:
                fall = steps.min() * descent[k]
                if self.slack[row] + self.point_error < fall * (1 - 1e-6):
                    return False
                perturbation = None
                entering = blockers[steps.argmin()]
            else:
                # A degenerate vertex, such as a cone's apex. Break ties as if the rows outside the
                # basis were moved out by random infinitesimals, so that no basis can recur.
                if perturbation is None:
                    perturbation = self.rng.uniform(1, 2, len(rate))
                    perturbation[self.members[is_bound]] = 0
                tied = blockers[steps == 0]
                entering = tied[(perturbation[tied] / -rate[tied]).argmin()]
                perturbation -= perturbation[entering] / rate[entering] * rate
            self._pivot(k, int(entering))
        return None

    def _is_implied_by(self, weights: Array, row: int) -> bool | None:
        """Compare a row's bound with its minimum, which these optimal weights give."""
        # Nearly equal rows in the basis can make real weights look like rounding.
        residual = np.abs(weights @ self.basis - self.A[row]).max()
        if residual > _MAX_RESIDUAL + _TERM_ERROR * np.abs(weights).sum():
            return None
        size = np.abs(weights) @ np.abs(self.level) + abs(self.b[row])
        return bool(weights @ self.level - self.b[row] >= -_SAME_ROW_ANGLE / 10 * size)

    def _weights(self, vector: Array) -> Array:
        """Write a unit vector in the basis, with exact zeros for what rounding could explain."""
        weights, error = _refined(
            self.basis.T, self.abs_basis.T, self.edges.T, self.abs_edges.T, vector
        )
        return np.where(np.abs(weights) > _negligible(error), weights, 0)

    def _values(self, level: Array) -> tuple[Array, Array]:
        """Return ``A @ x`` where ``basis @ x = level``, and a bound on its rounding error."""
        x, error = _refined(self.basis, self.abs_basis, self.edges, self.abs_edges, level)
        return self.A @ x, self.abs_A @ error

    def _slack(self) -> Array:
        if not self.level.any():
            return np.maximum(-self.b, 0)
        value, error = self._values(self.level)
        return np.where(value - self.b > error, value - self.b, 0)

    def _pivot(self, k: int, row: int) -> None:
        """Put a row of `A` at place `k` of the basis."""
        self.members[k] = row
        self.level[k] = self.b[row]
        self.basis[k] = self.A[row]
        self.abs_basis[k] = self.abs_A[row]
        weights = self.A[row] @ self.edges
        edge = self.edges[:, k] / weights[k]
        self.edges = dger(-1.0, edge, weights, a=self.edges, overwrite_a=True)
        self.edges[:, k] = edge
        probe = self.edges.sum(axis=1)
        if np.abs(self.basis @ probe - 1).max() > _MAX_INVERSE_ERROR * np.abs(probe).max():
            self.edges = np.asfortranarray(np.linalg.inv(self.basis))
        np.abs(self.edges, out=self.abs_edges)
        self.lengths = column_lengths(self.edges)
        self.slack = self._slack()


def _refined(
    matrix: Array, abs_matrix: Array, inverse: Array, abs_inverse: Array, right: Array
) -> tuple[Array, Array]:
    """Solve by an inexact inverse, and bound each entry's error in a way that ignores units."""
    x = inverse @ right
    x += inverse @ (right - matrix @ x)
    residual = np.abs(right - matrix @ x)
    error = abs_inverse @ (_TERM_ERROR * (abs_matrix @ np.abs(x)) + 2 * residual)
    return x, error + _TERM_ERROR * error.max()


def _negligible(error: Array, length: float = 1.0) -> Array:
    """Widen a rounding error to cover inexact rows.

    A number that is small without any cancellation is real: the units may make it small.
    """
    return error + np.minimum(1e5 * error, _SAME_ROW_ANGLE * length)
