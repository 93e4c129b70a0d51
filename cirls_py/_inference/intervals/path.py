"""Parametric quadratic programming: a projection on a polyhedron as the point moves along a ray.

The minimiser of ``|z|^2 / 2 - t * a @ z`` subject to ``A @ z >= b`` is piecewise linear in t. At
each breakpoint a row joins or leaves the active set, which is a rank-one update to the inverse of
the optimality system. The updates are kept as a list on top of one factorisation, so all the paths
that leave a point share its cubic cost.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..._utils.typing import Array

# A unit vector this near a subspace lies in it.
ANGLE = 1e-8
# Rows close together if their steps differ by less than this share.
TIE = 1e-7
# An update along a vector shorter than this, or longer than its inverse, would cost digits.
_SAFE_LENGTH = 1e-4
# A multiplier, or a slack relative to the speed, that falls more slowly than this is constant.
_MULTIPLIER_NOISE = 1e-11
_SLACK_NOISE = 1e-10


class Segment(NamedTuple):
    """The stretch of a path between two breakpoints, or of several paths with a row for each.

    Attributes
    ----------
    distance, statistic, t
        At its start: the rise in the functional, the rise in ``|z|^2``, and the path's parameter.
    slope, length
        The distance gained for a unit of t, and over the whole segment.
    slacks, rates
        Each row's slack, or its negated multiplier if it is held; and their derivatives by t.
    """

    distance: Array
    statistic: Array
    t: Array
    slope: Array
    length: Array
    slacks: Array
    rates: Array


# Is shown the next segment of some paths, which are numbered, and says which it has done with.
SegmentVisitor = Callable[[Array, Segment], Array]


class Face:
    """Independent rows held at their bounds, and the derivatives of the minimiser on them.

    A response stacks the derivatives of z, the multipliers (negated) and the slacks.
    """

    def __init__(self, A: Array, held: Array) -> None:
        self.A = A
        self.held = held.copy()
        self._rows = np.flatnonzero(held)
        count = len(self._rows)
        Q, R = np.linalg.qr(A[self._rows].T, mode="complete")
        self._dual = solve_triangular(R[:count], Q[:, :count].T) if count else Q[:0]
        # The directions in which the minimiser can move, and the rate of each slack along them.
        self._tangents = np.ascontiguousarray(Q[:, count:].T)
        self._rates = A @ self._tangents.T
        self._columns: dict[tuple[int, bool], Array] = {}

    def response(self, a: Array) -> Array:
        """Return the response to adding ``-a @ z`` to the objective."""
        along = self._tangents @ a
        return self._stack(along @ self._tangents, self._dual @ a, self._rates @ along)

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
    """The path of the functional ``a @ z + free * w``, where w is unrestricted.

    It starts on a face, with `slacks` as in a `Segment`.
    """

    def __init__(self, face: Face, slacks: Array, a: Array, free: float) -> None:
        self._A = face.A
        self._held = face.held.copy()
        self._slacks = slacks
        self._a = a
        self._free = free
        count, dimension = self._A.shape
        # The three parts of a response.
        self._z = slice(dimension)
        self._dual = slice(dimension, dimension + count)
        self._rate = slice(dimension + count, None)
        most_updates = 32 + dimension // 4
        self._updates = np.empty((most_updates, dimension + 2 * count))
        self._signs = np.empty(most_updates)
        self._restart(face)

    def segments(self) -> Iterator[tuple[float | Array, ...]]:
        """Yield the fields of each segment on which the functional rises, and of its end if any."""
        distance = statistic = t = 0.0
        for _ in range(1000 + 100 * len(self._held)):
            free_rates = self._velocity[self._rate] if self._speed else 0.0
            rates = np.where(self._held, self._velocity[self._dual], free_rates)
            step, row = self._next_breakpoint(rates)
            slope = self._speed**2 + self._free**2
            if slope and step:
                yield distance, statistic, t, slope, slope * step, self._slacks, rates
            if step == inf:
                if not slope:
                    yield distance, statistic, t, 1.0, 0.0, self._slacks, rates
                return
            distance += slope * step
            statistic += slope * step * (2 * t + step)
            t += step
            self._slacks = self._slacks + step * rates
            self._pivot(row)
        raise np.linalg.LinAlgError(
            "The profile could not be followed because the constraints are too nearly dependent. "
            "Remove redundant rows (see check_cmat)."
        )

    def _next_breakpoint(self, rates: Array) -> tuple[float, int]:
        """Return the further rise in t at which a row starts or stops holding, and that row.

        Ties go to the first row, a rule that cannot cycle.
        """
        sign = np.where(self._held, -1.0, 1.0)
        falling = -sign * rates
        noise = np.where(self._held, _MULTIPLIER_NOISE, 1e-15 + _SLACK_NOISE * self._speed)
        rows = (falling > noise).nonzero()[0]
        if not rows.size:
            return inf, -1
        steps = np.maximum(sign[rows] * self._slacks[rows], 0.0) / falling[rows]
        step = steps.min()
        return float(step), int(rows[(steps <= step * (1 + TIE)).argmax()])

    def _pivot(self, row: int) -> None:
        """Hold a free row, or release a held one."""
        release = bool(self._held[row])
        update = self._column(row, release)
        length = sqrt(update[self._z] @ update[self._z])
        self._slacks[row] = 0.0
        if length < ANGLE:  # the held rows imply this one, which closed by rounding alone
            self._velocity[self._rate.start + row] = 0.0
            return
        self._held[row] = not release
        if self._count == len(self._signs) or not _SAFE_LENGTH < length < 1 / _SAFE_LENGTH:
            self._restart(Face(self._A, self._held))
            return
        if not release:
            update[self._dual.start + row] -= 1.0
        update /= length
        sign = 1.0 if release else -1.0
        self._updates[self._count] = update
        self._signs[self._count] = sign
        self._count += 1
        self._set_velocity(self._velocity + sign * (update[self._z] @ self._a) * update)

    def _column(self, row: int, release: bool) -> Array:
        updates = self._updates[: self._count]
        part = self._dual if release else self._rate
        loadings = self._signs[: self._count] * updates[:, part.start + row]
        return self._face.column(row, release) + loadings @ updates

    def _restart(self, face: Face) -> None:
        self._face = face
        self._count = 0
        self._set_velocity(face.response(self._a))

    def _set_velocity(self, velocity: Array) -> None:
        """Set the response to a unit of t, and the length of its change in z."""
        length = sqrt(velocity[self._z] @ velocity[self._z])
        self._velocity = velocity
        self._speed = length if length > ANGLE else 0.0


def follow_paths(paths: list[Path], visit: SegmentVisitor) -> None:
    """Show `visit` the paths' segments in turn, side by side, until it has done with each."""
    pending = {number: path.segments() for number, path in enumerate(paths)}
    while True:
        following = {number: next(segments, None) for number, segments in pending.items()}
        numbers = [number for number, fields in following.items() if fields is not None]
        if not numbers:
            return
        columns = zip(*filter(None, following.values()))
        done = visit(np.array(numbers), Segment._make(map(np.array, columns)))
        pending = {number: pending[number] for number, stop in zip(numbers, done) if not stop}
