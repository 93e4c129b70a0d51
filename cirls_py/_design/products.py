"""From the evaluated parts of a model's terms to its design, dense or by blocks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._utils.typing import Array
from .blocks import BlockMatrix, ColumnBlock
from .matrix import DenseMatrix, DesignMatrix

# Up to this many numbers (4 MB), a dense product costs less than the calls that blocks need.
_FEWEST_BLOCK_NUMBERS = 2**19
# A coding with a greater share of nonzero entries, such as Helmert's, multiplies faster dense.
_SPARSE_SHARE = 0.2
# A basis at more distinct values than this for each of its columns gains nothing from codes.
_MOST_VALUES_PER_COLUMN = 4


class Operand(NamedTuple):
    """Columns with the rows ``table[codes]``, or `table` itself if there are no codes.

    The table is a factor's contrast matrix, or a basis at the distinct values of its variable.
    """

    table: Array
    codes: Array | None = None

    def present(self) -> Array:
        """Mark the rows that have a value: a missing one is NaN, or has the code -1."""
        if self.codes is not None:
            return self.codes >= 0
        missing = np.isnan(self.table)
        if missing.shape[1] == 1:  # several times as fast as a reduction
            return ~missing[:, 0]
        return ~np.asarray(missing.any(axis=1))

    def take(self, rows: Array) -> Operand:
        if self.codes is None:
            return Operand(self.table[rows])
        return Operand(self.table, self.codes[rows])

    def with_codes_as(self, dtype: DTypeLike) -> Operand:
        return self if self.codes is None else Operand(self.table, self.codes.astype(dtype))

    def toarray(self) -> Array:
        return self.table if self.codes is None else self.table.take(self.codes, axis=0)


class Interaction(NamedTuple):
    """All products of one column from each operand, the first running fastest, times `scale`.

    In a formula, `factors` has the code of each operand's factor.
    """

    operands: Sequence[Operand]
    scale: float = 1.0
    factors: Sequence[str] = ()

    @property
    def width(self) -> int:
        return math.prod(operand.table.shape[1] for operand in self.operands)


def assemble(interactions: Sequence[Interaction], complete: Array) -> DesignMatrix:
    """Return the interactions' columns side by side, in the rows that are marked `complete`."""
    count = int(np.count_nonzero(complete))
    if count < len(complete):
        rows = np.flatnonzero(complete)
        interactions = [
            part._replace(operands=[operand.take(rows) for operand in part.operands])
            for part in interactions
        ]
    interactions = [part for part in interactions if part.width]
    ends = np.cumsum([0, *(part.width for part in interactions)]).tolist()
    shape = count, ends[-1]
    has_codes = any(x.codes is not None for part in interactions for x in part.operands)
    if has_codes and math.prod(shape) > _FEWEST_BLOCK_NUMBERS:
        # Two blocks of this many levels have a two-way table no larger than a column.
        most_levels = math.isqrt(count)
        blocks = [
            _block(part, first, count, most_levels) for part, first in zip(interactions, ends)
        ]
        blocks = list(_merged(blocks, most_levels))
        if 2 * sum(block.depth for block in blocks) <= shape[1]:
            return BlockMatrix(blocks, shape)
    array = np.empty(shape, order="F")
    for part, first, last in zip(interactions, ends, ends[1:]):
        array[:, first:last] = _row_products([x.toarray() for x in part.operands], part.scale)
    return DenseMatrix(array)


@np.errstate(invalid="ignore")  # an infinite value is reported by its column's name, later
def _row_products(arrays: Sequence[Array], scale: float = 1.0) -> Array:
    """Return the products of the arrays' columns, row by row, the first's running fastest."""

    def times(fast: Array, slow: Array) -> Array:
        products = slow[:, :, None] * fast[:, None, :]
        return products.reshape(len(fast), fast.shape[1] * slow.shape[1])

    products = reduce(times, arrays) if arrays else np.ones((1, 1))
    return products if scale == 1 else scale * products


