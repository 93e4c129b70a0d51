"""The protocol of a margin: how an effect's columns vary with one variable.

The word is that of tensor product splines, each of whose columns is a product of one column from
each margin.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from .._bases.piecewise import cancelled, minus
from .._utils.errors import ConstraintError
from .._utils.typing import Array

# A user's ``on=(low, high)``, in the variable's own values.
Range: TypeAlias = tuple[Any, Any] | None

# A slope's error, as a share of `CANCELLATION` times its column's size over its step: values are
# wrong by a few units in the last place, where `CANCELLATION` allows for thousands.
_SLOPE_ERROR = 0.01


class Functionals(NamedTuple):
    """Linear functions of an effect's coefficients, each with a phrase that says where."""

    C: Array
    places: Sequence[str]


class Points(NamedTuple):
    """An effect's columns at some values of its variable, which stand at `x` on an axis."""

    index: pd.Index
    values: Array
    texts: Sequence[str]
    x: Array


class Margin(Protocol):
    """The effect is measured from a reference point, unless it is `absolute`."""

    @property
    def name(self) -> str: ...

    @property
    def absolute(self) -> bool: ...

    def conditions(self, order: int, on: Range) -> Functionals:
        """Return rows that, when non-negative, make the derivative of this order so."""

    def corners(self) -> Functionals:
        """Return a few points whose convex hull holds every value of the columns."""

    def outline(self, on: Range, through: Points | None) -> Functionals:
        """Return such points for a range, so many that they lie close to the values.

        The point `through` is one of them if it is in the range.
        """

    def steps(self, on: Range) -> Functionals:
        """Return the changes from level to level, or an outline of a curve's slope."""

    def selects(self, points: Points, on: Range) -> Array:
        """Mark the points that are of this margin and in a range."""

    def roughness(self) -> Array:
        """Return the root of the roughness penalty."""

    def points(self, at: Any = None) -> Points:
        """Return the columns at a user's values, or at every level or along a grid."""

    def examples(self) -> Points:
        """Return the points at which an effect that interacts with this variable is shown."""

    def reference(self) -> Points:
        """Return the point from which a table of the effect is measured by default."""


def differences(values: Array, positions: Array, texts: Sequence[str], order: int) -> Functionals:
    """Return the slopes between rows of values, or for order 2 the changes of slope."""
    steps = np.diff(positions)[:, None]
    slopes = minus(values[1:], values[:-1]) / steps
    if order == 1:
        return Functionals(slopes, [f"from {a} to {b}" for a, b in pairwise(texts)])
    size = np.abs(slopes) + _SLOPE_ERROR * np.abs(values).max(axis=0, initial=0) / steps
    changes = cancelled(np.diff(slopes, axis=0), size[1:] + size[:-1])
    return Functionals(changes, [f"at {text}" for text in texts[1:-1]])


def crossed(outer: Array, inner: Array) -> Array:
    """Return the product of each pair of rows, those of `inner` running fastest."""
    return (outer[:, None] * inner).reshape(-1, inner.shape[1])


def as_list(at: Any) -> list[Any]:
    """Read the `at` of an effect, which may be one value."""
    values = list(at) if pd.api.types.is_list_like(at) else [at]
    if not values:
        raise ValueError("at is empty; expected one or more values, or None.")
    return values


def require_rising(low: float, high: float, on: Range, strictly: bool) -> None:
    if low > high or (strictly and low == high):
        raise ConstraintError(f"on={on!r} is empty; expected (low, high) with low before high.")
