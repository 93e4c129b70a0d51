"""The engines' own ``cr``, ``cc``, ``poly`` and rescalings, recovered from their fitted values."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from .basis import Basis, EngineCall
from .piecewise import Piecewise, horner


class CubicRegression(Basis):
    """Natural cubic splines, which their values at the knots determine."""

    engine_names = ("cr", "cs")

    def __init__(self, call: EngineCall) -> None:
        self.knots = call.knots
        self.values = call.columns(call.knots)
        self.boundary = call.knots[0], call.knots[-1]

    def pieces(self) -> Piecewise:
        knots = self.knots
        values = self.values
        second = CubicSpline(knots, values, bc_type="natural")(knots, 2)
        second[[0, -1]] = 0.0  # exactly, lest rounding become a constraint
        step = np.diff(knots)[:, None]
        chord = np.diff(values, axis=0) / step
        slope = chord - step * (2 * second[:-1] + second[1:]) / 6
        last_slope = chord[-1] + step[-1] * second[-2] / 6

        # Each piece's coefficients from the cubic down, with a straight piece beyond each end.
        span = knots[-1] - knots[0]
        powers = np.zeros((4, len(knots) + 1, values.shape[1]))
        powers[0, 1:-1] = np.diff(second, axis=0) / (6 * step)
        powers[1, 1:-1] = second[:-1] / 2
        powers[2] = np.vstack([slope[0], slope, last_slope])
        powers[3] = np.vstack([values[0] - span * slope[0], values])
        spline = PPoly(powers, np.r_[knots[0] - span, knots, knots[-1] + span])
        return Piecewise.from_derivatives(spline, 3, dict.fromkeys(knots, 2))


class CyclicCubic(Basis):
    """Periodic cubic splines, whose period runs from the first knot to the last.

    They have no `pieces`: a shape over the whole period would often leave only a constant.
    """

    engine_names = ("cc",)

    def __init__(self, call: EngineCall) -> None:
        self.knots = call.knots
        self.values = call.columns(call.knots[:-1])
        self.boundary = call.knots[0], call.knots[-1]

    def one_period(self) -> Piecewise:
        closed = np.vstack([self.values, self.values[0]])
        spline = CubicSpline(self.knots, closed, bc_type="periodic")
        return Piecewise.from_derivatives(spline, 3, dict.fromkeys(self.knots, 2))


class Polynomial(Basis):
    """Columns of which the j-th is a polynomial of degree j."""

    engine_names = ("poly", "center", "scale", "standardize")

    def __init__(self, call: EngineCall) -> None:
        low, high = np.nanpercentile(call.x(), [0, 100])
        self.middle = (low + high) / 2
        self.half_range = (high - low) / 2
        # Interpolation at Chebyshev's nodes recovers the coefficients.
        degree = call.columns(np.array([self.middle])).shape[1]
        nodes = np.cos(np.linspace(0, np.pi, degree + 1))
        values = call.columns(self.middle + self.half_range * nodes)
        self.powers = np.triu(np.linalg.solve(np.vander(nodes, increasing=True), values), -1)

    def pieces(self) -> Piecewise:
        unit = Piecewise.line(-self.middle, 1.0) * Piecewise.line(1 / self.half_range)
        return horner(self.powers, unit)
