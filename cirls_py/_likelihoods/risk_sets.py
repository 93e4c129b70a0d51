"""Sums over the rows that are at risk at each event time, by cumulative sums."""

from __future__ import annotations

import numpy as np

from .._design.matrix import DesignMatrix
from .._utils.typing import Array
from .within import members_by_size


class RiskSets:
    """The distinct event times, by stratum and then in order, and who is at risk at each.

    A row is at risk after its entry, up to and including its exit. `last` numbers the last such
    time of each row, or is `count`, a number past the end, for a row that is never at risk.
    """

    def __init__(self, time: Array, is_event: Array, entry: Array | None, strata: Array) -> None:
        # Whole numbers that are in the order of stratum and time.
        distinct = np.unique(time[is_event])
        stratum_key = strata.astype(np.int64) * (len(distinct) + 1)
        exit_key = stratum_key + distinct.searchsorted(time, "right")
        entry_key = stratum_key + (0 if entry is None else distinct.searchsorted(entry, "right"))
        keys = np.unique(exit_key[is_event])

        self.count = len(keys)
        self.stratum, rank = np.divmod(keys, len(distinct) + 1)
        self.time = distinct[rank - 1]
        first = keys.searchsorted(entry_key, "right")
        last = keys.searchsorted(exit_key, "right") - 1
        self.ever = first <= last
        self._first = first
        self.last = np.where(self.ever, last, self.count)
        # For a row that enters late, the last of its stratum's times that it misses.
        late = self.ever & (first > keys.searchsorted(stratum_key, "right"))
        self.missed = np.where(late, first - 1, self.count) if late.any() else None
        self._times_by_stratum = members_by_size(self.stratum)

    def totals(self, weights: Array, design: DesignMatrix | None = None) -> Array:
        """Return, at each time, the sum over the rows at risk of the weights, or weighted rows."""
        changes = self.sums_by(self.last, weights, design)
        if self.missed is not None:
            changes -= self.sums_by(self.missed, weights, design)
        return self.accumulated(changes, backwards=True)

    def while_at_risk(self, values: Array) -> Array:
        """Return, for each row, the sum of the values at the times when it is at risk."""
        running = self.accumulated(values)
        running = np.concatenate([running, np.zeros_like(running[:1])])
        sums = running[self.last]
        return sums if self.missed is None else sums - running[self.missed]

    def highest(self, values: Array) -> Array:
        """Return, at each time, the position of the row at risk that has the greatest value.

        Two runs, whose length is a power of two, cover a row's times. Each run hands its best row
        down to its two halves, until the runs are single times.
        """
        rows = np.flatnonzero(self.ever)
        rows = rows[np.argsort(values[rows])]
        first = self._first[rows]
        last = self.last[rows]
        powers = np.log2(last - first + 1).astype(int)
        best = np.full(self.count, -1)  # by the start of a run, as a position among `rows`
        for power in range(powers.max(), -1, -1):
            length = 2**power
            best[length:] = np.maximum(best[length:], best[:-length])
            covered = np.flatnonzero(powers == power)
            np.maximum.at(best, first[covered], covered)
            np.maximum.at(best, last[covered] - length + 1, covered)
        return rows[best]

    def sums_by(self, times: Array, weights: Array, design: DesignMatrix | None = None) -> Array:
        if design is None:
            return np.bincount(times, weights, self.count + 1)[:-1]
        return design.group_sums(weights, times, self.count + 1)[:-1]

    def accumulated(self, values: Array, backwards: bool = False) -> Array:
        """Return cumulative sums within each stratum, which no other stratum's rounding reaches."""
        order = slice(None, None, -1 if backwards else 1)
        if self.stratum[0] == self.stratum[-1]:
            return values[order].cumsum(axis=0)[order]
        sums = np.empty_like(values)
        for times in self._times_by_stratum:
            sums[times[:, order]] = values[times[:, order]].cumsum(axis=1)
        return sums
