"""The pass over the data: the one piece that differs between memory and a cluster."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple, Protocol, TypeVar

from .._typing import Array

T = TypeVar("T")

# A block and its weighted copy stay in cache, yet are long enough for BLAS to run at full speed.
_BLOCK_NUMBERS = 2**16
_FEWEST_BLOCK_ROWS = 2048


class Source(Protocol):
    """Rows of data, wherever they are."""

    @property
    def width(self) -> int:
        """The number of coefficients."""

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: Any) -> T:
        """Call ``function(block, *args)`` on each block of `Rows`, and combine in order."""

    def thinned(self, stride: int) -> "Source":
        """Return about one row in `stride`, spread over the data."""


class Rows(NamedTuple):
    """Rows in memory. `prior` is the product of all weights; None stands for zeros or ones."""

    exog: Array
    endog: Array
    offset: Array | None = None
    prior: Array | None = None

    @property
    def width(self) -> int:
        return self.exog.shape[1]

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: Any) -> T:
        if self.prior is None and self.exog.size <= _BLOCK_NUMBERS:
            return function(self, *args)
        return reduce(combine, (function(block, *args) for block in self._blocks()))

    def thinned(self, stride: int) -> "Rows":
        return self.take(slice(None, None, stride))

    def take(self, which: slice | Array) -> "Rows":
        return Rows._make(None if part is None else part[which] for part in self)

    def predictor(self, params: Array) -> Array:
        eta = self.exog @ params
        return eta if self.offset is None else eta + self.offset

    def _blocks(self) -> Iterator["Rows"]:
        count, width = self.exog.shape
        size = max(_BLOCK_NUMBERS // width, _FEWEST_BLOCK_ROWS)
        for first in range(0, max(count, 1), size):
            block = self if count <= size else self.take(slice(first, first + size))
            # A row without weight must not count even as NaN, wherever its mean falls.
            yield block if block.prior is None or block.prior.all() else block.take(block.prior > 0)


def add(first: Any, second: Any) -> Any:
    """Combine tuples of sums."""
    return tuple(None if a is None else a + b for a, b in zip(first, second))
