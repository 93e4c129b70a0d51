"""When a step is short enough to be the last. Every test is free of units."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from .._utils.linalg import EPS
from .._utils.typing import Array
from ..qp._core import Step
from .certificate import MOST_HIDDEN
from .hessian import HessianFactor, Identification
from .likelihood import Curvature, Expansion

# The relative rounding error of a sum over the rows.
_ROUNDING = 1e-14
# Steps miss their bounds slightly, which changes the deviance by this share of what they hold back.
_PRESSED = 1e-10
# In multiples of `tol`: the longest last step, and the longest that may be predicted to follow it.
_LAST, _NEXT = 1e3, 1e-6
# A smaller `tol` lengthens the fit, but asks no more of the certificate.
_CERTIFIED_TOL = 1e-8


class Progress(NamedTuple):
    """What a step promises.

    Attributes
    ----------
    decrement : float
        Its squared length in standard errors, times the dispersion.
    rate : float or None
        The ratio of that to the step before, at most 1.
    noise : float
        The change in deviance that rounding alone can produce.
    exact : bool
        Whether it rests on the curvature at its own starting point.
    """

    decrement: float
    rate: float | None
    noise: float
    exact: bool
    is_last: bool


def predictor_rounding(scale: Array, params: Array) -> float:
    """Return the weighted length of the rounding error in the linear predictor."""
    return 2 * EPS * float(scale.dot(np.abs(params)))


class StoppingRule:
    def __init__(self, identification: Identification, tol: float) -> None:
        self.likelihood, self.scale = identification.likelihood, identification.scale
        self.tol, self._previous = tol, 0.0

    def restart(self) -> None:
        """Forget the last step, after a move that was not Newton's."""
        self._previous = 0.0

    def measure(self, step: Step, here: Expansion, hessian: HessianFactor) -> Progress:
        likelihood, deviance = self.likelihood, here.deviance
        decrement = float(step.whitened.dot(step.whitened))
        rate = min(decrement / self._previous, 1.0) if self._previous else None
        self._previous, fresh = decrement, here.kind is not Curvature.NONE
        exact = fresh or likelihood.derivatives.quadratic
        self._blur = blur = predictor_rounding(self.scale, here.params)
        noise = _ROUNDING * (likelihood.size + deviance) + blur * (blur + 2 * sqrt(deviance))
        noise += _PRESSED * min(hessian.target.dot(hessian.target), deviance)

        allowed, shrink = self.tol * deviance / likelihood.count, 1.0 if rate is None else rate
        # With the exact curvature of a canonical link, the rate squares.
        coming = decrement * shrink ** (1 + (fresh and likelihood.derivatives.canonical))
        short = decrement <= _LAST * allowed and coming <= _NEXT * allowed
        # Steps that are all rounding stop shrinking.
        floor = noise + (8 * EPS * hessian.cond) ** 2 * deviance
        stalled = exact and decrement <= floor and rate is not None and rate > 0.9
        is_last = short or stalled or decrement <= EPS**2 * 16 * likelihood.size
        return Progress(decrement, rate, noise, exact, is_last)

    def certifiable(self, here: Expansion) -> float:
        """Return the fall in deviance that may remain at a point that counts as optimal."""
        likelihood = self.likelihood
        # Only a sum of squares is free of the terms that cancel in other deviances.
        resolution = EPS**2 * 1e4 if likelihood.derivatives.quadratic else _ROUNDING
        allowed = max(self.tol, _CERTIFIED_TOL) * here.deviance / likelihood.count
        blur = min(self._blur**2, MOST_HIDDEN * (here.deviance + MOST_HIDDEN * likelihood.size))
        return allowed + resolution * likelihood.size + blur
