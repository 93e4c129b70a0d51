"""A primal active-set method for least squares over a polyhedron, at any condition number.

The backends work on whitened rows, which an ill-conditioned objective, or columns in very different
units, make nearly parallel. This method never whitens. It finds the directions along a face by
Gaussian elimination on the caller's own rows, so those hold to the last digit of their own terms,
and the objective enters only through a QR decomposition on the face. It exchanges one row at a
time (Nocedal and Wright 2006, section 16.5), and so starts from a backend's answer.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.blas import dtrsv

from .._polyhedron import Polyhedron
from .._utils.linalg import EPS
from .._utils.typing import Array
from ._problem import Binding

# A sum this small beside the sizes of its terms is rounding: in one elimination, and after many.
_SINGLE_ERROR = 2e-15
_ACCUMULATED_ERROR = 1e-12
# Rows that miss a common point by this share of their terms meet there: the bounds are rounded too.
_CONSISTENT = 1e-10
_EXCHANGES_PER_ROW = 8
_REFINEMENTS = 3
_NO_ROW = -1


class FaceMinimum(NamedTuple):
    """A minimiser with its multipliers, the rows that it lies on, and their rank."""

    x: Array
    lagrange: Array
    tight: Array
    rank: int

    def binding(self) -> Binding:
        return Binding(self.tight, self.rank)


class Contradiction(Exception):
    """No point satisfies the rows."""


class _FaceMove(NamedTuple):
    """The best `move` along a face, that times the root, and the residual after it."""

    move: Array
    whitened: Array
    residual: Array


class _Block(NamedTuple):
    """The `share` of a move that is feasible, and the row and side of the bound that ends it."""

    share: float
    row: int
    side: float


def minimise(
    rows: Polyhedron, root: Array, target: Array, origin: Array, guess: Array, sides: Array
) -> FaceMinimum:
    """Minimise ``|root @ (x - origin) - target|`` over non-zero rows.

    The search starts near `guess`, on the rows where `sides` is +1 (at the lower bound) or -1.
    """
    scale = np.linalg.norm(root, axis=0)
    try:
        basis = _Basis(rows, scale)
        x = basis.feasible_point(guess, sides)
    except Contradiction:  # rounding can defeat a start on nearly dependent rows
        basis = _Basis(rows, scale)
        x = basis.feasible_point(origin)
    residual = target - root @ (x - origin)
    # Since x last moved: the count of blocked moves, and the rows not to be released again.
    stalls = 0
    barred = np.zeros(len(rows), dtype=bool)
    for _ in range(basis.max_exchanges):
        best = _along_face(root, basis.directions(), residual)
        block = basis.first_bound(x, best.move)
        if block.share * np.abs(best.whitened).max() > 0:
            stalls = 0
            barred[:] = False
        x = _cleaned_sum(x, block.share * best.move)
        if block.row != _NO_ROW:
            residual = residual - block.share * best.whitened
            stalls += 1
            # A row that blocks at once after its release had a multiplier of rounding alone.
            barred[block.row] = block.row == basis.last_released and block.share == 0
            basis.hold(block.row, block.side)
            continue
        residual = best.residual
        if not basis.release_one(residual @ root, float(np.linalg.norm(residual)), barred, stalls):
            break
    return basis.face(basis.on_held_rows(x), residual @ root)


def nearest_feasible(rows: Polyhedron, x: Array, sides: Array, scale: Array) -> FaceMinimum:
    """Put a nearly feasible point on the bounds that `sides` names, and inside all the others."""
    basis = _Basis(rows, scale)
    return basis.face(basis.feasible_point(x, sides), descent=np.zeros(len(x)))


def _cleaned_sum(first: Array, second: Array) -> Array:
    """Add, with an exact zero where the terms cancel to within rounding."""
    total = first + second
    return np.where(np.abs(total) <= _SINGLE_ERROR * np.abs(first), 0.0, total)


def _along_face(root: Array, directions: Array, residual: Array) -> _FaceMove:
    """Regress the residual on these directions."""
    rank = 0
    if directions.size:
        Q, R, order = qr(root @ directions, mode="economic", pivoting=True, check_finite=False)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > _SINGLE_ERROR / 2))
    if not rank:
        return _FaceMove(np.zeros(len(directions)), np.zeros(len(residual)), residual)
    # A direction whose effect is all rounding stays where it is.
    Q = Q[:, :rank]
    coordinates = residual @ Q
    move = directions[:, order[:rank]] @ dtrsv(R[:rank, :rank], coordinates)
    whitened = Q @ coordinates
    remainder = residual - whitened
    # Projecting twice leaves a residual that is orthogonal to the face to its own last digit.
    return _FaceMove(move, whitened, remainder - Q @ (remainder @ Q))


class _Basis:
    """Coordinates for the space: independent rows held at a bound, and enough coefficients.

    Column k of `edges` raises coordinate k by one and leaves the others. `held[k]` is that
    coordinate's row, or `_NO_ROW` if it is `coefficient[k]`. `side` is +1 at a lower bound and -1
    at an upper. `scale` is each coefficient's effect on the objective, by which pivots are chosen.
    """

    def __init__(self, rows: Polyhedron, scale: Array) -> None:
        width = len(scale)
        self.rows = rows
        self.abs_C = np.abs(rows.C)
        self.scale = scale
        self.edges = np.eye(width, order="F")
        self.held = np.full(width, _NO_ROW)
        self.side = np.zeros(width)
        self.coefficient = np.arange(width)
        self.last_released = _NO_ROW
        self.max_exchanges = _EXCHANGES_PER_ROW * (len(rows) + width)

    @property
    def is_row(self) -> Array:
        """Which coordinates are held rows. The others are coefficients, free to move."""
        return self.held != _NO_ROW

    @property
    def held_rows(self) -> Array:
        return self.held[self.is_row]

    def directions(self) -> Array:
        """Return the edges along the face, scaled so that their terms add up to one."""
        edges = self.edges[:, ~self.is_row]
        return edges / (self.scale @ np.abs(edges))

    def hold(self, row: int, side: float) -> bool:
        """Hold a row in place of a coefficient, unless the held rows determine it."""
        rates = self._rates(row)
        places = np.flatnonzero((rates != 0) & ~self.is_row)
        if not len(places):
            return False
        self._pivot(self._largest_pivot(rates, places), rates, row, side)
        return True

    def release_one(self, descent: Array, residual_norm: float, barred: Array, stalls: int) -> bool:
        """Release a row whose multiplier has the wrong sign, if there is one.

        `descent` is the objective's negative gradient.
        """
        places = np.flatnonzero(self.is_row)
        rows = self.held[places]
        edges = self.edges[:, places]
        gain = self.side[places] * (descent @ edges) / (self.scale @ np.abs(edges))
        wrong_sign = (gain > 4 * EPS * residual_norm) & ~self.rows.is_equality[rows] & ~barred[rows]
        if not wrong_sign.any():
            return False
        # After a run of steps of no length, Bland's rule of the first row rules out a cycle.
        priority = -rows if stalls > len(edges) else gain
        k = places[np.where(wrong_sign, priority, -np.inf).argmax()]
        self.last_released = int(self.held[k])
        self.coefficient[k] = (np.abs(self.edges[:, k]) * self.scale).argmax()
        self._pivot(k, self.edges[self.coefficient[k]].copy(), _NO_ROW, side=0.0)
        return True

    def first_bound(self, x: Array, move: Array) -> _Block:
        """Return the first bound that a move meets, of a row that the held ones leave free."""
        rows = self.rows
        value = rows.C @ x
        rate = rows.C @ move
        rate[self.held_rows] = 0.0
        room = np.where(rate < 0, value - rows.lb, rows.ub - value)
        room[room <= _SINGLE_ERROR * (self.abs_C @ np.abs(x))] = 0.0
        crossed = np.flatnonzero(np.abs(rate) > room)
        shares = room[crossed] / np.abs(rate[crossed])
        for i in np.argsort(shares, kind="stable"):
            row = int(crossed[i])
            if self._rates(row)[~self.is_row].any():
                return _Block(float(shares[i]), row, -np.sign(rate[row]))
        return _Block(1.0, _NO_ROW, 0.0)

    def feasible_point(self, x: Array, sides: Array | None = None) -> Array:
        """Hold these rows, then exchange violated rows into the basis until there are none."""
        rows = self.rows
        if sides is not None:
            for row in self._sparsest_first((sides != 0) | rows.is_equality):
                self.hold(row, sides[row] or 1.0)
        # Rows that only the rounding of the held rows' bounds violates.
        excused = np.zeros(len(rows), dtype=bool)
        for count in range(self.max_exchanges):
            x = self.on_held_rows(x)
            value = rows.C @ x
            size = self.abs_C @ np.abs(x)
            excess = np.maximum(rows.lb - value, value - rows.ub) - _ACCUMULATED_ERROR * size
            excess[excused] = 0.0
            excess[self.held_rows] = 0.0
            violated = np.flatnonzero(excess > 0)
            if not len(violated):
                return x
            by_blands_rule = count > len(rows) + len(x)
            distance = excess[violated] / (self.abs_C[violated] @ (1 / self.scale))
            row = int(violated[0 if by_blands_rule else distance.argmax()])
            side = 1.0 if value[row] < rows.lb[row] else -1.0
            if self.hold(row, side) or self._exchange(row, side, by_blands_rule):
                excused[:] = False
                continue
            weights = np.abs(self._rates(row))[self.is_row]
            if excess[row] > _CONSISTENT * weights @ size[self.held_rows]:
                raise Contradiction
            excused[row] = True
        raise Contradiction

    def on_held_rows(self, x: Array) -> Array:
        """Put a point on the held rows' bounds, leaving its other coordinates."""
        places = self.is_row
        held = self.held[places]
        edges = self.edges[:, places]
        bounds = np.where(self.side[places] > 0, self.rows.lb[held], self.rows.ub[held])
        coordinates = x[self.coefficient]
        coordinates[places] = bounds
        # An entry that depends on zeros alone is exactly zero, which no correction would reach.
        x = np.where(np.abs(self.edges) @ np.abs(coordinates) > 0, x, 0.0)
        for _ in range(_REFINEMENTS):
            x = _cleaned_sum(x, edges @ (bounds - self.rows.C[held] @ x))
        return x

    def face(self, x: Array, descent: Array) -> FaceMinimum:
        """Describe the point; this holds every tight row, and so ends the search."""
        rows = self.rows
        places = self.is_row
        held = self.held[places]
        multipliers = -descent @ self.edges[:, places]
        right_sign = rows.is_equality[held] | (multipliers * self.side[places] > 0)
        lagrange = np.zeros(len(rows))
        lagrange[held] = np.where(right_sign, multipliers, 0.0)
        value = rows.C @ x
        slack = np.minimum(value - rows.lb, rows.ub - value)
        touching = slack <= _ACCUMULATED_ERROR * (self.abs_C @ np.abs(x))
        touching[held] = False
        for row in self._sparsest_first(touching):
            self.hold(row, side=1.0)
        tight = np.union1d(held, np.flatnonzero(touching))
        return FaceMinimum(x, lagrange, tight, rank=len(self.held_rows))

    def _sparsest_first(self, wanted: Array) -> list[int]:
        """Order these rows to limit fill-in, with the equalities first."""
        rows = np.flatnonzero(wanted)
        counts = np.count_nonzero(self.abs_C[rows], axis=1)
        return rows[np.lexsort((counts, ~self.rows.is_equality[rows]))].tolist()

    def _exchange(self, row: int, side: float, by_blands_rule: bool) -> bool:
        """Hold a violated row in place of a held one that then moves inside its bounds."""
        rates = self._rates(row)
        places = np.flatnonzero((side * rates * self.side > 0) & ~self.rows.is_equality[self.held])
        if not len(places):
            return False
        if by_blands_rule:
            k = int(places[self.held[places].argmin()])
        else:
            k = self._largest_pivot(rates, places)
        self._pivot(k, rates, row, side)
        return True

    def _rates(self, row: int) -> Array:
        """Return how fast a row changes along each edge, with zero for what is only rounding."""
        columns = self.rows.C[row].nonzero()[0]
        entries = self.rows.C[row, columns]
        edges = self.edges[columns]
        rates = entries @ edges
        error = _ACCUMULATED_ERROR * (np.abs(entries) @ np.abs(edges))
        return np.where(np.abs(rates) > error, rates, 0.0)

    def _largest_pivot(self, rates: Array, places: Array) -> int:
        lengths = self.scale @ np.abs(self.edges[:, places])
        return int(places[(np.abs(rates[places]) / lengths).argmax()])

    def _pivot(self, k: int, rates: Array, row: int, side: float) -> None:
        """Make coordinate k the row or coefficient that has these rates, by one elimination."""
        edge = self.edges[:, k] / rates[k]
        changed = rates.nonzero()[0]
        before = self.edges[:, changed]
        after = before - np.outer(edge, rates[changed])
        after[np.abs(after) <= _ACCUMULATED_ERROR / 10 * np.abs(before)] = 0.0
        self.edges[:, changed] = after
        self.edges[:, k] = edge
        self.held[k] = row
        self.side[k] = side
