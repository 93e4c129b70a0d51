"""The pass over a GLM's rows: the one piece that differs between memory and a cluster."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Protocol, TypeVar

from ..._design.matrix import DesignMatrix
from ..._utils.typing import Array

T = TypeVar("T")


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


def add(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    """Combine tuples of sums, in which None stays None."""
    return tuple(None if a is None else a + b for a, b in zip(first, second))
