"""Independent rows held at their bounds, with multipliers that keep their signs as they move."""

import numpy as np

from .._utils.typing import Array
from ._problem import Infeasible, Problem
from ._working_set import WorkingSet


def admissible(problem: Problem, lagrange: Array | None) -> Array:
    """Return a copy of the multipliers, with zero for each that names a missing bound."""
    if lagrange is None:
        return np.zeros(len(problem.A))
    return np.where(np.isfinite(np.where(lagrange > 0, problem.lb, problem.ub)), lagrange, 0.0)


class ActiveSet:
    """A working set; `side` is +1 for a row at its lower bound and -1 at its upper."""

    def __init__(self, problem: Problem, rows: Array, lagrange: Array) -> None:
        self.problem, self.work = problem, WorkingSet(problem.A, rows)
        self.lagrange = np.zeros(len(lagrange))
        self.lagrange[self.work.rows] = lagrange[self.work.rows]
        self.side = np.where(lagrange < 0, -1.0, 1.0)
        self.signed = problem.lb != problem.ub

    def bounds(self, rows: Array | int) -> Array:
        return np.where(self.side[rows] > 0, self.problem.lb[rows], self.problem.ub[rows])

    def nearest(self) -> tuple[Array, Array]:
        """Return the face's point nearest the origin, and the working rows' multipliers there."""
        return self.work.solve(self.bounds(self.work.rows))

    def approach(self) -> Array | None:
        """Move the multipliers to those of `nearest`; return it, or None if a row drops first."""
        rows, (x, target) = self.work.rows, self.nearest()
        if self.move(target - self.lagrange[rows], 1.0) < 1.0:
            return None
        wrong = self.signed[rows] & (self.side[rows] * target < 0)
        self.lagrange[rows] = np.where(wrong, 0.0, target)
        return x

    def move(self, change: Array, limit: float) -> float:
        """Add up to `limit` times `change`; stop at, and drop, a multiplier that reaches zero."""
        rows = self.work.rows
        falling = (self.signed[rows] & (self.side[rows] * change < 0)).nonzero()[0]
        reach = np.abs(self.lagrange[rows[falling]] / change[falling])
        step = min(reach.min(initial=np.inf), limit)
        if step < np.inf:
            self.lagrange[rows] += step * change
        if step < limit:
            self.drop(rows[falling[reach.argmin()]])
        return step

    def drop(self, row: int) -> None:
        self.lagrange[row] = 0.0
        self.work.remove(int((self.work.rows == row).argmax()))

    def enter(self, row: int, optional: bool = False) -> None:
        """Add a row, trading multipliers without moving their point if it depends on the set.

        A dependent row takes over from a row of the set; if none can give way, they contradict
        it. If `optional`, one that the face satisfies hands its multiplier to the set instead.
        """
        side = self.side[row]
        while (weights := self.work.representation(row)) is not None:
            weights[np.abs(weights) < 1e-13 * np.abs(weights).max()] = 0.0
            if optional and self._satisfies(row):
                self.lagrange[row] -= side * self.move(side * weights, abs(self.lagrange[row]))
                if not self.lagrange[row]:
                    return
            elif (step := self.move(-side * weights, np.inf)) < np.inf:
                self.lagrange[row] += side * step
            else:
                certificate = np.zeros(len(self.side))
                certificate[self.work.rows], certificate[row] = -side * weights, side
                raise Infeasible(certificate)
        self.work.add(row)

    def _satisfies(self, row: int) -> bool:
        x = self.nearest()[0]
        shortfall = self.side[row] * (self.bounds(row) - self.problem.A[row] @ x)
        return bool(shortfall <= self.problem.tolerance(x)[row])
