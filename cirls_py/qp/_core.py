"""Reduce a quadratic programme to the backends' problem, and map the answer back."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError, InfeasibleError, warn
from .._utils.linalg import EPS, damped, largest
from .._utils.typing import Array
from ._backends.registry import Backend, find_backend
from ._check import tight_rows, verified
from ._interior import require_feasible
from ._primal import Contradiction, FaceMinimum, minimise, nearest_feasible
from ._problem import Answer, Failure, Infeasible, Problem
from ._repeat import Repeat
from ._scaling import equilibrate
from ._snap import snap
from ._working_set import independent_rows

_HINGE = find_backend("hinge")
# Condition numbers up to which the last face is repeated, and the rows are whitened. Whitening
# loses about twice the digits of the condition number.
_REPEATABLE, _WHITENABLE = 1e3, 3e4
# The multiples of their rounding error by which the bounds are relaxed, in turn, for a backend.
_WIDENINGS = (1, 4, 1e2)
# Multipliers this many times as long as the move that they add up to have cancelled too far.
_CANCELLING = 1e5
# The share of a row's terms by which it may be missed: by a step, and by the final answer.
_ACCURATE, _SETTLED = 1e-10, 1e-13

UNSOLVABLE = (
    "The constraints are too nearly contradictory or dependent to solve. Remove redundant rows "
    "(see check_cmat), and centre or rescale the variables."
)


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
    """The minimiser `point`, the `move` to it, and that move times the objective's root."""

    point: Array
    move: Array
    whitened: Array


