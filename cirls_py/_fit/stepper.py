"""The constrained Newton step, which also keeps to a likelihood's limited domain.

Such a domain is a polyhedron with a row for each observation. Only the few rows that a step would
cross are added to the programme, as cutting planes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._likelihoods.protocol import DomainRows, Likelihood
from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError, InfeasibleError
from .._utils.typing import Array
from ..qp._absolute import AbsoluteMinimiser, AbsoluteSum
from ..qp._backends.registry import Backend, find_backend
from ..qp._core import Minimiser, Solution, Step
from .hessian import HessianFactor

_MOST_ROUNDS = 100
# Where the cuts leave no point, their margins shrink by this factor, and below the next vanish.
_MARGIN_SHRINKAGE = 1e-3
_LEAST_MARGIN = 1e-8


class Stepper:
    """Takes the steps of one fit. `held_back` says whether the domain shortened the last one."""

    def __init__(
        self,
        likelihood: Likelihood,
        polyhedron: Polyhedron,
        backend: Backend,
        absolute: AbsoluteSum | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.polyhedron = polyhedron
        self.absolute = absolute
        if absolute is None:
            self.minimiser = Minimiser(polyhedron, backend)
        else:
            self.minimiser = AbsoluteMinimiser(polyhedron, backend, absolute)
        self.held_back = False
        self._last = self.minimiser
        self._cuts: DomainRows | None = None

    def step(self, hessian: HessianFactor, params: Array, valid: bool = True) -> Step:
        """Step from `params`, which need not be `valid`, that is, in the domain."""
        step = self.minimiser.step(hessian.root, hessian.target, params, hessian.cond)
        self._last = self.minimiser
        self._cuts = None
        self.held_back = False
        if not self.likelihood.limited:
            return step
        share = 1.0
        for _ in range(_MOST_ROUNDS):
            crossed = self.likelihood.domain_rows(params if valid else None, step.point, share)
            cuts = self._with_cuts(crossed)
            if cuts is None:
                break
            step, share = self._step_within(cuts, share, hessian, params)
            self._cuts = cuts
            binds = self._last.lagrange()[len(self.polyhedron) :] > 0
            closes_half_the_gap = cuts.normal @ step.move < -cuts.gap / 2
            self.held_back = bool((binds & closes_half_the_gap & ~cuts.on_edge).any())
        return step

    def project(self, metric: HessianFactor, params: Array, valid: bool = False) -> Array:
        """Return the nearest feasible point in the domain."""
        if self.absolute is not None:
            unpenalised = Stepper(self.likelihood, self.polyhedron, self.minimiser.backend)
            point = unpenalised.project(metric, params, valid)
            self._last = unpenalised._last
            return point
        return self.step(metric._replace(target=np.zeros(len(params))), params, valid).point

    def twin(self) -> Stepper:
        """Return a stepper whose steps leave this one's multipliers as they are."""
        return Stepper(self.likelihood, self.polyhedron, find_backend("hinge"), self.absolute)

    def settled(self, params: Array, scale: Array) -> Solution:
        """Describe the end of the last step, in the user's rows alone."""
        return self._last.settled(params, scale, len(self.polyhedron))

    def multipliers(self) -> tuple[Polyhedron, Array]:
        """Return the rows of the last step, cuts included, and their multipliers."""
        rows = self._last.polyhedron
        if self._cuts is not None:
            # A cut that stops short of the edge counts from the edge itself.
            bounds = self._cuts.edge + np.where(self._cuts.on_edge, self._cuts.margin, 0.0)
            rows = replace(rows, lb=np.concatenate([self.polyhedron.lb, bounds]))
        return rows, self._last.lagrange()

    def subgradient(self) -> Array:
        """Return the slope that the last step gave each row of the absolute penalty."""
        assert isinstance(self._last, AbsoluteMinimiser)
        return self._last.subgradient

    def no_valid_point(self) -> InfeasibleError:
        return InfeasibleError(self.likelihood.why_no_valid_point())

    def _with_cuts(self, crossed: DomainRows) -> DomainRows | None:
        """Return the cuts so far and these, or None if none is new.

        A row that is already cut and still crossed is so by the rounding of its predictor.
        """
        if self._cuts is None:
            return crossed if len(crossed.depth) else None
        known = {(row.tobytes(), edge) for row, edge in zip(self._cuts.normal, self._cuts.edge)}
        new = [
            (row.tobytes(), edge) not in known for row, edge in zip(crossed.normal, crossed.edge)
        ]
        return self._cuts.stack(crossed.take(np.array(new))) if any(new) else None

    def _step_within(
        self, cuts: DomainRows, share: float, hessian: HessianFactor, params: Array
    ) -> tuple[Step, float]:
        """Return the step under the cuts, and the share of their margins that it could keep."""
        start = np.zeros(len(self.polyhedron) + len(cuts.edge))
        earlier = self._last.lagrange()
        start[: len(earlier)] = earlier
        while True:
            rows = Polyhedron(cuts.normal, cuts.edge + share * cuts.margin, cuts.edge + np.inf)
            try:
                minimiser = self.minimiser.over(self.polyhedron.stack(rows), start)
                step = minimiser.step(hessian.root, hessian.target, params, hessian.cond)
            except ConstraintError:
                if not share:
                    raise self.no_valid_point() from None
                share = share * _MARGIN_SHRINKAGE if share > _LEAST_MARGIN else 0.0
            else:
                self._last = minimiser
                self.minimiser.fallback = minimiser.fallback
                return step, share
