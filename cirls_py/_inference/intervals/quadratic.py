"""Profile tests and intervals for linear functionals of a constrained normal mean.

A functional is ``a @ z + free * w``: z lies in the region, w is unrestricted, and Q is
``|z|^2 + w^2``. The statistic T is the rise in the least Q when the functional is fixed. Its
degrees of freedom are the rank of the functional and the rows that then bind, less the rank that
bound before, and at least 1.

A value is accepted if that test accepts it and it is inside the cut: the unconstrained interval at
half the alpha, centred on the feasible value nearest the unconstrained estimate. For an end of
the functional's range the cut is at a hundredth of alpha. The interval is the hull of the accepted
values, so a value's p-value is the greatest of any value from there outwards.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from math import inf

import numpy as np

from ..._polyhedron import Polyhedron
from ..._utils.errors import ConstraintError
from ..._utils.typing import Array
from ...qp._core import nearest_point
from ..functionals import row_lengths
from .batch import PathBatch
from .path import ANGLE, Face, Path, Piece
from .reference import END_SHARE, Reference

# Rows that merely touch the first fit are moved off it by this much. A path then meets them in the
# order in which it closes on them; as ties, hundreds of them could stall it for good.
_LEAST_SLACK = 1e-15
_DRIFT = 1e-12  # the rounding that a path gathers, relative to its length
# Paths go in a batch if there are this many whose free part is at least this share of their length.
_FEWEST_IN_BATCH, _LEAST_FREE = 8, 1e-3


class QuadraticProfile:
    """Tests over one region. `first` is the fit with no functional fixed."""

    def __init__(self, region: Polyhedron, reference: Reference = Reference()) -> None:  # noqa: B008
        self.region, self.reference = region, reference
        self.first = first = nearest_point(region)
        A, b, source = region.half_spaces()
        side = np.where(np.arange(len(A)) < np.isfinite(region.lb).sum(), 1.0, -1.0)
        self._lagrange = np.maximum(side * first.lagrange[source], 0.0)
        self._face = Face(A, self._lagrange > 0)
        # A slack below this is zero: the rounding of unit rows, and of the first fit's length.
        self._tol = 1e-10 + 1e-13 * float(np.linalg.norm(first.x))
        self._slack = np.where(self._face.held, 0.0, np.maximum(A @ first.x - b, _LEAST_SLACK))
        at_rest = self._path(np.zeros_like(first.x))
        self._rank = at_rest.ranks(at_rest.touching())[0]
        self._cuts = reference.cuts(float(first.x @ first.x), self._rank)
        self._most_degrees = len(first.x) - self._rank + 1

    def intervals(self, tied: Array, free: Array, alpha: float) -> Array:
        """Return the interval of each functional ``tied[i] @ z + free[i] * w``."""
        scale, a, free = _standardised(tied, free)
        critical = self.reference.critical(alpha, np.arange(1, self._most_degrees + 1))
        estimate, cut = a @ self.first.x, self.reference.cut(alpha)
        ends, end_cut = np.full((len(a), 2), np.nan), self.reference.cut(alpha, END_SHARE)
        for side, reach in zip((-1, 1), ends.T):
            if not len(self.region):
                reach[:] = critical[0] ** 0.5
            elif len(batch := self._batched(free)):
                caps = np.maximum(cut - self._leads(side * a[batch]), 0.0)
                reach[batch] = self._batch.reach(side * a[batch], caps, critical)
            for i in np.flatnonzero(np.isnan(reach)):
                lead = self._lead(side * a[i], free[i])
                cap = max(cut - lead, 0.0)
                reach[i] = self._reach(side * a[i], free[i], critical, cap, end_cut - lead)
        return (estimate[:, None] + ends * [-1, 1]) * scale[:, None]

    def deviates(self, tied: Array, free: Array, values: Array) -> Array:
        """Return the deviate of each value's p-value, which is infinite if it is impossible."""
        scale, a, free = _standardised(tied, free)
        gaps = values / scale - a @ self.first.x
        a, distances = a * np.copysign(1.0, gaps)[:, None], np.abs(gaps)
        if not len(self.region):
            return distances
        found = np.full(len(a), np.nan)
        if len(batch := self._batched(free)):
            tested = a[batch], distances[batch], self._leads(a[batch])
            found[batch] = self._batch.deviates(*tested, self.reference, self._most_degrees)
        found[distances <= self._tol / 1000] = 0.0
        for i in np.flatnonzero(np.isnan(found)):
            found[i] = self._deviate(a[i], free[i], distances[i])
        return found

    def extent(self, a: Array, enough: float = inf) -> float:
        """Return how far ``a @ z`` can rise from the first fit, up to `enough`."""
        distance = 0.0
        for piece in self._pieces(self._path(a), 0.0):
            if (distance := piece.distance + piece.length) >= enough:
                return enough
        return distance

    def joint_test(self, A: Array, F: Array, values: Array) -> tuple[float, int]:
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
            return inf, max(rank, 1)
        # A hypothesis on the boundary may miss the region by rounding alone.
        for margin in (0.0, 10 * self._tol + _DRIFT * float(np.linalg.norm(target))):
            both = Polyhedron(padded.C, padded.lb - margin, padded.ub + margin).stack(
                Polyhedron(right[:rank], target, target)
            )
            try:
                x = nearest_point(both, np.pad(self.first.lagrange, (0, rank))).x
            except ConstraintError:
                continue
            move, value = x - np.pad(self.first.x, (0, extra)), both.C @ x
            noise = self._tol + 2 * margin
            tight = np.minimum(value - both.lb, both.ub - value) <= noise
            tight[len(region) :] = True
            binding = np.linalg.matrix_rank(both.C[tight], tol=ANGLE) if tight.any() else 0
            # |x|^2 - |first|^2 by the first fit's optimality, so that nothing large cancels.
            lagrange, opened = self.first.lagrange, padded.C @ move
            rise = float(move @ move + 2 * np.abs(lagrange * opened)[np.abs(opened) > noise].sum())
            return rise, max(1, int(binding) - self._rank)
        return inf, max(rank, 1)

    def _batched(self, free: Array) -> Array:
        """Return the functionals whose paths are to be followed together."""
        batch, held = np.flatnonzero(free > _LEAST_FREE), self._face.held
        regular = len(batch) >= _FEWEST_IN_BATCH and self._rank == held.sum()
        return batch if regular and self._batch.applies else batch[:0]

    @cached_property
    def _batch(self) -> PathBatch:
        return PathBatch(self._face.A, self._face.held, self._lagrange, self._slack)

    def _leads(self, a: Array) -> Array:
        """Return how far each estimate is above the unconstrained one, or -inf for no cut."""
        return a @ self.first.x - (0.0 if self._cuts else inf)

    def _lead(self, a: Array, free: float) -> float:
        """Return how far the estimate is above the centre of the cut."""
        lead = float(self._leads(a))
        return lead if free or lead <= 0 else self.extent(-a, lead)

    def _path(self, a: Array) -> Path:
        return Path(self._face, self._lagrange, self._slack, a, self._tol)

    def _pieces(self, path: Path, free: float) -> Iterator[Piece]:
        """Yield the pieces in turn, with `path` at the start of each and at last at the end."""
        distance = statistic = multiplier = 0.0
        for _ in range(1000 + 100 * len(path.held)):
            (step, row), slope = path.next_breakpoint(), path.speed**2 + free**2
            if slope and step:
                yield Piece(distance, statistic, multiplier, slope, slope * step)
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

    def _reach(self, a: Array, free: float, critical: Array, cap: float, end_cap: float) -> float:
        """Return how far above the estimate the last accepted value lies.

        The cut is at `cap`, and at `end_cap` for the end of the range. A rejection does not end the
        search, since the degrees of freedom may yet rise.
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
            if statistic > critical[-1] or piece.distance >= (cap if free else max(cap, end_cap)):
                return min(reach, cap)
            distance, end = piece.distance + piece.length, piece.statistic_after(piece.length)
            if piece.distance >= cap:
                pass  # only the end of the range can still be accepted
            elif end <= critical[0]:
                reach = distance
            elif statistic < (inside := limit(min(piece.length / 2, 1.0) / piece.slope)):
                reach = piece.distance + min(piece.gain_at(inside), piece.length)
            elif statistic <= limit():  # more rows may bind at a breakpoint than beside it
                reach = piece.distance
            statistic = end
        return distance if distance <= end_cap and statistic <= limit() else min(reach, cap)

    def _deviate(self, a: Array, free: float, distance: float) -> float:
        path, lead, reference = self._path(a), self._lead(a, free), self.reference
        best, statistic, reached = inf, 0.0, 0.0
        for piece in self._pieces(path, free):
            gain = max(distance - piece.distance, 0.0)
            if gain < piece.length:
                statistic = piece.statistic_after(gain)
                cut = reference.cut_deviate(lead + piece.distance + gain)
                if (free and cut >= best) or reference.deviate(
                    statistic, self._most_degrees
                ) >= best:
                    return best
                if cut < best:
                    k = self._degrees(path, free, gain / piece.slope)
                    best = min(best, max(cut, reference.deviate(statistic, k)))
            statistic, reached = piece.statistic_after(piece.length), piece.distance + piece.length
        if reached == inf or distance - reached > 10 * self._tol + _DRIFT * distance:
            return best
        at_end = reference.deviate(statistic, self._degrees(path, free))
        return min(best, max(at_end, reference.cut_deviate(lead + reached, END_SHARE)))

    def _degrees(self, path: Path, free: float, lookahead: float = 0.0) -> int:
        rows, with_functional = path.ranks(path.touching(lookahead))
        return max(1, (rows + 1 if free else with_functional) - self._rank)


def _standardised(tied: Array, free: Array) -> tuple[Array, Array, Array]:
    """Return the functionals' standard errors, and both their parts divided by those."""
    scale = np.hypot(row_lengths(tied), free)
    return scale, tied / scale[:, None], np.where(free > ANGLE * scale, free / scale, 0.0)
