"""The pass over a GLM's rows: the one piece that differs between memory and a cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from ..._design.matrix import DesignMatrix
from ..._utils.typing import Array
from ..folds import deal

T = TypeVar("T")
Sums = TypeVar("Sums", bound=tuple[Any, ...])


class Source(Protocol):
    """Rows of data, wherever they are."""

    @property
    def width(self) -> int:
        """The number of coefficients."""

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: object) -> T:
        """Call ``function(block, *args)`` on each block of `Observations`, and combine in order."""

    def thinned(self, stride: int) -> Source:
        """Return about one row in `stride`, spread over the data."""


class Observations(NamedTuple):
    """Rows in memory. None stands for an offset of zero, or for weights of one.

    `prior` is the product of all the weights, of which `frequency` is one.
    """

    design: DesignMatrix
    endog: Array
    offset: Array | None = None
    prior: Array | None = None
    frequency: Array | None = None

    @property
    def width(self) -> int:
        return self.design.shape[1]

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: object) -> T:
        chunks = self.design.chunks()
        if len(chunks) == 1:
            return function(self.with_weight(), *args)
        blocks = (self.take(rows).with_weight() for rows in chunks)
        return reduce(combine, (function(block, *args) for block in blocks))

    def thinned(self, stride: int) -> Observations:
        return self.take(slice(None, None, stride))

    def take(self, which: slice | Array) -> Observations:
        parts = (None if vector is None else vector[which] for vector in self[1:])
        return Observations._make((self.design.take(which), *parts))

    def divided(self, count: int, rng: np.random.Generator) -> list[Observations]:
        """Divide the observations at random; those of a row with a frequency can part company."""
        rows = self.with_weight()
        frequency = rows.frequency
        if frequency is None or (frequency % 1).any() or (frequency == 1).all():
            fold_of_row = deal(len(rows.endog), count, rng)
            return [rows.take(np.flatnonzero(fold_of_row == k)) for k in range(count)]
        # Each row gives every fold an equal number, and the few that are left over are dealt.
        even, left_over = np.divmod(frequency.astype(np.int64), count)
        owners = np.arange(len(frequency)).repeat(left_over)
        fold_of_owner = deal(max(len(owners), count), count, rng)[: len(owners)]
        parts = []
        for k in range(count):
            copies = even + np.bincount(owners[fold_of_owner == k], minlength=len(frequency))
            part = rows._replace(prior=rows.weighted(copies / frequency), frequency=1.0 * copies)
            parts.append(part.with_weight())
        return parts

    def with_weight(self) -> Observations:
        """Leave out rows without weight, which must not count even as NaN."""
        if self.prior is None or self.prior.all():
            return self
        return self.take(self.prior > 0)

    def predictor(self, params: Array) -> Array:
        eta = self.design.matvec(params)
        return eta if self.offset is None else eta + self.offset

    def weighted(self, values: Array) -> Array:
        return values if self.prior is None else values * self.prior


class Parts(NamedTuple):
    """Several sets of rows as one, so that training sets can share them."""

    parts: Sequence[Observations]

    @property
    def width(self) -> int:
        return self.parts[0].width

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: object) -> T:
        return reduce(combine, (part.reduce(function, combine, *args) for part in self.parts))

    def thinned(self, stride: int) -> Parts:
        return Parts([part.thinned(stride) for part in self.parts])


def add(first: Sums, second: Sums) -> Sums:
    """Combine tuples of sums. None stays None, and a named tuple keeps its type."""
    make = getattr(first, "_make", tuple)
    return cast(Sums, make(None if a is None else a + b for a, b in zip(first, second)))
