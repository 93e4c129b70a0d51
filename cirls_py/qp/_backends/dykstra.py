"""Hildreth's and Dykstra's cyclic procedure (Wollan and Dykstra 1987, Algorithm AS 225).

Visit the rows in turn: take back the row's last increment, project onto the row, and keep the new
increment, whose length is its multiplier. That is coordinate ascent on the dual, so it may start,
or resume, from any multipliers of the right signs (Goldman and Ruud 1993). Cycles find the binding
rows long before they converge, so every few cycles the dual is maximised exactly over the rows in
use. Each such finish ends higher than the last, and there are finitely many.
"""

import numpy as np
from scipy.linalg.blas import daxpy, ddot

from ..._utils.typing import Array
from .._active_set import ActiveSet, admissible
from .._problem import Answer, Failure, Problem


def solve(
    problem: Problem,
    start: Array | None = None,
    *,
    maxiter: int | None = None,
    finish_every: int = 3,
) -> Answer:
    """Cycle at most `maxiter` times; try to finish every `finish_every` cycles, or on settling."""
    if maxiter is None:
        maxiter = finish_every * (200 + 20 * sum(problem.A.shape))
    face = ActiveSet(problem, np.empty(0, dtype=int), np.zeros(len(problem.A)))
    face.lagrange = admissible(problem, start)
    x = face.lagrange @ problem.A
    for count in range(1, maxiter + 1):
        x, moved = cycle(problem, x, face.lagrange)
        if count % finish_every == 0 or not moved:
            x = _finish(face)
            outside = problem.violation(x) > problem.tolerance(x)
            outside[face.work.rows] = False
            if not outside.any():
                return Answer(x, face.lagrange, count, basic=True)
    raise Failure(f"it reached its limit of {maxiter} cycles")


def cycle(problem: Problem, x: Array, lagrange: Array) -> tuple[Array, bool]:
    """Visit each row once, updating `lagrange`; return the new point and whether it moved."""
    A, lb, ub, _ = problem
    x = x.copy()
    moved = False
    rows = zip(A, lb.tolist(), ub.tolist(), problem.tolerance(x).tolist(), lagrange.tolist())
    for index, (row, low, high, tol, old) in enumerate(rows):
        # The row's value once its last increment is taken back.
        value = ddot(row, x) - old
        if value < low:
            new = low - value
        elif value > high:
            new = high - value
        else:
            new = 0.0
        if abs(new - old) > tol:
            x = daxpy(row, x, a=new - old)
            lagrange[index] = new
            moved = True
    return x, moved


def _finish(face: ActiveSet) -> Array:
    """Raise the dual to its maximum over the rows that have a multiplier, and return the point.

    Contradictory rows show here as a direction in which the dual rises for ever.
    """
    lagrange = face.lagrange
    work = face.work
    for row in work.rows[lagrange[work.rows] == 0]:
        face.drop(row)
    face.side = np.where(lagrange < 0, -1.0, 1.0)
    new = np.setdiff1d(np.flatnonzero(lagrange), work.rows)
    for row in new[np.argsort(-np.abs(lagrange[new]))]:
        face.enter(row, optional=True)
    while True:
        x = face.approach()
        if x is not None:
            return x
