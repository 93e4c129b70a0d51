"""Many paths of `QuadraticProfile` followed at once, a breakpoint of each at a time.

The slacks are ``slack + G @ multipliers + t * A @ a`` with ``G = A @ A.T``. Sweeping that system on
a row exchanges the row's slack for its negated multiplier, and keeps it symmetric. Each path keeps
its sweeps as rank-one updates to the system that all share at the start. This squares the
condition number and ignores rows that touch without being held, so a path that meets either
difficulty is handed back.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._utils.typing import Array
from .path import Piece
from .reference import CUT_SHARE, UNDERFLOW, Reference

# Pivots between this and its inverse keep ten digits.
_SAFE_PIVOT = 1e-6
# A step stops short by this share, so that rounding cannot carry another row across zero.
_SHORT = 1e-12
_TINY = 1e-100
_MOST_ROWS, _MOST_BREAKPOINTS = 1000, 100
_BATCH_NUMBERS = 40_000  # a batch's slacks and their rates stay in cache

# From the paths that are left, their pieces and their degrees of freedom: which of them are done.
_Visitor = Callable[[Array, Piece, Array], Array]


class PathBatch:
    """The swept system at the first fit, whose `held` rows have multipliers and the rest slacks.

    Functionals have unit length and a free part. NaN is the answer for a path handed back.
    """

    def __init__(self, A: Array, held: Array, lagrange: Array, slack: Array) -> None:
        well_conditioned = not held.any() or np.linalg.cond(A[held]) ** -2 > _SAFE_PIVOT
        self.applies = len(A) <= _MOST_ROWS and well_conditioned
        if not self.applies:
            return
        self.held, self.sign = held, np.where(held, -1.0, 1.0)
        self.values = self.sign * np.maximum(lagrange + slack, _TINY)
        gram = A @ A.T
        inverse = np.linalg.inv(gram[np.ix_(held, held)])
        border = (gram - np.eye(len(A)))[:, held]
        self.system = gram - border @ inverse @ border.T - 2 * np.diag(held)
        self.rates = A.T - A[held].T @ inverse @ border.T
        self.normals = np.linalg.qr(A[held].T)[0]

    def reach(self, a: Array, cap: Array, critical: Array) -> Array:
        """Return how far above each estimate the last accepted value lies; the cut is at `cap`."""
        reach = np.zeros(len(a))

        def visit(paths: Array, piece: Piece, k: Array) -> Array:
            limit = critical[np.minimum(k, len(critical)) - 1]
            last = piece.distance + np.minimum(piece.gain_at(limit), piece.length)
            reach[paths] = np.where(piece.statistic <= limit, last, reach[paths])
            past = piece.distance + piece.length >= cap[paths]
            return past | (piece.statistic_after(piece.length) > critical[-1])

        return np.where(self._follow(a, visit), np.minimum(reach, cap), np.nan)

    def deviates(
        self, a: Array, distance: Array, lead: Array, reference: Reference, most_degrees: int
    ) -> Array:
        """Test values `distance` above the estimates, which are `lead` above the cut's centre."""
        best = np.zeros(len(a))

        def visit(paths: Array, piece: Piece, k: Array) -> Array:
            gain = np.maximum(distance[paths] - piece.distance, 0.0)
            reached, statistic = gain < piece.length, piece.statistic_after(gain)
            wald = np.maximum(lead[paths] + piece.distance + gain, 0.0)
            cut = reference.pvalue(wald) / CUT_SHARE
            pvalue = np.minimum(reference.tail(statistic, k), cut)
            best[paths] = np.where(reached, np.maximum(best[paths], pvalue), 0.0)
            hope = np.minimum(reference.tail(statistic, most_degrees), cut)
            return reached & (hope <= best[paths]) | (piece.length == np.inf)

        done = self._follow(a, visit)
        return np.where(done & (best > UNDERFLOW), np.abs(reference.quantile(best)), np.nan)

    def _follow(self, a: Array, visit: _Visitor) -> Array:
        """Show `visit` each path's pieces until it is done with it; say for which it was."""
        done, batches = np.zeros(len(a), dtype=bool), len(a) * len(self.held) // _BATCH_NUMBERS + 1
        with np.errstate(all="ignore"):
            for paths in np.array_split(np.arange(len(a)), batches):
                self._follow_some(a[paths], paths, visit, done)
        return done

    def _follow_some(self, a: Array, paths: Array, visit: _Visitor, done: Array) -> None:
        values, rates = np.broadcast_to(self.values, (len(a), len(self.held))), a @ self.rates
        # For each path that is left: the start of its piece, the rows it has gained, its sweeps.
        state = np.zeros((5, len(a)))
        state[0] = 1 - np.square(a @ self.normals).sum(axis=1)
        updates, pivots = np.empty((len(a), 0, len(self.held))), np.empty((len(a), 0))
        for _ in range(_MOST_BREAKPOINTS):
            slope, distance, statistic, multiplier, gained = state
            each, closing = np.arange(len(paths)), rates / values
            row = closing.argmin(axis=1)
            step = 1 / np.abs(np.minimum(closing[each, row], 0.0))
            piece = Piece(distance, statistic, multiplier, slope, slope * step)
            done[paths] = visit(paths, piece, np.maximum(gained, 0).astype(int) + 1)
            statistic[:] = piece.statistic_after(piece.length)
            distance += piece.length
            multiplier += step

            side = np.sign(values[each, row])  # 1 to hold a free row, -1 to release a held one
            weights, rate = updates[each, :, row] / pivots, rates[each, row]
            pivot = self.system[row, row] - (weights**2 * pivots).sum(axis=1)
            pivot += side - self.sign[row]
            slope -= rate**2 / pivot
            gained += side
            safe = (side * pivot > _SAFE_PIVOT) & (side * pivot < 1 / _SAFE_PIVOT)
            if not len(left := np.flatnonzero(safe & ~done[paths])):
                break
            paths, state, row, updates = paths[left], state[:, left], row[left], updates[left]
            values, rates, each = values[left], rates[left], each[: len(left)]
            values += rates * (step[left, None] * (1 - _SHORT))
            values[each, row] = -side[left] * _TINY
            update = self.system[row] - (weights[left, None] @ updates)[:, 0]
            update[each, row] = (pivot - side)[left]
            rates -= update * (rate / pivot)[left, None]
            updates = np.concatenate([updates, update[:, None]], axis=1)
            pivots = np.column_stack([pivots, pivot])[left]
