"""Profile intervals and tests on the deviance itself, by refits with one more equality.

Each side of an estimate is cut into pieces at nodes that do not depend on alpha, about one apart in
the statistic's root. Intervals and p-values search the same pieces, and so agree.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import copysign, inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._polyhedron import Polyhedron
from ..._utils.linalg import row_space
from ..._utils.typing import Array
from ..functionals import row_lengths
from .acceptance import (
    Evidence,
    JointTest,
    LimitSearch,
    ValueTest,
    Visitor,
    binding_count,
    joint_test,
)
from .method import IntervalMethod
from .quadratic import orthonormal_hypothesis
from .refits import Refit, Refits

# About how many refits one functional's interval and p-value take.
REFITS_EACH = 40
# A statistic that has not risen after this many standard errors never will.
_LEVELLED_OFF = 1e6
# In standard errors: the error allowed in a limit, and the shortest piece.
_PRECISION = 1e-8
# P-values in this range are checked against the intervals, to this error in their deviates.
_CHECKED_PVALUES = (1e-6, 0.5)
_DEVIATE_PRECISION = 1e-5


class LikelihoodMethod(IntervalMethod):
    """The profile test with the rise in the scaled deviance for its statistic."""

    note = "Intervals, z and p-values: likelihood-ratio test (method='likelihood')."
    batch = 1

    def _limits(self, rows: Array, alpha: float) -> Array:
        return np.array([[-self._limit(-row, alpha), self._limit(row, alpha)] for row in rows])

    def _deviates(self, rows: Array, values: Array) -> Array:
        sides = np.where(rows @ self.truncated.estimate < values, 1.0, -1.0)
        return np.array(list(map(self._deviate, sides[:, None] * rows, sides * values)))

    def _joint_test(self, rows: Array, values: Array) -> JointTest:
        normal = self.truncated.normal
        refits = self.refits
        hypothesis = orthonormal_hypothesis(rows @ normal.factor, values - rows @ normal.centre)
        rank = len(hypothesis.basis)
        refit = refits.under(rows, values, refits.first.params)
        if refit.statistic == inf:
            return JointTest(inf, rank)
        free = self.free_refits
        at_values = free.under(rows, values, refit.params).statistic
        at_estimate = free.under(rows, rows @ refits.first.params, refits.first.params).statistic
        # The estimate's deviate is split into its parts along the values' and across it.
        own = (
            hypothesis.basis
            @ np.linalg.lstsq(normal.factor, refits.first.params - normal.centre, rcond=None)[0]
        )
        lengths = np.linalg.norm(own) * np.linalg.norm(hypothesis.target)
        cosine = own @ hypothesis.target / lengths if lengths else 0.0
        evidence = Evidence(
            statistic=np.array(refit.statistic),
            df=rank + self.further_count(refit, rows),
            unconstrained=np.minimum(at_values, hypothesis.target @ hypothesis.target),
            shift=at_values + at_estimate - 2 * cosine * np.sqrt(at_values * at_estimate),
        )
        roots = refits.polyhedron.C @ normal.factor
        variances = np.maximum(row_lengths(roots) ** 2, np.finfo(float).tiny)
        shares = row_lengths(roots @ hypothesis.basis.T) ** 2 / variances
        return joint_test(self.reference, evidence, rank, self._first_multipliers, shares)

    @cached_property
    def refits(self) -> Refits:
        truncated = self.truncated
        return Refits(self.objective(), truncated.polyhedron, truncated.normal, truncated.estimate)

    @cached_property
    def free_refits(self) -> Refits:
        """Refits under the equalities alone."""
        normal = self.truncated.normal
        estimate = self.truncated.estimate
        rows = normal.fixed_basis.T * normal.units
        equalities = Polyhedron(rows, rows @ estimate, rows @ estimate)
        return Refits(self.objective(), equalities, normal, estimate)

    def further_count(self, refit: Refit, fixed: Array) -> Array:
        """Return how many more rows bind in a refit than in the fit itself."""
        count = binding_count(self.refits.multipliers(refit, fixed))
        return count - binding_count(self._first_multipliers)

    def _limit(self, row: Array, alpha: float) -> float:
        profile = self._profile(row)
        if profile.flat:
            return inf
        search = LimitSearch(self.reference, 1, self._most_df, alpha, _PRECISION)
        profile.follow(search.visit)
        return profile.estimate + float(search.result()[0])

    def _deviate(self, row: Array, value: float) -> float:
        profile = self._profile(row)
        distance = np.array([value - profile.estimate])
        tolerance = np.array([_PRECISION * profile.unit])
        if profile.flat or distance <= tolerance:
            return 0.0
        if value > profile.end + tolerance:
            return inf
        test = ValueTest(self.reference, distance, self._most_df, tolerance)
        profile.follow(test.visit)
        return self._agreeing_with_limits(row, min(value, profile.end), float(test.result()[0]))

    def _agreeing_with_limits(self, row: Array, value: float, deviate: float) -> float:
        """Raise a deviate until the interval at its level reaches the value.

        A row can come to bind inside a piece. The adaptive p-value then dips and rises again, and
        an interval may end in the dip.
        """
        least, greatest = _CHECKED_PVALUES
        if not least < self.reference.pvalue(deviate) < greatest:
            return deviate

        def is_reached(trial: float) -> bool:
            return self._limit(row, float(self.reference.pvalue(trial))) >= value

        low = deviate + _DEVIATE_PRECISION
        high = sqrt(self._profile(row).curve.at(value).statistic)  # on one degree of freedom
        if not low < high < inf or is_reached(low):
            return deviate
        while high - low > _DEVIATE_PRECISION:
            middle = (low + high) / 2
            if is_reached(middle):
                high = middle
            else:
                low = middle
        return high

    def _profile(self, row: Array) -> _Profile:
        key = (row + 0.0).tobytes()
        if key not in self._profiles:
            self._profiles[key] = _Profile(self, row)
        return self._profiles[key]

    @cached_property
    def _profiles(self) -> dict[bytes, _Profile]:
        return {}

    @cached_property
    def _first_multipliers(self) -> Array:
        return self.refits.multipliers(self.refits.first, self.refits.polyhedron.C[:0])

    @cached_property
    def _most_df(self) -> float:
        polyhedron = self.refits.polyhedron
        inequalities = polyhedron.C[~polyhedron.is_equality] / self.truncated.normal.units
        rank = row_space(inequalities)[0].shape[1]
        return max(1 + rank - float(binding_count(self._first_multipliers)), 1.0)


class _Curve:
    """The refits at the values of one functional, each started from those made before."""

    def __init__(self, refits: Refits, row: Array) -> None:
        self._refits = refits
        self._row = row
        self.estimate = float(row @ refits.first.params)
        self._fits = {self.estimate: refits.first}

    def at(self, value: float) -> Refit:
        if value not in self._fits:
            start = self._start(value)
            self._fits[value] = self._refits.under(self._row[None], np.array([value]), start)
        return self._fits[value]

    def signed_root(self, value: float) -> float:
        return copysign(sqrt(self.at(value).statistic), value - self.estimate)

    def _start(self, value: float) -> Array:
        """Return a point on the line through two near fits, which is nearly the optimum's path."""
        fitted = (x for x, refit in self._fits.items() if refit.statistic < inf)
        nearest, *others = sorted(fitted, key=lambda x: abs(x - value))
        start = self._fits[nearest].params
        for other in others:
            if abs(other - nearest) > abs(value - nearest) / 4:
                slope = (self._fits[other].params - start) / (other - nearest)
                return start + slope * (value - nearest)
        return start


