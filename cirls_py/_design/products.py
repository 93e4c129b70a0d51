"""From the evaluated parts of a model's terms to its design, dense or by blocks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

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
        missing: Any = np.isnan(self.table)
        return ~(missing[:, 0] if missing.shape[1] == 1 else missing.any(axis=1))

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
    if (count := int(np.count_nonzero(complete))) < len(complete):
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
        most = math.isqrt(count)
        blocks = [_block(part, first, count, most) for part, first in zip(interactions, ends)]
        blocks = list(_merged(blocks, most))
        if 2 * sum(block.depth for block in blocks) <= shape[1]:
            return BlockMatrix(blocks, shape)
    array = np.empty(shape, order="F")
    for part, first, last in zip(interactions, ends, ends[1:]):
        array[:, first:last] = _row_products([x.toarray() for x in part.operands], part.scale)
    return DenseMatrix(array)


@np.errstate(invalid="ignore")  # an infinite value is reported by its column's name, later
def _row_products(arrays: Sequence[Array], scale: float = 1.0) -> Any:
    def times(fast: Array, slow: Array) -> Array:
        products = slow[:, :, None] * fast[:, None, :]
        return products.reshape(len(fast), fast.shape[1] * slow.shape[1])

    products = reduce(times, arrays) if arrays else 1.0
    return products if scale == 1 else scale * products


def _block(part: Interaction, first: int, count: int, most: int) -> ColumnBlock:
    operands = list(part.operands)
    if math.prod(len(x.table) for x in operands if x.codes is not None) > most:
        # A basis at many more values than it has columns would multiply the levels to no gain.
        operands = [
            Operand(x.toarray()) if len(x.table) > 4 * x.table.shape[1] else x for x in operands
        ]
    coding, codes, levels = sparse.csr_array([[float(part.scale)]]), None, 1
    for table, own in operands:
        factor = sparse.identity(table.shape[1]) if own is None else _sparse(table)
        coding = sparse.csr_array(sparse.kron(factor, coding, format="csr"))
        if own is not None:
            codes, levels = own if codes is None else codes + levels * own, levels * len(table)
    # The rows of a Kronecker product follow the operands; a block has its numbers run fastest.
    sizes = [table.shape[own is None] for table, own in operands]
    order = np.argsort([own is not None for _, own in operands], kind="stable")
    rows = np.arange(coding.shape[0]).reshape(sizes, order="F").transpose(order).ravel("F")
    numbers = [table for table, own in operands if own is None]
    if not operands:
        codes = np.zeros(count, np.intp)
    values = _row_products(numbers) if numbers else None
    return ColumnBlock(codes, levels, values, coding[rows], np.arange(first, first + part.width))


def _sparse(table: Array) -> Any:
    rows, columns = np.divmod(places := np.flatnonzero(table != 0), table.shape[1])
    return sparse.csr_array((table.ravel()[places], (rows, columns)), shape=table.shape)


def _merged(blocks: Sequence[ColumnBlock], most: int) -> Iterator[ColumnBlock]:
    """Join the plain numbers into one block, and small factors into a few of up to `most` levels.

    The cost of ``X'WX`` goes with the square of the number of blocks.
    """
    factors: list[ColumnBlock] = []
    for block in sorted((b for b in blocks if b.values is None), key=lambda b: -b.levels):
        for i, other in enumerate(factors):
            if block.levels == 1 or other.levels * block.levels <= most:
                factors[i] = _crossed(other, block)
                break
        else:
            factors.append(block)
    slopes = [b for b in blocks if b.values is not None and b.codes is not None]
    for block in (*factors, *slopes):
        values = None if block.values is None else np.array(block.values, order="C")
        dense = block.coding.nnz > _SPARSE_SHARE * math.prod(block.coding.shape)
        yield block._replace(
            values=values, coding=block.coding.toarray() if dense else block.coding
        )
    if numbers := [block for block in blocks if block.codes is None]:
        arrays: list[Any] = [block.values for block in numbers]
        values = np.ascontiguousarray(np.hstack(arrays))
        coding = sparse.csr_array(sparse.block_diag([block.coding for block in numbers]))
        yield ColumnBlock(
            None, 1, values, coding, np.concatenate([block.columns for block in numbers])
        )


def _crossed(first: Any, second: Any) -> ColumnBlock:
    """Return two factors as one, whose levels are the pairs of theirs."""
    slow, fast = np.divmod(np.arange(first.levels * second.levels), second.levels)
    coding = sparse.csr_array(sparse.hstack([first.coding[slow], second.coding[fast]]))
    codes = first.codes if second.levels == 1 else first.codes * second.levels + second.codes
    return ColumnBlock(codes, len(slow), None, coding, np.r_[first.columns, second.columns])
