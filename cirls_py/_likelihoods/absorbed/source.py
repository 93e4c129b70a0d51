"""A GLM's rows with absorbed factors, cut into blocks that never split a level."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from ..._utils.typing import Array
from ..glm.derivatives import FamilyDerivatives
from ..glm.likelihood import unit_scores
from ..glm.rows import RowModel
from ..glm.source import Observations, Source
from ..protocol import UnitScores
from .block import Block, with_added_offset, working_equations
from .connections import Rank, rank_of, rows_at_limit
from .equations import NormalEquations
from .factors import Factors, WithinMatrix

T = TypeVar("T")

# A block with one factor has at least this many chunks of its design, and stays near the cache.
_CHUNKS_IN_BLOCK = 3


class BlockSource(Protocol):
    """Blocks of rows, wherever they are."""

    @property
    def plain(self) -> Source:
        """The same rows with the design as it was given."""

    @property
    def rank(self) -> Rank:
        """The number of independent effects."""

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: object) -> T:
        """Call ``function(block, *args)`` on each `Block`, and combine in order."""

    def thinned(self, stride: int) -> BlockSource | None:
        """Return about one level in `stride` for a pilot fit, if that is possible."""


class AbsorbedRows:
    """A `BlockSource` in memory. Rows at their limit must have lost their weight: see `limits`."""

    def __init__(self, rows: Observations, factors: Factors, derivatives: FamilyDerivatives):
        self.plain = rows
        self.factors = factors
        self.used = np.arange(len(rows.endog)) if rows.prior is None else np.flatnonzero(rows.prior)
        self.blocks: list[Block] = []
        model = _rough_model(rows, derivatives)
        for positions, levels in self._cut():
            part = rows.take(positions)
            own = factors.take(positions)
            if len(factors) == 1:
                own = Factors([own.codes[0] - levels.start], [levels.stop - levels.start])
            self.blocks.append(Block(part, own, part.weighted(model.starting_weight(part.endog))))

    @cached_property
    def rank(self) -> Rank:
        ranks = [rank_of(block.factors) for block in self.blocks]
        return Rank(sum(rank.df for rank in ranks), all(rank.exact for rank in ranks))

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: object) -> T:
        return reduce(combine, (function(block, *args) for block in self.blocks))

    def thinned(self, stride: int) -> AbsorbedRows | None:
        if len(self.blocks) < stride:
            return None
        sample = copy.copy(self)
        sample.blocks = self.blocks[stride // 2 :: stride]
        return sample

    def subset(self, positions: Array, derivatives: FamilyDerivatives) -> AbsorbedRows:
        """Return some of the rows, of which more may then be at their limit."""
        rows = self.plain.take(positions)
        codes = [
            np.unique(codes[positions], return_inverse=True)[1] for codes in self.factors.codes
        ]
        factors = Factors(codes, [int(own.max()) + 1 for own in codes])
        kept = limits(rows, factors, derivatives) == 0
        frequency = np.ones(len(kept)) if rows.frequency is None else rows.frequency
        rows = rows._replace(
            prior=rows.weighted(kept.astype(float)), frequency=np.where(kept, frequency, 0.0)
        )
        return AbsorbedRows(rows, factors, derivatives)

    def effects(self, model: RowModel, params: Array) -> Array:
        """Return the best effect of every level; one without rows has an arbitrary finite value."""
        return np.concatenate(
            [
                block.required_effects(model, params) - block.centres @ params
                for block in self.blocks
            ]
        )

    def fitted(self, model: RowModel, params: Array) -> Observations:
        """Return all the rows in their given order, with the best effects in their offset."""
        return with_added_offset(self.plain, self.factors.spread(self.effects(model, params)))

    def within(self, model: RowModel, params: Array, observed: bool) -> WithinMatrix:
        """Return the whole design less its means by level, under the working weights."""
        means = [
            block.centres + block.within(block.equations(model, params, observed)).means
            for block in self.blocks
        ]
        return WithinMatrix(self.plain.design, self.factors, np.concatenate(means))

    def equations(self, model: RowModel, params: Array, observed: bool) -> NormalEquations:
        """Return the information of all the effects, for given coefficients."""
        rows = self.fitted(model, params).take(self.used)
        return working_equations(rows, self.factors.take(self.used), model, params, observed)

    def unit_scores(self, model: RowModel, params: Array) -> UnitScores:
        """Return the scores with the design within levels, as the Frisch-Waugh theorem has it."""
        units = unit_scores(self.fitted(model, params), model, params)
        return units._replace(design=self.within(model, params, observed=True))

    def _cut(self) -> Iterator[tuple[Array, slice]]:
        """Yield each block's rows, in the order of the first factor, and its run of levels."""
        size = self.factors.sizes[0]
        used = self.used
        # Building a sparse matrix sorts by counting, in linear time.
        entries = (np.ones(len(used), dtype=bool), (self.factors.codes[0][used], used))
        table = sparse.csr_array(entries, (size, len(self.plain.endog)))
        order = table.indices.astype(np.intp)
        if len(self.factors) > 1:
            yield order, slice(0, self.factors.level_count)
            return
        length = _CHUNKS_IN_BLOCK * (self.plain.design.chunks()[0].stop or len(self.plain.endog))
        inner_ends = np.searchsorted(table.indptr, np.arange(length, len(order), length))
        inner_ends = np.unique(inner_ends[table.indptr[inner_ends] < len(order)]).tolist()
        for first, last in zip([0, *inner_ends], [*inner_ends, size]):
            yield order[table.indptr[first] : table.indptr[last]], slice(first, last)


def limits(rows: Observations, factors: Factors, derivatives: FamilyDerivatives) -> Array:
    """Return -1 or +1 for a row that the effects alone take to that infinity, and else 0.

    Such a row is fitted exactly whatever the coefficients, so it says nothing about them.
    """
    used = slice(None) if rows.prior is None else rows.prior > 0
    y = rows.endog[used]
    least, greatest = derivatives.means
    found = np.zeros(len(rows.endog), dtype=np.int8)
    at_end = (y == least) | (y == greatest)
    if not at_end.any():
        return found
    model = RowModel(derivatives, typical=1.0, unit=1.0)
    sides = np.zeros(len(y))
    sides[at_end] = np.sign(derivatives.expected(y[at_end], model.start(y[at_end])).score)
    low, high = derivatives.domain
    sides[np.isfinite(np.where(sides > 0, high, low))] = 0.0
    found[used] = np.where(rows_at_limit(factors.take(used), sides), sides, 0)
    return found


def _rough_model(rows: Observations, derivatives: FamilyDerivatives) -> RowModel:
    """Return a row model that serves for its starting weights."""
    total = len(rows.endog) if rows.prior is None else rows.prior.sum()
    magnitude = rows.weighted(np.abs(rows.endog)).sum()
    return RowModel(derivatives, magnitude / total if magnitude else 1.0, unit=1.0)