def _block(part: Interaction, first: int, count: int, most_levels: int) -> ColumnBlock:
    """Return an interaction of `count` rows, whose columns start at `first`, as one block."""
    operands = list(part.operands)
    if math.prod(len(x.table) for x in operands if x.codes is not None) > most_levels:
        operands = [Operand(x.toarray()) if _has_many_values(x) else x for x in operands]

    # The block's levels are the combinations of the operands', the first running fastest.
    codes = None if operands else np.zeros(count, np.intp)
    levels = 1
    for operand in operands:
        if operand.codes is not None:
            codes = operand.codes if codes is None else codes + levels * operand.codes
            levels *= len(operand.table)
    numbers = [operand.table for operand in operands if operand.codes is None]
    values = _row_products(numbers) if numbers else None
    columns = np.arange(first, first + part.width)
    return ColumnBlock(codes, levels, values, _coding(operands, part.scale), columns)


def _has_many_values(operand: Operand) -> bool:
    values, columns = operand.table.shape
    return values > _MOST_VALUES_PER_COLUMN * columns


def _coding(operands: Sequence[Operand], scale: float) -> sparse.csr_array:
    """Return the Kronecker product of the coded operands' tables, and identities for the rest."""
    coding = sparse.csr_array([[float(scale)]])
    sizes = []
    for table, codes in operands:
        factor = sparse.identity(table.shape[1]) if codes is None else _sparse(table)
        coding = sparse.csr_array(sparse.kron(factor, coding, format="csr"))
        sizes.append(factor.shape[0])
    # Its rows follow the order of the operands, but a block has its numbers run fastest.
    numbers_first = np.argsort([operand.codes is not None for operand in operands], kind="stable")
    rows = np.arange(coding.shape[0]).reshape(sizes, order="F")
    return coding[rows.transpose(numbers_first).ravel("F")]


def _sparse(table: Array) -> sparse.csr_array:
    places = np.flatnonzero(table != 0)
    rows, columns = np.divmod(places, table.shape[1])
    return sparse.csr_array((table.ravel()[places], (rows, columns)), shape=table.shape)


def _merged(blocks: Sequence[ColumnBlock], most_levels: int) -> Iterator[ColumnBlock]:
    """Join the plain numbers into one block, and small factors into a few of up to `most_levels`.

    The cost of ``X'WX`` goes with the square of the number of blocks.
    """
    factors: list[ColumnBlock] = []
    for block in sorted((b for b in blocks if b.values is None), key=lambda b: -b.levels):
        for i, other in enumerate(factors):
            if block.levels == 1 or other.levels * block.levels <= most_levels:
                factors[i] = _crossed(other, block)
                break
        else:
            factors.append(block)
    slopes = [b for b in blocks if b.values is not None and b.codes is not None]
    for block in (*factors, *slopes):
        values = None if block.values is None else np.array(block.values, order="C")
        coding = sparse.csr_array(block.coding)
        is_dense = coding.nnz > _SPARSE_SHARE * math.prod(coding.shape)
        yield block._replace(values=values, coding=coding.toarray() if is_dense else coding)
    numbers = [block for block in blocks if block.codes is None]
    if numbers:
        yield _side_by_side(numbers)


def _side_by_side(blocks: Sequence[ColumnBlock]) -> ColumnBlock:
    """Return blocks of plain numbers as one."""
    values = np.hstack([block.values for block in blocks if block.values is not None])
    coding = sparse.csr_array(sparse.block_diag([block.coding for block in blocks]))
    columns = np.concatenate([block.columns for block in blocks])
    return ColumnBlock(None, 1, np.ascontiguousarray(values), coding, columns)


def _crossed(first: ColumnBlock, second: ColumnBlock) -> ColumnBlock:
    """Return two factors as one, whose levels are the pairs of theirs."""
    assert first.codes is not None
    assert second.codes is not None
    slow, fast = np.divmod(np.arange(first.levels * second.levels), second.levels)
    coding = sparse.csr_array(sparse.hstack([first.coding[slow], second.coding[fast]]))
    codes = first.codes if second.levels == 1 else first.codes * second.levels + second.codes
    return ColumnBlock(codes, len(slow), None, coding, np.r_[first.columns, second.columns])
