"""The margin of a factor or a block: its columns from level to level."""

from __future__ import annotations

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._bases.piecewise import cancelled, minus
from .._bases.units import Units
from .._utils.errors import ConstraintError, did_you_mean, listing
from .._utils.typing import Array
from .factors import Factor, is_C
from .layout import Layout
from .margins import Functionals, Points, Range, as_list, differences, require_rising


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
        from_reference = order == 0 and on is None and not self.values[0].any()
        chosen = np.arange(len(self.levels)) if from_reference else self._within(on)
        texts = [self.texts[i] for i in chosen.tolist()]
        if order > 0:
            positions = self._spaced(chosen) if order == 2 else self._ordered()[chosen]
            return differences(self.values[chosen], positions, texts, order)
        origin = "" if self.absolute else f" relative to {self.texts[0]}"
        heights = minus(self.values[chosen], self.values[0] * (not self.absolute))
        return Functionals(heights, [f"at {at}{origin}" if at != self.name else "" for at in texts])

    def corners(self) -> Functionals:
        return Functionals(self.values, [f"{self.name} = {text}" for text in self.texts])

    def roughness(self) -> Array:
        self._ordered()
        return cancelled(np.diff(self.values, 2, axis=0), np.abs(self.values).max(axis=0))

    def points(self, at: Any = None) -> Points:
        return self._take(range(len(self.levels)) if at is None else map(self._find, as_list(at)))

    def examples(self) -> Points:
        return self.points()

    def reference(self) -> Points:
        """Return the level that the coding leaves out, or else the first."""
        return self._take([int(self.values.any(axis=1).argmin())])

    def _take(self, which: Any) -> Points:
        rows = list(which)
        index = pd.Index([self.levels[i] for i in rows], name=self.name, tupleize_cols=False)
        x = np.arange(len(self.levels)) if self.positions is None else self.positions
        return Points(index, self.values[rows], [self.texts[i] for i in rows], x[rows])

    @cached_property
    def _rows(self) -> dict[Any, int]:
        return {key: i for keys in (self.texts, self.levels) for i, key in enumerate(keys)}

    def _find(self, level: Any) -> int:
        """Return the row of a level; a number may stand for its bin, or its place in a block."""
        if level in self._rows:
            return self._rows[level]
        if self.absolute and isinstance(level, Integral) and 0 <= int(level) < len(self.levels):
            return int(level)
        if isinstance(self.levels[0], pd.Interval):
            found = [
                i for i, each in enumerate(self.levels) if isinstance(level, Real) and level in each
            ]
        elif self.units and self.units.kind != "number":
            found = np.flatnonzero(
                self.positions == self.units.numbers([level], self.name)
            ).tolist()
        else:
            found = []
        if not found:
            raise ValueError(
                f"{self.name} has no level {level!r}.{did_you_mean(str(level), self.texts)} Its "
                f"levels are {listing(self.texts)}."
            )
        return found[0]

    def _ordered(self) -> Array:
        if self.positions is None:
            shown = listing([repr(level) for level in self.levels], 6)
            raise ConstraintError(
                f"The levels of {self.name} ({shown}) have no known order. List them from first "
                f"to last, in the data with pd.Categorical(data[{self.name!r}], [...], "
                f"ordered=True), or in the formula with C({self.name}, levels=[...])."
            )
        return self.positions

    def _within(self, on: Range) -> Array:
        positions = self._ordered()
        low, high = (
            default if end is None else self._position(end)
            for end, default in zip(on or (None, None), (-math.inf, math.inf))
        )
        require_rising(low, high, on, strictly=False)
        return np.flatnonzero((low <= positions) & (positions <= high))

    def _spaced(self, chosen: Array) -> Array:
        """Return the positions that convexity uses: for bins, always their midpoints."""
        levels = [self.levels[i] for i in chosen.tolist()]
        if self.units or not all(isinstance(level, pd.Interval) for level in levels):
            return self._ordered()[chosen]
        middles = _numbers(levels)[1]
        if not np.isfinite(middles).all():
            raise ConstraintError(
                f"{self.name} has the open-ended bin {levels[np.isfinite(middles).argmin()]}, "
                "which has no midpoint, so convexity is not defined. Give pd.cut finite edges, or "
                "limit the shape to the other bins with on=."
            )
        return middles

    def _position(self, end: Any) -> float:
        positions = self._ordered()
        if isinstance(end, Real) and (self.absolute or math.isinf(end)):
            return float(end)
        if end in self._rows:
            return float(positions[self._rows[end]])
        if self.units and (isinstance(end, Real) or self.units.kind != "number"):
            return self.units.numbers([end], "on=").item()
        if isinstance(self.levels[0], pd.Interval) and isinstance(end, Real):
            return float(
                np.interp(float(end), _numbers(self.levels)[1].clip(-1e300, 1e300), positions)
            )
        raise ConstraintError(
            f"on= has {end!r}; expected None or a level of {self.name}: {listing(self.texts)}."
        )


