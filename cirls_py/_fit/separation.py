"""Tell a likelihood with no maximum from one whose maximum is on a distant bound.

In both, the weights of some rows vanish while Newton's step keeps its length, so the step's
curvature collapses beside the curvature at the start. The fit then drifts: it either follows the
drift to the bound that stops it, or ends with a direction in which the likelihood rises for ever.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from .._likelihoods.protocol import Expansion
from .._utils.typing import Array
from ..qp._core import Step
from .curvature import CurvatureSchedule
from .recession import empty_level_move, separation_direction
from .stepper import Stepper
from .stopping import Progress

# A step drifts when its curvature is under this share of that at the start.
_DRIFTING_CURVATURE = 1e-8
# Steps that shrink no faster than this suggest levels with no events, which give the rate 1 / e.
_SLOW_RATE = 0.2
# A drift moves a constraint's row if the cosine of their angle exceeds this.
_LEAST_COSINE = 1e-6
# Where the deviance is all rounding, jumps between two bounds could be accepted without end.
_MOST_JUMPS = 20


class SeparationWatch:
    """Follows one fit. `direction` is set once separation is proved.

    If it is only `suspected`, as after a drift or a very long step, the end point is examined.
    """

    def __init__(self, curvature: CurvatureSchedule, stepper: Stepper) -> None:
        self.curvature = curvature
        self.stepper = stepper
        self.identification = curvature.identification
        self.direction: Array | None = None
        self.ends_fit = False
        self.suspected = False
        self._drifting_steps = 0
        self._tried_empty_levels = False

    def follow(self, step: Step, here: Expansion, progress: Progress) -> Expansion | None:
        """Return a point much further along a drift, if there is one, or else set `ends_fit`."""
        at_start = self.identification.reference.root.dot(step.move)
        drifts = progress.decrement < _DRIFTING_CURVATURE * at_start.dot(at_start)
        slow = progress.exact and (progress.rate or 0.0) > _SLOW_RATE and not progress.is_last
        if (drifts or slow) and not self._tried_empty_levels:
            self._tried_empty_levels = True
            if ahead := self._jump_to_limits(here):
                return ahead
        if not drifts:
            return None
        if not self._drifting_steps:
            direction = self._direction(here.params)
            if direction is not None:
                self.direction = direction
                self.ends_fit = True
                return None
        self.suspected = True
        self._drifting_steps += 1
        if self._drifting_steps > _MOST_JUMPS:
            return None
        return self._jump_to_bound(step, here, progress.noise)

    def conclude(self, params: Array, certified: bool) -> Array | None:
        """Return the direction of separation, if any, for a fit that has ended here."""
        explained = certified or self.direction is not None
        if self.ends_fit or (explained and not self.suspected):
            return self.direction
        found = self._direction(params)
        return self.direction if found is None else found

    def _direction(self, params: Array) -> Array | None:
        return separation_direction(self.identification, self.stepper.polyhedron, params)

    def _jump_to_limits(self, here: Expansion) -> Expansion | None:
        """Move levels with no events to their limit at once, so that the rest can converge."""
        identification = self.identification
        move = empty_level_move(identification, self.stepper.polyhedron, here.params)
        if move is None:
            return None
        self.direction = move
        objective = identification.objective
        steadied = objective.on(objective.likelihood.steadied())
        self.curvature.identification = identification.carried_to(steadied)
        params = self.stepper.project(identification.reference, here.params + move, valid=True)
        return self.curvature.expand(params)

    def _jump_to_bound(self, step: Step, here: Expansion, noise: float) -> Expansion | None:
        """Extend the part of a step that moves only weightless rows to the first bound."""
        reference = self.identification.reference
        vanished = self.identification.vanished_directions(self.curvature.hessian)
        coordinates = (reference.root @ step.move) @ (reference.root @ vanished)
        drift = vanished @ coordinates

        rows = self.stepper.polyhedron.take(self.stepper.polyhedron.restricts)
        lengths = np.linalg.norm(solve_triangular(reference.root, rows.C.T, trans="T"), axis=0)
        rate = rows.C @ drift
        moving = np.abs(rate) > _LEAST_COSINE * np.linalg.norm(coordinates) * lengths
        slack = np.where(rate > 0, rows.ub, rows.lb) - rows.C @ here.params
        steps_to_bound = (slack[moving] / rate[moving]).min(initial=np.inf)
        if not 2 < steps_to_bound < np.inf:
            return None
        # A twin keeps the step's own multipliers, in case the jump is rejected.
        ahead = here.params + steps_to_bound * drift
        there = self.curvature.expand(self.stepper.twin().project(reference, ahead, valid=True))
        return there if there.deviance <= here.deviance + noise else None
