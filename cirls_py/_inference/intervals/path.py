"""The projection of a point on a polyhedron, followed as the point moves along a ray.

The minimiser of ``|z|^2 / 2 - pull * a @ z`` subject to ``A @ z >= b`` is piecewise linear in
`pull`. It turns where a row starts or stops holding it, and each turn is a rank-one change to the
inverse of the optimality system. The changes are kept as a list on top of one factorisation, so
all the paths that leave a point share its cubic cost.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..._utils.typing import Array

# A unit vector this near a subspace lies in it.
ANGLE = 1e-8
# A change along a vector shorter than this, or longer than its inverse, would cost digits.
_SAFE_LENGTH = 1e-4


class Face:
    """Independent rows held at their bounds, and how the minimiser on them answers a push.

    A response stacks the changes in z, in the multipliers (negated) and in the slacks.
    """

    def __init__(self, A: Array, held: Array) -> None:
        self.A, self.held, self._rows = A, held.copy(), np.flatnonzero(held)
        count = len(self._rows)
        Q, R = np.linalg.qr(A[self._rows].T, mode="complete")
        self._dual = solve_triangular(R[:count], Q[:, :count].T) if count else Q[:0]
        # The directions in which the minimiser can move, and the rate of each slack along them.
        self.tangents = np.ascontiguousarray(Q[:, count:].T)
        self.rates = A @ self.tangents.T
        self._columns: dict[tuple[int, bool], Array] = {}

    def push(self, force: Array) -> Array:
        """Return the response to a force."""
        along = self.tangents @ force
        return self._stack(along @ self.tangents, self._dual @ force, self.rates @ along)

    def column(self, row: int, release: bool) -> Array:
        """Return the response to moving a held row's bound, or to pushing along a free row."""
        if (row, release) not in self._columns:
            if not release:
                response = self.push(self.A[row])
            elif self.held[row]:
                move = self._dual[np.searchsorted(self._rows, row)]
                response = self._stack(move, -(self._dual @ move), self.A @ move)
            else:
                response = np.zeros(2 * len(self.A) + self.A.shape[1])
            self._columns[row, release] = response
        return self._columns[row, release]

    def _stack(self, move: Array, weights: Array, rates: Array) -> Array:
        relief = np.zeros(len(self.A))
        relief[self._rows] = weights
        return np.concatenate([move, relief, rates])


class Path:
    """A minimiser on its way, known by each row's multiplier and slack.

    `speed` is the length of the change in z for a unit of pull.
    """

    def __init__(self, face: Face, lagrange: Array, slack: Array, a: Array, tol: float) -> None:
        self.A, self.held, self.a, self.tol = face.A, face.held.copy(), a, tol
        self.lagrange, self.slack = lagrange.copy(), slack.copy()
        m, r = self.A.shape
        self._z, self._relief, self._rate = slice(r), slice(r, r + m), slice(r + m, None)
        self._changes, self._signs = np.empty((32 + r // 4, r + 2 * m)), np.empty(32 + r // 4)
        self._restart(face)

    def next_turn(self) -> tuple[float, int]:
        """Return the further pull at which a row starts or stops holding, and that row.

        Ties go to the first row, a rule that cannot cycle.
        """
        closing = -self._velocity[self._rate] if self.speed else 0.0
        falling = np.where(self.held, self._velocity[self._relief], closing)
        rows = (falling > np.where(self.held, 1e-11, 1e-15 + 1e-10 * self.speed)).nonzero()[0]
        if not rows.size:
            return np.inf, -1
        # Each row has a multiplier or a slack, and the other is zero.
        pulls = np.maximum(self.lagrange[rows] + self.slack[rows], 0.0) / falling[rows]
        first = pulls.argmin()
        return float(pulls[first]), int(rows[first])

    def advance(self, pull: float) -> None:
        """Add this much pull, which must not pass the next turn."""
        self.lagrange -= pull * self._velocity[self._relief] * self.held
        if self.speed:
            self.slack += pull * self._velocity[self._rate] * ~self.held

    def turn(self, row: int) -> None:
        """Hold a free row, or release a held one."""
        release = bool(self.held[row])
        change = self._column(row, release)
        length = float(change[self._z] @ change[self._z]) ** 0.5
        self.lagrange[row] = self.slack[row] = 0.0
        if length < ANGLE:  # the held rows imply this one, which closed by rounding alone
            self._velocity[self._rate.start + row] = 0.0
            return
        self.held[row] = not release
        if self._count == len(self._signs) or not _SAFE_LENGTH < length < 1 / _SAFE_LENGTH:
            self._restart(Face(self.A, self.held))
            return
        if not release:
            change[self._relief.start + row] -= 1.0
        change /= length
        sign = 1.0 if release else -1.0
        self._changes[self._count], self._signs[self._count] = change, sign
        self._count += 1
        self._steer(self._velocity + sign * (change[self._z] @ self.a) * change)

    def touching(self, lookahead: float = 0.0) -> Array:
        """Return the rows that are tight without being held, `lookahead` further on."""
        slack = self.slack
        if lookahead and self.speed:
            slack = slack + lookahead * self._velocity[self._rate]
        return ((slack <= self.tol) & ~self.held).nonzero()[0]

    def ranks(self, touching: Array) -> tuple[int, int]:
        """Return the rank of the held and touching rows, without `a` and with it."""
        held = int(np.count_nonzero(self.held))
        if not touching.size:
            return held, held + (self.speed > 0)
        # What is left of each touching row once the held ones are projected out.
        changes = self._changes[: self._count]
        loadings = changes[:, self._rate.start + touching].T * self._signs[: self._count]
        rows = self._face.rates[touching] @ self._face.tangents + loadings @ changes[:, self._z]
        rows = rows[np.einsum("ij,ij->i", rows, rows) > ANGLE**2]
        if not len(rows):
            return held, held + (self.speed > 0)
        span, R, _ = qr(rows.T, mode="economic", pivoting=True, check_finite=False)
        span = span[:, np.abs(np.diag(R)) > ANGLE]
        move = self._velocity[self._z]
        rank = held + span.shape[1]
        return rank, rank + bool(np.linalg.norm(move - span @ (move @ span)) > ANGLE)

    def _column(self, row: int, release: bool) -> Array:
        changes = self._changes[: self._count]
        loading = changes[:, (self._relief if release else self._rate).start + row]
        return self._face.column(row, release) + (self._signs[: self._count] * loading) @ changes

    def _restart(self, face: Face) -> None:
        self._face, self._count = face, 0
        self._steer(face.push(self.a))

    def _steer(self, velocity: Array) -> None:
        length = float(velocity[self._z] @ velocity[self._z]) ** 0.5
        self._velocity, self.speed = velocity, length if length > ANGLE else 0.0
