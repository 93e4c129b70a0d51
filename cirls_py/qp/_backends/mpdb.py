"""The mixed primal-dual bases algorithm for any number of rows (Meyer 1999, section 4.2).

A sector is the set of points whose projection rests on one independent set of rows. Inside it,
the projection and its multipliers are linear in the point. Start inside any sector and walk in a
straight line to the point to be projected, here the origin: where a multiplier reaches zero its
row leaves the set, where a slack does its row enters, and the last sector gives the answer.

The paper has a cone with an interior. Other bounds change nothing, but a start need not exist. So
a bound that the start does not clear begins further out, and slides home during the same walk.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq
from scipy.optimize import linprog

from ..._polyhedron import Polyhedron
from ..._utils.typing import Array
from .._active_set import ActiveSet, admissible
from .._problem import Answer, Failure, Problem

# Slacks are held in two lines: line 0 for the lower bounds, and line 1 for the upper.
_SIGNS = np.array([[1.0], [-1.0]])
# Stands for a missing bound: it is never met, and can be subtracted from itself.
_FAR = 1e100


class Leg(NamedTuple):
    """The walk's crossing of one sector.

    `here` has the multipliers where the walk enters. `x` and `lagrange` are the origin in this
    sector's basis, and `share` is how much of the remaining way lies within the sector.
    """

    here: Array
    x: Array
    lagrange: Array
    share: float


def solve(problem: Problem, start: Array | None = None, *, maxiter: int | None = None) -> Answer:
    """Walk from inside the polyhedron or, given `start`, from inside that answer's sector."""
    if maxiter is None:
        maxiter = 200 + 50 * sum(problem.A.shape)
    lagrange = admissible(problem, start)
    point = None if lagrange.any() else interior_point(problem)
    for count, leg in zip(range(1, maxiter + 1), walk(problem, point, lagrange)):
        if leg.share == np.inf:
            return Answer(leg.x, leg.lagrange, count, basic=True)
    raise Failure(f"it reached its limit of {maxiter} iterations")


def interior_point(problem: Problem) -> Array:
    """Return a point that meets the equalities and clears every other bound, or else a near one."""
    A, lb, ub, _ = problem
    # Unequal margins keep symmetric data from reaching two boundaries at once.
    margin = np.minimum(1, (ub - lb) / 2) * np.random.default_rng(0).uniform(0.5, 1, len(A))
    target = np.clip(0, lb + margin, ub - margin)
    point = lstsq(A, target, cond=1e-9, lapack_driver="gelsy", check_finite=False)[0]
    if (problem.violation(point) < 1e-9 - margin / 100).all():
        return point
    # Least squares suffices for independent rows. Otherwise maximise the share of the margins.
    normals, bounds, rows = Polyhedron(A, lb, ub).half_spaces()
    cost = np.append(np.zeros(len(point)), -1.0)
    ranges = [(None, None)] * len(point) + [(0, 1)]
    found = linprog(cost, np.column_stack([-normals, margin[rows]]), -bounds, bounds=ranges)
    return found.x[:-1] if found.status == 0 else point


def walk(problem: Problem, point: Array | None, lagrange: Array) -> Iterator[Leg]:
    """Cross the sectors between the origin and the start, ``point - A.T @ lagrange``.

    `point` is the start's projection, by default the nearest point of the face of `lagrange`.
    """
    A, lb, ub, _ = problem
    face = ActiveSet(problem, np.flatnonzero((lagrange != 0) | (lb == ub)), lagrange)
    here = face.lagrange
    side = face.side
    work = face.work
    rng = np.random.default_rng(0)
    if point is None:
        point = face.nearest().x
    bounds = np.maximum([lb, -ub], -_FAR)
    slack = _SIGNS * (A @ point) - bounds
    not_cleared = slack <= problem.tolerance(point)
    shortfall = np.maximum(-slack[not_cleared], 1e-3)
    slack[not_cleared] = rng.uniform(0.5, 1, not_cleared.sum()) * shortfall
    held_lines = np.where(side[work.rows] < 0, 1, 0)
    slack[held_lines, work.rows] = 0.0

    while True:
        final = np.zeros(len(A))
        x, multipliers = face.nearest()
        final[work.rows] = multipliers
        final_slack = _SIGNS * (A @ x) - bounds
        crossed = final_slack < -problem.tolerance(x)
        crossed[:, work.rows] = False
        # The paper's (16) and (17): what is positive here and negative at the end limits the step.
        falling = np.flatnonzero(face.is_inequality & (side * final < 0))
        ends = np.concatenate([side[falling] * final[falling], final_slack[crossed]])
        if not len(ends):
            yield Leg(here.copy(), x, final, np.inf)
            return
        now = np.concatenate([side[falling] * here[falling], slack[crossed]])
        # After a tie the walk starts on a second boundary, where steps of length zero could cycle.
        # A tiny random shift makes every step positive, and a line meets no convex sector twice.
        tied = now <= 0
        if tied.any():
            now[tied] = rng.uniform(1e-10, 1e-9, tied.sum()) * -ends[tied]
            here[falling] = side[falling] * now[: len(falling)]
            slack[crossed] = now[len(falling) :]
        shares = now / (now - ends)
        first = int(shares.argmin())
        yield Leg(here.copy(), x, final, shares[first])

        here += shares[first] * (final - here)
        slack += shares[first] * (final_slack - slack)
        if first < len(falling):
            face.drop(falling[first])
        else:
            line, row = np.argwhere(crossed)[first - len(falling)]
            side[row] = _SIGNS[line, 0]
            slack[line, row] = 0.0
            face.enter(row)
