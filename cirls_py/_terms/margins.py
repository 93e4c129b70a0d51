"""How an effect's columns vary with one variable: over levels, or along a curve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._bases.piecewise import ROUNDING, Piecewise, cancelled, minus
from .._utils.errors import ConstraintError, listing
from .._utils.typing import Array
from .reading import SUBDIVISIONS, Axis

Range = tuple[Any, Any] | None
# A piece shorter than this share of the range gives rows that are mostly rounding error.
_SHORTEST_PIECE = 1e-6


class Functionals(NamedTuple):
    """Linear functions of an effect's coefficients, each with a phrase that says where."""

    C: Array
    places: Sequence[str]


@dataclass(frozen=True, eq=False)
class Levels:
    """The columns' `values` at each level of a factor, or each column of a block.

    `positions` rise with the levels, and are None if these have no known order. The effect is
    measured from the first level, unless it is `absolute`.
    """

    name: str
    levels: Sequence[Any]
    positions: Array | None
    values: Array
    absolute: bool = False

    def conditions(self, order: int, on: Range) -> Functionals:
        """Return rows that are non-negative just when the differences of this order are."""
        from_reference = order == 0 and on is None and not self.values[0].any()
        chosen = np.arange(len(self.levels)) if from_reference else self._within(on)
        levels = [level_text(self.levels[i]) for i in chosen.tolist()]
        if order == 0:
            origin = "" if self.absolute else f" relative to {level_text(self.levels[0])}"
            heights = minus(self.values[chosen], self.values[0] * (not self.absolute))
            return Functionals(
                heights, [f"at {at}{origin}" if at != self.name else "" for at in levels]
            )
        rises = minus(self.values[chosen[1:]], self.values[chosen[:-1]])
        slopes = rises / np.diff(self._ordered()[chosen])[:, None]
        if order == 1:
            return Functionals(slopes, [f"from {a} to {b}" for a, b in pairwise(levels)])
        return Functionals(
            minus(slopes[1:], slopes[:-1]), [f"at {level}" for level in levels[1:-1]]
        )

    def corners(self) -> Functionals:
        """Return points whose convex hull holds every value of the columns."""
        return Functionals(
            self.values, [f"{self.name} = {level_text(level)}" for level in self.levels]
        )

    examples = corners

    def roughness(self) -> Array:
        self._ordered()
        return cancelled(np.diff(self.values, 2, axis=0), np.abs(self.values).max(axis=0))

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
        _require_rising(low, high, on, strictly=False)
        return np.flatnonzero((low <= positions) & (positions <= high))

    def _position(self, end: Any) -> float:
        positions, levels = self._ordered(), list(self.levels)
        if isinstance(levels[0], pd.Timestamp):
            return pd.Timestamp(end).value
        if end in levels:
            return float(positions[levels.index(end)])
        numbered = self.absolute or list(positions) == levels
        if isinstance(end, Real) and (numbered or math.isinf(end)):
            return float(end)
        raise ConstraintError(
            f"on= has {end!r}; expected None or a level of {self.name}: {listing(levels)}."
        )


@dataclass(frozen=True, eq=False)
class Curve:
    """The columns as `pieces` of an `axis`, which runs over the variable's whole range.

    The effect is measured from the low end, unless it is `absolute`.
    """

    name: str
    axis: Axis
    pieces: Piecewise
    is_spline: bool = False
    absolute: bool = False

    def at(self, x: Any) -> Array:
        return self.pieces(self.axis.forward(np.asarray(x, dtype=float)))

    @property
    def origin(self) -> Array:
        return self.at([self.axis.low])[0] * (not self.absolute)

    def conditions(self, order: int, on: Range) -> Functionals:
        """Return rows that, when non-negative, make the derivative of this order so."""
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
        return Functionals(C, [f"near {x}" if len(C) > 1 else "" for x in self._written(places)])

    def corners(self) -> Functionals:
        """Return points whose convex hull holds every value of the columns."""
        C, places = self._hull(self.pieces, *sorted(self.axis.ends))
        relation = "=" if self.pieces.degree == 1 else "is near"
        return Functionals(C, [f"{self.name} {relation} {x}" for x in self._written(places)])

    def examples(self) -> Functionals:
        ends = self.axis.ends
        return Functionals(self.pieces(ends), [f"{self.name} = {x}" for x in self._written(ends)])

    def roughness(self) -> Array:
        low, high = sorted(self.axis.ends)
        slope = self.pieces.derivative()
        if any(part.jumps(low, high, at_ends=False)[0].any() for part in (self.pieces, slope)):
            raise ConstraintError(
                f"The effect of {self.name} has corners, so its second derivative cannot be "
                "integrated. Use cr, or bs with a degree of 2 or more and distinct knots."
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
        if self.axis.bend is None:
            raise ConstraintError(
                f"Convexity in {self.name} cannot be guaranteed through this transform, only "
                "through one log, exp or power. Put the transformed values in a column of their "
                "own, and give the shape on that scale."
            )
        constant, linear, lower = self.axis.bend
        bend = Piecewise.line(constant, linear) * slope.derivative()
        return bend + Piecewise.line(lower) * slope if lower else bend

    def _within(self, on: Range) -> Array:
        whole = self.axis.low, self.axis.high
        if on is None:
            return np.array(whole)
        if not all(end is None or isinstance(end, Real) for end in on):
            raise ConstraintError(f"on={on!r} must hold numbers or None: {self.name} is numeric.")
        low = -math.inf if on[0] is None else float(on[0])
        high = math.inf if on[1] is None else float(on[1])
        _require_rising(low, high, on, strictly=True)
        ends = np.clip([low, high], *whole)
        if ends[1] - ends[0] <= ROUNDING * np.abs(whole).max():
            raise ConstraintError(
                f"on={on!r} is outside the range of {self.name}, {whole[0]:g} to {whole[1]:g}."
            )
        return ends

    def _written(self, places: Array) -> list[str]:
        """Write places on the axis as values of the variable, with digits that tell them apart."""
        axis = self.axis
        span = axis.high - axis.low
        x = cancelled(axis.backward(places), span)
        digits = 4 + max(0, int(math.log10(max(-axis.low, axis.high) / span)))
        return [f"{value:.{digits}g}" for value in x]


def level_text(level: Any) -> str:
    """Write a level without an empty fraction or time of day."""
    text = str(level)
    if isinstance(level, float):
        return f"{level:.12g}"
    return text.removesuffix(" 00:00:00") if isinstance(level, pd.Timestamp) else text


def _require_rising(low: float, high: float, on: Range, strictly: bool) -> None:
    if low > high or (strictly and low == high):
        raise ConstraintError(f"on={on!r} is empty; expected (low, high) with low before high.")
