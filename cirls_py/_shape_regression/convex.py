"""Convex fits in several variables.

Values extend to a convex function exactly when each point has a plane through its value that
lies below all the others. The maximum of the planes is such a function, and it is increasing or
Lipschitz when their slopes are non-negative or bounded in norm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._utils.limits import require_fits
from .._utils.typing import Array
from ..qp._least_distance import least_distance
from .generation import minimise, worst_pairs
from .newton import Iterate, PairRows
from .problem import FittedFunction, StandardForm, blocks, spread

# The points with which each is paired at first: its nearest, and others at random.
_NEIGHBOURS = 10
_DISTANT = 2
# How far a plane may pass above another point's value.
_OVERSHOOT = 1e-10
# How far the final function may be from the solver's values in a converged fit.
_MAX_ERROR = 1e-6


@dataclass
class Planes:
    """The maximum of planes in the coordinates ``(x - centre) @ basis``."""

    centre: Array
    basis: Array
    heights: Array
    slopes: Array

    def __call__(self, points: Array) -> Array:
        return self.highest((points - self.centre) @ self.basis)[0]

    def highest(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the height and the index of the highest plane at each point."""
        top = np.empty(len(coordinates))
        index = np.empty(len(coordinates), dtype=int)
        for block in blocks(len(coordinates), len(self.heights)):
            table = coordinates[block] @ self.slopes.T + self.heights
            top[block] = table.max(axis=1)
            index[block] = table.argmax(axis=1)
        return top, index


def fit_convex(problem: StandardForm) -> FittedFunction:
    """Fit a convex function of several variables, which may be increasing or Lipschitz too."""
    n = len(problem.y)
    require_fits(
        n, n, "A convex or concave fit in several variables", "Round X so that more rows are tied."
    )
    centre = problem.points.mean(axis=0)
    basis = _basis(problem)
    u = (problem.points - centre) @ basis
    # In these coordinates the Lipschitz bound is |ball * slope| <= 1.
    ball = np.diag(basis) / problem.lipschitz if np.isfinite(problem.lipschitz) else None

    def rows(owner: Array, other: Array) -> PairRows:
        return PairRows(owner, other, u[other] - u[owner], np.zeros(len(owner)))

    def violated(state: Iterate) -> PairRows:
        heights = state.values - np.sum(state.slopes * u, axis=1)

        def excess(block: slice) -> Array:
            return state.slopes[block] @ u.T + heights[block, None] - state.values

        return rows(*worst_pairs(n, state.rows, excess))

    start = rows(*_first_pairs(u))
    if problem.increasing:
        each = np.repeat(np.arange(n), u.shape[1])
        signs = -np.tile(np.eye(u.shape[1]), (n, 1))
        start = start.join(PairRows(each, each, signs, np.zeros(len(each))))
    state = Iterate(problem.y, problem.weights, start, ball)
    converged = minimise(state, violated)

    def planes(values: Array, slopes: Array) -> Planes:
        return Planes(centre, basis, values - np.sum(slopes * u, axis=1), slopes)

    # The maximum of the solver's planes has the shape exactly, not just within its tolerance.
    found = planes(state.values, _allowed(state.slopes, problem.increasing, ball))
    values, highest = found.highest(u)
    slopes = _slopes_near_trend(u, values, found.slopes[highest], problem.increasing, ball)
    function = planes(values, slopes)
    error = max(np.abs(function(problem.points) - state.values).max(), state.ridge_bias)
    return FittedFunction(function, converged and bool(error < _MAX_ERROR))


def _allowed(slopes: Array, increasing: bool, ball: Array | None) -> Array:
    """Clip slopes to be non-negative, and shrink them into the ball, as the shape requires."""
    if increasing:
        slopes = np.maximum(slopes, 0)
    if ball is None:
        return slopes
    return slopes / np.maximum(1, np.linalg.norm(ball * slopes, axis=-1, keepdims=True))


def _slopes_near_trend(
    u: Array, values: Array, slopes: Array, increasing: bool, ball: Array | None
) -> Array:
    """Replace each valid slope by the valid one nearest the values' linear trend.

    The solver's own slopes are arbitrary where several fit, and on the hull needlessly steep.
    """
    slopes = slopes.copy()
    trend = np.linalg.lstsq(u, values - values.mean(), rcond=1e-8)[0]
    trend = _allowed(trend, increasing, ball)
    for i in range(len(u)):
        offsets = u - u[i]
        room = values - values[i] + _OVERSHOOT
        slope = _nearest_slope(trend, offsets, room, increasing, slopes[i])
        if ball is not None and np.linalg.norm(ball * slope) > 1:
            # The least steep slope is within the bound if any is.
            metric = ball / ball.max()
            flat = np.zeros(len(trend))
            least = _nearest_slope(flat, offsets / metric, room, increasing, metric * slopes[i])
            slope = _last_inside(ball.max() * least, ball * slope) / ball
        slope = _allowed(slope, increasing, ball)
        if np.all(offsets @ slope <= room + 10 * _OVERSHOOT):
            slopes[i] = slope
    return slopes


def _last_inside(inner: Array, outer: Array) -> Array:
    """Return the point where the segment from `inner` to `outer` leaves the unit ball."""
    step = outer - inner
    room = 1 - inner @ inner
    if room <= 0:
        return inner
    along = inner @ step
    return inner + step * room / (along + np.sqrt(along**2 + room * (step @ step)))


def _basis(problem: StandardForm) -> Array:
    """Return the map to well-scaled coordinates: diagonal, if the axes matter to the shape."""
    points = problem.points
    scale = spread(points)
    if problem.increasing or np.isfinite(problem.lipschitz):
        return np.diag(1 / scale)
    standard = (points - points.mean(axis=0)) / scale
    _, widths, axes = np.linalg.svd(standard / np.sqrt(len(points)), full_matrices=False)
    # Across collinear columns the only width is the rounding of X, which must not be fitted.
    real = widths > min(1e-13 * np.max(np.abs(points) / scale), 1e-4)
    return axes[real].T / widths[real] / scale[:, None]


def _first_pairs(u: Array) -> tuple[Array, Array]:
    """Pair each point with its neighbours, and with a few distant points that bound its slope."""
    n = len(u)
    _, near = KDTree(u).query(u, min(n, _NEIGHBOURS + 1))
    distant = np.random.default_rng(0).integers(n, size=(n, _DISTANT))
    others = np.column_stack([near, distant])
    owner, other = np.divmod(np.unique(n * np.arange(n)[:, None] + others), n)
    return owner[owner != other], other[owner != other]


def _nearest_slope(
    trend: Array, offsets: Array, room: Array, increasing: bool, known: Array
) -> Array:
    """Return the slope nearest to `trend` among those with ``offsets @ slope <= room``."""
    if increasing:
        offsets = np.vstack([offsets, -np.eye(len(trend))])
        room = np.append(room, np.zeros(len(trend)))
    # In units of the distance to a slope `known` to be allowed, the move is shorter than 1.
    # A second pass, in units of the first answer, recovers the digits that a steep one costs.
    for _ in range(2):
        unit = 1 + np.linalg.norm(known - trend)
        move, _ = least_distance(-offsets, (offsets @ trend - room) / unit)
        if not np.linalg.norm(move) <= 3:
            break
        known = trend + unit * move
    return known
