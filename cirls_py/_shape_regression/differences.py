"""Monotone and Lipschitz fits in several variables: bounds on differences of values.

Values extend to a function with the shape exactly when ``f(a) - f(b) <= rise(a, b)`` for all
pairs, because `rise` obeys the triangle inequality (McShane's extension).
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._utils.typing import Array
from .generation import minimise, worst_pairs
from .newton import Iterate, PairRows
from .problem import FittedFunction, StandardForm, blocks, spread

_NEIGHBOURS = 12


@dataclass
class Rise:
    """The most by which f(a) can exceed f(b): L |a - b|, or L |(a - b)+| if f is increasing."""

    increasing: bool
    lipschitz: float

    def __call__(self, a: Array, b: Array) -> Array:
        """Broadcast over all axes but the last, which holds the variables."""
        columns = zip(np.moveaxis(a, -1, 0), np.moveaxis(b, -1, 0))
        if np.isinf(self.lipschitz):
            return np.where(np.any([s > t for s, t in columns], axis=0), np.inf, 0.0)
        floor = 0.0 if self.increasing else -np.inf
        return self.lipschitz * np.sqrt(sum(np.maximum(s - t, floor) ** 2 for s, t in columns))


@dataclass
class Midway:
    """The mean of the greatest and the least function with the shape through given values."""

    points: Array
    values: Array
    rise: Rise

    def __call__(self, points: Array) -> Array:
        result = np.empty(len(points))
        for block in blocks(len(points), len(self.points)):
            up = self.rise(points[block, None], self.points)
            if self.rise.increasing:
                down = self.rise(self.points, points[block, None])
            else:
                # The distance to the nearest point cancels in the mean; far away it would swamp it.
                up = down = up - up.min(axis=1, keepdims=True)
            greatest = np.minimum((self.values + up).min(axis=1), self.values.max())
            least = np.maximum((self.values - down).max(axis=1), self.values.min())
            result[block] = (greatest + least) / 2
        return result


def fit_differences(problem: StandardForm) -> FittedFunction:
    """Fit a function of several variables that is increasing, Lipschitz or both."""
    points = problem.points
    y = problem.y
    n = len(y)
    rise = Rise(problem.increasing, problem.lipschitz)

    def rows(owner: Array, other: Array) -> PairRows:
        return PairRows.differences(owner, other, rise(points[owner], points[other]), np.ptp(y))

    def violated(state: Iterate) -> PairRows:
        def excess(block: slice) -> Array:
            return state.values[block, None] - state.values - rise(points[block, None], points)

        return rows(*worst_pairs(n, state.rows, excess))

    units = points / spread(points) if np.isinf(rise.lipschitz) else points
    _, near = KDTree(units).query(units, min(n, _NEIGHBOURS + 1))
    # Each point is its own nearest, so there is always a row, if only 0 <= 0.
    state = Iterate(y, problem.weights, rows(np.repeat(np.arange(n), near.shape[1]), near.ravel()))
    converged = minimise(state, violated)
    return FittedFunction(Midway(points, state.values, rise), converged)
