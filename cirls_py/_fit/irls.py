"""The loop: expand the deviance, minimise the expansion over the polyhedron, step, repeat."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.linalg import EPS
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._backends.registry import Backend
from ..qp._core import Solution, Step
from ..qp._snap import snap
from .domain import Stepper
from .hessian import HessianFactor, Identification
from .likelihood import Curvature, Expansion, Likelihood
from .separation import endless_direction, is_drifting, move_to_bound

# Multiplications in a Gram pass above which it pays to keep a curvature that still works.
_COSTLY_GRAM = 1e7
# BLAS keeps narrower factorisations on one thread anyway.
_THREADED_WIDTH = 32
_STRIDE = 17
_ROWS_PER_COEFFICIENT = 200


class Options(NamedTuple):
    backend: Backend
    maxiter: int = 100
    tol: float = 1e-8
    trace: bool = False


@dataclass(frozen=True, eq=False)
class Fit:
    """Where the loop ended.

    `endless` is a direction in which the likelihood rises for ever, if one was found, and
    `on_edge` counts the observations whose mean is on the edge of the link's domain.
    """

    solution: Solution
    identification: Identification
    metric: HessianFactor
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
    with threads, np.errstate(over="ignore", invalid="ignore"):
        pilot = _pilot_fit(likelihood, polyhedron, options, start)
        return _Loop(likelihood, polyhedron, options, pilot).run(start)


def _pilot_fit(
    likelihood: Likelihood, polyhedron: Polyhedron, options: Options, start: Array | None
) -> Fit | None:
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
    regular = pilot.identification.kind is Curvature.GRAM and not pilot.identification.null.size
    return pilot if pilot.converged and regular else None


class _Loop:
    def __init__(
        self, likelihood: Likelihood, polyhedron: Polyhedron, options: Options, pilot: Fit | None
    ) -> None:
        self.likelihood, self.polyhedron, self.options = likelihood, polyhedron, options
        self.stepper = Stepper(likelihood, polyhedron, options.backend)
        self.pilot = pilot
        if pilot is None:
            self.identification = Identification(likelihood, polyhedron)
        else:
            self.identification = pilot.identification.enlarged(likelihood)
            self.stepper.minimiser.fallback = pilot.fallback
        self.costly = likelihood.count * likelihood.source.width**2 > _COSTLY_GRAM

    def run(self, start: Array | None) -> Fit:
        identification, options = self.identification, self.options
        params, here, metric, iteration = self._begin(start)
        history = [(params, here.deviance)]
        self._report(iteration, here.deviance)
        converged, drifted, endless, previous = False, False, None, 0.0
        while iteration < options.maxiter and not converged:
            iteration += 1
            fresh = here.kind is not Curvature.NONE
            metric = (
                identification.metric(params, here, True)
                if fresh
                else identification.reuse(metric, here)
            )
            step = self.stepper.step(metric, params)
            decrement = float(step.whitened.dot(step.whitened))
            rate = min(decrement / previous, 1.0) if previous else 1.0
            noise = self._rounding(params, here.deviance, metric)
            if is_drifting(step, identification.reference):
                if not drifted and (endless := self._endless(params)) is not None:
                    break
                drifted = True
                if landing := self._land(step, metric, params, here.deviance + noise):
                    (params, here), previous = landing, 0.0
                    continue
            lightened = identification.lighten_ridge(step.move, max(decrement, 1e-8 * noise))
            converged = not lightened and self._is_last(
                decrement, rate, here.deviance, noise, fresh
            )
            if converged:
                params = params + step.move
                self._report(iteration, here.deviance - decrement)
                break
            keep = self._can_keep_curvature(rate if previous else 0.0, fresh, decrement, here)
            keep = keep and not lightened
            moved = self._search(params, here, step, metric, noise, keep)
            if moved is None and fresh:
                break
            previous = decrement if moved else 0.0
            params, here = moved or (params, self._expand(params))
            history.append((params, here.deviance))
            self._report(iteration, here.deviance)

        if endless is None and (drifted or not converged):
            endless = self._endless(params)
            converged = converged and endless is None
        if not converged:
            # The active set must describe the point returned, not a step that was not taken.
            self._project(params)
        end = self.stepper.solution(params)
        params = snap(params, self.polyhedron, end.active)
        solution = Solution(params, end.lagrange, end.active, end.iterations, end.rank)
        on_edge, fallback = self.stepper.on_edge(solution.x), self.stepper.minimiser.fallback
        return Fit(
            solution,
            identification,
            metric,
            converged,
            iteration,
            history,
            endless,
            on_edge,
            fallback,
        )

    def _begin(self, start: Array | None) -> tuple[Array, Expansion, HessianFactor, int]:
        """Return a feasible point with a finite deviance, and the iterations spent on it."""
        reference = self.identification.reference
        zero = np.zeros(len(reference.target))
        if self.pilot is not None:
            ratio = sqrt(self.likelihood.size / self.pilot.identification.likelihood.size)
            metric = self.pilot.metric._replace(root=self.pilot.metric.root * ratio)
            here = self.likelihood.expand(self.pilot.params, Curvature.NONE)
            if here.deviance < inf:
                return self.pilot.params, here, metric, 0
        if start is not None:
            params = self._project(start)
            if (here := self._expand(params)).deviance < inf:
                return params, here, reference, 0
        first = params = self.stepper.step(reference, zero, valid=False).move
        keep = self.likelihood.derivatives.quadratic and self.identification.kind is Curvature.GRAM
        for halvings in range(1, 60):
            if (here := self._expand(params, keep)).deviance < inf:
                return params, here, reference, min(1, self.options.maxiter)
            modest = self._project(zero)
            params = modest + (first - modest) / 2**halvings
        raise ValueError(
            "The deviance is infinite at every starting point tried: the constraints or the "
            "offset force means far from the data. Check their units, or give start_params."
        )

    def _project(self, params: Array) -> Array:
        still = self.identification.reference._replace(target=np.zeros(len(params)))
        return params + self.stepper.step(still, params, valid=False).move

    def _expand(self, params: Array, keep_curvature: bool = False) -> Expansion:
        kind = Curvature.NONE if keep_curvature else self.identification.kind
        return self.likelihood.expand(params, kind, observed=True)

    def _rounding(self, params: Array, deviance: float, metric: HessianFactor) -> float:
        """Return the change in deviance that rounding alone can produce."""
        predictor = 8 * EPS * float(self.identification.scale.dot(np.abs(params)))
        relative = 1e-14 + (8 * EPS * metric.cond) ** 2
        return (
            1e-14 * self.likelihood.size
            + relative * deviance
            + predictor * (predictor + 2 * sqrt(deviance))
        )

    def _is_last(
        self, decrement: float, rate: float, deviance: float, noise: float, fresh: bool
    ) -> bool:
        """Decide whether this step ends the fit; every test is free of units.

        `decrement` is the step's squared length in standard errors, times the dispersion, and
        `rate` its ratio to the one before.
        """
        if self.stepper.held_back:
            return False
        allowed = self.options.tol * deviance / self.likelihood.count
        # The next decrement: with the exact curvature of a canonical link, the rate squares.
        coming = decrement * (
            rate * rate if fresh and self.likelihood.derivatives.canonical else rate
        )
        if decrement <= 1e3 * allowed and coming <= 1e-6 * allowed:
            return True
        exact = fresh or self.likelihood.derivatives.quadratic
        return decrement <= 1e-30 * self.likelihood.size or (
            exact and decrement <= noise and rate > 0.9
        )

    def _can_keep_curvature(
        self, rate: float, fresh: bool, decrement: float, here: Expansion
    ) -> bool:
        if self.identification.kind is Curvature.QR or self.likelihood.derivatives.limited:
            return False
        if self.likelihood.derivatives.quadratic:
            return True
        # A new curvature stays good while steps barely move the linear predictor.
        return self.costly and (decrement < 1e-2 * here.deviance if fresh else rate < 0.03)

    def _search(
        self,
        params: Array,
        here: Expansion,
        step: Step,
        metric: HessianFactor,
        noise: float,
        keep: bool,
    ) -> tuple[Array, Expansion] | None:
        """Shorten the step until the deviance falls; return None if it never does."""
        slope, length = 2 * float(step.whitened.dot(step.whitened)), 1.0
        while length > 1e-18:
            trial = params + length * step.move
            there = self._expand(trial, keep or length < 1)
            if there.deviance <= here.deviance - 1e-4 * length * slope + noise:
                if length < 1:
                    return trial, self._expand(trial)
                far_above = 1e3 * self.likelihood.size < there.deviance < here.deviance / 2
                return self._lengthen(params, metric, trial, there) if far_above else (trial, there)
            length /= 2 if there.deviance < 10 * here.deviance else 8
        return None

    def _lengthen(
        self, params: Array, metric: HessianFactor, best: Array, there: Expansion
    ) -> tuple[Array, Expansion]:
        """Double the step while that helps: Newton descends an exponential one unit at a time."""
        for doublings in range(1, 11):
            longer = metric._replace(target=metric.target * 2**doublings)
            trial = params + self.stepper.step(longer, params).move
            further = self._expand(trial)
            if not further.deviance < there.deviance / 2:
                break
            best, there = trial, further
        return best, there

    def _endless(self, params: Array) -> Array | None:
        return endless_direction(
            self.likelihood, self.polyhedron, self.identification.reference, params
        )

    def _land(
        self, step: Step, metric: HessianFactor, params: Array, ceiling: float
    ) -> tuple[Array, Expansion] | None:
        """Follow a drift to the bound that stops it, unless the deviance there is higher."""
        move = move_to_bound(step, metric, self.identification.reference, self.polyhedron, params)
        if move is None:
            return None
        landing = self._project(params + move)
        there = self._expand(landing)
        return (landing, there) if there.deviance <= ceiling else None

    def _report(self, iteration: int, deviance: float) -> None:
        if self.options.trace:
            print(f"Iteration {iteration}: deviance {deviance:.10g}")
