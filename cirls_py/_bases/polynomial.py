"""The engines' ``poly`` and rescalings, whose j-th column is a polynomial of degree j."""

from __future__ import annotations

import numpy as np

from .basis import Basis, EngineCall
from .piecewise import Piecewise, horner


class Polynomial(Basis):
    engine_names = ("poly", "center", "scale", "standardize")

    def __init__(self, call: EngineCall) -> None:
        # Interpolation at Chebyshev's nodes recovers the coefficients.
        low, high = np.nanpercentile(call.x(), [0, 100])
        self.middle, self.half = (low + high) / 2, (high - low) / 2
        degree = call.columns(np.array([self.middle])).shape[1]
        nodes = np.cos(np.linspace(0, np.pi, degree + 1))
        values = call.columns(self.middle + self.half * nodes)
        self.powers = np.triu(np.linalg.solve(np.vander(nodes, increasing=True), values), -1)

    def pieces(self) -> Piecewise:
        unit = Piecewise.line(-self.middle, 1.0) * Piecewise.line(1 / self.half)
        return horner(self.powers, unit)
