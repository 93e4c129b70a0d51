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
from ._problem import Binding, Step

# The slack, over the size of the row's terms, within which a held row is on its bound.
_HELD_SLACK = 8 * EPS
# A free row with less slack than this is left to the careful test of what is active.
_FREE_SLACK = 1e5 * _HELD_SLACK
# Keeps a size of zero from being divided by.
_LEAST_SIZE = 1e-200


class LastFace:
    """Holds the rows with a multiplier; `row_lengths` are the rows' in the last metric."""

    def __init__(self, rows: Polyhedron, abs_C: Array, lagrange: Array, row_lengths: Array) -> None:
        self._rows = rows
        self._abs_C = abs_C
        self._row_lengths = row_lengths
        self.held = lagrange.nonzero()[0]
        self.multipliers = lagrange[self.held]
        self._C = rows.C.take(self.held, axis=0)
        lb = rows.lb[self.held]
        ub = rows.ub[self.held]
        self._bounds = np.where(self.multipliers > 0, lb, ub)
        # An equality's multiplier may have either sign.
        self._signs = np.where(lb == ub, 0.0, np.sign(self.multipliers))
        is_held = lagrange != 0
        self._least_slack = np.where(is_held, -_HELD_SLACK, _FREE_SLACK)
        self._most_slack = np.where(is_held, _HELD_SLACK, np.inf)
        self._root: Array | None = None

    def binding(self) -> Binding:
        return Binding(self.held, len(self.held))

    def step(self, root: Array, target: Array, origin: Array, cond: float) -> Step | None:
        """Return the minimiser on this face, or None if other rows may bind."""
        whitened = target
        multipliers = self.multipliers
        if len(self.held):
            if root is not self._root:
                self._whiten(root)
            if self._is_singular:
                return None
            gap = self._bounds - self._C.dot(origin) - target.dot(self._normals)
            multipliers = dpotrs(self._factor, gap)[0]
            if min((multipliers * self._signs).tolist()) < 0:
                return None
            whitened = target + self._normals.dot(multipliers)
        move = dtrsv(root, whitened)
        point = origin + move
        value = self._rows.C.dot(point)
        slack = np.minimum(value - self._rows.lb, self._rows.ub - value)
        size = (16 + cond) / 4 * sqrt(target.dot(target) + whitened.dot(whitened))
        slack /= self._abs_C.dot(np.abs(origin)) + (size + _LEAST_SIZE) * self._row_lengths
        if np.count_nonzero((slack < self._least_slack) | ~(slack <= self._most_slack)):
            return None
        self.multipliers = multipliers
        return Step(point, move, whitened)

    def _whiten(self, root: Array) -> None:
        """Keep the held rows in this root's coordinates, as columns, and factor their products."""
        self._root = root
        self._normals = dtrsm(1.0, root, self._C.T, trans_a=True)
        self._factor, self._is_singular = dpotrf(self._normals.T.dot(self._normals))
