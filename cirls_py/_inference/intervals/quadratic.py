"""The profiles of linear functionals of a constrained standard normal mean.

A functional is ``tied @ z + free * w``, where z lies in the region and w is unrestricted. The
deviance is ``|z|^2 + w^2``, so the unconstrained estimate is the origin. A profile is quadratic
between the breakpoints of its path, and those stretches are the pieces that `acceptance` searches.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from ..._polyhedron import Polyhedron
from ..._utils.errors import ConstraintError
from ..._utils.typing import Array
from ...qp._core import nearest_point
from ..functionals import row_lengths
from .acceptance import Evidence, JointTest, LimitSearch, ValueTest, binding_count, joint_test
from .batch import PathBatch
from .path import ANGLE, Face, Path, Segment, follow_paths
from .reference import Reference

# Rows that merely touch the estimate are moved off it by this much. A path then meets them in the
# order in which it closes on them; as ties, hundreds of them could stall it for good.
_LEAST_SLACK = 1e-15
# The rounding that a path gathers, relative to its length, and the error allowed in a limit.
_PATH_PRECISION = 1e-12
# Paths go in a batch if there are this many whose free part is at least this share of their length.
_FEWEST_IN_BATCH = 8
_LEAST_FREE = 1e-3
# The numbers in a batch's slacks, which stay in cache, and in the faces of paths followed singly.
_BATCH_NUMBERS = 40_000
_FACE_NUMBERS = 4_000_000

# From the positions of some functionals: a search that is to be shown their profiles.
_NewSearch = Callable[[Array], LimitSearch | ValueTest]


class QuadraticPiece(NamedTuple):
    """A `Piece` made of a segment of each path.

    `lead` is how far each estimate is above the unconstrained one, and `first_count` is the
    estimate's `binding_count`.
    """

    segment: Segment
    lead: Array
    first_count: float

    @property
    def distance(self) -> Array:
        return self.segment.distance

    @property
    def length(self) -> Array:
        return self.segment.length

    @property
    def statistic(self) -> Array:
        return self.segment.statistic

    def evidence(self, gain: Array) -> Evidence:
        segment = self.segment
        step = gain / segment.slope
        slacks = segment.slacks + step[:, None] * segment.rates if gain.any() else segment.slacks
        distance = segment.distance + gain
        return Evidence(
            statistic=segment.statistic + gain * (2 * segment.t + step),
            df=1 + binding_count(-slacks) - self.first_count,
            unconstrained=np.maximum(self.lead + distance, 0.0) ** 2,
            shift=distance**2,
        )

    def gain_at(self, statistic: float) -> Array:
        segment = self.segment
        rise = np.maximum(statistic - segment.statistic, 0.0)
        gain = rise / (segment.t + np.sqrt(segment.t**2 + rise / segment.slope))
        return np.minimum(gain, segment.length)

    def take(self, which: Array) -> QuadraticPiece:
        segment = Segment._make(field[which] for field in self.segment)
        return QuadraticPiece(segment, self.lead[which], self.first_count)

    @classmethod
    def joined(cls, pieces: Sequence[QuadraticPiece]) -> QuadraticPiece:
        segment = Segment._make(map(np.concatenate, zip(*(piece.segment for piece in pieces))))
        return cls(segment, np.concatenate([piece.lead for piece in pieces]), pieces[0].first_count)


class QuadraticProfile:
    """Intervals and tests over one region of unit rows. `first` is the fit with nothing fixed."""

    def __init__(self, region: Polyhedron, reference: Reference) -> None:
        self.region = region
        self.reference = reference
        self.first = nearest_point(region)
        A, b, source = region.half_spaces()
        side = np.where(np.arange(len(A)) < np.isfinite(region.lb).sum(), 1.0, -1.0)
        multipliers = side * self.first.lagrange[source]
        self._A = A
        self._held = multipliers > 0
        slacks = np.maximum(A @ self.first.x - b, _LEAST_SLACK)
        self._slacks = np.where(self._held, -multipliers, slacks)
        self._first_count = float(binding_count(multipliers))
        self._most_df = 1 + len(self.first.x) - self._first_count
        # A slack below this is zero: the rounding of unit rows, and of the first fit's length.
        self._zero_slack = 1e-10 + 1e-13 * float(np.linalg.norm(self.first.x))

    def intervals(self, tied: Array, free: Array, alpha: float) -> Array:
        """Return the interval of each functional ``tied[i] @ z + free[i] * w``."""
        se, a, free = _standardised(tied, free)

        def new_search(chosen: Array) -> LimitSearch:
            return LimitSearch(self.reference, len(chosen), self._most_df, alpha, _PATH_PRECISION)

        if len(self.region):
            down, up = self._search(np.vstack([-a, a]), np.tile(free, 2), new_search).reshape(2, -1)
        else:
            down = up = self.reference.quantile(alpha)
        estimate = a @ self.first.x
        return np.column_stack([estimate - down, estimate + up]) * se[:, None]

    def deviates(self, tied: Array, free: Array, values: Array) -> Array:
        """Return the deviate of each value's p-value, which is infinite if it is impossible."""
        se, a, free = _standardised(tied, free)
        gaps = values / se - a @ self.first.x
        distances = np.abs(gaps)
        if not len(self.region):
            return distances
        tolerance = 10 * self._zero_slack + _PATH_PRECISION * distances

        def new_search(chosen: Array) -> ValueTest:
            return ValueTest(self.reference, distances[chosen], self._most_df, tolerance[chosen])

        deviates = self._search(a * np.copysign(1.0, gaps)[:, None], free, new_search)
        return np.where(distances <= self._zero_slack / 1000, 0.0, deviates)

    def joint_test(self, tied: Array, free: Array, values: Array) -> JointTest:
        """Test ``tied @ z + free @ w == values``, where w has an entry for each column of free."""
        basis, target, consistent = orthonormal_hypothesis(np.hstack([tied, free]), values)
        rank = len(basis)
        if not consistent:
            return JointTest(inf, rank)
        region = self.region
        C = np.pad(region.C, ((0, 0), (0, free.shape[1])))
        first = np.pad(self.first.x, (0, free.shape[1]))
        # A hypothesis on the boundary is tested as if it were just inside. The rows that it forces
        # onto their bounds then have no multipliers, and rounding cannot make it impossible.
        room = 10 * self._zero_slack + _PATH_PRECISION * float(np.linalg.norm(target))
        relaxed = Polyhedron(C, region.lb - room, region.ub + room)
        try:
            second = nearest_point(relaxed.stack(Polyhedron(basis, target, target)))
        except ConstraintError:
            return JointTest(inf, rank)
        # The rise in |x|^2 follows from the first fit's optimality, so that nothing large cancels.
        move = second.x - first
        multipliers = np.abs(self.first.lagrange)
        opened = np.abs(C @ move)
        opened[opened <= self._zero_slack + 2 * room] = 0.0
        evidence = Evidence(
            statistic=move @ move + 2 * multipliers @ opened,
            df=rank + binding_count(np.abs(second.lagrange[: len(C)])) - self._first_count,
            unconstrained=target @ target,
            shift=np.square(basis @ move).sum(),
        )
        shares = np.square(C @ basis.T).sum(axis=1)
        return joint_test(self.reference, evidence, rank, multipliers, shares)

    def _search(self, a: Array, free: Array, new_search: _NewSearch) -> Array:
        """Return the result of a search up each functional's profile, in batches where possible."""
        results = np.full(len(a), np.nan)
        leads = a @ self.first.x

        def search_some(chosen: Array, together: bool) -> None:
            search = new_search(chosen)
            lead = leads[chosen]

            def visit(paths: Array, segment: Segment) -> Array:
                return search.visit(paths, QuadraticPiece(segment, lead[paths], self._first_count))

            if together:
                assert self._batch is not None
                finished = self._batch.follow(a[chosen], visit)
                results[chosen[finished]] = search.result()[finished]
            else:
                follow_paths([Path(self._face, self._slacks, a[i], free[i]) for i in chosen], visit)
                results[chosen] = search.result()

        batched = np.flatnonzero(free > _LEAST_FREE)
        if len(batched) >= _FEWEST_IN_BATCH and self._batch is not None:
            for chosen in _in_runs(batched, _BATCH_NUMBERS // len(self._A)):
                search_some(chosen, together=True)
        side_by_side = min(_FACE_NUMBERS // self._A.size, _BATCH_NUMBERS // len(self._A))
        for chosen in _in_runs(np.flatnonzero(np.isnan(results)), side_by_side):
            search_some(chosen, together=False)
        return results

    @cached_property
    def _face(self) -> Face:
        return Face(self._A, self._held)

    @cached_property
    def _batch(self) -> PathBatch | None:
        """The batched follower, unless a row touches the estimate without being held."""
        touching = ~self._held & (self._slacks <= self._zero_slack)
        if touching.any() or not PathBatch.suits(self._A, self._held):
            return None
        return PathBatch(self._A, self._held, self._slacks)


class Hypothesis(NamedTuple):
    """The equations ``basis @ x == target``, and whether those that they stand for agreed."""

    basis: Array
    target: Array
    consistent: bool


def orthonormal_hypothesis(rows: Array, values: Array) -> Hypothesis:
    """Rewrite ``rows @ x == values`` with orthonormal rows, which cannot clash by rounding."""
    length = row_lengths(rows)
    length[length == 0] = 1.0
    rows = rows / length[:, None]
    values = values / length
    left, singular, right = np.linalg.svd(rows, full_matrices=False)
    rank = max(int(np.count_nonzero(singular > ANGLE * singular[0])), 1)
    target = (values @ left[:, :rank]) / singular[:rank]
    clash = np.abs(rows @ (target @ right[:rank]) - values).max()
    return Hypothesis(right[:rank], target, bool(clash <= ANGLE * (1 + np.abs(values).max())))


class _Standardised(NamedTuple):
    """The functionals' standard errors, and both their parts divided by those."""

    se: Array
    tied: Array
    free: Array


def _standardised(tied: Array, free: Array) -> _Standardised:
    se = np.hypot(row_lengths(tied), free)
    return _Standardised(se, tied / se[:, None], np.where(free > ANGLE * se, free / se, 0.0))


def _in_runs(positions: Array, size: int) -> list[Array]:
    size = max(size, 1)
    return [positions[first : first + size] for first in range(0, len(positions), size)]