class Minimiser:
    """Solves a sequence of programmes over one polyhedron, each warm-started from the last.

    A step is the first of three that proves accurate: the last face again, the backend's
    projection in whitened coordinates, or the primal method from there. With `careful` set, it is
    always the third.
    """

    def __init__(
        self, polyhedron: Polyhedron, backend: Backend | None = None, start: Array | None = None
    ) -> None:
        self.polyhedron, self.backend = polyhedron, backend or _HINGE
        self.fallback: str | None = None
        self.careful = False
        restricts = polyhedron.restricts
        self._rows, self._used = restricts.nonzero()[0], polyhedron
        if len(self._rows) < len(polyhedron):
            idle = ~restricts
            if (polyhedron.lb[idle] > 0).any() or (polyhedron.ub[idle] < 0).any():
                require_feasible(polyhedron)
            self._used = polyhedron.take(restricts)
        self._magnitude = np.abs(self._used.C)
        self._lagrange = np.zeros(len(self._rows)) if start is None else start[self._rows]
        self.iterations = 0
        self._last: Repeat | _Projection | FaceMinimum | None = None

    def step(self, root: Array | None, target: Array, origin: Array, cond: float = 1.0) -> Step:
        """Minimise ``|root @ move - target|`` with ``origin + move`` in the polyhedron.

        `root` is upper triangular, or None for the identity; `cond` is its condition number
        once its columns have unit length.
        """
        if not len(self._rows):
            move = target if root is None else dtrsv(root, target)
            return Step(origin + move, move, target)
        if root is not None and (step := self._repeat(root, target, origin, cond)):
            return step
        whitenable = cond <= _WHITENABLE
        if root is None or whitenable:
            step = self._project(root, target, origin, cond, True)
        else:
            step = self._project(*damped(root, target, _WHITENABLE), origin, _WHITENABLE, False)
        if step and whitenable and not self.careful and self._is_accurate(step, root, target):
            return step
        root = np.eye(len(origin)) if root is None else root
        return self._refine(root, target, origin, step.point if step else origin)

    def lagrange(self) -> Array:
        """Return the last step's multipliers, one for each row of the polyhedron."""
        lagrange = np.zeros(len(self.polyhedron))
        lagrange[self._rows] = self._lagrange
        return lagrange

    def solution(self, x: Array, count: int | None = None) -> Solution:
        """Describe the point `x` that the last step reached, in the first `count` rows."""
        count = len(self.polyhedron) if count is None else count
        tight, rank = (self._rows[:0], 0) if self._last is None else self._last.binding()
        tight = self._rows[tight]
        if len(tight) and tight[-1] >= count:
            tight = tight[tight < count]
            rank = len(independent_rows(equilibrate(self.polyhedron.take(tight))[0].C))
        if self._used is not self.polyhedron:
            # A row of zeros sits on a bound of zero.
            idle = (self.polyhedron.lb == 0) | (self.polyhedron.ub == 0)
            idle[self._rows] = False
            tight = np.union1d(tight, idle[:count].nonzero()[0])
        return Solution(x, self.lagrange()[:count], tight, self.iterations, rank)

    def settled(self, x: Array, scale: Array, count: int | None = None) -> Solution:
        """Return `solution`, with the rounding that shows in the caller's rows removed from `x`.

        `scale` is each coefficient's effect on the objective.
        """
        found, rows = self.solution(x, count), self._used
        exact = snap(x, self.polyhedron, found.active)
        value = rows.C.dot(exact)
        excess = np.maximum(rows.lb - value, value - rows.ub)
        if np.count_nonzero(excess > _SETTLED * self._magnitude.dot(np.abs(exact))):
            with suppress(Contradiction):
                self._last = nearest_feasible(rows, x, np.sign(self._lagrange), scale)
                found = self.solution(self._last.x, count)
                exact = snap(found.x, self.polyhedron, found.active)
        return Solution(exact, found.lagrange, found.active, found.iterations, found.rank)

    def _repeat(self, root: Array, target: Array, origin: Array, cond: float) -> Step | None:
        last = self._last
        if self.backend is not _HINGE or cond >= _REPEATABLE or self.careful:
            return None
        if isinstance(last, _Projection):
            last = Repeat(self._used, self._magnitude, self._lagrange, last.length)
        if not isinstance(last, Repeat) or not (found := last.step(root, target, origin, cond)):
            return None
        self._last, self._lagrange[last.held] = last, last.weights
        self.iterations = min(len(last.held), 1)
        return Step(*found)

    def _project(
        self, root: Array | None, target: Array, origin: Array, cond: float, final: bool
    ) -> Step | None:
        """Whiten the rows, and have the backend find their point nearest the target."""
        C = self._used.C
        A = C if root is None else dtrsm(1.0, root, C.T, trans_a=True).T
        length = np.sqrt(np.einsum("ij,ij->i", A, A))
        value = C.dot(origin) + A.dot(target)
        lb, ub = self._used.lb - value, self._used.ub - value
        worst = largest(np.maximum(lb, -ub) / length)
        if not (worst < np.inf and largest(length) < np.inf):
            return None
        scale = worst if worst > 0 else 1.0
        unit = (1 / scale) / length
        # The bounds carry the rounding of C @ origin, and the rows that of the whitening.
        tol = self._magnitude.dot(np.abs(origin)) * (4 * EPS * unit)
        tol += (16 + cond) * EPS * (sqrt(target.dot(target)) + max(worst, 0.0)) / scale
        problem, whitened = Problem(A / length[:, None], lb * unit, ub * unit, tol), target
        if worst > 0:
            start = self._lagrange * (length / scale) if np.count_nonzero(self._lagrange) else None
            if not (solved := self._solve(problem, start, origin, final)):
                return None
            problem, answer = solved
            whitened = target + scale * answer.x
        else:
            answer = Answer(np.zeros(len(target)), np.zeros(len(C)), 0)
        self._lagrange, self.iterations = answer.lagrange * (scale / length), answer.iterations
        self._last = _Projection(problem, answer, length)
        move = whitened if root is None else dtrsv(root, whitened)
        return Step(origin + move, move, whitened)

    def _solve(
        self, problem: Problem, start: Array | None, origin: Array, final: bool
    ) -> tuple[Problem, Answer] | None:
        """Try the backend; if rounding defeats it, relax the bounds by it; last, try hinge.

        Unless the answer may be `final`, it is only a start, and who found it does not matter.
        """
        reason: Exception | None = None
        attempts = [(self.backend, widening) for widening in _WIDENINGS]
        for backend, widening in attempts + [(_HINGE, 1)] * (self.backend is not _HINGE):
            widened = problem if widening == 1 else problem.relaxed(widening)
            try:
                answer = verified(widened, backend.solve(widened, start))
            except (Failure, Infeasible, InfeasibleError) as error:
                if reason is None and not self._used.contains(origin):
                    require_feasible(self.polyhedron)
                reason, start = reason or error, None
                continue
            except Exception:
                # A user's solver reports an empty set in a way of its own.
                require_feasible(self.polyhedron)
                raise
            if final and backend is not self.backend and self.fallback is None:
                self.fallback = (
                    f"The QP solver {self.backend.name!r} gave no usable answer ({reason}), "
                    "so 'hinge' with its default options was used instead."
                )
                warn(self.fallback, ConvergenceWarning)
            return Problem(*problem[:3], problem.tol * widening), answer
        return None

    def _is_accurate(self, step: Step, root: Array | None, target: Array) -> bool:
        """Judge a projection by the caller's rows, in the caller's coordinates."""
        assert isinstance(self._last, _Projection)
        rows, answer = self._used, self._last.answer
        if answer.lagrange.dot(answer.lagrange) > _CANCELLING**2 * answer.x.dot(answer.x):
            return False
        value, size = rows.C.dot(step.point), np.abs(step.point) + np.abs(step.move)
        low = np.where(answer.lagrange < 0, rows.ub, rows.lb)
        high = np.where(answer.lagrange > 0, rows.lb, rows.ub)
        excess = np.maximum(low - value, value - high) - _ACCURATE * self._magnitude.dot(size)
        if largest(excess) <= 0:
            return True
        # Terms that should all be zero are pure rounding. They pass if changing any one of the
        # row's coefficients would mend it with no effect on the objective.
        missed = ~(excess <= 0)
        scale = 1.0 if root is None else np.sqrt(np.einsum("ij,ij->j", root, root))
        sizes = self._magnitude[missed] / scale
        least = np.where(sizes > 0, sizes, np.inf).min(axis=1)
        negligible = _ACCURATE * largest(size * scale) + _SETTLED * sqrt(target.dot(target))
        return bool((excess[missed] <= negligible * least).all())

    def _refine(self, root: Array, target: Array, origin: Array, guess: Array) -> Step:
        sides = np.sign(self._lagrange)
        try:
            face = minimise(self._used, root, target, origin, guess, sides)
        except Contradiction:
            require_feasible(self.polyhedron)
            raise ConstraintError(UNSOLVABLE) from None
        self._last, self._lagrange = face, face.lagrange.copy()
        move = face.x - origin
        return Step(face.x, move, root @ move)


class _Projection(NamedTuple):
    """A backend's problem and answer; `length` is each whitened row's before it was normalised."""

    problem: Problem
    answer: Answer
    length: Array

    def binding(self) -> tuple[Array, int]:
        """Return the rows on a bound, and their rank."""
        tight = tight_rows(self.problem, self.answer).nonzero()[0]
        rank = int(np.count_nonzero(self.answer.lagrange))
        if len(tight) > rank:
            rank = max(rank, len(independent_rows(self.problem.A[tight])))
        return tight, rank


def nearest_point(polyhedron: Polyhedron, start: Array | None = None) -> Solution:
    """Return the point of the polyhedron nearest the origin; `start` is an earlier `lagrange`."""
    minimiser, zero = Minimiser(polyhedron, start=start), np.zeros(polyhedron.C.shape[1])
    return minimiser.solution(minimiser.step(None, zero, zero).point)
