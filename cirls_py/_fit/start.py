"""A feasible point with a finite deviance, from which a fit can start."""

import copy
from contextlib import suppress
from math import inf

import numpy as np

from .._utils.errors import InfeasibleError
from .._utils.linalg import damped
from .._utils.typing import Array
from .domain import Stepper
from .hessian import HessianFactor, Identification
from .likelihood import Curvature, Expansion

# A deviance this many times its usual size makes a poor start.
_FAR = 1e3
# Past this condition number, the rounding of a first step could carry a mean out of its domain.
_MODEST = 1e8
# Bounds on the linear predictor for a start whose mean overflows, which exp does past 709.
_LIMITS = (30.0, 100.0, 300.0, 700.0)


def starting_point(
    identification: Identification, stepper: Stepper, given: Array | None
) -> tuple[Expansion, int]:
    """Return the expansion at the start, and the steps spent on finding it."""
    likelihood, reference = identification.likelihood, identification.reference
    kind, zero = identification.kind, np.zeros(len(reference.target))
    if given is not None:
        here = likelihood.expand(stepper.project(reference, given), kind, observed=True)
        if here.deviance < inf:
            return here, 0
    if likelihood.derivatives.quadratic and kind is Curvature.GRAM:
        kind = Curvature.NONE  # the reference is its curvature everywhere
    if likelihood.derivatives.limited and reference.cond > _MODEST:
        reference = HessianFactor(*damped(reference.root, reference.target, _MODEST), _MODEST)
    first = stepper.step(reference, zero, valid=False).point
    here = likelihood.expand(first, kind, observed=True)
    # The constraints may call for a long move in an unidentified direction, and the ridge on it
    # would rather move the other coefficients.
    lighter = copy.copy(identification) if identification.null.size else None
    while lighter and not here.deviance < _FAR * likelihood.size and lighter.lighten_ridge():
        first = stepper.step(lighter.reference, zero, valid=False).point
        here = likelihood.expand(first, kind, observed=True)
    for limit in _LIMITS:
        if here.deviance < inf:
            break
        with suppress(InfeasibleError):
            first = _confined(stepper, limit).step(reference, zero, valid=False).point
            here = likelihood.expand(first, kind, observed=True)
    if here.deviance < inf:
        return here, 1
    raise ValueError(
        "The deviance is infinite at every starting point tried: the constraints or the "
        "offset force means far from the data. Check their units, or give start_params."
    )


def _confined(stepper: Stepper, limit: float) -> Stepper:
    """Return a stepper for which the link's domain ends at `limit` on either side."""
    likelihood = copy.copy(stepper.likelihood)
    likelihood.derivatives = derivatives = copy.copy(likelihood.derivatives)
    low, high = derivatives.domain
    derivatives.domain, derivatives.limited = (max(low, -limit), min(high, limit)), True
    return Stepper(likelihood, stepper.polyhedron, stepper.minimiser.backend)
