"""The normal equations ``A = D'WD`` of the absorbed effects.

The first factor's block of A is diagonal, and is eliminated. What is left for the other factors
is solved by conjugate gradients, whose every step is one pass over the codes. Where the levels are
few or poorly connected, a banded Cholesky factor is the preconditioner.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded, solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._design.matrix import dense_chunks
from ..._utils.typing import Array
from .factors import Factors

# The squared residual at which the equations of a Newton step are solved, as a share of the first.
STEP_RESIDUAL = 1e-7
# A is singular. These shares of its diagonal are added to it, and to the matrix that is factored.
_LEVEL_RIDGE = 1e-14
_FACTOR_RIDGE = 1e-11
# Steps with the diagonal as preconditioner, after which a factor is tried, and steps in all.
_STEPS_BEFORE_FACTOR = 150
_MOST_STEPS = 20_000
# The most numbers in a factor (200 MB), and the most products in forming the reduced matrix.
_MOST_NUMBERS = 25_000_000
_MOST_PRODUCTS = 2e9
_MOST_LEVELS_FOR_VARIANCES = 4000
# The squared residual for one variance, as a share of the gradient's squared length.
_VARIANCE_RESIDUAL = 1e-14
# A pivot of the reduced matrix, scaled by the diagonal of A, that is below this is zero.
_ZERO_PIVOT = 1e-11

Preconditioner = Callable[[Array], Array]


class _Pivoted(NamedTuple):
    """Independent levels of the other factors, and the reduced matrix's factor on them."""

    levels: Array
    upper: Array


