"""The engines' ``cr``: natural cubic splines, known by their values at the knots."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from .basis import Basis, EngineCall
from .piecewise import Piecewise


class CubicRegression(Basis):
    engine_names = ("cr", "cs")

    def __init__(self, call: EngineCall) -> None:
        self.knots, self.values = call.knots, call.columns(call.knots)
        self.boundary = call.knots[0], call.knots[-1]

    def pieces(self) -> Piecewise:
        knots, values = self.knots, self.values
        bend = CubicSpline(knots, values, bc_type="natural")(knots, 2)
        bend[[0, -1]] = 0.0
        step, span = np.diff(knots)[:, None], knots[-1] - knots[0]
        chord = np.diff(values, axis=0) / step
        slope = chord - step * (2 * bend[:-1] + bend[1:]) / 6
        powers = np.zeros((4, len(knots) + 1, values.shape[1]))
        powers[:, 1:-1] = np.diff(bend, axis=0) / (6 * step), bend[:-1] / 2, slope, values[:-1]
        powers[2:, 0] = slope[0], values[0] - span * slope[0]
        powers[2:, -1] = chord[-1] + step[-1] * bend[-2] / 6, values[-1]
        spline = PPoly(powers, np.r_[knots[0] - span, knots, knots[-1] + span])
        return Piecewise.from_derivatives(spline, 3, dict.fromkeys(knots, 2))
