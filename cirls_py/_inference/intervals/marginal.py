"""Profile tests that use only the variance of what is tested, for a sandwich on few units.

The full profile measures distance by the inverse covariance of all the constrained directions, and
takes the errors of a rough estimate of that matrix for signal. Here the statistic is Wald's, less
that of the constrained estimate, and a value that the constraints forbid is rejected. So a feasible
value that the unconstrained test accepts is always accepted. For a bound on the functional itself,
it is the full profile test.
"""

from __future__ import annotations

from math import inf

import numpy as np

from ..._polyhedron import Polyhedron
from ..._utils.errors import ConstraintError
from ..._utils.typing import Array
from ...qp._core import nearest_point
from ..functionals import row_lengths, sparse_product
from ..truncated_normal import TruncatedNormal
from .acceptance import JointTest
from .quadratic import orthonormal_hypothesis
from .ranges import linked_rows, ranges
from .reference import Reference

# A value that breaks the constraints by fewer standard errors than this meets them.
_FEASIBLE = 1e-8


class MarginalProfile:
    """Intervals and tests for functionals that are identified and that vary."""

    def __init__(self, truncated: TruncatedNormal, reference: Reference) -> None:
        self._normal = truncated.normal
        self._polyhedron = truncated.polyhedron
        self._estimate = truncated.estimate
        self._reference = reference

    def limits(self, rows: Array, alpha: float) -> Array:
        feasible = self._ranges(rows, self._se(rows))
        return self.unclipped_limits(rows, alpha).clip(feasible[:, :1], feasible[:, 1:])

    def unclipped_limits(self, rows: Array, alpha: float, least_deviate: float = 0.0) -> Array:
        """Return limits that may be infeasible, at least so far from the unconstrained estimate."""
        se = self._se(rows)[:, None]
        centre = (rows @ self._normal.centre)[:, None]
        sides = np.array([-1.0, 1.0])
        lead = np.maximum(sides * ((rows @ self._estimate)[:, None] - centre) / se, 0.0)
        deviate = np.maximum(np.hypot(self._reference.quantile(alpha), lead), least_deviate)
        return centre + sides * deviate * se

    def deviates(self, rows: Array, values: Array) -> Array:
        se = self._se(rows)
        centre = rows @ self._normal.centre
        wald = (values - centre) / se
        lead = np.maximum(np.sign(wald) * (rows @ self._estimate - centre) / se, 0.0)
        deviates = np.sqrt(np.maximum(wald**2 - lead**2, 0.0))
        lowest, highest = self._ranges(rows, se).T
        return np.where(
            np.maximum(lowest - values, values - highest) > _FEASIBLE * se, inf, deviates
        )

    def joint_test(self, rows: Array, values: Array) -> JointTest:
        roots = rows @ self._normal.factor
        centre = rows @ self._normal.centre
        tested = orthonormal_hypothesis(roots, values - centre)
        rank = len(tested.basis)
        if not (tested.consistent and self._is_feasible(rows, values)):
            return JointTest(inf, rank)
        own = orthonormal_hypothesis(roots, rows @ self._estimate - centre)
        return JointTest(max(tested.target @ tested.target - own.target @ own.target, 0.0), rank)

    def _se(self, rows: Array) -> Array:
        return row_lengths(sparse_product(rows, self._normal.factor)[0])

    def _ranges(self, rows: Array, se: Array) -> Array:
        return ranges(rows, se, self._polyhedron, self._estimate, self._normal.units)

    def _is_feasible(self, rows: Array, values: Array) -> bool:
        constraints = linked_rows(rows, self._polyhedron).shifted(self._estimate)
        if not len(constraints):
            return True
        units = self._normal.units
        room = _FEASIBLE * self._se(constraints.C)
        relaxed = Polyhedron(constraints.C / units, constraints.lb - room, constraints.ub + room)
        basis, target, _ = orthonormal_hypothesis(rows / units, values - rows @ self._estimate)
        try:
            nearest_point(relaxed.stack(Polyhedron(basis, target, target)))
        except ConstraintError:
            return False
        return True
