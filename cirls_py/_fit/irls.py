"""Constrained iteratively reweighted least squares, as Newton's method with a line search."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import Curvature, Expansion
from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._backends.registry import Backend, find_backend
from ..qp._core import UNSOLVABLE, Solution, Step
from .certificate import Witness, is_feasible, is_optimal
from .curvature import CurvatureSchedule
from .hessian import HessianFactor, Identification
from .line_search import lengthened, line_search, past_the_ridge
from .separation import SeparationWatch
from .start import starting_point
from .stepper import Stepper
from .stopping import Progress, StoppingRule

# BLAS keeps narrower factorisations on one thread anyway.
_THREADED_WIDTH = 32
# A pilot fit takes one row in this many, if that leaves enough rows, in all and by coefficient.
_PILOT_STRIDE = 17
_PILOT_ROWS = 2000
_PILOT_ROWS_PER_COEFFICIENT = 200
# The rise in its deviance, in dispersions for each coefficient, that chance can easily explain.
_CHANCE_RISE = 5
# The loop gives up when this many points that seemed final have failed the certificate.
_MOST_FAILURES = 5
# A condition number that has grown by this factor shows that some weights have vanished.
_CONDITION_GROWTH = 1e3
# Putting a point exactly on its bounds may raise the deviance by this share.
_SETTLING_RISE = 1e-6


class Options(NamedTuple):
    backend: Backend = find_backend("hinge")
    maxiter: int = 100
    tol: float = 1e-8
    trace: bool = False
    seed: int = 0  # of the folds, if a penalty's weight is cross-validated


DEFAULT_OPTIONS = Options()


class Iterate(NamedTuple):
    params: Array
    deviance: float


@dataclass(frozen=True, eq=False)
class Fit:
    """Where the loop ended: at a feasible point, which is optimal if it `converged`.

    `deviance` includes any penalty. `separation_direction` is one in which the likelihood rises
    for ever, if one was found, and `on_edge` counts the observations on the edge of the domain.
    `fallback` says why the chosen solver was replaced, if it was.
    """

    solution: Solution
    deviance: float
    identification: Identification
    hessian: HessianFactor
    converged: bool
    iterations: int
    history: list[Iterate]
    separation_direction: Array | None
    on_edge: int
    fallback: str | None
    polyhedron: Polyhedron

    @property
    def params(self) -> Array:
        return self.solution.x

    @property
    def objective(self) -> Penalised:
        return self.identification.objective

    @property
    def held_rows(self) -> Array:
        """The constraints that bind, and the rows of an absolute penalty that are zero."""
        binding = self.polyhedron.C[self.solution.active]
        absolute = self.objective.absolute
        if absolute is None:
            return binding
        return np.concatenate([binding, absolute.zero_rows(self.params)])


def fit(
    objective: Penalised,
    polyhedron: Polyhedron,
    options: Options = DEFAULT_OPTIONS,
    start: Array | Fit | None = None,
) -> Fit:
    """Minimise the penalised deviance over the polyhedron.

    `start` may be a fit that differs only in its absolute penalty, whose curvature is then kept.
    """
    wide = objective.likelihood.width >= _THREADED_WIDTH
    threads = one_thread_pool() if wide else nullcontext()
    with threads, np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return _Newton(objective, polyhedron, options, start).run()


class _Start(NamedTuple):
    """The first point, a curvature for its step, and the steps that finding it took."""

    identification: Identification
    hessian: HessianFactor
    point: Expansion
    steps: int


class _Newton:
    """One fit. `here` is the present point, which is always feasible."""

    def __init__(
        self,
        objective: Penalised,
        polyhedron: Polyhedron,
        options: Options,
        given: Array | Fit | None,
    ) -> None:
        self.objective = objective
        self.options = options
        self.stepper = Stepper(
            objective.likelihood, polyhedron, options.backend, objective.absolute
        )
        if isinstance(given, Fit):
            start = self._continued(given)
        else:
            start = self._pilot_start(given) or self._plain_start(given)
        self.identification = start.identification
        self.iterations = min(start.steps, options.maxiter)
        self.curvature = CurvatureSchedule(self.identification, start.hessian)
        self.stopping = StoppingRule(self.identification, options.tol)
        self.separation = SeparationWatch(self.curvature, self.stepper)
        self.history: list[Iterate] = []
        self.certified: Solution | None = None
        self._failures = 0
        self._move_to(start.point)

    def run(self) -> Fit:
        while self.iterations < self.options.maxiter and self._failures < _MOST_FAILURES:
            self.iterations += 1
            hessian = self.curvature.factor(self.here)
            step = self.stepper.step(hessian, self.here.params)
            progress = self.stopping.measure(step, self.here, hessian)
            if ahead := self.separation.follow(step, self.here, progress):
                self._move_to(ahead, restart=True)
                continue
            if self.separation.ends_fit:
                break
            is_last = self._is_last(step, progress)
            if self.separation.direction is not None:
                # There is no optimum to certify, but the other coefficients still converge.
                if not self._descend(step, progress) or is_last:
                    break
            elif not is_last and self._descend(step, progress):
                continue
            elif self._certify(step, progress):
                break
        return self._finish()

    def _plain_start(self, given: Array | None) -> _Start:
        identification = Identification(self.objective, self.stepper.polyhedron)
        point, steps = starting_point(identification, self.stepper, given)
        return _Start(identification, identification.reference, point, steps)

    def _continued(self, earlier: Fit) -> _Start:
        if not earlier.converged or self.objective.likelihood.limited:
            return self._plain_start(earlier.params)
        identification = earlier.identification.carried_to(self.objective)
        point = self.objective.expand(earlier.params, Curvature.NONE)
        return _Start(identification, earlier.hessian, point, 0)

    def _pilot_start(self, given: Array | None) -> _Start | None:
        """Fit a subsample of tall data, for a start and a curvature that save full passes."""
        likelihood = self.objective.likelihood
        wanted_rows = _PILOT_ROWS_PER_COEFFICIENT * likelihood.width
        if likelihood.count < _PILOT_STRIDE * max(wanted_rows, _PILOT_ROWS):
            return None
        if likelihood.quadratic or likelihood.limited or self.objective.penalty is not None:
            return None
        sample = likelihood.subsample(_PILOT_STRIDE)
        if sample is None or sample.count < wanted_rows / 2:
            return None
        rough = self.options._replace(maxiter=12, tol=1e4, trace=False)
        absolute = self.objective.absolute
        if absolute is not None:
            absolute = absolute.times(sample.size / likelihood.size)
        pilot = fit(Penalised(sample, absolute=absolute), self.stepper.polyhedron, rough, given)
        identification = pilot.identification
        if not pilot.converged or identification.kind is Curvature.QR or identification.null.size:
            return None

        # A start that the subsample cannot tell from its own optimum is the nearer to the whole's.
        first = pilot.history[0]
        by_chance = pilot.deviance * (1 + _CHANCE_RISE * likelihood.width / sample.count)
        if given is not None and first.deviance < by_chance:
            point = self.objective.expand(first.params, Curvature.GRAM, observed=True)
        else:
            point = self.objective.expand(pilot.params, Curvature.NONE)
        if point.deviance == inf:
            return None
        self.stepper.minimiser.fallback = pilot.fallback
        root = pilot.hessian.root * sqrt(likelihood.size / sample.size)
        hessian = pilot.hessian._replace(root=root)
        return _Start(identification.carried_to(self.objective), hessian, point, 0)

    def _is_last(self, step: Step, progress: Progress) -> bool:
        lightened = self.curvature.lighten_ridge(step, self.here, progress)
        return progress.is_last and not (lightened or self.stepper.held_back)

    def _descend(self, step: Step, progress: Progress) -> bool:
        """Move along the step; return False if even an exact one leads no lower."""
        there = line_search(self.curvature, self.here, step, progress)
        if there is None:
            if progress.exact:
                return False
            self._move_to(self.curvature.expand(self.here.params), restart=True)
            return True
        further = lengthened(self.curvature, self.stepper, self.here, there, progress)
        if further is not None:
            self.separation.suspected = True
            there = further
        self._move_to(there)
        return True

    def _move_to(self, point: Expansion, restart: bool = False) -> None:
        self.here = point
        self.history.append(Iterate(point.params, point.deviance))
        if restart:
            self.stopping.restart()
        if self.options.trace:
            print(f"Iteration {self.iterations}: deviance {point.deviance:.10g}")

    def _certify(self, step: Step, progress: Progress) -> bool:
        """Test the end of a step that seems the last; if it fails, go on with more care."""
        if further := past_the_ridge(self.curvature, self.stepper, self.here, progress):
            self.separation.suspected = True
            self._move_to(further, restart=True)
            return False
        scale = self.identification.scale
        solution = self.stepper.settled(step.point, scale)
        there = self.objective.expand(solution.x, Curvature.NONE)
        allowed = self.stopping.certifiable(self.here)
        if self._may_settle_at(there, progress.noise + allowed):
            self.here = there
            rows, lagrange = self.stepper.multipliers()
            witness = Witness(rows, lagrange, there)
            if self.objective.absolute is not None:
                subgradient = self.stepper.subgradient()
                witness = witness.with_subgradient(self.objective.absolute, subgradient)
            if is_optimal(witness, self.curvature.hessian, allowed, scale):
                self.certified = solution
                self._move_to(there)
                return True
        self._failures += 1
        self.stepper.minimiser.careful = True
        self._move_to(self.curvature.expand(self.here.params), restart=True)
        return False

    def _may_settle_at(self, there: Expansion, allowed_rise: float) -> bool:
        if there.deviance <= self.here.deviance * (1 + _SETTLING_RISE) + allowed_rise:
            return True
        # A point that was slightly outside its bounds can have a lower deviance than any inside.
        # A large rise is a step that rounding has ruined, and would loosen the certificate too.
        size = self.objective.likelihood.size
        is_modest = there.deviance <= 2 * self.here.deviance + _SETTLING_RISE * size
        return is_modest and not self.stepper.polyhedron.contains(self.here.params)

    def _finish(self) -> Fit:
        stepper = self.stepper
        identification = self.identification
        if self.curvature.hessian.cond > _CONDITION_GROWTH * identification.reference.cond:
            self.separation.suspected = True
        solution = self.certified
        direction = self.separation.conclude(self.here.params, solution is not None)
        if solution is None:
            # The active set must describe the point returned, not a step that was not taken.
            params = stepper.project(identification.reference, self.here.params, valid=True)
            solution = stepper.settled(params, identification.scale)
        on_edge = self.objective.likelihood.edge_counts(solution.x)
        if on_edge.infinite:
            # Either the constraints exclude the domain, or vast coefficients rounded a row out.
            if len(self.history) == 1:
                raise stepper.no_valid_point()
            del self.history[-1]
            self.here = self.curvature.expand(self.history[-1].params)
            self.certified = None
            return self._finish()
        if not is_feasible(stepper.polyhedron, solution.x, identification.scale):
            raise ConstraintError(UNSOLVABLE)
        return Fit(
            solution=solution,
            deviance=self.here.deviance,
            identification=identification,
            hessian=self.curvature.hessian,
            converged=self.certified is not None and direction is None,
            iterations=self.iterations,
            history=self.history,
            separation_direction=direction,
            on_edge=on_edge.finite,
            fallback=stepper.minimiser.fallback,
            polyhedron=stepper.polyhedron,
        )
