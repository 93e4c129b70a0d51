"""Tell a likelihood with no maximum from one whose maximum is on a distant bound.

In both, the weights of some rows vanish while Newton's step keeps its length, so the step's
curvature collapses beside the curvature at the start. The fit then drifts: it either follows the
drift to the bound that stops it, or ends with a direction in which the likelihood rises for ever.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from .._likelihoods.glm.family import FamilyDerivatives
from .._utils.typing import Array
from ..qp._core import Step
from .curvature import CurvatureSchedule
from .domain import Stepper
from .likelihood import Expansion
from .recession import empty_level_move, separation_direction
from .stopping import Progress

# A step drifts when its curvature is under this share of that at the start.
_COLLAPSED = 1e-8
# Steps that shrink no faster than this suggest levels with no events, which give the rate 1 / e.
_SLOW_RATE = 0.2
# Where the deviance is all rounding, landings could otherwise go back and forth.
_MOST_LANDINGS = 20
# The share of its starting weight that a separated row keeps, so that the curvature stays regular.
_KEPT_WEIGHT = 1e-3


class SeparationWatch:
    """Follows one fit. `direction` is set once separation is proved.

    If it is only `suspected`, as after a drift or a very long step, the end point is examined.
    """

    def __init__(self, curvature: CurvatureSchedule, stepper: Stepper) -> None:
        self.curvature, self.stepper = curvature, stepper
        self.identification = curvature.identification
        self.direction: Array | None = None
        self._landings = 0
        self.ends_fit = self.suspected = self._drifted = self._levels_tried = False

    def follow(self, step: Step, here: Expansion, progress: Progress) -> Expansion | None:
        """Return a point much further along a drift, if there is one, or else set `ends_fit`."""
        at_start = self.identification.reference.root.dot(step.move)
        drifts = progress.decrement < _COLLAPSED * at_start.dot(at_start)
        slow = progress.exact and (progress.rate or 0.0) > _SLOW_RATE and not progress.is_last
        if (
            (drifts or slow)
            and not self._levels_tried
            and (ahead := self._leave_empty_levels(here))
        ):
            return ahead
        if not drifts:
            return None
        if not self._drifted and (direction := self._direction(here.params)) is not None:
            self.direction, self.ends_fit = direction, True
            return None
        self._drifted = self.suspected = True
        self._landings += 1
        return (
            self._land_on_bound(step, here, progress.noise)
            if self._landings <= _MOST_LANDINGS
            else None
        )

    def conclude(self, params: Array, certified: bool) -> Array | None:
        """Return the direction of separation, if any, for a fit that has ended here."""
        if not self.ends_fit and (self.suspected or not (certified or self.direction is not None)):
            found = self._direction(params)
            return self.direction if found is None else found
        return self.direction

    def _direction(self, params: Array) -> Array | None:
        return separation_direction(self.identification, self.stepper.polyhedron, params)

    def _leave_empty_levels(self, here: Expansion) -> Expansion | None:
        """Move levels with no events to their limit at once, so that the rest can converge."""
        self._levels_tried, identification = True, self.identification
        move = empty_level_move(identification, self.stepper.polyhedron, here.params)
        if move is None:
            return None
        self.direction = move
        steadied = identification.likelihood.reweighted(_keeping_weight)
        self.curvature.identification = identification.enlarged(steadied)
        params = self.stepper.project(identification.reference, here.params + move, valid=True)
        return self.curvature.expand(params)

    def _land_on_bound(self, step: Step, here: Expansion, noise: float) -> Expansion | None:
        """Extend the part of a step that moves only weightless rows to the first bound."""
        reference, polyhedron = self.identification.reference, self.stepper.polyhedron
        relative = solve_triangular(reference.root, self.curvature.hessian.root.T, trans="T").T
        _, sizes, directions = np.linalg.svd(relative)
        flat = directions[sizes**2 < 1e3 * _COLLAPSED].T
        whitened = flat @ ((reference.root @ step.move) @ flat)
        drift = solve_triangular(reference.root, whitened)
        rows = polyhedron.take(polyhedron.restricts)
        length = np.linalg.norm(solve_triangular(reference.root, rows.C.T, trans="T"), axis=0)
        rate = rows.C @ drift
        moving = np.abs(rate) > 1e-6 * np.linalg.norm(whitened) * length
        ahead = np.where(rate > 0, rows.ub, rows.lb) - rows.C @ here.params
        reach = (ahead[moving] / rate[moving]).min(initial=np.inf)
        if not 2 < reach < np.inf:
            return None
        # The step's own multipliers must outlast a landing that is not taken.
        landing = self.stepper.twin().project(reference, here.params + reach * drift, valid=True)
        there = self.curvature.expand(landing)
        return there if there.deviance <= here.deviance + noise else None


def _keeping_weight(
    derivatives: FamilyDerivatives, y: Array, eta: Array, start: Array, weight: Array
) -> Array:
    first = derivatives.terms(y, start, None, False)[2]
    assert first is not None
    return np.where(np.abs(weight) < _COLLAPSED * first, _KEPT_WEIGHT * first, weight)
