"""When a step is short enough to be the last. Every test is free of units."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from .._likelihoods.protocol import Curvature, Expansion
from .._utils.linalg import EPS
from .._utils.typing import Array
from ..qp._core import Step
from .certificate import MOST_HIDDEN
from .hessian import HessianFactor, Identification

# The relative rounding error of a sum over the rows.
_SUM_ERROR = 1e-14
# That of a sum of squares near zero, which has no terms that cancel.
_SQUARES_ERROR = 1e4 * EPS**2
# Steps miss their bounds slightly, which changes the deviance by this share of what they hold back.
_BOUND_ERROR = 1e-10
# In multiples of `tol`: the longest last step, and the longest that may be predicted to follow it.
_LONGEST_LAST = 1e3
_LONGEST_NEXT = 1e-6
# Steps that are all rounding shrink no faster than this.
_STALLED_RATE = 0.9
# A smaller `tol` lengthens the fit, but asks no more of the certificate.
_CERTIFIED_TOL = 1e-8


class Progress(NamedTuple):
    """What a step promises.

    Attributes
    ----------
    decrement : float
        The Newton decrement: the step's squared length in standard errors, times the dispersion.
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


def predictor_error(scale: Array, params: Array) -> float:
    """Return the weighted length of the rounding error in the linear predictor."""
    return 2 * EPS * float(scale.dot(np.abs(params)))


class StoppingRule:
    """Follows the steps of one fit."""

    def __init__(self, identification: Identification, tol: float) -> None:
        self.likelihood = identification.objective.likelihood
        self.scale = identification.scale
        self.tol = tol
        self._last_decrement = 0.0
        self._predictor_error = 0.0

    def restart(self) -> None:
        """Forget the last step, after a move that was not Newton's."""
        self._last_decrement = 0.0

    def measure(self, step: Step, here: Expansion, hessian: HessianFactor) -> Progress:
        likelihood = self.likelihood
        decrement = float(step.whitened.dot(step.whitened))
        rate = min(decrement / self._last_decrement, 1.0) if self._last_decrement else None
        self._last_decrement = decrement
        fresh = here.kind is not Curvature.NONE
        exact = fresh or likelihood.quadratic
        noise = self._noise(here, hessian)

        next_decrement = decrement
        if rate is not None:
            # With the exact Hessian, Newton's method converges quadratically.
            next_decrement *= rate**2 if fresh and likelihood.canonical else rate
        allowed = self.tol * here.deviance / likelihood.count
        short = decrement <= _LONGEST_LAST * allowed and next_decrement <= _LONGEST_NEXT * allowed

        all_rounding = decrement <= noise + (8 * EPS * hessian.cond) ** 2 * here.deviance
        stalled = exact and all_rounding and rate is not None and rate > _STALLED_RATE
        vanished = decrement <= 16 * EPS**2 * likelihood.size
        return Progress(decrement, rate, noise, exact, short or stalled or vanished)

    def certifiable(self, here: Expansion) -> float:
        """Return the fall in deviance that may remain at a point that counts as optimal."""
        likelihood = self.likelihood
        allowed = max(self.tol, _CERTIFIED_TOL) * here.deviance / likelihood.count
        in_sum = (_SQUARES_ERROR if likelihood.quadratic else _SUM_ERROR) * likelihood.size
        most_hidden = MOST_HIDDEN * (here.deviance + MOST_HIDDEN * likelihood.size)
        return allowed + in_sum + min(self._predictor_error**2, most_hidden)

    def _noise(self, here: Expansion, hessian: HessianFactor) -> float:
        error = predictor_error(self.scale, here.params)
        self._predictor_error = error
        in_sum = _SUM_ERROR * (self.likelihood.size + here.deviance)
        in_predictor = error * (error + 2 * sqrt(here.deviance))
        at_bounds = _BOUND_ERROR * min(hessian.target.dot(hessian.target), here.deviance)
        return in_sum + in_predictor + at_bounds
