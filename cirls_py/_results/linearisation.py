"""Smooth functions of the coefficients, replaced by their tangents at the estimate.

A tangent is linear in the coefficients, so it gets the intervals and tests that respect the
constraints. Far from them, this is the delta method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._bases.piecewise import cancelled
from .._design.matrix import DesignMatrix
from .._inference.functionals import holding
from .._inference.uncertainty import Uncertainty
from .._utils.typing import Array

# The relative step of a central difference, near the cube root of the rounding error.
DIFFERENCE_STEP = 1e-5


class Linearisation(NamedTuple):
    """Quantities with these `values` at the estimate, and a row of `gradients` for each."""

    values: Array
    gradients: Array

    @classmethod
    def stack(cls, parts: list[Linearisation]) -> Linearisation:
        values, gradients = zip(*parts)
        return cls(np.concatenate(values), np.concatenate(gradients))

    def plus(self, other: Linearisation, times: float = 1.0) -> Linearisation:
        values = self.values + times * other.values
        return Linearisation(values, self.gradients + times * other.gradients)

    def intercepts(self, params: Array) -> Array:
        """Return c such that the tangents at `params` are ``c + gradients @ b``."""
        return self.values - self.gradients @ params

    def intervals(self, uncertainty: Uncertainty, alpha: float, use_t: bool, method: str) -> Array:
        limits = uncertainty.intervals(self.gradients, alpha, use_t, method)
        limits = limits + self.intercepts(uncertainty.estimate.params)[:, None]
        return limits if method == "simulation" else holding(limits, self.values)

    def through_zero(self, limits: Array, params: Array, columns: Array) -> Array:
        """Correct the tangents' `limits`, for quantities that are zero when some coefficients are.

        A tangent misses that zero by a second-order gap, so under a sign constraint it would never
        accept it. At a share s of the way from there to the estimate, it errs by
        ``gap * (1 - s)**2``.
        """
        rises = (self.gradients[:, columns] @ params[columns])[:, None]
        gaps = self.values[:, None] - rises
        distances = cancelled(limits - gaps, np.abs(gaps) + np.abs(rises))
        shares = np.divide(distances, rises, np.zeros_like(limits), where=rises != 0).clip(0, 1)
        return distances + gaps * (1 - (1 - shares) ** 2)

    def deviates_at_zero(self, uncertainty: Uncertainty, use_t: bool, method: str) -> Array:
        """Test that each quantity is zero."""
        zeros = -self.intercepts(uncertainty.estimate.params)
        return uncertainty.deviates(self.gradients, zeros, use_t, method)


@dataclass(eq=False)
class Tangent:
    """A function of each row's linear predictor, which has `value` and `slope` at `origin`.

    It has the methods of a link, whose inverse is the tangent. Saved predictions hold these fields.
    """

    origin: Array
    value: Array
    slope: Array

    def __call__(self, value: Array) -> Array:
        return self.origin + (value - self.value) / self.slope

    def inverse(self, linear: Array) -> Array:
        return self.value + (linear - self.origin) * self.slope

    def inverse_deriv(self, linear: Array) -> Array:
        return self.slope

    def total(self, design: DesignMatrix, weights: Array) -> Linearisation:
        """Return the weighted sum over the rows, whose predictors move as ``design @ params``."""
        gradient = design.rmatvec(weights * self.slope)
        return Linearisation(np.array([weights @ self.value]), gradient[None])


def central_difference(function: Callable[[Array], Array], x: Array, steps: Array) -> Array:
    return (function(x + steps) - function(x - steps)) / (2 * steps)


def widened(limits: Array, values: Array, further: Array) -> Array:
    """Add the half-width of an independent error to each side of the intervals, in quadrature."""
    if not further.any():
        return limits
    sides = np.hypot(limits - values[:, None], further[:, None]) * [-1, 1]
    return np.where(further[:, None] > 0, values[:, None] + sides, limits)


def sign_ranges(uncertainty: Uncertainty, rows: Array) -> Array:
    """Return the range of quantities with the signs of ``rows @ params``: 0 or infinite ends."""
    ranges = np.tile([-np.inf, np.inf], (len(rows), 1))
    if uncertainty.has_inequalities:
        for limits, row in zip(ranges, rows):
            if not row.any() or uncertainty.is_never_positive(-row):
                limits[0] = 0.0
            if not row.any() or uncertainty.is_never_positive(row):
                limits[1] = 0.0
    return ranges


def keeping_signs(limits: Array, values: Array, ranges: Array, accepts_zero: Array) -> Array:
    """Clip the tangents' intervals to the `sign_ranges`, and extend them to an accepted zero.

    A tangent misses its quantity's zero by a second-order gap. Where the constraints stop at that
    zero, the tangent may therefore pass it, or never reach it.
    """
    limits = holding(np.clip(limits, ranges[:, :1], ranges[:, 1:]), values)
    return holding(limits, np.where(accepts_zero, 0.0, values))
