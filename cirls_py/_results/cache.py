"""Members that are computed on first use, into the results' `_cache`.

Each kind says what becomes of its value when the data are removed. statsmodels' own cached members
use the same dictionary.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, overload

T = TypeVar("T")


class cached(Generic[T]):
    """A value that can be computed again without the data, and so is never saved."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, results: None, owner: type | None = None) -> Self: ...

    @overload
    def __get__(self, results: object, owner: type | None = None) -> T: ...

    def __get__(self, results: Any, owner: type | None = None) -> Self | T:
        return self if results is None else self.value(results)

    def value(self, results: Any) -> T:
        if self.name not in results._cache:
            results._cache[self.name] = self.compute(results)
        return results._cache[self.name]


class statistic(cached[T]):
    """A small value that needs the data. It is computed before they are removed, and is saved."""


class by_row(cached[Any]):
    """A value for each row. As in statsmodels, it is None once the data are removed."""

    def value(self, results: Any) -> Any:
        return super().value(results) if results.model._has_data else None


def statistic_names(owner: type) -> list[str]:
    members = inspect.getmembers_static(owner, lambda member: isinstance(member, statistic))
    return [name for name, _ in members]