class _Profile:
    """The values of one functional from its estimate up to the `end` of its range.

    It is `flat` if the deviance never rises. `unit` is about a standard error.
    """

    def __init__(self, method: LikelihoodMethod, row: Array) -> None:
        refits = method.refits
        self._method = method
        self._row = row
        self.curve = _Curve(refits, row)
        self.estimate = self.curve.estimate
        self.end = max(refits.greatest(row), self.estimate)
        self.flat = self.end == inf and refits.runs_to_infinity(row)
        self.unit = float(refits.moderate_se(row[None])[0])
        self.nodes = [self.estimate]
        self._step = self.unit
        self._evidence: dict[float, Evidence] = {}

    def follow(self, visit: Visitor) -> None:
        """Show `visit` the pieces in turn, until it has done with them."""
        node = 0
        while not visit(np.zeros(1, dtype=int), _Stretch(self, node))[0] and self.has_node(
            node + 1
        ):
            node += 1

    def has_node(self, node: int) -> bool:
        """Say whether there is room for a node, and add it if it is the next."""
        last = self.nodes[-1]
        root = self.curve.signed_root(last)
        wanted = max(1.0, root / 4)
        while node == len(self.nodes) and last < self.end and not self.levels_off:
            if self._step < _PRECISION * self.unit:  # the deviance is infinite beyond
                break
            value = min(last + self._step, self.end)
            rise = self.curve.signed_root(value) - root
            if rise <= 2 * wanted:
                self.nodes.append(value)
                self._step = (value - last) * wanted / max(rise, wanted / 3)
            else:
                self._step = (value - last) / 3
        return node < len(self.nodes)

    @property
    def levels_off(self) -> bool:
        return self.nodes[-1] - self.estimate > _LEVELLED_OFF * self.unit

    def evidence(self, value: float) -> Evidence:
        if value not in self._evidence:
            refit = self.curve.at(value)
            df = 1 + self._method.further_count(refit, self._row[None])
            # With no further degrees of freedom there is nothing to cap, and a refit is saved.
            deviate, shift = self._unconstrained(value) if df > 1 else (0.0, 0.0)
            fields = [refit.statistic, df, deviate**2, shift**2]
            self._evidence[value] = Evidence._make(np.array(fields)[:, None])
        return self._evidence[value]

    def _unconstrained(self, value: float) -> tuple[float, float]:
        """Return a value's unconstrained deviate, and the signed root's rise from the estimate.

        The first is the milder of Wald's and the likelihood ratio's; each alone is too harsh on few
        events.
        """
        normal = self._method.truncated.normal
        wald = (value - self._row @ normal.centre) / np.linalg.norm(self._row @ normal.factor)
        root = self._free_curve.signed_root(value)
        return max(min(wald, root), 0.0), root - self._free_curve.signed_root(self.estimate)

    @cached_property
    def _free_curve(self) -> _Curve:
        return _Curve(self._method.free_refits, self._row)


