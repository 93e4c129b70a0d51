"""The margin of a factor or a block: its columns from level to level."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._bases.piecewise import cancelled, minus
from .._bases.units import Units
from .._utils.errors import ConstraintError, did_you_mean, listing, warn
from .._utils.typing import Array
from .factors import Factor
from .layout import Layout
from .margins import Functionals, Points, Range, as_list, differences, require_rising

# In interpolation this stands for the midpoint of an open-ended bin.
_FAR = 1e300
# A bin of pd.cut that was turned into text, and the usual labels for a missing value.
_WRITTEN_BIN = re.compile(r"[(\[][^,]+, [^,]+[)\]]")
_NO_VALUE = ("missing", "unknown", "na", "n/a", "nan", "null", "")


@dataclass(frozen=True, eq=False)
class Levels:
    """A `Margin`: the columns' `values` at each level of a `factor`, or each column of a block.

    `positions` rise with the levels, and are None if these have no known order. They are the
    levels' own values in `units`, or if that is None their ranks.
    """

    name: str
    levels: Sequence[Any]
    positions: Array | None
    values: Array
    absolute: bool = False
    units: Units | None = None
    factor: Factor | None = field(default=None, repr=False)

    @cached_property
    def texts(self) -> list[str]:
        return [level_text(level) for level in self.levels]

    def conditions(self, order: int, on: Range) -> Functionals:
        if order == 0:
            return self._heights(on)
        chosen = self.within(on)
        positions = chosen._spacing() if order == 2 else chosen._ordered()
        return differences(chosen.values, positions, chosen.texts, order)

    def _heights(self, on: Range) -> Functionals:
        """Return each level's effect less that of the first level that has rows."""
        if self.values[0].any():  # the coding does not say which level is the first
            self.within(on)._ordered()
        heights, places = self.outline(on, None)
        if self.absolute:
            return Functionals(heights, places)
        first = self.occupied[0]
        places = [f"{place} relative to {self.texts[first]}" for place in places]
        return Functionals(minus(heights, self.values[first]), places)

    def corners(self) -> Functionals:
        return Functionals(self.values, [f"{self.name} = {text}" for text in self.texts])

    def outline(self, on: Range, through: Points | None) -> Functionals:
        chosen = self.within(on)
        places = ["" if text == self.name else f"at {text}" for text in chosen.texts]
        return Functionals(chosen.values, places)

    def steps(self, on: Range) -> Functionals:
        chosen = self.within(on)
        ranks = np.arange(len(chosen._ordered()))
        return differences(chosen.values, ranks, chosen.texts, 1)

    def selects(self, points: Points, on: Range) -> Array:
        chosen = set(self.within(on).levels)
        return np.array([level in chosen for level in points.index])

    def roughness(self) -> Array:
        self._ordered()
        self.warn_of_stray_levels(None, "To leave it out, give it a column of its own.")
        return cancelled(np.diff(self.values, 2, axis=0), np.abs(self.values).max(axis=0))

    def points(self, at: Any = None) -> Points:
        if at is None:
            return self._points(range(len(self.levels)))
        return self._points([self._find(level) for level in as_list(at)])

    def examples(self) -> Points:
        return self.points()

    def reference(self) -> Points:
        """Return the level that the coding leaves out, or else the first, of those with rows."""
        left_out = [row for row in self.occupied if not self.values[row].any()]
        return self._points((left_out or self.occupied)[:1])

    def without(self, skipped: Iterable[Any]) -> Levels:
        """Return the margin of the other levels, which may have an order where all have none."""
        rows = {self._find(level, ConstraintError) for level in skipped}
        kept = [row for row in range(len(self.levels)) if row not in rows]
        if not kept:
            raise ConstraintError(f"skip= leaves no level of {self.name}.")
        rest = self._subset(kept)
        if self.factor is None:
            return rest
        order = _order_of(rest.levels, self.factor)
        return replace(rest._subset(order.rows), positions=order.positions, units=order.units)

    def warn_of_stray_levels(self, on: Range, remedy: str) -> None:
        """Warn that a level such as "Missing" is ordered with others, unless `on` names it.

        In the `remedy`, "{levels}" stands for the list of such levels.
        """
        chosen = self.within(on)
        stray = [level for level in chosen._stray_levels() if level not in (on or ())]
        if stray and chosen.positions is not None:
            warn(
                f"{self.name} has the level {listing([*map(repr, stray)])}, which seems to have no "
                f"place among the others, but is ordered with them: {listing(chosen.texts)}. "
                + remedy.format(levels=stray)
            )

    def _stray_levels(self) -> list[str]:
        """Return text among bins or numbers, also bins written as text, and words for no value."""
        if self.factor is None or self._text_levels:
            return self._text_levels
        texts = [level for level in self.levels if isinstance(level, str)]
        others = [text for text in texts if not _WRITTEN_BIN.fullmatch(text)]
        if len(others) < len(texts):
            return others
        return [text for text in texts if text.strip("()<> ").lower() in _NO_VALUE]

    @cached_property
    def _text_levels(self) -> list[str]:
        """The levels that are text, if the others are bins, numbers or dates."""
        others = [level for level in self.levels if not isinstance(level, str)]
        if self.factor is None or not others or _numbers(others) is None:
            return []
        return [level for level in self.levels if isinstance(level, str)]

    @cached_property
    def occupied(self) -> list[int]:
        """The rows of the levels that occur in the data."""
        if self.factor is None:
            return list(range(len(self.levels)))
        occurs = dict(zip(self.factor.levels or (), self.factor.occupied))
        return [row for row, level in enumerate(self.levels) if occurs[level]] or [0]

    def _subset(self, rows: Sequence[int]) -> Levels:
        return replace(
            self,
            levels=[self.levels[row] for row in rows],
            positions=None if self.positions is None else self.positions[rows],
            values=self.values[rows],
        )

    def _points(self, rows: Sequence[int]) -> Points:
        chosen = self._subset(rows)
        index = pd.Index(chosen.levels, name=self.name, tupleize_cols=False)
        x = np.array(rows) if chosen.positions is None else chosen.positions
        return Points(index, chosen.values, chosen.texts, x)

    @cached_property
    def _rows(self) -> dict[Hashable, int]:
        """Each level's row, under the level itself and under its text."""
        return {key: row for keys in (self.texts, self.levels) for row, key in enumerate(keys)}

    def _find(self, level: Any, error: type[ValueError] = ValueError) -> int:
        """Return the row of a level; a number may stand for its bin, or its place in a block."""
        if level in self._rows:
            return self._rows[level]
        if self.absolute and isinstance(level, Integral):
            matches = self._ordered() == level
        elif self.units and self.units.kind != "number" and not isinstance(level, pd.Interval):
            matches = self._ordered() == self.units.numbers([level], self.name)
        else:
            matches = np.array([_is_in_bin(level, each) for each in self.levels])
        if not matches.any():
            raise error(
                f"{self.name} has no level {level!r}.{did_you_mean(str(level), self.texts)} Its "
                f"levels are {listing(self.texts)}."
            )
        return int(matches.argmax())

    def _ordered(self) -> Array:
        if self.positions is not None:
            return self.positions
        shown = listing([repr(level) for level in self.levels], 6)
        skip = (
            f" Or leave out the text, with skip={self._text_levels}." if self._text_levels else ""
        )
        raise ConstraintError(
            f"The levels of {self.name} ({shown}) have no known order. List them from first "
            f"to last, in the data with pd.Categorical(data[{self.name!r}], [...], "
            f"ordered=True), or in the formula with C({self.name}, levels=[...]).{skip}"
        )

    def within(self, on: Range) -> Levels:
        """Return the levels in a range. One of numbers or bins holds no level that is text."""
        if on is None:
            return self
        if self._text_levels and not any(end in self._text_levels for end in on):
            return self.without(self._text_levels).within(on)
        positions = self._ordered()
        low = -math.inf if on[0] is None else self._position(on[0])
        high = math.inf if on[1] is None else self._position(on[1])
        require_rising(low, high, on, strictly=False)
        return self._subset(np.flatnonzero((low <= positions) & (positions <= high)).tolist())

    def _spacing(self) -> Array:
        """Return the positions that convexity uses: for bins, always their midpoints."""
        if self.units or not _are_bins(self.levels):
            return self._ordered()
        midpoints = _midpoints(self.levels)
        if not np.isfinite(midpoints).all():
            open_ended = self.levels[int(np.isfinite(midpoints).argmin())]
            raise ConstraintError(
                f"{self.name} has the open-ended bin {open_ended}, which has no midpoint, so "
                "convexity is not defined. Give pd.cut finite edges, or limit the shape to the "
                "other bins with on=."
            )
        return midpoints

    def _position(self, end: Any) -> float:
        """Return the place among the `positions` of one end of a range."""
        positions = self._ordered()
        is_number = isinstance(end, Real)
        if is_number and (self.absolute or math.isinf(end)):
            return float(end)
        if end in self._rows:
            return float(positions[self._rows[end]])
        if self.units and (is_number or self.units.kind != "number"):
            return self.units.numbers([end], "on=").item()
        if is_number and _are_bins(self.levels):
            return float(np.interp(end, _midpoints(self.levels).clip(-_FAR, _FAR), positions))
        raise ConstraintError(
            f"on= has {end!r}; expected None or a level of {self.name}: {listing(self.texts)}."
        )


