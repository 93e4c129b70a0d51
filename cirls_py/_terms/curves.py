"""The margins of a number: a piecewise polynomial, or a function known where it was observed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._bases.piecewise import CANCELLATION, SUBDIVISIONS, Located, Piecewise, cancelled, minus
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from .layout import Layout
from .margins import Functionals, Points, Range, as_list, differences, require_rising
from .reading import Axis, Reading, Unreadable, read
from .variable import Variable

GRID_POINTS = 101
# The most observed values at which a shape is imposed; they are spread along the curve's length.
MAX_OBSERVED = 1000
# A piece shorter than this share of the range gives rows that are mostly rounding error.
_SHORTEST_PIECE = 1e-6
# A curve's outline has about this many points, which are then within about 0.2% of its values.
_OUTLINE_POINTS = 64
# A slope that is no polynomial is taken at this many points, and at the knots.
_SLOPE_POINTS = 200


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
        finite = np.isfinite(values).all(axis=1)
        if not finite.all():
            raise ValueError(f"The effect of {self.name} is not defined at {x[finite.argmin()]:g}.")
        return Points(pd.Index(units.labels(x), name=self.name), values, units.texts(x, 5), x)

    def examples(self) -> Points:
        ends = np.array([self.axis.low, self.axis.high])
        return self.points(ends)._replace(texts=self._written(ends))

    def reference(self) -> Points:
        return self.points(self.axis.low)

    @property
    def origin(self) -> Array:
        """The columns' values from which the effect's sign is measured."""
        lowest = self.at(np.array([self.axis.low]))[0]
        return np.zeros_like(lowest) if self.absolute else lowest

    def selects(self, points: Points, on: Range) -> Array:
        low, high = self._ends(on)
        return (low <= points.x) & (points.x <= high)

    def _ends(self, on: Range) -> tuple[float, float]:
        """Return the ends of a user's range as numbers."""
        if on is None:
            return -math.inf, math.inf
        units = self.variable.units
        if units.kind == "number" and not all(end is None or isinstance(end, Real) for end in on):
            raise ConstraintError(f"on={on!r} must hold numbers or None: {self.name} is numeric.")
        low = -math.inf if on[0] is None else units.numbers([on[0]], "on=").item()
        high = math.inf if on[1] is None else units.numbers([on[1]], "on=").item()
        require_rising(low, high, on, strictly=True)
        return low, high

    def within(self, on: Range) -> Array:
        """Return the two ends of the part of the variable's range that is `on`."""
        whole = self.axis.low, self.axis.high
        ends = np.clip(self._ends(on), *whole)
        if ends[1] - ends[0] <= CANCELLATION * np.abs(whole).max():
            shown = " to ".join(self.variable.units.texts(np.array(whole)))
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
        low = self.axis.low
        high = self.axis.high
        sharp = np.array([at for at, smooth in self.pieces.joins.items() if smooth < 1])
        sides = self.axis.backward(sharp)[:, None] + _SHORTEST_PIECE * (high - low) * np.r_[-1, 1]
        return np.union1d(np.linspace(low, high, GRID_POINTS), sides.clip(low, high))

    def conditions(self, order: int, on: Range) -> Functionals:
        if order == 2 and self.axis.chain_rule is None:
            return observed(self.layout, self.name, self.variable).conditions(order, on)
        start, stop = (self._snapped(end, order) for end in self.axis.forward(self.within(on)))
        low, high = sorted([start, stop])
        if low == high:
            return Functionals(self.pieces([]), [])
        if order == 0:
            C, places = self._hull(self.pieces, low, high)
            C = minus(C, self.origin)
            return self._placed(C[C.any(axis=1)], places[C.any(axis=1)])
        direction = np.sign(stop - start)
        slope = self.pieces.derivative()
        if order == 1:
            C, places = _joined(
                self._hull(slope, low, high), self.pieces.jumps(low, high, at_ends=True)
            )
            C = direction * C
        else:
            self._refuse_jumps(low, high, "it cannot be convex or concave")
            kinks = slope.jumps(low, high, at_ends=False)
            C, places = _joined(self._hull(self._convexity(slope), low, high), kinks)
        rising = np.argsort(direction * places, kind="stable")
        return self._placed(C[rising], places[rising])

    def outline(self, on: Range, through: Points | None) -> Functionals:
        low, high = sorted(self.axis.forward(self.within(on)))
        fine = self.pieces.subdivided(low, high, _OUTLINE_POINTS)
        # The coefficient at the end of a stretch is the value there.
        cuts = [low, high]
        if through is not None and self.axis.low <= through.x[0] <= self.axis.high:
            cut = self._snapped(self.axis.forward(through.x)[0], 0)
            if min(cut - low, high - cut) > _SHORTEST_PIECE * (high - low):
                cuts.insert(1, cut)
        stretches = [fine.coefficients(start, stop) for start, stop in pairwise(cuts)]
        return self._placed(*_joined(*stretches, self._isolated_ends(low, high)))

    def steps(self, on: Range) -> Functionals:
        ends = self.within(on)
        low, high = sorted(self.axis.forward(ends))
        self._refuse_jumps(low, high, "its slope cannot be limited")
        if self.axis.is_identity:
            slope = self.pieces.derivative().subdivided(low, high, _OUTLINE_POINTS)
            return self._placed(*slope.coefficients(low, high))
        # The slope in the variable is no polynomial: take short chords, evenly along the axis.
        places = np.union1d(np.linspace(low, high, _SLOPE_POINTS), self.pieces.edges(low, high))
        x = self.axis.backward(places)
        half_chord = _SHORTEST_PIECE * np.abs(np.gradient(x)).max() / 2
        left = (x - half_chord).clip(*ends)
        right = (x + half_chord).clip(*ends)
        stretch = (self.axis.forward(right) - self.axis.forward(left)) / (right - left)
        return self._placed(self.pieces.derivative()(places) * stretch[:, None], places)

    def _refuse_jumps(self, low: float, high: float, consequence: str) -> None:
        if self.pieces.jumps(low, high, at_ends=True).C.any():
            raise ConstraintError(
                f"The effect of {self.name} has jumps, so {consequence}. Use a continuous basis, "
                "such as bs with a degree of 1 or more."
            )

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
        if any(part.jumps(low, high, at_ends=False).C.any() for part in (self.pieces, slope)):
            raise ConstraintError(
                f"The effect of {self.name} has corners, so its second derivative cannot be "
                "integrated. Use ns, or bs with a degree of 2 or more and distinct knots."
            )
        return self.pieces.roughness(low, high)

    def _hull(self, pieces: Piecewise, low: float, high: float) -> Located:
        """Return points whose convex hull holds the values of the columns or of a derivative."""
        # A spline's own knots keep its coefficients near its values; a polynomial has none.
        fine = pieces if self.is_spline else pieces.subdivided(low, high, SUBDIVISIONS)
        hull = fine.coefficients(low, high)
        return _joined(hull, self._isolated_ends(low, high)) if pieces is self.pieces else hull

    def _isolated_ends(self, low: float, high: float) -> Located:
        """Return the values that no piece reaches, where a step is at an end of the range."""
        ends = np.array([end for end in (low, high) if self.pieces.joins.get(end) == -1])
        return Located(self.pieces(ends), ends)

    def _convexity(self, slope: Piecewise) -> Piecewise:
        """Return functions with the sign of the second derivative in the variable itself."""
        rule = self.axis.chain_rule
        assert rule is not None
        second = Piecewise.line(rule.constant, rule.linear) * slope.derivative()
        return second + Piecewise.line(rule.first) * slope if rule.first else second


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed(Continuous):
    """A `Margin`: the columns' `values` at each distinct value `x` in the data, in rising order."""

    x: Array
    values: Array

    def at(self, x: Array) -> Array:
        rows = np.searchsorted(self.x, x).clip(max=len(self.x) - 1)
        values = self.values[rows]
        new = self.x[rows] != x
        if new.any():
            values[new] = self.variable.columns_at(self.layout, x[new])
        return values

    def grid(self) -> Array:
        """Return observed values: by rank where they are dense, and by value where sparse."""
        by_value = np.searchsorted(self.x, np.linspace(self.x[0], self.x[-1], GRID_POINTS))
        return self.x[np.union1d(evenly(len(self.x), GRID_POINTS), by_value)]

    def conditions(self, order: int, on: Range) -> Functionals:
        if order == 0:
            values, places = self.outline(on, None)
            return Functionals(minus(values, self.origin), places)
        rows = self._rows_within(on)
        return differences(self.values[rows], self.x[rows], self._written(self.x[rows]), order)

    def outline(self, on: Range, through: Points | None) -> Functionals:
        rows = self._rows_within(on)
        return Functionals(self.values[rows], [f"at {x}" for x in self._written(self.x[rows])])

    def steps(self, on: Range) -> Functionals:
        return self.conditions(1, on)

    def _rows_within(self, on: Range) -> Array:
        low, high = self.within(on)
        return self._informative(np.flatnonzero((low <= self.x) & (self.x <= high)))

    def corners(self) -> Functionals:
        rows = self._informative(np.arange(len(self.x)))
        texts = self._written(self.x[rows])
        return Functionals(self.values[rows], [f"{self.name} = {x}" for x in texts])

    def roughness(self) -> Array:
        """Return the changes of slope, weighted so that their squares add up to the integral."""
        rows = self._informative(np.arange(len(self.x)))
        x = self.x[rows]
        changes = differences(self.values[rows], x, [""] * len(x), 2).C
        return changes / np.sqrt((x[2:] - x[:-2]) / 2)[:, None]

    def _informative(self, rows: Array) -> Array:
        """Leave out points inside a flat stretch, near duplicates, and any past `MAX_OBSERVED`."""
        if len(rows) < 3:
            return rows
        moves = np.count_nonzero(np.diff(self.values[rows], axis=0), axis=1) > 0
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


def _joined(*parts: Located) -> Located:
    return Located(
        np.concatenate([part.C for part in parts]), np.concatenate([part.x for part in parts])
    )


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
    axis = Axis(*variable.range)
    factors = variable.factors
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
    pieces = whole.pieces.of_degree(degree)
    return Curve(name, variable, layout, axis, pieces=pieces, is_spline=whole.support is not None)
