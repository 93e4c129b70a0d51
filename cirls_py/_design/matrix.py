"""The one interface through which the package multiplies by a design, and its plain forms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._utils.typing import Array

# A chunk and its weighted copy stay in cache, yet are long enough for BLAS to run at full speed.
_CHUNK_NUMBERS = 2**16
_FEWEST_CHUNK_ROWS = 2048
# A pass over a compact design costs the square of its width for each chunk, so chunks are long.
_COMPACT_CHUNK_ROWS = 2**20
# A sparse product jumps between rows, and is twice as fast while they stay in cache.
_CACHED_SPARSE_ROWS = 2**15
# Below this width a plain product beats the symmetric one and its square roots.
_NARROW = 16
_WHOLE = (slice(None),)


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

    def select(self, columns: Sequence[int]) -> DesignMatrix:
        """Return some columns, by position."""

    def column(self, position: int) -> Array:
        """Return one column, as a vector."""

    def chunks(self) -> Sequence[slice]:
        """Return the runs of rows in which a pass over the matrix is fastest."""

    def toarray(self) -> Array:
        """Return the dense form, which is for a few rows: see `dense_chunks`."""

    @property
    def array(self) -> Array:
        """The whole dense form, which is kept. It is for a user who asks for ``exog``."""


def dense_chunks(shape: tuple[int, int]) -> Sequence[slice]:
    """Return runs of rows that are small enough to hold densely."""
    return runs(shape[0], max(_CHUNK_NUMBERS // max(shape[1], 1), _FEWEST_CHUNK_ROWS))


def runs(count: int, size: int) -> Sequence[slice]:
    """Cut some rows into runs of a size; no rows make one empty run."""
    return [slice(first, first + size) for first in range(0, max(count, 1), size)]


def chunked_gram(design: DesignMatrix, weights: Array) -> Array:
    """Return ``X.T @ diag(weights) @ X`` with no weighted copy of more than a chunk."""
    gram = np.zeros((design.shape[1], design.shape[1]))
    for rows in design.chunks():
        gram += design.take(rows).gram(weights[rows])
    return gram


def group_indicators(weights: Array, groups: Array, count: int) -> sparse.csc_array:
    """Return the sparse matrix whose product with some rows is their weighted sums by group."""
    return sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (count, len(groups)))


def for_many_passes(design: DesignMatrix) -> DesignMatrix:
    """Copy a small dense design column by column, in which order weighting it is twice as fast."""
    is_small = isinstance(design, DenseMatrix) and design.array.size <= _CHUNK_NUMBERS
    return DenseMatrix(np.asfortranarray(design.array)) if is_small else design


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
        negative = weights < 0
        if negative.any():
            added = weighted[~negative]
            subtracted = weighted[negative]
            return added.T @ added - subtracted.T @ subtracted
        return weighted.T @ weighted

    def row_variances(self, factor: Array) -> Array:
        parts = (self.array[rows] @ factor for rows in self.chunks())
        return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])

    def group_sums(self, weights: Array, groups: Array, count: int) -> Array:
        return group_indicators(weights, groups, count) @ self.array

    def take(self, rows: slice | Array) -> DenseMatrix:
        return DenseMatrix(self.array[rows])

    def select(self, columns: Sequence[int]) -> DenseMatrix:
        return DenseMatrix(self.array[:, columns])

    def column(self, position: int) -> Array:
        return self.array[:, position]

    def chunks(self) -> Sequence[slice]:
        return _WHOLE if self.array.size <= _CHUNK_NUMBERS else dense_chunks(self.shape)

    def toarray(self) -> Array:
        return self.array


class CompactMatrix:
    """What the designs that are not held densely have in common."""

    shape: tuple[int, int]

    def matvec(self, params: Array) -> Array:
        raise NotImplementedError

    def take(self, rows: slice | Array) -> DesignMatrix:
        raise NotImplementedError

    def select(self, columns: Sequence[int]) -> DesignMatrix:
        raise NotImplementedError

    def toarray(self) -> Array:
        raise NotImplementedError

    def row_variances(self, factor: Array) -> Array:
        parts = (self.take(rows).matvec(factor) for rows in dense_chunks(self.shape))
        return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])

    def column(self, position: int) -> Array:
        return self.select([position]).matvec(np.ones(1))

    def chunks(self) -> Sequence[slice]:
        return runs(self.shape[0], _COMPACT_CHUNK_ROWS)

    @cached_property
    def array(self) -> Array:
        array = np.empty(self.shape)
        for rows in runs(self.shape[0], _CACHED_SPARSE_ROWS):
            array[rows] = self.take(rows).toarray()
        array.flags.writeable = False  # a change to this copy would not reach the fit
        return array

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "array"}


class SparseMatrix(CompactMatrix):
    """A `DesignMatrix` held as a SciPy sparse array, by rows."""

    def __init__(self, entries: sparse.csr_array) -> None:
        self.entries = entries
        self.shape = entries.shape

    def matvec(self, params: Array) -> Array:
        return self.entries @ params

    def rmatvec(self, values: Array) -> Array:
        return self.entries.T @ values

    def gram(self, weights: Array | None = None) -> Array:
        weights = np.ones(self.shape[0]) if weights is None else weights
        total = sparse.csr_array((self.shape[1], self.shape[1]))
        for rows in runs(self.shape[0], _CACHED_SPARSE_ROWS):
            X = self.entries[rows]
            data = X.data * weights[rows].repeat(np.diff(X.indptr))
            total = total + X.T.tocsr() @ sparse.csr_array((data, X.indices, X.indptr), X.shape)
        return total.toarray()

    def group_sums(self, weights: Array, groups: Array, count: int) -> Array:
        return (group_indicators(weights, groups, count).tocsr() @ self.entries).toarray()

    def take(self, rows: slice | Array) -> SparseMatrix:
        return SparseMatrix(self.entries[rows])

    def select(self, columns: Sequence[int]) -> SparseMatrix:
        return SparseMatrix(self.entries[:, columns])

    def toarray(self) -> Array:
        return self.entries.toarray()


def with_missing_rows(design: DesignMatrix, complete: Array) -> DesignMatrix:
    """Spread a design over the rows that are marked `complete`, with NaN in the others."""
    return design if complete.all() else IncompleteMatrix(design, complete)


class IncompleteMatrix(CompactMatrix):
    """A `DesignMatrix` of new data, with the rows of `design` where `complete` and else NaN."""

    def __init__(self, design: DesignMatrix, complete: Array) -> None:
        self.design = design
        self.complete = complete
        self.shape = len(complete), design.shape[1]

    def matvec(self, params: Array) -> Array:
        return scatter(self.design.matvec(params), self.complete)

    def rmatvec(self, values: Array) -> Array:
        return np.full(self.shape[1], np.nan)

    def gram(self, weights: Array | None = None) -> Array:
        return np.full((self.shape[1], self.shape[1]), np.nan)

    def group_sums(self, weights: Array, groups: Array, count: int) -> Array:
        sums = self.design.group_sums(weights[self.complete], groups[self.complete], count)
        sums[groups[~self.complete]] = np.nan
        return sums

    def take(self, rows: slice | Array) -> DesignMatrix:
        complete = self.complete[rows]
        return with_missing_rows(self.design.take(self._positions[rows][complete]), complete)

    def select(self, columns: Sequence[int]) -> DesignMatrix:
        return IncompleteMatrix(self.design.select(columns), self.complete)

    def toarray(self) -> Array:
        return scatter(self.design.toarray(), self.complete)

    @cached_property
    def _positions(self) -> Array:
        return self.complete.cumsum() - 1


def scatter(values: ArrayLike, present: Array) -> Array:
    """Spread values over the rows where ``present`` is true, with NaN in the others."""
    values = np.asarray(values, dtype=float)
    if present.all():
        return values
    full = np.full((len(present), *values.shape[1:]), np.nan)
    full[present] = values
    return full
