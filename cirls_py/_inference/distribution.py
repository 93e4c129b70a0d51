"""The distribution of an estimate under its constraints, on which all inference rests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import nan, sqrt

import numpy as np

from .._design.matrix import DenseMatrix, DesignMatrix, runs
from .._fit.estimate import Estimate, Scale
from .._polyhedron import Polyhedron
from .._utils.errors import warn
from .._utils.progress import progress
from .._utils.typing import Array
from .approximation import USUAL, Approximation, Variant
from .approximator import Approximator, FitData, Unconstrained
from .functionals import row_lengths, sparse_product
from .intervals.method import IntervalMethod
from .sandwich import Sandwich
from .settings import Settings
from .simulation import Simulation
from .truncated_normal import TruncatedNormal
from .turning import plausible_steps
from .turning_draws import ShapedDraws

CONTRADICTED = (
    "The data contradict the constraints so strongly that standard errors, intervals and p-values "
    "are unreliable; see test_constraints('constraints')."
)
# The standard errors between the estimate and the truncated normal's mode that amount to that.
_MOST_DISPLACEMENT = 2.0
# A sandwich on u effective units inflates a statistic on m directions by a share of about p / u,
# for p parameters, which is sqrt(m) * p / u of its standard deviation. The full profile needs this
# many times sqrt(m) * p units.
_UNITS_FOR_THE_FULL_PROFILE = 15


@dataclass(eq=False)
class SamplingDistribution:
    """The normal approximations of one estimate, their truncations and their draws.

    Attributes
    ----------
    penalty : ndarray or None
        The root of the penalty, with its weights.
    data : FitData or None
        None once the data are removed, after which only the `known` approximations can be used.
    """

    estimate: Estimate
    polyhedron: Polyhedron
    settings: Settings
    scale_rule: Scale
    sandwich: Sandwich | None
    penalty: Array | None
    data: FitData | None
    known: dict[Variant, Approximation] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._truncated: dict[Variant, TruncatedNormal] = {}

    # The fit and its approximations

    @property
    def has_data(self) -> bool:
        return self.data is not None

    @cached_property
    def approximator(self) -> Approximator:
        if self.data is None:
            raise ValueError(
                "This needs the model's data, which remove_data has removed or which were on Dask."
            )
        return Approximator(
            self.data, self.polyhedron, self.estimate, self.scale_rule, self.sandwich
        )

    def unconstrained(self) -> Unconstrained:
        return self.approximator.unconstrained()

    def face_factor(self, observed: bool = False) -> Array:
        return self.approximator.face_factor(observed)

    def approximation(self, variant: Variant = USUAL) -> Approximation:
        if variant not in self.known:
            same = self.approximator.equivalent(variant)
            self.known[same] = self.known.get(same) or self.approximator.approximation(same)
            self.known[variant] = self.known[same]
        return self.known[variant]

    def truncated(self, variant: Variant = USUAL) -> TruncatedNormal:
        if variant not in self._truncated:
            params = self.estimate.params
            rows = self.plausible if variant.constrained else Polyhedron.whole_space(len(params))
            self._truncated[variant] = TruncatedNormal(self.approximation(variant), rows, params)
            if variant == USUAL and self.is_contradicted():
                warn(CONTRADICTED)
        return self._truncated[variant]

    @cached_property
    def turning_steps(self) -> list[range]:
        """For each turn, the steps in which the data allow it to lie."""
        turns = self.polyhedron.turns
        if not turns:
            return []
        normal = self.approximation()
        if self.is_too_rough(min(len(self.polyhedron), normal.factor.shape[1])):
            return [range(turn.steps) for turn in turns]
        wider = normal.for_intervals or normal
        return plausible_steps(wider, self.polyhedron, self.estimate.turning)

    @cached_property
    def plausible(self) -> Polyhedron:
        """The constraints that hold at every plausible turning point. Inference is under them."""
        return self.polyhedron.free_in(self.turning_steps)

    @property
    def column_lengths(self) -> Array:
        """The weighted length of each column of the design."""
        return self.approximation().units

    @property
    def has_inequalities(self) -> bool:
        return bool((self.polyhedron.restricts & ~self.polyhedron.is_equality).any())

    @property
    def near_inequalities(self) -> int:
        """The number of inequalities that are near enough to matter."""
        return int(np.count_nonzero(self.truncated().near))

    @property
    def is_widened(self) -> bool:
        """Whether intervals and tests allow for the choice of a penalty's weight."""
        return self.approximation().for_intervals is not None

    @cached_property
    def is_marginal(self) -> bool:
        """Whether the covariance is a sandwich too rough to serve as the profile's metric.

        A kernel's bias does not show in the data, and does not fall with their number. Where no
        inequality is near, the two profiles agree and the marginal one is the cheaper.
        """
        return self.sandwich is not None and self.is_too_rough(self.truncated().near_rank)

    def is_too_rough(self, directions: int) -> bool:
        """Say whether the covariance is a sandwich too rough to invert in so many directions."""
        if self.sandwich is None:
            return False
        if not directions or self.sandwich.has_lags:
            return True
        normal = self.approximation()
        needed = _UNITS_FOR_THE_FULL_PROFILE * sqrt(directions) * normal.dimension
        return not normal.wishart_df >= needed

    def is_contradicted(self) -> bool:
        if self.polyhedron.turns:
            # The estimate is not the mode under the plausible constraints, nor meant to be.
            return self.approximation().contradicted
        truncated = self.truncated()
        if truncated.normal.contradicted:
            return True
        # A rough covariance displaces the mode by itself.
        has_mode = self.estimate.converged and not self.is_marginal
        return has_mode and truncated.displacement() > _MOST_DISPLACEMENT

    def cluster_warnings(self) -> list[str]:
        if self.sandwich is None or not self.polyhedron.restricts.any():
            return []
        return self.sandwich.few_clusters()

    @cached_property
    def truncated_for_intervals(self) -> TruncatedNormal:
        usual = self.truncated()
        wider = usual.normal.for_intervals
        return usual if wider is None else TruncatedNormal(wider, self.plausible, usual.estimate)

    # Draws and standard errors

    def simulation(
        self, nsim: object = None, seed: object = None, variant: Variant = USUAL
    ) -> Simulation:
        """Return the draws; `nsim` and `seed` are by default the fit's."""
        settings = self.settings_with(nsim, seed)
        if variant == USUAL and settings == self.settings:
            return self._usual_simulation
        return Simulation(self.truncated(variant), settings.nsim, settings.seed)

    def draws(
        self, nsim: object, seed: object, constrained: bool = True, centred: bool = False
    ) -> Array:
        simulation = self.simulation(nsim, seed, Variant(constrained, centred))
        if constrained and self.polyhedron.turns:
            seed = self.settings_with(nsim, seed).seed
            shaped = ShapedDraws(simulation.truncated, self.turning_steps, seed)
            draws = shaped.draw(simulation.nsim)
        else:
            draws = simulation.draws()
        return np.where(simulation.truncated.normal.identifies(), draws, nan)

    def simulated_covariance(self, nsim: object, seed: object, constrained: bool = True) -> Array:
        roots = _roots(self.simulation(nsim, seed, Variant(constrained)), None)
        return roots @ roots.T

    def covariance(self, rows: Array | None = None, others: Array | None = None) -> Array:
        """Return the covariance of functionals, by default the coefficients, with others."""
        left = _roots(self.simulation(), rows)
        right = left if others is None else _roots(self.simulation(), others)
        return left @ right.T

    def deviations(self, rows: Array | DesignMatrix | None = None) -> Array:
        """Return the standard errors of functionals, by default the coefficients."""
        simulation = self.simulation()
        if rows is None:
            return row_lengths(_roots(simulation, None))
        return in_batches(
            rows, IntervalMethod.batch, lambda part, _: row_lengths(_roots(simulation, part))
        )

    def settings_with(self, nsim: object, seed: object) -> Settings:
        return self.settings.with_draws(nsim, seed, len(self.estimate.params))

    @cached_property
    def _usual_simulation(self) -> Simulation:
        return Simulation(self.truncated(), self.settings.nsim, self.settings.seed)


def _roots(simulation: Simulation, rows: Array | None) -> Array:
    """Return rows whose inner products are the functionals' covariances."""
    normal = simulation.truncated.normal
    rows = np.eye(len(simulation.root)) if rows is None else rows
    # The extra column carries the NaN of an unidentified functional when there is no other.
    roots = np.pad(sparse_product(rows, simulation.root)[0], ((0, 0), (0, 1)))
    roots[normal.fixes(rows)] = 0.0
    roots[~normal.identifies(rows)] = nan
    return roots


def in_batches(
    rows: Array | DesignMatrix, size: int, compute: Callable[[Array, slice], Array]
) -> Array:
    """Call `compute` on a few rows at a time, and on their place, behind a progress bar."""
    design = DenseMatrix(rows) if isinstance(rows, np.ndarray) else rows
    parts = []
    with progress(rows.shape[0], "Intervals and tests", "row") as bar:
        for at in runs(rows.shape[0], size):
            parts.append(compute(design.take(at).toarray(), at))
            bar.update(len(parts[-1]))
    return np.concatenate(parts)
