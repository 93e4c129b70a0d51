"""The simplex-like basis on which the primal methods work.

It finds the directions along a face by Gaussian elimination on the caller's own rows, so those
hold to the last digit of their own terms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.linalg import EPS
from .._utils.typing import Array
from ._problem import Binding

# A sum this small beside the sizes of its terms is rounding: in one elimination, and after many.
SINGLE_ERROR = 2e-15
ACCUMULATED_ERROR = 1e-12
# Rows that miss a common point by this share of their terms meet there: the bounds are rounded too.
_CONSISTENT = 1e-10
_EXCHANGES_PER_ROW = 8
_REFINEMENTS = 3
NO_ROW = -1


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


class Block(NamedTuple):
    """The `share` of a move that is feasible, and the row and side of the bound that ends it."""

    share: float
    row: int
    side: float


def cleaned_sum(first: Array, second: Array) -> Array:
    """Add, with an exact zero where the terms cancel to within rounding."""
    total = first + second
    return np.where(np.abs(total) <= SINGLE_ERROR * np.abs(first), 0.0, total)


class Basis:
    """Coordinates for the space: independent rows held at a bound, and enough coefficients.

    Column k of `edges` raises coordinate k by one and leaves the others. `held[k]` is that
    coordinate's row, or `NO_ROW` if it is `coefficient[k]`. `side` is +1 at a lower bound and -1
    at an upper. `scale` is each coefficient's effect on the objective, by which pivots are chosen.
    In an elimination, a sum that is under `error` times its terms is taken for zero.
    """

    def __init__(self, rows: Polyhedron, scale: Array, error: float = ACCUMULATED_ERROR) -> None:
        width = len(scale)
        self.rows = rows
        self.abs_C = np.abs(rows.C)
        self.scale = scale
        self.error = error
        self.edges = np.eye(width, order="F")
        self.held = np.full(width, NO_ROW)
        self.side = np.zeros(width)
        self.coefficient = np.arange(width)
        self.last_released = NO_ROW
        self.max_exchanges = _EXCHANGES_PER_ROW * (len(rows) + width)

    @property
    def is_row(self) -> Array:
        """Which coordinates are held rows. The others are coefficients, free to move."""
        return self.held != NO_ROW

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

    def hold_all(self, sides: Array) -> None:
        """On a new basis, hold the rows where `sides` is +1 or -1, as far as they are independent.

        Those on one coefficient need no elimination, and the first for each is held at once.
        """
        is_bound = np.count_nonzero(self.abs_C, axis=1) == 1
        bounds = np.flatnonzero(is_bound & (sides != 0))
        columns, first = np.unique(self.abs_C[bounds].argmax(axis=1), return_index=True)
        rows = bounds[first]
        self.edges[columns, columns] = 1 / self.rows.C[rows, columns]
        self.held[columns] = rows
        self.side[columns] = sides[rows]
        for row in self._sparsest_first(~is_bound & (sides != 0)):
            self.hold(row, sides[row])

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
        self.release(places[np.where(wrong_sign, priority, -np.inf).argmax()])
        return True

    def release(self, k: int) -> None:
        """Put a coefficient in place of the row that is coordinate k."""
        self.last_released = int(self.held[k])
        self.coefficient[k] = (np.abs(self.edges[:, k]) * self.scale).argmax()
        self._pivot(k, self.edges[self.coefficient[k]].copy(), NO_ROW, side=0.0)

    def first_bound(self, x: Array, move: Array) -> Block:
        """Return the first bound that a move meets, of a row that the held ones leave free."""
        free = (block for block in self.blocks(x, move) if self.leaves_free(block.row))
        return next(free, Block(1.0, NO_ROW, 0.0))

    def leaves_free(self, row: int) -> bool:
        return bool(self._rates(row)[~self.is_row].any())

    def blocks(self, x: Array, move: Array) -> Iterator[Block]:
        """Yield the bounds that a move crosses, the nearest first."""
        rows = self.rows
        value = rows.C @ x
        rate = rows.C @ move
        rate[self.held_rows] = 0.0
        room = np.where(rate < 0, value - rows.lb, rows.ub - value)
        room[room <= SINGLE_ERROR * (self.abs_C @ np.abs(x))] = 0.0
        crossed = np.flatnonzero(np.abs(rate) > room)
        shares = room[crossed] / np.abs(rate[crossed])
        for i in np.argsort(shares, kind="stable"):
            row = int(crossed[i])
            yield Block(float(shares[i]), row, -np.sign(rate[row]))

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
            excess = np.maximum(rows.lb - value, value - rows.ub) - ACCUMULATED_ERROR * size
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
            x = cleaned_sum(x, edges @ (bounds - self.rows.C[held] @ x))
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
        touching = slack <= ACCUMULATED_ERROR * (self.abs_C @ np.abs(x))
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
        error = self.error * (np.abs(entries) @ np.abs(edges))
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
        after[np.abs(after) <= self.error / 10 * np.abs(before)] = 0.0
        self.edges[:, changed] = after
        self.edges[:, k] = edge
        self.held[k] = row
        self.side[k] = side
