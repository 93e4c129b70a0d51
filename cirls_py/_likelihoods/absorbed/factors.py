"""Absorbed factors as codes: products with their indicator matrix D, which is never formed."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ..._design.matrix import CompactMatrix, DesignMatrix, dense_chunks
from ..._utils.typing import Array


class Factors:
    """Row i is in level ``codes[k][i]`` of factor k. A level may have no row.

    A vector by level has all the factors' levels end to end, and factor k's are at `spans[k]`.
    The first factor is eliminated exactly, so it should be the one with the most levels.
    """

    def __init__(self, codes: Sequence[Array], sizes: Sequence[int]) -> None:
        self.codes = list(codes)
        self.sizes = list(sizes)
        ends = list(accumulate(sizes))
        self.spans = [slice(end - size, end) for size, end in zip(sizes, ends)]
        self.level_count = ends[-1]

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: slice | Array) -> Factors:
        """Return some rows, with all the levels."""
        return Factors([codes[rows] for codes in self.codes], self.sizes)

    def spread(self, effects: Array) -> Array:
        """Return ``D @ effects``, for a vector or a matrix."""
        total = effects[self.spans[0]].take(self.codes[0], axis=0)
        for codes, span in zip(self.codes[1:], self.spans[1:]):
            total += effects[span].take(codes, axis=0)
        return total

    def sums(self, values: Array | None) -> Array:
        """Return ``D.T @ values`` for a vector, or for None the number of rows in each level."""
        parts = [np.bincount(codes, values, size) for codes, size in zip(self.codes, self.sizes)]
        return np.concatenate(parts, dtype=float)

    def column_sums(self, design: DesignMatrix, weights: Array) -> Array:
        """Return ``D.T @ diag(weights) @ X``."""
        pairs = zip(self.codes, self.sizes)
        return np.concatenate([design.group_sums(weights, codes, size) for codes, size in pairs])


class WithinMatrix(CompactMatrix):
    """The `DesignMatrix` ``X - D @ means``: what is left of a design within the levels."""

    def __init__(self, design: DesignMatrix, factors: Factors, means: Array) -> None:
        self.design = design
        self.factors = factors
        self.means = means
        self.shape = design.shape

    def matvec(self, params: Array) -> Array:
        if self.shape[0] < len(self.means):
            return self.toarray() @ params
        return self.design.matvec(params) - self.factors.spread(self.means @ params)

    def rmatvec(self, values: Array) -> Array:
        if self.shape[0] < len(self.means):
            return values @ self.toarray()
        return self.design.rmatvec(values) - self.factors.sums(values) @ self.means

    def gram(self, weights: Array | None = None) -> Array:
        total = np.zeros((self.shape[1], self.shape[1]))
        for rows in self.chunks():
            part = self.take(rows).toarray()
            total += (part.T if weights is None else part.T * weights[rows]) @ part
        return total

    def group_sums(self, weights: Array, groups: Array, count: int) -> Array:
        sums = np.zeros((count, self.shape[1]))
        for rows in self.chunks():
            np.add.at(sums, groups[rows], self.take(rows).toarray() * weights[rows, None])
        return sums

    def take(self, rows: slice | Array) -> WithinMatrix:
        return WithinMatrix(self.design.take(rows), self.factors.take(rows), self.means)

    def select(self, columns: Sequence[int]) -> WithinMatrix:
        return WithinMatrix(self.design.select(columns), self.factors, self.means[:, columns])

    def chunks(self) -> Sequence[slice]:
        return dense_chunks(self.shape)

    def toarray(self) -> Array:
        return self.design.toarray() - self.factors.spread(self.means)