def level_text(level: Any) -> str:
    """Write a level without an empty fraction or time of day."""
    if isinstance(level, float):
        return f"{level:.12g}"
    return str(level).removesuffix(" 00:00:00") if isinstance(level, pd.Timestamp) else str(level)


def block_levels(name: str, labels: Sequence[Any], values: Array | None = None) -> Levels:
    """Return the margin of a block, whose effect is by default its coefficients."""
    values = np.eye(len(labels)) if values is None else values
    return Levels(name, labels, np.arange(len(labels)), values, absolute=True)


def factor_levels(layout: Layout, name: str, factors: Sequence[Factor]) -> Levels:
    """Return the margin of categorical factors that all code one variable."""
    ordered = (_in_order(factor) for factor in factors)
    levels, positions, units = max(ordered, key=lambda found: found[1] is not None)
    values = np.ones(1)
    for factor in factors:
        row = {level: i for i, level in enumerate(factor.levels or ())}
        if row.keys() != set(levels):
            raise ConstraintError(
                f"The levels of {name} differ from term to term: see {factor.code}."
            )
        values = values * layout.parts[factor][[row[level] for level in levels]]
    return Levels(name, levels, positions, values, units=units, factor=factors[0])


def _numbers(levels: Sequence[Any]) -> tuple[Units | None, Array]:
    """Return the levels as numbers, if they are numbers or dates; a bin gives its midpoint."""
    if all(isinstance(level, pd.Interval) for level in levels):
        units, left = _numbers([level.left for level in levels])
        with np.errstate(invalid="ignore"):
            return units, (left + _numbers([level.right for level in levels])[1]) / 2
    if all(isinstance(level, Real | np.bool_) for level in levels):
        return Units(), np.array(levels, dtype=float)
    values = pd.Index(levels, tupleize_cols=False)
    units = Units.of(values)
    return (
        (None, np.empty(0)) if units.kind == "number" else (units, units.numbers(values, "levels"))
    )


def _in_order(factor: Factor) -> tuple[list[Any], Array | None, Units | None]:
    """Return a factor's levels from first to last, with their positions if an order is known."""
    levels, tree = list(factor.levels or ()), factor.tree
    ranks = np.arange(len(levels), dtype=float)
    declared = getattr(getattr(factor.evaluate(factor.categories), "dtype", None), "ordered", False)
    units, positions = _numbers(levels)
    if units is None:
        listed = isinstance(tree, ast.Call) and factor.argument(tree, "levels", 2) is not None
        return levels, ranks if declared or (is_C(tree) and listed) else None, None
    finite = np.isfinite(positions).all()
    if declared and (np.diff(positions) < 0).any():
        return levels, -positions if finite and (np.diff(positions) < 0).all() else ranks, None
    rising = positions.argsort()
    levels = [levels[i] for i in rising]
    return (levels, positions[rising], units) if finite else (levels, ranks, None)
