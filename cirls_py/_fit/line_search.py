"""How far to go along a Newton step."""

from math import log, sqrt

from .._likelihoods.protocol import Expansion
from ..qp._core import Step
from .curvature import CurvatureSchedule
from .hessian import HessianFactor
from .start import FAR_ABOVE
from .stepper import Stepper
from .stopping import Progress, predictor_error

# Armijo's condition: the share of the fall promised by the slope that a step must achieve.
_ARMIJO_SHARE = 1e-4
# In multiples of Newton's step.
_SHORTEST = 1e-18
_LONGEST = 1e9
# The deviance is straight if steps shrink no faster than the first of these, and gain the second
# share of what their slope promises.
_STRAIGHT_RATE = 0.5
_STRAIGHT_GAIN = 0.9
# A longer step must add this share to the fall so far, or remove this share of what is left.
_LEAST_DOUBLING_GAIN = 0.3
# The condition number of a barely identified fit.
_BARELY_IDENTIFIED = 1e7
# The share of the deviance that is worth a long move in such a fit.
_LEAST_LONG_MOVE_GAIN = 1e-7


def line_search(
    curvature: CurvatureSchedule, here: Expansion, step: Step, progress: Progress
) -> Expansion | None:
    """Shorten the step until the deviance falls; return None if it never does."""
    there = curvature.expand(step.point, curvature.can_keep(here, progress))
    # Only a whole step may hide its gain in rounding, as the last ones do.
    if here.deviance - there.deviance >= -progress.noise:
        return there
    length = 1.0
    while True:
        length /= 2 if there.deviance < 10 * here.deviance else 8
        if length <= _SHORTEST:
            return None
        there = curvature.expand(here.params + length * step.move, keep=True)
        promised = 2 * length * progress.decrement
        if here.deviance - there.deviance > _ARMIJO_SHARE * promised:
            return curvature.expand(there.params)


def lengthened(
    curvature: CurvatureSchedule,
    stepper: Stepper,
    here: Expansion,
    there: Expansion,
    progress: Progress,
) -> Expansion | None:
    """Double a step while that helps, in the two cases where Newton's is far too short.

    It descends an exponential one unit at a time, and a straight deviance at the pace of the floor
    under its weights.
    """
    usual = stepper.likelihood.size
    slow = progress.exact and (progress.rate or 0.0) > _STRAIGHT_RATE
    if FAR_ABOVE * usual < there.deviance < here.deviance / 2:
        # Going no further than where the exponential ends keeps a bounded deviance off its plateau.
        longest = log(here.deviance / usual) / log(here.deviance / there.deviance)
    elif slow and here.deviance - there.deviance > _STRAIGHT_GAIN * 2 * progress.decrement:
        longest = _LONGEST
    else:
        return None
    best = there
    length = 1.0
    while length < longest:
        length = min(2 * length, longest)
        # The same score, with the curvature divided by the length.
        root, target, cond = curvature.hessian
        longer = HessianFactor(root / sqrt(length), target * sqrt(length), cond)
        further = curvature.expand(stepper.step(longer, here.params).point)
        gain = best.deviance - further.deviance
        if not gain > _LEAST_DOUBLING_GAIN * min(here.deviance - best.deviance, best.deviance):
            break
        best = further
    return None if best is there else best


def past_the_ridge(
    curvature: CurvatureSchedule, stepper: Stepper, here: Expansion, progress: Progress
) -> Expansion | None:
    """Return a better point that the ridge on unidentified directions hides, if there is one.

    A constraint can tie such a direction to one that is barely identified. The score along the two
    is then too small to move against any ridge, yet a long enough move lowers the deviance.
    """
    identification = curvature.identification
    if not (identification.null.size and len(stepper.polyhedron)):
        return None
    if not curvature.hessian.cond > _BARELY_IDENTIFIED:
        return None
    hessian = identification.without_ridge().factor(here, observed=True, damped=False)
    move = stepper.twin().step(hessian, here.params).move
    to_beat = here.deviance * (1 - _LEAST_LONG_MOVE_GAIN) - progress.noise
    for length in (1, 1 / 4, 1 / 32):
        there = curvature.expand(here.params + length * move)
        rounding = 2 * predictor_error(identification.scale, there.params) * sqrt(here.deviance)
        if there.deviance + rounding < to_beat:
            return there
    return None
