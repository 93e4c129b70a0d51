"""The step that every backend's answer goes through: polish it, then prove it optimal."""

from math import sqrt

import numpy as np

from .._utils.linalg import largest
from .._utils.typing import Array
from ._backends import hinge
from ._problem import Answer, Failure, Infeasible, Problem

# Multiples of a row's rounding error within which it holds, is tight, and may inherit tightness.
_HOLDS, _TIGHT, _DOUBTFUL = 4, 8, 1e4
# Stationarity, relative to the multipliers' length.
_STATIONARY = 1e-12
# What an inexact backend may leave: a slack relative to the move, a multiplier to the largest.
_NEAR, _PRESSED = 1e-4, 1e-9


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
    slack, tol = -problem.violation(answer.x), _TIGHT * problem.tolerance(answer.x)
    tight = working | (slack <= tol)
    doubtful = (slack <= _DOUBTFUL * tol) & ~tight
    if doubtful.any():
        # At a degenerate vertex, a row inherits the rounding of the working rows that make it up.
        weights = np.linalg.lstsq(problem.A[working].T, problem.A[doubtful].T, rcond=None)[0]
        tight[doubtful] = slack[doubtful] <= tol[working] @ np.abs(weights)
    return tight


def _is_optimal(problem: Problem, answer: Answer) -> bool:
    """Test feasibility, the multipliers' signs and stationarity."""
    A, lb, ub, _ = problem
    x, lagrange = answer.x, answer.lagrange
    value = A.dot(x)
    # A row with a multiplier must sit on the bound that the multiplier's sign names.
    low, high = np.where(lagrange < 0, ub, lb), np.where(lagrange > 0, lb, ub)
    if not largest(np.maximum(low - value, value - high) - _HOLDS * problem.tolerance(x)) <= 0:
        return False
    residual = x - lagrange.dot(A)
    return bool(residual.dot(residual) <= _STATIONARY**2 * lagrange.dot(lagrange))


def _polish(problem: Problem, answer: Answer) -> Answer:
    """Solve exactly on the rows that the backend found active, which may be dependent."""
    x, lagrange = answer.x, answer.lagrange
    if not (np.isfinite(x).all() and np.isfinite(lagrange).all()):
        raise Failure("its answer was not finite")
    near = np.abs(problem.violation(x)) <= _NEAR * sqrt(x @ x) + _HOLDS * problem.tol
    pressed = np.abs(lagrange) > _PRESSED * np.abs(lagrange).max()
    rows = np.flatnonzero(near | pressed)
    if not len(rows):
        return Answer(np.zeros(len(x)), np.zeros(len(lagrange)), answer.iterations, True)
    try:
        exact = hinge.solve(problem.take(rows), (lagrange * pressed)[rows])
    except Infeasible:
        raise Infeasible from None
    multipliers = np.zeros(len(lagrange))
    multipliers[rows] = exact.lagrange
    return Answer(exact.x, multipliers, answer.iterations, True)
