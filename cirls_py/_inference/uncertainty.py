"""All inference on one estimate: lazy, cached and seeded. Arrays in, arrays out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cache, cached_property
from math import nan, sqrt
from typing import Any

import numpy as np

from .._design.matrix import DenseMatrix, DesignMatrix, runs
from .._fit.estimate import Estimate, Scale
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._procedure import Outcome
from .._saving.packing import packed, unpacked
from .._utils.errors import quiet, warn
from .._utils.progress import progress
from .._utils.typing import Array
from .approximation import USUAL, Approximation, Substitute, Variant
from .approximator import Approximator, FitData, Unconstrained
from .functionals import row_lengths, sparse_product
from .intervals.acceptance import JointTest
from .intervals.likelihood import REFITS_EACH
from .intervals.method import IntervalMethod
from .intervals.ranges import ranges
from .intervals.reference import Reference
from .intervals.registry import METHODS, checked_method
from .sandwich import Sandwich
from .settings import Settings, checked_alpha
from .simulation import Simulation
from .truncated_normal import TIGHT, TruncatedNormal
from .turning import plausible_steps
from .turning_draws import ShapedDraws

CONTRADICTED = (
    "The data contradict the constraints so strongly that standard errors, intervals and p-values "
    "are unreliable; see test_constraints('constraints')."
)
# The standard errors between the estimate and the truncated normal's mode that amount to that.
_MOST_DISPLACEMENT = 2.0
# The default refits if the work for all the coefficients is within the first of these, and that
# for the functionals of one call within the second. A unit is one functional of a tiny model.
_MODEL_WORK = 120
_CALL_WORK = 150
_MULTIPLICATIONS_IN_A_UNIT = 3e6
# A sandwich on u effective units inflates a statistic on m directions by a share of about p / u,
# for p parameters, which is sqrt(m) * p / u of its standard deviation. The full profile needs this
# many times sqrt(m) * p units.
_UNITS_FOR_THE_FULL_PROFILE = 15
# With fewer effective units than this for each row, a joint test has about twice its nominal size.
_UNITS_FOR_EACH_TESTED_ROW = 5
_KEPT_ALPHA = 0.05


class Obstacle(Enum):
    """Why the likelihood cannot be refitted, worded to follow the method's name."""

    NO_DATA = "needs the data, which these results do not keep"
    SANDWICH = "takes no robust covariance"


