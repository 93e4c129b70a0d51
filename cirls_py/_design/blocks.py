"""A design held by blocks, in which a factor is its codes and its contrast matrix.

Each block is a product Z @ T. Z has a few entries a row and is never formed in a fit: its
products are sums by level. T, the coding, has as many rows as Z has columns, so it is small.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._utils.typing import Array
from .matrix import CompactMatrix, DenseMatrix, dense_chunks, group_indicators

# Up to this many plain numbers, a pass for each beats BLAS's product on so thin a matrix.
_FEW_NUMBERS = 4


class ColumnBlock(NamedTuple):
    """The design's `columns`, as ``Z @ coding``.

    Row i of Z holds ``values[i]`` in the run of columns that belongs to level ``codes[i]``, of
    `levels` runs. With no codes there is one level, and with no values each is a single 1.
    """

    codes: Array | None
    levels: int
    values: Array | None
    coding: Array | sparse.csr_array
    columns: Array

    @property
    def depth(self) -> int:
        """The number of entries in a row of Z."""
        return 1 if self.values is None else self.values.shape[1]

    def take(self, rows: slice | Array) -> ColumnBlock:
        codes = None if self.codes is None else np.ascontiguousarray(self.codes[rows])
        values = None if self.values is None else np.ascontiguousarray(self.values[rows])
        return self._replace(codes=codes, values=values)

    def matvec(self, params: Array) -> Array:
        effects = self.coding @ params[self.columns]
        if self.codes is None:
            return self.values @ effects
        if self.values is None:
            return effects.take(self.codes)
        slopes = effects.reshape(self.levels, -1).take(self.codes, axis=0)
        return np.einsum("ij,ij->i", slopes, self.values)

    def rmatvec(self, weights: Array) -> Array:
        return _sums(self.codes, self.levels, weights, self.values).ravel() @ self.coding

    def gram(self, weights: Array) -> Array | sparse.csr_array:
        """Return the weighted product with itself. Only equal levels meet, so Z'WZ is by blocks."""
        if self.codes is None and self.values is not None and self.depth > _FEW_NUMBERS:
            dense = DenseMatrix(self.values)
            inner = sum(dense.take(rows).gram(weights[rows]) for rows in dense.chunks())
        else:
            sums = [
                _sums(self.codes, self.levels, column, self.values)
                for column in self._weighted_values(weights)
            ]
            places = np.arange(self.levels + 1)
            inner = sparse.bsr_array((np.stack(sums, axis=1), places[:-1], places)).tocsr()
        return self.coding.T @ inner @ self.coding

    def cross(self, other: ColumnBlock, weights: Array) -> Array:
        """Return the weighted product with another block, from their two-way table."""
        # There is a pass over the rows for each of this block's values, so it should have fewer.
        if self.depth > other.depth or (self.values is not None and other.values is None):
            return other.cross(self, weights).T
        if self.codes is None or other.codes is None:
            cells = other.codes if self.codes is None else self.codes
        else:
            cells = self.codes * other.levels
            cells += other.codes
        count = self.levels * other.levels
        sums = [
            _sums(cells, count, column, other.values).reshape(self.levels, 1, -1)
            for column in self._weighted_values(weights)
        ]
        table = sums[0] if len(sums) == 1 else np.concatenate(sums, axis=1)
        table = table.reshape(self.coding.shape[0], -1)
        # The coding that shrinks the table more goes first.
        if len(self.columns) / table.shape[0] <= len(other.columns) / table.shape[1]:
            return self.coding.T @ table @ other.coding
        return self.coding.T @ (table @ other.coding)

    def _weighted_values(self, weights: Array) -> Iterable[Array]:
        return [weights] if self.values is None else (weights * column for column in self.values.T)


def _sums(codes: Array | None, levels: int, weights: Array, values: Array | None) -> Array:
    """Return the weighted sums of the values, with a row for each level."""
    if codes is None:
        return (weights @ values)[None]
    if values is None:
        return np.bincount(codes, weights, levels)[:, None]
    return group_indicators(weights, codes, levels) @ values


