"""Profile intervals and tests on the deviance itself, by refits with one more equality.

The degrees of freedom jump as rows come to bind, so the accepted values need not be an interval.
Each side of the estimate is divided into cells that do not depend on alpha, and a cell whose ends
differ in their degrees of freedom is halved when an answer depends on it. Intervals and p-values
search the same cells, and so agree exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._polyhedron import Polyhedron
from ..._utils.typing import Array
from .method import IntervalMethod
from .reference import CUT_SHARE, END_SHARE, Reference
from .refits import Refit, Refits

_HALVINGS = 10  # which place a jump within a thousandth of a cell
# The first cell is a standard error long, but at most this many of those that the functional would
# have with all else fixed: under separation the standard error is no guide.
_LONGEST_START = 10.0
# A statistic that has not risen after this many first cells never will.
_LEVEL = 1e6
# As shares of the first cell: the error allowed in a limit, and the shortest cell.
_PRECISION = 1e-8


class LikelihoodMethod(IntervalMethod):
    """The profile test with the rise in the scaled deviance for its statistic."""

    note = "Intervals, z and p-values: likelihood-ratio test (method='likelihood')."
    batch = 1

    def _limits(self, rows: Array, alpha: float) -> Array:
        limits = [[-self._ray(-row).limit(alpha), self._ray(row).limit(alpha)] for row in rows]
        return np.array(limits)

    def _deviates(self, rows: Array, values: Array) -> Array:
        sides = np.where(rows @ self.law.estimate < values, 1.0, -1.0)
        return np.array(
            [self._ray(s * row).deviate(s * v) for s, row, v in zip(sides, rows, values)]
        )

    def _joint_test(self, rows: Array, values: Array) -> tuple[float, int]:
        return self._refits.under(rows, values, self._refits.first.params)[:2]

    def _ray(self, row: Array) -> _Ray:
        key = (row + 0.0).tobytes()
        if key not in self._rays:
            normal, estimate = self.law.normal, row @ self.law.estimate
            se, centre = float(np.linalg.norm(row @ normal.factor)), float(row @ normal.centre)
            if centre < estimate:
                centre = max(centre, -self._refits.greatest(-row))
            alone = np.linalg.norm(row / normal.units) * normal.scale**0.5
            step = min(se, _LONGEST_START * float(alone))
            cut = _Cut(row, centre if self._cuts else inf, se, self._free_refits)
            self._rays[key] = _Ray(self._refits, row, step, cut, self.reference)
        return self._rays[key]

    @cached_property
    def _cuts(self) -> bool:
        own, free = self._refits.first, self._free_refits.first
        rise = max(own.statistic - free.statistic, 0.0)
        return self.reference.cuts(rise, own.degrees - free.degrees)

    @cached_property
    def _rays(self) -> dict[bytes, _Ray]:
        return {}

    @cached_property
    def _refits(self) -> Refits:
        return Refits(self.likelihood(), self.law.polyhedron, self.law)

    @cached_property
    def _free_refits(self) -> Refits:
        rows = self.law.normal.fixed_basis.T * self.law.normal.units
        values = rows @ self.law.estimate
        return Refits(self.likelihood(), Polyhedron(rows, values, values), self.law)


class _Cut(NamedTuple):
    """The unconstrained test of a value above the estimate.

    It is the milder of Wald's and the likelihood ratio; each alone is too harsh on few events.
    """

    row: Array
    centre: float
    se: float
    refits: Refits

    def deviate(self, value: float, matters: float) -> float:
        """Return the unconstrained deviate, or a bound on it that is at most `matters`."""
        wald, start = (value - self.centre) / self.se, self.refits.first.params
        if wald <= matters:
            return wald
        if value <= self.row @ start:
            return 0.0
        return min(
            wald, sqrt(self.refits.under(self.row[None], np.array([value]), start).statistic)
        )


class _Ray:
    """The values of one functional from its estimate upwards, and the refits made at them."""

    def __init__(
        self, refits: Refits, row: Array, step: float, cut: _Cut, reference: Reference
    ) -> None:
        self.refits, self.row, self.cut, self.reference = refits, row, cut, reference
        self.nodes = [float(row @ refits.first.params)]
        self.end = max(refits.greatest(row), self.nodes[0])
        self.flat = self.end == inf and refits.runs_to_infinity(row)
        self._step, self._first_step, self._finished = step, step, self.flat
        self._fits = {self.nodes[0]: refits.first._replace(statistic=0.0, degrees=1)}

    def limit(self, alpha: float) -> float:
        """Return the greatest value that is accepted at level `alpha`."""
        critical = self.reference.critical(alpha, np.arange(1, self.refits.most_degrees + 1))
        if self.flat:
            return inf
        if self.end < inf:
            (statistic, k, _), cut = self._at(self.end), self.reference.cut(alpha, END_SHARE)
            if statistic < critical[k - 1] and self.cut.deviate(self.end, cut) <= cut:
                return self.end
        cut = self.reference.cut(alpha)

        def beyond(value: float) -> bool:
            return self._at(value).statistic > critical[-1] or self.cut.deviate(value, cut) > cut

        def promising(value: float, k: int) -> bool:
            return self._at(value).statistic < critical[k - 1] and not beyond(value)

        while not beyond(self.nodes[-1]) and self._extend():
            pass
        last = self.nodes[-1]
        if last - self.nodes[0] > _LEVEL * self._first_step and promising(last, 1):
            return self.end
        for low, high, k in self._cells(promising, outward=False):
            limit = self._crossing(self._root, critical[k - 1] ** 0.5, low, high)
            if self.cut.deviate(limit, cut) <= cut:
                return limit
            return self._crossing(lambda x: self.cut.deviate(x, cut), cut, low, limit)
        return self.nodes[0]

    def deviate(self, value: float) -> float:
        """Return the deviate of the greatest p-value from this value outwards."""
        reference, room = self.reference, _PRECISION * self._first_step
        if self.flat or value <= self.nodes[0] + room:
            return 0.0
        if value > self.end + room:
            return inf
        best = inf

        def deviate(point: float, k: int, share: float = CUT_SHARE) -> float:
            own = reference.deviate(self._at(point).statistic, k)
            if own >= best:
                return own
            return max(own, reference.cut_deviate(self.cut.deviate(point, own), share))

        if self.end < inf:
            best = deviate(self.end, self._at(self.end).degrees, END_SHARE)
        if value >= self.end - room or self._at(value).statistic == inf:
            return best

        def promising(start: float, k: int) -> bool:
            return deviate(max(start, value), k) < best

        for low, _, k in self._cells(promising, outward=True, after=value):
            best = deviate(max(low, value), k)
        return (
            best if value < self.nodes[-1] else min(best, deviate(value, self._at(value).degrees))
        )

    def _cells(
        self, promising: Callable[[float, int], bool], outward: bool, after: float = -inf
    ) -> Iterator[tuple[float, float, int]]:
        """Yield the ends and degrees of freedom of each cell whose start is `promising`.

        Going outward adds cells for as long as one could be; going inward starts at the last.
        """

        def halves(ends: list[tuple[float, int]], depth: int) -> Iterator[tuple[float, float, int]]:
            (low, first), (high, second) = ends
            fewest, most = sorted((first, second))
            if high <= after or not promising(low, most):
                return
            if fewest == most or depth == _HALVINGS:
                yield low, high, most
                return
            middle = (low + high) / 2
            inner = middle, min(max(self._at(middle).degrees, fewest), most)
            for half in [[ends[0], inner], [inner, ends[1]]][:: 1 if outward else -1]:
                yield from halves(half, depth + 1)

        i = 0 if outward else len(self.nodes) - 2
        while i >= 0 and (not outward or promising(self.nodes[i], self.refits.most_degrees)):
            if i + 1 == len(self.nodes) and not self._extend():
                return
            yield from halves([(x, self._at(x).degrees) for x in self.nodes[i : i + 2]], 0)
            i += 1 if outward else -1

    def _extend(self) -> bool:
        """Add a node, about one further in the statistic's root; say whether there was room."""
        last = self.nodes[-1]
        root = self._root(last)
        wanted = max(1.0, root / 4)
        self._finished |= last >= self.end or last - self.nodes[0] > _LEVEL * self._first_step
        while not self._finished:
            value = min(last + self._step, self.end)
            rise = self._root(value) - root
            if rise <= 2 * wanted:
                self.nodes.append(value)
                self._step = (value - last) * wanted / max(rise, wanted / 3)
                return True
            self._step = (value - last) / 3
            self._finished = (
                self._step < _PRECISION * self._first_step
            )  # the deviance is infinite beyond
        return False

    def _crossing(
        self, rising: Callable[[float], float], level: float, low: float, high: float
    ) -> float:
        if rising(high) <= level:
            return high
        return brentq(lambda x: rising(x) - level, low, high, xtol=_PRECISION * self._first_step)

    def _root(self, value: float) -> float:
        return sqrt(self._at(value).statistic)

    def _at(self, value: float) -> Refit:
        if value not in self._fits:
            # The line through the two nearest fits is nearly the path of the optimum.
            fitted = (x for x, refit in self._fits.items() if refit.statistic < inf)
            near, *others = sorted(fitted, key=lambda x: abs(x - value))
            start = self._fits[near].params
            if apart := [x for x in others if abs(x - near) > abs(value - near) / 4][:1]:
                slope = (self._fits[apart[0]].params - start) / (apart[0] - near)
                start = start + slope * (value - near)
            at_end = value == self.end
            self._fits[value] = self.refits.under(self.row[None], np.array([value]), start, at_end)
        return self._fits[value]