@dataclass(eq=False)
class Uncertainty:
    """Standard errors, intervals and tests for one fit.

    Attributes
    ----------
    penalty : ndarray or None
        The root of the penalty, with its weights.
    data : FitData or None
        None once the data are removed, after which only the `known` approximations can be used.
    kept : ndarray or None
        The coefficients' deviates and 95% limits by the likelihood, from before that removal.
    """

    estimate: Estimate
    polyhedron: Polyhedron
    settings: Settings
    scale_rule: Scale
    sandwich: Sandwich | None
    penalty: Array | None
    data: FitData | None
    known: dict[Variant, Approximation] = field(default_factory=dict)
    kept: Array | None = None

    def __post_init__(self) -> None:
        self._truncated: dict[Variant, TruncatedNormal] = {}
        self._methods: dict[tuple[str, bool], IntervalMethod] = {}

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        polyhedron: Polyhedron,
        settings: Settings,
        sandwich: Sandwich | None = None,
    ) -> Uncertainty:
        """Start from a fit, and warn if it has too few clusters."""
        data = FitData(outcome.objective, outcome.penalties, outcome.smoothing)
        made = cls(
            outcome.estimate,
            polyhedron.turning_in(outcome.estimate.turning),
            settings,
            outcome.scale_rule,
            sandwich,
            outcome.objective.penalty,
            data,
        )
        for message in made.cluster_warnings():
            warn(message)
        return made

    # Saving

    def saved(self) -> dict[str, Any]:
        """Return all but the data, for `restored`."""
        names = ("estimate", "polyhedron", "scale_rule", "sandwich", "kept")
        state = {name: getattr(self, name) for name in names} | self.settings._asdict()
        state["known"] = {tuple(variant): found for variant, found in self.known.items()}
        state["penalty"] = packed(self.penalty)
        return state

    @classmethod
    def restored(cls, state: dict[str, Any], data: FitData | None) -> Uncertainty:
        return cls(
            state["estimate"],
            state["polyhedron"],
            Settings(state["nsim"], state["seed"], state["ci_method"]),
            state["scale_rule"],
            state["sandwich"],
            unpacked(state.get("penalty")),
            data,
            {Variant(*variant): found for variant, found in state["known"].items()},
            state.get("kept"),
        )

    def without_data(self, use_t: bool, every_variant: bool = True) -> Uncertainty:
        """Return a copy that needs no data. The draws' other variants each cost a pass."""
        if self.data is None:
            return self
        variants = [Variant(constrained=False)] if self.polyhedron.restricts.any() else []
        if every_variant:
            variants = [Variant(False), Variant(True, centred=True), Variant(False, centred=True)]
            if self.penalty is not None:
                variants.append(Variant(robust=False))
        self.approximation()
        with quiet():  # their warnings are about approximations that are not yet in use
            for variant in variants:
                self.approximation(variant)
        kept = None
        if every_variant and self.default_method() == "likelihood":
            limits = self.coefficient_intervals(_KEPT_ALPHA, use_t, None)
            kept = np.column_stack([self.coefficient_deviates(use_t), limits])
        sandwich = None if self.sandwich is None else self.sandwich.without_rows()
        return replace(self, sandwich=sandwich, data=None, known=dict(self.known), kept=kept)

    def __getstate__(self) -> dict[str, Any]:
        return self.saved() | {"data": self.data}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "expansions" in state:  # formats 1 and 2 saved a bound method of the results
            owner = state["expansions"].__self__._uncertainty
            state = owner.saved() | {"data": owner.data}
        vars(self).update(vars(self.restored(state, state["data"])))

    # The fit and its approximations

    @property
    def has_data(self) -> bool:
        return self.data is not None

    @property
    def unselected(self) -> Uncertainty:
        """That of the same model without any absolute penalty, on which inference rests."""
        return self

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

    @cached_property
    def as_fitted(self) -> Uncertainty:
        """The same with each turning point taken as known, to test the constraints."""
        if not self.polyhedron.turns:
            return self
        known = replace(self, polyhedron=replace(self.polyhedron, turns=()))
        if self.has_data:
            known.approximator = self.approximator
        return known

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

    # The choice of method

    def poorly_approximated(self) -> list[str]:
        """Name the coefficients whose intervals and tests need the likelihood."""
        normal = self.approximation()
        if not normal.poorly_approximated:
            return []
        if not (normal.substitute is Substitute.SEPARATION or self.near_inequalities):
            return []
        return [self.polyhedron.names[j] for j in normal.poorly_approximated]

    @property
    def obstacle_to_refits(self) -> Obstacle | None:
        if self.sandwich is not None:
            return Obstacle.SANDWICH
        return Obstacle.NO_DATA if self.data is None else None

    def default_method(self, count: int = 0) -> str:
        """Return the method for a call that names none, and warn if `count` rows change it."""
        named = self.settings.ci_method
        obstacle = self.obstacle_to_refits
        if obstacle is not None and (named == "likelihood" or self.kept is not None):
            if count:
                warn(
                    "method='profile' is used here, which is poor on few events, because this "
                    f"fit's method='likelihood' {obstacle.value}."
                )
            return "profile"
        if named is not None:
            return named
        normal = self.approximation()
        width = len(self.estimate.params)
        # An observation costs its share of X'WX, and about 50 multiplications besides. Past 8
        # coefficients, more rows come to bind along a profile and so its refits take longer.
        work = (1 + normal.rows * (width**2 + 50) / _MULTIPLICATIONS_IN_A_UNIT) * max(1, width / 8)
        if obstacle is not None or width * work > _MODEL_WORK:
            return "profile"
        if not (normal.contradicted or self.poorly_approximated()):
            return "profile"
        if count * work > _CALL_WORK:
            warn(
                f"method='profile' is used for these {count:,} rows, though it is poor on so few "
                "events. Ask for fewer rows, or for method='likelihood', which takes about "
                f"{REFITS_EACH * count:,} refits."
            )
            return "profile"
        return "likelihood"

    def linear_method(self) -> str:
        """Return the default for a linearised quantity, on which refits would be wasted."""
        self.warn_if_separated("This quantity is linearised at the estimate. It")
        return "profile" if self.settings.ci_method is None else self.default_method(1)

    def warn_if_separated(self, subject: str) -> None:
        if self.approximation().substitute is Substitute.SEPARATION:
            warn(
                f"{subject} rests on a quadratic approximation that fails under separation, so "
                "its intervals and p-values are unreliable. Those of coefficients, effects and "
                f"single predictions hold with method='likelihood', at about {REFITS_EACH} refits "
                "each."
            )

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
        return _in_batches(
            rows, IntervalMethod.batch, lambda part, _: row_lengths(_roots(simulation, part))
        )

    # Intervals and tests

    def coefficient_deviates(self, use_t: bool) -> Array:
        if self.kept is not None:
            return self.kept[:, 0].copy()
        width = len(self.estimate.params)
        return self.deviates(np.eye(width), np.zeros(width), use_t)

    def coefficient_intervals(self, alpha: object, use_t: bool, method: object) -> Array:
        if self.kept is not None and method is None and checked_alpha(alpha) == _KEPT_ALPHA:
            return self.kept[:, 1:].copy()
        return self.intervals(np.eye(len(self.estimate.params)), alpha, use_t, method)

    def deviates(
        self, rows: Array | DesignMatrix, values: Array, use_t: bool, method: object = None
    ) -> Array:
        """Test ``rows @ params == values`` row by row; return the p-values' signed deviates."""
        chosen = self._method(method, rows.shape[0], use_t)
        return _in_batches(rows, chosen.batch, lambda part, at: chosen.deviates(part, values[at]))

    def intervals(
        self,
        rows: Array | DesignMatrix,
        alpha: object,
        use_t: bool,
        method: object,
        nsim: object = None,
        seed: object = None,
    ) -> Array:
        """Return the lower and upper limit of each functional."""
        level = checked_alpha(alpha)
        chosen = self._method(method, rows.shape[0], use_t)
        if nsim is not None or seed is not None:
            settings = self.settings_with(nsim, seed)
            draws = cache(lambda: self.simulation(settings.nsim, settings.seed))
            chosen = replace(chosen, simulation=draws)
        return _in_batches(rows, chosen.batch, lambda part, _: chosen.intervals(part, level))

    def band(self, rows: Array, alpha: object, use_t: bool, method: object) -> Array:
        """Return limits that hold for all the functionals at once."""
        chosen = self._method(method, len(rows), use_t)
        return chosen.intervals(rows, checked_alpha(alpha), simultaneous=True)

    def joint_test(self, rows: Array, values: Array, use_f: bool, method: object) -> JointTest:
        test = self._method(method, 1, use_f).joint_test(rows, values)
        if self.sandwich is None or test.df == 1:
            return test
        clusters = self.sandwich.clusters
        if clusters is not None and test.df >= clusters:
            warn(
                f"{clusters} clusters cannot estimate the covariance of {test.df} rows, so their "
                "joint test is NaN. Test fewer rows, or one contrast that sums them up."
            )
            return JointTest(nan, test.df)
        units = self.approximation().wishart_df
        if units < _UNITS_FOR_EACH_TESTED_ROW * test.df:
            warn(
                f"The robust covariance rests on about {units:.0f} independent units, too few for "
                f"a joint test of {test.df} rows, which rejects too often. Test fewer rows, or one "
                "contrast that sums them up."
            )
        return test

    def is_never_positive(self, row: Array) -> bool:
        normal = self.approximation()
        rows = row[None]
        se = row_lengths(rows @ normal.factor)
        greatest = ranges(rows, se, self.plausible, self.estimate.params, normal.units)[0, 1]
        return bool(greatest <= TIGHT * (np.abs(row) @ np.abs(self.estimate.params)))

    def reference(self, use_t: bool) -> Reference:
        return Reference(self.df(use_t))

    def df(self, use_t: bool) -> float | None:
        """Return the denominator's degrees of freedom, or None for a known covariance."""
        return self.approximation().df if use_t else None

    def settings_with(self, nsim: object, seed: object) -> Settings:
        return self.settings.with_draws(nsim, seed, len(self.estimate.params))

    @cached_property
    def _usual_simulation(self) -> Simulation:
        return Simulation(self.truncated(), self.settings.nsim, self.settings.seed)

    @cached_property
    def truncated_for_intervals(self) -> TruncatedNormal:
        usual = self.truncated()
        wider = usual.normal.for_intervals
        return usual if wider is None else TruncatedNormal(wider, self.plausible, usual.estimate)

    def _method(self, method: object, count: int, use_t: bool) -> IntervalMethod:
        name = checked_method(method) or self.default_method(count)
        key = (name, bool(use_t))
        if key not in self._methods:
            self._methods[key] = METHODS[name](
                self.truncated_for_intervals,
                self.reference(use_t),
                self.settings.seed,
                self.is_marginal,
                self.simulation,
                self._objective_for_refits,
            )
        return self._methods[key]

    def _objective_for_refits(self) -> Penalised:
        obstacle = self.obstacle_to_refits
        if obstacle is not None:
            raise ValueError(
                f"method='likelihood' refits the model, and so {obstacle.value}. Use "
                "method='profile', or a fit in memory with cov_type='nonrobust' and without "
                "remove_data."
            )
        return self.approximator.objective_for_intervals


class Discarded:
    """Receives a cache that format 1 saved with an `Uncertainty`, which makes its own anew."""


def _roots(simulation: Simulation, rows: Array | None) -> Array:
    """Return rows whose inner products are the functionals' covariances."""
    normal = simulation.truncated.normal
    rows = np.eye(len(simulation.root)) if rows is None else rows
    # The extra column carries the NaN of an unidentified functional when there is no other.
    roots = np.pad(sparse_product(rows, simulation.root)[0], ((0, 0), (0, 1)))
    roots[normal.fixes(rows)] = 0.0
    roots[~normal.identifies(rows)] = nan
    return roots


def _in_batches(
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
