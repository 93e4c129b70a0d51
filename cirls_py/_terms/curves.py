"""The margins of a number: a piecewise polynomial, or a function known where it was observed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._bases.piecewise import ROUNDING, Piecewise, cancelled, minus
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from .layout import Layout
from .margins import Functionals, Points, Range, as_list, differences, require_rising
from .reading import SUBDIVISIONS, Axis, Reading, Unreadable, read
from .variable import Variable

GRID_POINTS = 101
# The most observed values at which a shape is imposed; they are spread along the curve's length.
MAX_OBSERVED = 1000
# A piece shorter than this share of the range gives rows that are mostly rounding error.
_SHORTEST_PIECE = 1e-6


@dataclass(frozen=True, eq=False)
class Continuous:
    """What the margins of a number share. The effect is measured from the low end of the `axis`."""

    name: str
    variable: Variable
    layout: Layout
    axis: Axis
    absolute: bool = False

    def at(self, x: Array) -> Array:
        raise NotImplementedError

    def grid(self) -> Array:
        raise NotImplementedError

    def points(self, at: Any = None) -> Points:
        units = self.variable.units
        x = self.grid() if at is None else units.numbers(as_list(at), f"A value of {self.name}")
        with np.errstate(all="ignore"):
            values = self.at(x) if np.isfinite(x).all() else x[:, None]
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise ValueError(f"The effect of {self.name} is not defined at {x[finite.argmin()]:g}.")
        return Points(pd.Index(units.labels(x), name=self.name), values, units.texts(x, 5), x)

    def examples(self) -> Points:
        ends = np.array([self.axis.low, self.axis.high])
        return self.points(ends)._replace(texts=self._written(ends))

    def reference(self) -> Points:
        return self.points(self.axis.low)

    @property
    def origin(self) -> Array:
        return self.at(np.array([self.axis.low]))[0] * (not self.absolute)

    def _within(self, on: Range) -> Array:
        whole, units = (self.axis.low, self.axis.high), self.variable.units
        if on is None:
            return np.array(whole)
        if units.kind == "number" and not all(end is None or isinstance(end, Real) for end in on):
            raise ConstraintError(f"on={on!r} must hold numbers or None: {self.name} is numeric.")
        low, high = (
            default if end is None else units.numbers([end], "on=").item()
            for end, default in zip(on, (-math.inf, math.inf))
        )
        require_rising(low, high, on, strictly=True)
        ends = np.clip([low, high], *whole)
        if ends[1] - ends[0] <= ROUNDING * np.abs(whole).max():
            shown = " to ".join(units.texts(np.array(whole)))
            raise ConstraintError(f"on={on!r} is outside the range of {self.name}, {shown}.")
        return ends

    def _written(self, x: Array) -> list[str]:
        """Write values of the variable with digits that tell them apart."""
        span = self.axis.high - self.axis.low
        digits = 4 + max(0, int(math.log10(max(-self.axis.low, self.axis.high) / span)))
        return self.variable.units.texts(cancelled(x, span), digits)


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve(Continuous):
    """A `Margin`: the columns as `pieces` of the `axis`, which gives a shape at every point."""

    pieces: Piecewise
    is_spline: bool = False

    def at(self, x: Array) -> Array:
        values = self.pieces(self.axis.forward(x))
        # Beyond the range the pieces need not hold: a spline has its own way to continue.
        beyond = (x < self.axis.low) | (x > self.axis.high)
        if beyond.any() and (self.is_spline or not self.axis.is_identity):
            values[beyond] = self.variable.columns_at(self.layout, x[beyond])
        return values

    def grid(self) -> Array:
        """Return evenly spaced points, and one on each side of every corner or step."""
        low, high = self.axis.low, self.axis.high
        sharp = np.array([at for at, smooth in self.pieces.joins.items() if smooth < 1])
        sides = self.axis.backward(sharp)[:, None] + _SHORTEST_PIECE * (high - low) * np.r_[-1, 1]
        return np.union1d(np.linspace(low, high, GRID_POINTS), sides.clip(low, high))

    def conditions(self, order: int, on: Range) -> Functionals:
        if order == 2 and self.axis.bend is None:
            return observed(self.layout, self.name, self.variable).conditions(order, on)
        start, stop = (self._snapped(end, order) for end in self.axis.forward(self._within(on)))
        low, high = sorted([start, stop])
        if low == high:
            return Functionals(self.pieces([]), [])
        if order == 0:
            C, places = self._hull(self.pieces, low, high)
            C = minus(C, self.origin)
            return self._placed(C[C.any(axis=1)], places[C.any(axis=1)])
        slope = self.pieces.derivative()
        steps = self.pieces.jumps(low, high, at_ends=True)
        if order == 1:
            parts, sign = [self._hull(slope, low, high), steps], np.sign(stop - start)
        elif steps[0].any():
            raise ConstraintError(
                f"The effect of {self.name} has jumps, so it cannot be convex or concave. Use a "
                "continuous basis, such as bs with a degree of 1 or more."
            )
        else:
            kinks = slope.jumps(low, high, at_ends=False)
            parts, sign = [self._hull(self._bend(slope), low, high), kinks], 1.0
        C, places = (np.concatenate(part) for part in zip(*parts))
        rising = np.argsort(places * np.sign(stop - start), kind="stable")
        return self._placed(sign * C[rising], places[rising])

    def _snapped(self, end: float, order: int) -> float:
        """Move the end of a range onto a knot that is nearer than `_SHORTEST_PIECE`."""
        low, high = sorted(self.axis.ends)
        knots = (at for at, smooth in self.pieces.joins.items() if smooth >= order)
        near = (
            at
            for at in knots
            if low < at < high and abs(at - end) <= _SHORTEST_PIECE * (high - low)
        )
        return next(near, end) if low < end < high else end

    def _placed(self, C: Array, places: Array) -> Functionals:
        texts = self._written(self.axis.backward(places))
        return Functionals(C, [f"near {x}" if len(C) > 1 else "" for x in texts])

    def corners(self) -> Functionals:
        C, places = self._hull(self.pieces, *sorted(self.axis.ends))
        relation = "=" if self.pieces.degree == 1 else "is near"
        texts = self._written(self.axis.backward(places))
        return Functionals(C, [f"{self.name} {relation} {x}" for x in texts])

    def roughness(self) -> Array:
        low, high = sorted(self.axis.ends)
        slope = self.pieces.derivative()
        if any(part.jumps(low, high, at_ends=False)[0].any() for part in (self.pieces, slope)):
            raise ConstraintError(
                f"The effect of {self.name} has corners, so its second derivative cannot be "
                "integrated. Use ns, or bs with a degree of 2 or more and distinct knots."
            )
        return slope.derivative().gram_root(low, high)

    def _hull(self, pieces: Piecewise, low: float, high: float) -> tuple[Array, Array]:
        # A spline's own knots keep its coefficients near its values; a polynomial has none.
        fine = pieces if self.is_spline else pieces.subdivided(low, high, SUBDIVISIONS)
        C, places = fine.coefficients(low, high)
        if pieces is not self.pieces:
            return C, places
        # A step at an end of the range leaves a value there that no piece reaches.
        ends = np.array([end for end in (low, high) if pieces.joins.get(end) == -1])
        return np.concatenate([C, pieces(ends)]), np.concatenate([places, ends])

    def _bend(self, slope: Piecewise) -> Piecewise:
        assert self.axis.bend is not None
        constant, linear, lower = self.axis.bend
        bend = Piecewise.line(constant, linear) * slope.derivative()
        return bend + Piecewise.line(lower) * slope if lower else bend


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed(Continuous):
    """A `Margin`: the columns' `values` at each distinct value `x` in the data, in rising order."""

    x: Array
    values: Array

    def at(self, x: Array) -> Array:
        rows = np.searchsorted(self.x, x).clip(max=len(self.x) - 1)
        values, new = self.values[rows], self.x[rows] != x
        if new.any():
            values[new] = self.variable.columns_at(self.layout, x[new])
        return values

    def grid(self) -> Array:
        """Return observed values: by rank where they are dense, and by value where sparse."""
        by_value = np.searchsorted(self.x, np.linspace(self.x[0], self.x[-1], GRID_POINTS))
        return self.x[np.union1d(evenly(len(self.x), GRID_POINTS), by_value)]

    def conditions(self, order: int, on: Range) -> Functionals:
        low, high = self._within(on)
        rows = self._telling(np.flatnonzero((low <= self.x) & (self.x <= high)))
        texts = self._written(self.x[rows])
        if order == 0:
            return Functionals(minus(self.values[rows], self.origin), [f"at {x}" for x in texts])
        return differences(self.values[rows], self.x[rows], texts, order)

    def corners(self) -> Functionals:
        rows = self._telling(np.arange(len(self.x)))
        texts = self._written(self.x[rows])
        return Functionals(self.values[rows], [f"{self.name} = {x}" for x in texts])

    def roughness(self) -> Array:
        """Return the changes of slope, weighted so that their squares add up to the integral."""
        rows = self._telling(np.arange(len(self.x)))
        x = self.x[rows]
        bends = differences(self.values[rows], x, [""] * len(x), 2).C
        return bends / np.sqrt((x[2:] - x[:-2]) / 2)[:, None]

    def _telling(self, rows: Array) -> Array:
        """Leave out points inside a flat stretch, near duplicates, and any past `MAX_OBSERVED`."""
        if len(rows) < 3:
            return rows
        moves: Any = np.diff(self.values[rows], axis=0).any(axis=1)
        rows = rows[np.r_[True, moves[1:] | moves[:-1], True]]
        steps = (np.abs(np.diff(self._scaled[rows], axis=0))).max(axis=1)
        if len(rows) > MAX_OBSERVED:
            # Both sides of each step that passes a mark, so that no jump is missed.
            marks = np.floor(np.cumsum(steps) / steps.sum() * (MAX_OBSERVED - 2))
            passes = np.diff(marks, prepend=0) > 0
            long = steps > steps.sum() / MAX_OBSERVED
            kept = np.r_[True, passes] | np.r_[long, True]
            kept[[1, -2]] = True  # the slope at an end is often the one that binds
            rows = rows[kept]
            steps = np.abs(np.diff(self._scaled[rows], axis=0)).max(axis=1)
        return rows[np.r_[True, steps > _SHORTEST_PIECE]]

    @cached_property
    def _scaled(self) -> Array:
        """The points of the graph, with each coordinate's range scaled to one."""
        graph = np.column_stack([self.x, self.values])
        spans = np.ptp(graph, axis=0)
        return graph / np.where(spans > 0, spans, 1.0)