class NormalEquations:
    """``A @ effects = sums`` for some weights. A level without weight gets an effect of zero."""

    def __init__(self, factors: Factors, weights: Array) -> None:
        self.factors = factors
        self.weights = weights
        totals = factors.sums(weights)
        has_weight = totals > np.finfo(float).tiny
        self.inverse = np.divide(1.0, totals, out=np.zeros(len(totals)), where=has_weight)
        self._split = factors.sizes[0]
        self._other_totals = np.where(has_weight, totals, 0.0)[self._split :]
        self._needs_factor = False

    def solve(
        self, sums: Array, allowed: Array | float, share: float = 0.0, start: Array | None = None
    ) -> Array:
        """Return a solution for a vector, or for each column of a matrix.

        The residual's squared length, in the metric of the inverse diagonal, is at most `allowed`
        plus `share` of the first residual's.
        """
        if sums.ndim == 1:
            return self.solve(sums[:, None], allowed, share)[:, 0]
        split = self._split
        first = sums[:split] * self.inverse[:split, None]
        if len(self.factors) == 1:
            return first
        reduced_sums = sums[split:] - self._crossed.T @ first
        others = np.zeros(reduced_sums.shape)
        if start is not None:
            others = start[split:]
            reduced_sums -= self._reduced_times(others)
        allowed = allowed + share * self._squared_lengths(reduced_sums)
        others = others + self._conjugate_gradients(reduced_sums, allowed)
        first -= (self._crossed @ others) * self.inverse[:split, None]
        return np.concatenate([first, others])

    def times(self, effects: Array) -> Array:
        """Return ``A @ effects`` for a matrix."""
        split = self._split
        first = self.factors.sums(self.weights)[:split, None] * effects[:split]
        if len(self.factors) == 1:
            return first
        first += self._crossed @ effects[split:]
        others = self._crossed.T @ effects[:split] + self._among_others(effects[split:])
        return np.concatenate([first, others])

    def can_invert(self, most_levels: int) -> bool:
        """Say whether the other factors have so few levels, and `rank` is within reach."""
        if len(self.factors) == 1:
            return True
        levels = int(np.count_nonzero(self._other_totals))
        return levels <= most_levels and self._reduced is not None

    def rank(self) -> int:
        first = int(np.count_nonzero(self.inverse[: self._split]))
        return first if len(self.factors) == 1 else first + len(self._pivoted.levels)

    def variance(self, gradient: Array) -> float:
        """Return ``gradient @ inv(A) @ gradient``, for a sum of effects that is identified."""
        size = gradient**2 @ self.inverse
        return float(gradient @ self.solve(gradient, _VARIANCE_RESIDUAL * size))

    def variances(self, rows: Factors) -> Array:
        """Return ``d @ inv(A) @ d`` for the indicators d of each row, if its sum is identified."""
        variances = self.inverse[rows.codes[0]]
        if len(rows) == 1:
            return variances
        if not self.can_invert(_MOST_LEVELS_FOR_VARIANCES):
            raise NotImplementedError(
                "This needs the variance of each row's absorbed effects, which is out of reach "
                f"when the factors besides the largest have over {_MOST_LEVELS_FOR_VARIANCES:,} "
                "levels. predict, effect and conf_int do not need it."
            )
        levels, upper = self._pivoted
        root = np.zeros((len(self._other_totals), len(levels)))
        root[levels] = solve_triangular(upper, np.eye(len(levels)))
        shares = sparse.csr_array(sparse.diags(self.inverse[: self._split]) @ self._crossed)
        others = Factors(rows.codes[1:], rows.sizes[1:])
        order = np.argsort(rows.codes[0], kind="stable")
        for chunk in dense_chunks((len(order), len(levels))):
            part = order[chunk]
            present, positions = np.unique(rows.codes[0][part], return_inverse=True)
            whitened = others.take(part).spread(root) - (shares[present] @ root)[positions]
            variances[part] += np.einsum("ij,ij->i", whitened, whitened)
        return variances

    # The equations that are left once the first factor is eliminated

    @cached_property
    def _other_codes(self) -> list[Array]:
        pairs = zip(self.factors.codes[1:], self.factors.spans[1:])
        return [codes + (span.start - self._split) for codes, span in pairs]

    @cached_property
    def _crossed(self) -> sparse.coo_array:
        """The block of A between the first factor and the others."""
        pairs = [(self.factors.codes[0], codes) for codes in self._other_codes]
        return self._table(pairs, self._split)

    @cached_property
    def _between_others(self) -> sparse.coo_array:
        """The part of the other factors' block of A that is above its diagonal."""
        return self._table(list(combinations(self._other_codes, 2)), len(self._other_totals))

    def _table(self, pairs: list[tuple[Array, Array]], height: int) -> sparse.coo_array:
        shape = (height, len(self._other_totals))
        if not pairs:
            return sparse.coo_array(shape)
        rows, columns = (np.concatenate(codes, dtype=np.int32) for codes in zip(*pairs))
        return sparse.coo_array((np.tile(self.weights, len(pairs)), (rows, columns)), shape)

    def _among_others(self, effects: Array) -> Array:
        product = self._other_totals[:, None] * effects
        if len(self.factors) > 2:
            product += self._between_others @ effects + self._between_others.T @ effects
        return product

    def _reduced_times(self, effects: Array) -> Array:
        first = (self._crossed @ effects) * self.inverse[: self._split, None]
        ridge = _LEVEL_RIDGE * self._other_totals[:, None] * effects
        return self._among_others(effects) - self._crossed.T @ first + ridge

    def _by_diagonal(self, residual: Array) -> Array:
        return residual * self.inverse[self._split :, None]

    def _squared_lengths(self, residual: Array) -> Array:
        return np.einsum("ij,ij->j", residual, self._by_diagonal(residual))

    def _conjugate_gradients(self, residual: Array, allowed: Array) -> Array:
        """Solve the reduced equations for all the columns at once."""
        precondition: Preconditioner = self._by_diagonal
        solution = np.zeros(residual.shape)
        direction = np.zeros(residual.shape)
        last_size = np.ones(residual.shape[1])
        factor_step = 0 if self._needs_factor else _STEPS_BEFORE_FACTOR
        for step in range(_MOST_STEPS):
            unsolved = self._squared_lengths(residual) > allowed
            if not unsolved.any():
                return solution
            if step == factor_step and self._by_factor is not None:
                self._needs_factor = True
                precondition = self._by_factor
                direction[:] = 0.0
            descent = precondition(residual)
            size = np.einsum("ij,ij->j", residual, descent)
            direction = np.where(unsolved, descent + size / last_size * direction, 0.0)
            last_size = np.where(unsolved, size, 1.0)
            change = self._reduced_times(direction)
            curvature = np.einsum("ij,ij->j", direction, change)
            # Only rounding leaves a direction without curvature, so that column is finished.
            allowed = np.where(curvature > 0, allowed, np.inf)
            length = np.divide(size, curvature, out=np.zeros(len(size)), where=curvature > 0)
            solution += length * direction
            residual = residual - length * change
        raise ValueError(
            f"The absorbed effects could not be separated in {_MOST_STEPS:,} steps: too few rows "
            "connect the levels of the factors. Absorb fewer factors, or fit a better connected "
            "part of the data."
        )

    @cached_property
    def _reduced(self) -> sparse.csr_array | None:
        """The reduced matrix, divided by the roots of A's diagonal; None if it is too costly."""
        crossed = sparse.csr_array(self._crossed)
        products = np.square(np.diff(crossed.indptr), dtype=float).sum()
        entries = min(products, len(self._other_totals) ** 2)
        if products > _MOST_PRODUCTS or entries > _MOST_NUMBERS:
            return None
        own = sparse.diags(self._other_totals) + self._between_others + self._between_others.T
        reduced = own - crossed.T @ (sparse.diags(self.inverse[: self._split]) @ crossed)
        to_unit = sparse.diags(np.sqrt(self.inverse[self._split :]))
        return sparse.csr_array(to_unit @ reduced @ to_unit)

    @cached_property
    def _by_factor(self) -> Preconditioner | None:
        """Solves by a banded factor, in an order that keeps the band narrow, if there is one."""
        if self._reduced is None:
            return None
        order = reverse_cuthill_mckee(sparse.csr_matrix(self._reduced), symmetric_mode=True)
        lower = sparse.tril(self._reduced[order][:, order], format="coo")
        height = int((lower.row - lower.col).max(initial=0)) + 1
        if height * len(order) > _MOST_NUMBERS:
            return None
        band = np.zeros((height, len(order)))
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] += _FACTOR_RIDGE
        try:
            factor = cholesky_banded(band, overwrite_ab=True, lower=True)
        except LinAlgError:
            return None
        to_unit = np.sqrt(self.inverse[self._split :][order, None])

        def precondition(residual: Array) -> Array:
            solution = np.empty(residual.shape)
            solution[order] = to_unit * cho_solve_banded((factor, True), to_unit * residual[order])
            return solution

        return precondition

    @cached_property
    def _pivoted(self) -> _Pivoted:
        assert self._reduced is not None
        filled = np.flatnonzero(self._other_totals)
        unit = self._reduced[filled][:, filled].toarray()
        if unit.diagonal().max(initial=0.0) <= _ZERO_PIVOT:
            return _Pivoted(filled[:0], np.empty((0, 0)))
        upper, order, rank, _ = dpstrf(unit, tol=_ZERO_PIVOT)
        levels = filled[order[:rank] - 1]
        return _Pivoted(levels, np.triu(upper[:rank, :rank]) * np.sqrt(self._other_totals[levels]))
