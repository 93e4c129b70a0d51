"""A feasible point with a finite deviance, from which a fit can start."""

import copy
from contextlib import suppress
from math import inf

import numpy as np

from .._likelihoods.protocol import Curvature, Expansion
from .._utils.errors import InfeasibleError
from .._utils.linalg import damped
from .._utils.typing import Array
from .hessian import HessianFactor, Identification
from .stepper import Stepper

# A deviance this many times its usual size comes from a fit far from the data.
FAR_ABOVE = 1e3
# Past this condition number, the rounding of a first step could carry it out of the domain.
_MODEST_CONDITION = 1e8
# Bounds on the linear predictor for a start whose mean overflows, which exp does past 709.
_PREDICTOR_LIMITS = (30.0, 100.0, 300.0, 700.0)


def starting_point(
    identification: Identification, stepper: Stepper, given: Array | None
) -> tuple[Expansion, int]:
    """Return the expansion at the start, and the steps spent on finding it."""
    objective = identification.objective
    for point in (given, objective.likelihood.start()):
        if point is not None:
            feasible = stepper.project(identification.reference, point)
            here = objective.expand(feasible, identification.kind, observed=True)
            if here.deviance < inf:
                return here, 0
    here = _first_step(identification, stepper)
    if here.deviance < inf:
        return here, 1
    if not objective.likelihood.limited and len(objective.likelihood.domain()):
        raise stepper.no_valid_point()  # the confined start had the domain's rows, and failed
    raise ValueError(
        "The deviance is infinite at every starting point tried: the constraints or the "
        "offset force means far from the data. Check their units, or give start_params."
    )


def _first_step(identification: Identification, stepper: Stepper) -> Expansion:
    """Minimise the expansion about the start, with more care if its end is far from the data."""
    objective = identification.objective
    likelihood = objective.likelihood
    kind = identification.kind
    if likelihood.quadratic and kind is Curvature.GRAM:
        kind = Curvature.NONE  # the reference is its curvature everywhere

    def after_step(stepper: Stepper, hessian: HessianFactor) -> Expansion:
        point = stepper.step(hessian, np.zeros(likelihood.width), valid=False).point
        return objective.expand(point, kind, observed=True)

    reference = identification.reference
    if likelihood.limited and reference.cond > _MODEST_CONDITION:
        root, target = damped(reference.root, reference.target, _MODEST_CONDITION)
        reference = HessianFactor(root, target, _MODEST_CONDITION)
    here = after_step(stepper, reference)

    if identification.null.size:
        # The constraints may call for a long move in an unidentified direction, and the ridge on
        # it would rather move the other coefficients.
        lighter = copy.copy(identification)
        while not here.deviance < FAR_ABOVE * likelihood.size and lighter.lighten_ridge():
            here = after_step(stepper, lighter.reference)

    for limit in _PREDICTOR_LIMITS:
        if here.deviance < inf:
            break
        backend = stepper.minimiser.backend
        confined = Stepper(
            likelihood.confined(limit), stepper.polyhedron, backend, stepper.absolute
        )
        with suppress(InfeasibleError):
            here = after_step(confined, reference)
    return here
