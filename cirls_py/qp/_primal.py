"""A primal active-set method for least squares over a polyhedron, at any condition number.

The backends work on whitened rows, which an ill-conditioned objective, or columns in very different
units, make nearly parallel. This method never whitens. It finds the directions along a face by
Gaussian elimination on the caller's own rows, so those hold to the last digit of their own terms,
and the objective enters only through a QR decomposition on the face. It exchanges one row at a
time, and so starts from a backend's answer.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.blas import dtrsv

from .._polyhedron import Polyhedron
from .._utils.linalg import EPS
from .._utils.typing import Array

# A sum this small beside the sizes of its terms is rounding: in one elimination, and after many.
_CANCELLED, _ACCUMULATED = 2e-15, 1e-12
# Rows that miss a common point by this share of their terms meet there: the bounds are rounded too.
_CONSISTENT = 1e-10
_EXCHANGES_PER_ROW = 8


class FaceMinimum(NamedTuple):
    """A minimiser with its multipliers, the rows that it lies on, and their rank."""

    x: Array
    lagrange: Array
    tight: Array
    rank: int

    def binding(self) -> tuple[Array, int]:
        return self.tight, self.rank


class Contradiction(Exception):
    """No point satisfies the rows."""


def minimise(
    rows: Polyhedron, root: Array, target: Array, origin: Array, guess: Array, sides: Array
) -> FaceMinimum:
    """Minimise ``|root @ (x - origin) - target|`` over non-zero rows.

    The search starts near `guess`, on the rows where `sides` is +1 (at the lower bound) or -1.
    """
    scale = np.linalg.norm(root, axis=0)
    try:
        x = (basis := _Basis(rows, scale)).feasible_point(guess, sides)
    except Contradiction:  # rounding can defeat a start on nearly dependent rows
        x = (basis := _Basis(rows, scale)).feasible_point(origin)
    residual = target - root @ (x - origin)
    stalls, barred = 0, np.zeros(len(rows), dtype=bool)
    for _ in range(basis.limit):
        move, change, left = _along_face(root, basis.directions(), residual)
        length, row, side = basis.first_bound(x, move)
        if length * np.abs(change).max() > 0:
            stalls, barred[:] = 0, False
        x = _cleaned_sum(x, length * move)
        if row >= 0:
            # A row that blocks at once after its release had a multiplier of rounding alone.
            residual, stalls = residual - length * change, stalls + 1
            barred[row] = row == basis.released and not length
            basis.hold(row, side)
            continue
        residual = left
        if not basis.release_one(residual @ root, float(np.linalg.norm(residual)), barred, stalls):
            break
    return basis.face(basis.on_held_rows(x), residual @ root)


def nearest_feasible(rows: Polyhedron, x: Array, sides: Array, scale: Array) -> FaceMinimum:
    """Put a nearly feasible point on the bounds that `sides` names, and inside all the others."""
    basis = _Basis(rows, scale)
    return basis.face(basis.feasible_point(x, sides), 0 * x)


def _cleaned_sum(first: Array, second: Array) -> Array:
    total = first + second
    return np.where(np.abs(total) <= _CANCELLED * np.abs(first), 0.0, total)


def _along_face(root: Array, directions: Array, residual: Array) -> tuple[Array, Array, Array]:
    """Return the best move along these directions, its effect on the fit, and the new residual."""
    rank = 0
    if directions.size:
        Q, R, order = qr(root @ directions, mode="economic", pivoting=True, check_finite=False)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > _CANCELLED / 2))
    if not rank:
        return np.zeros(len(directions)), np.zeros(len(residual)), residual
    # A direction whose effect is all rounding stays where it is.
    Q, R, directions = Q[:, :rank], R[:rank, :rank], directions[:, order[:rank]]
    coordinates = residual @ Q
    change = Q @ coordinates
    left = residual - change
    # Projecting twice leaves a residual that is orthogonal to the face to its own last digit.
    return directions @ dtrsv(R, coordinates), change, left - Q @ (left @ Q)


class _Basis:
    """Coordinates for the space: independent rows held at a bound, and enough coefficients.

    Column k of `edges` raises coordinate k by one and leaves the others. `held[k]` is that
    coordinate's row, or -1 if it is `coefficient[k]`. `side` is +1 at a lower bound and -1 at an
    upper. `scale` is each coefficient's effect on the objective, by which pivots are chosen.
    """

    def __init__(self, rows: Polyhedron, scale: Array) -> None:
        self.rows, self.sizes, self.scale = rows, np.abs(rows.C), scale
        self.edges = np.eye(len(scale), order="F")
        self.held, self.side = np.full(len(scale), -1), np.zeros(len(scale))
        self.coefficient = np.arange(len(scale))
        self.released, self.limit = -1, _EXCHANGES_PER_ROW * (len(rows) + len(scale))

    def directions(self) -> Array:
        """Return the edges along the face, scaled so that their terms add up to one."""
        edges = self.edges[:, self.held < 0]
        return edges / (self.scale @ np.abs(edges))

    def hold(self, row: int, side: float) -> bool:
        """Hold a row in place of a coefficient, unless the held rows determine it."""
        rates = self._rates(self.rows.C[row])
        free = np.flatnonzero((rates != 0) & (self.held < 0))
        if len(free):
            self._pivot(self._best(rates, free), rates, row, side)
        return bool(len(free))

    def release_one(self, descent: Array, residual: float, barred: Array, stalls: int) -> bool:
        """Release a row whose multiplier has the wrong sign, if there is one."""
        places = np.flatnonzero(self.held >= 0)
        rows, edges = self.held[places], self.edges[:, places]
        gain = self.side[places] * (descent @ edges) / (self.scale @ np.abs(edges))
        wrong = (gain > 4 * EPS * residual) & ~self.rows.is_equality[rows] & ~barred[rows]
        if not wrong.any():
            return False
        # After a run of steps of no length, Bland's rule of the first row rules out a cycle.
        k = places[np.where(wrong, -rows if stalls > len(edges) else gain, -np.inf).argmax()]
        self.released = int(self.held[k])
        self.coefficient[k] = (np.abs(self.edges[:, k]) * self.scale).argmax()
        self._pivot(k, self.edges[self.coefficient[k]].copy(), -1, 0.0)
        return True

    def first_bound(self, x: Array, move: Array) -> tuple[float, int, float]:
        """Return the share of a move that is feasible, the row that ends it or -1, and its side."""
        rows = self.rows
        rate, value = rows.C @ move, rows.C @ x
        rate[self.held[self.held >= 0]] = 0.0
        room = np.where(rate < 0, value - rows.lb, rows.ub - value)
        room[room <= _CANCELLED * (self.sizes @ np.abs(x))] = 0.0
        crossed = np.flatnonzero(np.abs(rate) > room)
        lengths = room[crossed] / np.abs(rate[crossed])
        for i in np.argsort(lengths, kind="stable"):
            if self._rates(rows.C[crossed[i]])[self.held < 0].any():
                return float(lengths[i]), int(crossed[i]), -np.sign(rate[crossed[i]])
        return 1.0, -1, 0.0

    def feasible_point(self, x: Array, sides: Array | None = None) -> Array:
        """Hold these rows, then exchange violated rows into the basis until there are none."""
        rows = self.rows
        if sides is not None:
            for row in self._sparsest_first((sides != 0) | rows.is_equality):
                self.hold(row, sides[row] or 1.0)
        excused = np.zeros(len(rows), dtype=bool)
        for count in range(self.limit):
            x = self.on_held_rows(x)
            value, size = rows.C @ x, self.sizes @ np.abs(x)
            excess = np.maximum(rows.lb - value, value - rows.ub) - _ACCUMULATED * size
            excess[excused] = excess[self.held[self.held >= 0]] = 0.0
            if not (violated := np.flatnonzero(excess > 0)).size:
                return x
            cautious = count > len(rows) + len(x)
            depth = excess[violated] / (self.sizes[violated] @ (1 / self.scale))
            row = int(violated[0 if cautious else depth.argmax()])
            side = 1.0 if value[row] < rows.lb[row] else -1.0
            if self.hold(row, side) or self._exchange(row, side, cautious):
                excused[:] = False
                continue
            weights = np.abs(self._rates(rows.C[row]))[self.held >= 0]
            if excess[row] > _CONSISTENT * weights @ size[self.held[self.held >= 0]]:
                raise Contradiction
            excused[row] = True
        raise Contradiction

    def face(self, x: Array, descent: Array) -> FaceMinimum:
        """Describe the point; this holds every tight row, and so ends the search."""
        rows, places = self.rows, self.held >= 0
        held, lagrange = self.held[places], np.zeros(len(rows))
        values = -descent @ self.edges[:, places]
        lagrange[held] = values * (rows.is_equality[held] | (values * self.side[places] > 0))
        value = rows.C @ x
        slack = np.minimum(value - rows.lb, rows.ub - value)
        touching = slack <= _ACCUMULATED * (self.sizes @ np.abs(x))
        touching[held] = False
        rank = len(held) + sum(self.hold(row, 1.0) for row in self._sparsest_first(touching))
        return FaceMinimum(x, lagrange, np.union1d(held, np.flatnonzero(touching)), rank)

    def _sparsest_first(self, wanted: Array) -> list[int]:
        rows = np.flatnonzero(wanted)
        counts = np.count_nonzero(self.sizes[rows], axis=1)
        return rows[np.lexsort((counts, ~self.rows.is_equality[rows]))].tolist()

    def _exchange(self, row: int, side: float, cautious: bool) -> bool:
        """Hold a violated row in place of a held one that then moves inside its bounds."""
        rates = self._rates(self.rows.C[row])
        places = np.flatnonzero((side * rates * self.side > 0) & ~self.rows.is_equality[self.held])
        if len(places):
            k = places[self.held[places].argmin()] if cautious else self._best(rates, places)
            self._pivot(k, rates, row, side)
        return bool(len(places))

    def on_held_rows(self, x: Array) -> Array:
        places = self.held >= 0
        held, edges = self.held[places], self.edges[:, places]
        bounds = np.where(self.side[places] > 0, self.rows.lb[held], self.rows.ub[held])
        levels = x[self.coefficient]
        levels[places] = bounds
        # An entry that depends on zeros alone is exactly zero, which no correction would reach.
        x = np.where(np.abs(self.edges) @ np.abs(levels) > 0, x, 0.0)
        for _ in range(3):
            x = _cleaned_sum(x, edges @ (bounds - self.rows.C[held] @ x))
        return x

    def _rates(self, row: Array) -> Array:
        """Return how fast a row changes along each edge, with zero for what is only rounding."""
        used = row.nonzero()[0]
        entries, edges = row[used], self.edges[used]
        rates = entries @ edges
        return rates * (np.abs(rates) > _ACCUMULATED * (np.abs(entries) @ np.abs(edges)))

    def _best(self, rates: Array, places: Array) -> int:
        lengths = self.scale @ np.abs(self.edges[:, places])
        return int(places[(np.abs(rates[places]) / lengths).argmax()])

    def _pivot(self, k: int, rates: Array, row: int, side: float) -> None:
        edge, others = self.edges[:, k] / rates[k], rates.nonzero()[0]
        before = self.edges[:, others]
        after = before - np.outer(edge, rates[others])
        after[np.abs(after) <= _ACCUMULATED / 10 * np.abs(before)] = 0.0
        self.edges[:, others], self.edges[:, k] = after, edge
        self.held[k], self.side[k] = row, side