class _Stretch(NamedTuple):
    """A `Piece` of one profile, from a node to the next. The last one is constant."""

    profile: _Profile
    node: int

    @property
    def distance(self) -> Array:
        return np.array([self._low - self.profile.estimate])

    @property
    def length(self) -> Array:
        endless = self._high == self._low and self.profile.levels_off
        return np.array([(self.profile.end if endless else self._high) - self._low])

    @property
    def statistic(self) -> Array:
        return np.array([self.profile.curve.at(self._low).statistic])

    def evidence(self, gain: Array) -> Evidence:
        value = self._low + float(gain[0])
        if gain[0] and gain[0] >= self._high - self._low:
            value = self._high
        return self.profile.evidence(value)

    def gain_at(self, statistic: float) -> Array:
        def excess(value: float) -> float:
            return self.profile.curve.signed_root(value) - sqrt(statistic)

        if excess(self._low) >= 0:
            return np.zeros(1)
        if excess(self._high) <= 0:
            return self.length
        value = brentq(excess, self._low, self._high, xtol=_PRECISION * self.profile.unit)
        return np.array([value - self._low])

    def take(self, which: Array) -> _Stretch:
        return self

    @classmethod
    def joined(cls, pieces: Sequence[_Stretch]) -> _Stretch:
        (only,) = pieces
        return only

    @property
    def _low(self) -> float:
        return self.profile.nodes[self.node]

    @property
    def _high(self) -> float:
        following = self.node + 1
        return self.profile.nodes[following] if self.profile.has_node(following) else self._low
