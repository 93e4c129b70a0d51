"""Many paths of `QuadraticProfile` followed at once, a breakpoint of each at a time.

The slacks are ``slack + G @ multipliers + t * A @ a`` with ``G = A @ A.T``. Sweeping that system on
a row exchanges the row's slack for its negated multiplier, and keeps it symmetric. Each path keeps
its sweeps as rank-one updates to the system that all share at the start. This squares the
condition number and ignores rows that touch without being held, so a path that meets either
difficulty is handed back.
"""

from __future__ import annotations

import numpy as np

from ..._utils.typing import Array

# Pivots between this and its inverse keep ten digits.
_SAFE_PIVOT = 1e-6
# A step stops short by this share, so that rounding cannot carry another row across zero.
_SHORT = 1e-12
_TINY = 1e-100
_MOST_ROWS, _MOST_BREAKPOINTS = 1000, 100
_BATCH_NUMBERS = 40_000  # a batch's slacks and their rates stay in cache


class PathBatch:
    """The swept system at the first fit, whose `held` rows have multipliers and the rest slacks."""

    def __init__(self, A: Array, held: Array, lagrange: Array, slack: Array) -> None:
        self.held, self.sign = held, np.where(held, -1.0, 1.0)
        self.values = self.sign * np.maximum(lagrange + slack, _TINY)
        gram = A @ A.T
        inverse = np.linalg.inv(gram[np.ix_(held, held)])
        border = (gram - np.eye(len(A)))[:, held]
        self.system = gram - border @ inverse @ border.T - 2 * np.diag(held)
        self.rates = A.T - A[held].T @ inverse @ border.T
        self.normals = np.linalg.qr(A[held].T)[0]

    @staticmethod
    def applies(A: Array, held: Array) -> bool:
        well_conditioned = not held.any() or np.linalg.cond(A[held]) ** -2 > _SAFE_PIVOT
        return 0 < len(A) <= _MOST_ROWS and bool(well_conditioned)

    def reach(self, a: Array, cap: Array, critical: Array) -> Array:
        """Return `QuadraticProfile`'s reach for unit functionals with a free part, or NaN."""
        size = _BATCH_NUMBERS // len(self.held) + 1
        parts = (slice(first, first + size) for first in range(0, len(a), size))
        with np.errstate(all="ignore"):
            return np.concatenate([self._follow(a[part], cap[part], critical) for part in parts])

    def _follow(self, a: Array, cap: Array, critical: Array) -> Array:
        found, paths = np.full(len(a), np.nan), np.arange(len(a))
        values, rates = np.tile(self.values, (len(a), 1)), a @ self.rates
        # For each path that is left, the quantities of a `_Piece`, its answer so far, and the
        # number of rows that it has gained; then its sweeps.
        state = np.zeros((6, len(a)))
        state[0] = 1 - np.square(a @ self.normals).sum(axis=1)
        updates, pivots = np.empty((len(a), 0, len(self.held))), np.empty((len(a), 0))
        for _ in range(_MOST_BREAKPOINTS):
            slope, distance, statistic, multiplier, reach, gained = state
            each, closing = np.arange(len(paths)), rates / values
            row = closing.argmin(axis=1)
            step = 1 / np.abs(np.minimum(closing[each, row], 0.0))
            rise = critical[np.clip(gained, 0, len(critical) - 1).astype(int)] - statistic
            accepted = rise / (multiplier + np.sqrt(multiplier**2 + rise / slope))
            np.copyto(reach, distance + np.minimum(accepted, slope * step), where=rise >= 0)
            distance += slope * step
            statistic += slope * step * (2 * multiplier + step)
            multiplier += step
            done = (distance >= cap[paths]) | (statistic > critical[-1])
            found[paths[done]] = reach[done]

            side = np.sign(values[each, row])  # 1 to hold a free row, -1 to release a held one
            weights, rate = updates[each, :, row] / pivots, rates[each, row]
            pivot = self.system[row, row] - (weights**2 * pivots).sum(axis=1)
            pivot += side - self.sign[row]
            slope -= rate**2 / pivot
            gained += side
            safe = (side * pivot > _SAFE_PIVOT) & (side * pivot < 1 / _SAFE_PIVOT)
            if not len(left := np.flatnonzero(safe & ~done)):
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
        return np.minimum(found, cap)
