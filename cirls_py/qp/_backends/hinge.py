"""The hinge algorithm (Meyer 2013), run on the dual problem.

The rows are the edges of the polar cone and the multipliers their coefficients. Regress on a
set of rows, drop those whose multiplier has the wrong sign, add those that are violated. Unlike
the paper's reduction to a cone, the dual needs no point at which every row meets its bound.
"""

from math import sqrt

import numpy as np
from scipy.linalg.lapack import dpotrs, dpstrf

from ..._utils.linalg import largest
from ..._utils.typing import Array
from .._active_set import ActiveSet
from .._problem import Answer, Failure, Problem

# Rounds of block exchange allowed without a new lowest count of wrong rows.
_PATIENCE = 4


def solve(problem: Problem, start: Array | None = None, *, maxiter: int | None = None) -> Answer:
    """Exchange many rows at a time while that makes progress, then one at a time."""
    if maxiter is None:
        maxiter = 200 + 20 * sum(problem.A.shape)
    if start is None:
        side = (problem.lb > 0) * 1.0 - (problem.ub < 0)
    else:
        # Equalities have either sign; an inequality can only rest on a bound that it has.
        side = ((start > 0) & (problem.lb > -np.inf)) * 1.0 - ((start < 0) & (problem.ub < np.inf))
    guess = _exchange_blocks(problem, side, maxiter)
    return guess if guess.basic else _exchange_singly(problem, guess, maxiter)


def _exchange_blocks(problem: Problem, side: Array, maxiter: int) -> Answer:
    """Return the solution or, not marked `basic`, the guess with the fewest wrong rows.

    `side` is +1 for a row held at its lower bound, -1 at its upper, and 0 for the rest.
    """
    A, lb, ub, _ = problem
    (count, width), signed = A.shape, lb != ub
    best, fewest, patience, rounds = np.zeros(count), count + 1, _PATIENCE, 0
    while patience and rounds < maxiter:
        rounds += 1
        rows = side.nonzero()[0][: 2 * width + 1]
        rows, x, weights, exact = _regress(problem, rows, side)
        lagrange = np.zeros(count)
        lagrange[rows] = weights
        value = A.dot(x)
        violation = np.maximum(lb - value, value - ub) - problem.tolerance(x)
        violation[rows] = 0.0
        entering = (violation > 0.0).nonzero()[0]
        leaving = ((lagrange * side < 0.0) & signed).nonzero()[0]
        wrong = len(entering) + len(leaving)
        if not wrong:
            return Answer(x, lagrange, rounds, exact)
        lagrange[leaving] = 0.0
        patience -= 1
        if wrong < fewest:
            best, fewest, patience = lagrange, wrong, _PATIENCE
        if len(entering) > width:
            entering = entering[np.argsort(-violation[entering])[:width]]
        side = np.sign(lagrange)
        side[entering] = np.sign(lb[entering] - value[entering])
    return Answer(best @ A, best, rounds)


def _regress(problem: Problem, rows: Array, side: Array) -> tuple[Array, Array, Array, bool]:
    """Hold a well-conditioned subset of the rows at their bounds, by the normal equations."""
    if not len(rows):
        return rows, np.zeros(problem.A.shape[1]), np.zeros(0), True
    held = problem.A.take(rows, axis=0)
    factor, order, rank, _ = dpstrf(held.dot(held.T).T, tol=1e-10, overwrite_a=True)
    order = order[:rank] - 1
    rows, held, factor = rows[order], held.take(order, axis=0), factor[:rank, :rank]
    bounds = np.where(side > 0.0, problem.lb, problem.ub)[rows]
    weights = dpotrs(factor, bounds)[0]
    x = weights.dot(held)
    for _ in range(3):
        residual = bounds - held.dot(x)
        if largest(np.abs(residual)) <= 1e-14 * sqrt(x.dot(x)):
            return rows, x, weights, True
        correction = dpotrs(factor, residual)[0]
        weights, x = weights + correction, x + correction @ held
    return rows, x, weights, False


def _exchange_singly(problem: Problem, guess: Answer, maxiter: int) -> Answer:
    face = ActiveSet(problem, guess.lagrange.nonzero()[0], guess.lagrange)
    for iteration in range(guess.iterations + 1, maxiter + 1):
        # The paper drops the most negative multiplier. Dropping the first to reach zero on the
        # way to the regression's makes the dual objective rise at each step, so no set can recur.
        if (x := face.approach()) is None:
            continue
        violation = problem.violation(x) - problem.tolerance(x)
        violation[face.work.rows] = 0.0
        row = int(violation.argmax())
        if violation[row] <= 0:
            return Answer(x, face.lagrange, iteration, True)
        face.side[row] = 1.0 if problem.A[row] @ x < problem.lb[row] else -1.0
        face.enter(row)
    raise Failure(f"it reached its limit of {maxiter} iterations")
