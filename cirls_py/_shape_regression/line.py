"""Fits in one variable, where only neighbouring points constrain each other."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded
from scipy.optimize import isotonic_regression

from .._utils.typing import Array
from .generation import minimise
from .newton import Iterate, PairRows
from .problem import FittedFunction, StandardForm

_MAX_ROUNDS = 1000
# A round that changes no fitted value by more than this is the last.
_CONVERGED_CHANGE = 1e-14
# Stands for an infinite bound on the slope, and survives multiplication by zero.
_STEEP = 1e200


@dataclass
class BrokenLine:
    """Linear between the knots, and with slopes `before` and `after` beyond them."""

    knots: Array
    values: Array
    before: float = 0.0
    after: float = 0.0

    def __call__(self, points: Array) -> Array:
        x = points.ravel()
        return (
            np.interp(x, self.knots, self.values)
            + self.before * np.minimum(x - self.knots[0], 0)
            + self.after * np.maximum(x - self.knots[-1], 0)
        )


def fit_chain(problem: StandardForm) -> FittedFunction:
    """Fit a function of one variable that is increasing, Lipschitz or both."""
    x = problem.points[:, 0]
    y = problem.y
    if np.isinf(problem.lipschitz):
        values = isotonic_regression(y, weights=problem.weights).x
        return FittedFunction(BrokenLine(x, values), converged=True)
    # The most by which the function may rise, and fall, from each point to the next.
    up = np.minimum(problem.lipschitz * np.diff(x), np.ptp(y))
    down = np.zeros_like(up) if problem.increasing else up
    left = np.arange(len(up))
    right = left + 1
    rows = PairRows.differences(np.r_[right, left], np.r_[left, right], np.r_[up, down], np.inf)
    state = Iterate(y, problem.weights, rows)
    converged = minimise(state)
    # Rebuilt from clipped differences, the values have the shape exactly.
    values = np.append(0, np.cumsum(np.clip(np.diff(state.values), -down, up)))
    values += np.average(y - values, weights=problem.weights)
    return FittedFunction(BrokenLine(x, values), converged)


def fit_convex_line(problem: StandardForm) -> FittedFunction:
    """Fit a convex function of one variable by an active-set method on its knots.

    Continued with the least and the greatest slope allowed, the fit has a non-negative kink at
    every point, and the kinks have a fixed sum. So at the optimum the gain from a kink is equal
    at all knots and no greater elsewhere. Each round adds the best point between each two knots,
    then drops knots as in non-negative least squares (Lawson and Hanson 1974).
    """
    x = problem.points[:, 0]
    y = problem.y
    weights = problem.weights
    high = min(problem.lipschitz, _STEEP)
    low = 0.0 if problem.increasing else -high
    kinks = np.zeros(len(x))
    kinks[0] = -low
    kinks[-1] = high
    knots = np.array([0, len(x) - 1])
    fitted = np.full(len(x), np.inf)
    converged = False
    for _ in range(_MAX_ROUNDS):
        while True:
            line = _least_squares(x, y, weights, x[knots], low, high)
            slopes = np.diff(line.values) / np.diff(line.knots)
            old = kinks[knots]
            new = np.diff(np.r_[low, slopes, high])
            negative = np.flatnonzero(new < 0)
            if not len(negative):
                kinks[knots] = new
                break
            shares = old[negative] / (old[negative] - new[negative])
            dropped = negative[shares == shares.min()]
            kinks[knots] = np.maximum(old + shares.min() * (new - old), 0)
            kinks[knots[dropped]] = 0
            knots = np.delete(knots, dropped)
        previous = fitted
        fitted = line(x)
        converged = bool(np.abs(fitted - previous).max() <= _CONVERGED_CHANGE)
        if converged:
            break
        knots = np.union1d(knots, _best_knots(x, weights * (y - fitted), knots))
    # Past the data the outer segments go on as they are.
    if knots[0] > 0:
        slopes = np.append(low, slopes)
    if knots[-1] < len(x) - 1:
        slopes = np.append(slopes, high)
    return FittedFunction(BrokenLine(line.knots, line.values, slopes[0], slopes[-1]), converged)


def _least_squares(
    x: Array, y: Array, weights: Array, knots: Array, low: float, high: float
) -> BrokenLine:
    """Fit the values of a broken line at its knots: a tridiagonal system in the hat basis."""
    k = len(knots)
    y = y - BrokenLine(knots, np.zeros(k), low, high)(x)
    left = np.maximum(np.searchsorted(knots, x, side="right") - 1, 0)
    share = np.maximum(x - knots[left], 0) / np.append(np.diff(knots), np.inf)[left]

    def total(terms: Array) -> Array:
        return np.bincount(left, weights * terms, k)

    # No point has a share in a knot after the last, so rolling brings in zeros.
    off_diagonal = total(share * (1 - share))
    diagonal = total((1 - share) ** 2) + np.roll(total(share**2), 1)
    moments = total((1 - share) * y) + np.roll(total(share * y), 1)
    bands = np.array([np.roll(off_diagonal, 1), diagonal, off_diagonal])
    values = solve_banded((1, 1), bands, moments)
    return BrokenLine(knots, values, low, high)


def _best_knots(x: Array, residuals: Array, knots: Array) -> Array:
    """Return, from each stretch between knots, the point where a kink gains most, if any does."""
    gain = np.append(0, np.cumsum(np.cumsum(residuals)[:-1] * np.diff(x)))
    gain -= np.interp(x, x[knots], gain[knots])
    stretch = np.searchsorted(knots, np.arange(len(x)), side="right")
    best = np.zeros(len(knots) + 1)
    np.maximum.at(best, stretch, gain)
    return np.flatnonzero((gain > 0) & (gain == best[stretch]))
