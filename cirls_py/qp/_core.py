"""Reduce a quadratic programme to the backends' problem, and map the answer back."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError, InfeasibleError, warn
from .._utils.linalg import EPS, largest
from .._utils.typing import Array
from ._backends.registry import Backend, find_backend
from ._check import certify, tight_rows
from ._interior import require_feasible
from ._problem import Answer, Failure, Infeasible, Problem
from ._repeat import Repeat
from ._working_set import independent_rows

_HINGE = find_backend("hinge")
# The condition number up to which a repeated step is exact without refinement.
_PLAIN = 1e3
# Whether to use the chosen backend, and by how many rounding errors to relax the bounds.
_ATTEMPTS = [(True, 1), (True, 4), (True, 1e2), *((False, n) for n in (1, 4, 1e2, 1e4, 1e6))]


@dataclass(frozen=True, eq=False)
class Solution:
    """The minimiser of a quadratic programme.

    Attributes
    ----------
    x : ndarray
        The minimiser.
    lagrange : ndarray
        One multiplier a row: positive at a lower bound, negative at an upper, else zero. The
        objective's gradient at `x` is ``Cmat.T @ lagrange``.
    active : ndarray
        Indices of the rows that sit on a bound.
    iterations : int
        Steps that the backend took.
    rank : int
        Rank of the active rows.
    """

    x: Array
    lagrange: Array
    active: Array
    iterations: int
    rank: int


class Step(NamedTuple):
    """A move to the minimiser, in the caller's coordinates and times the metric's root."""

    move: Array
    whitened: Array


class Minimiser:
    """Solves a sequence of programmes over one polyhedron, each warm-started from the last."""

    def __init__(
        self, polyhedron: Polyhedron, backend: Backend | None = None, start: Array | None = None
    ) -> None:
        self.polyhedron, self.backend = polyhedron, backend or _HINGE
        self.fallback: str | None = None
        restricts = polyhedron.restricts
        self._rows = restricts.nonzero()[0]
        self._used = polyhedron
        if len(self._rows) < len(polyhedron):
            idle = ~restricts
            if (polyhedron.lb[idle] > 0).any() or (polyhedron.ub[idle] < 0).any():
                require_feasible(polyhedron)
            self._used = polyhedron.take(restricts)
        self._magnitude = np.abs(self._used.C)
        self._lagrange = np.zeros(len(self._rows)) if start is None else start[self._rows]
        self._length = self._lagrange[:0]
        self._repeat: Repeat | None = None
        self._last: tuple[Problem, Answer] | None = None

    def step(self, root: Array | None, target: Array, origin: Array, cond: float = 1.0) -> Step:
        """Minimise ``|root @ move - target|`` with ``origin + move`` in the polyhedron.

        `root` is upper triangular, or None for the identity; `cond` is its condition number
        once its columns have unit length.
        """
        if not len(self._rows):
            return Step(target if root is None else dtrsv(root, target), target)
        if root is not None and self._last and self.backend is _HINGE and cond < _PLAIN:
            self._repeat = self._repeat or Repeat(
                self._used, self._magnitude, self._multipliers(), self._length
            )
            if found := self._repeat.step(root, target, origin, cond):
                return Step(*found)
        warm, self._repeat = self._multipliers(), None
        C = self._used.C
        A = C if root is None else dtrsm(1.0, root, C.T, trans_a=True).T
        self._length = length = np.sqrt(np.einsum("ij,ij->i", A, A))
        value = C.dot(origin) + A.dot(target)
        lb, ub = self._used.lb - value, self._used.ub - value
        worst = largest(np.maximum(lb, -ub) / length)
        scale = worst if worst > 0 else 1.0
        unit = (1 / scale) / length
        # The bounds carry the rounding of C @ origin, and the rows that of the whitening.
        tol = self._magnitude.dot(np.abs(origin)) * (4 * EPS * unit)
        tol += (16 + cond) * EPS * (sqrt(target.dot(target)) + max(worst, 0.0)) / scale
        problem, whitened = Problem(A / length[:, None], lb * unit, ub * unit, tol), target
        if worst > 0:
            start = warm * (length / scale) if np.count_nonzero(warm) else None
            problem, answer = self._solve(problem, start)
            whitened = target + scale * answer.x
        else:
            answer = Answer(np.zeros(len(target)), np.zeros(len(C)), 0)
        self._lagrange, self._last = answer.lagrange * (scale / length), (problem, answer)
        return Step(whitened if root is None else dtrsv(root, whitened), whitened)

    def lagrange(self) -> Array:
        """Return the last step's multipliers, one for each row of the polyhedron."""
        lagrange = np.zeros(len(self.polyhedron))
        lagrange[self._rows] = self._multipliers()
        return lagrange

    def _multipliers(self) -> Array:
        if self._repeat is not None:
            self._lagrange[self._repeat.held] = self._repeat.weights
        return self._lagrange

    def solution(self, x: Array, count: int | None = None) -> Solution:
        """Describe the point `x` that the last step reached, in the first `count` rows."""
        count = len(self.polyhedron) if count is None else count
        tight, rank, iterations = self._rows[:0], 0, 0
        if self._repeat is not None:
            tight = self._rows[self._repeat.held]
            tight = tight[tight < count]
            rank, iterations = len(tight), min(len(tight), 1)
        elif self._last is not None:
            problem, answer = self._last
            wanted = self._rows < count
            on_bound = tight_rows(problem, answer) & wanted
            tight, iterations = self._rows[on_bound], answer.iterations
            rank = int(np.count_nonzero(answer.lagrange[wanted]))
            if len(tight) > rank:
                rank = max(rank, len(independent_rows(problem.A[on_bound])))
        if self._used is not self.polyhedron:
            # A row of zeros sits on a bound of zero.
            idle = (self.polyhedron.lb == 0) | (self.polyhedron.ub == 0)
            idle[self._rows] = False
            tight = np.union1d(tight, idle[:count].nonzero()[0])
        return Solution(x, self.lagrange()[:count], tight, iterations, rank)

    def _solve(self, problem: Problem, start: Array | None) -> tuple[Problem, Answer]:
        """Try the backend; if rounding defeats it, relax the bounds by it; last, use hinge."""
        reason: Exception | None = None
        for own, widening in _ATTEMPTS:
            backend = self.backend if own else _HINGE
            widened = problem if widening == 1 else problem.relaxed(widening)
            try:
                answer = certify(widened, backend.solve(widened, start))
            except (Failure, Infeasible, InfeasibleError) as error:
                if reason is None:
                    require_feasible(self.polyhedron)
                reason, start = reason or error, None
                continue
            except Exception:
                # A user's solver reports an empty set in a way of its own.
                require_feasible(self.polyhedron)
                raise
            # Rounding can open a gap between contradictory rows, very far away.
            if answer.x.dot(answer.x) > 1e10:
                require_feasible(self.polyhedron)
            if backend.solve is not self.backend.solve and self.fallback is None:
                self.fallback = (
                    f"The QP solver {self.backend.name!r} gave no usable answer ({reason}), "
                    "so 'hinge' with its default options was used instead."
                )
                warn(self.fallback, ConvergenceWarning)
            return Problem(*problem[:3], problem.tol * widening), answer
        raise ConstraintError(
            f"The constraints are too nearly contradictory or dependent to solve ({reason}). "
            "Remove redundant rows (see check_cmat), and centre or rescale the variables."
        )


def nearest_point(polyhedron: Polyhedron, start: Array | None = None) -> Solution:
    """Return the point of the polyhedron nearest the origin; `start` is an earlier `lagrange`."""
    minimiser, zero = Minimiser(polyhedron, start=start), np.zeros(polyhedron.C.shape[1])
    return minimiser.solution(minimiser.step(None, zero, zero).move)
