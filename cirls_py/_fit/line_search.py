"""How far to go along a Newton step."""

from ..qp._core import Step
from .curvature import CurvatureSchedule
from .domain import Stepper
from .likelihood import Expansion
from .stopping import Progress

# Armijo's condition: the share of the fall promised by the slope that a step must achieve.
_SUFFICIENT = 1e-4
_SHORTEST = 1e-18
# A deviance this many times its usual size comes from means far above the data.
_FAR_ABOVE = 1e3
# The deviance is straight if steps barely shrink, and gain nearly all that their slope promises.
_SLOW_RATE, _STRAIGHT = 0.5, 0.9
# A longer step must add this share to the fall so far, or remove this share of what is left.
_GAINS = 0.3


def line_search(
    curvature: CurvatureSchedule, here: Expansion, step: Step, progress: Progress
) -> Expansion | None:
    """Shorten the step until the deviance falls; return None if it never does."""
    length, trial, keep = 1.0, step.point, curvature.can_keep(here, progress)
    while length > _SHORTEST:
        there = curvature.expand(trial, keep or length < 1)
        promised = 2 * length * progress.decrement
        if there.deviance <= here.deviance - _SUFFICIENT * promised + progress.noise:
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
    far = _FAR_ABOVE * stepper.likelihood.size < there.deviance < here.deviance / 2
    slow = progress.exact and (progress.rate or 0.0) > _SLOW_RATE
    straight = slow and here.deviance - there.deviance > _STRAIGHT * 2 * progress.decrement
    best, hessian = there, curvature.hessian
    for doublings in range(1, 31 if far or straight else 0):
        longer = hessian._replace(target=hessian.target * 2**doublings)
        further = curvature.expand(stepper.step(longer, here.params).point)
        gain = best.deviance - further.deviance
        if not gain > _GAINS * min(here.deviance - best.deviance, best.deviance):
            break
        best = further
    return None if best is there else best
