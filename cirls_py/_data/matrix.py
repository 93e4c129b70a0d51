"""The one interface through which the package multiplies by a design, and its dense form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from .._utils.typing import Array

# A chunk and its weighted copy stay in cache, yet are long enough for BLAS to run at full speed.
_CHUNK_NUMBERS = 2**16
_FEWEST_CHUNK_ROWS = 2048
# Below this width a plain product beats the symmetric one and its square roots.
_NARROW = 16


class DesignMatrix(Protocol):
    """A matrix X with a row for each observation, however it is stored."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def matvec(self, params: Array) -> Array:
        """Return ``X @ params``, for a vector or a matrix."""

    def rmatvec(self, values: Array) -> Array:
        """Return ``values @ X``, for a vector."""

    def gram(self, weights: Array | None = None) -> Array:
        """Return ``X.T @ diag(weights) @ X``; the weights may be negative."""

    def row_variances(self, factor: Array) -> Array:
        """Return the diagonal of ``X @ factor @ factor.T @ X.T``."""

    def group_sums(self, weights: Array, groups: Array, count: int) -> Array:
        """Return the sum of the weighted rows in each of `count` groups, numbered from 0."""

    def take(self, rows: slice | Array) -> DesignMatrix:
        """Return some rows, by a slice, positions or a mask."""

    def chunks(self) -> Sequence[slice]:
        """Return the runs of rows in which a pass over the matrix is fastest."""

    def toarray(self) -> Array:
        """Return the dense form, which is for a few rows: see `dense_chunks`."""


def dense_chunks(shape: tuple[int, int]) -> Sequence[slice]:
    """Return runs of rows that are small enough to hold densely."""
    size = max(_CHUNK_NUMBERS // shape[1], _FEWEST_CHUNK_ROWS)
    return [slice(first, first + size) for first in range(0, max(shape[0], 1), size)]


class DenseMatrix:
    """A `DesignMatrix` held as an array."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape: tuple[int, int] = array.shape

    def matvec(self, params: Array) -> Array:
        return self.array @ params

    def rmatvec(self, values: Array) -> Array:
        return values @ self.array

    def gram(self, weights: Array | None = None) -> Array:
        # NumPy gives ``A.T @ A`` to BLAS as a symmetric rank-k update, half the work of a product.
        X = self.array
        if weights is None:
            return X.T @ X
        if X.shape[1] < _NARROW:
            return (X.T * weights).dot(X)
        weighted = X * np.sqrt(np.abs(weights))[:, None]
        if (negative := weights < 0).any():
            up, down = weighted[~negative], weighted[negative]
            return up.T @ up - down.T @ down
        return weighted.T @ weighted

    def row_variances(self, factor: Array) -> Array:
        parts = (self.array[rows] @ factor for rows in self.chunks())
        return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])

    def group_sums(self, weights: Array, groups: Array, count: int) -> Array:
        members = (weights, (groups, np.arange(len(groups))))
        return sparse.csr_array(members, shape=(count, len(groups))) @ self.array

    def take(self, rows: slice | Array) -> DenseMatrix:
        return DenseMatrix(self.array[rows])

    def chunks(self) -> Sequence[slice]:
        return dense_chunks(self.shape)

    def toarray(self) -> Array:
        return self.array
