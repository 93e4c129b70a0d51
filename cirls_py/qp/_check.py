"""The step that every backend's answer goes through: polish it, then prove it optimal."""

from math import sqrt

import numpy as np

from .._utils.linalg import largest
from .._utils.typing import Array
from ._backends import hinge
from ._problem import Answer, Failure, Infeasible, Problem, complementary_violation

# Multiples of a row's rounding error within which it holds, and within which it is tight.
_HOLDS = 4
_TIGHT = 8
# The multiple of the latter within which it may be tight through other rows' rounding.
_MAY_BE_TIGHT = 1e4
# The error in stationarity, relative to the multipliers' length.
_STATIONARITY = 1e-12
# What an inexact backend may leave on an active row: a slack, relative to the length of x.
_INEXACT_SLACK = 1e-4
# What it may leave on an inactive row: a multiplier, relative to the largest.
_INEXACT_MULTIPLIER = 1e-9


def verified(problem: Problem, answer: Answer) -> Answer:
    """Return an exact answer with independent working rows, or raise `Failure`."""
    if answer.basic and _is_optimal(problem, answer):
        return answer
    polished = _polish(problem, answer)
    if not _is_optimal(problem, polished):
        raise Failure("its answer failed the optimality conditions")
    return polished


def tight_rows(problem: Problem, answer: Answer) -> Array:
    """Mark the rows that sit on a bound, to within rounding."""
    working = answer.lagrange != 0
    slack = -problem.violation(answer.x)
    tol = _TIGHT * problem.tolerance(answer.x)
    tight = working | (slack <= tol)
    doubtful = (slack <= _MAY_BE_TIGHT * tol) & ~tight
    if doubtful.any():
        # At a degenerate vertex, a row inherits the rounding of the working rows that make it up.
        weights = np.linalg.lstsq(problem.A[working].T, problem.A[doubtful].T, rcond=None)[0]
        tight[doubtful] = slack[doubtful] <= tol[working] @ np.abs(weights)
    return tight


def _is_optimal(problem: Problem, answer: Answer) -> bool:
    """Test the Karush-Kuhn-Tucker conditions. A NaN fails them."""
    x = answer.x
    lagrange = answer.lagrange
    violation = complementary_violation(problem.A.dot(x), problem.lb, problem.ub, lagrange)
    if not largest(violation - _HOLDS * problem.tolerance(x)) <= 0:
        return False
    residual = x - lagrange.dot(problem.A)
    return bool(residual.dot(residual) <= _STATIONARITY**2 * lagrange.dot(lagrange))


def _polish(problem: Problem, answer: Answer) -> Answer:
    """Solve exactly on the rows that the backend found active, which may be dependent."""
    x = answer.x
    lagrange = answer.lagrange
    if not (np.isfinite(x).all() and np.isfinite(lagrange).all()):
        raise Failure("its answer was not finite")
    near_bound = np.abs(problem.violation(x)) <= _INEXACT_SLACK * sqrt(x @ x) + _HOLDS * problem.tol
    has_multiplier = np.abs(lagrange) > _INEXACT_MULTIPLIER * np.abs(lagrange).max()
    rows = np.flatnonzero(near_bound | has_multiplier)
    multipliers = np.zeros(len(lagrange))
    if not len(rows):
        return Answer(np.zeros(len(x)), multipliers, answer.iterations, basic=True)
    start = np.where(has_multiplier, lagrange, 0.0)[rows]
    try:
        exact = hinge.solve(problem.take(rows), start)
    except Infeasible:
        # Its weights are for the rows taken, so they would mislead the caller.
        raise Infeasible from None
    multipliers[rows] = exact.lagrange
    return Answer(exact.x, multipliers, answer.iterations, basic=True)