def evenly(count: int, limit: int) -> Array:
    """Return up to `limit` positions, from the first of `count` to the last."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def observed(layout: Layout, name: str, variable: Variable) -> Observed:
    """Return the margin of row-by-row functions of a variable, at its values in the data."""
    # Hashing finds a row for each value without sorting all the rows.
    rows = np.flatnonzero(~pd.Index(variable.x).duplicated() & ~np.isnan(variable.x))
    rows = rows[variable.x[rows].argsort()]
    values = variable.columns_in(layout, rows)
    return Observed(
        name, variable, layout, Axis(*variable.range), x=variable.x[rows], values=values
    )


def read_curve(layout: Layout, name: str, variable: Variable) -> Curve | None:
    """Return the margin of numeric factors of a variable, if their code can be read."""
    axis, factors = Axis(*variable.range), variable.factors
    try:
        readings = [read(factor, variable, axis) for factor in factors]
        readings = [
            replace(reading, pieces=reading.pieces.take(layout.parts[factor]))
            for reading, factor in zip(readings, factors)
        ]
        whole = reduce(Reading.__mul__, readings)
    except Unreadable:
        return None
    axis = whole.axis or axis
    if whole.support and axis.is_identity:
        axis = Axis(min(axis.low, whole.support[0]), max(axis.high, whole.support[1]))
    # Degrees add only over the factors that meet in one column.
    present = np.array([layout.parts[factor] >= 0 for factor in factors])
    degree = int((np.array([reading.pieces.degree for reading in readings]) @ present).max())
    pieces, is_spline = whole.pieces.of_degree(degree), whole.support is not None
    return Curve(name, variable, layout, axis, pieces=pieces, is_spline=is_spline)
