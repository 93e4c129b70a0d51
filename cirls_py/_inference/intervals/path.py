"""Parametric quadratic programming: a projection on a polyhedron as the point moves along a ray.

The minimiser of ``|z|^2 / 2 - t * a @ z`` subject to ``A @ z >= b`` is piecewise linear in t. At
each breakpoint a row joins or leaves the active set, which is a rank-one update to the inverse of
the optimality system. The updates are kept as a list on top of one factorisation, so all the paths
that leave a point share its cubic cost.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..._utils.typing import Array

# A unit vector this near a subspace lies in it.
ANGLE = 1e-8
# An update along a vector shorter than this, or longer than its inverse, would cost digits.
_SAFE_LENGTH = 1e-4
# A multiplier, or a slack relative to the speed, that falls more slowly than this is constant.
_MULTIPLIER_NOISE, _SLACK_NOISE = 1e-11, 1e-10


class Piece(NamedTuple):
    """A stretch over which the rise in ``|z|^2`` is one quadratic in the rise in ``a @ z``.

    Those two are `statistic` and `distance`, and `multiplier` is t, all at the start. `slope` is
    the distance gained for a unit of t. Each is a number, or an array for a batch of paths.
    """

    distance: Any
    statistic: Any
    multiplier: Any
    slope: Any
    length: Any

    def statistic_after(self, gain: Any) -> Any:
        return self.statistic + gain * (2 * self.multiplier + gain / self.slope)

    def gain_at(self, statistic: Any) -> Any:
        rise = statistic - self.statistic
        return rise / (self.multiplier + (self.multiplier**2 + rise / self.slope) ** 0.5)


class Face:
    """Independent rows held at their bounds, and the derivatives of the minimiser on them.

    A response stacks the derivatives of z, the multipliers (negated) and the slacks.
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

    def response(self, a: Array) -> Array:
        """Return the response to adding ``-a @ z`` to the objective."""
        along = self.tangents @ a
        return self._stack(along @ self.tangents, self._dual @ a, self.rates @ along)

    def column(self, row: int, release: bool) -> Array:
        """Return the response to moving a held row's bound, or to a free row's multiplier."""
        if (row, release) not in self._columns:
            if not release:
                column = self.response(self.A[row])
            elif self.held[row]:
                move = self._dual[np.searchsorted(self._rows, row)]
                column = self._stack(move, -(self._dual @ move), self.A @ move)
            else:
                column = np.zeros(2 * len(self.A) + self.A.shape[1])
            self._columns[row, release] = column
        return self._columns[row, release]

    def _stack(self, move: Array, weights: Array, rates: Array) -> Array:
        return np.concatenate([move, np.bincount(self._rows, weights, len(self.A)), rates])


class Path:
    """The minimiser at some t, known by each row's multiplier and slack.

    `speed` is the length of the change in z for a unit of t.
    """

    def __init__(self, face: Face, lagrange: Array, slack: Array, a: Array, tol: float) -> None:
        self.A, self.held, self.a, self.tol = face.A, face.held.copy(), a, tol
        self.lagrange, self.slack = lagrange.copy(), slack.copy()
        m, r = self.A.shape
        self._z, self._dual, self._rate = slice(r), slice(r, r + m), slice(r + m, None)
        self._updates, self._signs = np.empty((32 + r // 4, r + 2 * m)), np.empty(32 + r // 4)
        self._restart(face)

    def next_breakpoint(self) -> tuple[float, int]:
        """Return the further rise in t at which a row starts or stops holding, and that row.

        Ties go to the first row, a rule that cannot cycle.
        """
        closing = -self._velocity[self._rate] if self.speed else 0.0
        falling = np.where(self.held, self._velocity[self._dual], closing)
        noise = np.where(self.held, _MULTIPLIER_NOISE, 1e-15 + _SLACK_NOISE * self.speed)
        rows = (falling > noise).nonzero()[0]
        if not rows.size:
            return np.inf, -1
        # Each row has a multiplier or a slack, and the other is zero.
        steps = np.maximum(self.lagrange[rows] + self.slack[rows], 0.0) / falling[rows]
        first = steps.argmin()
        return float(steps[first]), int(rows[first])

    def advance(self, step: float) -> None:
        """Raise t by this step, which must not pass the next breakpoint."""
        self.lagrange -= step * self._velocity[self._dual] * self.held
        if self.speed:
            self.slack += step * self._velocity[self._rate] * ~self.held

    def pivot(self, row: int) -> None:
        """Hold a free row, or release a held one."""
        release = bool(self.held[row])
        update = self._column(row, release)
        length = float(update[self._z] @ update[self._z]) ** 0.5
        self.lagrange[row] = self.slack[row] = 0.0
        if length < ANGLE:  # the held rows imply this one, which closed by rounding alone
            self._velocity[self._rate.start + row] = 0.0
            return
        self.held[row] = not release
        if self._count == len(self._signs) or not _SAFE_LENGTH < length < 1 / _SAFE_LENGTH:
            self._restart(Face(self.A, self.held))
            return
        if not release:
            update[self._dual.start + row] -= 1.0
        update /= length
        sign = 1.0 if release else -1.0
        self._updates[self._count], self._signs[self._count] = update, sign
        self._count += 1
        self._set_velocity(self._velocity + sign * (update[self._z] @ self.a) * update)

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
        updates = self._updates[: self._count]
        loadings = updates[:, self._rate.start + touching].T * self._signs[: self._count]
        rows = self._face.rates[touching] @ self._face.tangents + loadings @ updates[:, self._z]
        rows = rows[np.einsum("ij,ij->i", rows, rows) > ANGLE**2]
        if not len(rows):
            return held, held + (self.speed > 0)
        span, R, _ = qr(rows.T, mode="economic", pivoting=True, check_finite=False)
        span = span[:, np.abs(np.diag(R)) > ANGLE]
        move = self._velocity[self._z]
        rank = held + span.shape[1]
        return rank, rank + bool(np.linalg.norm(move - span @ (move @ span)) > ANGLE)

    def _column(self, row: int, release: bool) -> Array:
        updates = self._updates[: self._count]
        loading = updates[:, (self._dual if release else self._rate).start + row]
        return self._face.column(row, release) + (self._signs[: self._count] * loading) @ updates

    def _restart(self, face: Face) -> None:
        self._face, self._count = face, 0
        self._set_velocity(face.response(self.a))

    def _set_velocity(self, velocity: Array) -> None:
        length = float(velocity[self._z] @ velocity[self._z]) ** 0.5
        self._velocity, self.speed = velocity, length if length > ANGLE else 0.0
