"""Primal-dual interior-point steps for least squares under constraints on pairs of points.

The unknowns are a value ``f[i]`` and a slope ``g[i]`` (of no entries when there is no
curvature) at each point. Every constraint involves the slope of one point only, so the slopes
leave the Newton system block by block and a system of order n remains. A step is Mehrotra's (1992)
predictor and corrector, with Gondzio's (1996) further corrections toward the central path.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .._utils.typing import Array

# A proximal term on the multipliers. It moves no solution, and caps the weight of a row in the
# Newton system, which therefore stays solvable however small the barrier becomes.
_PROXIMAL = 1e-11
# Slopes on the hull are unbounded. A ridge of this size times the barrier keeps them finite.
_SLOPE_RIDGE = 1e-6
_LEAST_RIDGE = 1e-22
_LEAST_BARRIER = 1e-26
# Relative additions to diagonals, which outweigh the rounding of what is subtracted from them.
_JITTER = 1e-15
# Damps the steps in slopes, which rounding would throw across the ball when X is collinear.
_DAMPING = 1e-9
_CORRECTIONS = 2


class PairRows(NamedTuple):
    """Constraints ``f[owner] - f[other] + coef . g[owner] <= bound``."""

    owner: Array
    other: Array
    coef: Array
    bound: Array

    @classmethod
    def differences(cls, owner: Array, other: Array, bound: Array, limit: float) -> "PairRows":
        """Rows without slopes, less those whose bound is past `limit` and so cannot bind."""
        keep = bound <= limit
        return cls(owner[keep], other[keep], np.empty((keep.sum(), 0)), bound[keep])

    def join(self, more: "PairRows") -> "PairRows":
        return PairRows(*(np.concatenate(pair) for pair in zip(self, more)))

    def excess(self, values: Array, slopes: Array) -> Array:
        tilt = np.einsum("rk,rk->r", self.coef, slopes[self.owner])
        return values[self.owner] - values[self.other] + tilt - self.bound


class _Solution(NamedTuple):
    """A move in the `values` and the `slopes`, and the `change` that it makes in the rows."""

    values: Array
    slopes: Array
    change: Array


class Direction(NamedTuple):
    """A change in each part of an `Iterate`."""

    values: Array
    slopes: Array
    slack: Array
    dual: Array


class Iterate:
    """A point of the method: values, slopes, and a slack and a multiplier for each row.

    With `ball`, n rows go before `rows` to say ``|ball * g[i]| <= 1``.
    """

    def __init__(self, y: Array, weights: Array, rows: PairRows, ball: Array | None = None) -> None:
        n = len(y)
        d = rows.coef.shape[1]
        if ball is not None:
            rows = PairRows(np.arange(n), np.arange(n), np.zeros((n, d)), np.ones(n)).join(rows)
        self.y = y
        self.weights = weights
        self.rows = rows
        self.ball = ball
        self.values = np.zeros(n)
        self.slopes = np.zeros((n, d))
        self.slack = np.ones(len(rows.owner))
        self.dual = np.ones(len(rows.owner))

    def add(self, rows: PairRows) -> None:
        """Take in violated rows, centred, and with slack enough not to block the next step."""
        barrier = self.barrier
        slack = np.maximum(rows.excess(self.values, self.slopes), 0.1 * np.sqrt(barrier))
        self.rows = self.rows.join(rows)
        self.slack = np.append(self.slack, slack)
        self.dual = np.append(self.dual, barrier / slack)

    @property
    def barrier(self) -> float:
        """The mean product of a slack and its multiplier, which is zero at the optimum."""
        return float(self.slack @ self.dual) / len(self.slack)

    @property
    def ridge_bias(self) -> float:
        """The order of the error that the least ridge causes, by holding back a vast slope."""
        return _LEAST_RIDGE * float(np.sum(self.slopes**2, axis=1).max())

    def step(self) -> float:
        """Take a predictor-corrector step; return an estimate of the error in the values."""
        n = len(self.y)
        barrier = self.barrier
        curvature = np.full(self.slopes.shape, _SLOPE_RIDGE * barrier + _LEAST_RIDGE)
        if self.ball is not None:
            # The tangent to (|ball * g|^2 - 1) / 2 <= 0 at the current slopes.
            self.rows.coef[:n] = self.ball**2 * self.slopes
            self.rows.bound[:n] = (1 + np.sum((self.ball * self.slopes) ** 2, axis=1)) / 2
            curvature += (self.dual[:n] + _DAMPING * np.sqrt(self.weights))[:, None] * self.ball**2
        row_weights = self.dual / (self.slack + _PROXIMAL * self.dual)
        system = _System(self.rows, self.weights, row_weights, curvature)
        infeasibility = self.rows.excess(self.values, self.slopes) + self.slack
        kkt_error = np.abs(np.minimum(self.dual, self.slack - infeasibility)).max()
        residual = self.weights * (self.y - self.values)

        def direction(
            products: Array | float, target: float, second_order: Array | float
        ) -> Direction:
            """Aim at these products of slacks and multipliers, under the ridge of `target`.

            `second_order` is what the tangents to the ball miss along the predictor.
            """
            centring = products / self.dual - self.slack
            shift = row_weights * (infeasibility + second_order + centring)
            ridge_term = -(_SLOPE_RIDGE * target + _LEAST_RIDGE) * self.slopes
            values, slopes, change = system.solve(residual, ridge_term, self.dual + shift)
            dual = shift + row_weights * change
            return Direction(values, slopes, centring - self.slack / self.dual * dual, dual)

        predictor = direction(0.0, target=0.0, second_order=0.0)
        length = min(1.0, self._max_step(predictor))
        predicted = self._products(predictor, length).mean()
        target = max(barrier * np.clip((predicted / barrier) ** 3, 1e-2, 1), _LEAST_BARRIER)
        second_order = np.zeros(len(self.slack))
        if self.ball is not None:
            second_order[:n] = np.sum((length * self.ball * predictor.slopes) ** 2, axis=1) / 2
        goal = target - length * predictor.slack * predictor.dual
        corrector = partial(direction, target=target, second_order=second_order)
        self._advance(self._centred(corrector, goal, target))
        if self.ball is not None:
            kkt_error = max(kkt_error, np.linalg.norm(self.ball * self.slopes, axis=1).max() - 1)
        return float(max(np.abs(predictor.values).max(), kkt_error))

    def _centred(self, aim: Callable[[Array], Direction], goal: Array, target: float) -> Direction:
        """Lengthen the step by drawing in the products that stray far from `target` (Gondzio)."""
        move = aim(goal)
        length = self._max_step(move)
        for _ in range(_CORRECTIONS):
            if length > 0.9:
                break
            products = self._products(move, min(1.0, 1.5 * length + 0.2))
            stray = np.clip(products, target / 10, target * 10) - products
            goal = goal + np.maximum(stray, -10 * target)
            corrected = aim(goal)
            further = self._max_step(corrected)
            if further < 1.01 * length:
                break
            move = corrected
            length = further
        return move

    def _advance(self, move: Direction) -> None:
        length = min(1.0, 0.99 * self._max_step(move))
        self.values = self.values + length * move.values
        self.slopes = self.slopes + length * move.slopes
        self.slack = self.slack + length * move.slack
        self.dual = self.dual + length * move.dual

    def _products(self, move: Direction, length: float) -> Array:
        return (self.slack + length * move.slack) * (self.dual + length * move.dual)

    def _max_step(self, move: Direction) -> float:
        """Return the step at which a slack or a multiplier reaches zero, or 2 if that is less."""
        return 1 / max(-np.min(move.slack / self.slack), -np.min(move.dual / self.dual), 0.5)


class _System:
    """The Newton system ``diag(weights, curvature) + J' diag(row_weights) J``, factored."""

    def __init__(
        self, rows: PairRows, weights: Array, row_weights: Array, curvature: Array
    ) -> None:
        n, d = curvature.shape
        m = len(row_weights)
        ends = np.column_stack([rows.owner, rows.other])
        self._on_values = _by_row(np.tile([1.0, -1.0], (m, 1)), ends, n)
        self._on_values.sum_duplicates()

        # Change the basis of each slope so that its block is the identity. The second pass
        # recovers the digits that the first loses by squaring the condition number.
        columns = d * rows.owner[:, None] + np.arange(d)
        coef = rows.coef
        basis = np.tile(np.eye(d), (n, 1, 1))
        for _ in range(2):
            stacked = _by_row(coef, columns, n * d).T @ (row_weights[:, None] * coef)
            blocks = stacked.reshape(n, d, d)
            blocks += basis.transpose(0, 2, 1) @ (curvature[:, :, None] * basis)
            change = np.linalg.inv(np.linalg.cholesky(blocks * (1 + 10 * _JITTER * np.eye(d))))
            basis = basis @ change.transpose(0, 2, 1)
            coef = _by_row(coef, columns, n * d) @ change.transpose(0, 2, 1).reshape(n * d, d)
        self._basis = basis
        self._on_slopes = _by_row(coef, columns, n * d)

        weighted = self._on_values.T.multiply(row_weights).tocsr()
        self._coupling = weighted @ self._on_slopes
        schur = weighted @ self._on_values
        schur += sparse.diags_array(weights + _JITTER * schur.diagonal())
        self._solve = _factor(schur - self._coupling @ self._coupling.T, dense=d > 0)

    def solve(self, on_values: Array, on_slopes: Array, duals: Array) -> _Solution:
        """Solve for the right side ``(on_values, on_slopes) - J' duals``."""
        slopes = np.einsum("ikl,ik->il", self._basis, on_slopes).ravel() - self._on_slopes.T @ duals
        values = self._solve(on_values - self._on_values.T @ duals - self._coupling @ slopes)
        slopes -= self._coupling.T @ values
        change = self._on_values @ values + self._on_slopes @ slopes
        slopes = np.einsum("ikl,il->ik", self._basis, slopes.reshape(on_slopes.shape))
        return _Solution(values, slopes, change)


def _by_row(entries: Array, columns: Array, width: int) -> sparse.csr_array:
    """Return the sparse matrix with each row's entries in that row's columns."""
    height, count = entries.shape
    starts = count * np.arange(height + 1)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(height, width))


def _factor(matrix: sparse.csr_array, dense: bool) -> Callable[[Array], Array]:
    """Factor a matrix that is positive definite but for rounding, and return its solver."""
    if not dense:
        return splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        ).solve
    try:
        factor = linalg.cho_factor(matrix.toarray().T, True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        factor = linalg.lu_factor(matrix.toarray().T, overwrite_a=True, check_finite=False)
        return partial(linalg.lu_solve, factor, check_finite=False)
    return partial(linalg.cho_solve, factor, check_finite=False)
