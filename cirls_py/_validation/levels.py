"""The one matcher of a new value to a factor's levels, whatever type each is held in.

A level is often read back in another type: the postcode "01001" as the number 1001, a date as text,
a float in 32 bits. Two pieces of text match only if they are equal.
"""

import datetime
import math
from collections.abc import Hashable, Sequence
from decimal import Decimal, InvalidOperation
from enum import Enum, auto
from functools import cached_property
from numbers import Integral, Real

import numpy as np
import pandas as pd

from .._utils.errors import listing

# Floats in 64 bits that differ by this share are one number, computed in two ways.
_SAME_LEVEL = 1e-12


class _Kind(Enum):
    TEXT = auto()
    NUMBER = auto()
    DATE = auto()
    OTHER = auto()  # known by how it is written


class Levels:
    """The levels of the factor called `label`."""

    def __init__(self, levels: Sequence[Hashable], label: str) -> None:
        self.levels = list(levels)
        self.label = label
        self.positions = {level: i for i, level in enumerate(self.levels)}
        self._indices: dict[tuple[_Kind, _Kind], dict[Hashable, list[int]]] = {}

    def find(self, value: Hashable) -> int | None:
        """Return the position of the level that a value stands for, or None if it is new."""
        if value in self.positions:
            return self.positions[value]
        found = []
        for kind, shared in self._comparisons(value):
            candidates = self._index(kind, shared).get(self._key(value, shared), [])
            if shared is _Kind.NUMBER:
                candidates = [i for i in candidates if _same_number(value, self.levels[i])]
            found += candidates
        if len(found) > 1:
            choices = listing([repr(self.levels[i]) for i in found])
            raise ValueError(
                f"In {self.label}, {value!r} could be any of the levels {choices}. Give the column "
                "the type that it had in the fit."
            )
        return found[0] if found else None

    def may_be_misread(self, value: Hashable) -> bool:
        """Tell whether a new value has a type that cannot be compared with any level's.

        A plain word, such as "other" among numbers, is taken to be meant as a new level.
        """
        if _kind(value) in self._kinds:
            return False
        if isinstance(value, str) and not any(map(str.isdigit, value)):
            return False
        return not any(
            self._key(value, shared) is not None and self._index(kind, shared)
            for kind, shared in self._comparisons(value)
        )

    @cached_property
    def _kinds(self) -> set[_Kind]:
        return set(map(_kind, self.levels))

    @cached_property
    def _zone(self) -> datetime.tzinfo | None:
        zones = (getattr(level, "tzinfo", None) for level in self.levels)
        return next((zone for zone in zones if zone is not None), None)

    def _comparisons(self, value: Hashable) -> list[tuple[_Kind, _Kind]]:
        """Return each kind of level that a value can be compared with, and the kind they share."""
        own = _kind(value)
        if own is _Kind.TEXT:
            return [(kind, kind) for kind in self._kinds if kind is not _Kind.TEXT]
        return [(kind, own) for kind in self._kinds if kind in (own, _Kind.TEXT)]

    def _index(self, kind: _Kind, shared: _Kind) -> dict[Hashable, list[int]]:
        """Return the positions of the levels of one kind, by their keys as the shared kind."""
        if (kind, shared) not in self._indices:
            index: dict[Hashable, list[int]] = {}
            for i, level in enumerate(self.levels):
                key = self._key(level, shared) if _kind(level) is kind else None
                if key is not None:
                    index.setdefault(key, []).append(i)
            self._indices[kind, shared] = index
        return self._indices[kind, shared]

    def _key(self, value: Hashable, kind: _Kind) -> Hashable | None:
        """Return what a value has in common with its other spellings; None if it is no such."""
        if kind is _Kind.NUMBER:
            number = _number(value)
            return _in_32_bits(number) if isinstance(number, float) else number
        if kind is _Kind.DATE:
            return _date(value, self._zone)
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _kind(value: object) -> _Kind:
    if isinstance(value, str):
        return _Kind.TEXT
    if isinstance(value, Real | Decimal) and not isinstance(value, bool | np.timedelta64):
        return _Kind.NUMBER
    if isinstance(value, datetime.date | np.datetime64):
        return _Kind.DATE
    return _Kind.OTHER


def _number(value: object) -> int | float | None:
    """Return a whole number exactly, and any other finite one as a float."""
    if isinstance(value, Integral):
        return int(value)
    try:
        number = Decimal(float(value) if isinstance(value, Real) else str(value))
    except InvalidOperation:
        return None
    if not (number.is_finite() and math.isfinite(number)):
        return None
    return int(number) if number == number.to_integral_value() else float(number)


def _in_32_bits(number: float) -> float:
    return float(np.float32(number))


def _same_number(first: object, second: object) -> bool:
    a = _number(first)
    b = _number(second)
    if a is None or b is None or (isinstance(a, int) and isinstance(b, int)):
        return a == b
    return _in_32_bits(a) == b or _in_32_bits(b) == a or math.isclose(a, b, rel_tol=_SAME_LEVEL)


def _date(value: object, zone: datetime.tzinfo | None) -> pd.Timestamp | None:
    """Return the local time in a zone. Text must be in ISO's order, which has one reading."""
    try:
        date = pd.Timestamp(
            datetime.datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
        )
    except ValueError:
        return None
    if date.tz is not None and zone is not None:
        date = date.tz_convert(zone)
    return date.tz_localize(None)
