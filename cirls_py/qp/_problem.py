"""The one problem that every backend is given, and the one answer that it returns.

A backend is a module in ``_backends`` with ``solve(problem, start, **qp_pars) -> Answer``.
`start` is None or the multipliers of a similar problem. It raises `Infeasible` or `Failure`
when it has no answer. Nothing that it says is trusted: `_core` checks all three outcomes.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array

# The rounding error of ``A @ x``, relative to the length of x.
PRODUCT_ERROR = 1e-14


class Problem(NamedTuple):
    """Minimise ``|x|**2 / 2`` subject to ``lb <= A @ x <= ub``.

    Rows have unit length and a finite bound; they may be dependent, and ``lb == ub`` is an
    equality. The origin violates the worst row by 1. `tol` is each row's rounding error:
    a smaller violation means nothing.
    """

    A: Array
    lb: Array
    ub: Array
    tol: Array

    def tolerance(self, x: Array) -> Array:
        """Return the violation of each row that rounding explains at `x`."""
        return self.tol + PRODUCT_ERROR * sqrt(x.dot(x))

    def violation(self, x: Array) -> Array:
        """Return how far `x` lies outside each row; minus the slack where it lies inside."""
        value = self.A @ x
        return np.maximum(self.lb - value, value - self.ub)

    def relaxed(self, factor: float) -> "Problem":
        """Move the bounds out by a multiple of their rounding, which may have emptied the set."""
        room = factor * self.tol
        return self._replace(lb=self.lb - room, ub=self.ub + room)

    def take(self, rows: Array) -> "Problem":
        return Problem(self.A[rows], self.lb[rows], self.ub[rows], self.tol[rows])


class Answer(NamedTuple):
    """A minimiser ``x = A.T @ lagrange``; multipliers are > 0 at `lb` and < 0 at `ub`.

    `basic` claims that the answer is exact and that the rows with a multiplier are independent.
    Any other answer is polished on its active set.
    """

    x: Array
    lagrange: Array
    iterations: int
    basic: bool = False


class Step(NamedTuple):
    """The minimiser `point`, the `move` to it, and that move times the objective's root."""

    point: Array
    move: Array
    whitened: Array


class Binding(NamedTuple):
    """The indices of the rows that sit on a bound, and their rank."""

    rows: Array
    rank: int


class Infeasible(Exception):
    """The rows seem to contradict each other.

    `weights`, if known, are signed like multipliers and combine the rows to zero but their
    bounds to a positive number (Farkas' lemma).
    """

    def __init__(self, weights: Array | None = None) -> None:
        super().__init__("it found the constraints contradictory")
        self.weights = weights


class Failure(Exception):
    """The backend stopped without an answer; the message says why."""


def complementary_violation(value: Array, lb: Array, ub: Array, lagrange: Array) -> Array:
    """Return each row's violation, where a row with a multiplier must sit on that sign's bound."""
    low = np.where(lagrange < 0, ub, lb)
    high = np.where(lagrange > 0, lb, ub)
    return np.maximum(low - value, value - high)