class BlockMatrix(CompactMatrix):
    """A `DesignMatrix` held as blocks, which share no column."""

    def __init__(self, blocks: Sequence[ColumnBlock], shape: tuple[int, int]) -> None:
        self.blocks = blocks
        self.shape = shape
        self._shared: dict[str, sparse.csr_array] = {}  # by every selection of rows

    def matvec(self, params: Array) -> Array:
        if params.ndim > 1:
            return self._entries() @ (self._coding() @ params)
        total = np.zeros(self.shape[0])
        for block in self.blocks:
            total += block.matvec(params)
        return total

    def rmatvec(self, values: Array) -> Array:
        total = np.zeros(self.shape[1])
        for block in self.blocks:
            total[block.columns] += block.rmatvec(values)
        return total

    def gram(self, weights: Array | None = None) -> Array:
        weights = np.ones(self.shape[0]) if weights is None else weights
        gram = np.zeros((self.shape[1], self.shape[1]))
        for block in self.blocks:
            own = sparse.coo_array(block.gram(weights))
            gram[block.columns[own.row], block.columns[own.col]] = own.data
        for first, second in combinations(self.blocks, 2):
            cross = first.cross(second, weights)
            gram[np.ix_(first.columns, second.columns)] = cross
            gram[np.ix_(second.columns, first.columns)] = cross.T
        return gram

    def row_variances(self, factor: Array) -> Array:
        coded = self._coding() @ factor
        parts = (self.take(rows)._entries() @ coded for rows in dense_chunks(self.shape))
        return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])

    def group_sums(self, weights: Array, groups: Array, count: int) -> Array:
        sums = group_indicators(weights, groups, count).tocsr() @ self._entries()
        return (sums @ self._coding()).toarray()

    def take(self, rows: slice | Array) -> BlockMatrix:
        blocks = [block.take(rows) for block in self.blocks]
        count = len(np.broadcast_to(False, self.shape[0])[rows])
        taken = BlockMatrix(blocks, (count, self.shape[1]))
        taken._shared = self._shared
        return taken

    def select(self, columns: Sequence[int]) -> BlockMatrix:
        places = np.full(self.shape[1], -1)
        places[columns] = np.arange(len(columns))
        blocks = []
        for block in self.blocks:
            kept = np.flatnonzero(places[block.columns] >= 0)
            if kept.size:
                coding = block.coding[:, kept]
                blocks.append(block._replace(coding=coding, columns=places[block.columns[kept]]))
        return BlockMatrix(blocks, (self.shape[0], len(columns)))

    def toarray(self) -> Array:
        return (self._entries() @ self._coding()).toarray()

    def _entries(self) -> sparse.csr_array:
        """Return the blocks' Z side by side, as a sparse matrix."""
        count = self.shape[0]
        depth = sum(block.depth for block in self.blocks)
        columns = np.empty((count, depth), np.intp)
        values = np.empty((count, depth))
        filled = 0  # the entries of each row so far
        width = 0  # the columns of Z so far
        for block in self.blocks:
            own = np.s_[:, filled : filled + block.depth]
            first = 0 if block.codes is None else block.codes[:, None] * block.depth
            columns[own] = first + np.arange(width, width + block.depth)
            values[own] = 1.0 if block.values is None else block.values
            filled += block.depth
            width += block.coding.shape[0]
        row_starts = np.arange(count + 1) * depth
        return sparse.csr_array((values.ravel(), columns.ravel(), row_starts), shape=(count, width))

    def _coding(self) -> sparse.csr_array:
        """Return the blocks' T one above another, as a sparse matrix of the design's width."""
        if "coding" not in self._shared:
            stacked = sparse.block_diag([sparse.csr_array(b.coding) for b in self.blocks], "csr")
            order = np.concatenate([block.columns for block in self.blocks]).argsort()
            self._shared["coding"] = sparse.csr_array(stacked[:, order])
        return self._shared["coding"]

    def __getstate__(self) -> dict[str, Any]:
        blocks = [_with_codes_as(b, np.min_scalar_type(b.levels)) for b in self.blocks]
        return {"blocks": [tuple(block) for block in blocks], "shape": self.shape}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.blocks = [_with_codes_as(ColumnBlock(*block), np.intp) for block in state["blocks"]]
        self.shape = state["shape"]
        self._shared = {}


def _with_codes_as(block: ColumnBlock, dtype: DTypeLike) -> ColumnBlock:
    return block if block.codes is None else block._replace(codes=block.codes.astype(dtype))
