"""Least squares plus a weighted sum of absolute values, over a polyhedron.

While each penalised row keeps its sign, the penalty is linear and the signs are constraints. So a
primal active-set method serves, with one change: a row that is held at zero is released, to either
side, once its multiplier passes its weight in size. The method factors only the face, which
selection keeps small and well conditioned even with more columns than rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsv

from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError
from .._utils.linalg import EPS, cholesky, column_lengths, triangular_factor
from .._utils.typing import Array
from ._backends.registry import Backend
from ._basis import ACCUMULATED_ERROR, Basis, Contradiction, FaceMinimum, cleaned_sum
from ._core import UNSOLVABLE, Minimiser, Solution
from ._problem import Step
from ._snap import snap

# The condition number of a face up to which its normal equations keep enough digits.
_MAX_COND_FOR_GRAM = 1e3
# A round may release as many rows as the face has directions, and at least this many.
_LEAST_BATCH = 16
# After this many rounds without a move, rows are exchanged singly by Bland's rule, which cannot
# cycle.
_MOST_STALLS = 8
# The relative rounding error of a multiplier.
_MULTIPLIER_ERROR = 64 * EPS
# That of the basis, which here lasts through hundreds of exchanges among dependent rows.
_ELIMINATION_ERROR = 1e-8


class AbsoluteSum(NamedTuple):
    """``weights @ abs(rows @ x)``, with positive weights and no row of zeros."""

    rows: Array
    weights: Array

    def value(self, x: Array) -> float:
        return float(self.weights @ np.abs(self.rows @ x))

    def times(self, factor: float) -> AbsoluteSum:
        return AbsoluteSum(self.rows, factor * self.weights)

    def zero_rows(self, x: Array) -> Array:
        return self.rows[self.at_zero(x)]

    def at_zero(self, x: Array) -> Array:
        """Mark the rows whose terms cancel to within rounding."""
        return np.abs(self.rows @ x) <= ACCUMULATED_ERROR * (np.abs(self.rows) @ np.abs(x))


class AbsoluteMinimiser(Minimiser):
    """A `Minimiser` whose steps minimise ``|root @ move - target|**2 / 2`` plus `absolute`.

    `subgradient` has the slope of each absolute value at the end of the last step. The backend
    only finds a feasible point to start from.
    """

    def __init__(self, polyhedron: Polyhedron, backend: Backend, absolute: AbsoluteSum) -> None:
        super().__init__(polyhedron, backend)
        self.absolute = absolute
        self.subgradient = np.zeros(len(absolute.rows))
        self._search: _Search | None = None

    def over(self, polyhedron: Polyhedron, start: Array) -> AbsoluteMinimiser:
        return AbsoluteMinimiser(polyhedron, self.backend, self.absolute)

    def step(self, root: Array | None, target: Array, origin: Array, cond: float = 1.0) -> Step:
        assert root is not None
        if self._search is None or self.careful:
            self._search = self._new_search(root, origin, cond)
        search = self._search
        self.iterations = search.minimise(root, target, origin)
        self._lagrange, self.subgradient = search.multipliers()
        self._last = None
        move = search.x - origin
        return Step(search.x, move, root @ move)

    def settled(self, x: Array, scale: Array, count: int | None = None) -> Solution:
        assert self._search is not None
        rows = self._search.basis.rows
        tight = np.flatnonzero(_sides_touched(rows, x))
        exact = snap(x, rows, tight)
        binding = Basis(self._used, scale, _ELIMINATION_ERROR)
        binding.hold_all(_sides_touched(self._used, exact))
        active = tight[tight < len(self._used)]
        self._last = FaceMinimum(exact, self._lagrange, active, len(binding.held_rows))
        return self.solution(exact, count)

    def _new_search(self, root: Array, origin: Array, cond: float) -> _Search:
        start = origin
        if not self._used.contains(origin):
            projector = Minimiser(self.polyhedron, self.backend)
            start = projector.step(root, np.zeros(len(origin)), origin, cond).point
        try:
            return _Search(self._used, self.absolute, start, column_lengths(root))
        except Contradiction:
            raise ConstraintError(UNSOLVABLE) from None


class _Search:
    """A feasible point `x` and its basis, whose rows are the constraints and then the penalty's.

    Each of the latter has the bounds that keep its sign.
    """

    def __init__(self, rows: Polyhedron, absolute: AbsoluteSum, x: Array, scale: Array) -> None:
        self._count = len(rows)
        self._weights = np.concatenate([np.zeros(len(rows)), absolute.weights])
        self._signs = np.zeros(len(self._weights))
        self._descent = np.zeros(len(x))
        zeros = np.zeros(len(absolute.rows))
        both = rows.stack(Polyhedron(absolute.rows, zeros, zeros))
        self.basis = Basis(both, scale, _ELIMINATION_ERROR)
        penalised = np.arange(len(rows), len(self._weights))
        self._set_signs(penalised, absolute.rows @ x)
        sides = _sides_touched(self.basis.rows, x)
        self.basis.hold_all(sides)

        # A row that the constraints hold at zero takes the sign that they allow it.
        inward = self.basis.edges @ np.where(self.basis.held < len(rows), self.basis.side, 0.0)
        implied = np.setdiff1d(penalised[sides[penalised] != 0], self.basis.held)
        self._set_signs(implied, self.basis.rows.C[implied] @ inward)
        self.x = self.basis.feasible_point(x)

    def minimise(self, root: Array, target: Array, origin: Array) -> int:
        """Move `x` to the minimum, and return the number of faces that it took."""
        basis = self.basis
        residual = target - root @ (self.x - origin)
        stalls = 0
        # Since x last moved: the rows whose release led nowhere, as their gain was rounding.
        barred = np.zeros(len(self._weights), dtype=bool)
        released = np.empty(0, dtype=int)
        count = 0
        while count < basis.max_exchanges:
            count += 1
            move = _along_face(basis, root, residual, self._linear_term())
            share = self._hold_first_bounds(move, singly=stalls > _MOST_STALLS)
            whitened = share * (root @ move)
            self.x = cleaned_sum(self.x, share * move)
            residual = residual - whitened
            size = np.linalg.norm(residual) + np.linalg.norm(target)
            if np.linalg.norm(whitened) > _MULTIPLIER_ERROR * size:
                stalls = 0
                barred[:] = False
                released = released[:0]
            if share < 1:
                continue
            if len(released) == 1 and released[0] in basis.held:
                barred[released] = True
            self._descent = residual @ root - self._linear_term()
            stalls += 1
            released = self._release(float(size), barred, singly=stalls > _MOST_STALLS)
            if not len(released):
                break
        self.x = basis.on_held_rows(self.x)
        return count

    def multipliers(self) -> tuple[Array, Array]:
        """Return those of the constraints, and the slopes of the absolute values."""
        basis = self.basis
        places = basis.is_row
        held = basis.held[places]
        rates = (self._descent @ basis.edges)[places]
        slopes = self._signs * self._weights
        slopes[held] = rates
        right_sign = basis.rows.is_equality[held] | (rates * basis.side[places] < 0)
        lagrange = np.zeros(len(slopes))
        lagrange[held] = np.where(right_sign, -rates, 0.0)
        return lagrange[: self._count], slopes[self._count :]

    def _linear_term(self) -> Array:
        """Return the gradient of the absolute values that are not held at zero."""
        slopes = self._signs * self._weights
        slopes[self.basis.held_rows] = 0.0
        return slopes @ self.basis.rows.C

    def _set_signs(self, rows: Array, values: Array) -> None:
        self._signs[rows] = np.where(values < 0, -1.0, 1.0)
        self.basis.rows.lb[rows] = np.where(values < 0, -np.inf, 0.0)
        self.basis.rows.ub[rows] = np.where(values < 0, 0.0, np.inf)

    def _hold_first_bounds(self, move: Array, singly: bool) -> float:
        """Hold the rows that a move meets first, and return the share of it that is feasible."""
        share = 1.0
        for block in self.basis.blocks(self.x, move):
            if block.share > share or (singly and share < 1):
                break
            if self.basis.hold(block.row, block.side):
                share = block.share
        return share

    def _release(self, size: float, barred: Array, singly: bool) -> Array:
        """Release the rows that gain most by it, and return them."""
        basis = self.basis
        places = np.flatnonzero(basis.is_row)
        rows = basis.held[places]
        is_penalised = rows >= self._count
        rates = (self._descent @ basis.edges)[places]
        gain = np.where(is_penalised, np.abs(rates), basis.side[places] * rates)
        gain -= self._weights[rows]
        # Only the few edges that may gain are measured.
        gaining = np.flatnonzero((gain > 0) & ~barred[rows] & ~basis.rows.is_equality[rows])
        edges = np.abs(basis.edges[:, places[gaining]])
        lengths = basis.scale @ edges
        rounding = _MULTIPLIER_ERROR * (size * lengths + np.abs(self._linear_term()) @ edges)
        is_clear = gain[gaining] > rounding
        gaining = gaining[is_clear]
        if singly:
            chosen = gaining[np.argsort(rows[gaining])[:1]]
        else:
            batch = max(len(basis.held) - len(places), _LEAST_BATCH)
            chosen = gaining[np.argsort(-gain[gaining] / lengths[is_clear])[:batch]]
        signed = chosen[is_penalised[chosen]]
        self._set_signs(rows[signed], rates[signed])
        for k in places[chosen].tolist():
            basis.release(k)
        return rows[chosen]


def _along_face(basis: Basis, root: Array, residual: Array, linear: Array) -> Array:
    """Return the move on the face that minimises ``|root @ d - residual|**2 / 2 + linear @ d``."""
    edges = basis.edges[:, ~basis.is_row]
    if not edges.size:
        return np.zeros(len(linear))
    # Each edge moves a coefficient of its own by one, and few others.
    own = basis.coefficient[~basis.is_row]
    is_tied = np.asarray(edges.any(axis=1))
    is_tied[own] = False
    image = root[:, own]
    if is_tied.any():
        image += root[:, is_tied] @ edges[is_tied]

    triangle, cond = cholesky(dsyrk(1.0, image, trans=True))
    if cond <= _MAX_COND_FOR_GRAM:
        whitened = dtrsv(triangle, residual @ image - linear @ edges, trans=True)
    else:
        factor = triangular_factor(np.column_stack([image, residual]))[: len(own)]
        triangle = factor[:, :-1]
        whitened = factor[:, -1] - dtrsv(triangle, linear @ edges, trans=True)
    return edges @ dtrsv(triangle, whitened)


def _sides_touched(rows: Polyhedron, x: Array) -> Array:
    """Return +1 for each row on its lower bound, -1 for one on its upper, and else 0."""
    value = rows.C @ x
    rounding = ACCUMULATED_ERROR * (np.abs(rows.C) @ np.abs(x))
    return np.select([value - rows.lb <= rounding, rows.ub - value <= rounding], [1.0, -1.0], 0.0)
