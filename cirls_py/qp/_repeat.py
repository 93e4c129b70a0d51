"""Hinge's first round from a warm start, which is all that most iterations of a fit need.

It whitens only the rows that bound last time, and answers only if they plainly bind again: with
multipliers of the same sign, and every other row clear of its bounds.
"""

from math import sqrt

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs

from .._polyhedron import Polyhedron
from .._utils.linalg import EPS
from .._utils.typing import Array

# Slacks under this many rounding errors are left to the careful test of what is active.
_CLEAR = 1e5
# The least and the greatest slack, over its size, of a free row and of a held one.
_SLACKS = np.array([[_CLEAR, -1.0], [np.inf, 1.0]]) * 8 * EPS


class Repeat:
    """Holds the rows with a multiplier; `length` is each row's length in the last metric."""

    def __init__(self, rows: Polyhedron, magnitude: Array, lagrange: Array, length: Array) -> None:
        self.held = held = lagrange.nonzero()[0]
        self.weights = weights = lagrange[held]
        self._rows, self._magnitude, self._length = rows, magnitude, length
        self._C, lb, ub = rows.C.take(held, axis=0), rows.lb[held], rows.ub[held]
        self._bounds, self._sign = np.where(weights > 0, lb, ub), np.sign(weights) * (lb != ub)
        self._root: Array | None = None
        self._least, self._most = _SLACKS.take((lagrange != 0).view(np.int8), axis=1)

    def binding(self) -> tuple[Array, int]:
        return self.held, len(self.held)

    def step(
        self, root: Array, target: Array, origin: Array, cond: float
    ) -> tuple[Array, Array, Array] | None:
        """Return the point, the move and the same times `root`, or None if other rows may bind."""
        held, whitened, weights, rows = self.held, target, self.weights, self._rows
        if len(held):
            if root is not self._root:
                self._root, self._A = root, dtrsm(1.0, root, self._C.T, trans_a=True)
                self._factor, self._singular = dpotrf(self._A.T.dot(self._A))
            if self._singular:
                return None
            gap = self._bounds - self._C.dot(origin) - target.dot(self._A)
            weights = dpotrs(self._factor, gap)[0]
            if min((weights * self._sign).tolist()) < 0:
                return None
            whitened = target + self._A.dot(weights)
        move = dtrsv(root, whitened)
        value = rows.C.dot(point := origin + move)
        slack = np.minimum(value - rows.lb, rows.ub - value)
        size = (16 + cond) / 4 * sqrt(target.dot(target) + whitened.dot(whitened))
        slack /= self._magnitude.dot(np.abs(origin)) + (size + 1e-200) * self._length
        if np.count_nonzero((slack < self._least) | ~(slack <= self._most)):
            return None
        self.weights = weights
        return point, move, whitened
