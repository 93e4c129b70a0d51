"""Constrained iteratively reweighted least squares, as Newton's method with a line search."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._backends.registry import Backend
from ..qp._core import UNSOLVABLE, Solution, Step
from .certificate import is_feasible, is_optimal
from .curvature import CurvatureSchedule
from .domain import Stepper, edge_counts
from .hessian import HessianFactor, Identification
from .likelihood import Curvature, Expansion, Likelihood
from .line_search import lengthened, line_search, past_the_ridge
from .separation import SeparationWatch
from .start import starting_point
from .stopping import Progress, StoppingRule

# BLAS keeps narrower factorisations on one thread anyway.
_THREADED_WIDTH = 32
# A pilot fit takes one row in this many, if that leaves enough rows for each coefficient.
_STRIDE, _ROWS_PER_COEFFICIENT = 17, 200
# The rise in its deviance, in dispersions for each coefficient, that chance can easily explain.
_PLAUSIBLE = 5
# The loop gives up when this many points that seemed final have failed the certificate.
_MOST_FAILURES = 5
# A condition number that has grown by this factor shows that some weights have vanished.
_VANISHED = 1e3
# Putting a point exactly on its bounds may raise the deviance by this share.
_SETTLING = 1e-6


class Options(NamedTuple):
    backend: Backend
    maxiter: int = 100
    tol: float = 1e-8
    trace: bool = False


@dataclass(frozen=True, eq=False)
class Fit:
    """Where the loop ended: at a feasible point, which is optimal if it `converged`.

    `deviance` includes any penalty. `separation_direction` is one in which the likelihood rises
    for ever, if one was found, and `on_edge` counts the means on the edge of the link's domain.
    """

    solution: Solution
    deviance: float
    identification: Identification
    hessian: HessianFactor
    converged: bool
    iterations: int
    history: list[tuple[Array, float]]
    separation_direction: Array | None
    on_edge: int
    fallback: str | None

    @property
    def params(self) -> Array:
        return self.solution.x


def fit(
    likelihood: Likelihood, polyhedron: Polyhedron, options: Options, start: Array | None = None
) -> Fit:
    """Minimise the penalised deviance over the polyhedron."""
    threads = one_thread_pool() if likelihood.source.width >= _THREADED_WIDTH else nullcontext()
    with threads, np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return _Newton(likelihood, polyhedron, options, start).run()


class _Newton:
    """One fit. `here` is the present point, which is always feasible."""

    def __init__(
        self, likelihood: Likelihood, polyhedron: Polyhedron, options: Options, start: Array | None
    ) -> None:
        self.options, self.stepper = options, Stepper(likelihood, polyhedron, options.backend)
        if found := _pilot_start(likelihood, polyhedron, options, start):
            self.identification, hessian, self.here, self.stepper.minimiser.fallback = found
            self.iterations = 0
        else:
            self.identification = Identification(likelihood, polyhedron)
            self.here, steps = starting_point(self.identification, self.stepper, start)
            hessian, self.iterations = self.identification.reference, min(steps, options.maxiter)
        self.curvature = CurvatureSchedule(self.identification, hessian)
        self.stopping = StoppingRule(self.identification, options.tol)
        self.separation = SeparationWatch(self.curvature, self.stepper)
        self.history: list[tuple[Array, float]] = []
        self.certified: Solution | None = None
        self._failures = 0
        self._move_to(self.here)

    def run(self) -> Fit:
        while self.iterations < self.options.maxiter and self._failures < _MOST_FAILURES:
            self.iterations += 1
            hessian = self.curvature.factor(self.here)
            step = self.stepper.step(hessian, self.here.params)
            progress = self.stopping.measure(step, self.here, hessian)
            if ahead := self.separation.follow(step, self.here, progress):
                self._move_to(ahead, restart=True)
            elif self.separation.ends_fit:
                break
            elif not self._is_last(step, progress) and self._descend(step, progress):
                continue
            elif self.separation.direction is not None or self._certify(step, progress):
                break
        return self._finish()

    def _is_last(self, step: Step, progress: Progress) -> bool:
        lightened = self.curvature.lighten_ridge(step, self.here, progress)
        return progress.is_last and not (lightened or self.stepper.held_back)

    def _descend(self, step: Step, progress: Progress) -> bool:
        """Move along the step; return False if even an exact one leads no lower."""
        there = line_search(self.curvature, self.here, step, progress)
        if there is None:
            if not progress.exact:
                self._move_to(self.curvature.expand(self.here.params), restart=True)
            return not progress.exact
        if further := lengthened(self.curvature, self.stepper, self.here, there, progress):
            self.separation.suspected = True
        self._move_to(further or there)
        return True

    def _move_to(self, point: Expansion, restart: bool = False) -> None:
        self.here = point
        self.history.append((point.params, point.deviance))
        if restart:
            self.stopping.restart()
        if self.options.trace:
            print(f"Iteration {self.iterations}: deviance {point.deviance:.10g}")

    def _certify(self, step: Step, progress: Progress) -> bool:
        """Test the end of a step that seems the last; if it fails, go on with more care."""
        identification, hessian = self.identification, self.curvature.hessian
        if further := past_the_ridge(self.curvature, self.stepper, self.here, progress):
            self.separation.suspected = True
            self._move_to(further, restart=True)
            return False
        solution = self.stepper.settled(step.point, identification.scale)
        there = identification.likelihood.expand(solution.x, Curvature.NONE)
        allowed = self.stopping.certifiable(self.here)
        # A point that was slightly outside its bounds can have a lower deviance than any inside.
        if there.deviance <= self.here.deviance * (1 + _SETTLING) + progress.noise + allowed or (
            there.deviance < np.inf and not self.stepper.polyhedron.contains(self.here.params)
        ):
            self.here, (rows, lagrange) = there, self.stepper.multipliers()
            if is_optimal(rows, lagrange, there, hessian, allowed, identification.scale):
                self.certified = solution
                self._move_to(there)
                return True
        self._failures, self.stepper.minimiser.careful = self._failures + 1, True
        self._move_to(self.curvature.expand(self.here.params), restart=True)
        return False

    def _finish(self) -> Fit:
        stepper, identification, solution = self.stepper, self.identification, self.certified
        self.separation.suspected |= (
            self.curvature.hessian.cond > _VANISHED * identification.reference.cond
        )
        direction = self.separation.conclude(self.here.params, solution is not None)
        if solution is None:
            # The active set must describe the point returned, not a step that was not taken.
            params = stepper.project(identification.reference, self.here.params, valid=True)
            solution = stepper.settled(params, identification.scale)
        on_edge, impossible = edge_counts(identification.likelihood, solution.x)
        if impossible:
            # Either the constraints leave no valid means, or vast coefficients rounded one away.
            if len(self.history) == 1:
                raise stepper.no_valid_mean()
            del self.history[-1]
            self.here, self.certified = self.curvature.expand(self.history[-1][0]), None
            return self._finish()
        if not is_feasible(stepper.polyhedron, solution.x, identification.scale):
            raise ConstraintError(UNSOLVABLE)
        return Fit(
            solution,
            self.here.deviance,
            identification,
            self.curvature.hessian,
            self.certified is not None and direction is None,
            self.iterations,
            self.history,
            direction,
            on_edge,
            stepper.minimiser.fallback,
        )


def _pilot_start(
    likelihood: Likelihood, polyhedron: Polyhedron, options: Options, start: Array | None
) -> tuple[Identification, HessianFactor, Expansion, str | None] | None:
    """Fit a thinned copy of tall data, for a start and a curvature that save full passes."""
    derivatives, width = likelihood.derivatives, likelihood.source.width
    if likelihood.count < _STRIDE * max(_ROWS_PER_COEFFICIENT * width, 2000):
        return None
    if derivatives.quadratic or derivatives.limited or likelihood.penalty is not None:
        return None
    thinned = Likelihood(likelihood.source.thinned(_STRIDE), derivatives)
    if thinned.count < _ROWS_PER_COEFFICIENT * width / 2:
        return None
    pilot = fit(thinned, polyhedron, options._replace(maxiter=12, tol=1e4, trace=False), start)
    identification = pilot.identification
    if not pilot.converged or identification.kind is Curvature.QR or identification.null.size:
        return None
    # A start that the thinned data cannot tell from their own optimum is the nearer to the whole's.
    given, deviance = pilot.history[0]
    if start is not None and deviance < pilot.deviance * (1 + _PLAUSIBLE * width / thinned.count):
        here = likelihood.expand(given, Curvature.GRAM, observed=True)
    else:
        here = likelihood.expand(pilot.params, Curvature.NONE)
    if here.deviance == np.inf:
        return None
    root = pilot.hessian.root * sqrt(likelihood.size / thinned.size)
    hessian = pilot.hessian._replace(root=root)
    return identification.enlarged(likelihood), hessian, here, pilot.fallback
