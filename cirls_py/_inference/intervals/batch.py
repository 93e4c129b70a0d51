"""Many paths followed at once, a breakpoint of each at a time. It is the fast form of `Path`.

The slacks are ``slack + G @ multipliers + t * A @ a`` with ``G = A @ A.T``. Sweeping that system on
a row exchanges the row's slack for its negated multiplier, and keeps it symmetric (Goodnight 1979).
Each path keeps its sweeps as rank-one updates to the system that all share at the start. This
squares the condition number and cannot hold dependent rows, so a path that meets either difficulty
is given up.
"""

from __future__ import annotations

import numpy as np

from ..._utils.typing import Array
from .path import TIE, Segment, SegmentVisitor

# Pivots between this and its inverse keep ten digits.
_SAFE_PIVOT = 1e-6
# A step stops short by this share, so that rounding cannot carry another row across zero.
_SHORTFALL = 1e-12
# Stands for a zero whose sign says whether its row is held.
_SIGNED_ZERO = 1e-100
# A slack that falls by less than this share for a unit of t is constant.
_LEAST_CLOSING = 1e-11
_MOST_ROWS = 1000
_MOST_BREAKPOINTS = 100


class PathBatch:
    """The swept system on the face where the paths start, with `slacks` as in a `Segment`."""

    def __init__(self, A: Array, held: Array, slacks: Array) -> None:
        self._sign = np.where(held, -1.0, 1.0)
        self._slacks = self._sign * np.maximum(np.abs(slacks), _SIGNED_ZERO)
        gram = A @ A.T
        inverse = np.linalg.inv(gram[np.ix_(held, held)])
        border = (gram - np.eye(len(A)))[:, held]
        self._system = gram - border @ inverse @ border.T - np.diag(np.where(held, 2.0, 0.0))
        self._rates = A.T - A[held].T @ inverse @ border.T
        self._normals = np.linalg.qr(A[held].T)[0]

    @staticmethod
    def suits(A: Array, held: Array) -> bool:
        """Say whether the system is small enough, and well enough conditioned."""
        if len(A) > _MOST_ROWS:
            return False
        return not held.any() or bool(np.linalg.cond(A[held]) ** -2 > _SAFE_PIVOT)

    @np.errstate(all="ignore")
    def follow(self, a: Array, visit: SegmentVisitor) -> Array:
        """Show `visit` each path's segments until it has done with it; say for which it had.

        Each row of `a` is the restricted part of a functional of unit length that has a free part.
        """
        finished = np.zeros(len(a), dtype=bool)
        # Every array below has a row for each path that is still followed.
        paths = np.arange(len(a))
        slacks = np.broadcast_to(self._slacks, (len(a), len(self._slacks)))
        rates = a @ self._rates
        slope = 1 - np.square(a @ self._normals).sum(axis=1)
        distance, statistic, t = np.zeros((3, len(a)))
        updates = np.empty((len(a), 0, len(self._slacks)))
        pivots = np.empty((len(a), 0))
        for _ in range(_MOST_BREAKPOINTS):
            each = np.arange(len(paths))
            closing = rates / slacks
            fastest = closing.min(axis=1)
            fastest[fastest > -_LEAST_CLOSING] = 0.0
            row = (closing <= fastest[:, None] * (1 - TIE)).argmax(axis=1)
            step = 1 / np.abs(fastest)
            length = slope * step
            done = visit(paths, Segment(distance, statistic, t, slope, length, slacks, rates))
            finished[paths] = done | (step == np.inf)

            side = np.sign(slacks[each, row])  # 1 to hold a free row, -1 to release a held one
            rate = rates[each, row]
            weights = updates[each, :, row] / pivots
            pivot = self._system[row, row] - (weights**2 * pivots).sum(axis=1)
            pivot += side - self._sign[row]
            safe = (side * pivot > _SAFE_PIVOT) & (side * pivot < 1 / _SAFE_PIVOT)
            safe &= step > TIE * t  # at a tie the multipliers may not be unique, and `Path` decides
            left = np.flatnonzero(safe & ~finished[paths])
            if not len(left):
                break

            paths = paths[left]
            distance = (distance + length)[left]
            statistic = (statistic + length * (2 * t + step))[left]
            t = (t + step)[left]
            slope = (slope - rate**2 / pivot)[left]
            row = row[left]
            each = each[: len(left)]
            rates = rates[left]
            slacks = slacks[left]
            slacks += rates * (step[left, None] * (1 - _SHORTFALL))
            slacks[each, row] = -side[left] * _SIGNED_ZERO

            updates = updates[left]
            update = self._system[row] - (weights[left, None] @ updates)[:, 0]
            update[each, row] = (pivot - side)[left]
            rates -= update * (rate / pivot)[left, None]
            updates = np.concatenate([updates, update[:, None]], axis=1)
            pivots = np.column_stack([pivots, pivot])[left]
        return finished