def level_text(level: Hashable) -> str:
    """Write a level without an empty fraction or time of day."""
    if isinstance(level, float):
        return f"{level:.12g}"
    return str(level).removesuffix(" 00:00:00") if isinstance(level, pd.Timestamp) else str(level)


def block_levels(
    name: str, labels: Sequence[Hashable], values: Array | None = None, first: int = 0
) -> Levels:
    """Return the margin of a block, whose effect is by default its coefficients.

    Its positions count from `first`.
    """
    values = np.eye(len(labels)) if values is None else values
    return Levels(name, labels, first + np.arange(len(labels)), values, absolute=True)


def factor_levels(layout: Layout, name: str, factors: Sequence[Factor]) -> Levels:
    """Return the margin of categorical factors that all code one variable."""
    orders = {factor: _order_of(factor.levels or (), factor) for factor in factors}
    leader = next((each for each in factors if orders[each].positions is not None), factors[0])
    order = orders[leader]
    levels = [(leader.levels or ())[row] for row in order.rows]
    values = np.ones(1)
    for factor in factors:
        rows = {level: row for row, level in enumerate(factor.levels or ())}
        if rows.keys() != set(levels):
            raise ConstraintError(
                f"The levels of {name} differ from term to term: see {factor.code}."
            )
        values = values * layout.parts[factor][[rows[level] for level in levels]]
    return Levels(name, levels, order.positions, values, units=order.units, factor=leader)


