"""How far to go along a Newton step."""

from math import log, sqrt

from ..qp._core import Step
from .curvature import CurvatureSchedule
from .domain import Stepper
from .likelihood import Expansion
from .stopping import Progress, predictor_rounding

# Armijo's condition: the share of the fall promised by the slope that a step must achieve.
_SUFFICIENT = 1e-4
_SHORTEST, _LONGEST = 1e-18, 1e9
# A deviance this many times its usual size comes from means far above the data.
_FAR_ABOVE = 1e3
# The deviance is straight if steps barely shrink, and gain nearly all that their slope promises.
_SLOW_RATE, _STRAIGHT = 0.5, 0.9
# A longer step must add this share to the fall so far, or remove this share of what is left.
_GAINS = 0.3
# The condition number of a barely identified fit, and the share of the deviance worth a long move.
_BARELY, _WORTH = 1e7, 1e-7


def line_search(
    curvature: CurvatureSchedule, here: Expansion, step: Step, progress: Progress
) -> Expansion | None:
    """Shorten the step until the deviance falls; return None if it never does."""
    length, trial, keep = 1.0, step.point, curvature.can_keep(here, progress)
    while length > _SHORTEST:
        there = curvature.expand(trial, keep or length < 1)
        # Only a whole step may hide its gain in rounding, as the last ones do.
        promised = 2 * length * progress.decrement
        fall = here.deviance - there.deviance
        if fall > _SUFFICIENT * promised or (length == 1 and fall >= -progress.noise):
            return there if length == 1 else curvature.expand(trial)
        length /= 2 if there.deviance < 10 * here.deviance else 8
        trial = here.params + length * step.move
    return None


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
    far = _FAR_ABOVE * usual < there.deviance < here.deviance / 2
    slow = progress.exact and (progress.rate or 0.0) > _SLOW_RATE
    if not (far or (slow and here.deviance - there.deviance > _STRAIGHT * 2 * progress.decrement)):
        return None
    # Going no further than where the exponential ends keeps a bounded deviance off its plateau.
    longest = log(here.deviance / usual) / log(here.deviance / there.deviance) if far else _LONGEST
    best, hessian, length = there, curvature.hessian, 1.0
    while length < longest:
        length = min(2 * length, longest)
        longer = hessian._replace(target=hessian.target * length)
        further = curvature.expand(stepper.step(longer, here.params).point)
        gain = best.deviance - further.deviance
        if not gain > _GAINS * min(here.deviance - best.deviance, best.deviance):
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
    if not (
        identification.null.size and curvature.hessian.cond > _BARELY and len(stepper.polyhedron)
    ):
        return None
    hessian = identification.without_ridge().factor(here, observed=True, damped=False)
    move = stepper.twin().step(hessian, here.params).move
    for length in (1, 1 / 4, 1 / 32):
        there = curvature.expand(here.params + length * move)
        blur = predictor_rounding(identification.scale, there.params)
        if (
            there.deviance + 2 * blur * sqrt(here.deviance)
            < here.deviance * (1 - _WORTH) - progress.noise
        ):
            return there
    return None
