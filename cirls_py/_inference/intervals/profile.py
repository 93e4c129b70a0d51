"""Profile tests and intervals for linear functionals of a constrained normal mean.

A functional is ``a @ z + free * w``: z lies in the region, w is unrestricted, and Q is
``|z|^2 + w^2``. The statistic T is the rise in the least Q when the functional is fixed. Its
degrees of freedom are the rank of the functional and the rows that then bind, less the rank that
bound before, and at least 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import hypot, inf, sqrt

import numpy as np
from scipy import special, stats

from ..._polyhedron import Polyhedron
from ..._utils.errors import ConstraintError
from ..._utils.typing import Array
from ...qp._core import nearest_point
from .path import ANGLE, Face, Path

# Rows that merely touch the first fit are moved off it by this much. A path then meets them in the
# order in which it closes on them; as ties, hundreds of them could stall it for good.
_LEAST_SLACK = 1e-15


@dataclass(frozen=True)
class _Piece:
    """A stretch over which T is one quadratic in the functional's distance from the estimate.

    The functional's `multiplier` is half the derivative of T. All but `length` are taken
    at the start. `slope` is the distance gained for a unit of it.
    """

    distance: float
    statistic: float
    multiplier: float
    slope: float
    length: float

    def statistic_after(self, gain: float) -> float:
        return self.statistic + gain * (2 * self.multiplier + gain / self.slope)

    def gain_at(self, statistic: float) -> float:
        rise = statistic - self.statistic
        return rise / (self.multiplier + sqrt(self.multiplier**2 + rise / self.slope))


class Profile:
    """Tests over one region; `df` is the F test's denominator, or None for chi-square."""

    def __init__(self, region: Polyhedron, df: float | None = None) -> None:
        self.region, self.df = region, df
        self._first = first = nearest_point(region)
        A, b, source = region.half_spaces()
        side = np.where(np.arange(len(A)) < np.isfinite(region.lb).sum(), 1.0, -1.0)
        self._lagrange = np.maximum(side * first.lagrange[source], 0.0)
        self._face = Face(A, self._lagrange > 0)
        self._tol = 1e-10 + 1e-13 * float(np.linalg.norm(first.x))
        self._slack = np.where(self._face.held, 0.0, np.maximum(A @ first.x - b, _LEAST_SLACK))
        at_rest = self._path(np.zeros_like(first.x))
        self._rank = at_rest.ranks(at_rest.touching())[0]
        self._critical: dict[float, Array] = {}

    def estimate(self, a: Array) -> float:
        """Return the functional at the first fit."""
        return float(a @ self._first.x)

    def test(self, a: Array, free: float, value: float) -> tuple[float, int, float]:
        """Return T, which is infinite for an impossible value, its df and the p-value."""
        scale, a, free, gap = *_unit(a, free), value - self.estimate(a)
        path, distance = self._path(a if gap >= 0 else -a), abs(gap) / scale
        if distance <= 1e-3 * self._tol:  # the estimate itself, but for rounding
            distance = 0.0
        statistic, reached = 0.0, 0.0
        for piece in self._pieces(path, free):
            gain = min(max(distance - piece.distance, 0.0), piece.length)
            statistic, reached = piece.statistic_after(gain), piece.distance + gain
            if gain < piece.length:
                return self._result(statistic, self._degrees(path, free, gain / piece.slope))
        if distance - reached > 10 * self._tol + 1e-12 * distance:
            return inf, 1, 0.0
        return self._result(statistic, self._degrees(path, free))

    def interval(self, a: Array, free: float, alpha: float) -> tuple[float, float]:
        """Return the hull of the estimate and the values accepted at level `alpha`."""
        estimate, (scale, a, free) = self.estimate(a), _unit(a, free)
        if alpha not in self._critical:
            k = np.arange(1, len(a) - self._rank + 2)
            self._critical[alpha] = (
                special.chdtri(k, alpha) if self.df is None else k * stats.f.isf(alpha, k, self.df)
            )
        below, above = (self._reach(side, free, self._critical[alpha]) for side in (-a, a))
        return estimate - scale * below, estimate + scale * above

    def joint_test(self, A: Array, F: Array, values: Array) -> tuple[float, int, float]:
        """Test ``A @ z + F @ w == values``, where w has as many entries as F has columns."""
        region, extra = self.region, F.shape[1]
        rows = np.hstack([A, F])
        length = np.linalg.norm(rows, axis=1)
        length[length == 0] = 1.0
        rows, values = rows / length[:, None], values / length
        # An orthonormal basis of the hypothesis, so that dependent rows cannot clash by rounding.
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
        rank = int(np.count_nonzero(singular > ANGLE * singular[0]))
        target = (values @ left[:, :rank]) / singular[:rank]
        padded = Polyhedron(np.pad(region.C, ((0, 0), (0, extra))), region.lb, region.ub)
        clash = np.abs(rows @ (target @ right[:rank]) - values).max()
        if clash > ANGLE * (1 + np.abs(values).max()):
            return inf, max(rank, 1), 0.0
        # A hypothesis on the boundary may miss the region by rounding alone.
        give = 10 * self._tol + 1e-12 * float(np.linalg.norm(target))
        for margin in (0.0, give):
            both = Polyhedron(padded.C, padded.lb - margin, padded.ub + margin).stack(
                Polyhedron(right[:rank], target, target)
            )
            try:
                x = nearest_point(both, np.pad(self._first.lagrange, (0, rank))).x
            except ConstraintError:
                continue
            move, value = x - np.pad(self._first.x, (0, extra)), both.C @ x
            noise = self._tol + 2 * margin
            tight = np.minimum(value - both.lb, both.ub - value) <= noise
            tight[len(region) :] = True
            binding = np.linalg.matrix_rank(both.C[tight], tol=ANGLE) if tight.any() else 0
            # |x|^2 - |first|^2 by the first fit's optimality, so that nothing large cancels.
            lagrange, opened = self._first.lagrange, padded.C @ move
            rise = float(move @ move + 2 * np.abs(lagrange * opened)[np.abs(opened) > noise].sum())
            return self._result(rise, max(1, int(binding) - self._rank))
        return inf, max(rank, 1), 0.0

    def _path(self, a: Array) -> Path:
        return Path(self._face, self._lagrange, self._slack, a, self._tol)

    def _pieces(self, path: Path, free: float) -> Iterator[_Piece]:
        """Yield the pieces in turn, with `path` at the start of each and at last at the end."""
        distance = statistic = multiplier = 0.0
        for _ in range(1000 + 100 * len(path.held)):
            (step, row), slope = path.next_breakpoint(), path.speed**2 + free**2
            if slope and step:
                yield _Piece(distance, statistic, multiplier, slope, slope * step)
            if step == inf:
                return
            distance += slope * step
            statistic += slope * step * (2 * multiplier + step)
            multiplier += step
            path.advance(step)
            path.pivot(row)
        raise np.linalg.LinAlgError(
            "The profile could not be followed because the constraints are too nearly dependent. "
            "Remove redundant rows (see check_cmat)."
        )

    def _reach(self, a: Array, free: float, critical: Array) -> float:
        """Return how far above the estimate the last accepted value lies.

        A rejection does not end the search, since the degrees of freedom may yet rise.
        """
        path, reach, distance, statistic = self._path(a), 0.0, 0.0, 0.0

        def limit(lookahead: float = 0.0) -> float:
            """Return the critical value here, or a bound on it that already rejects."""
            rows = int(np.count_nonzero(path.held)) + len(path.touching(lookahead))
            bound = critical[min(max(rows - self._rank, 0), len(critical) - 1)]
            return (
                bound if statistic > bound else critical[self._degrees(path, free, lookahead) - 1]
            )

        for piece in self._pieces(path, free):
            if statistic > critical[-1]:
                return reach
            distance, end = piece.distance + piece.length, piece.statistic_after(piece.length)
            if end <= critical[0]:
                reach = distance
            elif statistic < (inside := limit(min(piece.length / 2, 1.0) / piece.slope)):
                reach = piece.distance + min(piece.gain_at(inside), piece.length)
            elif (
                statistic <= limit()
            ):  # more rows may bind at a breakpoint than on either side of it
                reach = piece.distance
            statistic = end
        return distance if statistic <= limit() else reach

    def _degrees(self, path: Path, free: float, lookahead: float = 0.0) -> int:
        rows, with_functional = path.ranks(path.touching(lookahead))
        return max(1, (rows + 1 if free else with_functional) - self._rank)

    def _result(self, statistic: float, k: int) -> tuple[float, int, float]:
        if self.df is None:
            return float(statistic), k, float(special.chdtrc(k, statistic))
        return float(statistic), k, float(special.fdtrc(k, self.df, statistic / k))


def _unit(a: Array, free: float) -> tuple[float, Array, float]:
    """Return the functional's standard error, and the functional divided by it."""
    scale = hypot(float(np.linalg.norm(a)), free)
    return scale, a / scale, free / scale if free > ANGLE * scale else 0.0