class _Order(NamedTuple):
    """The `rows` of some levels from first to last, with `positions` and `units` as in `Levels`."""

    rows: list[int]
    positions: Array | None
    units: Units | None = None


def _order_of(levels: Sequence[Any], factor: Factor) -> _Order:
    """Order levels as their factor's type does, or else by their values, or else as listed."""
    as_given = list(range(len(levels)))
    ranks = np.arange(len(levels), dtype=float)
    numbers = _numbers(levels)
    if numbers is None:
        return _Order(as_given, ranks if factor.is_ordered or factor.lists_levels else None)
    finite = np.isfinite(numbers.values).all()
    falls = np.diff(numbers.values) < 0
    if falls.any() and factor.is_ordered:
        return _Order(as_given, -numbers.values if finite and falls.all() else ranks)
    rising = numbers.values.argsort()
    if finite:
        return _Order(rising.tolist(), numbers.values[rising], numbers.units)
    return _Order(rising.tolist(), ranks)


class _Numbers(NamedTuple):
    values: Array
    units: Units


def _numbers(levels: Sequence[Any]) -> _Numbers | None:
    """Return the levels as numbers, if they are numbers or dates; a bin gives its midpoint."""
    if _are_bins(levels):
        left = _numbers([level.left for level in levels])
        right = _numbers([level.right for level in levels])
        assert left is not None and right is not None
        with np.errstate(invalid="ignore"):
            return _Numbers((left.values + right.values) / 2, left.units)
    if all(isinstance(level, Real | np.bool_) for level in levels):
        return _Numbers(np.array(levels, dtype=float), Units())
    index = pd.Index(levels, tupleize_cols=False)
    units = Units.of(index)
    return None if units.kind == "number" else _Numbers(units.numbers(index, "levels"), units)


def _are_bins(levels: Sequence[Any]) -> bool:
    return bool(levels) and all(isinstance(level, pd.Interval) for level in levels)


def _midpoints(bins: Sequence[pd.Interval]) -> Array:
    numbers = _numbers(bins)
    assert numbers is not None
    return numbers.values


def _is_in_bin(value: Any, level: Any) -> bool:
    return isinstance(value, Real) and isinstance(level, pd.Interval) and value in level
