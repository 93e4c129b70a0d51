"""A feasible point with a finite deviance, from which a fit can start."""

from math import inf

import numpy as np

from .._utils.typing import Array
from .domain import Stepper
from .hessian import Identification
from .likelihood import Curvature, Expansion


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
    first = params = stepper.step(reference, zero, valid=False).point
    for halvings in range(1, 60):
        if (here := likelihood.expand(params, kind, observed=True)).deviance < inf:
            return here, 1
        modest = stepper.project(reference, zero)
        params = modest + (first - modest) / 2**halvings
    raise ValueError(
        "The deviance is infinite at every starting point tried: the constraints or the "
        "offset force means far from the data. Check their units, or give start_params."
    )
