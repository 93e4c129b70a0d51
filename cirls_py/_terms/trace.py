"""An effect along its one variable, at points so close that the least can be read off them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from .._bases.piecewise import minus
from .._utils.typing import Array
from .curves import Curve, Observed, evenly
from .effects import Effect, JointEffect
from .lagged import LaggedEffect
from .levels import Levels
from .margins import Functionals, Points, Range

# The sign that makes each extreme a minimum.
EXTREMES = {"min": 1.0, "max": -1.0}

# A curve has about this many coarse points, at least so many to a piece, and so many fine points
# to each coarse one.
_COARSE_POINTS = 128
_COARSE_IN_A_PIECE = 4
_FINE_TO_EACH = 64
# Two values of an effect are tied if they differ by this share of the largest of its terms.
_TIED_HEIGHTS = 1e-11


@dataclass(frozen=True, eq=False)
class Trace:
    """An effect's columns `values` at the points `x`, of which `coarse` are enough to outline it.

    `weights` hold the sign of the extreme, a setting of the other variables and the sum over lags.
    """

    effect: Effect
    x: Array
    index: pd.Index
    values: Array
    coarse: Array
    weights: Array

    def least(self, params: Array) -> int:
        """Return the position of the first point at which the effect is least."""
        coefficients = self._coefficients(params)
        heights = self.values @ coefficients
        size = (np.abs(self.values) @ np.abs(coefficients)).max()
        return int(np.argmax(heights <= heights.min() + _TIED_HEIGHTS * size))

    def where_least(self, params: Array) -> Any:
        """Return that point's value or level; on a curve, it is sought between the points too."""
        position = self.least(params)
        margin = self.effect.margin
        if not isinstance(margin, Curve):
            return self.index[position]
        coefficients = self._coefficients(params)
        here = self.x[position]
        beside = self.x[[max(position - 1, 0), min(position + 1, len(self.x) - 1)]]

        def rise(move: float) -> float:
            change = minus(margin.at(np.array([here + move]))[0], self.values[position])
            return float(change @ coefficients)

        options = {"xatol": 1e-6 * np.ptp(beside)}
        found = minimize_scalar(rise, bounds=beside - here, options=options)
        if not found.fun < -_TIED_HEIGHTS * (np.abs(self.values[position]) @ np.abs(coefficients)):
            return self.index[position]
        return margin.variable.units.labels(np.array([here + found.x]))[0]

    def differences(self, position: int) -> Array:
        """Return the rows for the effect at other points, less that at this one."""
        beside = np.clip([position - 1, position + 1], 0, len(self.x) - 1)
        others = np.setdiff1d(np.union1d(self.coarse, beside), position)
        rows = np.zeros((len(others), len(self.effect.terms.names)))
        changes = minus(self.values[others], self.values[position])
        rows[:, self.effect.columns] = changes * self.weights
        return rows

    def _coefficients(self, params: Array) -> Array:
        return params[list(self.effect.columns)] * self.weights


def traces(effect: Effect, extreme: str, on: Range = None) -> list[Trace]:
    """Return a trace for each setting of the other variables in the effect's table."""
    if isinstance(effect, JointEffect):
        raise ValueError(f"The {extreme}imum is along one variable; name only that one.")
    margin = effect.margin
    if isinstance(margin, Levels):
        index, values, _, x = _with_rows(margin.within(on), on)
        coarse = np.arange(len(x))
    else:
        assert isinstance(margin, Curve | Observed)
        x, coarse = _on_curve(margin, on) if isinstance(margin, Curve) else _observed(margin, on)
        index = margin.variable.units.labels(x)
        values = margin.at(x)
    examples = [other.examples() for other in effect.others]
    settings = effect.settings(Functionals(each.values, each.texts) for each in examples).C
    if isinstance(effect, LaggedEffect):
        settings = settings * effect.over_all_lags
    return [Trace(effect, x, index, values, coarse, EXTREMES[extreme] * row) for row in settings]


def resolved_reference(effect: Effect, ref: Any, params: Array | None) -> Any:
    """Return the value that a reference of "min" or "max" stands for, and any other as it is."""
    if not (isinstance(ref, str) and ref in EXTREMES):
        return ref
    if isinstance(effect.margin, Levels) and ref in effect.margin.texts:
        return ref
    if params is None:
        raise ValueError(
            f"ref={ref!r} is known only after the fit. Give a value of {effect.name}, or ask the "
            "results."
        )
    values = [trace.where_least(params) for trace in traces(effect, ref)]
    if len(set(values)) > 1:
        raise ValueError(
            f"ref={ref!r} has no single value: the {ref}imum of {effect.name} moves with the "
            f"variables that it interacts with. Choose one from arg{ref}({effect.name!r})."
        )
    return values[0]


def _with_rows(margin: Levels, on: Range) -> Points:
    """Return the levels that occur in the data."""
    if not len(margin.levels):
        raise ValueError(f"on={on!r} holds no level of {margin.name}.")
    points = margin.points()
    rows = margin.occupied
    return Points(points.index[rows], points.values[rows], (), points.x[rows])


class _Grid(NamedTuple):
    """Values of a variable, and the positions among them of a few that outline its effect."""

    x: Array
    coarse: Array


def _on_curve(curve: Curve, on: Range) -> _Grid:
    """Return points that are even within each piece and hold its ends, and the coarse ones."""
    ends = curve.within(on)
    edges = curve.pieces.edges(*sorted(curve.axis.forward(ends)))
    count = max(_COARSE_POINTS // (len(edges) - 1), _COARSE_IN_A_PIECE) * _FINE_TO_EACH
    pieces = [np.linspace(start, stop, count, endpoint=False) for start, stop in pairwise(edges)]
    x = np.sort(curve.axis.backward(np.concatenate([*pieces, edges[-1:]])))
    x[[0, -1]] = ends
    return _Grid(x, np.arange(0, len(x), _FINE_TO_EACH))


def _observed(margin: Observed, on: Range) -> _Grid:
    """Return the values in the data, and some that are coarse by rank and by value."""
    low, high = margin.within(on)
    x = margin.x[(low <= margin.x) & (margin.x <= high)]
    if not len(x):
        raise ValueError(f"on={on!r} holds no observed value of {margin.name}.")
    x = x[_spread(x, _COARSE_POINTS * _FINE_TO_EACH)]
    return _Grid(x, _spread(x, _COARSE_POINTS // 2))


def _spread(x: Array, count: int) -> Array:
    by_value = np.searchsorted(x, np.linspace(x[0], x[-1], count))
    return np.union1d(evenly(len(x), count), by_value)
