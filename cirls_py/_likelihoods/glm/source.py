"""The pass over the data: the one piece that differs between memory and a cluster."""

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

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: Any) -> T:
        """Call ``function(block, *args)`` on each block of `Observations`, and combine in order."""

    def thinned(self, stride: int) -> "Source":
        """Return about one row in `stride`, spread over the data."""


class Observations(NamedTuple):
    """Rows in memory. `prior` is the product of all weights; None stands for zeros or ones."""

    design: DesignMatrix
    endog: Array
    offset: Array | None = None
    prior: Array | None = None

    @property
    def width(self) -> int:
        return self.design.shape[1]

    def reduce(self, function: Callable[..., T], combine: Callable[[T, T], T], *args: Any) -> T:
        chunks = self.design.chunks()
        if len(chunks) == 1:
            return function(self._weighted(), *args)
        return reduce(combine, (function(self.take(rows)._weighted(), *args) for rows in chunks))

    def thinned(self, stride: int) -> "Observations":
        return self.take(slice(None, None, stride))

    def take(self, which: slice | Array) -> "Observations":
        vectors = (None if part is None else part[which] for part in self[1:])
        return Observations._make((self.design.take(which), *vectors))

    def predictor(self, params: Array) -> Array:
        eta = self.design.matvec(params)
        return eta if self.offset is None else eta + self.offset

    def _weighted(self) -> "Observations":
        """Leave out rows without weight, which must not count even as NaN."""
        return self if self.prior is None or self.prior.all() else self.take(self.prior > 0)


def add(first: Any, second: Any) -> Any:
    """Combine tuples of sums."""
    return tuple(None if a is None else a + b for a, b in zip(first, second))
