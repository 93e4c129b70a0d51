"""All inference on one estimate: lazy, cached and seeded. Arrays in, arrays out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._fit.estimate import Estimate
from .._inference.approximation import USUAL, Approximation, Variant
from .._inference.intervals.simulation import Simulation, require_drawable
from .._inference.truncated_normal import TruncatedNormal
from .._polyhedron import Polyhedron
from .._utils.errors import did_you_mean, warn
from .._utils.typing import Array
from .expansions import Expansions

_MOST_DISPLACEMENT = 2.0
DISPLACED = (
    "The data contradict the constraints so strongly that the normal law of the unconstrained "
    "estimate, from which standard errors, intervals and p-values come, peaks far from the "
    "constrained estimate. They are unreliable; see test_constraints('constraints')."
)


@dataclass(eq=False)
class Uncertainty:
    """`expansions` is called when an approximation is missing from those already known."""

    estimate: Estimate
    polyhedron: Polyhedron
    expansions: Callable[[], Expansions]
    nsim: int
    seed: int
    ci_method: str
    known: dict[Variant, Approximation] = field(default_factory=dict)
    _laws: dict[Variant, TruncatedNormal] = field(default_factory=dict)
    _usual: Simulation | None = None

    def saved(self) -> dict[str, Any]:
        """Return the arguments, but for `expansions`, that make this again."""
        names = ("estimate", "polyhedron", "nsim", "seed", "ci_method")
        known = {tuple(variant): normal for variant, normal in self.known.items()}
        return {name: getattr(self, name) for name in names} | {"known": known}

    def approximation(self, variant: Variant = USUAL) -> Approximation:
        if variant not in self.known:
            self.known[variant] = self.expansions().approximation(variant)
        return self.known[variant]

    def law(self, variant: Variant = USUAL) -> TruncatedNormal:
        if variant not in self._laws:
            params = self.estimate.params
            rows = self.polyhedron if variant.constrained else Polyhedron.whole_space(len(params))
            self._laws[variant] = TruncatedNormal(self.approximation(variant), rows, params)
            if variant == USUAL and self.is_displaced():
                warn(DISPLACED)
        return self._laws[variant]

    def is_displaced(self) -> bool:
        return self.estimate.converged and self.law().displacement() > _MOST_DISPLACEMENT

    def settings(self, nsim: Any, seed: Any) -> tuple[int, int]:
        """Return a number of draws and a seed, the fit's own in place of None."""
        return (
            self.nsim if nsim is None else checked_nsim(nsim, len(self.estimate.params)),
            self.seed if seed is None else checked_seed(seed),
        )

    def simulation(
        self, nsim: Any = None, seed: Any = None, variant: Variant = USUAL
    ) -> Simulation:
        settings = self.settings(nsim, seed)
        if variant != USUAL or settings != (self.nsim, self.seed):
            return Simulation(self.law(variant), *settings)
        if self._usual is None:
            self._usual = Simulation(self.law(), *settings)
        return self._usual

    def draws(self, nsim: Any, seed: Any, variant: Variant) -> Array:
        simulation = self.simulation(nsim, seed, variant)
        known = simulation.law.normal.identifies(np.eye(len(self.estimate.params)))
        return np.where(known, simulation.draws(), np.nan)

    def covariance(
        self,
        rows: Array | None = None,
        others: Array | None = None,
        simulation: Simulation | None = None,
    ) -> Array:
        """Return the covariance of functionals, by default the coefficients, with others."""
        left = self._roots(rows, simulation)
        return left @ (left if others is None else self._roots(others, simulation)).T

    def deviations(self, rows: Array | None = None) -> Array:
        return np.linalg.norm(self._roots(rows, None), axis=1)

    def pvalues(self, rows: Array, values: Array, use_t: bool) -> Array:
        return self.law().pvalues(rows, values, self.df(use_t))

    def intervals(
        self, rows: Array, alpha: Any, use_t: bool, method: Any, nsim: Any = None, seed: Any = None
    ) -> Array:
        if not (isinstance(alpha, int | float | np.number) and 0 < alpha < 1):
            raise ValueError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
        if checked_method(self.ci_method if method is None else method) == "profile":
            return self.law().intervals(rows, float(alpha), self.df(use_t))
        return self.simulation(nsim, seed).intervals(rows, float(alpha), self.df(use_t))

    def df(self, use_t: bool) -> float | None:
        """Return the denominator's degrees of freedom, or None for a known covariance."""
        return self.approximation().df if use_t else None

    def _roots(self, rows: Array | None, simulation: Simulation | None) -> Array:
        simulation = simulation or self.simulation()
        normal, root = simulation.law.normal, simulation.root
        rows = np.eye(len(root)) if rows is None else rows
        # The extra column carries the NaN of an unidentified functional when there is no other.
        roots = np.pad(rows @ root, ((0, 0), (0, 1)))
        roots[normal.fixes(rows)] = 0.0
        roots[~normal.identifies(rows)] = np.nan
        return roots


def checked_nsim(nsim: Any, width: int) -> int:
    whole = isinstance(nsim, int | np.integer) or (isinstance(nsim, float) and nsim.is_integer())
    if not whole or nsim < 1:
        raise ValueError(f"nsim must be a positive integer, not {nsim!r}.")
    require_drawable(int(nsim), width)
    return int(nsim)


def checked_seed(seed: Any) -> int:
    """Return an integer, so that a result gives the same answer each time it is asked."""
    if isinstance(seed, int | np.integer) and seed >= 0:
        return int(seed)
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31))
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    raise ValueError(f"seed must be a non-negative integer or a NumPy Generator, not {seed!r}.")


def checked_method(method: Any) -> str:
    if method not in (methods := ("simulation", "profile")):
        raise ValueError(
            f"The method for intervals must be 'simulation' or 'profile', not {method!r}."
            f"{did_you_mean(str(method), methods)}"
        )
    return str(method)
