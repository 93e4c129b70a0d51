"""The hinge algorithm (Meyer 2013), run on the dual problem.

The rows are the edges of the polar cone and the multipliers their coefficients. Regress on a
set of rows, drop those whose multiplier has the wrong sign, add those that are violated. Unlike
the paper's reduction to a cone, the dual needs no point at which every row meets its bound.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrs, dpstrf

from ..._utils.linalg import largest
from ..._utils.typing import Array
from .._active_set import ActiveSet
from .._problem import PRODUCT_ERROR, Answer, Failure, Problem

# Rounds of block exchange allowed without a new lowest count of wrong rows.
_PATIENCE = 4
# A row's squared distance from the span of others, below which the normal equations leave it out.
_PIVOT = 1e-10
_REFINEMENTS = 3


class _Regression(NamedTuple):
    """The shortest `x` with these `rows` at their bounds; `exact` if they hold to rounding."""

    rows: Array
    x: Array
    multipliers: Array
    exact: bool


def solve(problem: Problem, start: Array | None = None, *, maxiter: int | None = None) -> Answer:
    """Exchange many rows at a time while that makes progress, then one at a time."""
    if maxiter is None:
        maxiter = 200 + 20 * sum(problem.A.shape)
    if start is None:
        at_lower = problem.lb > 0
        at_upper = problem.ub < 0
    else:
        # Equalities have either sign; an inequality can only rest on a bound that it has.
        at_lower = (start > 0) & (problem.lb > -np.inf)
        at_upper = (start < 0) & (problem.ub < np.inf)
    side = np.subtract(at_lower, at_upper, dtype=float)
    guess = _exchange_blocks(problem, side, maxiter)
    return guess if guess.basic else _exchange_singly(problem, guess, maxiter)


def _exchange_blocks(problem: Problem, side: Array, maxiter: int) -> Answer:
    """Return the solution or, not marked `basic`, the guess with the fewest wrong rows.

    `side` is +1 for a row held at its lower bound, -1 at its upper, and 0 for the rest.
    """
    A, lb, ub, _ = problem
    count, width = A.shape
    is_inequality = lb != ub
    best = np.zeros(count)
    fewest_wrong = count + 1
    patience = _PATIENCE
    rounds = 0
    while patience and rounds < maxiter:
        rounds += 1
        # At most `width` rows are independent, so the cost of choosing them is capped.
        fit = _regress(problem, side.nonzero()[0][: 2 * width + 1], side)
        lagrange = np.zeros(count)
        lagrange[fit.rows] = fit.multipliers
        value = A.dot(fit.x)
        violation = np.maximum(lb - value, value - ub) - problem.tolerance(fit.x)
        violation[fit.rows] = 0.0
        entering = (violation > 0.0).nonzero()[0]
        leaving = ((lagrange * side < 0.0) & is_inequality).nonzero()[0]
        wrong = len(entering) + len(leaving)
        if not wrong:
            return Answer(fit.x, lagrange, rounds, basic=fit.exact)
        lagrange[leaving] = 0.0
        patience -= 1
        if wrong < fewest_wrong:
            best = lagrange
            fewest_wrong = wrong
            patience = _PATIENCE
        if len(entering) > width:
            entering = entering[np.argsort(-violation[entering])[:width]]
        side = np.sign(lagrange)
        side[entering] = np.sign(lb[entering] - value[entering])
    return Answer(best @ A, best, rounds)


def _regress(problem: Problem, rows: Array, side: Array) -> _Regression:
    """Hold a well-conditioned subset of the rows at their bounds, by the normal equations."""
    if not len(rows):
        return _Regression(rows, np.zeros(problem.A.shape[1]), np.zeros(0), exact=True)
    held = problem.A.take(rows, axis=0)
    factor, pivots, rank, _ = dpstrf(held.dot(held.T).T, tol=_PIVOT, overwrite_a=True)
    independent = pivots[:rank] - 1  # LAPACK counts from 1
    rows = rows[independent]
    held = held.take(independent, axis=0)
    factor = factor[:rank, :rank]
    bounds = np.where(side > 0.0, problem.lb, problem.ub)[rows]
    multipliers = dpotrs(factor, bounds)[0]
    x = multipliers.dot(held)
    for _ in range(_REFINEMENTS):
        residual = bounds - held.dot(x)
        if largest(np.abs(residual)) <= PRODUCT_ERROR * sqrt(x.dot(x)):
            return _Regression(rows, x, multipliers, exact=True)
        correction = dpotrs(factor, residual)[0]
        multipliers = multipliers + correction
        x = x + correction @ held
    return _Regression(rows, x, multipliers, exact=False)


def _exchange_singly(problem: Problem, guess: Answer, maxiter: int) -> Answer:
    face = ActiveSet(problem, guess.lagrange.nonzero()[0], guess.lagrange)
    for iteration in range(guess.iterations + 1, maxiter + 1):
        # The paper drops the most negative multiplier. Dropping the first to reach zero on the
        # way to the regression's makes the dual objective rise at each step, so no set can recur.
        x = face.approach()
        if x is None:
            continue
        violation = problem.violation(x) - problem.tolerance(x)
        violation[face.work.rows] = 0.0
        row = int(violation.argmax())
        if violation[row] <= 0:
            return Answer(x, face.lagrange, iteration, basic=True)
        face.side[row] = 1.0 if problem.A[row] @ x < problem.lb[row] else -1.0
        face.enter(row)
    raise Failure(f"it reached its limit of {maxiter} iterations")
