"""Reduce a quadratic programme to the backends' problem, and map the answer back."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._errors import ConstraintError, InfeasibleError, warn
from .._polyhedron import Polyhedron
from .._typing import Array
from ._backend import Backend, find_backend
from ._check import certify, tight_rows
from ._interior import require_feasible
from ._problem import Answer, Failure, Infeasible, Problem
from ._working_set import independent_rows

EPS = float(np.finfo(float).eps)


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
        self.polyhedron, self.backend = polyhedron, backend or find_backend("hinge")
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
        self._lagrange = None if start is None else start[self._rows]
        self._last: tuple[Problem, Answer] | None = None

    def step(self, root: Array | None, target: Array, origin: Array, cond: float = 1.0) -> Step:
        """Minimise ``|root @ move - target|`` with ``origin + move`` in the polyhedron.

        `root` is upper triangular, or None for the identity; `cond` is its condition number
        once its columns have unit length.
        """
        whitened = target
        if len(self._rows):
            C = self._used.C
            A = C if root is None else dtrsm(1.0, root, C.T, trans_a=True).T
            length = np.sqrt(np.einsum("ij,ij->i", A, A))
            value = C @ origin + A @ target
            lb, ub = self._used.lb - value, self._used.ub - value
            worst = (np.maximum(lb, -ub) / length).max()
            scale = worst if worst > 0 else 1.0
            unit = 1 / (length * scale)
            # The bounds carry the rounding of C @ origin, and the rows that of the whitening.
            tol = (self._magnitude @ np.abs(origin)) * (4 * EPS * unit)
            tol += (16 + cond) * EPS * (sqrt(target @ target) + max(worst, 0.0)) / scale
            problem = Problem(A / length[:, None], lb * unit, ub * unit, tol)
            if worst > 0:
                start = None if self._lagrange is None else self._lagrange * (length / scale)
                problem, answer = self._solve(problem, start)
                whitened = target + scale * answer.x
            else:
                answer = Answer(np.zeros(len(target)), np.zeros(len(C)), 0)
            self._lagrange, self._last = answer.lagrange * (scale / length), (problem, answer)
        return Step(whitened if root is None else dtrsv(root, whitened), whitened)

    def lagrange(self) -> Array:
        """Return the last step's multipliers, one for each row of the polyhedron."""
        lagrange = np.zeros(len(self.polyhedron))
        if self._lagrange is not None:
            lagrange[self._rows] = self._lagrange
        return lagrange

    def solution(self, x: Array, count: int | None = None) -> Solution:
        """Describe the point `x` that the last step reached, in the first `count` rows."""
        active = (self.polyhedron.lb == 0) | (self.polyhedron.ub == 0)
        rank = iterations = 0
        if self._last is not None:
            problem, answer = self._last
            working = answer.lagrange != 0
            tight = tight_rows(problem, answer)
            if count is not None and count < len(self.polyhedron):
                working, tight = working & (self._rows < count), tight & (self._rows < count)
            active[self._rows] = tight
            rank, iterations = int(np.count_nonzero(working)), answer.iterations
            if np.count_nonzero(tight) > rank:
                rank = max(rank, len(independent_rows(problem.A[tight])))
        return Solution(x, self.lagrange()[:count], active[:count].nonzero()[0], iterations, rank)

    def _solve(self, problem: Problem, start: Array | None) -> tuple[Problem, Answer]:
        """Try the backend; if rounding defeats it, relax the bounds by it; last, use hinge."""
        hinge = find_backend("hinge")
        reason: Exception | None = None
        attempts = [(backend, size) for backend in (self.backend, hinge) for size in (1, 4, 1e2)]
        for backend, widening in [*attempts, (hinge, 1e4), (hinge, 1e6)]:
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
            if answer.x @ answer.x > 1e10:
                require_feasible(self.polyhedron)
            if backend.solve is not self.backend.solve and self.fallback is None:
                self.fallback = (
                    f"The QP solver {self.backend.name!r} gave no usable answer ({reason}), "
                    "so 'hinge' with its default options was used instead."
                )
                warn(self.fallback, ConvergenceWarning)
            return problem._replace(tol=problem.tol * widening), answer
        raise ConstraintError(
            f"The constraints are too nearly contradictory or dependent to solve ({reason}). "
            "Remove redundant rows (see check_cmat), and centre or rescale the variables."
        )


def nearest_point(polyhedron: Polyhedron, start: Array | None = None) -> Solution:
    """Return the point of the polyhedron nearest the origin; `start` is an earlier `lagrange`."""
    minimiser, zero = Minimiser(polyhedron, start=start), np.zeros(polyhedron.C.shape[1])
    return minimiser.solution(minimiser.step(None, zero, zero).move)
