"""All inference on one estimate: lazy, cached and seeded. Arrays in, arrays out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._design.matrix import DenseMatrix, DesignMatrix
from .._fit.estimate import Estimate
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._utils.errors import warn
from .._utils.progress import progress
from .._utils.typing import Array
from .._validation.numbers import as_scalar
from .approximation import USUAL, Approximation, Substitute, Variant
from .expansions import Expansions
from .functionals import row_lengths, sparse_product
from .intervals.method import IntervalMethod
from .intervals.reference import Reference
from .intervals.refits import greatest_value
from .intervals.registry import METHODS, checked_method
from .simulation import Simulation, require_drawable
from .truncated_normal import FAR, TruncatedNormal

_MOST_DISPLACEMENT = 2.0  # standard errors between the estimate and the mode of its law
CONTRADICTED = (
    "The data contradict the constraints so strongly that standard errors, intervals and p-values "
    "are unreliable; see test_constraints('constraints')."
)
# The default refits if the work for all the coefficients is within the first of these, and that
# for the functionals of one call within the second. A unit is one functional of a tiny model.
_MODEL_WORK, _CALL_WORK = 120, 150
_MULTIPLICATIONS_IN_A_UNIT = 3e6


@dataclass(eq=False)
class Uncertainty:
    """`expansions` is called when an approximation is missing from those already known."""

    estimate: Estimate
    polyhedron: Polyhedron
    expansions: Callable[[], Expansions]
    nsim: int
    seed: int
    ci_method: str | None
    known: dict[Variant, Approximation] = field(default_factory=dict)
    # The coefficients' deviates and 95% limits by the likelihood, kept when the data are removed.
    kept: Array | None = None
    _laws: dict[Variant, TruncatedNormal] = field(default_factory=dict)
    _usual: Simulation | None = None
    _methods: dict[tuple[str, bool], IntervalMethod] = field(default_factory=dict)

    def saved(self) -> dict[str, Any]:
        """Return the arguments, but for `expansions`, that make this again."""
        names = ("estimate", "polyhedron", "nsim", "seed", "ci_method", "kept")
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
            if variant == USUAL and self.is_contradicted():
                warn(CONTRADICTED)
        return self._laws[variant]

    @cached_property
    def law_for_intervals(self) -> TruncatedNormal:
        law, wider = self.law(), self.approximation().for_intervals
        return law if wider is None else TruncatedNormal(wider, self.polyhedron, law.estimate)

    @property
    def is_widened(self) -> bool:
        """Whether intervals and tests allow for the choice of a penalty's weight."""
        return self.approximation().for_intervals is not None

    @property
    def has_inequalities(self) -> bool:
        return bool((self.polyhedron.restricts & ~self.polyhedron.is_equality).any())

    def is_contradicted(self) -> bool:
        law = self.law()
        displaced = self.estimate.converged and law.displacement() > _MOST_DISPLACEMENT
        return displaced or law.normal.contradicted

    def poorly_approximated(self) -> list[str]:
        """Name the coefficients for which a test under the constraints needs the likelihood."""
        law = self.law()
        matters = law.clearance < FAR or law.normal.substitute is Substitute.SEPARATION
        return [self.polyhedron.names[j] for j in law.normal.poorly_approximated if matters]

    def why_no_refits(self) -> str:
        """Say why the likelihood cannot be used, or return ''."""
        try:
            robust = self.approximation().robust or self.expansions().meat is not None
        except (ValueError, NotImplementedError):
            return "needs the data, which these results do not keep"
        return "takes no robust covariance" if robust else ""

    def default_method(self, count: int = 0) -> str:
        """Return the method for a call that names none, and warn if `count` rows change it."""
        wanted = self.ci_method == "likelihood" or self.kept is not None
        if wanted and (obstacle := self.why_no_refits()):
            if count:
                warn(
                    "method='profile' is used here, which is poor on few events, because this "
                    f"fit's method='likelihood' {obstacle}."
                )
            return "profile"
        if self.ci_method is not None:
            return self.ci_method
        normal, width = self.law().normal, len(self.estimate.params)
        # An observation costs its share of X'WX, and about 50 multiplications besides. Past 8
        # coefficients, more rows come to bind along a profile and so it takes more refits.
        work = 1 + normal.rows * (width**2 + 50) / _MULTIPLICATIONS_IN_A_UNIT
        work *= max(1, width / 8)
        poor = normal.contradicted or self.poorly_approximated()
        if not poor or width * work > _MODEL_WORK or self.why_no_refits():
            return "profile"
        if count * work > _CALL_WORK:
            warn(
                f"method='profile' is used for these {count:,} rows, though it is poor on so few "
                "events. Ask for fewer rows, or for method='likelihood', which may take minutes."
            )
            return "profile"
        return "likelihood"

    def refits_by_default(self) -> bool:
        """Say whether the default is the likelihood, without building a law where none is poor."""
        normal = self.approximation()
        suspect = self.ci_method or normal.contradicted or normal.poorly_approximated
        return bool(suspect) and self.default_method() == "likelihood"

    def linear_method(self) -> str:
        """Return the default for a linearised quantity, on which refits would be wasted."""
        self.warn_if_separated("This quantity is linearised at the estimate. It")
        return "profile" if self.ci_method is None else self.default_method(1)

    def warn_if_separated(self, subject: str) -> None:
        if self.approximation().substitute is Substitute.SEPARATION:
            warn(
                f"{subject} rests on a quadratic approximation that fails under separation, so "
                "its intervals and p-values are unreliable. Those of coefficients, effects and "
                "single predictions hold with method='likelihood'."
            )

    def is_never_positive(self, row: Array) -> bool:
        return greatest_value(row, self.polyhedron, self.approximation().units) <= 0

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
        known = simulation.law.normal.identifies()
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

    def deviations(self, rows: Array | DesignMatrix | None = None) -> Array:
        """Return the standard errors of functionals, by default the coefficients."""
        if rows is None:
            return row_lengths(self._roots(None, None))
        return _in_batches(
            rows, IntervalMethod.batch, lambda part, _: row_lengths(self._roots(part, None))
        )

    def deviates(
        self, rows: Array | DesignMatrix, values: Array, use_t: bool, method: Any = None
    ) -> Array:
        """Test ``rows @ params == values`` row by row; return the p-values' signed deviates."""
        chosen = self._method(method, rows.shape[0], use_t)
        return _in_batches(rows, chosen.batch, lambda part, at: chosen.deviates(part, values[at]))

    def intervals(
        self, rows: Array | DesignMatrix, alpha: Any, use_t: bool, method: Any, *draws: Any
    ) -> Array:
        """Return the lower and upper limit of each functional; `draws` are `nsim` and `seed`."""
        alpha, chosen = checked_alpha(alpha), self._method(method, rows.shape[0], use_t)
        if any(setting is not None for setting in draws):
            settings = self.settings(*draws)
            chosen = replace(chosen, simulation=cache(lambda: self.simulation(*settings)))
        return _in_batches(rows, chosen.batch, lambda part, _: chosen.intervals(part, alpha))

    def band(self, rows: Array, alpha: Any, use_t: bool, method: Any) -> Array:
        """Return limits that hold for all the functionals at once."""
        chosen = self._method(method, len(rows), use_t)
        return chosen.intervals(rows, checked_alpha(alpha), simultaneous=True)

    def joint_test(self, rows: Array, values: Array, use_f: bool, method: Any) -> tuple[float, int]:
        return self._method(method, 1, use_f).joint_test(rows, values)

    def reference(self, use_t: bool) -> Reference:
        return Reference(self.df(use_t))

    def df(self, use_t: bool) -> float | None:
        """Return the denominator's degrees of freedom, or None for a known covariance."""
        return self.approximation().df if use_t else None

    def _method(self, method: Any, count: int, use_t: bool) -> IntervalMethod:
        key = checked_method(method) or self.default_method(count), bool(use_t)
        if key not in self._methods:
            evidence = self.law_for_intervals, self.reference(use_t), self.seed, self.simulation
            self._methods[key] = METHODS[key[0]](*evidence, self._likelihood)
        return self._methods[key]

    def _likelihood(self) -> Penalised:
        if obstacle := self.why_no_refits():
            raise ValueError(
                f"method='likelihood' refits the model, and so {obstacle}. Use method='profile', "
                "or a fit in memory with cov_type='nonrobust' and without remove_data."
            )
        return self.expansions().for_intervals

    def _roots(self, rows: Array | None, simulation: Simulation | None) -> Array:
        simulation = simulation or self.simulation()
        normal, root = simulation.law.normal, simulation.root
        rows = np.eye(len(root)) if rows is None else rows
        # The extra column carries the NaN of an unidentified functional when there is no other.
        roots = np.pad(sparse_product(rows, root)[0], ((0, 0), (0, 1)))
        roots[normal.fixes(rows)] = 0.0
        roots[~normal.identifies(rows)] = np.nan
        return roots

    def __getstate__(self) -> dict[str, Any]:
        return self.saved() | {"expansions": self.expansions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _laws={}, _usual=None, _methods={})


class Discarded:
    """Receives a cache that format 1 saved with an `Uncertainty`, which makes its own anew."""


def _in_batches(
    rows: Array | DesignMatrix, size: int, compute: Callable[[Array, slice], Array]
) -> Array:
    """Call `compute` on a few rows at a time, and on their place, behind a progress bar."""
    design, parts = DenseMatrix(rows) if isinstance(rows, np.ndarray) else rows, []
    with progress(rows.shape[0], "Intervals and tests", "row") as bar:
        for first in range(0, max(rows.shape[0], 1), size):
            at = slice(first, first + size)
            parts.append(compute(design.take(at).toarray(), at))
            bar.update(len(parts[-1]))
    return np.concatenate(parts)


def checked_alpha(alpha: Any) -> float:
    if not 0 < as_scalar(alpha) < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
    return as_scalar(alpha)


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
