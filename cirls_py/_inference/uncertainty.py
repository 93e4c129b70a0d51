"""Intervals and tests for one estimate: lazy, cached and seeded. Arrays in, arrays out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from functools import cache, cached_property
from math import nan
from typing import Any

import numpy as np

from .._design.matrix import DesignMatrix
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._procedure import Outcome
from .._saving.packing import packed, unpacked
from .._utils.errors import quiet, warn
from .._utils.typing import Array
from .approximation import Substitute, Variant
from .approximator import FitData
from .distribution import SamplingDistribution, in_batches
from .functionals import row_lengths
from .intervals.acceptance import JointTest
from .intervals.likelihood import REFITS_EACH
from .intervals.method import IntervalMethod
from .intervals.ranges import ranges
from .intervals.reference import Reference
from .intervals.registry import METHODS, checked_method
from .sandwich import Sandwich
from .settings import Settings, checked_alpha
from .truncated_normal import TIGHT

# The default refits if the work for all the coefficients is within the first of these, and that
# for the functionals of one call within the second. A unit is one functional of a tiny model.
_MODEL_WORK = 120
_CALL_WORK = 150
_MULTIPLICATIONS_IN_A_UNIT = 3e6
# With fewer effective units than this for each row, a joint test has about twice its nominal size.
_UNITS_FOR_EACH_TESTED_ROW = 5
_KEPT_ALPHA = 0.05


class Obstacle(Enum):
    """Why the likelihood cannot be refitted, worded to follow the method's name."""

    NO_DATA = "needs the data, which these results do not keep"
    SANDWICH = "takes no robust covariance"


@dataclass(eq=False)
class Uncertainty(SamplingDistribution):
    """Standard errors, intervals and tests for one fit.

    Attributes
    ----------
    kept : ndarray or None
        The coefficients' deviates and 95% limits by the likelihood, from before the data were
        removed.
    """

    kept: Array | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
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

    # Related fits

    @property
    def unselected(self) -> Uncertainty:
        """That of the same model without any absolute penalty, on which inference rests."""
        return self

    @cached_property
    def as_fitted(self) -> Uncertainty:
        """The same with each turning point taken as known, to test the constraints."""
        if not self.polyhedron.turns:
            return self
        known = replace(self, polyhedron=replace(self.polyhedron, turns=()))
        if self.has_data:
            known.approximator = self.approximator
        return known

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
        return in_batches(rows, chosen.batch, lambda part, at: chosen.deviates(part, values[at]))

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
        return in_batches(rows, chosen.batch, lambda part, _: chosen.intervals(part, level))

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
