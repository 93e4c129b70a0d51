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
from .._utils.linalg import EPS, column_lengths, damped, largest
from .._utils.typing import Array
from ._active_set import independent_rows
from ._backends.registry import Backend, find_backend
from ._basis import Contradiction, FaceMinimum
from ._check import tight_rows, verified
from ._interior import require_feasible
from ._primal import minimise, nearest_feasible
from ._problem import Answer, Binding, Failure, Infeasible, Problem, Step, complementary_violation
from ._repeat import LastFace
from ._scaling import equilibrate
from ._snap import snap

_HINGE = find_backend("hinge")
# Condition numbers up to which the last face is tried again, and the rows are whitened. Whitening
# loses about twice the digits of the condition number.
_MAX_COND_TO_REPEAT = 1e3
_MAX_COND_TO_WHITEN = 3e4
# The multiples of their rounding error by which the bounds are relaxed, in turn, for a backend.
_RELAXATIONS = (1, 4, 1e2)
# Multipliers this many times as long as the move that they add up to have lost too many digits.
_MAX_CANCELLATION = 1e5
# The share of a row's terms by which it may be missed: by a step, and by the final answer.
_STEP_VIOLATION = 1e-10
_FINAL_VIOLATION = 1e-13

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


class Minimiser:
    """Solves a sequence of programmes over one polyhedron, each warm-started from the last.

    A step is the first of three that proves accurate: the last face again, the backend's
    projection in whitened coordinates, or the primal method from there. With `careful` set, it is
    always the third. `fallback` is the warning given if hinge had to stand in for the backend.
    """

    def __init__(
        self, polyhedron: Polyhedron, backend: Backend | None = None, start: Array | None = None
    ) -> None:
        self.polyhedron = polyhedron
        self.backend = backend or _HINGE
        self.fallback: str | None = None
        self.careful = False
        self.iterations = 0
        # Only the rows that restrict anything are solved for: `_used`, at the indices `_rows`.
        restricts = polyhedron.restricts
        self._rows = restricts.nonzero()[0]
        self._used = polyhedron
        if len(self._rows) < len(polyhedron):
            unused = ~restricts
            if (polyhedron.lb[unused] > 0).any() or (polyhedron.ub[unused] < 0).any():
                require_feasible(polyhedron)
            self._used = polyhedron.take(restricts)
        self._abs_C = np.abs(self._used.C)
        self._lagrange = np.zeros(len(self._rows)) if start is None else start[self._rows]
        self._last: LastFace | _Projection | FaceMinimum | None = None

    def step(self, root: Array | None, target: Array, origin: Array, cond: float = 1.0) -> Step:
        """Minimise ``|root @ move - target|`` with ``origin + move`` in the polyhedron.

        `root` is upper triangular, or None for the identity; `cond` is its condition number
        once its columns have unit length.
        """
        if not len(self._rows):
            move = target if root is None else dtrsv(root, target)
            return Step(origin + move, move, target)
        if root is not None:
            step = self._on_last_face(root, target, origin, cond)
            if step is not None:
                return step
        can_whiten = cond <= _MAX_COND_TO_WHITEN
        if root is None or can_whiten:
            step = self._project(root, target, origin, cond, final=True)
        else:
            # With a ridge the backend can still find a start for the primal method.
            ridged = damped(root, target, _MAX_COND_TO_WHITEN)
            step = self._project(*ridged, origin, _MAX_COND_TO_WHITEN, final=False)
        if step and can_whiten and not self.careful and self._is_accurate(step, root, target):
            return step
        if root is None:
            root = np.eye(len(origin))
        return self._by_primal_method(root, target, origin, guess=step.point if step else origin)

    def over(self, polyhedron: Polyhedron, start: Array) -> Minimiser:
        """Return a minimiser of the same kind for other rows, with multipliers to start from."""
        other = Minimiser(polyhedron, self.backend, start)
        other.fallback = self.fallback
        other.careful = self.careful
        return other

    def lagrange(self) -> Array:
        """Return the last step's multipliers, one for each row of the polyhedron."""
        lagrange = np.zeros(len(self.polyhedron))
        lagrange[self._rows] = self._lagrange
        return lagrange

    def solution(self, x: Array, count: int | None = None) -> Solution:
        """Describe the point `x` that the last step reached, in the first `count` rows."""
        if count is None:
            count = len(self.polyhedron)
        binding = Binding(self._rows[:0], 0) if self._last is None else self._last.binding()
        active = self._rows[binding.rows]
        rank = binding.rank
        if len(active) and active[-1] >= count:
            active = active[active < count]
            unit_rows, _ = equilibrate(self.polyhedron.take(active))
            rank = len(independent_rows(unit_rows.C))
        if self._used is not self.polyhedron:
            # A row of zeros sits on a bound of zero.
            zero_on_bound = (self.polyhedron.lb == 0) | (self.polyhedron.ub == 0)
            zero_on_bound[self._rows] = False
            active = np.union1d(active, zero_on_bound[:count].nonzero()[0])
        return Solution(x, self.lagrange()[:count], active, self.iterations, rank)

    def settled(self, x: Array, scale: Array, count: int | None = None) -> Solution:
        """Return `solution`, with the rounding that shows in the caller's rows removed from `x`.

        `scale` is each coefficient's effect on the objective.
        """
        rows = self._used
        found = self.solution(x, count)
        exact = snap(x, self.polyhedron, found.active)
        value = rows.C.dot(exact)
        violation = np.maximum(rows.lb - value, value - rows.ub)
        if np.count_nonzero(violation > _FINAL_VIOLATION * self._abs_C.dot(np.abs(exact))):
            with suppress(Contradiction):
                self._last = nearest_feasible(rows, x, np.sign(self._lagrange), scale)
                found = self.solution(self._last.x, count)
                exact = snap(found.x, self.polyhedron, found.active)
        return Solution(exact, found.lagrange, found.active, found.iterations, found.rank)

    def _on_last_face(self, root: Array, target: Array, origin: Array, cond: float) -> Step | None:
        if self.backend is not _HINGE or cond >= _MAX_COND_TO_REPEAT or self.careful:
            return None
        face = self._last
        if isinstance(face, _Projection):
            face = LastFace(self._used, self._abs_C, self._lagrange, face.row_lengths)
        if not isinstance(face, LastFace):
            return None
        step = face.step(root, target, origin, cond)
        if step is not None:
            self._last = face
            self._lagrange[face.held] = face.multipliers
            self.iterations = min(len(face.held), 1)
        return step

    def _project(
        self, root: Array | None, target: Array, origin: Array, cond: float, final: bool
    ) -> Step | None:
        """Whiten the rows, and have the backend find their point nearest the target.

        The backend's unknown is ``(root @ move - target) / distance``, where `distance` is that
        from the target to the row that it violates most.
        """
        C = self._used.C
        A = C if root is None else dtrsm(1.0, root, C.T, trans_a=True).T
        row_lengths = column_lengths(A.T)
        value = C.dot(origin) + A.dot(target)
        lb = self._used.lb - value
        ub = self._used.ub - value
        worst = largest(np.maximum(lb, -ub) / row_lengths)
        if not (worst < np.inf and largest(row_lengths) < np.inf):
            return None
        distance = worst if worst > 0 else 1.0
        unit = (1 / distance) / row_lengths
        # The bounds carry the rounding of C @ origin, and the rows that of the whitening.
        tol = self._abs_C.dot(np.abs(origin)) * (4 * EPS * unit)
        tol += (16 + cond) * EPS * (sqrt(target.dot(target)) + max(worst, 0.0)) / distance
        problem = Problem(A / row_lengths[:, None], lb * unit, ub * unit, tol)
        if worst > 0:
            start = None
            if np.count_nonzero(self._lagrange):
                start = self._lagrange * (row_lengths / distance)
            solved = self._solve(problem, start, origin, final)
            if solved is None:
                return None
            problem, answer = solved
            whitened = target + distance * answer.x
        else:
            answer = Answer(np.zeros(len(target)), np.zeros(len(C)), iterations=0)
            whitened = target
        self._lagrange = answer.lagrange * (distance / row_lengths)
        self.iterations = answer.iterations
        self._last = _Projection(problem, answer, row_lengths)
        move = whitened if root is None else dtrsv(root, whitened)
        return Step(origin + move, move, whitened)

    def _solve(
        self, problem: Problem, start: Array | None, origin: Array, final: bool
    ) -> tuple[Problem, Answer] | None:
        """Try the backend; if rounding defeats it, relax the bounds by it; last, try hinge.

        Unless the answer may be `final`, it is only a start, and who found it does not matter.
        """
        attempts = [(self.backend, relaxation) for relaxation in _RELAXATIONS]
        if self.backend is not _HINGE:
            attempts.append((_HINGE, 1))
        first_error: Exception | None = None
        for backend, relaxation in attempts:
            relaxed = problem if relaxation == 1 else problem.relaxed(relaxation)
            try:
                answer = verified(relaxed, backend.solve(relaxed, start))
            except (Failure, Infeasible, InfeasibleError) as error:
                if first_error is None:
                    first_error = error
                    if not self._used.contains(origin):
                        require_feasible(self.polyhedron)
                start = None
                continue
            except Exception:
                # A user's solver reports an empty set in a way of its own.
                require_feasible(self.polyhedron)
                raise
            if final and backend is not self.backend and self.fallback is None:
                self.fallback = (
                    f"The QP solver {self.backend.name!r} gave no usable answer ({first_error}), "
                    "so 'hinge' with its default options was used instead."
                )
                warn(self.fallback, ConvergenceWarning)
            return Problem(problem.A, problem.lb, problem.ub, problem.tol * relaxation), answer
        return None

    def _is_accurate(self, step: Step, root: Array | None, target: Array) -> bool:
        """Judge a projection by the caller's rows, in the caller's coordinates."""
        assert isinstance(self._last, _Projection)
        rows = self._used
        answer = self._last.answer
        if answer.lagrange.dot(answer.lagrange) > _MAX_CANCELLATION**2 * answer.x.dot(answer.x):
            return False
        size = np.abs(step.point) + np.abs(step.move)
        excess = complementary_violation(rows.C.dot(step.point), rows.lb, rows.ub, answer.lagrange)
        excess -= _STEP_VIOLATION * self._abs_C.dot(size)
        if largest(excess) <= 0:
            return True
        # Terms that should all be zero are pure rounding. They pass if changing any one of the
        # row's coefficients would mend it with no effect on the objective.
        missed = ~(excess <= 0)
        scale = 1.0 if root is None else column_lengths(root)
        entries = self._abs_C[missed] / scale
        least_entry = np.where(entries > 0, entries, np.inf).min(axis=1)
        negligible = _STEP_VIOLATION * largest(size * scale)
        negligible += _FINAL_VIOLATION * sqrt(target.dot(target))
        return bool((excess[missed] <= negligible * least_entry).all())

    def _by_primal_method(self, root: Array, target: Array, origin: Array, guess: Array) -> Step:
        try:
            face = minimise(self._used, root, target, origin, guess, np.sign(self._lagrange))
        except Contradiction:
            require_feasible(self.polyhedron)
            raise ConstraintError(UNSOLVABLE) from None
        self._last = face
        self._lagrange = face.lagrange.copy()
        move = face.x - origin
        return Step(face.x, move, root @ move)


class _Projection(NamedTuple):
    """A backend's problem and answer, and the whitened rows' lengths before they were made 1."""

    problem: Problem
    answer: Answer
    row_lengths: Array

    def binding(self) -> Binding:
        tight = tight_rows(self.problem, self.answer).nonzero()[0]
        rank = int(np.count_nonzero(self.answer.lagrange))
        if len(tight) > rank:
            rank = max(rank, len(independent_rows(self.problem.A[tight])))
        return Binding(tight, rank)


def nearest_point(polyhedron: Polyhedron, start: Array | None = None) -> Solution:
    """Return the point of the polyhedron nearest the origin; `start` is an earlier `lagrange`."""
    minimiser = Minimiser(polyhedron, start=start)
    zero = np.zeros(polyhedron.C.shape[1])
    return minimiser.solution(minimiser.step(None, zero, zero).point)
